//! Finds partitions, gives new ones their first position, and checks old ones against the ledger.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{Directory, Ends, Parts, Progress, Source, StoredPartition};
use crate::record::PartitionId;
use crate::{Error, Result};

/// Each partition with its source's index and its identity.
type Found = BTreeMap<PartitionId, (usize, Option<String>)>;

impl Parts {
    /// Tells the batch loop which partitions exist. It asks the ledger only when they have changed,
    /// or if `thorough`, since a failover can make the ledger forget some.
    pub fn discover(&self, thorough: bool) -> Result<()> {
        let mut known = self.discovered.lock();
        let found = self.find()?;
        if thorough || known.as_ref() != Some(&found) {
            self.store(&found)?;
            let directory: Directory = found.iter().map(|(id, (source, _))| (id.clone(), *source)).collect();
            self.shared.tell(|news| {
                if *news.directory != directory {
                    news.directory = Arc::new(directory);
                }
            });
            *known = Some(found);
        }
        Ok(())
    }

    /// Tells the batch loop where the partitions end now.
    pub fn measure_ends(&self) -> Result<Arc<Ends>> {
        let (at, directory) = ((self.clock)(), self.shared.news().directory);
        let mut offsets = BTreeMap::new();
        for (source, log) in self.logs.iter().enumerate() {
            let ids: Vec<_> = directory.iter().filter(|(_, of)| **of == source).map(|(id, _)| id.clone()).collect();
            let ends = log.ends(&ids)?;
            offsets.extend(ids.into_iter().zip(ends));
        }
        let ends = Arc::new(Ends { at, offsets });
        self.shared.tell(|news| news.ends = Some(ends.clone()));
        Ok(ends)
    }

    /// Tells the batch loop what other instances have committed.
    pub fn look_at_ledger(&self) -> Result<()> {
        let asked = self.shared.moment();
        let view = Arc::new(self.ledger.view()?);
        self.shared.tell(|news| news.view = Some((asked, view)));
        Ok(())
    }

    fn find(&self) -> Result<Found> {
        let sources = &self.plan.graph.sources;
        let mut found = Found::new();
        for (source, log) in self.logs.iter().enumerate() {
            for partition in log.partitions()? {
                if let Some((other, _)) = found.insert(partition.id.clone(), (source, partition.identity)) {
                    return Err(Error::config(format!(
                        "sources {} and {} both read topic {}; read it once, and use that source for both purposes",
                        sources[other].name, sources[source].name, partition.id.topic
                    )));
                }
            }
        }
        Ok(found)
    }

    fn store(&self, found: &Found) -> Result<()> {
        let sources = &self.plan.graph.sources;
        let started = self.ledger.started()?;
        let stored: BTreeMap<_, _> = started.partitions.iter().map(|partition| (&partition.id, partition)).collect();
        let stored_topics: BTreeSet<_> = stored.keys().map(|id| &id.topic).collect();
        check_partition_counts(sources, found)?;

        let mut groups: BTreeMap<(usize, bool), Vec<PartitionId>> = BTreeMap::new();
        for (id, (source, identity)) in found {
            let grown = stored_topics.contains(&id.topic);
            match stored.get(id) {
                Some(stored) => self.check_identity(stored, identity)?,
                None if grown && sources[*source].keyed_partitions => {
                    return Err(self.keys_have_moved(id, &sources[*source]));
                }
                None => {
                    let first_run = !grown && !started.sources.contains(&sources[*source].name);
                    groups.entry((*source, first_run)).or_default().push(id.clone());
                }
            }
        }

        let mut new = Vec::new();
        for ((source, first_run), ids) in groups {
            for (id, position) in ids.iter().zip(self.logs[source].starts(&ids, first_run)?) {
                tracing::info!(
                    topic = id.topic,
                    partition = id.number,
                    offset = position.offset,
                    "a new partition starts"
                );
                let progress = Progress { position, ..Progress::default() };
                new.push(StoredPartition {
                    id: id.clone(),
                    stage: sources[source].stage,
                    identity: found[id].1.clone(),
                    progress,
                });
            }
        }
        let names: Vec<_> = sources.iter().map(|source| source.name.clone()).collect();
        if !new.is_empty() || names.iter().any(|name| !started.sources.contains(name)) {
            self.ledger.start(&names, &new)?;
        }
        Ok(())
    }

    fn check_identity(&self, stored: &StoredPartition, identity: &Option<String>) -> Result<()> {
        match (&stored.identity, identity) {
            (Some(was), Some(is)) if was != is => Err(Error::failed(format!(
                "topic {topic} has been recreated, or this is another cluster: the stored offsets belong to {was}, and \
                 it is now {is}. To read the new topic, run `{} --topic {topic} --to-earliest --execute`",
                self.plan.settings.command("offsets reset"),
                topic = stored.id.topic,
            ))),
            _ => Ok(()),
        }
    }

    fn keys_have_moved(&self, id: &PartitionId, source: &Source) -> Error {
        Error::failed(format!(
            "topic {} has a new partition {}, so its keys have moved, and the lanes of source {} rely on partitioned_by. \
             Start again with `{} --to-earliest --clear-state --execute`, without partitioned_by while the topic holds \
             records from before it grew",
            id.topic,
            id.number,
            source.name,
            self.plan.settings.command("offsets reset"),
        ))
    }
}

/// Equal keys can only be in equal partition numbers if the topics have equally many.
fn check_partition_counts(sources: &[Source], found: &Found) -> Result<()> {
    let mut counts: BTreeMap<(usize, &str), usize> = BTreeMap::new();
    for (id, (source, _)) in found.iter().filter(|(_, (source, _))| sources[*source].keyed_partitions) {
        *counts.entry((sources[*source].stage, &id.topic)).or_default() += 1;
    }
    let mut pairs = counts.iter().zip(counts.iter().skip(1));
    match pairs.find(|((one, count), (other, other_count))| one.0 == other.0 && count != other_count) {
        None => Ok(()),
        Some((((_, one), count), ((_, other), other_count))) => Err(Error::config(format!(
            "partitioned_by needs topics with equally many partitions, but {one} has {count} and {other} has \
             {other_count}; remove it, or regroup through a repartition topic"
        ))),
    }
}
