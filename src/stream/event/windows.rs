//! The kinds of event-time window, and the aggregates over them.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Timestamp;
use crate::stream::combine::concat;
use crate::stream::{Key, Step, Stored, Stream};

/// Each window is reduced from its panes, and a record is in this many results.
const MAX_WINDOWS_PER_RECORD: u128 = 10_000;

/// A span of event time. In a row its fields are `window_start` and `window_end`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Window {
    /// The first instant in the window.
    #[serde(rename = "window_start")]
    pub start: Timestamp,
    /// The first instant after it.
    #[serde(rename = "window_end")]
    pub end: Timestamp,
}

#[derive(Debug, Clone, Copy)]
enum Kind {
    Hopping { size: Duration, slide: Duration },
    Session { gap: Duration },
}

/// How event time is cut into windows. A window yields its result once, when the watermark reaches
/// its end.
#[derive(Debug, Clone, Copy)]
#[must_use]
pub struct EventWindows {
    kind: Kind,
    updates: bool,
}

impl EventWindows {
    /// Windows of `size` that follow each other, from the Unix epoch on.
    pub fn tumbling(size: Duration) -> Self {
        Self::hopping(size, size)
    }

    /// Windows of `size`, of which one starts at each multiple of `slide`.
    pub fn hopping(size: Duration, slide: Duration) -> Self {
        Self { kind: Kind::Hopping { size, slide }, updates: false }
    }

    /// For each key, runs of records that are less than `gap` apart. Each ends `gap` after its last.
    pub fn session(gap: Duration) -> Self {
        Self { kind: Kind::Session { gap }, updates: false }
    }

    /// Yields a window's result so far in each batch that changes it, and nothing when it closes.
    /// This suits an upsert. Sessions cannot do it, as merging two would have to take results back.
    pub fn emit_updates(self) -> Self {
        Self { updates: true, ..self }
    }

    fn check(&self) -> Result<(), String> {
        let is_whole = |duration: Duration| !duration.is_zero() && duration.subsec_nanos().is_multiple_of(1_000);
        let (size, slide) = match self.kind {
            Kind::Session { .. } if self.updates => return Err("sessions cannot emit updates; leave that out".into()),
            Kind::Session { gap } => (gap, gap),
            Kind::Hopping { size, slide } => (size, slide),
        };
        if !is_whole(size) || !is_whole(slide) {
            Err("a window's size, slide or gap must be a whole number of microseconds, at least 1".into())
        } else if slide > size {
            Err(format!(
                "its slide, {slide:?}, exceeds its size, {size:?}, which would skip records; shorten the slide"
            ))
        } else if size.as_micros().div_ceil(slide.as_micros()) > MAX_WINDOWS_PER_RECORD {
            Err(format!("a record would be in more than {MAX_WINDOWS_PER_RECORD} windows; lengthen the slide"))
        } else {
            Ok(())
        }
    }
}

impl<K: Key, V: Send + 'static> Stream<(K, V)> {
    /// Reduces each key's values in each window of [event time](Self::event_time). Only partial
    /// results are kept, in the state `name`, so `reduce` must be associative and commutative.
    pub fn reduce_by_event_window(
        self,
        name: &str,
        windows: EventWindows,
        reduce: impl Fn(V, V) -> V + Send + Sync + 'static,
    ) -> Stream<((K, Window), V)>
    where
        V: Stored + Clone,
    {
        self.aggregate(Step::named("reduce_by_event_window", name), name, windows, reduce)
    }

    /// The number of each key's items in each window of [event time](Self::event_time).
    pub fn count_by_event_window(self, name: &str, windows: EventWindows) -> Stream<((K, Window), u64)> {
        let ones = self.convert(self.lineage.clone(), |(key, _)| (key, 1));
        ones.aggregate(Step::named("count_by_event_window", name), name, windows, |a, b| a + b)
    }

    /// Each key's values in each window of [event time](Self::event_time), in no particular order.
    pub fn group_by_event_window(self, name: &str, windows: EventWindows) -> Stream<((K, Window), Vec<V>)>
    where
        V: Stored + Clone,
    {
        let lists = self.convert(self.lineage.clone(), |(key, value)| (key, vec![value]));
        lists.aggregate(Step::named("group_by_event_window", name), name, windows, concat)
    }

    fn aggregate(
        &self,
        step: Step,
        name: &str,
        windows: EventWindows,
        reduce: impl Fn(V, V) -> V + Send + Sync + 'static,
    ) -> Stream<((K, Window), V)>
    where
        V: Stored + Clone,
    {
        if let Err(problem) = windows.check() {
            self.mistake(&step, problem);
        }
        match windows.kind {
            Kind::Hopping { size, slide } => self.hopping(step, name, (size, slide), windows.updates, Arc::new(reduce)),
            Kind::Session { gap } => self.sessions(step, name, gap, Arc::new(reduce)),
        }
    }
}
