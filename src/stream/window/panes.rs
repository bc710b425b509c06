//! Windows that keep one partial result for each key and pane.

use std::marker::PhantomData;
use std::sync::Arc;

use super::Span;
use crate::Timestamp;
use crate::engine::StateId;
use crate::state::Clock;
use crate::stream::machine::{Machine, Outputs, Stateful};
use crate::stream::{Key, Meta, Reduce, State, Stored, Stream};

impl<K: Key, V: Stored + Clone> Stream<(K, V)> {
    /// Reduces all panes at every tick.
    pub(super) fn reduce_panes(&self, span: &Span, reduce: impl Fn(V, V) -> V + Send + Sync + 'static) -> Self {
        let reduce = Arc::new(reduce);
        let (_, state) = self.keep_panes(span, &span.name, "the panes", reduce.clone());
        let panes = Stream::<((K, i64), V)>::new(&self.builder, span.lineage(&self.lineage));
        panes.emit_entries(span.step.clone(), state);
        panes.convert(panes.lineage.clone(), |((key, _), value)| (key, value)).reduce_keys(span.step.clone(), reduce)
    }

    /// Keeps each key's total beside its panes, and touches only the panes that come and go.
    pub(super) fn keep_totals(
        &self,
        span: &Span,
        reduce: impl Fn(V, V) -> V + Send + Sync + 'static,
        inverse: impl Fn(V, V) -> V + Send + Sync + 'static,
    ) -> Self {
        let reduce = Arc::new(reduce);
        let (changes, _) =
            self.keep_panes(span, &format!("{}.panes", span.name), "the panes of totals", reduce.clone());
        let machine = Totals { reduce, inverse: Arc::new(inverse), key: PhantomData };
        let stateful = Stateful::new(&span.step, &span.name, span.signature("the totals"), Clock::Batch, machine);
        let (_, state) = changes.drive(stateful, changes.lineage.clone());
        let totals = Stream::<(K, (V, u64))>::new(&self.builder, span.lineage(&self.lineage));
        totals.emit_entries(span.step.clone(), state);
        totals.convert(totals.lineage.clone(), |(key, (total, _))| (key, total))
    }

    fn keep_panes(
        &self,
        span: &Span,
        name: &str,
        kept: &str,
        reduce: Arc<impl Fn(V, V) -> V + Send + Sync + 'static>,
    ) -> (Stream<(K, Change<V>)>, StateId) {
        let (reduced, own) = (self.reduce_keys(span.step.clone(), reduce.clone()), span.clone());
        let placed = reduced.fuse(reduced.lineage.clone(), move |(key, value), meta, next, task| {
            if own.covers(task.time) {
                next.push(((key, own.pane(task.time).millis()), value), meta, task);
            }
        });
        let machine = Panes { span: span.clone(), reduce, key: PhantomData };
        let stateful = Stateful::new(&span.step, name, span.signature(kept), Clock::Tick, machine);
        let (changes, state) = placed.drive(stateful, placed.lineage.clone());
        self.keep_ticking(state, span.slide);
        (changes, state)
    }
}

/// What has happened to one of a key's panes.
enum Change<V> {
    Opened(V),
    Grew(V),
    Left(V),
}

struct Panes<K, V> {
    span: Span,
    reduce: Reduce<V>,
    key: PhantomData<fn(K)>,
}

impl<K: Key, V: Stored + Clone> Machine for Panes<K, V> {
    type Key = (K, i64);
    type In = V;
    type Kept = V;
    type Out = (K, Change<V>);

    fn item(
        &self,
        key: &(K, i64),
        value: V,
        meta: &Meta,
        state: &mut State<V>,
        out: &mut Outputs<Self::Out>,
    ) -> Result<(), String> {
        let (pane, change) = match state.remove() {
            Some(old) => ((self.reduce)(old, value.clone()), Change::Grew(value)),
            None => (value.clone(), Change::Opened(value)),
        };
        state.update(pane);
        state.set_timer(Some(self.span.expiry(Timestamp::from_millis(key.1))));
        out.push(((key.0.clone(), change), *meta));
        Ok(())
    }

    fn due(&self, key: &(K, i64), _: Timestamp, state: &mut State<V>, out: &mut Outputs<Self::Out>) {
        out.extend(state.remove().map(|pane| ((key.0.clone(), Change::Left(pane)), Meta::MERGED)));
    }
}

struct Totals<K, V> {
    reduce: Reduce<V>,
    inverse: Reduce<V>,
    key: PhantomData<fn(K)>,
}

impl<K: Key, V: Stored> Machine for Totals<K, V> {
    type Key = K;
    type In = Change<V>;
    /// The total, and the number of panes in it.
    type Kept = (V, u64);
    type Out = ();

    fn item(
        &self,
        _: &K,
        change: Change<V>,
        _: &Meta,
        state: &mut State<(V, u64)>,
        _: &mut Outputs<()>,
    ) -> Result<(), String> {
        match (state.remove(), change) {
            (None, Change::Opened(value)) => state.update((value, 1)),
            (None, _) => return Err("a pane has no total, as one of the two states was dropped; use a new name".into()),
            (Some((total, panes)), Change::Opened(value)) => state.update(((self.reduce)(total, value), panes + 1)),
            (Some((total, panes)), Change::Grew(value)) => state.update(((self.reduce)(total, value), panes)),
            (Some((_, 1)), Change::Left(_)) => {}
            (Some((total, panes)), Change::Left(value)) => state.update(((self.inverse)(total, value), panes - 1)),
        }
        Ok(())
    }
}
