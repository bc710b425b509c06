//! Partial groups in a regroup topic.
//!
//! A message's value is a version byte, the number of accumulators, each one's id, the group's key with
//! its length, and the accumulators. The ids let an edited query read what the old one sent.

use std::sync::Arc;

use super::Grouping;
use super::partial::Partials;
use crate::bytes::{Cursor, put_bytes, put_number};
use crate::engine::{Arrival, Feed, OpenFeed, Port, Task};
use crate::time::micros;
use crate::{Error, Record, Timestamp};

const VERSION: u8 = 1;

/// Replaces `value` by all that comes before the accumulators.
pub(super) fn begin_value(grouping: &Grouping, key: &[u8], value: &mut Vec<u8>) {
    value.clear();
    value.push(VERSION);
    put_number(value, grouping.accumulators.len() as u64);
    value.extend(grouping.accumulators.iter().flat_map(|accumulator| accumulator.id.to_le_bytes()));
    put_bytes(value, key);
}

/// The feed of the stage that reads the topic.
pub fn open_regrouped(grouping: &Arc<Grouping>, port: Port, step: &str) -> OpenFeed {
    let (grouping, step) = (grouping.clone(), Arc::from(step));
    Box::new(move |task| {
        Box::new(Regrouped {
            grouping: grouping.clone(),
            port,
            step: Arc::clone(&step),
            shards: vec![Vec::new(); task.shards],
        })
    })
}

struct Regrouped {
    grouping: Arc<Grouping>,
    port: Port,
    step: Arc<str>,
    shards: Vec<Vec<u8>>,
}

impl Regrouped {
    fn take(&mut self, record: &Record<'_>, task: &mut Task<'_>) -> Option<()> {
        let mut value = Cursor(record.value?.strip_prefix(&[VERSION])?);
        let count = usize::try_from(value.number()?).ok()?;
        let (ids, key) = (value.take(count.checked_mul(4)?)?.as_chunks::<4>().0, value.bytes()?);
        if let Some(window) = self.grouping.window {
            // A fixed window is closed exactly when its last instant is late.
            let (start, _) = self.grouping.split(key)?;
            let time = if window.is_session() { start } else { start.saturating_add(micros(window.size) - 1) };
            if task.admit(task.origin(record), Timestamp::from_micros(time)) != Arrival::OnTime {
                return Some(());
            }
        }
        let out = &mut self.shards[task.shard_of(self.grouping.home(key))];
        put_bytes(out, key);
        for accumulator in &self.grouping.accumulators {
            let mut states = value;
            let position = ids.iter().position(|id| u32::from_le_bytes(*id) == accumulator.id)?;
            put_bytes(out, std::iter::from_fn(|| states.bytes()).nth(position)?);
        }
        task.hold(record.size());
        Some(())
    }
}

impl Feed for Regrouped {
    fn feed(&mut self, records: &[Record<'_>], task: &mut Task<'_>) {
        if let Some(record) = records.iter().find(|record| self.take(record, task).is_none()) {
            task.fail(Error::failed(format!(
                "{}: {record:?} is not a group of this query; put the earlier query back, or give the sink a new name to start afresh",
                self.step
            )));
        }
    }

    fn finish(self: Box<Self>, task: &mut Task<'_>) {
        task.deposit(self.port, Partials(self.shards));
    }
}
