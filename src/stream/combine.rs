//! Aggregates by key within a batch. Each task combines its own items first, so that little is kept.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

use super::gather::{map_each, transpose};
use super::{Meta, Push, Step, Stream};
use crate::engine::{Origin, Port, Task};

/// Fewer partial results than this are merged by one task.
const KEYS_PER_TASK: usize = 16_384;
const MAX_TASKS: usize = 64;

impl<K: Hash + Eq + Send + 'static, V: Send + 'static> Stream<(K, V)> {
    /// Reduces each key's values in each batch to one. `reduce` must be associative.
    #[track_caller]
    pub fn reduce_by_key(self, reduce: impl Fn(V, V) -> V + Send + Sync + 'static) -> Self {
        self.reduce_keys(Step::here("reduce_by_key"), Arc::new(reduce))
    }

    /// Gathers each key's values in each batch.
    #[track_caller]
    pub fn group_by_key(self) -> Stream<(K, Vec<V>)> {
        self.group_keys(Step::here("group_by_key"))
    }

    /// Aggregates each key's values in each batch: `create` starts from a partition's first value,
    /// `add` takes in its others, and `merge` joins the partitions' results.
    #[track_caller]
    pub fn combine_by_key<C: Send + 'static>(
        self,
        create: impl Fn(V) -> C + Send + Sync + 'static,
        add: impl Fn(C, V) -> C + Send + Sync + 'static,
        merge: impl Fn(C, C) -> C + Send + Sync + 'static,
    ) -> Stream<(K, C)> {
        self.combine(Step::here("combine_by_key"), create, add, merge)
    }

    pub(super) fn reduce_keys(&self, step: Step, reduce: Arc<impl Fn(V, V) -> V + Send + Sync + 'static>) -> Self {
        let merge = reduce.clone();
        self.combine(step, |value| value, move |a, b| reduce(a, b), move |a, b| merge(a, b))
    }

    pub(super) fn group_keys(&self, step: Step) -> Stream<(K, Vec<V>)> {
        let add = |mut values: Vec<V>, value| {
            values.push(value);
            values
        };
        self.combine(step, |value| vec![value], add, concat)
    }

    pub(super) fn combine<C: Send + 'static>(
        &self,
        step: Step,
        create: impl Fn(V) -> C + Send + Sync + 'static,
        add: impl Fn(C, V) -> C + Send + Sync + 'static,
        merge: impl Fn(C, C) -> C + Send + Sync + 'static,
    ) -> Stream<(K, C)> {
        self.needs_whole_keys(&step, self.lineage.key_promised);
        let port = self.port();
        let code = Arc::new(Code { step: step.clone(), hasher: Default::default(), create, add });
        self.attach(move |_| Combiner { code: code.clone(), port, groups: Groups::with_capacity(0) });

        let output = Stream::new(&self.builder, self.lineage.merged());
        let outlet = output.outlet.clone();
        self.on_each_batch(move |run| {
            let parts = run.take::<Vec<Group<K, C>>>(port);
            let tasks = parts.iter().map(Vec::len).sum::<usize>().div_ceil(KEYS_PER_TASK).min(MAX_TASKS);
            let shares = match tasks {
                0 => return,
                1 => vec![parts],
                _ => transpose(map_each(run, parts, |part, _| split(part, tasks)), tasks, Vec::is_empty),
            };
            run.each(shares, |parts, task| {
                let mut all = Groups::with_capacity(parts.iter().map(Vec::len).sum());
                for Group { hash, key, value } in parts.into_iter().flatten() {
                    let Some(value) = value else { continue };
                    all.update(hash, key, value, |old, value| match old {
                        Some(old) => task.guard(Origin::UNKNOWN, &step, || merge(old, value)),
                        None => Some(value),
                    });
                }
                outlet.emit_all(all.list.into_iter().filter_map(|group| Some((group.key, group.value?))), task);
            });
        });
        output
    }
}

pub(super) fn concat<V>(mut first: Vec<V>, second: Vec<V>) -> Vec<V> {
    first.extend(second);
    first
}

struct Group<K, C> {
    hash: u64,
    key: K,
    /// `None` once user code has failed on it. The batch is dropped then, and the key's further
    /// records are left alone so that none is blamed for the damage.
    value: Option<C>,
}

fn split<K, C>(groups: Vec<Group<K, C>>, ways: usize) -> Vec<Vec<Group<K, C>>> {
    let room = groups.len() / ways * 9 / 8;
    let mut shares: Vec<_> = (0..ways).map(|_| Vec::with_capacity(room)).collect();
    // The tables use the hash's lowest and highest bits.
    groups.into_iter().for_each(|group| shares[(group.hash >> 32) as u16 as usize % ways].push(group));
    shares
}

/// Keys in the order of their first appearance, each hashed once.
struct Groups<K, C> {
    index: HashTable<usize>,
    list: Vec<Group<K, C>>,
}

impl<K: Eq, C> Groups<K, C> {
    fn with_capacity(capacity: usize) -> Self {
        Self { index: HashTable::with_capacity(capacity), list: Vec::with_capacity(capacity) }
    }

    #[inline]
    fn update<V>(&mut self, hash: u64, key: K, value: V, update: impl FnOnce(Option<C>, V) -> Option<C>) {
        let Self { index, list } = self;
        match index.entry(hash, |&at| list[at].hash == hash && list[at].key == key, |&at| list[at].hash) {
            Entry::Occupied(found) => {
                let slot = &mut list[*found.get()].value;
                if let Some(old) = slot.take() {
                    *slot = update(Some(old), value);
                }
            }
            Entry::Vacant(room) => {
                room.insert(list.len());
                list.push(Group { hash, key, value: update(None, value) });
            }
        }
    }
}

struct Code<F, G> {
    step: Step,
    hasher: foldhash::quality::RandomState,
    create: F,
    add: G,
}

struct Combiner<K, C, F, G> {
    code: Arc<Code<F, G>>,
    port: Port,
    groups: Groups<K, C>,
}

impl<K, V, C, F, G> Push<(K, V)> for Combiner<K, C, F, G>
where
    K: Hash + Eq + Send + 'static,
    C: Send + 'static,
    F: Fn(V) -> C,
    G: Fn(C, V) -> C,
{
    #[inline]
    fn push(&mut self, (key, value): (K, V), meta: &Meta, task: &mut Task<'_>) {
        let Code { step, hasher, create, add } = &*self.code;
        self.groups.update(hasher.hash_one(&key), key, value, |old, value| match old {
            Some(old) => {
                // A result that owns memory may grow with every value, as a list does.
                if std::mem::needs_drop::<C>() {
                    task.hold(meta.bytes_of::<V>());
                }
                task.guard(meta.origin, step, || add(old, value))
            }
            None => {
                task.hold(meta.bytes_of::<Group<K, C>>());
                task.guard(meta.origin, step, || create(value))
            }
        });
    }

    fn finish(self: Box<Self>, task: &mut Task<'_>) {
        task.deposit(self.port, self.groups.list);
    }
}
