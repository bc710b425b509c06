//! The lanes that this instance holds, and how they are brought in line with the ledger.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{ClaimedLane, Clocks, Directory, LaneId, Parts, Progress, StateSize, Threads, Token, View};
use crate::record::PartitionId;
use crate::state::{Clock, LoadError, Store};
use crate::{Error, Result, Timestamp};

pub(super) struct Lane {
    /// The ledger's token, as far as we know.
    pub token: Token,
    /// The token of a commit whose outcome we do not know yet.
    pub pending: Option<Token>,
    /// The moment at which `token` became known.
    pub known_since: u64,
    /// After the last batch computed, which may not have committed.
    pub clocks: Clocks,
    /// By [`StateId`](super::StateId); `None` for the states of other stages.
    pub stores: Vec<Option<Store>>,
    /// Indexes into [`Holdings::partitions`].
    pub partitions: Vec<usize>,
    /// A lane with state runs one batch after a claim, so that operators can seed or rewrite.
    pub owes_a_batch: bool,
}

impl Lane {
    pub fn stores_mut(&mut self) -> impl Iterator<Item = &mut Store> {
        self.stores.iter_mut().flatten()
    }

    pub fn next_timer(&self, parts: &Parts, clock: Clock) -> Option<Timestamp> {
        let states = self.stores.iter().zip(&parts.plan.graph.states).filter(|(_, (_, spec))| spec.clock == clock);
        states.filter_map(|(store, _)| store.as_ref()?.next_timer()).min()
    }

    /// The pending commit has happened.
    pub fn confirm(&mut self, moment: u64) {
        if let Some(token) = self.pending.take() {
            (self.token, self.known_since) = (token, moment);
            self.stores_mut().for_each(Store::confirm);
        }
    }
}

pub(super) struct Partition {
    pub id: PartitionId,
    /// What origins call it.
    pub key: u32,
    pub source: usize,
    pub lane: LaneId,
    /// After the last batch computed, which may not have committed.
    pub progress: Progress,
    /// When this process last read a record of it, or first held it.
    pub quiet_since: Timestamp,
    /// Whether its reader has said that it has no more.
    pub caught_up: bool,
}

#[derive(Default)]
pub(super) struct Holdings {
    pub lanes: BTreeMap<LaneId, Lane>,
    /// In the order of their sources and ids.
    pub partitions: Vec<Partition>,
    /// What the lanes and partitions were chosen from.
    pub assigned: Arc<BTreeSet<LaneId>>,
    pub directory: Arc<Directory>,
    /// Every partition ever held, with its source, by key.
    pub keys: indexmap::IndexMap<PartitionId, usize>,
}

impl Holdings {
    /// Claims the assigned lanes and goes on from what the ledger holds. A lane keeps its state in
    /// memory only if the token that the claim replaced proves that state to be the ledger's.
    pub fn reconcile(&mut self, parts: &Parts, threads: &Threads, assigned: Arc<BTreeSet<LaneId>>) -> Result<()> {
        self.lanes.retain(|lane, _| assigned.contains(lane));
        {
            let mut facts = parts.shared.facts.lock();
            facts.lanes.retain(|lane| assigned.contains(lane));
            let kept = self.partitions.iter().filter(|partition| assigned.contains(&partition.lane));
            let kept: BTreeSet<_> = kept.map(|partition| &partition.id).collect();
            facts.committed.retain(|id, _| kept.contains(id));
        }
        let directory = parts.shared.news().directory;
        let claim = parts.ledger.claim(&assigned)?;
        let moment = parts.shared.moment();

        // Settle every kept lane before loading any, so that a failed load costs no other its state.
        let unloaded: Vec<_> = claim.lanes.into_iter().filter(|claimed| !self.keep(claimed, moment)).collect();
        for claimed in unloaded {
            let stores = load_stores(parts, threads, claimed.lane, claimed.token)?;
            let lane = Lane {
                token: claimed.token,
                pending: None,
                known_since: moment,
                clocks: claimed.clocks,
                owes_a_batch: true,
                stores,
                partitions: Vec::new(),
            };
            self.lanes.insert(claimed.lane, lane);
        }

        let stored: BTreeMap<_, _> = claim.partitions.into_iter().map(|stored| (stored.id, stored.progress)).collect();
        self.deal_partitions(parts, &directory, stored)?;
        (self.assigned, self.directory) = (assigned, directory);

        let mut facts = parts.shared.facts.lock();
        facts.lanes = self.lanes.keys().copied().collect();
        facts.committed =
            self.partitions.iter().map(|held| (held.id.clone(), held.progress.position.clone())).collect();
        parts.logs.iter().for_each(|log| log.committed(&facts.committed));
        facts.states = self.state_sizes(parts);
        Ok(())
    }

    /// Whether the lane is in memory and has been taken back to the ledger's state.
    fn keep(&mut self, claimed: &ClaimedLane, moment: u64) -> bool {
        let Some(lane) = self.lanes.get_mut(&claimed.lane) else { return false };
        if lane.pending == Some(claimed.found) {
            lane.confirm(moment);
        }
        if lane.token != claimed.found {
            self.lanes.remove(&claimed.lane);
            return false;
        }
        lane.stores_mut().for_each(Store::roll_back);
        (lane.token, lane.pending, lane.known_since) = (claimed.token, None, moment);
        (lane.clocks, lane.owes_a_batch) = (claimed.clocks, true);
        true
    }

    fn deal_partitions(
        &mut self,
        parts: &Parts,
        directory: &Directory,
        mut stored: BTreeMap<PartitionId, Progress>,
    ) -> Result<()> {
        let quiet: BTreeMap<_, _> = self.partitions.drain(..).map(|held| (held.key, held.quiet_since)).collect();
        for lane in self.lanes.values_mut() {
            lane.partitions.clear();
            lane.owes_a_batch &= lane.stores.iter().any(Option::is_some);
        }
        let mut ordered: Vec<_> = directory.iter().collect();
        ordered.sort_by_key(|(id, source)| (**source, *id));
        for (id, &source) in ordered {
            let lane_id = parts.layout.lane(parts.plan.graph.sources[source].stage, id.number);
            let Some(lane) = self.lanes.get_mut(&lane_id) else { continue };
            let forgotten = || Error::unavailable(format!("the ledger has no offset for {id}"));
            let progress = stored.remove(id).ok_or_else(forgotten)?;
            let key = self.keys.insert_full(id.clone(), source).0 as u32;
            let quiet_since = quiet.get(&key).copied().unwrap_or_else(|| (parts.clock)());
            lane.partitions.push(self.partitions.len());
            self.partitions.push(Partition {
                id: id.clone(),
                key,
                source,
                lane: lane_id,
                progress,
                quiet_since,
                caught_up: false,
            });
        }
        Ok(())
    }

    /// A lane whose token in `view` is not the one that we knew before `view` was asked for.
    pub fn disagrees_with(&self, asked: u64, view: &View) -> Option<LaneId> {
        let settled = self.lanes.iter().filter(|(_, lane)| lane.pending.is_none() && lane.known_since < asked);
        settled.filter(|(id, lane)| view.tokens.get(id) != Some(&lane.token)).map(|(id, _)| *id).next()
    }

    pub fn state_sizes(&self, parts: &Parts) -> Vec<StateSize> {
        let size = |(index, (_, spec)): (usize, &(usize, crate::state::StateSpec))| {
            let stores = || self.lanes.values().filter_map(|lane| lane.stores[index].as_ref());
            StateSize {
                name: spec.name.clone(),
                keys: stores().map(Store::keys).sum::<usize>() as u64,
                bytes: stores().map(Store::memory_bytes).sum::<usize>() as u64,
            }
        };
        parts.plan.graph.states.iter().enumerate().map(size).collect()
    }
}

fn load_stores(parts: &Parts, threads: &Threads, lane: LaneId, token: Token) -> Result<Vec<Option<Store>>> {
    let settings = &parts.plan.settings;
    let mut stores = Vec::new();
    for (stage, spec) in &parts.plan.graph.states {
        if *stage != lane.stage() {
            stores.push(None);
            continue;
        }
        let name = &spec.name;
        let loaded = Store::load(spec, parts.layout.shards(*stage), parts.ledger.state(lane, token, name)?, threads);
        stores.push(Some(loaded.map_err(|error| match error {
            LoadError::Damaged(why) => Error::failed(format!(
                "the stored state {name:?} of lane {lane} is damaged and was not loaded: {why}. Restore the ledger from a \
                 backup, go back to before the damage with `{}`, or start again with `{} --to-earliest --clear-state`",
                settings.command("rewind"),
                settings.command("offsets reset"),
            )),
            LoadError::Incompatible(why) => Error::config(format!(
                "the stored state {name:?} does not fit this version of the job, and nothing was written: {why}. Keep the \
                 stored type readable (give new fields a default, or read both forms with an untagged enum), or start \
                 this state afresh with `{} --drop {name} --execute`",
                settings.command("state"),
            )),
        })?));
    }
    Ok(stores)
}
