//! Stores the clicks of the topic `clicks`, except those of the users in the table `blocked`.
//!
//! Run `CREATE TABLE blocked (name text)` first. A click is `{"user": "ann", "page": "/"}`.
//!
//! ```sh
//! KAFKA_BROKERS=localhost:9092 DATABASE_URL=postgres://localhost/shop cargo run --example blocklist -- run
//! ```

use std::collections::HashSet;
use std::process::ExitCode;
use std::time::Duration;

use onceflow::sqlx::Row;
use onceflow::{Broadcast, Job, Table};
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Click {
    user: String,
    page: String,
}

fn main() -> ExitCode {
    let topic = std::env::var("TOPIC").unwrap_or_else(|_| "clicks".into());
    let job = Job::new("blocklist");
    let blocked: Broadcast<HashSet<String>> =
        job.broadcast_query("blocked", Duration::from_secs(1), "SELECT name FROM blocked", |row| row.try_get(0));
    job.kafka(topic.as_str())
        .json::<Click>()
        .filter(move |click| !blocked.get().contains(&click.user))
        .to_postgres(Table::append("allowed_clicks").column("user", "text").column("page", "text"));
    onceflow::main(job)
}
