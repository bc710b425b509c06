//! All shards of one state in one lane.

use super::{Blob, Shard, StateSpec, entries};
use crate::Timestamp;
use crate::engine::Threads;

/// Evenly spread keys make all shards want a snapshot at once. A batch stops adding snapshots
/// at this size, and the rest wait their turn.
const SNAPSHOT_BYTES_PER_BATCH: usize = 8 << 20;
/// Below this, handing shards to other threads costs more than it saves.
const PARALLEL_SHARDS: usize = 4;

pub(crate) struct Store {
    shards: Vec<Shard>,
}

/// Why stored state cannot be used.
#[derive(Debug)]
pub(crate) enum LoadError {
    Damaged(String),
    Incompatible(String),
}

impl Store {
    /// Builds the state from its log, which is oldest first.
    pub fn load(spec: &StateSpec, shards: usize, log: Vec<Blob>, threads: &Threads) -> Result<Self, LoadError> {
        let mut logs = vec![Vec::new(); shards];
        for blob in log {
            let number = blob.shard;
            let unknown = || LoadError::Damaged(format!("it has a shard {number}, of {shards}"));
            logs.get_mut(number).ok_or_else(unknown)?.push(blob);
        }
        let loaded = threads.map(logs.into_iter().enumerate().collect(), |(number, log)| {
            let shard =
                entries(&log).map_err(|why| LoadError::Damaged(format!("in a blob of shard {number}, {why}")))?;
            if let Some(check) = &spec.check {
                shard.iter().try_for_each(|(key, entry)| check(key, entry.value)).map_err(LoadError::Incompatible)?;
            }
            Ok(shard)
        });
        Ok(Self { shards: loaded.into_iter().collect::<Result<_, _>>()? })
    }

    pub fn shards_mut(&mut self) -> &mut [Shard] {
        &mut self.shards
    }

    pub fn keys(&self) -> usize {
        self.shards.iter().map(Shard::len).sum()
    }

    pub fn memory_bytes(&self) -> usize {
        self.shards.iter().map(Shard::memory_bytes).sum()
    }

    pub fn next_timer(&self) -> Option<Timestamp> {
        self.shards.iter().filter_map(Shard::next_timer).min()
    }

    pub fn has_changed(&self) -> bool {
        self.shards.iter().any(Shard::has_changed)
    }

    /// Ends the running batch, and returns a blob for each shard that it changed.
    pub fn seal(&mut self, threads: &Threads) -> Vec<Blob> {
        let mut snapshot_bytes = 0;
        let mut changed = Vec::new();
        for (number, shard) in self.shards.iter_mut().enumerate() {
            if !shard.has_changed() {
                shard.seal(false);
                continue;
            }
            let snapshot = shard.wants_snapshot() && snapshot_bytes < SNAPSHOT_BYTES_PER_BATCH;
            snapshot_bytes += if snapshot { shard.live_bytes() } else { 0 };
            changed.push((number, snapshot, shard));
        }
        let pack =
            |(number, snapshot, shard): (usize, bool, &mut Shard)| Blob::pack(number, snapshot, &shard.seal(snapshot));
        if changed.len() < PARALLEL_SHARDS {
            changed.into_iter().map(pack).collect()
        } else {
            threads.map(changed, pack)
        }
    }

    /// The oldest sealed batch has committed.
    pub fn confirm(&mut self) {
        self.shards.iter_mut().for_each(Shard::confirm);
    }

    /// Goes back to the last confirmed batch.
    pub fn roll_back(&mut self) {
        self.shards.iter_mut().for_each(Shard::roll_back);
    }
}
