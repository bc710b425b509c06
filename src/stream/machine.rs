//! What all keyed state has in common: routing items to shards, decoding a touched key once,
//! timers, and encoding it once. An operator supplies only its [`Machine`].

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use hashbrown::HashTable;

use super::gather::transpose;
use super::push::Emitter;
use super::{Key, Lineage, Meta, Outlet, Push, State, Step, Stored, Stream};
use crate::Timestamp;
use crate::engine::{LaneRun, Origin, Port, StateId, Task};
use crate::state::{Clock, Shard, StateSpec, codec, shard_of};

/// How many timers a lane fires in one batch, beyond one for each item, so that no batch stalls.
const TIMERS_PER_BATCH: usize = 65_536;

/// A machine's results, which are passed on when its call has returned.
pub(super) type Outputs<T> = Vec<(T, Meta)>;

/// The transitions of one key's state. They may call user code, and may panic.
pub(super) trait Machine: Send + Sync + 'static {
    type Key: Key;
    type In: Send + 'static;
    type Kept: Stored;
    type Out: Send + 'static;

    /// Whether `touched` is called for every key in every batch.
    const TOUCHES_ALL: bool = false;

    /// Takes the key's items in order. An error is a fault of the item's record.
    fn item(
        &self,
        key: &Self::Key,
        item: Self::In,
        meta: &Meta,
        state: &mut State<Self::Kept>,
        out: &mut Outputs<Self::Out>,
    ) -> Result<(), String>;

    /// Follows the key's last item of the batch.
    fn touched(&self, _key: &Self::Key, _state: &mut State<Self::Kept>, _out: &mut Outputs<Self::Out>) {}

    /// The key's timer is at or before `now`. It must be moved past that, or the state removed.
    fn due(&self, _key: &Self::Key, _now: Timestamp, state: &mut State<Self::Kept>, _out: &mut Outputs<Self::Out>) {
        state.remove();
    }

    /// The timer of a key from the initial state.
    fn first_timer(&self, _time: Timestamp) -> Option<Timestamp> {
        None
    }
}

/// Encoded keys and values.
pub(super) type Initial = Vec<(Vec<u8>, Vec<u8>)>;

/// A machine with what it needs to become an operator.
pub(super) struct Stateful<M: Machine> {
    pub step: Step,
    pub machine: M,
    pub spec: StateSpec,
    pub initial: Initial,
}

impl<M: Machine> Stateful<M> {
    pub fn new(step: &Step, name: &str, signature: impl Into<String>, clock: Clock, machine: M) -> Self {
        let spec = codec::typed::<M::Key, M::Kept>(StateSpec::new(name, signature, clock));
        Self { step: step.clone(), machine, spec, initial: Vec::new() }
    }
}

impl<K: Key, V: Send + 'static> Stream<(K, V)> {
    /// Runs a machine for each key. Returns its results, and where its state is.
    pub(super) fn drive<M: Machine<Key = K, In = V>>(
        &self,
        Stateful { step, machine, spec, initial }: Stateful<M>,
        lineage: Lineage,
    ) -> (Stream<M::Out>, StateId) {
        self.needs_whole_keys(&step, self.lineage.key_promised);
        if !initial.is_empty() {
            let reason = format!("{step} has an initial state");
            self.builder.edit(|draft| draft.graph.require_single_lane(self.lineage.stage, reason));
        }
        let (port, clock) = (self.port(), spec.clock);
        let state = self.builder.edit(|draft| draft.add_state(self.lineage.stage, spec));
        let router = step.clone();
        self.attach(move |_| Router { step: router.clone(), port, key: Vec::new(), shards: Vec::new() });

        let output = Stream::new(&self.builder, lineage);
        let driver = Driver { step, machine, clock, state, port, initial, outlet: output.outlet.clone() };
        self.on_each_batch(move |run| driver.run(run));
        (output, state)
    }

    /// Every entry of a state, whenever `self` has a batch. `self` is fed by nothing else.
    pub(super) fn emit_entries(&self, step: Step, state: StateId)
    where
        V: Stored,
    {
        let outlet = self.outlet.clone();
        self.on_each_batch(move |run| {
            if !outlet.is_used() {
                return;
            }
            run.each_shard(state, vec![(); run.shards], |(), shard, task| {
                let mut emitter = outlet.emitter();
                for (key, entry) in shard.iter().filter(|(key, _)| *key != codec::OWN_KEY) {
                    match codec::decode(key).and_then(|key| Ok((key, codec::decode(entry.value)?))) {
                        Ok(pair) => emitter.push(pair, &Meta::MERGED, task),
                        Err(problem) => return task.fault(Origin::UNKNOWN, &step, problem),
                    }
                }
                emitter.finish(task);
            });
        });
    }
}

/// One task's items for one shard. Keys are kept encoded, end to end, which takes no allocation each.
struct Routed<V> {
    keys: Vec<u8>,
    items: Vec<(V, Meta, usize)>,
}

struct Router<V> {
    step: Step,
    port: Port,
    key: Vec<u8>,
    shards: Vec<Routed<V>>,
}

impl<K: Key, V: Send + 'static> Push<(K, V)> for Router<V> {
    #[inline]
    fn push(&mut self, (key, value): (K, V), meta: &Meta, task: &mut Task<'_>) {
        match task.guard(meta.origin, &self.step, || codec::encode_key(&key, &mut self.key)) {
            Some(Ok(())) => {}
            Some(Err(problem)) => return task.fault(meta.origin, &self.step, problem),
            None => return,
        }
        if self.shards.is_empty() {
            self.shards.resize_with(task.shards, || Routed { keys: Vec::new(), items: Vec::new() });
        }
        let routed = &mut self.shards[task.shard_of(&self.key)];
        routed.keys.extend_from_slice(&self.key);
        routed.items.push((value, *meta, self.key.len()));
        task.hold(self.key.len() + meta.bytes_of::<(V, Meta, usize)>());
    }

    fn finish(self: Box<Self>, task: &mut Task<'_>) {
        if !self.shards.is_empty() {
            task.deposit(self.port, self.shards);
        }
    }
}

struct Driver<M: Machine> {
    step: Step,
    machine: M,
    clock: Clock,
    state: StateId,
    port: Port,
    initial: Initial,
    outlet: Arc<Outlet<M::Out>>,
}

impl<M: Machine> Driver<M> {
    fn run(&self, run: &mut LaneRun<'_>) {
        if !self.initial.is_empty() {
            self.load_initial(run);
        }
        let now = if self.clock == Clock::Event { run.watermark } else { run.time };
        let routed = run.take::<Vec<Routed<M::In>>>(self.port);
        if routed.is_empty() && !M::TOUCHES_ALL && run.next_timer(self.state).is_none_or(|timer| timer > now) {
            return;
        }
        let shares = transpose(routed, run.shards, |routed| routed.items.is_empty());
        run.each_shard(self.state, shares, |routed, shard, task| {
            let emitter = self.outlet.emitter();
            let mut pass = Pass { driver: self, now, shard, emitter, outputs: Vec::new(), value: Vec::new() };
            if pass.run(routed, task).is_some() {
                pass.emitter.finish(task);
            }
        });
    }

    /// Adds the initial keys that the state lacks, once in the state's life.
    fn load_initial(&self, run: &mut LaneRun<'_>) {
        let is_first = AtomicBool::new(false);
        with_own_entry(run, self.state, |shard, _| {
            is_first.store(shard.get(codec::OWN_KEY).is_none(), Ordering::Relaxed);
            shard.put(codec::OWN_KEY, &[], None);
        });
        if is_first.into_inner() {
            let mut shares = vec![Vec::new(); run.shards];
            self.initial.iter().for_each(|entry| shares[shard_of(&entry.0, run.shards)].push(entry));
            run.each_shard(self.state, shares, |entries, shard, task| {
                // Of repeated keys the last wins.
                for (key, value) in entries.into_iter().rev() {
                    if shard.get(key).is_none() {
                        shard.put(key, value, self.machine.first_timer(task.time));
                    }
                }
            });
        }
    }
}

/// Runs `work` on the shard that holds [`codec::OWN_KEY`].
pub(super) fn with_own_entry(run: &mut LaneRun<'_>, state: StateId, work: impl Fn(&mut Shard, &mut Task<'_>) + Sync) {
    let home = shard_of(codec::OWN_KEY, run.shards);
    run.each_shard(state, (0..run.shards).collect(), |index, shard, task| {
        if index == home {
            work(shard, task);
        }
    });
}

/// A key that the batch has touched.
struct Open<'k, M: Machine> {
    hash: u64,
    encoded: &'k [u8],
    /// `None` after a fault, so that the key's further records are not blamed for the damage.
    sound: Option<(M::Key, State<M::Kept>)>,
}

/// One batch's work on one shard. Its methods return `None` once they have reported a fault.
struct Pass<'a, M: Machine> {
    driver: &'a Driver<M>,
    now: Timestamp,
    shard: &'a mut Shard,
    emitter: Emitter<'a, M::Out>,
    outputs: Outputs<M::Out>,
    value: Vec<u8>,
}

impl<M: Machine> Pass<'_, M> {
    fn run(&mut self, routed: Vec<Routed<M::In>>, task: &mut Task<'_>) -> Option<()> {
        let count = routed.iter().map(|routed| routed.items.len()).sum::<usize>();
        let (keys, items): (Vec<_>, Vec<_>) = routed.into_iter().map(|routed| (routed.keys, routed.items)).unzip();
        let hasher = foldhash::fast::RandomState::default();
        let mut index = HashTable::<usize>::new();
        let mut open = Vec::<Open<'_, M>>::new();
        for (keys, items) in keys.iter().zip(items) {
            let mut rest = keys.as_slice();
            for (item, meta, length) in items {
                let encoded;
                (encoded, rest) = rest.split_at(length);
                let hash = hasher.hash_one(encoded);
                let found = index.entry(hash, |&at| open[at].encoded == encoded, |&at| open[at].hash);
                let at = *found.or_insert(open.len()).get();
                if at == open.len() {
                    open.push(Open { hash, encoded, sound: Some(self.load(encoded, task)?) });
                }
                if let Some((key, state)) = &mut open[at].sound
                    && self.call(meta.origin, task, |machine, out| machine.item(key, item, &meta, state, out)).is_none()
                {
                    open[at].sound = None;
                }
            }
        }

        let mut untouched = Vec::new();
        if M::TOUCHES_ALL {
            let is_open = |key: &[u8]| index.find(hasher.hash_one(key), |&at| open[at].encoded == key).is_some();
            let stored = self.shard.iter().map(|(key, _)| key);
            untouched.extend(stored.filter(|key| *key != codec::OWN_KEY && !is_open(key)).map(<Box<[u8]>>::from));
        }
        for Open { encoded, sound, .. } in open {
            self.close(encoded, sound?, true, task)?;
        }
        for encoded in untouched {
            let loaded = self.load(&encoded, task)?;
            self.close(&encoded, loaded, true, task)?;
        }
        // A window's result would be wrong if a pane outstayed its tick.
        let limit = if self.driver.clock == Clock::Tick { usize::MAX } else { count + TIMERS_PER_BATCH / task.shards };
        for encoded in self.shard.due(self.now, limit).iter().filter(|key| ***key != *codec::OWN_KEY) {
            let loaded = self.load(encoded, task)?;
            self.close(encoded, loaded, false, task)?;
        }
        Some(())
    }

    #[inline]
    fn load(&mut self, encoded: &[u8], task: &mut Task<'_>) -> Option<(M::Key, State<M::Kept>)> {
        let (entry, time) = (self.shard.get(encoded), task.time);
        attempt(Origin::UNKNOWN, &self.driver.step, task, || {
            let value = entry.map(|entry| codec::decode(entry.value)).transpose()?;
            Ok((codec::decode(encoded)?, State::new(value, entry.and_then(|entry| entry.timer), time)))
        })
    }

    #[inline]
    fn close(
        &mut self,
        encoded: &[u8],
        (key, mut state): (M::Key, State<M::Kept>),
        touched: bool,
        task: &mut Task<'_>,
    ) -> Option<()> {
        let now = self.now;
        self.call(Origin::UNKNOWN, task, |machine, out| {
            if touched {
                machine.touched(&key, &mut state, out);
            }
            if state.exists() && state.timer().is_some_and(|timer| timer <= now) {
                machine.due(&key, now, &mut state, out);
            }
            Ok(())
        })?;
        match state.get() {
            _ if !state.has_changed() => {}
            None => self.shard.remove(encoded),
            Some(value) => {
                attempt(Origin::UNKNOWN, &self.driver.step, task, || codec::encode(value, &mut self.value))?;
                self.shard.put(encoded, &self.value, state.timer());
            }
        }
        Some(())
    }

    #[inline]
    fn call(
        &mut self,
        origin: Origin,
        task: &mut Task<'_>,
        code: impl FnOnce(&M, &mut Outputs<M::Out>) -> Result<(), String>,
    ) -> Option<()> {
        self.outputs.clear();
        attempt(origin, &self.driver.step, task, || code(&self.driver.machine, &mut self.outputs))?;
        let faults = task.faults();
        self.outputs.drain(..).for_each(|(item, meta)| self.emitter.push(item, &meta, task));
        // A record that a later step blames has changed its key's state too.
        (task.faults() == faults).then_some(())
    }
}

/// Runs code whose panic or error is a fault of `origin`.
#[inline]
pub(super) fn attempt<R>(
    origin: Origin,
    step: &Step,
    task: &mut Task<'_>,
    code: impl FnOnce() -> Result<R, String>,
) -> Option<R> {
    task.guard(origin, step, code)?.map_err(|problem| task.fault(origin, step, problem)).ok()
}
