//! Keyed state: bytes in memory, sharded by key hash, and a log of changes in the ledger.
//!
//! Operators encode their own keys and values, so undo, snapshots, size limits and going back
//! work the same for all of them.

mod blob;
pub(crate) mod codec;
mod shard;
mod store;
mod table;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub(crate) use blob::{Blob, entries};
pub(crate) use shard::Shard;
pub(crate) use store::{LoadError, Store};
pub(crate) use table::{Entry, PREFETCHED_KEYS};

/// What a state's timers are measured by. The engine runs a batch, without input if need be,
/// whenever one is due, so an operator must move or clear the timers that it finds due.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Clock {
    /// Due in any batch whose time is at or after it.
    Batch,
    /// A multiple of the interval at which a batch must run. If the job was down or behind then,
    /// it first runs a batch without input at exactly that time.
    Tick,
    /// Due when the watermark is at or after it.
    Event,
}

/// Says why an entry's key and value cannot be read.
pub(crate) type CheckEntry = Arc<dyn Fn(&[u8], &[u8]) -> Result<(), String> + Send + Sync>;
/// Says why state stored under another signature cannot be kept.
pub(crate) type CheckSignature = Arc<dyn Fn(&str) -> Result<(), String> + Send + Sync>;
/// Shows an entry's key and value to a person.
pub(crate) type ShowEntry = Arc<dyn Fn(&[u8], &[u8]) -> (serde_json::Value, serde_json::Value) + Send + Sync>;

#[derive(Clone)]
pub(crate) struct StateSpec {
    /// What stored state is found by. Unique within a job.
    pub name: String,
    /// What the entries mean: the operator, and whatever of its settings they depend on.
    pub signature: String,
    pub clock: Clock,
    /// Without it, a changed signature is refused. With it, an accepted one replaces the stored one.
    pub accepts: Option<CheckSignature>,
    /// Run on every entry when a lane is loaded, so that an incompatible change writes nothing.
    pub check: Option<CheckEntry>,
    /// For the `state` command, which otherwise prints hex.
    pub show: Option<ShowEntry>,
}

impl StateSpec {
    pub fn new(name: impl Into<String>, signature: impl Into<String>, clock: Clock) -> Self {
        Self { name: name.into(), signature: signature.into(), clock, accepts: None, check: None, show: None }
    }

    /// Says why state that was stored under `signature` cannot be kept.
    pub fn fits(&self, signature: &str) -> Result<(), String> {
        match &self.accepts {
            _ if signature == self.signature => Ok(()),
            Some(accepts) => accepts(signature),
            None => Err(format!("it was kept by {signature}, and would now be read by {}", self.signature)),
        }
    }
}

/// Which of `shards` holds `key`. Stored state depends on this never changing.
#[inline]
pub(crate) fn shard_of(key: &[u8], shards: usize) -> usize {
    if shards == 1 {
        return 0;
    }
    (xxhash_rust::xxh3::xxh3_64(key) % shards as u64) as usize
}
