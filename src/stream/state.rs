//! State that user code keeps for each key.

use std::fmt::Display;
use std::marker::PhantomData;
use std::time::Duration;

use super::machine::{Initial, Machine, Outputs, Stateful};
use super::{Key, Meta, Step, Stored, Stream, round_up};
use crate::Timestamp;
use crate::engine::StateId;
use crate::state::{Clock, codec};

/// `map_with_state` and `update_state_by_key` store the same, so either can take over from the other.
const SIGNATURE: &str = "a value for each key";

/// One key's state, as [`Stream::map_with_state`] lends it. Changes commit with the batch.
#[derive(Debug)]
pub struct State<S> {
    value: Option<S>,
    timer: Option<Timestamp>,
    changed: bool,
    time: Timestamp,
}

impl<S> State<S> {
    /// Whether the key has a state.
    pub fn exists(&self) -> bool {
        self.value.is_some()
    }

    /// The state, if the key has one.
    pub fn get(&self) -> Option<&S> {
        self.value.as_ref()
    }

    /// The state to change in place, which starts as its default.
    pub fn or_default(&mut self) -> &mut S
    where
        S: Default,
    {
        self.or_insert_with(S::default)
    }

    /// The state to change in place, which starts as what `first` returns.
    pub fn or_insert_with(&mut self, first: impl FnOnce() -> S) -> &mut S {
        self.changed = true;
        self.value.get_or_insert_with(first)
    }

    /// Replaces the state.
    pub fn update(&mut self, value: S) {
        self.changed = true;
        self.value = Some(value);
    }

    /// Forgets the key and its timeout, and returns its state.
    pub fn remove(&mut self) -> Option<S> {
        self.set_timer(None);
        self.changed |= self.exists();
        self.value.take()
    }

    /// Makes the key time out in the first batch that is more than `after` later than this one.
    /// It replaces an earlier timeout, and the one of [`StateSpec::timeout`] until the key's next item.
    pub fn set_timeout(&mut self, after: Duration) {
        self.set_timer(Some(deadline(self.time, after)));
    }

    /// The batch's time. Unlike the system's clock, it is the same in a replay.
    pub fn time(&self) -> Timestamp {
        self.time
    }

    pub(super) fn new(value: Option<S>, timer: Option<Timestamp>, time: Timestamp) -> Self {
        Self { value, timer, changed: false, time }
    }

    pub(super) fn timer(&self) -> Option<Timestamp> {
        self.timer
    }

    pub(super) fn set_timer(&mut self, timer: Option<Timestamp>) {
        self.changed |= self.timer != timer;
        self.timer = timer;
    }

    pub(super) fn has_changed(&self) -> bool {
        self.changed
    }
}

/// As in Spark, a key that has been idle for exactly its timeout has not timed out yet.
fn deadline(time: Timestamp, timeout: Duration) -> Timestamp {
    Timestamp::from_millis((time + timeout).millis().saturating_add(1))
}

type OnTimeout<K, S, U> = Box<dyn Fn(&K, S) -> U + Send + Sync>;

/// The name and options of a [`Stream::map_with_state`]. A `&str` converts to one without options.
#[must_use]
pub struct StateSpec<K, S, U> {
    name: String,
    timeout: Option<Duration>,
    on_timeout: Option<OnTimeout<K, S, U>>,
    initial: Vec<(K, S)>,
}

impl<K, S, U> StateSpec<K, S, U> {
    /// Stored state is found by `name`, so keep it when the code changes.
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), timeout: None, on_timeout: None, initial: Vec::new() }
    }

    /// Removes a key in the first batch that is more than `idle` later than its last item's.
    pub fn timeout(self, idle: Duration) -> Self {
        Self { timeout: Some(idle), ..self }
    }

    /// Turns the last state of a key that timed out into a result.
    pub fn on_timeout(self, f: impl Fn(&K, S) -> U + Send + Sync + 'static) -> Self {
        Self { on_timeout: Some(Box::new(f)), ..self }
    }

    /// The state to start from. It is applied once, and never replaces a stored key.
    pub fn initial_state(self, entries: impl IntoIterator<Item = (K, S)>) -> Self {
        Self { initial: entries.into_iter().collect(), ..self }
    }
}

impl<K, S, U> From<&str> for StateSpec<K, S, U> {
    fn from(name: &str) -> Self {
        Self::new(name)
    }
}

impl<K: Key, V: Send + 'static> Stream<(K, V)> {
    /// Turns each item into a result, with its key's state at hand. A batch costs in proportion to
    /// the keys that it touches. For no or several results, return an `Option` or a `Vec` and
    /// [`flatten`](Stream::flatten).
    pub fn map_with_state<S: Stored, U: Send + 'static>(
        self,
        spec: impl Into<StateSpec<K, S, U>>,
        f: impl Fn(&K, V, &mut State<S>) -> U + Send + Sync + 'static,
    ) -> Stream<U> {
        self.keep_state(spec.into(), move |key, value, state| Ok(f(key, value, state))).0
    }

    /// Like [`map_with_state`](Self::map_with_state). An error is a fault of the record, which
    /// then leaves no trace in the state.
    pub fn try_map_with_state<S: Stored, U: Send + 'static, E: Display>(
        self,
        spec: impl Into<StateSpec<K, S, U>>,
        f: impl Fn(&K, V, &mut State<S>) -> Result<U, E> + Send + Sync + 'static,
    ) -> Stream<U> {
        self.keep_state(spec.into(), move |key, value, state| {
            f(key, value, state).map_err(|error| format!("{error:#}"))
        })
        .0
    }

    /// Like [`map_with_state`](Self::map_with_state), and also returns Spark's `stateSnapshots`:
    /// every key with its state, after each batch.
    pub fn map_with_state_snapshots<S: Stored, U: Send + 'static>(
        self,
        spec: impl Into<StateSpec<K, S, U>>,
        f: impl Fn(&K, V, &mut State<S>) -> U + Send + Sync + 'static,
    ) -> (Stream<U>, Stream<(K, S)>) {
        let spec = spec.into();
        let step = Step::named("map_with_state", &spec.name);
        let (results, state) = self.keep_state(spec, move |key, value, state| Ok(f(key, value, state)));
        let snapshots = Stream::new(&self.builder, self.lineage.merged());
        snapshots.emit_entries(step, state);
        (results, snapshots)
    }

    /// Calls `update` in every batch for every key, with its new values and its old state, and
    /// yields all states. `None` removes the key. A batch costs in proportion to all keys.
    pub fn update_state_by_key<S: Stored + Clone>(
        self,
        name: &str,
        update: impl Fn(Vec<V>, Option<S>) -> Option<S> + Send + Sync + 'static,
    ) -> Stream<(K, S)> {
        self.update_state_by_key_from(name, [], update)
    }

    /// Like [`update_state_by_key`](Self::update_state_by_key), with a state to start from.
    pub fn update_state_by_key_from<S: Stored + Clone>(
        self,
        name: &str,
        initial: impl IntoIterator<Item = (K, S)>,
        update: impl Fn(Vec<V>, Option<S>) -> Option<S> + Send + Sync + 'static,
    ) -> Stream<(K, S)> {
        let step = Step::named("update_state_by_key", name);
        let machine = UpdateAll { update, types: PhantomData };
        let initial = self.encode_initial(&step, initial);
        let stateful = Stateful { initial, ..Stateful::new(&step, name, SIGNATURE, Clock::Batch, machine) };
        self.group_keys(step).drive(stateful, self.lineage.merged()).0
    }

    fn keep_state<S: Stored, U: Send + 'static>(
        &self,
        StateSpec { name, timeout, on_timeout, initial }: StateSpec<K, S, U>,
        f: impl Fn(&K, V, &mut State<S>) -> Result<U, String> + Send + Sync + 'static,
    ) -> (Stream<U>, StateId) {
        let step = Step::named("map_with_state", &name);
        // The result of a timeout has no event time.
        let lineage = if on_timeout.is_some() { self.lineage.merged() } else { self.lineage.indirect() };
        let machine = MapWithState { f, timeout, on_timeout, slide: self.lineage.slide, item: PhantomData };
        let initial = self.encode_initial(&step, initial);
        let stateful = Stateful { initial, ..Stateful::new(&step, &name, SIGNATURE, Clock::Batch, machine) };
        self.drive(stateful, super::Lineage { cumulative: true, ..lineage.rekeyed() })
    }

    fn encode_initial<S: Stored>(&self, step: &Step, entries: impl IntoIterator<Item = (K, S)>) -> Initial {
        let encode = |(key, value): (K, S)| {
            let mut entry = (Vec::new(), Vec::new());
            codec::encode(&key, &mut entry.0).and_then(|()| codec::encode(&value, &mut entry.1)).map(|()| entry)
        };
        let encoded = entries.into_iter().map(encode).collect::<Result<_, _>>();
        encoded.map_err(|problem| self.mistake(step, problem)).unwrap_or_default()
    }
}

struct MapWithState<K, V, S, U, F> {
    f: F,
    timeout: Option<Duration>,
    on_timeout: Option<OnTimeout<K, S, U>>,
    slide: Option<Duration>,
    item: PhantomData<fn(V)>,
}

impl<K: Key, V: Send + 'static, S: Stored, U: Send + 'static, F> Machine for MapWithState<K, V, S, U, F>
where
    F: Fn(&K, V, &mut State<S>) -> Result<U, String> + Send + Sync + 'static,
{
    type Key = K;
    type In = V;
    type Kept = S;
    type Out = U;

    #[inline]
    fn item(&self, key: &K, item: V, meta: &Meta, state: &mut State<S>, out: &mut Outputs<U>) -> Result<(), String> {
        // Without a default, a timeout that the code has set stays.
        if self.timeout.is_some() {
            state.set_timer(None);
        }
        out.push(((self.f)(key, item, state)?, *meta));
        match self.timeout {
            _ if !state.exists() => state.set_timer(None),
            Some(timeout) if state.timer.is_none() => state.set_timeout(timeout),
            _ => {}
        }
        Ok(())
    }

    fn touched(&self, _: &K, state: &mut State<S>, _: &mut Outputs<U>) {
        // After a window this step runs only on the window's ticks.
        if let (Some(timer), Some(slide)) = (state.timer, self.slide) {
            state.set_timer(Some(round_up(timer, slide)));
        }
    }

    fn due(&self, key: &K, _: Timestamp, state: &mut State<S>, out: &mut Outputs<U>) {
        if let (Some(last), Some(on_timeout)) = (state.remove(), &self.on_timeout) {
            out.push((on_timeout(key, last), Meta::MERGED));
        }
    }

    fn first_timer(&self, time: Timestamp) -> Option<Timestamp> {
        self.timeout.map(|timeout| deadline(time, timeout))
    }
}

struct UpdateAll<K, V, S, F> {
    update: F,
    types: PhantomData<fn(K, V, S)>,
}

impl<K, V, S, F: Fn(Vec<V>, Option<S>) -> Option<S>> UpdateAll<K, V, S, F> {
    fn apply(&self, values: Vec<V>, state: &mut State<S>) {
        state.value = (self.update)(values, state.remove());
        state.changed = true;
    }
}

impl<K: Key, V: Send + 'static, S: Stored + Clone, F> Machine for UpdateAll<K, V, S, F>
where
    F: Fn(Vec<V>, Option<S>) -> Option<S> + Send + Sync + 'static,
{
    type Key = K;
    type In = Vec<V>;
    type Kept = S;
    type Out = (K, S);

    const TOUCHES_ALL: bool = true;

    fn item(
        &self,
        _: &K,
        values: Vec<V>,
        _: &Meta,
        state: &mut State<S>,
        _: &mut Outputs<(K, S)>,
    ) -> Result<(), String> {
        self.apply(values, state);
        Ok(())
    }

    fn touched(&self, key: &K, state: &mut State<S>, out: &mut Outputs<(K, S)>) {
        if !state.changed {
            self.apply(Vec::new(), state);
        }
        out.extend(state.get().map(|value| ((key.clone(), value.clone()), Meta::MERGED)));
    }
}
