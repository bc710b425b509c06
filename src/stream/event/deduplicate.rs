//! Dropping the repeats of a key.

use std::marker::PhantomData;
use std::time::Duration;

use crate::engine::Grain;
use crate::state::Clock;
use crate::stream::machine::{Machine, Outputs, Stateful};
use crate::stream::{Key, Meta, State, Step, Stream};

impl<K: Key, V: Send + 'static> Stream<(K, V)> {
    /// Passes a key's first item, and drops its others until they are `expiry` later than that.
    /// The key is forgotten then, so the state `name` holds only recent keys.
    ///
    /// Time is [event time](Self::event_time) if the stream has one, and else batch time.
    pub fn deduplicate(self, name: &str, expiry: Duration) -> Self {
        let step = Step::named("deduplicate", name);
        let (clock, signature) = match self.lineage.timed_by.is_empty() {
            true => (Clock::Batch, "the keys seen, by batch time"),
            false => (Clock::Event, "the keys seen, by event time"),
        };
        if clock == Clock::Event {
            self.needs_event_time(&step, Grain::Instant);
        }
        if expiry.as_micros() == 0 {
            self.mistake(&step, "with an expiry of zero it would drop nothing; give a longer one");
        }
        let machine = FirstOnly { expiry, clock, types: PhantomData };
        self.drive(Stateful::new(&step, name, signature, clock, machine), self.lineage.indirect()).0
    }
}

/// A key's timer is all that it needs to remember.
struct FirstOnly<K, V> {
    expiry: Duration,
    clock: Clock,
    types: PhantomData<fn(K, V)>,
}

impl<K: Key, V: Send + 'static> Machine for FirstOnly<K, V> {
    type Key = K;
    type In = V;
    type Kept = ();
    type Out = (K, V);

    fn item(
        &self,
        key: &K,
        value: V,
        meta: &Meta,
        state: &mut State<()>,
        out: &mut Outputs<(K, V)>,
    ) -> Result<(), String> {
        let time = if self.clock == Clock::Event { meta.time } else { state.time() };
        if state.timer().is_none_or(|expires| expires <= time) {
            state.update(());
            state.set_timer(Some(time + self.expiry));
            out.push(((key.clone(), value), *meta));
        }
        Ok(())
    }
}
