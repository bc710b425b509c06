//! Joining two streams' records that are close in event time.

use std::marker::PhantomData;
use std::time::Duration;

use crate::Timestamp;
use crate::engine::Grain;
use crate::state::Clock;
use crate::stream::batch::Side;
use crate::stream::machine::{Machine, Outputs, Stateful};
use crate::stream::{Key, Meta, State, Step, Stored, Stream};

/// One side's values for a key, with their event times in microseconds, oldest first.
type Waiting<T> = Vec<(i64, T)>;

impl<K: Key, V: Stored + Clone> Stream<(K, V)> {
    /// Pairs each value with those of `other` that have the same key and an
    /// [event time](Self::event_time) from `before` its own to `after` it, both included.
    ///
    /// A pair is yielded as soon as both have arrived, and has the later of their times. Values
    /// wait in the state `name` until the watermark rules out further matches.
    pub fn interval_join<W: Stored + Clone>(
        self,
        name: &str,
        other: Stream<(K, W)>,
        before: Duration,
        after: Duration,
    ) -> Stream<(K, (V, W))> {
        let step = Step::named("interval_join", name);
        let both = self.beside(&step, &other);
        both.needs_event_time(&step, Grain::Instant);
        let signature =
            format!("the values of a join from {} us before to {} us after", before.as_micros(), after.as_micros());
        let machine = IntervalJoin { before, after, types: PhantomData };
        both.drive(Stateful::new(&step, name, signature, Clock::Event, machine), both.lineage.clone()).0
    }
}

struct IntervalJoin<K, V, W> {
    before: Duration,
    after: Duration,
    types: PhantomData<fn(K, V, W)>,
}

fn between<T>(waiting: &Waiting<T>, first: Timestamp, last: Timestamp) -> &[(i64, T)] {
    let from = &waiting[waiting.partition_point(|(time, _)| *time < first.micros())..];
    &from[..from.partition_point(|(time, _)| *time <= last.micros())]
}

fn insert<T>(waiting: &mut Waiting<T>, time: Timestamp, value: T) {
    waiting.insert(waiting.partition_point(|(other, _)| *other <= time.micros()), (time.micros(), value));
}

/// The first watermark at which nothing on time can match a value.
fn expiry<T>((time, _): &(i64, T), reach: Duration) -> Timestamp {
    Timestamp::from_micros(*time) + reach + Duration::from_micros(1)
}

impl<K: Key, V: Stored + Clone, W: Stored + Clone> Machine for IntervalJoin<K, V, W> {
    type Key = K;
    type In = Side<V, W>;
    type Kept = (Waiting<V>, Waiting<W>);
    type Out = (K, (V, W));

    fn item(
        &self,
        key: &K,
        side: Side<V, W>,
        meta: &Meta,
        state: &mut State<Self::Kept>,
        out: &mut Outputs<Self::Out>,
    ) -> Result<(), String> {
        let ((lefts, rights), time) = (state.or_default(), meta.time);
        let mut emit = |left: &V, right: &W, other_time: i64| {
            let meta = Meta { time: time.max(Timestamp::from_micros(other_time)), ..Meta::MERGED };
            out.push(((key.clone(), (left.clone(), right.clone())), meta));
        };
        match side {
            Side::Left(left) => {
                between(rights, time - self.before, time + self.after)
                    .iter()
                    .for_each(|(at, right)| emit(&left, right, *at));
                insert(lefts, time, left);
            }
            Side::Right(right) => {
                between(lefts, time - self.after, time + self.before)
                    .iter()
                    .for_each(|(at, left)| emit(left, &right, *at));
                insert(rights, time, right);
            }
        }
        Ok(())
    }

    fn touched(&self, _: &K, state: &mut State<Self::Kept>, _: &mut Outputs<Self::Out>) {
        let (lefts, rights) = state.or_default();
        let firsts = [
            lefts.first().map(|left| expiry(left, self.after)),
            rights.first().map(|right| expiry(right, self.before)),
        ];
        match firsts.into_iter().flatten().min() {
            Some(first) => state.set_timer(Some(first)),
            None => drop(state.remove()),
        }
    }

    fn due(&self, key: &K, now: Timestamp, state: &mut State<Self::Kept>, out: &mut Outputs<Self::Out>) {
        let (lefts, rights) = state.or_default();
        lefts.retain(|left| expiry(left, self.after) > now);
        rights.retain(|right| expiry(right, self.before) > now);
        self.touched(key, state, out);
    }
}
