//! A plan together with the inputs and the ledger that it runs on, and whether they fit.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Input, LaneId, Layout, Ledger, Log, OnError, Plan, Shared};
use crate::ledger::Database;
use crate::record::PartitionId;
use crate::sink::SinkKind;
use crate::{Error, Offsets, Result, Timestamp};

/// Each partition found so far, with its source and its topic's identity.
type Discovered = BTreeMap<PartitionId, (usize, Option<String>)>;

pub(crate) struct Parts {
    pub plan: Arc<Plan>,
    pub layout: Layout,
    /// One for each source.
    pub logs: Vec<Arc<dyn Log>>,
    pub ledger: Arc<dyn Ledger>,
    /// For lookups.
    pub database: Option<Database>,
    /// False in a replay, which leaves outside systems alone.
    pub runs_effects: bool,
    pub clock: Box<dyn Fn() -> Timestamp + Send + Sync>,
    pub shared: Arc<Shared>,
    pub(super) discovered: Mutex<Option<Discovered>>,
}

impl Parts {
    /// On the wall clock, and without a database for lookups.
    pub fn new(plan: Arc<Plan>, logs: Vec<Arc<dyn Log>>, ledger: Arc<dyn Ledger>, shared: Arc<Shared>) -> Self {
        let layout = Layout::of(&plan.graph);
        Self {
            plan,
            layout,
            logs,
            ledger,
            database: None,
            runs_effects: true,
            clock: Box::new(Timestamp::now),
            shared,
            discovered: Mutex::default(),
        }
    }

    /// The lanes of the partitions discovered so far, and the first of each stage in any case.
    pub fn all_lanes(&self) -> BTreeSet<LaneId> {
        let (graph, directory) = (&self.plan.graph, self.shared.news().directory);
        let lanes = directory.iter().map(|(id, source)| self.layout.lane(graph.sources[*source].stage, id.number));
        lanes.chain((0..graph.stages.len()).map(|stage| LaneId::new(stage, 0))).collect()
    }
}

/// What a ledger holds of a job's shape.
pub(crate) struct Registration {
    pub layout: Layout,
    /// The signature of each state that has stored entries.
    pub states: BTreeMap<String, String>,
    /// Every state that the job has had, with or without entries.
    pub known_states: BTreeSet<String>,
    pub has_parcels: bool,
}

impl Plan {
    /// Whether the job reads Kafka, and so has a consumer group to deal out its lanes.
    pub fn reads_kafka(&self) -> bool {
        self.graph.sources.iter().any(|source| !matches!(source.input, Input::Other(_)))
    }

    /// Refuses a job that cannot keep its guarantees, without asking any service.
    pub fn check(&self) -> Result<()> {
        let (settings, graph) = (&self.settings, &self.graph);
        settings.check()?;
        if graph.sources.is_empty() {
            return Err(Error::config("the job has no source; add one"));
        }
        let mut names = BTreeSet::new();
        if let Some((_, state)) = graph.states.iter().find(|(_, state)| !names.insert(&state.name)) {
            return Err(Error::config(format!("two steps keep state under the name {:?}; rename one", state.name)));
        }
        match self.needs_ledger().filter(|_| settings.offsets == Offsets::Kafka) {
            Some(need) => Err(Error::config(format!(
                "{need} needs the ledger, which offsets = \"kafka\" does without; remove that setting and name a Postgres database"
            ))),
            None => Ok(()),
        }
    }

    fn needs_ledger(&self) -> Option<String> {
        let state = self.graph.states.first().map(|(_, state)| format!("the state {:?}", state.name));
        let sink = self
            .graph
            .sinks
            .iter()
            .find(|sink| !matches!(sink.kind, SinkKind::Kafka { .. } | SinkKind::Effect | SinkKind::Files { .. }));
        let source = self.graph.sources.iter().find_map(|source| match source.input {
            Input::Other(_) => Some(format!("source {}, which is not Kafka,", source.name)),
            _ if source.on_error == OnError::DeadLetter => {
                Some(format!("keeping dead letters of source {}", source.name))
            }
            _ => source.event_time.as_ref().map(|_| format!("the event time of source {}", source.name)),
        });
        state.or(sink.map(|sink| format!("output {}", sink.name))).or(source)
    }

    /// Checks this version of the job against what earlier ones stored, and returns warnings.
    pub fn check_against(&self, stored: &Registration) -> Result<Vec<String>> {
        let (layout, command) = (Layout::of(&self.graph), |verb| self.settings.command(verb));
        let specs = || self.graph.states.iter().map(|(_, spec)| spec);
        if layout != stored.layout && (stored.has_parcels || !stored.states.is_empty()) {
            let remedy = match stored.has_parcels {
                true => "let the earlier version deliver its outbox first".into(),
                false => format!(
                    "undo the change, or start again with `{} --to-earliest --clear-state --execute`",
                    command("offsets reset")
                ),
            };
            let was = &stored.layout;
            return Err(Error::config(format!(
                "the job ran as {was} and would now run as {layout}, which what it has stored cannot follow; {remedy}"
            )));
        }
        for spec in specs() {
            if let Some(Err(why)) = stored.states.get(&spec.name).map(|signature| spec.fits(signature)) {
                return Err(Error::config(format!(
                    "the stored state {name:?} does not fit this version of the job, and nothing was written: {why}. Undo the \
                     change, or rebuild from the topic with `{} --to-earliest --clear-state --execute`, or start this state \
                     afresh with `{} --drop {name} --execute`",
                    command("offsets reset"),
                    command("state"),
                    name = spec.name,
                )));
            }
        }
        let unclaimed: Vec<_> = stored.states.keys().filter(|name| specs().all(|spec| spec.name != **name)).collect();
        let new: Vec<_> = specs().map(|spec| &spec.name).filter(|name| !stored.known_states.contains(*name)).collect();
        if let (Some(old), Some(new)) = (unclaimed.first(), new.first()) {
            return Err(Error::config(format!(
                "no step claims the stored state {old:?}, and the state {new:?} is new, so a renamed step would start from \
                 nothing. Run `{state} --rename {old}={new} --execute` to keep it, or `{state} --drop {old} --execute`",
                state = command("state"),
            )));
        }
        let unclaimed = unclaimed.iter().map(|name| {
            format!("no step claims the stored state {name:?}, which no longer follows the input; `{} --drop {name} --execute` removes it", command("state"))
        });
        let new = new.iter().map(|name| {
            format!(
                "the state {name:?} is new, so it starts empty and leaves out the records that the job has read so far"
            )
        });
        Ok(unclaimed.chain(new).collect())
    }
}
