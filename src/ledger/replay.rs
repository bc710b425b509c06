//! A ledger for replaying: it reads the job's state as it was, writes copies of its tables, and keeps
//! the rest in memory. It changes nothing of the job's own.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;
use sqlx::PgConnection;

use super::commit::begin_and_write_rows;
use super::{Database, Span, StoredJob, Tables, Writes, run};
use crate::Result;
use crate::engine::{
    Claim, ClaimedLane, Clocks, Commit, CommitError, LaneId, Ledger, SinkId, Started, StoredPartition, Token, View,
};
use crate::record::PartitionId;
use crate::sink::SinkKind;
use crate::sink::table::{TableName, TableWriter, bind_copies};
use crate::state::Blob;

/// What a replay has done so far.
#[derive(Default, Clone)]
pub(crate) struct Replayed {
    pub rows: BTreeMap<TableName, u64>,
    pub records: u64,
    /// For each cause: how many records were set aside, and why the first was.
    pub set_aside: BTreeMap<&'static str, (u64, String)>,
}

#[derive(Default)]
struct Memory {
    partitions: BTreeMap<PartitionId, StoredPartition>,
    lanes: BTreeMap<LaneId, (Token, Clocks)>,
    /// The id of the stored batch that is being run.
    batch: i64,
    replayed: Replayed,
}

pub(crate) struct ReplayLedger {
    job: StoredJob,
    /// The state is as of this batch.
    after: i64,
    tables: Tables,
    memory: Mutex<Memory>,
}

impl ReplayLedger {
    /// Creates the tables in `schema`. `since` is every batch after `after`.
    pub fn open(job: &StoredJob, after: i64, since: &Span, schema: &str) -> Result<Self> {
        let sinks = job.plan.graph.sinks.iter().enumerate().filter_map(|(index, sink)| match &sink.kind {
            SinkKind::Table(table) => Some((SinkId(index), table.clone())),
            _ => None,
        });
        let (ids, sinks): (Vec<_>, Vec<_>) = sinks.unzip();
        let targets =
            job.database.call(Database::QUICK * 3, async |connection| bind_copies(connection, &sinks, schema).await)?;
        let mut memory = Memory::default();
        memory.replayed.rows = targets.iter().map(|target| (target.clone(), 0)).collect();
        for mut partition in since.stored.iter().cloned() {
            if let Some(range) = since.ranges.get(&partition.id) {
                partition.progress = range.from.clone();
            }
            memory.partitions.insert(partition.id.clone(), partition);
        }
        memory.lanes = since.clocks.iter().map(|(lane, clocks)| (*lane, (Token::new_v4(), *clocks))).collect();
        let writers =
            sinks.into_iter().zip(targets).map(|(sink, target)| TableWriter { sink, target, before_images_of: None });
        Ok(Self { job: job.clone(), after, tables: ids.into_iter().zip(writers).collect(), memory: Mutex::new(memory) })
    }

    /// Appended rows get the id of the batch that they are a replay of.
    pub fn begin_batch(&self, id: i64) {
        self.memory.lock().batch = id;
    }

    pub fn offset(&self, id: &PartitionId) -> Option<i64> {
        self.memory.lock().partitions.get(id).map(|partition| partition.progress.position.offset)
    }

    pub fn replayed(&self) -> Replayed {
        self.memory.lock().replayed.clone()
    }
}

impl Ledger for ReplayLedger {
    fn started(&self) -> Result<Started> {
        Ok(Started { sources: BTreeSet::new(), partitions: self.memory.lock().partitions.values().cloned().collect() })
    }

    fn start(&self, _: &[String], partitions: &[StoredPartition]) -> Result<()> {
        let mut memory = self.memory.lock();
        for new in partitions {
            memory.partitions.entry(new.id.clone()).or_insert_with(|| new.clone());
        }
        Ok(())
    }

    /// Nobody else claims, so the tokens stay, and the engine never loads a lane's state twice.
    fn claim(&self, lanes: &BTreeSet<LaneId>) -> Result<Claim> {
        let mut memory = self.memory.lock();
        let claimed = lanes.iter().map(|lane| {
            let (token, clocks) = *memory.lanes.entry(*lane).or_default();
            ClaimedLane { lane: *lane, found: token, token, clocks }
        });
        Ok(Claim { lanes: claimed.collect(), partitions: memory.partitions.values().cloned().collect() })
    }

    fn state(&self, lane: LaneId, _: Token, name: &str) -> Result<Vec<Blob>> {
        self.job.state_log(lane, name, self.after)
    }

    fn commit(&self, mut commit: Commit) -> Result<i64, CommitError> {
        let (mut rows, batch) = (Writes::sort(std::mem::take(&mut commit.writes)).rows, self.memory.lock().batch);
        if !rows.is_empty() {
            let written = self.job.database.call(Database::SLOW, async |connection| {
                let id = async |_: &mut PgConnection| Ok(batch);
                let written = begin_and_write_rows(connection, &self.job.plan, &self.tables, &mut rows, id).await?;
                if written.is_ok() {
                    run(connection, "COMMIT").await?;
                }
                Ok(written)
            })?;
            written.map_err(CommitError::Refused)?;
        }
        let Memory { partitions, lanes, replayed, .. } = &mut *self.memory.lock();
        for (sink, pieces) in &rows {
            let count: usize = pieces.iter().map(|piece| piece.len()).sum();
            *replayed.rows.entry(self.tables[sink].target.clone()).or_default() += count as u64;
        }
        for aside in commit.set_aside {
            let example = || format!("{}, offset {}: {}", aside.partition, aside.record.offset, aside.reason);
            replayed.set_aside.entry(aside.cause.name()).or_insert_with(|| (0, example())).0 += 1;
        }
        for lane in commit.lanes {
            let clocks = Clocks { time: Some(commit.time), watermark: lane.history.watermark };
            lanes.insert(lane.history.lane, (lane.next_token, clocks));
            for range in lane.history.ranges {
                replayed.records +=
                    if range.from.position.offset < range.until.position.offset { range.records } else { 0 };
                partitions.entry(range.partition).and_modify(|partition| partition.progress = range.until);
            }
        }
        Ok(batch)
    }

    fn view(&self) -> Result<View> {
        Ok(View::default())
    }
}
