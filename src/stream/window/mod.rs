//! Windows of batch time. At each multiple of its slide, a window holds the batches of the last
//! `length`, the current one included.

mod items;
mod panes;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::machine::with_own_entry;
use super::{Key, Lineage, Step, Stored, Stream, common_divisor, round_up};
use crate::Timestamp;
use crate::engine::StateId;
use crate::state::codec::OWN_KEY;

impl<T: Send + 'static> Stream<T> {
    /// Every `slide`, the items of the last `length`, which are kept in the state `name`.
    ///
    /// Both must be multiples of the job's interval, or of the slide of a window before this one.
    /// Later steps run only when the window slides.
    ///
    /// After downtime the job first yields, under their own times, the windows that it missed and
    /// that hold anything. Records that arrived meanwhile belong to the batch that reads them. So
    /// every record is in as many windows as without the downtime.
    pub fn window(self, name: &str, length: Duration, slide: Duration) -> Self
    where
        T: Stored,
    {
        self.keep_items(&self.span("window", name, length, slide))
    }

    /// In each batch, the items of the batches from `from` ago to `to` ago, both included, each with
    /// its batch's time.
    pub fn slice(self, name: &str, from: Duration, to: Duration) -> Stream<(Timestamp, T)>
    where
        T: Stored,
    {
        let slide = self.lineage.slide.or(self.interval()).unwrap_or_default();
        let span = self.span("slice", name, from.saturating_add(slide), slide);
        if to > from {
            self.mistake(&span.step, format_args!("it runs from {from:?} ago to {to:?} ago; swap the two"));
        }
        let stamped =
            self.fuse(self.lineage.rekeyed(), |item, meta, next, task| next.push((task.time, item), meta, task));
        let kept = stamped.keep_items(&span);
        kept.fuse(kept.lineage.clone(), move |item: (Timestamp, T), meta, next, task| {
            if item.0 <= task.time - to {
                next.push(item, meta, task);
            }
        })
    }

    /// The number of items in each [`window`](Self::window), also when that is 0.
    pub fn count_by_window(self, name: &str, length: Duration, slide: Duration) -> Stream<u64> {
        let span = self.span("count_by_window", name, length, slide);
        self.ones().keep_totals(&span, |a, b| a + b, |a, b| a - b).total(span.step)
    }

    /// How often each item occurs in each [`window`](Self::window).
    pub fn count_by_value_and_window(self, name: &str, length: Duration, slide: Duration) -> Stream<(T, u64)>
    where
        T: Key,
    {
        let span = self.span("count_by_value_and_window", name, length, slide);
        self.convert(self.lineage.rekeyed(), |item| (item, 1)).keep_totals(&span, |a, b| a + b, |a, b| a - b)
    }

    /// Reduces each [`window`](Self::window) to one item, or to none if it is empty. Only partial
    /// results are kept, so `reduce` must be associative and commutative.
    pub fn reduce_by_window(
        self,
        name: &str,
        reduce: impl Fn(T, T) -> T + Send + Sync + 'static,
        length: Duration,
        slide: Duration,
    ) -> Self
    where
        T: Stored + Clone,
    {
        self.under_one_key().reduce_panes(&self.span("reduce_by_window", name, length, slide), reduce).values()
    }

    /// Like [`reduce_by_window`](Self::reduce_by_window), at a cost that does not depend on the
    /// length: `inverse(total, old)` takes out what has left the window.
    pub fn reduce_by_window_inverse(
        self,
        name: &str,
        reduce: impl Fn(T, T) -> T + Send + Sync + 'static,
        inverse: impl Fn(T, T) -> T + Send + Sync + 'static,
        length: Duration,
        slide: Duration,
    ) -> Self
    where
        T: Stored + Clone,
    {
        let span = self.span("reduce_by_window_inverse", name, length, slide);
        self.under_one_key().keep_totals(&span, reduce, inverse).values()
    }

    fn span(&self, operator: &str, name: &str, length: Duration, slide: Duration) -> Span {
        let step = Step::named(operator, name);
        match self.lineage.slide.or(self.interval()) {
            None => self.mistake(&step, "a window of batch time needs an interval; set one with Job::interval"),
            Some(base) => {
                let of =
                    if self.lineage.slide.is_some() { "the slide of the window before it" } else { "the interval" };
                for (what, duration) in [("length", length), ("slide", slide)] {
                    if duration.is_zero() || !duration.as_nanos().is_multiple_of(base.as_nanos()) {
                        self.mistake(
                            &step,
                            format_args!("its {what}, {duration:?}, must be a multiple of {of}, {base:?}"),
                        );
                    }
                }
            }
        }
        Span { step, name: name.into(), length, slide }
    }

    /// While `state` holds anything, makes the window's next tick one that downtime cannot skip.
    fn keep_ticking(&self, state: StateId, slide: Duration) {
        self.on_each_batch(move |run| {
            let holds_any = AtomicBool::new(false);
            run.each_shard(state, vec![(); run.shards], |(), shard, _| {
                holds_any.fetch_or(shard.len() > usize::from(shard.get(OWN_KEY).is_some()), Ordering::Relaxed);
            });
            let holds_any = holds_any.into_inner();
            with_own_entry(run, state, |shard, task| match holds_any {
                true => shard.put(OWN_KEY, &[], Some(task.time.floor(slide) + slide)),
                false => shard.remove(OWN_KEY),
            });
        });
    }
}

impl<K: Key, V: Stored> Stream<(K, V)> {
    /// Each key's values in each [`window`](Self::window).
    pub fn group_by_key_and_window(self, name: &str, length: Duration, slide: Duration) -> Stream<(K, Vec<V>)> {
        let span = self.span("group_by_key_and_window", name, length, slide);
        self.keep_items(&span).group_keys(span.step)
    }
}

impl<K: Key, V: Stored + Clone> Stream<(K, V)> {
    /// Reduces each key's values in each [`window`](Self::window). Only partial results are kept,
    /// so `reduce` must be associative and commutative.
    pub fn reduce_by_key_and_window(
        self,
        name: &str,
        reduce: impl Fn(V, V) -> V + Send + Sync + 'static,
        length: Duration,
        slide: Duration,
    ) -> Self {
        self.reduce_panes(&self.span("reduce_by_key_and_window", name, length, slide), reduce)
    }

    /// Like [`reduce_by_key_and_window`](Self::reduce_by_key_and_window), at a cost that does not
    /// depend on the length: `inverse(total, old)` takes out what has left the window. Unlike in
    /// Spark, a key goes when its last record does.
    pub fn reduce_by_key_and_window_inverse(
        self,
        name: &str,
        reduce: impl Fn(V, V) -> V + Send + Sync + 'static,
        inverse: impl Fn(V, V) -> V + Send + Sync + 'static,
        length: Duration,
        slide: Duration,
    ) -> Self {
        self.keep_totals(&self.span("reduce_by_key_and_window_inverse", name, length, slide), reduce, inverse)
    }

    /// Like [`reduce_by_key_and_window_inverse`](Self::reduce_by_key_and_window_inverse), and yields
    /// only the pairs for which `keep` is true. The others stay in the state, so that they are
    /// right when they pass again.
    #[track_caller]
    pub fn reduce_by_key_and_window_filtered(
        self,
        name: &str,
        reduce: impl Fn(V, V) -> V + Send + Sync + 'static,
        inverse: impl Fn(V, V) -> V + Send + Sync + 'static,
        length: Duration,
        slide: Duration,
        keep: impl Fn(&(K, V)) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.reduce_by_key_and_window_inverse(name, reduce, inverse, length, slide).filter(keep)
    }
}

/// One window operator.
#[derive(Clone)]
struct Span {
    step: Step,
    name: Arc<str>,
    length: Duration,
    slide: Duration,
}

impl Span {
    /// Whether a batch is in any window. Some are not, if the slide exceeds the length.
    fn covers(&self, batch: Timestamp) -> bool {
        round_up(batch, self.slide) < batch + self.length
    }

    /// The first tick whose window no longer holds a batch.
    fn expiry(&self, batch: Timestamp) -> Timestamp {
        round_up(batch + self.length, self.slide)
    }

    /// The last of the batch times that are in all the same windows as this one.
    fn pane(&self, batch: Timestamp) -> Timestamp {
        round_up(batch, common_divisor(self.length, self.slide))
    }

    fn signature(&self, kept: &str) -> String {
        format!("{kept} of a window of {} ms that slides by {} ms", self.length.as_millis(), self.slide.as_millis())
    }

    fn lineage(&self, input: &Lineage) -> Lineage {
        Lineage { slide: Some(self.slide), ..input.merged() }
    }
}
