//! Keeps a running count of each word of the topic `lines` in the table `word_counts`.
//!
//! ```sh
//! KAFKA_BROKERS=localhost:9092 DATABASE_URL=postgres://localhost/shop cargo run --example stateful_word_count -- run
//! ```

use std::process::ExitCode;

use onceflow::{Job, State, Table};

fn main() -> ExitCode {
    let topic = std::env::var("TOPIC").unwrap_or_else(|_| "lines".into());
    let job = Job::new("stateful-word-count");
    job.kafka(topic.as_str())
        .text()
        .flat_map(|line| line.split_whitespace().map(String::from).collect::<Vec<_>>())
        .count_by_value()
        .map_with_state("count", |word, new, count: &mut State<u64>| {
            let count = count.or_default();
            *count += new;
            (word.clone(), *count)
        })
        .to_postgres(Table::upsert("word_counts", ["word"]).column("word", "text").column("count", "bigint"));
    onceflow::main(job)
}
