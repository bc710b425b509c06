//! How far the committed offsets are behind the partitions' ends, in records and in time.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;

use crate::engine::{Input, News, Plan, Shared};
use crate::kafka::{Cluster, Place};
use crate::record::PartitionId;
use crate::{Result, Timestamp};

/// Ends are measured every second. Older ones than this are no longer the present.
const STALE: Duration = Duration::from_secs(10);
/// For each partition. Beyond it, they are thinned out.
const MAX_MARKS: usize = 512;
/// A backlog is dated by asking for the offsets of 1 s ago, then of ever earlier times, up to four years.
const DATING_RATIO: f64 = 1.5;
const DATING_STEPS: i32 = 47;

/// When a partition's records had arrived: by each time, all those before its offset.
#[derive(Default)]
pub(crate) struct Arrivals(BTreeMap<i64, Timestamp>);

impl Arrivals {
    /// Dates the records from these offsets on by their timestamps, since nobody saw them arrive.
    pub fn of_backlog(cluster: &Cluster, offsets: &BTreeMap<PartitionId, i64>) -> Result<BTreeMap<PartitionId, Self>> {
        let (now, mut found) = (Timestamp::now(), BTreeMap::<PartitionId, Self>::new());
        let mut open: Vec<_> = offsets.keys().cloned().collect();
        for step in 0..DATING_STEPS {
            let time = now - Duration::from_secs_f64(DATING_RATIO.powi(step));
            let answers = cluster.offsets(&open, Place::Time(time))?;
            for (id, offset) in std::mem::take(&mut open).into_iter().zip(answers) {
                if offset > offsets[&id] {
                    found.entry(id.clone()).or_default().mark(offset, time);
                    open.push(id);
                }
            }
        }
        Ok(found)
    }

    /// How long the record at `offset` has been waiting, at least.
    pub fn wait(&self, offset: i64, now: Timestamp) -> Duration {
        self.0.range(offset.saturating_add(1)..).next().map_or(Duration::ZERO, |(_, time)| now.since(*time))
    }

    fn mark(&mut self, end: i64, time: Timestamp) {
        self.0.entry(end).and_modify(|known| *known = time.min(*known)).or_insert(time);
        if self.0.len() > MAX_MARKS {
            self.thin();
        }
    }

    /// Keeps the oldest mark, and the last in each span of time. The spans are powers of two, and so
    /// nest, which keeps the errors of repeated thinning from adding up.
    fn thin(&mut self) {
        let (Some(first), Some(last)) = (self.0.values().min(), self.0.values().max()) else { return };
        let span = (last.micros().abs_diff(first.micros()) / (MAX_MARKS as u64 / 2)).next_power_of_two() as i64;
        let oldest = self.0.pop_first();
        let last_in_span: BTreeMap<_, _> =
            self.0.iter().map(|(end, time)| (time.micros().div_euclid(span), (*end, *time))).collect();
        self.0 = oldest.into_iter().chain(last_in_span.into_values()).collect();
    }

    fn forget_until(&mut self, offset: i64) {
        self.0 = self.0.split_off(&offset.saturating_add(1));
    }
}

#[derive(Serialize)]
pub(super) struct PartitionLag {
    #[serde(flatten)]
    pub id: PartitionId,
    pub committed: i64,
    pub end: i64,
    pub records: i64,
    pub seconds: f64,
    /// The offsets beyond the end, which an open transaction holds back.
    pub unreadable: i64,
    /// Whether this instance holds it.
    pub held: bool,
}

#[derive(Serialize)]
pub(super) struct Lag {
    /// Every partition of the job, so that one which no instance holds is still seen.
    pub partitions: Vec<PartitionLag>,
    pub measured_at: Option<Timestamp>,
    pub stale: bool,
}

#[derive(Default)]
struct Known {
    arrivals: BTreeMap<PartitionId, Arrivals>,
    dated: BTreeSet<PartitionId>,
    unreadable: BTreeMap<PartitionId, i64>,
}

#[derive(Default)]
pub(super) struct LagMeter {
    /// Never held while Kafka is asked.
    known: Mutex<Known>,
    /// A client that sees beyond open transactions.
    uncommitted: Mutex<Option<Arc<Cluster>>>,
}

impl LagMeter {
    /// Also notes the latest ends, so it must be called about as often as they are measured.
    pub fn read(&self, shared: &Shared) -> Lag {
        let (news, now) = (shared.news(), Timestamp::now());
        let Some(ends) = &news.ends else { return Lag { partitions: Vec::new(), measured_at: None, stale: true } };
        let (committed, mut known) = (committed(shared, &news), self.known.lock());
        known.arrivals.retain(|id, _| ends.offsets.contains_key(id));
        let partitions = ends.offsets.iter().filter_map(|(id, end)| {
            let (end, (committed, held)) = ((*end)?, *committed.get(id)?);
            let unreadable = known.unreadable.get(id).copied().unwrap_or(0);
            let arrivals = known.arrivals.entry(id.clone()).or_default();
            arrivals.mark(end, ends.at);
            arrivals.forget_until(committed);
            let seconds = arrivals.wait(committed, now).as_secs_f64();
            // A commit may be newer than the measurement.
            let end = end.max(committed);
            Some(PartitionLag { id: id.clone(), committed, end, records: end - committed, seconds, unreadable, held })
        });
        Lag { partitions: partitions.collect(), measured_at: Some(ends.at), stale: now.since(ends.at) > STALE }
    }

    /// Looks for records that transactions hold back, and dates the backlog of partitions that are new to it.
    pub fn survey(&self, plan: &Plan, shared: &Shared, cluster: &Cluster) -> Result<()> {
        let news = shared.news();
        let in_kafka = |source: usize| !matches!(plan.graph.sources[source].input, Input::Other(_));
        let ids: Vec<_> =
            news.directory.iter().filter(|(_, source)| in_kafka(**source)).map(|(id, _)| id.clone()).collect();

        let (committed, dated) = (committed(shared, &news), self.known.lock().dated.clone());
        let undated = ids.iter().filter(|id| !dated.contains(*id));
        let undated = undated.filter_map(|id| Some((id.clone(), committed.get(id)?.0))).collect();
        let backlog = Arrivals::of_backlog(cluster, &undated)?;
        {
            let mut known = self.known.lock();
            known.dated.extend(undated.into_keys());
            for (id, marks) in backlog {
                let arrivals = known.arrivals.entry(id).or_default();
                marks.0.into_iter().for_each(|(offset, time)| arrivals.mark(offset, time));
            }
        }

        let mut client = self.uncommitted.lock();
        let uncommitted = match &*client {
            Some(uncommitted) => uncommitted,
            None => client.insert(Cluster::connect_uncommitted(&plan.settings)?),
        };
        // In this order, records that arrive in between are not taken for unreadable.
        let (written, readable) = (uncommitted.offsets(&ids, Place::End)?, cluster.offsets(&ids, Place::End)?);
        let unreadable = written.into_iter().zip(readable).map(|(written, readable)| (written - readable).max(0));
        self.known.lock().unreadable = ids.into_iter().zip(unreadable).collect();
        Ok(())
    }
}

/// Each partition's committed offset, and whether it is held here and so known at first hand.
fn committed(shared: &Shared, news: &News) -> BTreeMap<PartitionId, (i64, bool)> {
    let stored = news.view.iter().flat_map(|(_, view)| &view.progress);
    let mut offsets: BTreeMap<_, _> =
        stored.map(|(id, stored)| (id.clone(), (stored.position.offset, false))).collect();
    for (id, position) in &shared.facts.lock().committed {
        match offsets.get_mut(id) {
            // The ledger is ahead if the lane has been taken over, or a commit's reply was lost.
            Some(known) => *known = (known.0.max(position.offset), true),
            None => drop(offsets.insert(id.clone(), (position.offset, true))),
        }
    }
    offsets
}

#[cfg(test)]
mod tests {
    use super::*;

    fn second(n: i64) -> Timestamp {
        Timestamp::from_millis(n * 1000)
    }

    #[test]
    fn a_record_waits_from_when_the_end_first_passed_it() {
        let mut arrivals = Arrivals::default();
        for (end, time) in [(10, 0), (10, 50), (30, 60), (30, 70), (31, 80)] {
            arrivals.mark(end, second(time));
        }
        let waits = [9, 10, 29, 30, 31].map(|offset| arrivals.wait(offset, second(100)).as_secs());
        assert_eq!(waits, [100, 40, 40, 20, 0]);
    }

    #[test]
    fn a_long_outage_keeps_few_marks_and_the_oldest_wait() {
        let mut arrivals = Arrivals::default();
        (1..=100_000).for_each(|n| arrivals.mark(n, second(n)));
        assert!(arrivals.0.len() <= MAX_MARKS);
        assert_eq!(arrivals.wait(0, second(100_001)).as_secs(), 100_000);
        // Each record arrived at the second after its offset.
        for offset in (0..100_000).step_by(997) {
            let (truth, told) = (100_000 - offset as u64, arrivals.wait(offset, second(100_001)).as_secs());
            assert!(told <= truth && truth - told < 1000, "{told} s for {truth} s");
        }
    }
}
