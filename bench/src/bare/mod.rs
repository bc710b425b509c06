//! The least that any librdkafka consumer must do for `totals`: read in batches on every core,
//! decode two fields and update a map. It stores no state and writes no table.

mod batch;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::{ClientConfig, Offset, TopicPartitionList};
use serde::Deserialize;

use crate::input::{PARTITIONS, now};
use crate::measure::Timeline;
use crate::setting;
use crate::support::brokers;

type Totals = foldhash::HashMap<String, (u64, u64)>;

#[derive(Deserialize)]
struct Spend<'a> {
    user: &'a str,
    amount: u64,
}

/// Prints its timeline and its totals as JSON, then waits to be measured and killed.
pub fn run() -> ! {
    let records: u64 = setting("BENCH_RECORDS");
    let threads = std::thread::available_parallelism().map_or(1, usize::from).min(PARTITIONS as usize);
    let done = AtomicU64::new(0);
    let (mut timeline, mut rows) = (Timeline::new(), Vec::new());
    std::thread::scope(|scope| {
        let done = &done;
        let readers: Vec<_> = (0..threads as i32)
            .map(|first| scope.spawn(move || read((first..PARTITIONS).step_by(threads), done, records)))
            .collect();
        for reader in readers {
            let (points, totals) = reader.join().expect("the reader finishes");
            timeline.extend(points);
            rows.extend(totals.iter().map(|(user, (n, sum))| format!("{user}|{n}|{sum}")));
        }
    });
    timeline.sort_by_key(|point| point.1);
    println!("{}", serde_json::json!([timeline, rows]));
    loop {
        std::thread::park();
    }
}

fn read(partitions: impl Iterator<Item = i32>, done: &AtomicU64, records: u64) -> (Timeline, Totals) {
    let consumer: BaseConsumer = ClientConfig::new()
        .set("bootstrap.servers", brokers())
        .set("group.id", setting::<String>("BENCH_NAME"))
        .set("enable.auto.commit", "false")
        .set("enable.auto.offset.store", "false")
        .set("fetch.queue.backoff.ms", "1")
        .set("fetch.wait.max.ms", "10")
        .create()
        .expect("a consumer");
    let topic: String = setting("BENCH_TOPIC");
    let mut assignment = TopicPartitionList::new();
    for partition in partitions {
        assignment.add_partition_offset(&topic, partition, Offset::Offset(0)).expect("an offset");
    }
    consumer.assign(&assignment).expect("partitions are assigned");

    let (mut timeline, mut totals) = (Timeline::new(), Totals::default());
    let mut queue = batch::Queue::of(&consumer);
    while done.load(Relaxed) < records {
        let taken = queue.take(|value| {
            let text = str::from_utf8(value).expect("UTF-8");
            let Spend { user, amount } = serde_json::from_str(text).expect("an event");
            match totals.get_mut(user) {
                Some(total) => *total = (total.0 + 1, total.1 + amount),
                None => drop(totals.insert(user.to_owned(), (1, amount))),
            }
        });
        if taken > 0 {
            timeline.push((now(), done.fetch_add(taken, Relaxed) + taken));
        }
    }
    (timeline, totals)
}
