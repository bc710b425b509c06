//! Every two seconds, prints how often each page of the topic `pages` was seen in the last thirty.
//!
//! ```sh
//! KAFKA_BROKERS=localhost:9092 DATABASE_URL=postgres://localhost/shop cargo run --example windowed_count -- run
//! ```

use std::process::ExitCode;
use std::time::Duration;

use onceflow::Job;

fn main() -> ExitCode {
    let topic = std::env::var("TOPIC").unwrap_or_else(|_| "pages".into());
    let job = Job::new("windowed-count").interval(Duration::from_secs(1));
    job.kafka(topic.as_str())
        .text()
        .count_by_value_and_window("views", Duration::from_secs(30), Duration::from_secs(2))
        .print();
    onceflow::main(job)
}
