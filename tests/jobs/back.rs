//! Sums the numbers of `TOPIC` by name and by minute. With `BUG` set, it counts each tenfold.

use std::time::Duration;

use onceflow::{EventTime, EventWindows, Job, State, Table, Timestamp};
use serde::{Deserialize, Serialize};

#[derive(Clone, Deserialize, Serialize)]
struct Number {
    n: i64,
    name: String,
}

pub fn job(name: &str) -> Option<Job> {
    (name == "sums").then(sums)
}

fn sums() -> Job {
    let (topic, factor) = (std::env::var("TOPIC").unwrap(), std::env::var("BUG").map_or(1, |_| 10));
    let job = Job::new(&topic).max_records(25);
    let numbers = job.kafka(topic.as_str()).json::<Number>();
    let numbers =
        numbers.event_time(EventTime::max_delay(Duration::ZERO), |number| Timestamp::from_millis(number.n * 1000));
    let numbers = numbers.map(move |number| (number.name, number.n * factor));

    let add = |name: &String, n: i64, total: &mut State<i64>| {
        *total.or_default() += n;
        (name.clone(), *total.or_default())
    };
    let sums = Table::upsert("sums", ["name"]).column("name", "text").column("total", "bigint").before_images();
    numbers.clone().map_with_state("sums", add).to_postgres(sums);
    numbers
        .clone()
        .reduce_by_event_window("minutes", EventWindows::tumbling(Duration::from_secs(60)), |a, b| a + b)
        .map(|((name, window), total)| (name, window.start.millis() / 60_000, total))
        .to_postgres(
            Table::append("minutes").column("name", "text").column("minute", "bigint").column("total", "bigint"),
        );
    numbers.clone().print();
    numbers.foreach_partition("calls", |_, transaction| {
        Box::pin(async move {
            onceflow::sqlx::query("INSERT INTO calls DEFAULT VALUES").execute(transaction).await?;
            Ok(())
        })
    });
    job
}
