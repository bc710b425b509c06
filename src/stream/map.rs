//! Steps that see one record at a time.

use std::convert::Infallible;
use std::fmt::Display;
use std::sync::Arc;

use super::{Lineage, Meta, Push, Step, Stream};
use crate::engine::Task;

impl<T: Send + 'static> Stream<T> {
    /// Turns each item into another.
    #[track_caller]
    pub fn map<U: Send + 'static>(self, f: impl Fn(T) -> U + Send + Sync + 'static) -> Stream<U> {
        self.at_most_one(Step::here("map"), self.lineage.rekeyed(), move |item| sure(Some(f(item))))
    }

    /// Like [`map`](Self::map). An error is a fault of the record: see [`OnError`](crate::OnError).
    #[track_caller]
    pub fn try_map<U: Send + 'static, E: Display>(
        self,
        f: impl Fn(T) -> Result<U, E> + Send + Sync + 'static,
    ) -> Stream<U> {
        self.at_most_one(Step::here("try_map"), self.lineage.rekeyed(), move |item| f(item).map(Some))
    }

    /// Keeps the items for which `keep` is true.
    #[track_caller]
    pub fn filter(self, keep: impl Fn(&T) -> bool + Send + Sync + 'static) -> Self {
        self.at_most_one(Step::here("filter"), self.lineage.clone(), move |item| sure(keep(&item).then_some(item)))
    }

    /// Like [`filter`](Self::filter). An error is a fault of the record.
    #[track_caller]
    pub fn try_filter<E: Display>(self, keep: impl Fn(&T) -> Result<bool, E> + Send + Sync + 'static) -> Self {
        let step = Step::here("try_filter");
        self.at_most_one(step, self.lineage.clone(), move |item| keep(&item).map(|keep| keep.then_some(item)))
    }

    /// Turns each item into another, or into none.
    #[track_caller]
    pub fn filter_map<U: Send + 'static>(self, f: impl Fn(T) -> Option<U> + Send + Sync + 'static) -> Stream<U> {
        self.at_most_one(Step::here("filter_map"), self.lineage.rekeyed(), move |item| sure(f(item)))
    }

    /// Turns each item into any number of others.
    #[track_caller]
    pub fn flat_map<I>(self, f: impl Fn(T) -> I + Send + Sync + 'static) -> Stream<I::Item>
    where
        I: IntoIterator<Item: Send + 'static>,
    {
        self.any_number(Step::here("flat_map"), self.lineage.rekeyed(), move |item| sure(f(item)))
    }

    /// Like [`flat_map`](Self::flat_map). An error is a fault of the record.
    #[track_caller]
    pub fn try_flat_map<I, E: Display>(self, f: impl Fn(T) -> Result<I, E> + Send + Sync + 'static) -> Stream<I::Item>
    where
        I: IntoIterator<Item: Send + 'static>,
    {
        self.any_number(Step::here("try_flat_map"), self.lineage.rekeyed(), f)
    }

    /// Unpacks items that are options or collections.
    #[track_caller]
    pub fn flatten(self) -> Stream<T::Item>
    where
        T: IntoIterator<Item: Send + 'static>,
    {
        self.any_number(Step::here("flatten"), self.lineage.rekeyed(), sure)
    }

    /// Pairs each item with a key.
    #[track_caller]
    pub fn key_by<K: Send + 'static>(self, key: impl Fn(&T) -> K + Send + Sync + 'static) -> Stream<(K, T)> {
        self.at_most_one(Step::here("key_by"), self.lineage.rekeyed(), move |item| sure(Some((key(&item), item))))
    }

    /// Like [`key_by`](Self::key_by), and promises that the producer put equal keys in equal
    /// partition numbers. Keyed steps then need no single lane, and the job spreads over instances.
    ///
    /// The promise lasts through steps that cannot change the key, such as `filter`, `map_values`
    /// and `reduce_by_key`. It also covers an upsert whose key includes all of `columns`, which
    /// name this key in your tables. A job that relies on it refuses records without a Kafka key,
    /// topics of unequal size, and a changed partition count.
    #[track_caller]
    pub fn partitioned_by<K: Send + 'static>(
        self,
        columns: impl IntoIterator<Item: Into<String>>,
        key: impl Fn(&T) -> K + Send + Sync + 'static,
    ) -> Stream<(K, T)> {
        let promised_columns = columns.into_iter().map(Into::into).collect();
        let lineage = Lineage { key_promised: true, promised_columns, ..self.lineage.clone() };
        self.at_most_one(Step::here("partitioned_by"), lineage, move |item| sure(Some((key(&item), item))))
    }

    /// Adds a step that passes items on as they come.
    pub(super) fn fuse<U: Send + 'static>(
        &self,
        lineage: Lineage,
        code: impl Fn(T, &Meta, &mut dyn Push<U>, &mut Task<'_>) + Send + Sync + 'static,
    ) -> Stream<U> {
        let output = Stream::new(&self.builder, lineage);
        let (outlet, code) = (output.outlet.clone(), Arc::new(code));
        self.attach(move |opening| Fused { code: code.clone(), next: outlet.open(opening) });
        output
    }

    /// Adds a step of our own, which cannot fail.
    pub(super) fn convert<U: Send + 'static>(
        &self,
        lineage: Lineage,
        f: impl Fn(T) -> U + Send + Sync + 'static,
    ) -> Stream<U> {
        self.fuse(lineage, move |item, meta, next, task| next.push(f(item), meta, task))
    }

    fn at_most_one<U: Send + 'static, E: Display>(
        &self,
        step: Step,
        lineage: Lineage,
        f: impl Fn(T) -> Result<Option<U>, E> + Send + Sync + 'static,
    ) -> Stream<U> {
        self.fuse(lineage, move |item, meta, next, task| match task.guard(meta.origin, &step, || f(item)) {
            Some(Ok(Some(item))) => next.push(item, meta, task),
            Some(Err(error)) => task.fault(meta.origin, &step, format_args!("{error:#}")),
            Some(Ok(None)) | None => {}
        })
    }

    fn any_number<I, E: Display>(
        &self,
        step: Step,
        lineage: Lineage,
        f: impl Fn(T) -> Result<I, E> + Send + Sync + 'static,
    ) -> Stream<I::Item>
    where
        I: IntoIterator<Item: Send + 'static>,
    {
        self.fuse(lineage.indirect(), move |item, meta, next, task| {
            let mut items = match task.guard(meta.origin, &step, || f(item).map(I::into_iter)) {
                Some(Ok(items)) => items,
                Some(Err(error)) => return task.fault(meta.origin, &step, format_args!("{error:#}")),
                None => return,
            };
            let mut meta = *meta;
            while let Some(Some(item)) = task.guard(meta.origin, &step, || items.next()) {
                next.push(item, &meta, task);
                // The first item stands for the whole record.
                meta.weight = meta.weight.min(32);
            }
        })
    }
}

impl<K: Send + 'static, V: Send + 'static> Stream<(K, V)> {
    /// Turns each value into another, and keeps its key.
    #[track_caller]
    pub fn map_values<W: Send + 'static>(self, f: impl Fn(V) -> W + Send + Sync + 'static) -> Stream<(K, W)> {
        let step = Step::here("map_values");
        self.at_most_one(step, self.lineage.clone(), move |(key, value)| sure(Some((key, f(value)))))
    }

    /// Like [`map_values`](Self::map_values). An error is a fault of the record.
    #[track_caller]
    pub fn try_map_values<W: Send + 'static, E: Display>(
        self,
        f: impl Fn(V) -> Result<W, E> + Send + Sync + 'static,
    ) -> Stream<(K, W)> {
        let step = Step::here("try_map_values");
        self.at_most_one(step, self.lineage.clone(), move |(key, value)| f(value).map(|value| Some((key, value))))
    }

    /// Turns each value into any number of others, each with the same key.
    #[track_caller]
    pub fn flat_map_values<I>(self, f: impl Fn(V) -> I + Send + Sync + 'static) -> Stream<(K, I::Item)>
    where
        K: Clone,
        I: IntoIterator<Item: Send + 'static>,
    {
        self.any_number(Step::here("flat_map_values"), self.lineage.clone(), move |(key, value)| {
            sure(f(value).into_iter().map(move |value| (key.clone(), value)))
        })
    }

    /// The key of each pair.
    pub fn keys(self) -> Stream<K> {
        self.convert(self.lineage.rekeyed(), |(key, _)| key)
    }

    /// The value of each pair.
    pub fn values(self) -> Stream<V> {
        self.convert(self.lineage.rekeyed(), |(_, value)| value)
    }
}

fn sure<T>(value: T) -> Result<T, Infallible> {
    Ok(value)
}

struct Fused<F, U> {
    code: Arc<F>,
    next: Box<dyn Push<U>>,
}

impl<T, U, F: Fn(T, &Meta, &mut dyn Push<U>, &mut Task<'_>)> Push<T> for Fused<F, U> {
    #[inline]
    fn push(&mut self, item: T, meta: &Meta, task: &mut Task<'_>) {
        (self.code)(item, meta, &mut *self.next, task);
    }

    fn finish(self: Box<Self>, task: &mut Task<'_>) {
        self.next.finish(task);
    }
}
