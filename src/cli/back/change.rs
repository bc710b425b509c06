//! What every changing command does: it shows its plan, and acts only with `--execute`.

use std::collections::BTreeMap;

use clap::Args;
use serde_json::{Map, Value};

use crate::Result;
use crate::cli::output::{Output, Table, printable};
use crate::cli::print;
use crate::kafka::Cluster;
use crate::ledger::StoredJob;
use crate::record::PartitionId;

#[derive(Args)]
pub(super) struct Change {
    /// Make the change. Without this, only the plan is shown
    #[arg(long)]
    pub execute: bool,
    #[command(flatten)]
    pub output: Output,
}

/// Tables and then sentences. As JSON it is one object, with the sentences under `notes`.
#[derive(Default)]
pub(super) struct Report {
    tables: Vec<String>,
    notes: Vec<String>,
    json: Map<String, Value>,
}

impl Report {
    pub fn table(&mut self, name: &str, table: &Table) {
        self.tables.extend((!table.is_empty()).then(|| format!("{table}\n")));
        self.fact(name, table.to_json());
    }

    /// A value for JSON only, which a note should put in words.
    pub fn fact(&mut self, name: &str, value: impl Into<Value>) {
        self.json.insert(name.into(), value.into());
    }

    pub fn note(&mut self, note: impl Into<String>) {
        self.notes.push(note.into());
    }

    pub fn print(mut self, output: Output) -> Result<()> {
        self.fact("notes", self.notes.clone());
        output.either(self.text(), &self.json.into())
    }

    fn text(&self) -> String {
        self.tables.iter().cloned().chain(self.notes.iter().map(|note| printable(note))).collect::<Vec<_>>().join("\n")
    }
}

impl Change {
    /// A preview may be made beside a running job.
    pub fn refuse_while_running(&self, job: &StoredJob) -> Result<()> {
        if self.execute { job.refuse_while_running() } else { Ok(()) }
    }

    /// Shows the plan and, if asked to, calls `act`, which reports anything that the plan could not know.
    pub fn carry_out(&self, mut plan: Report, act: impl FnOnce(&mut Report) -> Result<()>) -> Result<()> {
        if !self.output.is_json() {
            print(plan.text())?;
            plan = Report::default();
        }
        if self.execute {
            act(&mut plan)?;
        }
        plan.fact("executed", self.execute);
        if !self.output.is_json() {
            plan.note(if self.execute { "Done." } else { "Nothing was changed. Add --execute to do this." });
        }
        plan.print(self.output)
    }
}

/// Keeps lag tools right until the job runs again. Nothing reads these offsets back.
pub(super) fn mirror_to_group(cluster: &Cluster, offsets: &BTreeMap<PartitionId, i64>) {
    if !offsets.is_empty()
        && let Err(error) = cluster.set_group_offsets(offsets)
    {
        tracing::info!("the consumer group's lag is stale until the job runs: {error}");
    }
}
