//! `--until-caught-up`: ends a run at the end offsets seen at its start.

use std::collections::BTreeMap;

use super::{Helpers, Services};
use crate::Result;
use crate::engine::Engine;
use crate::kafka::{Cluster, Place};
use crate::record::PartitionId;

pub(super) struct CatchUp {
    /// Each stage is finished, and its output delivered, before the ends of the next are taken.
    stage: usize,
    ends: BTreeMap<PartitionId, Option<i64>>,
}

impl CatchUp {
    pub fn aim(engine: &mut Engine, services: &Services) -> Result<Self> {
        // Read first, so that only a truncated log can end before what it holds.
        let stored = services.parts.ledger.view()?.progress;
        let mut ends = services.parts.measure_ends()?.offsets.clone();
        for (id, end) in &mut ends {
            // Without an end the partition gets a reader, which reports the loss.
            end.take_if(|end| stored.get(id).is_some_and(|progress| progress.position.offset > *end));
        }
        let first_stage = partitions_of(services, 0);
        ends.retain(|id, _| first_stage.binary_search(id).is_ok());
        engine.end_at(ends.iter().filter_map(|(id, end)| Some((id.clone(), (*end)?))).collect());
        Ok(Self { stage: 0, ends })
    }

    /// Partitions that other instances hold count too, so an instance without lanes ends with the rest.
    pub fn is_reached(&mut self, engine: &Engine, services: &Services, helpers: &Helpers) -> Result<bool> {
        let shared = &services.parts.shared;
        let (news, committed) = (shared.news(), shared.facts.lock().committed.clone());
        let offset = |id| {
            committed
                .get(id)
                .or_else(|| Some(&news.view.as_ref()?.1.progress.get(id)?.position))
                .map(|position| position.offset)
        };
        let reached = |(id, end): (_, &Option<i64>)| match end {
            Some(end) => offset(id) >= Some(*end),
            None => committed.contains_key(id) && engine.is_caught_up(id),
        };
        if !engine.is_settled()
            || engine.owes_a_batch()
            || !self.ends.iter().all(reached)
            || !helpers.outbox_is_empty(services)?
        {
            return Ok(false);
        }
        if self.stage + 1 == services.parts.plan.graph.stages.len() {
            return Ok(true);
        }
        // A transaction's commit returns before readers can see it, so the stable end may be short.
        let ids = partitions_of(services, self.stage + 1);
        let ends = Cluster::connect_uncommitted(&services.parts.plan.settings)?.offsets(&ids, Place::End)?;
        (self.stage, self.ends) = (self.stage + 1, ids.into_iter().zip(ends.into_iter().map(Some)).collect());
        self.is_reached(engine, services, helpers)
    }
}

fn partitions_of(services: &Services, stage: usize) -> Vec<PartitionId> {
    let (sources, directory) = (&services.parts.plan.graph.sources, services.parts.shared.news().directory);
    directory.iter().filter(|(_, source)| sources[**source].stage == stage).map(|(id, _)| id.clone()).collect()
}
