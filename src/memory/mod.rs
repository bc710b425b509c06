//! The real engine on a log and a ledger in memory, for tests, previews and jobs without services.

#[cfg(test)]
mod contract;
mod ledger;
mod log;
mod rig;
#[cfg(test)]
mod simulation;
mod tables;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

pub(crate) use ledger::{Books, MemoryLedger};
pub(crate) use rig::Rig;

use crate::Timestamp;
use crate::engine::SetAside;
use crate::record::OwnedRecord;
use crate::sink::table::TableName;

/// Everything outside a job's process, which outlives a crash: the clock, Kafka and the database.
#[derive(Clone)]
pub(crate) struct World {
    clock: Arc<Mutex<Timestamp>>,
    broker: Arc<Mutex<log::Broker>>,
    books: Arc<Mutex<Books>>,
}

impl World {
    pub fn new(time: Timestamp) -> Self {
        Self { clock: Arc::new(Mutex::new(time)), broker: Arc::default(), books: Arc::default() }
    }

    pub fn now(&self) -> Timestamp {
        *self.clock.lock()
    }

    pub fn set_time(&self, time: Timestamp) {
        *self.clock.lock() = time;
    }

    /// Creates a topic, or grows it to this many partitions.
    pub fn create_topic(&self, name: &str, partitions: i32) {
        self.broker.lock().partitions(name, partitions);
    }

    /// Gives the record its offset, and returns that. The topic grows to have the partition.
    pub fn append(&self, topic: &str, partition: i32, record: OwnedRecord) -> i64 {
        self.broker.lock().partitions(topic, partition + 1)[partition as usize].append(record)
    }

    /// A topic's records with their partitions, partition by partition.
    pub fn records(&self, topic: &str) -> Vec<(i32, OwnedRecord)> {
        let broker = self.broker.lock();
        let partitions = broker.topics.get(topic).into_iter().flatten().zip(0..);
        partitions
            .flat_map(|(partition, number)| partition.records.iter().map(move |record| (number, record.clone())))
            .collect()
    }

    /// A table's rows as JSON objects, in the order in which they were first written.
    pub fn table(&self, name: &TableName) -> Vec<String> {
        self.books.lock().tables.get(name).map(tables::Table::json).unwrap_or_default()
    }

    /// Puts another job's ledger in place, and returns the one that was there. The tables stay.
    pub fn swap_ledger(&self, mut other: Books) -> Books {
        let mut books = self.books.lock();
        other.tables = std::mem::take(&mut books.tables);
        std::mem::replace(&mut books, other)
    }

    pub fn set_aside(&self) -> Vec<SetAside> {
        self.books.lock().set_aside.clone()
    }
}

type Tables = BTreeMap<TableName, tables::Table>;
