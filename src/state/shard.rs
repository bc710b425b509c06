//! One shard of a state: its entries, its timers, and what has not been committed.

use std::collections::{BTreeSet, VecDeque};

use super::table::{Entry, Table, put_change, read_change};
use crate::Timestamp;
use crate::bytes::Cursor;

/// What a row in the ledger costs beside its payload, so that many tiny deltas also add up.
const ROW_BYTES: usize = 128;
/// Small shards are not worth a snapshot before their deltas reach this size.
const MIN_LOG_BYTES: usize = 16 << 10;
/// What a timer costs in memory beside its key.
const TIMER_BYTES: usize = 64;

#[derive(Default)]
struct Contents {
    table: Table,
    timers: BTreeSet<(Timestamp, Box<[u8]>)>,
    timer_bytes: usize,
}

impl Contents {
    #[inline]
    fn set(&mut self, key: &[u8], entry: Option<Entry<'_>>, encoded: &[u8], replaced: impl FnOnce(Option<Entry<'_>>)) {
        let mut old_timer = None;
        self.table.set(key, entry.map(|_| encoded), |old| {
            old_timer = old.and_then(|old| old.timer);
            replaced(old);
        });
        let new_timer = entry.and_then(|entry| entry.timer);
        if old_timer != new_timer {
            if let Some(timer) = old_timer {
                self.timers.remove(&(timer, key.into()));
                self.timer_bytes -= key.len() + TIMER_BYTES;
            }
            if let Some(timer) = new_timer {
                self.timers.insert((timer, key.into()));
                self.timer_bytes += key.len() + TIMER_BYTES;
            }
        }
    }

    /// Applies the first change in `changes`, and returns the rest.
    fn apply_one<'a>(&mut self, changes: &'a [u8]) -> Option<&'a [u8]> {
        let mut cursor = Cursor(changes);
        let (key, entry) = read_change(&mut cursor)?;
        self.set(key, entry, &changes[..changes.len() - cursor.0.len()], |_| ());
        Some(cursor.0)
    }

    fn undo(&mut self, undo: &[u8]) {
        let mut cursor = Cursor(undo);
        let mut starts = Vec::new();
        while !cursor.is_empty() {
            starts.push(cursor.0);
            read_change(&mut cursor).expect("the undo log holds whole changes");
        }
        for change in starts.into_iter().rev() {
            self.apply_one(change);
        }
    }
}

/// Keys, each with a value and at most one timer. Every change is logged as it is made, so write a
/// key once per batch where that is possible.
#[derive(Default)]
pub(crate) struct Shard {
    contents: Contents,
    /// The running batch's changes.
    delta: Vec<u8>,
    /// What those changes replaced.
    undo: Vec<u8>,
    /// For each sealed batch that has not committed, oldest first: its undo log, and `log_bytes` before it.
    uncommitted: VecDeque<(Vec<u8>, usize)>,
    /// The size of the deltas since the last snapshot.
    log_bytes: usize,
}

impl Shard {
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<Entry<'_>> {
        self.contents.table.get(key)
    }

    /// Makes the next use of the first [`PREFETCHED_KEYS`](super::PREFETCHED_KEYS) of `keys` faster.
    pub fn prefetch<'k>(&self, keys: impl Iterator<Item = &'k [u8]>) {
        self.contents.table.prefetch(keys);
    }

    #[inline]
    pub fn put(&mut self, key: &[u8], value: &[u8], timer: Option<Timestamp>) {
        self.change(key, Some(Entry { value, timer }));
    }

    pub fn remove(&mut self, key: &[u8]) {
        self.change(key, None);
    }

    /// Every entry, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], Entry<'_>)> {
        self.contents.table.iter()
    }

    pub fn len(&self) -> usize {
        self.contents.table.len()
    }

    /// Up to `limit` keys whose timers are at or before `now`, earliest first.
    pub fn due(&self, now: Timestamp, limit: usize) -> Vec<Box<[u8]>> {
        let due = self.contents.timers.iter().take_while(|(timer, _)| *timer <= now);
        due.take(limit).map(|(_, key)| key.clone()).collect()
    }

    pub fn next_timer(&self) -> Option<Timestamp> {
        self.contents.timers.first().map(|(timer, _)| *timer)
    }

    #[inline]
    fn change(&mut self, key: &[u8], entry: Option<Entry<'_>>) {
        let start = self.delta.len();
        put_change(&mut self.delta, key, entry);
        let mut changed = false;
        self.contents.set(key, entry, &self.delta[start..], |old| {
            changed = old != entry;
            if changed {
                put_change(&mut self.undo, key, old);
            }
        });
        if !changed {
            self.delta.truncate(start);
        }
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.contents.table.memory_bytes() + self.contents.timer_bytes
    }

    pub(super) fn has_changed(&self) -> bool {
        !self.delta.is_empty()
    }

    pub(super) fn live_bytes(&self) -> usize {
        self.contents.table.live_bytes()
    }

    /// Whether loading the shard would read more deltas than entries.
    pub(super) fn wants_snapshot(&self) -> bool {
        self.has_changed() && self.log_bytes + self.delta.len() > self.live_bytes().max(MIN_LOG_BYTES) * 2
    }

    /// Ends the running batch, and returns its changes, or every entry for a snapshot.
    pub(super) fn seal(&mut self, snapshot: bool) -> Vec<u8> {
        self.uncommitted.push_back((std::mem::take(&mut self.undo), self.log_bytes));
        let delta = std::mem::take(&mut self.delta);
        if snapshot {
            self.log_bytes = 0;
            return self.contents.table.snapshot();
        }
        if !delta.is_empty() {
            self.log_bytes += delta.len() + ROW_BYTES;
        }
        delta
    }

    /// The oldest sealed batch has committed.
    pub(super) fn confirm(&mut self) {
        self.uncommitted.pop_front();
    }

    /// Goes back to the last confirmed batch.
    pub(super) fn roll_back(&mut self) {
        self.delta = Vec::new();
        self.contents.undo(&std::mem::take(&mut self.undo));
        while let Some((undo, log_bytes)) = self.uncommitted.pop_back() {
            self.contents.undo(&undo);
            self.log_bytes = log_bytes;
        }
    }

    /// Applies stored changes. Returns `None` if they are malformed.
    pub(super) fn load(&mut self, mut changes: &[u8], snapshot: bool) -> Option<()> {
        if snapshot {
            *self = Self::default();
        } else {
            self.log_bytes += changes.len() + ROW_BYTES;
        }
        while !changes.is_empty() {
            changes = self.contents.apply_one(changes)?;
        }
        Some(())
    }
}
