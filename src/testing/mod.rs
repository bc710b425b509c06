//! Testing a job without services: the real engine, on topics and a ledger in memory, with a clock
//! that only the test moves.
//!
//! ```
//! use onceflow::testing::TestDriver;
//! use onceflow::{Job, Message, State, Table};
//!
//! fn word_count() -> Job {
//!     let job = Job::new("words");
//!     job.kafka("words")
//!         .text()
//!         .map(|word| (word, 1))
//!         .map_with_state("count", |word, n: u64, count: &mut State<u64>| {
//!             *count.or_default() += n;
//!             (word.clone(), *count.or_default())
//!         })
//!         .to_postgres(Table::upsert("counts", ["word"]).column("word", "text").column("n", "bigint"));
//!     job
//! }
//!
//! let mut driver = TestDriver::new();
//! driver.create_topic("words", 2);
//! driver.start(word_count())?;
//! driver.send("words", 0, Message::text("tea"));
//! driver.settle()?;
//!
//! driver.crash();
//! driver.send("words", 1, Message::text("tea"));
//! driver.start(word_count())?;
//! driver.settle()?;
//! assert_eq!(driver.rows("counts"), [serde_json::json!({"word": "tea", "n": 2})]);
//! # Ok::<(), onceflow::Error>(())
//! ```

mod capture;

use std::collections::BTreeMap;
use std::time::Duration;

pub use capture::Capture;

use crate::engine::{Input, TopicSelector};
use crate::memory::{Books, Rig, World};
use crate::record::PartitionId;
use crate::sink::SinkKind;
use crate::{Job, Message, Received, Result, Timestamp};

/// Runs one job at a time. Its topics, tables and ledger outlive each.
pub struct TestDriver {
    world: World,
    topics: BTreeMap<String, i32>,
    running: Option<Running>,
    /// The name of the job whose ledger is in the world, and the ledgers of the others.
    last_job: String,
    other_ledgers: BTreeMap<String, Books>,
}

struct Running {
    rig: Rig,
    interval: Option<Duration>,
}

/// A record that a job has set aside.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DeadLetter {
    /// The record, as it was read.
    pub record: Received<Vec<u8>>,
    /// `failed`, `refused`, `late` or `future`.
    pub cause: &'static str,
    /// What was wrong with it.
    pub reason: String,
}

impl Default for TestDriver {
    fn default() -> Self {
        Self::new()
    }
}

impl TestDriver {
    /// A driver whose clock stands at the Unix epoch.
    pub fn new() -> Self {
        Self::at(Timestamp::from_millis(0))
    }

    /// A driver whose clock stands at `time`.
    pub fn at(time: Timestamp) -> Self {
        Self {
            world: World::new(time),
            topics: BTreeMap::new(),
            running: None,
            last_job: String::new(),
            other_ledgers: BTreeMap::new(),
        }
    }

    /// Creates a topic. One that a job names and that does not exist is created with one partition.
    pub fn create_topic(&mut self, name: &str, partitions: i32) {
        self.world.create_topic(name, partitions);
        self.topics.insert(name.into(), partitions);
    }

    /// Starts a job where the last one of its name left off. One that is running crashes first.
    /// With an interval, the first batch is at the next tick.
    pub fn start(&mut self, job: Job) -> Result<()> {
        self.crash();
        let plan = job.builder.finish()?;
        let last_job = std::mem::replace(&mut self.last_job, plan.settings.name.clone());
        if last_job != self.last_job {
            let own = self.other_ledgers.remove(&self.last_job).unwrap_or_default();
            self.other_ledgers.insert(last_job, self.world.swap_ledger(own));
        }
        let read = plan.graph.sources.iter().flat_map(|source| match &source.input {
            Input::Kafka { topics: TopicSelector::Named(names), .. } => names.as_slice(),
            _ => &[],
        });
        let written = plan.graph.sinks.iter().filter_map(|sink| match &sink.kind {
            SinkKind::Kafka { topic } => Some(topic),
            _ => None,
        });
        for topic in read.chain(written) {
            if !self.topics.contains_key(topic) {
                self.create_topic(topic, 1);
            }
        }
        let interval = plan.settings.interval;
        self.running = Some(Running { rig: Rig::start(&self.world, plan)?, interval });
        Ok(())
    }

    /// Ends the job without warning. Only what it had committed is left.
    pub fn crash(&mut self) {
        self.running = None;
    }

    /// Appends a message to a partition, and returns its offset. No batch runs yet.
    ///
    /// # Panics
    /// If the partition does not exist, or the message's value could not be made JSON.
    #[track_caller]
    pub fn send(&mut self, topic: &str, partition: i32, message: Message) -> i64 {
        let exists = self.topics.get(topic).is_some_and(|count| (0..*count).contains(&partition));
        assert!(exists, "topic {topic} has no partition {partition}; call create_topic first");
        let mut record = message.into_record().expect("the message can be sent");
        record.timestamp.get_or_insert(self.now());
        self.world.append(topic, partition, record)
    }

    /// The clock's time.
    pub fn now(&self) -> Timestamp {
        self.world.now()
    }

    /// Runs and commits every batch that is due now. After an error the job has stopped.
    pub fn settle(&mut self) -> Result<()> {
        let settled = self.running.as_mut().map_or(Ok(()), |running| running.rig.settle());
        settled.inspect_err(|_| self.crash())
    }

    /// Moves the clock, and runs the batch of each tick on the way, or without an interval those
    /// that are due at the end. While no job runs, this is downtime.
    pub fn advance(&mut self, by: Duration) -> Result<()> {
        let end = self.now() + by;
        loop {
            let interval = self.running.as_ref().and_then(|running| running.interval);
            self.world.set_time(interval.map_or(end, |interval| end.min(self.now().floor(interval) + interval)));
            self.settle()?;
            if self.now() >= end {
                return Ok(());
            }
        }
    }

    /// A table's rows as JSON objects, in the order in which they were first written. Values keep
    /// their Rust types, as no column type converts or refuses them.
    ///
    /// # Panics
    /// If `table` is not a table's name.
    #[track_caller]
    pub fn rows(&self, table: &str) -> Vec<serde_json::Value> {
        let rows = self.world.table(&table.parse().expect("a table's name"));
        rows.iter().map(|row| serde_json::from_str(row).expect("tables in memory hold JSON")).collect()
    }

    /// A topic's messages, also those that jobs have sent, by partition and offset.
    pub fn messages(&self, topic: &str) -> Vec<Received<Vec<u8>>> {
        let mut records = self.world.records(topic);
        records.sort_by_key(|(partition, record)| (*partition, record.offset));
        let received = |(partition, record): (i32, crate::record::OwnedRecord)| {
            Received::new(&record.lend(&PartitionId::new(topic, partition)), record.value.clone())
        };
        records.into_iter().map(received).collect()
    }

    /// The records of the job last started that were dead-lettered, late or from the future.
    pub fn dead_letters(&self) -> Vec<DeadLetter> {
        let letters = self.world.set_aside().into_iter().map(|kept| DeadLetter {
            record: Received::new(&kept.record.lend(&kept.partition), kept.record.value.clone()),
            cause: kept.cause.name(),
            reason: kept.reason,
        });
        letters.collect()
    }
}
