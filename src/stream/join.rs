//! Joins of two streams' batches, by key.

use std::hash::Hash;

use super::batch::Side;
use super::combine::concat;
use super::{Step, Stream};

/// One key's values in each of two streams.
type Groups<V, W> = (Vec<V>, Vec<W>);

impl<K: Hash + Eq + Clone + Send + 'static, V: Clone + Send + 'static> Stream<(K, V)> {
    /// Each pair of values that have the same key in the same batch.
    #[track_caller]
    pub fn join<W: Clone + Send + 'static>(self, other: Stream<(K, W)>) -> Stream<(K, (V, W))> {
        self.pair_up(Step::here("join"), other, |groups| groups)
    }

    /// Like [`join`](Self::join), and also this stream's values that have no match.
    #[track_caller]
    pub fn left_outer_join<W: Clone + Send + 'static>(self, other: Stream<(K, W)>) -> Stream<(K, (V, Option<W>))> {
        self.pair_up(Step::here("left_outer_join"), other, |(left, right)| (left, or_none(right)))
    }

    /// Like [`join`](Self::join), and also the other stream's values that have no match.
    #[track_caller]
    pub fn right_outer_join<W: Clone + Send + 'static>(self, other: Stream<(K, W)>) -> Stream<(K, (Option<V>, W))> {
        self.pair_up(Step::here("right_outer_join"), other, |(left, right)| (or_none(left), right))
    }

    /// Like [`join`](Self::join), and also all values that have no match.
    #[track_caller]
    #[expect(clippy::type_complexity, reason = "the spelled-out item says the most")]
    pub fn full_outer_join<W: Clone + Send + 'static>(
        self,
        other: Stream<(K, W)>,
    ) -> Stream<(K, (Option<V>, Option<W>))> {
        self.pair_up(Step::here("full_outer_join"), other, |(left, right)| (or_none(left), or_none(right)))
    }

    fn pair_up<W: Send + 'static, L: Clone + Send + 'static, R: Clone + Send + 'static>(
        &self,
        step: Step,
        other: Stream<(K, W)>,
        pad: fn(Groups<V, W>) -> Groups<L, R>,
    ) -> Stream<(K, (L, R))> {
        let groups = self.group_with(step, &other);
        groups.fuse(groups.lineage.clone(), move |(key, groups), meta, next, task| {
            let (left, right) = pad(groups);
            for one in &left {
                right.iter().for_each(|another| next.push((key.clone(), (one.clone(), another.clone())), meta, task));
            }
        })
    }
}

impl<K: Hash + Eq + Send + 'static, V: Send + 'static> Stream<(K, V)> {
    /// Each key of a batch, with its values in this stream and in the other.
    #[track_caller]
    pub fn cogroup<W: Send + 'static>(self, other: Stream<(K, W)>) -> Stream<(K, Groups<V, W>)> {
        self.group_with(Step::here("cogroup"), &other)
    }

    pub(super) fn beside<W: Send + 'static>(&self, step: &Step, other: &Stream<(K, W)>) -> Stream<(K, Side<V, W>)> {
        let left = self.convert(self.lineage.clone(), |(key, value)| (key, Side::Left(value)));
        left.unite(step, &other.convert(other.lineage.clone(), |(key, value)| (key, Side::Right(value))))
    }

    fn group_with<W: Send + 'static>(&self, step: Step, other: &Stream<(K, W)>) -> Stream<(K, Groups<V, W>)> {
        let merge = |one: Groups<V, W>, another: Groups<V, W>| (concat(one.0, another.0), concat(one.1, another.1));
        self.beside(&step, other).combine(step, |side| Side::sort(Groups::default(), side), Side::sort, merge)
    }
}

fn or_none<T>(values: Vec<T>) -> Vec<Option<T>> {
    if values.is_empty() { vec![None] } else { values.into_iter().map(Some).collect() }
}
