//! What the engine needs of an input: partitions with positions, which can be read from there.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use serde::{Deserialize, Serialize};

use crate::record::PartitionId;
use crate::{Record, Result};

/// A place in a partition.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Position {
    /// The next offset to read.
    pub offset: i64,
    /// The leader epoch of the last record read, by which a truncated log is detected.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub epoch: Option<Epoch>,
    /// What an input that is not numbered by nature needs to go on from here.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cursor: Option<Arc<str>>,
}

/// Which leader wrote a record.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Epoch {
    pub leader: i32,
    /// The record's offset. Markers after it may be another leader's.
    pub offset: i64,
}

impl Position {
    pub fn at(offset: i64) -> Self {
        Self { offset, ..Self::default() }
    }
}

/// A partition that exists now.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct PartitionInfo {
    pub id: PartitionId,
    /// Changes when the offsets stop meaning the same records: Kafka's cluster id and topic id.
    pub identity: Option<String>,
}

/// One source's input. Every call returns within a bounded time.
pub(crate) trait Log: Send + Sync {
    /// The partitions that exist now. The engine asks again every few seconds.
    fn partitions(&self) -> Result<Vec<PartitionInfo>>;

    /// Where each partition begins. `first_run` is false for partitions that appeared later.
    fn starts(&self, partitions: &[PartitionId], first_run: bool) -> Result<Vec<Position>>;

    /// Where each partition ends now. With `None`, it is caught up when its reader says so.
    fn ends(&self, partitions: &[PartitionId]) -> Result<Vec<Option<i64>>>;

    /// Starts reading. After any failure the engine drops its readers and opens new ones at the
    /// committed positions, so an input must keep what it delivered until that is `committed`.
    fn open(&self, partitions: &[(PartitionId, Position)], wake: &Arc<Wake>) -> Result<Box<dyn Reader>>;

    /// Fails if what has been read may belong to another log of the same name. Precedes each commit.
    fn confirm_identity(&self) -> Result<()> {
        Ok(())
    }

    /// Everything before these positions has taken effect. Must not block.
    fn committed(&self, _positions: &BTreeMap<PartitionId, Position>) {}

    /// The job is stopping gracefully. An input that cannot be read again stops taking in records
    /// and returns true; the engine then processes all that its reader still has.
    fn close(&self) -> bool {
        false
    }

    /// Whether old ranges can be read again by a later process, as `replay` and `rewind` need.
    fn replayable(&self) -> bool;
}

/// Receives what a [`Reader`] has. `slot` is the partition's index in the list given to [`Log::open`].
pub(crate) trait Receiver {
    /// Offers a run of records, and returns how many of the first were taken. If that is not all,
    /// the reader keeps the rest, and offers nothing more of that partition during this poll.
    fn records(&mut self, slot: usize, records: &[Record<'_>]) -> usize;

    /// Everything before `position` has been taken. Follows every run that was taken from, and
    /// also reports gaps that hold no record.
    fn advanced(&mut self, slot: usize, position: Position);

    /// The partition has no more records for now.
    fn caught_up(&mut self, slot: usize);
}

/// Reads some partitions of one [`Log`], on one thread at a time.
pub(crate) trait Reader: Send {
    /// Called before each batch's first poll.
    fn begin_batch(&mut self) {}

    /// Offers up to a few thousand records that have arrived, without waiting for any.
    /// When more arrive later, the reader rings the [`Wake`] that it was opened with.
    fn poll(&mut self, receiver: &mut dyn Receiver) -> Result<()>;

    /// Whether many records are known to be on their way, so that a batch should wait for them.
    fn expects_more(&self) -> bool {
        false
    }

    /// Whether the reader dropped records that were not taken, and must be replaced to read them.
    fn spent(&self) -> bool {
        false
    }
}

/// Wakes the engine's threads when there may be something to do.
#[derive(Default)]
pub(crate) struct Wake {
    rings: Mutex<u64>,
    rung: Condvar,
}

impl Wake {
    pub fn ring(&self) {
        *self.rings.lock() += 1;
        self.rung.notify_all();
    }

    /// Read this before looking for work, and pass it to [`Wake::wait`], so that no ring is missed.
    pub fn rings(&self) -> u64 {
        *self.rings.lock()
    }

    pub fn wait(&self, seen: u64, at_most: Duration) {
        let deadline = Instant::now() + at_most;
        let mut rings = self.rings.lock();
        while *rings == seen && !self.rung.wait_until(&mut rings, deadline).timed_out() {}
    }
}
