//! The check, before a replay or a rewind, that the input still has the batches' records.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::engine::{Log, Plan};
use crate::kafka::Cluster;
use crate::ledger::{Span, StoredJob};
use crate::runner::{self, Services};
use crate::{Error, Result};

pub(super) struct Inputs {
    pub cluster: Option<Arc<Cluster>>,
    /// One for each source.
    pub logs: Vec<Arc<dyn Log>>,
}

/// Refuses a job whose history cannot be used at all.
pub(super) fn check_job(plan: &Plan, job: &StoredJob) -> Result<()> {
    let Some(layout) = &job.layout else {
        return Err(Error::failed(format!(
            "job {} has never run on this database, so it has no history",
            plan.settings.name
        )));
    };
    if layout.0.len() > 1 || plan.graph.stages.len() > 1 {
        return Err(Error::config(format!(
            "the job regroups through a repartition topic, whose records are deleted once read and cannot be taken back, \
             so it can be neither replayed nor rewound; rebuild it with `{} --to-earliest --clear-state`",
            plan.settings.command("offsets reset")
        )));
    }
    Ok(())
}

impl Inputs {
    pub fn open(plan: &Plan) -> Result<Self> {
        let cluster = plan.reads_kafka().then(|| Cluster::connect(&plan.settings)).transpose()?;
        Ok(Self { logs: Services::logs(plan, cluster.as_ref())?, cluster })
    }

    /// Returns warnings.
    pub fn check(&self, plan: &Plan, span: &Span) -> Result<Vec<String>> {
        let mut wanted: BTreeMap<_, _> =
            span.ranges.iter().filter(|(_, range)| range.from.position.offset < range.until).collect();
        let topics: BTreeSet<_> = wanted.keys().map(|id| id.topic.clone()).collect();
        let identities: BTreeMap<_, _> = span.stored.iter().map(|stored| (&stored.id, &stored.identity)).collect();
        let lost = |problem: String| Error::failed(format!("{problem}; nothing was changed. Choose a later batch"));
        for (source, log) in plan.graph.sources.iter().zip(&self.logs) {
            if !log.replayable() {
                return Err(Error::config(format!(
                    "source {} cannot be read a second time, so the job can be neither replayed nor rewound",
                    source.name
                )));
            }
            let mut partitions = log.partitions()?;
            partitions.retain(|partition| wanted.contains_key(&partition.id));
            let ids: Vec<_> = partitions.iter().map(|partition| partition.id.clone()).collect();
            for ((partition, start), end) in partitions.iter().zip(log.starts(&ids, false)?).zip(log.ends(&ids)?) {
                let id = &partition.id;
                let Some(range) = wanted.remove(id) else { continue };
                let from = range.from.position.offset;
                if identities.get(id).is_some_and(|was| was.is_some() && **was != partition.identity) {
                    return Err(Error::failed(format!(
                        "topic {} has been recreated, so the records of these batches are gone; nothing was changed",
                        id.topic
                    )));
                } else if start.offset > from {
                    return Err(lost(format!(
                        "{id}: Kafka no longer has offsets {from}..{}",
                        start.offset.min(range.until)
                    )));
                } else if let Some(end) = end.filter(|end| *end < range.until) {
                    return Err(lost(format!("{id}: the log was truncated, and lacks offsets {end}..{}", range.until)));
                }
            }
        }
        if let Some(id) = wanted.keys().next() {
            return Err(lost(format!("these batches read {id}, which is gone or which the job no longer reads")));
        }
        let Some(cluster) = self.cluster.as_ref().filter(|_| !topics.is_empty()) else { return Ok(Vec::new()) };
        // Reading a topic's settings needs a right that running the job does not.
        let compacted = cluster.compacted(runner::runtime()?, &Vec::from_iter(topics)).unwrap_or_default();
        let warning =
            |topic| format!("Topic {topic} is compacted, so records that later ones have replaced may be gone.");
        Ok(compacted.into_iter().map(warning).collect())
    }
}
