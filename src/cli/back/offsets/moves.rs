//! Works out each partition's move from what is stored and what Kafka has.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::target::{Scope, Target};
use crate::engine::{Input, Plan, Position, Progress, StoredPartition};
use crate::kafka::{Cluster, Place};
use crate::record::PartitionId;
use crate::runner::Services;
use crate::{Error, Result};

pub(super) struct Move {
    /// The partition at its new position.
    pub to: StoredPartition,
    /// `None` if no offset is stored for this partition of this topic.
    pub from: Option<i64>,
    /// Whether the stored offset was of an earlier topic of the same name.
    pub recreated: bool,
    /// The offset that was asked for, which the partition may not have.
    pub asked: i64,
    pub start: i64,
    pub end: i64,
}

impl Move {
    pub fn offset(&self) -> i64 {
        self.to.progress.position.offset
    }

    /// What the move means for the records.
    pub fn effect(&self) -> String {
        let to = self.offset();
        let effect = match self.from {
            None if self.recreated => format!("starts the recreated topic at {to}"),
            None => format!("starts at {to}"),
            Some(from) if from < to => format!("skips {from}..{to}"),
            Some(from) if from > to => format!("reads {to}..{from} again"),
            Some(_) => "stays".into(),
        };
        if self.asked == to { effect } else { format!("{effect} (it has no offset {})", self.asked) }
    }
}

pub(super) struct Moves {
    pub moves: Vec<Move>,
    /// Stored partitions that a recreated topic no longer has.
    pub gone: Vec<PartitionId>,
    /// A topic whose number of partitions has changed, and whose source relies on the partitioning.
    pub rekeyed: Option<String>,
}

/// `stored` looks up what is stored, given the partitions that exist.
pub(super) fn work_out(
    plan: &Plan,
    cluster: &Arc<Cluster>,
    target: &Target,
    scopes: &[Scope],
    stored: impl FnOnce(&[PartitionId]) -> Result<Vec<StoredPartition>>,
) -> Result<Moves> {
    let (sources, logs) = (&plan.graph.sources, Services::logs(plan, Some(cluster))?);
    let mut found = BTreeMap::new();
    for (source, log) in logs.iter().enumerate().filter(|(at, _)| matches!(sources[*at].input, Input::Kafka { .. })) {
        found.extend(log.partitions()?.into_iter().map(|partition| (partition.id, (source, partition.identity))));
    }
    if found.is_empty() {
        return Err(Error::failed("no topic matches the job's pattern, so it has no offsets to move"));
    }
    let stored = stored(&found.keys().cloned().collect::<Vec<_>>())?;
    let stored: BTreeMap<_, _> = stored.into_iter().map(|partition| (partition.id.clone(), partition)).collect();
    let valid = |id: &PartitionId| stored.get(id).filter(|was| was.identity.is_none() || was.identity == found[id].1);
    let current: BTreeMap<_, _> =
        found.keys().map(|id| (id.clone(), valid(id).map(|was| was.progress.position.offset))).collect();
    let mut asked = target.resolve(cluster, scopes, &current)?;

    // The job takes a topic with some offsets for one that has grown, so its first offsets are stored whole.
    let topics: BTreeSet<_> = asked.keys().map(|id| id.topic.clone()).collect();
    let stored_topics: BTreeSet<_> = stored.keys().map(|id| &id.topic).collect();
    for (source, log) in logs.iter().enumerate() {
        let ids: Vec<_> = found.iter().filter(|(_, (of, _))| *of == source).map(|(id, _)| id.clone()).collect();
        let is_left = |id: &PartitionId| topics.contains(&id.topic) && !stored_topics.contains(&id.topic);
        if ids.iter().any(|id| is_left(id) && !asked.contains_key(id)) {
            let first_run = ids.iter().all(|id| !stored.contains_key(id));
            for (id, start) in ids.iter().zip(log.starts(&ids, first_run)?).filter(|(id, _)| is_left(id)) {
                asked.entry(id.clone()).or_insert(start.offset);
            }
        }
    }

    let ids: Vec<_> = asked.keys().cloned().collect();
    let (starts, ends) = (cluster.offsets(&ids, Place::Start)?, cluster.offsets(&ids, Place::End)?);
    let moves = asked.into_iter().zip(starts).zip(ends).map(|(((id, asked), start), end)| {
        let (source, identity) = found[&id].clone();
        let newest = valid(&id).and_then(|was| was.progress.newest);
        let progress = Progress { position: Position::at(asked.min(end).max(start)), newest, ..Progress::default() };
        let (from, recreated) = (current[&id], stored.contains_key(&id) && valid(&id).is_none());
        let to = StoredPartition { id, stage: sources[source].stage, identity, progress };
        Move { to, from, recreated, asked, start, end }
    });
    let moves: Vec<_> = moves.collect();
    let recreated: BTreeSet<_> = moves.iter().filter(|moved| moved.recreated).map(|moved| &moved.to.id.topic).collect();
    let gone: Vec<_> =
        stored.keys().filter(|id| recreated.contains(&id.topic) && !found.contains_key(id)).cloned().collect();
    let added = ids.iter().filter(|id| stored_topics.contains(&id.topic) && !stored.contains_key(id));
    let is_keyed = |id: &&PartitionId| sources[found[&PartitionId::new(&id.topic, 0)].0].keyed_partitions;
    let rekeyed = added.chain(&gone).find(is_keyed).map(|id| id.topic.clone());
    Ok(Moves { moves, gone, rekeyed })
}

/// Stored regroup partitions at their ends, and those that are gone. What the old state's job left in
/// them would otherwise be counted beside the same records read again.
pub(super) fn empty_regroups(
    plan: &Plan,
    stored: Vec<StoredPartition>,
) -> Result<(Vec<StoredPartition>, Vec<PartitionId>)> {
    let regrouped: Vec<_> = stored.into_iter().filter(|partition| partition.stage > 0).collect();
    if regrouped.is_empty() {
        return Ok(Default::default());
    }
    let cluster = Cluster::connect_uncommitted(&plan.settings)?;
    let topics = cluster.describe(&regrouped.iter().map(|partition| partition.id.topic.clone()).collect::<Vec<_>>())?;
    let exists = |id: &PartitionId| topics.get(&id.topic).is_some_and(|topic| id.number < topic.partitions);
    let (mut kept, gone): (Vec<_>, Vec<_>) = regrouped.into_iter().partition(|partition| exists(&partition.id));
    let ends = cluster.offsets(&kept.iter().map(|partition| partition.id.clone()).collect::<Vec<_>>(), Place::End)?;
    for (partition, end) in kept.iter_mut().zip(ends) {
        partition.identity = Some(topics[&partition.id.topic].identity.clone());
        partition.progress = Progress { position: Position::at(end), ..Progress::default() };
    }
    Ok((kept, gone.into_iter().map(|partition| partition.id).collect()))
}
