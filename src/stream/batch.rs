//! Steps that see a whole partition, or a whole batch.

use std::hash::Hash;
use std::sync::Arc;

use super::gather::take_all;
use super::{Batch, Lineage, Meta, Push, Step, Stream};
use crate::engine::{Origin, Port, Task};

const MAX_PARTITIONS: usize = 10_000;

impl<T: Send + 'static> Stream<T> {
    /// Calls `f` with each partition's items of a batch, if it has any. The partitions are Kafka's
    /// until a step brings records together. A panic has no one culprit, and stops the job.
    #[track_caller]
    pub fn map_partitions<I>(self, f: impl Fn(Vec<T>) -> I + Send + Sync + 'static) -> Stream<I::Item>
    where
        I: IntoIterator<Item: Send + 'static>,
    {
        let output = Stream::new(&self.builder, self.lineage.merged().rekeyed());
        let (outlet, code) = (output.outlet.clone(), Arc::new((Step::here("map_partitions"), f)));
        self.attach(move |opening| WholePartition {
            code: code.clone(),
            items: Vec::new(),
            next: outlet.open(opening),
        });
        output
    }

    /// Makes one item of each partition's items of a batch.
    #[track_caller]
    pub fn glom(self) -> Stream<Vec<T>> {
        self.map_partitions(|items| [items])
    }

    /// Cuts each batch into `partitions` of equal size, in which the next steps run in parallel.
    #[track_caller]
    pub fn repartition(self, partitions: usize) -> Self {
        self.deal(Step::here("repartition"), partitions, move |_, index, count| index * partitions / count)
    }

    /// The items of both streams. They must have the same slide, and have passed as many regroups.
    #[track_caller]
    pub fn union(self, other: Self) -> Self {
        self.unite(&Step::here("union"), &other)
    }

    /// The number of items in each batch, also when that is 0.
    #[track_caller]
    pub fn count(self) -> Stream<u64> {
        let step = Step::here("count");
        self.ones().reduce_keys(step.clone(), Arc::new(|a, b| a + b)).total(step)
    }

    /// Reduces each batch to one item, or to none if it is empty. `reduce` must be associative.
    #[track_caller]
    pub fn reduce(self, reduce: impl Fn(T, T) -> T + Send + Sync + 'static) -> Self {
        self.under_one_key().reduce_keys(Step::here("reduce"), Arc::new(reduce)).values()
    }

    /// How often each item occurs in each batch.
    #[track_caller]
    pub fn count_by_value(self) -> Stream<(T, u64)>
    where
        T: Hash + Eq,
    {
        let ones = self.convert(self.lineage.rekeyed(), |item| (item, 1));
        ones.reduce_keys(Step::here("count_by_value"), Arc::new(|a, b| a + b))
    }

    /// Calls `f` with each whole batch, its time and its offset ranges, also when it is empty.
    /// A panic has no one culprit, and stops the job.
    #[track_caller]
    pub fn transform<I>(self, f: impl Fn(Batch<T>) -> I + Send + Sync + 'static) -> Stream<I::Item>
    where
        I: IntoIterator<Item: Send + 'static>,
    {
        self.whole_batch(Step::here("transform"), f)
    }

    /// Like [`transform`](Self::transform), with the same batch of another stream.
    #[track_caller]
    pub fn transform_with<W: Send + 'static, I>(
        self,
        other: Stream<W>,
        f: impl Fn(Batch<T>, Vec<W>) -> I + Send + Sync + 'static,
    ) -> Stream<I::Item>
    where
        I: IntoIterator<Item: Send + 'static>,
    {
        let step = Step::here("transform_with");
        let (left, right) =
            (self.convert(self.lineage.clone(), Side::Left), other.convert(other.lineage.clone(), Side::Right));
        left.unite(&step, &right).whole_batch(step, move |Batch { rows, time, ranges, id }| {
            let (rows, others) = rows.into_iter().fold(Default::default(), Side::sort);
            f(Batch { rows, time, ranges, id }, others)
        })
    }

    pub(super) fn unite(&self, step: &Step, other: &Self) -> Self {
        let (ours, theirs) = (&self.lineage, &other.lineage);
        if !self.builder.is(&other.builder) {
            self.mistake(step, "the streams belong to different jobs");
            return Stream::new(&self.builder, ours.clone());
        }
        let interval = self.interval();
        if ours.stage != theirs.stage {
            self.mistake(step, "one stream has passed more regroups than the other; regroup both");
        } else if let (Some(one), Some(another)) = (ours.slide.or(interval), theirs.slide.or(interval))
            && one != another
        {
            self.mistake(
                step,
                format_args!("one stream slides by {one:?} and the other by {another:?}; window both alike"),
            );
        }
        let both_timed = !ours.timed_by.is_empty() && !theirs.timed_by.is_empty();
        let same_columns = ours.promised_columns == theirs.promised_columns;
        let output = Stream::new(
            &self.builder,
            Lineage {
                sources: [&ours.sources[..], &theirs.sources].concat(),
                timed_by: if both_timed { [&ours.timed_by[..], &theirs.timed_by].concat() } else { Vec::new() },
                key_promised: ours.key_promised && theirs.key_promised,
                promised_columns: if same_columns { ours.promised_columns.clone() } else { Vec::new() },
                cumulative: ours.cumulative || theirs.cumulative,
                ..ours.indirect()
            },
        );
        for input in [self, other] {
            let outlet = output.outlet.clone();
            input.attach(move |opening| outlet.open(opening));
        }
        output
    }

    pub(super) fn under_one_key(&self) -> Stream<((), T)> {
        self.convert(self.lineage.rekeyed(), |item| ((), item))
    }

    pub(super) fn ones(&self) -> Stream<((), u64)> {
        self.convert(self.lineage.rekeyed(), |_| ((), 1))
    }

    fn whole_batch<I>(&self, step: Step, f: impl Fn(Batch<T>) -> I + Send + Sync + 'static) -> Stream<I::Item>
    where
        I: IntoIterator<Item: Send + 'static>,
    {
        self.needs_whole_batch(&step);
        let output = Stream::new(&self.builder, self.lineage.merged().rekeyed());
        let (port, outlet) = (self.gather(), output.outlet.clone());
        self.on_each_batch(move |run| {
            let batch = Batch { rows: take_all(run, port), time: run.time, ranges: run.ranges.to_vec(), id: None };
            run.once(|task| {
                let items = task.guard(Origin::UNKNOWN, &step, || Vec::from_iter(f(batch)));
                outlet.emit_all(items.unwrap_or_default(), task);
            });
        });
        output
    }

    /// Starts a task for each of `partitions`. `place` gets an item, its index and the batch's size.
    fn deal(
        &self,
        step: Step,
        partitions: usize,
        place: impl Fn(&T, usize, usize) -> usize + Send + Sync + 'static,
    ) -> Self {
        if !(1..=MAX_PARTITIONS).contains(&partitions) {
            self.mistake(&step, format_args!("{partitions} partitions are asked for; give 1 to {MAX_PARTITIONS}"));
        }
        self.needs_whole_batch(&step);
        let output = Stream::new(&self.builder, self.lineage.indirect());
        let (port, outlet) = (self.gather_with_meta(), output.outlet.clone());
        self.on_each_batch(move |run| {
            let items = take_all::<(T, Meta)>(run, port);
            let (count, mut shares) = (items.len(), Vec::from_iter((0..partitions).map(|_| Vec::new())));
            run.once(|task| {
                for (index, (item, meta)) in items.into_iter().enumerate() {
                    if let Some(place) = task.guard(meta.origin, &step, || place(&item, index, count)) {
                        shares[place % partitions].push((item, meta));
                    }
                }
            });
            run.each(shares, |share, task| {
                let mut emitter = outlet.emitter();
                share.into_iter().for_each(|(item, meta)| emitter.push(item, &meta, task));
                emitter.finish(task);
            });
        });
        output
    }

    /// Like [`Stream::gather`], with parts of `(T, Meta)`.
    pub(super) fn gather_with_meta(&self) -> Port {
        self.fuse(self.lineage.clone(), |item, meta, next, task| next.push((item, *meta), meta, task)).gather()
    }
}

impl<K: Send + 'static, V: Send + 'static> Stream<(K, V)> {
    /// Puts each pair of a batch in the partition `place(key) % partitions`.
    #[track_caller]
    pub fn partition_by(self, partitions: usize, place: impl Fn(&K) -> usize + Send + Sync + 'static) -> Self {
        self.deal(Step::here("partition_by"), partitions, move |(key, _), _, _| place(key))
    }
}

impl Stream<((), u64)> {
    /// The one count of each batch, or 0.
    pub(super) fn total(&self, step: Step) -> Stream<u64> {
        self.whole_batch(step, |batch| [batch.rows.iter().map(|(_, count)| count).sum()])
    }
}

/// An item of one of two streams.
pub(super) enum Side<L, R> {
    Left(L),
    Right(R),
}

impl<L, R> Side<L, R> {
    pub fn sort((mut left, mut right): (Vec<L>, Vec<R>), side: Self) -> (Vec<L>, Vec<R>) {
        match side {
            Self::Left(item) => left.push(item),
            Self::Right(item) => right.push(item),
        }
        (left, right)
    }
}

struct WholePartition<T, F, U> {
    code: Arc<(Step, F)>,
    items: Vec<T>,
    next: Box<dyn Push<U>>,
}

impl<T, I: IntoIterator, F: Fn(Vec<T>) -> I> Push<T> for WholePartition<T, F, I::Item> {
    fn push(&mut self, item: T, meta: &Meta, task: &mut Task<'_>) {
        task.hold(meta.bytes_of::<T>());
        self.items.push(item);
    }

    fn finish(self: Box<Self>, task: &mut Task<'_>) {
        let Self { code, items, mut next } = *self;
        // After a fault the items are incomplete, and a panic over that would stop the job.
        if !items.is_empty() && task.is_sound() {
            let results = task.guard(Origin::UNKNOWN, &code.0, || Vec::from_iter((code.1)(items)));
            results.into_iter().flatten().for_each(|item| next.push(item, &Meta::MERGED, task));
        }
        next.finish(task);
    }
}
