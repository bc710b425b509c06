//! Tumbling and hopping windows, from one partial result for each key and pane.

use std::collections::{BTreeMap, BTreeSet};
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use super::Window;
use crate::Timestamp;
use crate::engine::Grain;
use crate::state::Clock;
use crate::stream::machine::{Machine, Outputs, Stateful};
use crate::stream::{Key, Meta, Reduce, State, Step, Stored, Stream, common_divisor};

/// Partial results by the microsecond at which their pane starts.
type Panes<V> = BTreeMap<i64, V>;

impl<K: Key, V: Stored + Clone> Stream<(K, V)> {
    pub(super) fn hopping(
        &self,
        step: Step,
        name: &str,
        (size, slide): (Duration, Duration),
        updates: bool,
        reduce: Arc<impl Fn(V, V) -> V + Send + Sync + 'static>,
    ) -> Stream<((K, Window), V)> {
        self.needs_event_time(&step, Grain::Windows { size, slide });
        let width = common_divisor(size, slide);
        let placed = self.fuse(self.lineage.clone(), move |(key, value), meta, next, task| {
            next.push(((key, meta.time.floor(width).micros()), value), meta, task);
        });
        let reduced = placed.reduce_keys(step.clone(), reduce.clone());
        // Windows that share no pane get an entry each, so that a change rewrites only its own.
        let entry = move |pane| (size == slide).then_some(pane);
        let entries =
            reduced.convert(reduced.lineage.clone(), move |((key, pane), value)| ((key, entry(pane)), (pane, value)));

        let (yielded, micros) = (if updates { "updated" } else { "final" }, (size.as_micros(), slide.as_micros()));
        let signature =
            format!("the panes of {yielded} event-time windows of {} us that slide by {} us", micros.0, micros.1);
        let machine = Hopping { size, slide, updates, reduce, key: PhantomData };
        let stateful = Stateful::new(&step, name, signature, Clock::Event, machine);
        entries.group_keys(step).drive(stateful, reduced.lineage.clone()).0
    }
}

/// An entry's timer is the end of its first window that has not closed.
struct Hopping<K, V> {
    size: Duration,
    slide: Duration,
    updates: bool,
    reduce: Reduce<V>,
    key: PhantomData<fn(K)>,
}

impl<K: Key, V: Stored + Clone> Hopping<K, V> {
    fn first_end(&self, pane: i64) -> Timestamp {
        (Timestamp::from_micros(pane) - self.size).floor(self.slide) + self.slide + self.size
    }

    fn emit(&self, key: &K, end: Timestamp, panes: &Panes<V>, out: &mut Outputs<((K, Window), V)>) {
        let window = Window { start: end - self.size, end };
        let parts = panes.range(window.start.micros()..end.micros()).map(|(_, value)| value.clone());
        out.extend(parts.reduce(&*self.reduce).map(|value| (((key.clone(), window), value), Meta::MERGED)));
    }
}

impl<K: Key, V: Stored + Clone> Machine for Hopping<K, V> {
    type Key = (K, Option<i64>);
    type In = Vec<(i64, V)>;
    type Kept = Panes<V>;
    type Out = ((K, Window), V);

    fn item(
        &self,
        key: &Self::Key,
        new: Self::In,
        _: &Meta,
        state: &mut State<Panes<V>>,
        out: &mut Outputs<Self::Out>,
    ) -> Result<(), String> {
        let first_ends = new.iter().map(|(pane, _)| self.first_end(*pane));
        state.set_timer(first_ends.chain(state.timer()).min());
        let (panes, mut changed) = (state.or_default(), BTreeSet::new());
        for (pane, value) in new {
            let value = match panes.remove(&pane) {
                Some(old) => (self.reduce)(old, value),
                None => value,
            };
            panes.insert(pane, value);
            if self.updates {
                let last_end = Timestamp::from_micros(pane) + self.size;
                let ends = std::iter::successors(Some(self.first_end(pane)), |end| Some(*end + self.slide));
                changed.extend(ends.take_while(|end| *end <= last_end && *end < Timestamp::MAX));
            }
        }
        changed.into_iter().for_each(|end| self.emit(&key.0, end, panes, out));
        Ok(())
    }

    fn due(&self, key: &Self::Key, now: Timestamp, state: &mut State<Panes<V>>, out: &mut Outputs<Self::Out>) {
        let mut next = state.timer();
        let mut panes = state.remove().unwrap_or_default();
        while let Some(end) = next.filter(|end| *end <= now && *end < Timestamp::MAX) {
            if !self.updates {
                self.emit(&key.0, end, &panes, out);
            }
            panes = panes.split_off(&(end - self.size + self.slide).micros());
            next = panes.keys().next().map(|first| self.first_end(*first).max(end + self.slide));
        }
        if next.is_some() {
            state.update(panes);
            state.set_timer(next);
        }
    }
}
