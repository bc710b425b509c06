//! Event time: the time that a record says it has, whenever it arrives.

mod deduplicate;
mod hopping;
mod interval_join;
mod session;
mod windows;

use std::sync::Arc;
use std::time::Duration;

pub use windows::{EventWindows, Window};

use super::{Lineage, Meta, Push, Step, Stream};
use crate::Timestamp;
use crate::engine::{Arrival, EventTimePolicy, Grain, Task};

/// How a source's event times make its watermark. A `Duration` converts to one with that `max_delay`.
///
/// Each partition's watermark is its newest event time less `max_delay`, and the job's is the least
/// of those. A record is late if it is before its partition's watermark, or if the job's has closed
/// a window that it belongs to. One exactly on the watermark is on time.
#[derive(Debug, Clone)]
#[must_use]
pub struct EventTime(EventTimePolicy);

impl EventTime {
    /// Lets a record lie up to `max_delay` behind the newest before it in its partition.
    pub fn max_delay(max_delay: Duration) -> Self {
        Self(EventTimePolicy::new(max_delay))
    }

    /// Sets aside the records that are further than this ahead of the batch's time, so that they do
    /// not move the watermark. The default is an hour.
    pub fn max_ahead(self, max_ahead: Duration) -> Self {
        Self(EventTimePolicy { max_ahead, ..self.0 })
    }

    /// How long a partition must be caught up and quiet before it stops holding windows open.
    /// The default is a minute.
    pub fn idle_after(self, idle_after: Duration) -> Self {
        Self(EventTimePolicy { idle_after, ..self.0 })
    }

    /// Only counts late records. By default they are also stored beside the dead letters.
    pub fn discard_late(self) -> Self {
        Self(EventTimePolicy { keep_late: false, ..self.0 })
    }
}

impl From<Duration> for EventTime {
    fn from(max_delay: Duration) -> Self {
        Self::max_delay(max_delay)
    }
}

impl<T: Send + 'static> Stream<T> {
    /// Gives each record its event time, and leaves out those that are late or from the future.
    /// Without an event-time step after it, no record is late.
    ///
    /// Call it once for a source, before the stream is cloned, and before any step that makes
    /// several items of a record or brings records together.
    #[track_caller]
    pub fn event_time(
        self,
        policy: impl Into<EventTime>,
        time: impl Fn(&T) -> Timestamp + Send + Sync + 'static,
    ) -> Self {
        self.event_time_with_late(policy, time).0
    }

    /// Like [`event_time`](Self::event_time), and also returns the late records.
    #[track_caller]
    pub fn event_time_with_late(
        self,
        policy: impl Into<EventTime>,
        time: impl Fn(&T) -> Timestamp + Send + Sync + 'static,
    ) -> (Self, Self) {
        let (step, source, EventTime(policy)) = (Step::here("event_time"), self.lineage.sources[0], policy.into());
        if self.builder.edit(|draft| draft.graph.sources[source].event_time.replace(policy)).is_some() {
            self.mistake(&step, "the source has an event time already; give it one");
        } else if !self.lineage.direct {
            self.mistake(
                &step,
                "only steps like map and filter may come between a source and its event time; move it up",
            );
        }
        self.admit(step, Lineage { timed_by: vec![source], ..self.lineage.clone() }, time)
    }

    /// Splits a source's records into those that are on time and those that are late.
    pub(super) fn admit(
        &self,
        step: Step,
        lineage: Lineage,
        time: impl Fn(&T) -> Timestamp + Send + Sync + 'static,
    ) -> (Self, Self) {
        let (on_time, late) = (Stream::new(&self.builder, lineage), Stream::new(&self.builder, self.lineage.merged()));
        let (outlets, code) = ((on_time.outlet.clone(), late.outlet.clone()), Arc::new((step, time)));
        self.attach(move |opening| Admit {
            code: code.clone(),
            on_time: outlets.0.open(opening),
            late: outlets.1.open(opening),
        });
        (on_time, late)
    }

    /// Tells the sources how soon `step` is finished with an instant, which decides what is late.
    fn needs_event_time(&self, step: &Step, grain: Grain) {
        if self.lineage.timed_by.is_empty() {
            self.mistake(
                step,
                "its input has no event time; call event_time after the source, and aggregate only after this step",
            );
        }
        self.builder.edit(|draft| {
            for &source in &self.lineage.timed_by {
                let policy = draft.graph.sources[source].event_time.as_mut();
                policy
                    .filter(|policy| !policy.grains.contains(&grain))
                    .into_iter()
                    .for_each(|policy| policy.grains.push(grain));
            }
        });
    }
}

struct Admit<T, F> {
    code: Arc<(Step, F)>,
    on_time: Box<dyn Push<T>>,
    late: Box<dyn Push<T>>,
}

impl<T, F: Fn(&T) -> Timestamp> Push<T> for Admit<T, F> {
    #[inline]
    fn push(&mut self, item: T, meta: &Meta, task: &mut Task<'_>) {
        let Some(time) = task.guard(meta.origin, &self.code.0, || (self.code.1)(&item)) else { return };
        match task.admit(meta.origin, time) {
            Arrival::OnTime => self.on_time.push(item, &Meta { time, ..*meta }, task),
            Arrival::Late => self.late.push(item, meta, task),
            Arrival::Future => {}
        }
    }

    fn finish(self: Box<Self>, task: &mut Task<'_>) {
        self.on_time.finish(task);
        self.late.finish(task);
    }
}
