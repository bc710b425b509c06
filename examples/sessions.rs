//! Stores a row for each visit in the topic `clicks`, when its user has been idle for five seconds.
//!
//! A click is `{"user": "ann"}`.
//!
//! ```sh
//! KAFKA_BROKERS=localhost:9092 DATABASE_URL=postgres://localhost/shop cargo run --example sessions -- run
//! ```

use std::process::ExitCode;
use std::time::Duration;

use onceflow::{Job, State, StateSpec, Table, Timestamp};
use serde::{Deserialize, Serialize};

#[derive(Deserialize)]
struct Click {
    user: String,
}

#[derive(Serialize, Deserialize)]
struct Visit {
    began: Timestamp,
    clicks: u64,
}

fn main() -> ExitCode {
    let topic = std::env::var("TOPIC").unwrap_or_else(|_| "clicks".into());
    let visits =
        Table::append("visits").column("user", "text").column("began", "timestamptz").column("clicks", "bigint");
    let until_idle = StateSpec::new("visit")
        .timeout(Duration::from_secs(5))
        .on_timeout(|user: &String, visit: Visit| Some((user.clone(), visit)));

    let job = Job::new("sessions");
    job.kafka(topic.as_str())
        .json::<Click>()
        .map(|click| (click.user, ()))
        .map_with_state(until_idle, |_, (), visit: &mut State<Visit>| {
            let began = visit.time();
            visit.or_insert_with(|| Visit { began, clicks: 0 }).clicks += 1;
            None
        })
        .flatten()
        .to_postgres(visits);
    onceflow::main(job)
}
