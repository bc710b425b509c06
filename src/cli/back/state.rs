//! `state`

use std::collections::BTreeMap;
use std::sync::Arc;

use clap::Args;
use serde_json::{Value, json};

use super::change::{Change, Report};
use crate::cli::output::Table;
use crate::engine::{LaneId, Plan};
use crate::ledger::{StoredJob, StoredState};
use crate::sink::table::Cell;
use crate::state::{Shard, StateSpec, entries};
use crate::{Error, Result};

pub(super) const EXAMPLES: &str = "Examples:
  onceflow state job.toml
  onceflow state job.toml --name totals --key alice --as-of-batch 4100 --format json
  onceflow state job.toml --rename totals=spend --execute
  onceflow state job.toml --drop totals --execute";

#[derive(Args)]
pub(in crate::cli) struct Options {
    /// Show this state's entries, and not the list of states
    #[arg(long, value_name = "STATE", group = "action")]
    name: Option<String>,
    /// Only entries whose key, as shown, contains this text
    #[arg(long, value_name = "TEXT", requires = "name")]
    key: Option<String>,
    /// The most entries to show
    #[arg(long, default_value_t = 100, value_name = "N")]
    limit: usize,
    /// Show the state as it was just after this batch
    #[arg(long, value_name = "N", conflicts_with_all = ["drop", "rename"])]
    as_of_batch: Option<i64>,
    /// Delete a state, which then starts from nothing
    #[arg(long, value_name = "STATE", group = "action")]
    drop: Option<String>,
    /// Hand a stored state to a step that has been renamed
    #[arg(long, value_name = "OLD=NEW", group = "action")]
    rename: Option<String>,
    #[command(flatten)]
    change: Change,
}

pub(super) fn state(plan: &Arc<Plan>, options: &Options) -> Result<()> {
    let job = super::open(plan, "state")?;
    let batch = options.as_of_batch.unwrap_or(i64::MAX);
    job.require_history(batch)?;
    let states = States { plan, stored: job.states(batch)?, job, batch };
    match (&options.drop, &options.rename, &options.name) {
        (Some(name), ..) => states.drop(name, &options.change),
        (_, Some(names), _) => states.rename(names, &options.change),
        _ if options.change.execute => Err(Error::config("--execute needs --drop or --rename")),
        (.., Some(name)) => options.change.output.table(&states.entries(name, options)?),
        _ => options.change.output.table(&states.list()?),
    }
}

struct States<'a> {
    plan: &'a Plan,
    job: StoredJob,
    batch: i64,
    stored: Vec<StoredState>,
}

impl States<'_> {
    fn spec(&self, name: &str) -> Option<&StateSpec> {
        self.plan.graph.states.iter().map(|(_, spec)| spec).find(|spec| spec.name == name)
    }

    fn find(&self, name: &str) -> Result<&StoredState> {
        self.stored.iter().find(|stored| stored.name == name).ok_or_else(|| {
            let names: Vec<_> = self.stored.iter().map(|stored| format!("{:?}", stored.name)).collect();
            let known = if names.is_empty() { "none".into() } else { names.join(", ") };
            Error::config(format!("the job has stored no state called {name:?}; it has {known}"))
        })
    }

    /// Unpacks one shard at a time, and passes on what is wrong with a damaged one.
    fn visit(
        &self,
        state: &StoredState,
        mut visit: impl FnMut(LaneId, Result<Shard, String>) -> Result<()>,
    ) -> Result<()> {
        for lane in &state.lanes {
            for blobs in
                self.job.state_log(*lane, &state.name, self.batch)?.chunk_by(|one, next| one.shard == next.shard)
            {
                visit(*lane, entries(blobs))?;
            }
        }
        Ok(())
    }

    fn list(&self) -> Result<Table> {
        let mut table = Table::new(["name", "entries", "lanes", "stored_bytes", "last_batch", "status"]);
        for state in &self.stored {
            let mut count = Some(0);
            self.visit(state, |_, shard| {
                count = count.zip(shard.ok()).map(|(count, shard)| count + shard.len());
                Ok(())
            })?;
            let status = match self.spec(&state.name) {
                _ if count.is_none() => "damaged",
                None if state.lanes.is_empty() => continue,
                None => "no step claims it",
                Some(spec) if !state.lanes.is_empty() && spec.fits(&state.signature).is_err() => "does not fit the job",
                Some(_) => "in use",
            };
            let StoredState { name, lanes, bytes, last_batch, .. } = state;
            table.push([json!(name), json!(count), json!(lanes.len()), json!(bytes), json!(last_batch), json!(status)]);
        }
        Ok(table)
    }

    /// The first entries in the order of their keys' bytes, so that only those need decoding.
    fn entries(&self, name: &str, options: &Options) -> Result<Table> {
        let state = self.find(name)?;
        let show =
            self.spec(name).filter(|spec| spec.fits(&state.signature).is_ok()).and_then(|spec| spec.show.as_ref());
        let hex = |bytes: &[u8]| json!(Cell::Bytes(bytes).to_string());
        let is_wanted = |key: &Value| {
            options
                .key
                .as_ref()
                .is_none_or(|text| key.as_str().map_or_else(|| key.to_string(), String::from).contains(text))
        };
        let keep = options.limit.saturating_add(1);
        let mut first = BTreeMap::new();
        self.visit(state, |lane, shard| {
            let shard =
                shard.map_err(|why| Error::failed(format!("the state {name:?} of lane {lane} is damaged: {why}")))?;
            let mut entries: Vec<_> = shard.iter().collect();
            entries.sort_unstable_by_key(|(key, _)| *key);
            let rows = entries.into_iter().filter_map(|(bytes, entry)| {
                let (key, value) = show.map_or_else(|| (hex(bytes), hex(entry.value)), |show| show(bytes, entry.value));
                // An operator shows its bookkeeping as two nulls.
                let shown = !(key.is_null() && value.is_null()) && is_wanted(&key);
                shown.then(|| ((bytes.to_vec(), lane), [json!(lane.to_string()), key, value, json!(entry.timer)]))
            });
            first.extend(rows.take(keep));
            while first.len() > keep {
                first.pop_last();
            }
            Ok(())
        })?;
        if first.len() > options.limit {
            tracing::info!("there are more than {} entries; raise --limit, or choose with --key", options.limit);
        }
        let mut table = Table::new(["lane", "key", "value", "timer"]);
        first.into_values().take(options.limit).for_each(|row| table.push(row));
        Ok(table)
    }

    fn drop(&self, name: &str, change: &Change) -> Result<()> {
        change.refuse_while_running(&self.job)?;
        let (state, in_use) = (self.find(name)?, self.spec(name).is_some());
        let mut report = Report::default();
        report.note(format!("The state {name:?} is deleted, with its history: {} bytes.", state.bytes));
        if in_use {
            report.note(
                "Its step goes on from nothing at the stored offsets, and replaces rows as their keys come again.",
            );
            report.note("History starts anew: replay and rewind will not reach back past this.");
        }
        change.carry_out(report, |_| self.job.drop_state(name, in_use))
    }

    fn rename(&self, names: &str, change: &Change) -> Result<()> {
        change.refuse_while_running(&self.job)?;
        // A name may itself hold a `=`.
        let splits = || names.match_indices('=').map(|(at, _)| (&names[..at], &names[at + 1..]));
        let (old, new) = splits()
            .find(|(old, _)| self.find(old).is_ok())
            .or_else(|| splits().next())
            .ok_or_else(|| Error::config("write --rename OLD=NEW"))?;
        let state = self.find(old)?;
        let problem = match self.spec(new) {
            _ if self.spec(old).is_some() => {
                format!("a step still keeps its state as {old:?}; rename it in the job first")
            }
            None => format!("no step of the job keeps a state called {new:?}; check the name"),
            Some(_) if self.find(new).is_ok_and(|stored| !stored.lanes.is_empty()) => {
                format!("the job has already stored a state {new:?}; drop that first")
            }
            Some(spec) => match spec.fits(&state.signature) {
                Err(why) => format!("the stored state {old:?} does not fit the step {new:?}: {why}"),
                Ok(()) => {
                    let mut report = Report::default();
                    report.note(format!("The state {old:?} becomes {new:?}, with its history."));
                    return change.carry_out(report, |_| self.job.rename_state(old, new));
                }
            },
        };
        Err(Error::config(problem))
    }
}
