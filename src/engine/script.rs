//! Batches whose contents are given in advance: replayed ones, and retried dead letters.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::batch::{Batch, Scope};
use super::feeding::Feeding;
use super::intake::{Bounds, Cut};
use super::trigger::GRAIN;
use super::{Engine, LaneId};
use crate::record::{OwnedRecord, PartitionId};
use crate::{Error, Result, Timestamp};

#[derive(Default)]
pub(crate) struct Script {
    /// Without one, the next time that is free.
    pub time: Option<Timestamp>,
    /// Lanes that run even without input, each with its watermark.
    pub lanes: BTreeMap<LaneId, Option<Timestamp>>,
    /// Where partitions are read up to. The others do not move.
    pub until: Bounds,
    /// Records within those ranges that are left out.
    pub left_out: Vec<(PartitionId, i64)>,
    /// Dead letters to process, each partition's in offset order.
    pub records: BTreeMap<PartitionId, Vec<OwnedRecord>>,
    /// Their ids.
    pub retried: Vec<i64>,
}

impl Script {
    pub fn add_records(&mut self, records: impl IntoIterator<Item = (PartitionId, OwnedRecord)>) {
        records.into_iter().for_each(|(id, record)| self.records.entry(id).or_default().push(record));
        self.records.values_mut().for_each(|records| records.sort_by_key(|record| record.offset));
    }
}

impl Engine {
    /// Runs and commits one batch on the given lanes.
    pub fn run_script(&mut self, lanes: &Arc<BTreeSet<LaneId>>, script: &Script) -> Result<()> {
        self.doubt_on_error(|engine| {
            // Each round ends the batch or finds a new culprit to leave out.
            loop {
                if engine.in_doubt {
                    engine.reconcile(lanes.clone())?;
                }
                engine.attempt(script)?;
                engine.settle()?;
                if !engine.in_doubt {
                    return Ok(());
                }
            }
        })
    }

    fn attempt(&mut self, script: &Script) -> Result<()> {
        let held = |id: &&PartitionId| self.held.partitions.iter().any(|partition| partition.id == **id);
        if let Some(id) = script.until.keys().chain(script.records.keys()).find(|id| !held(id)) {
            return Err(Error::failed(format!("the job no longer reads {id}; give it a source for that topic")));
        }
        for (id, offset) in &script.left_out {
            if let Some(key) = self.held.keys.get_index_of(id) {
                self.rejects.leave_out(key as u32, *offset);
            }
        }
        self.load_lookups()?;
        let mut batch = Batch::new(script.time.unwrap_or_else(|| self.free_time()));
        if !script.until.is_empty() {
            let stay =
                self.held.partitions.iter().map(|partition| (partition.id.clone(), partition.progress.position.offset));
            let bounds = stay.chain(script.until.clone()).collect();
            self.read(&mut batch, &bounds, &Bounds::new(), Cut::Exact)?;
        }
        for index in 0..self.held.partitions.len() {
            let partition = &self.held.partitions[index];
            let Some(records) = script.records.get(&partition.id) else { continue };
            let watermark = self.held.lanes[&partition.lane].clocks.watermark;
            let mut feeding = Feeding::new(&self.parts, partition, &self.rejects, batch.time, watermark, true);
            feeding.take(&records.iter().map(|record| record.lend(&partition.id)).collect::<Vec<_>>());
            let harvest = feeding.finish();
            batch.add(index, &mut self.held.partitions[index], harvest);
        }
        let news = self.parts.shared.news();
        self.compute_and_submit(batch, &news, Scope::Given(&script.lanes), script.retried.clone()).map(drop)
    }

    /// With an interval it is the tick after the last batch, so that no window's tick is passed over.
    fn free_time(&self) -> Timestamp {
        let latest = self.held.lanes.values().filter_map(|lane| lane.clocks.time).max();
        let now = (self.parts.clock)();
        match (self.parts.plan.settings.interval, latest) {
            (Some(interval), _) => latest.unwrap_or(now).floor(interval) + interval,
            (None, Some(latest)) => now.floor(GRAIN).max(latest + GRAIN),
            (None, None) => now.floor(GRAIN),
        }
    }
}
