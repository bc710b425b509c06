//! Counts the words of each second's lines from a socket. It needs no Kafka and no Postgres.
//!
//! ```sh
//! nc -lk 9999
//! cargo run --example socket_word_count -- run
//! ```

use std::process::ExitCode;
use std::time::Duration;

use onceflow::Job;

fn main() -> ExitCode {
    let address = std::env::var("SOCKET").unwrap_or_else(|_| "localhost:9999".into());
    let job = Job::new("socket-word-count").interval(Duration::from_secs(1));
    job.socket_text_stream(&address)
        .flat_map(|line| line.split_whitespace().map(String::from).collect::<Vec<_>>())
        .map(|word| (word, 1))
        .reduce_by_key(|a, b| a + b)
        .print();
    onceflow::main(job)
}
