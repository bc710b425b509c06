//! How items travel along a chain of steps within one task.

use std::panic::Location;
use std::sync::{Arc, OnceLock};

use parking_lot::RwLock;

use crate::Timestamp;
use crate::engine::{Origin, Task};
use crate::record::PartitionId;

/// Names an operator in messages, such as `map at src/main.rs:12`.
#[derive(Clone)]
pub(crate) struct Step(Arc<str>);

impl Step {
    #[track_caller]
    pub fn here(operator: &str) -> Self {
        let caller = Location::caller();
        Self(format!("{operator} at {}:{}", caller.file(), caller.line()).into())
    }

    pub fn named(operator: &str, name: &str) -> Self {
        Self(format!("{operator} {name:?}").into())
    }
}

impl std::ops::Deref for Step {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl std::fmt::Display for Step {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self)
    }
}

/// What travels with an item.
#[derive(Clone, Copy)]
pub(super) struct Meta {
    pub origin: Origin,
    /// The event time, in a stream that has one.
    pub time: Timestamp,
    /// The size of its record, which stands in for what the item owns on the heap.
    pub weight: usize,
}

impl Meta {
    /// For an item made of several records, or of none.
    pub const MERGED: Self = Self { origin: Origin::UNKNOWN, time: Timestamp::MIN, weight: 0 };

    /// About how much memory it takes to keep the item.
    #[inline]
    pub fn bytes_of<T>(&self) -> usize {
        size_of::<T>() + if std::mem::needs_drop::<T>() { self.weight } else { 0 }
    }
}

/// One task's instance of a step, with all the steps after it.
pub(super) trait Push<T> {
    fn push(&mut self, item: T, meta: &Meta, task: &mut Task<'_>);
    /// Passes on, deposits or writes whatever is still held.
    fn finish(self: Box<Self>, task: &mut Task<'_>);
}

/// What a chain is opened for.
#[derive(Default)]
pub(super) struct Opening<'a> {
    /// The partition being read, or `None` after a step that brought records together.
    pub partition: Option<&'a PartitionId>,
}

type Open<T> = Box<dyn Fn(&Opening<'_>) -> Box<dyn Push<T>> + Send + Sync>;

/// A stream's consumers. They are added after the step that feeds them was made.
pub(super) struct Outlet<T> {
    consumers: RwLock<Vec<Open<T>>>,
    copy: OnceLock<fn(&T) -> T>,
}

impl<T> Default for Outlet<T> {
    fn default() -> Self {
        Self { consumers: RwLock::default(), copy: OnceLock::new() }
    }
}

impl<T: Clone> Outlet<T> {
    pub fn allow_copies(&self) {
        self.copy.get_or_init(|| T::clone);
    }
}

impl<T: 'static> Outlet<T> {
    pub fn add(&self, open: Open<T>) {
        self.consumers.write().push(open);
    }

    pub fn is_used(&self) -> bool {
        !self.consumers.read().is_empty()
    }

    pub fn open(&self, opening: &Opening<'_>) -> Box<dyn Push<T>> {
        let mut chains: Vec<_> = self.consumers.read().iter().map(|open| open(opening)).collect();
        match chains.pop() {
            None => Box::new(Discard),
            Some(only) if chains.is_empty() => only,
            Some(last) => {
                let copy = *self.copy.get().expect("only a cloned stream has several consumers");
                Box::new(Tee { copy, others: chains, last })
            }
        }
    }

    /// Starts a chain from an operator's task.
    pub fn emitter(&self) -> Emitter<'_, T> {
        Emitter { outlet: self, chain: None }
    }

    /// Sends items that have no one origin down a chain of their own.
    pub fn emit_all(&self, items: impl IntoIterator<Item = T>, task: &mut Task<'_>) {
        let mut emitter = self.emitter();
        items.into_iter().for_each(|item| emitter.push(item, &Meta::MERGED, task));
        emitter.finish(task);
    }
}

/// A chain that is opened by its first item, since most tasks of a small batch have none.
pub(super) struct Emitter<'a, T> {
    outlet: &'a Outlet<T>,
    chain: Option<Box<dyn Push<T>>>,
}

impl<T: 'static> Emitter<'_, T> {
    #[inline]
    pub fn push(&mut self, item: T, meta: &Meta, task: &mut Task<'_>) {
        self.chain.get_or_insert_with(|| self.outlet.open(&Opening::default())).push(item, meta, task);
    }

    pub fn finish(self, task: &mut Task<'_>) {
        if let Some(chain) = self.chain {
            chain.finish(task);
        }
    }
}

struct Discard;

impl<T> Push<T> for Discard {
    fn push(&mut self, _: T, _: &Meta, _: &mut Task<'_>) {}

    fn finish(self: Box<Self>, _: &mut Task<'_>) {}
}

struct Tee<T> {
    copy: fn(&T) -> T,
    others: Vec<Box<dyn Push<T>>>,
    last: Box<dyn Push<T>>,
}

impl<T> Push<T> for Tee<T> {
    fn push(&mut self, item: T, meta: &Meta, task: &mut Task<'_>) {
        for chain in &mut self.others {
            chain.push((self.copy)(&item), meta, task);
        }
        self.last.push(item, meta, task);
    }

    fn finish(self: Box<Self>, task: &mut Task<'_>) {
        self.others.into_iter().chain([self.last]).for_each(|chain| chain.finish(task));
    }
}

/// Lets an outlet's chain be the consumer of another, as in a union.
impl<T> Push<T> for Box<dyn Push<T>> {
    fn push(&mut self, item: T, meta: &Meta, task: &mut Task<'_>) {
        (**self).push(item, meta, task);
    }

    fn finish(self: Box<Self>, task: &mut Task<'_>) {
        (*self).finish(task);
    }
}
