//! Folds one partition's records of one batch into partial groups, on the thread that read them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{DataType, Int64Type};
use datafusion::common::Result;

use super::accumulator::Groups;
use super::{Grouping, Part, regroup};
use crate::bytes::{Cursor, put_bytes};
use crate::engine::{Port, SinkId, Task};
use crate::sink::Messages;
use crate::sql::codec::{Encoder, read_integer};
use crate::sql::flow::{Flow, Frame, convert};
use crate::sql::interner::Interner;
use crate::sql::source::{Chunk, Intake, OpenIntake, fail};
use crate::time::micros;

/// About what an accumulator takes for each group.
const STATE_BYTES: usize = 32;
/// With more groups than this, folding misses the processor's cache, so they are packed and begun afresh.
const CACHED_GROUPS: usize = 32_768;
/// Once folding has saved less than a fifth of the rows, this many become a group each before it is tried again.
const UNFOLDED_ROWS: usize = 32 * CACHED_GROUPS;
/// Fewer rows are always folded, since packing has a cost of its own.
const MIN_UNFOLDED_FRAME: usize = 256;
/// A partial group must fit one message, so sets of values are sent on when they reach this size.
const REGROUP_BYTES: usize = 256 << 10;

/// Where partial groups go.
#[derive(Clone)]
pub enum Destination {
    /// To this lane's [`super::Merge`], as [`Partials`].
    Port(Port),
    /// Through a regroup topic.
    Topic(SinkId, String),
}

/// For each shard, its partial groups end to end: the key with its length, and then the accumulators.
pub(super) struct Partials(pub Vec<Vec<u8>>);

impl Grouping {
    /// The start of a key's window, or 0 without one, and the key's other values.
    #[inline]
    pub(super) fn split<'a>(&self, key: &'a [u8]) -> Option<(i64, &'a [u8])> {
        let mut cursor = Cursor(key);
        Some((if self.window.is_some() { read_integer(&mut cursor)? } else { 0 }, cursor.0))
    }

    /// The part of a key that places it. Sessions that may merge must meet.
    #[inline]
    pub(super) fn home<'a>(&self, key: &'a [u8]) -> &'a [u8] {
        if self.is_session() { self.split(key).map_or(key, |(_, values)| values) } else { key }
    }
}

struct Plan {
    grouping: Arc<Grouping>,
    flow: Flow,
    destination: Destination,
    step: String,
    /// What is left of [`UNFOLDED_ROWS`].
    unfolded: AtomicUsize,
}

impl Plan {
    /// Whether these rows are to become a group each.
    fn skips_folding(&self, rows: usize) -> bool {
        let take = |left: usize| left.checked_sub(rows);
        rows >= MIN_UNFOLDED_FRAME && self.unfolded.fetch_update(Ordering::Relaxed, Ordering::Relaxed, take).is_ok()
    }
}

pub fn intake(grouping: &Arc<Grouping>, flow: Flow, destination: Destination, step: &str) -> OpenIntake {
    let plan = Arc::new(Plan { grouping: grouping.clone(), flow, destination, step: step.into(), unfolded: 0.into() });
    Box::new(move || {
        let groups = Groups::new(&plan.grouping.accumulators);
        Box::new(Partial {
            plan: plan.clone(),
            keys: Interner::default(),
            groups,
            ids: Vec::new(),
            packed: Vec::new(),
            rows: 0,
            held: 0,
        })
    })
}

struct Partial {
    plan: Arc<Plan>,
    keys: Interner,
    groups: Groups,
    /// The group of each row of the frame at hand.
    ids: Vec<u32>,
    /// What becomes [`Partials`].
    packed: Vec<Vec<u8>>,
    /// How many rows `groups` hold.
    rows: usize,
    /// The most that `keys` and `groups` have taken, which the task has been told of.
    held: usize,
}

impl Intake for Partial {
    fn take(&mut self, chunk: &Chunk, task: &mut Task<'_>) {
        let (plan, time) = (self.plan.clone(), task.time);
        let mut fold = |input: Frame| {
            chunk.run(&plan.flow, &input, &plan.step, task, |frame, task| {
                self.fold(frame.batch.columns(), frame.len(), task)
                    .unwrap_or_else(|error| fail(task, &plan.step, &error));
            });
        };
        match plan.grouping.window {
            None => fold(chunk.frame.clone()),
            Some(window) => window.assign(chunk, time, fold).unwrap_or_else(|error| fail(task, &plan.step, &error)),
        }
    }

    fn finish(mut self: Box<Self>, task: &mut Task<'_>) {
        self.hand_on(task);
        if let (Destination::Port(port), false) = (&self.plan.destination, self.packed.is_empty()) {
            task.deposit(*port, Partials(std::mem::take(&mut self.packed)));
        }
    }
}

impl Partial {
    fn fold(&mut self, columns: &[ArrayRef], rows: usize, task: &mut Task<'_>) -> Result<()> {
        if matches!(self.plan.destination, Destination::Topic(..)) && rows > 1 && self.may_outgrow_a_message(columns)? {
            let half = |start, rows| columns.iter().map(|column| column.slice(start, rows)).collect::<Vec<_>>();
            self.fold(&half(0, rows / 2), rows / 2, task)?;
            return self.fold(&half(rows / 2, rows - rows / 2), rows - rows / 2, task);
        }
        let unfolded = self.plan.skips_folding(rows);
        self.find_groups(columns, rows, unfolded)?;
        self.rows += rows;
        self.groups.grow(self.keys.len());
        for (accumulator, states) in self.plan.grouping.accumulators.iter().zip(&mut self.groups.states) {
            states.update(&self.ids, &columns[accumulator.inputs.clone()])?;
        }
        let extra: usize = self.groups.states.iter().map(|states| states.extra_bytes()).sum();
        let size = self.keys.size() + self.keys.len() * self.groups.states.len() * STATE_BYTES + extra;
        task.hold(size.saturating_sub(self.held));
        self.held = self.held.max(size);
        let is_full = match self.plan.destination {
            // A later row that was folded into an earlier group would overtake these.
            _ if unfolded => true,
            Destination::Port(_) if self.keys.len() >= CACHED_GROUPS => {
                if self.keys.len() * 5 > self.rows * 4 {
                    self.plan.unfolded.store(UNFOLDED_ROWS, Ordering::Relaxed);
                }
                true
            }
            Destination::Port(_) => false,
            Destination::Topic(..) => extra > REGROUP_BYTES,
        };
        if is_full {
            self.hand_on(task);
        }
        Ok(())
    }

    fn may_outgrow_a_message(&self, columns: &[ArrayRef]) -> Result<bool> {
        let sets =
            self.plan.grouping.accumulators.iter().filter(|it| matches!(it.kind, super::accumulator::Kind::Distinct));
        let sizes = sets.map(|set| columns[set.inputs.start].to_data().get_slice_memory_size());
        Ok(sizes.sum::<Result<usize, _>>()? > REGROUP_BYTES)
    }

    fn find_groups(&mut self, columns: &[ArrayRef], rows: usize, unfolded: bool) -> Result<()> {
        let grouping = &self.plan.grouping;
        let mut columns = columns[..grouping.values.len() + usize::from(grouping.window.is_some())].to_vec();
        if let (Some(window), Some((_, Part::WindowEnd))) = (grouping.window, grouping.bound()) {
            let ends = convert(&columns[0], &DataType::Int64)?;
            columns[0] = Arc::new(
                ends.as_primitive::<Int64Type>().unary::<_, Int64Type>(|end| end.saturating_sub(micros(window.size))),
            );
        }
        let (columns, mut key) = (Encoder::all(&columns)?, Vec::new());
        self.ids.clear();
        self.ids.extend((0..rows).map(|row| {
            let encode = |key: &mut Vec<u8>| columns.iter().for_each(|column| column.put(row, key));
            if unfolded {
                return self.keys.append(encode);
            }
            key.clear();
            encode(&mut key);
            self.keys.add(&key).0
        }));
        Ok(())
    }

    fn hand_on(&mut self, task: &mut Task<'_>) {
        let (plan, keys) = (&*self.plan, &self.keys);
        let mut groups = std::mem::replace(&mut self.groups, Groups::new(&plan.grouping.accumulators));
        let all = (0..keys.len() as u32).map(|id| (id, keys.key(id)));
        match &plan.destination {
            Destination::Port(_) if keys.len() == 0 => {}
            Destination::Port(_) => {
                self.packed.resize_with(task.shards, Vec::new);
                for (id, key) in all {
                    let out = &mut self.packed[task.shard_of(plan.grouping.home(key))];
                    let before = out.len();
                    put_bytes(out, key);
                    groups.write(id, out);
                    task.hold(out.len() - before);
                }
            }
            Destination::Topic(sink, topic) => {
                let (mut messages, mut value) = (Messages::new(*sink, topic), Vec::new());
                for (id, key) in all {
                    regroup::begin_value(&plan.grouping, key, &mut value);
                    groups.write(id, &mut value);
                    let message = crate::sink::Message {
                        key: Some(plan.grouping.home(key)),
                        value: Some(&value),
                        ..Default::default()
                    };
                    if let Err(problem) = messages.push(&message, task) {
                        task.fault(
                            crate::engine::Origin::UNKNOWN,
                            &plan.step,
                            format_args!("cannot repartition a group: {problem}"),
                        );
                    }
                }
                messages.flush(task);
            }
        }
        self.keys.clear();
        self.rows = 0;
    }
}
