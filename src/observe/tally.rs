//! What this process has committed: totals, and its latest batches.

use std::collections::VecDeque;

use serde::Serialize;

use crate::Timestamp;
use crate::engine::{BatchReport, Cause};
use crate::record::PartitionId;

const RECENT_BATCHES: usize = 10;
/// `batches` lists them all.
const RANGES_SHOWN: usize = 16;

#[derive(Clone, Copy, Default, Serialize)]
pub(super) struct Totals {
    pub batches: u64,
    pub records: u64,
    pub rows: u64,
    pub late: u64,
    pub dead_letters: u64,
    /// Seconds spent reading, computing and committing.
    pub phases: [f64; 3],
}

#[derive(Clone, Serialize)]
struct Range {
    #[serde(flatten)]
    partition: PartitionId,
    from: i64,
    until: i64,
}

#[derive(Clone, Serialize)]
pub(super) struct RecentBatch {
    id: i64,
    time: Timestamp,
    records: u64,
    rows: u64,
    delay: f64,
    phases: [f64; 3],
    ranges: Vec<Range>,
    more_ranges: usize,
}

#[derive(Default)]
pub(super) struct Tally {
    pub totals: Totals,
    /// Newest first.
    pub recent: VecDeque<RecentBatch>,
    pub last_commit: Option<Timestamp>,
}

impl Tally {
    pub fn add(&mut self, report: &BatchReport) {
        let moves = || report.lanes.iter().flat_map(|lane| &lane.ranges);
        let ranges = moves().take(RANGES_SHOWN).map(|range| Range {
            partition: range.partition.clone(),
            from: range.from.position.offset,
            until: range.until.position.offset,
        });
        let batch = RecentBatch {
            id: report.id,
            time: report.time,
            records: moves().map(|range| range.records).sum(),
            rows: report.rows.values().sum(),
            delay: report.delay.as_secs_f64(),
            phases: [report.reading, report.computing, report.committing].map(|phase| phase.as_secs_f64()),
            ranges: ranges.collect(),
            more_ranges: moves().count().saturating_sub(RANGES_SHOWN),
        };
        let totals = &mut self.totals;
        totals.batches += 1;
        totals.records += batch.records;
        totals.rows += batch.rows;
        totals.phases.iter_mut().zip(batch.phases).for_each(|(total, seconds)| *total += seconds);
        for (cause, count) in &report.set_aside {
            *(if *cause == Cause::Late { &mut totals.late } else { &mut totals.dead_letters }) += count;
        }
        self.recent.truncate(RECENT_BATCHES - 1);
        self.recent.push_front(batch);
        self.last_commit = Some(Timestamp::now());
    }
}
