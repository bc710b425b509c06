//! Session windows.

use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::time::Duration;

use super::Window;
use crate::Timestamp;
use crate::engine::Grain;
use crate::state::Clock;
use crate::stream::machine::{Machine, Outputs, Stateful};
use crate::stream::{Key, Meta, Reduce, State, Step, Stored, Stream};

/// A key's open sessions, which do not overlap: by their end, their start and their result.
type Open<V> = BTreeMap<i64, (i64, V)>;

impl<K: Key, V: Stored> Stream<(K, V)> {
    pub(super) fn sessions(
        &self,
        step: Step,
        name: &str,
        gap: Duration,
        reduce: Reduce<V>,
    ) -> Stream<((K, Window), V)> {
        self.needs_event_time(&step, Grain::Instant);
        let signature = format!("the sessions with a gap of {} us", gap.as_micros());
        let machine = Sessions { gap, reduce, key: PhantomData };
        self.drive(Stateful::new(&step, name, signature, Clock::Event, machine), self.lineage.merged()).0
    }
}

struct Sessions<K, V> {
    gap: Duration,
    reduce: Reduce<V>,
    key: PhantomData<fn(K)>,
}

impl<K: Key, V: Stored> Machine for Sessions<K, V> {
    type Key = K;
    type In = V;
    type Kept = Open<V>;
    type Out = ((K, Window), V);

    fn item(
        &self,
        _: &K,
        mut value: V,
        meta: &Meta,
        state: &mut State<Open<V>>,
        _: &mut Outputs<Self::Out>,
    ) -> Result<(), String> {
        let (time, reach) = (meta.time.micros(), (meta.time + self.gap).micros());
        let (open, mut start, mut end) = (state.or_default(), time, reach);
        while let Some((&other_end, _)) =
            open.range(time.saturating_add(1)..).next().filter(|(_, other)| other.0 < reach)
            && let Some((other_start, other)) = open.remove(&other_end)
        {
            (start, end) = (start.min(other_start), end.max(other_end));
            value = (self.reduce)(other, value);
        }
        open.insert(end, (start, value));
        Ok(())
    }

    fn touched(&self, _: &K, state: &mut State<Open<V>>, _: &mut Outputs<Self::Out>) {
        let first_end = state.get().and_then(|open| open.keys().next().copied());
        state.set_timer(first_end.map(Timestamp::from_micros));
    }

    fn due(&self, key: &K, now: Timestamp, state: &mut State<Open<V>>, out: &mut Outputs<Self::Out>) {
        let mut closed = state.remove().unwrap_or_default();
        let open = closed.split_off(&now.micros().saturating_add(1));
        for (end, (start, value)) in closed {
            let window = Window { start: Timestamp::from_micros(start), end: Timestamp::from_micros(end) };
            out.push((((key.clone(), window), value), Meta::MERGED));
        }
        if !open.is_empty() {
            state.update(open);
            self.touched(key, state, out);
        }
    }
}
