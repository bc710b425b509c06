//! Merges a batch's partial groups into the stored ones, a shard at a time.

use std::ops::Range;
use std::sync::Arc;

use datafusion::common::{Result, exec_err};

use super::Grouping;
use super::accumulator::{Groups, Kind, Layout};
use super::emit::Candidate;
use super::partial::Partials;
use super::stored::{MARKER_KEY, MEMBER, Marker};
use crate::Timestamp;
use crate::bytes::Cursor;
use crate::engine::{LaneRun, Operator, Port, StateId, Task};
use crate::sql::codec::damaged;
use crate::sql::flow::Flow;
use crate::sql::interner::Interner;
use crate::sql::output::Output;
use crate::sql::planner::set_batch_time;
use crate::sql::source::fail;
use crate::state::{PREFETCHED_KEYS, Shard, shard_of};

/// The most entries that a shard closes in one batch. The rest stay due, and so start another.
pub(super) const CLOSED_AT_ONCE: usize = 50_000;

pub struct Merge {
    pub grouping: Arc<Grouping>,
    pub port: Port,
    pub state: StateId,
    /// HAVING and SELECT, over the aggregate's rows.
    pub result: Flow,
    /// The sink's key columns, over the same.
    pub key: Flow,
    pub output: Arc<Output>,
    /// Changes whenever the same group would give another row, or go to another place.
    pub fingerprint: u64,
}

/// What is the same for all shards in a batch.
pub(super) struct Round<'a> {
    /// Windows that end at or before this are closed.
    pub now: Timestamp,
    /// Whether the query has been edited, so that every group is rewritten.
    pub rewrite: bool,
    pub stored_layout: &'a Layout,
    pub own_layout: &'a Layout,
    pub final_only: bool,
}

impl Round<'_> {
    /// Whether the sink is told of a group now.
    pub fn shows(&self, changed: bool, written: bool, closes: bool) -> bool {
        if self.final_only && !written { closes } else { changed || self.rewrite }
    }
}

impl Operator for Merge {
    fn run(&self, run: &mut LaneRun<'_>) {
        let grouping = &*self.grouping;
        let partials: Vec<Partials> = run.take(self.port);
        let now = if grouping.window.is_some_and(|window| window.by_event_time) { run.watermark } else { run.time };
        let own =
            Marker { output: self.fingerprint, accumulators: grouping.accumulators.iter().map(|it| it.id).collect() };
        let stored = run.peek(self.state, MARKER_KEY).and_then(|entry| Marker::decode(entry.value));
        let is_current = stored.as_ref() == Some(&own);
        let has_rows_to_rewrite = !is_current && (stored.is_some() || grouping.parts.is_empty());
        if partials.is_empty() && !has_rows_to_rewrite && run.next_timer(self.state).is_none_or(|timer| timer > now) {
            return;
        }

        let ids = &stored.as_ref().unwrap_or(&own).accumulators;
        let stored_layout: Vec<_> = ids.iter().map(|id| own.accumulators.iter().position(|own| own == id)).collect();
        let final_only = grouping.window.is_some_and(|window| window.final_only);
        let round = Round {
            now,
            rewrite: !is_current,
            stored_layout: &stored_layout,
            own_layout: &grouping.own_layout(),
            final_only,
        };
        let shares = (0..run.shards)
            .map(|shard| (shard, partials.iter().map(|partials| &partials.0[shard][..]).collect::<Vec<_>>()));
        run.each_shard(self.state, shares.collect(), |(index, partials), shard, task| {
            let is_idle = partials.iter().all(|bytes| bytes.is_empty()) && shard.next_timer().is_none_or(|timer| timer > now);
            if is_idle && is_current {
                return;
            }
            set_batch_time(task.time);
            let merged = if stored_layout.iter().flatten().count() < own.accumulators.len() && shard.iter().any(|(key, _)| key != MARKER_KEY) {
                exec_err!("the stored groups lack an aggregate that the query needs; put the earlier query back, or give the sink a new name")
            } else if grouping.is_session() {
                self.merge_sessions(&partials, &round, shard, task)
            } else {
                self.merge_groups(&partials, &round, grouping.parts.is_empty() && index == shard_of(&[], task.shards), shard, task)
            };
            merged.unwrap_or_else(|error| fail(task, &self.output.step, &error));
            if !is_current && index == shard_of(MARKER_KEY, task.shards) {
                shard.put(MARKER_KEY, &own.encode(), None);
            }
        });
    }
}

/// The groups of one shard that a batch touches.
struct Touched {
    keys: Interner,
    groups: Groups,
    /// Their values as they are stored, end to end. That of a new group is empty.
    stored: Vec<u8>,
    stored_ends: Vec<usize>,
}

fn nth(ends: &[usize], index: usize) -> Range<usize> {
    index.checked_sub(1).map_or(0, |before| ends[before])..ends[index]
}

/// Call it for each group in turn, before its entry is used.
#[inline]
fn prefetch_from(group: u32, keys: &Interner, shard: &Shard) {
    if (group as usize).is_multiple_of(PREFETCHED_KEYS) {
        shard.prefetch((group..keys.len() as u32).map(|group| keys.key(group)));
    }
}

impl Merge {
    /// `is_bare` says that this shard has the one group of an aggregate without GROUP BY.
    fn merge_groups(
        &self,
        partials: &[&[u8]],
        round: &Round<'_>,
        is_bare: bool,
        shard: &mut Shard,
        task: &mut Task<'_>,
    ) -> Result<()> {
        let grouping = &*self.grouping;
        let due = shard.due(round.now, CLOSED_AT_ONCE);
        let mut touched = self.touch(partials, &due, round, is_bare, shard).ok_or_else(damaged)?;
        let Touched { keys, groups, stored, stored_ends } = &mut touched;
        self.settle(keys, groups, round.now, shard).ok_or_else(damaged)?;

        let (mut values, mut value_ends, mut candidates) =
            (Vec::with_capacity(stored.len()), Vec::with_capacity(keys.len()), Vec::with_capacity(keys.len()));
        let timer = |end| grouping.window.map(|_| Timestamp::from_micros(end));
        for group in 0..keys.len() as u32 {
            let (start, key_values) = grouping.split(keys.key(group)).ok_or_else(damaged)?;
            let end = grouping.end_of(start);
            let closes = end <= round.now.micros();

            let (before, at) = (&stored[nth(stored_ends, group as usize)], values.len());
            let written = before.first() == Some(&1);
            values.push(written.into());
            groups.write(group, &mut values);
            value_ends.push(values.len());
            if round.shows(values[at..] != *before, written, closes) {
                candidates.push(Candidate { values: key_values, start, end, group, written, gone: false });
            }
        }
        self.emit(&mut candidates, groups, task)?;
        for candidate in &candidates {
            values[nth(&value_ends, candidate.group as usize).start] = candidate.written.into();
        }

        for group in 0..keys.len() {
            prefetch_from(group as u32, keys, shard);
            let (key, value) = (keys.key(group as u32), &values[nth(&value_ends, group)]);
            match grouping.split(key).and_then(|(start, _)| timer(grouping.end_of(start))) {
                Some(end) if end <= round.now => shard.remove(key),
                _ if *value == stored[nth(stored_ends, group)] => {}
                timer => shard.put(key, value, timer),
            }
        }
        due.iter().filter(|key| key.first() == Some(&MEMBER)).for_each(|member| shard.remove(member));
        if round.rewrite {
            self.forget_unused_members(shard);
        }
        Ok(())
    }

    fn touch(
        &self,
        partials: &[&[u8]],
        due: &[Box<[u8]>],
        round: &Round<'_>,
        is_bare: bool,
        shard: &Shard,
    ) -> Option<Touched> {
        // A guess that spares most of the index's growth, and wastes little when keys repeat.
        let expected = partials.iter().map(|bytes| bytes.len()).sum::<usize>() / 24;
        let (mut keys, mut owners) = (Interner::with_capacity(expected), Vec::with_capacity(expected));
        for mut partials in partials.iter().map(|bytes| Cursor(bytes)) {
            while !partials.is_empty() {
                owners.push(keys.add(partials.bytes()?).0);
                round.own_layout.iter().try_for_each(|_| partials.bytes().map(drop))?;
            }
        }
        let all = round.rewrite.then(|| shard.iter().map(|(key, _)| key)).into_iter().flatten();
        let others = due.iter().map(|key| &**key).chain(all).chain(is_bare.then_some(&[][..]));
        for key in others.filter(|key| key.first().is_none_or(|first| *first < MEMBER)) {
            keys.add(key);
        }

        // What is stored is merged first, because it stands for earlier records.
        let mut groups = Groups::new(&self.grouping.accumulators);
        groups.grow(keys.len());
        let (mut stored, mut stored_ends) = (Vec::new(), Vec::with_capacity(keys.len()));
        for group in 0..keys.len() as u32 {
            prefetch_from(group, &keys, shard);
            if let Some(entry) = shard.get(keys.key(group)) {
                groups.merge(group, &mut Cursor(entry.value.get(1..)?), round.stored_layout)?;
                stored.extend_from_slice(entry.value);
            }
            stored_ends.push(stored.len());
        }
        let mut owners = owners.into_iter();
        for mut partials in partials.iter().map(|bytes| Cursor(bytes)) {
            while !partials.is_empty() {
                partials.bytes()?;
                groups.merge(owners.next()?, &mut partials, round.own_layout)?;
            }
        }
        Some(Touched { keys, groups, stored, stored_ends })
    }

    /// Counts the values that count(DISTINCT) has not seen in their groups before, and remembers them.
    fn settle(&self, keys: &Interner, groups: &mut Groups, now: Timestamp, shard: &mut Shard) -> Option<()> {
        let (grouping, mut member) = (&*self.grouping, Vec::new());
        let all = grouping.accumulators.iter().zip(&mut groups.states);
        for (accumulator, states) in all.filter(|(it, _)| matches!(it.kind, Kind::Distinct)) {
            for group in 0..keys.len() {
                let key = keys.key(group as u32);
                let end = Timestamp::from_micros(grouping.end_of(grouping.split(key)?.0));
                member.clear();
                member.push(MEMBER);
                member.extend_from_slice(&accumulator.id.to_le_bytes());
                member.extend_from_slice(key);
                let prefix = member.len();
                states.settle(group, &mut |value| {
                    member.truncate(prefix);
                    member.extend_from_slice(value);
                    let is_new = shard.get(&member).is_none();
                    if is_new && end > now {
                        shard.put(&member, &[], grouping.window.map(|_| end));
                    }
                    is_new
                });
            }
        }
        Some(())
    }

    fn forget_unused_members(&self, shard: &mut Shard) {
        let is_used =
            |member: &[u8]| self.grouping.accumulators.iter().any(|it| member.starts_with(&it.id.to_le_bytes()));
        let unused = shard
            .iter()
            .map(|(key, _)| key)
            .filter(|key| key.strip_prefix(&[MEMBER]).is_some_and(|member| !is_used(member)));
        unused.map(Box::from).collect::<Vec<Box<[u8]>>>().iter().for_each(|key| shard.remove(key));
    }
}
