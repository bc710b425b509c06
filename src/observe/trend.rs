//! The last minutes, a point for each second, for the status page's charts.

use std::collections::VecDeque;

use serde::Serialize;

use super::lag::Lag;
use super::tally::Totals;
use crate::Timestamp;

const POINTS: usize = 600;

/// Counts are running totals, from which the page works out rates.
#[derive(Clone, Serialize)]
pub(super) struct Point {
    millis: i64,
    /// The sum of the ends. Like the lag, it is absent while they are stale.
    produced: Option<i64>,
    /// Summed over the partitions.
    lag_records: Option<i64>,
    /// The worst partition's.
    lag_seconds: Option<f64>,
    batches: u64,
    records: u64,
    phases: [f64; 3],
}

#[derive(Default)]
pub(super) struct Trend(pub VecDeque<Point>);

impl Trend {
    pub fn add(&mut self, now: Timestamp, lag: &Lag, totals: Totals) {
        if self.0.len() == POINTS {
            self.0.pop_front();
        }
        let (partitions, known) = (|| lag.partitions.iter(), !lag.stale && !lag.partitions.is_empty());
        let ends = partitions().map(|partition| partition.end).sum();
        self.0.push_back(Point {
            millis: now.millis(),
            produced: known.then_some(ends),
            lag_records: known.then(|| partitions().map(|partition| partition.records).sum()),
            lag_seconds: known.then(|| partitions().map(|partition| partition.seconds).fold(0.0, f64::max)),
            batches: totals.batches,
            records: totals.records,
            phases: totals.phases,
        });
    }
}
