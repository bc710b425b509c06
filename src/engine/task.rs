//! The context in which a feed, or one part of an operator, runs on one thread.

use std::any::Any;
use std::fmt::Display;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::{EventTimePolicy, LaneId, Port};
use crate::error::panic_text;
use crate::sink::{Custom, Effect, Parcel, Rows};
use crate::{Error, Record, Timestamp};

/// The input record that a value came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Origin {
    /// Stands for a partition for as long as this process runs.
    pub(super) partition: u32,
    pub offset: i64,
}

impl Origin {
    /// For values made from several records, or from none. A fault of theirs stops the job.
    pub const UNKNOWN: Self = Self { partition: u32::MAX, offset: -1 };
}

/// A record that made a step fail.
#[derive(Debug, Clone)]
pub(crate) struct Fault {
    pub origin: Origin,
    pub reason: String,
}

/// Why a record was set aside.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Cause {
    /// It could not be decoded, or made a step fail.
    Failed,
    /// A table refused its row.
    Refused,
    Late,
    /// Its event time is too far ahead.
    Future,
}

impl Cause {
    pub const ALL: [Self; 4] = [Self::Failed, Self::Refused, Self::Late, Self::Future];

    /// As the ledger and the metrics spell it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Failed => "failed",
            Self::Refused => "refused",
            Self::Late => "late",
            Self::Future => "future",
        }
    }
}

/// How a record's event time relates to the watermark.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Arrival {
    OnTime,
    Late,
    Future,
}

/// Something that takes effect if the batch commits.
pub(crate) enum Write {
    /// Rows for a table, in the transaction.
    Rows(Rows),
    /// User code that runs in the transaction.
    Custom(Custom),
    /// Messages or a file, delivered once after the commit.
    Parcel(Parcel),
    /// User code that runs before the commit, and so at least once.
    Effect(Effect),
}

/// All that a task has produced.
#[derive(Default)]
pub(super) struct TaskOutput {
    pub deposits: Vec<(Port, Box<dyn Any + Send>)>,
    pub writes: Vec<Write>,
    pub faults: Vec<Fault>,
    pub error: Option<Error>,
}

impl TaskOutput {
    /// Beyond this many, further culprits are found by the next attempt.
    const MAX_FAULTS: usize = 100_000;

    pub fn is_sound(&self) -> bool {
        self.faults.is_empty() && self.error.is_none()
    }

    pub fn absorb(&mut self, other: Self) {
        self.deposits.extend(other.deposits);
        self.writes.extend(other.writes);
        self.faults.extend(other.faults);
        self.error = self.error.take().or(other.error);
    }
}

/// What only a feed's task has.
pub(super) struct Reading<'a> {
    pub partition: u32,
    pub policy: Option<&'a EventTimePolicy>,
    /// False for records that are out of their partition's order: regrouped or retried ones.
    pub in_order: bool,
    /// The lane's watermark before this batch.
    pub watermark: Timestamp,
    /// The newest event time so far in this partition.
    pub newest: Option<Timestamp>,
    /// Records of the current run that the engine copies before they are freed.
    pub set_aside: Vec<(i64, Cause, String)>,
    pub held_bytes: usize,
}

pub(crate) struct Task<'a> {
    /// The batch's time.
    pub time: Timestamp,
    pub lane: LaneId,
    /// How many shards each state of this lane has.
    pub shards: usize,
    pub(super) reading: Option<Reading<'a>>,
    pub(super) output: TaskOutput,
}

impl Task<'_> {
    pub(super) fn new(time: Timestamp, lane: LaneId, shards: usize) -> Self {
        Self { time, lane, shards, reading: None, output: TaskOutput::default() }
    }

    /// What `work` writes, outside any batch.
    #[cfg(test)]
    pub fn writes_of(work: impl FnOnce(&mut Task<'_>)) -> Vec<Write> {
        let mut task = Task::new(Timestamp::MIN, LaneId::FIRST, 1);
        work(&mut task);
        task.output.writes
    }

    /// The origin of a record that this task is being fed.
    #[inline]
    pub fn origin(&self, record: &Record<'_>) -> Origin {
        let partition = self.reading.as_ref().map_or(u32::MAX, |reading| reading.partition);
        Origin { partition, offset: record.offset }
    }

    /// Which shard holds a state key.
    #[inline]
    pub fn shard_of(&self, key: &[u8]) -> usize {
        crate::state::shard_of(key, self.shards)
    }

    /// Leaves a result for the operator that takes from `port`.
    pub fn deposit(&mut self, port: Port, part: impl Any + Send) {
        self.output.deposits.push((port, Box::new(part)));
    }

    pub fn write(&mut self, write: Write) {
        self.output.writes.push(write);
    }

    /// Reports about how many more bytes a feed keeps until the batch ends, so that the batch is
    /// cut before it grows large. A feed that only updates a pre-aggregate keeps none.
    #[inline]
    pub fn hold(&mut self, bytes: usize) {
        if let Some(reading) = &mut self.reading {
            reading.held_bytes += bytes;
        }
    }

    /// Rejects a record of the current `feed` call of which *nothing* has been passed on.
    /// This is cheap: the batch goes on, if the source keeps dead letters.
    pub fn reject(&mut self, origin: Origin, reason: impl Display) {
        self.set_aside(origin, Cause::Failed, reason.to_string());
    }

    /// Blames a record that other steps may have seen. The batch is dropped and, if the source
    /// keeps dead letters, read again without it. Carry on, so that one attempt finds all culprits,
    /// but not with anything that the culprit may have damaged, such as its key's state.
    pub fn fault(&mut self, origin: Origin, step: &str, reason: impl Display) {
        if origin.partition == Origin::UNKNOWN.partition {
            self.fail(Error::failed(format!("{step}: {reason}")));
        } else if self.output.faults.len() < TaskOutput::MAX_FAULTS {
            self.output.faults.push(Fault { origin, reason: format!("{step}: {reason}") });
        }
    }

    /// Drops the batch for a reason that is no record's fault. An `Unavailable` error is retried.
    pub fn fail(&mut self, error: Error) {
        self.output.error.get_or_insert(error);
    }

    /// Whether [`Task::fail`] has been called, after which further work is wasted.
    pub fn has_failed(&self) -> bool {
        self.output.error.is_some()
    }

    /// How many records have been blamed so far.
    #[inline]
    pub fn faults(&self) -> usize {
        self.output.faults.len()
    }

    /// Whether nothing has been blamed or has failed so far.
    pub fn is_sound(&self) -> bool {
        self.output.is_sound()
    }

    /// Runs user code. A panic becomes a [`Task::fault`] and yields `None`.
    #[inline]
    pub fn guard<R>(&mut self, origin: Origin, step: &str, code: impl FnOnce() -> R) -> Option<R> {
        match catch_unwind(AssertUnwindSafe(code)) {
            Ok(result) => Some(result),
            Err(panic) => {
                self.fault(origin, step, panic_text(&*panic));
                None
            }
        }
    }

    /// Judges the event time of a record of the current `feed` call; call it in offset order.
    /// A record that is not on time has been counted and kept, and must reach no event-time step.
    #[inline]
    pub fn admit(&mut self, origin: Origin, time: Timestamp) -> Arrival {
        let Some(reading) = &mut self.reading else { return Arrival::OnTime };
        let Some(policy) = reading.policy else { return Arrival::OnTime };
        if reading.in_order && time > self.time + policy.max_ahead {
            let ahead = humantime::format_duration(policy.max_ahead);
            let reason = format!("event time {time} is more than {ahead} after the batch's time {}", self.time);
            self.set_aside(origin, Cause::Future, reason);
            return Arrival::Future;
        }
        let own = reading.newest.filter(|_| reading.in_order).map(|newest| newest - policy.max_delay);
        let passed = match own {
            Some(own) if time < own && !policy.grains.is_empty() => Some(own),
            _ if time < reading.watermark => {
                let closed = policy.grains.iter().any(|grain| grain.has_closed(time, reading.watermark));
                closed.then_some(reading.watermark)
            }
            _ => None,
        };
        if let Some(watermark) = passed {
            self.set_aside(origin, Cause::Late, format!("event time {time} is before the watermark {watermark}"));
            return Arrival::Late;
        }
        if reading.in_order {
            reading.newest = reading.newest.max(Some(time));
        }
        Arrival::OnTime
    }

    fn set_aside(&mut self, origin: Origin, cause: Cause, reason: String) {
        match &mut self.reading {
            Some(reading) => reading.set_aside.push((origin.offset, cause, reason)),
            None => self.fault(origin, "after the records were read", reason),
        }
    }
}
