//! `validate`, which changes nothing.

use clap::Args;

use super::print;
use crate::engine::{Plan, SinkId};
use crate::ledger::{self, Database};
use crate::runner::Services;
use crate::sink::SinkKind;
use crate::sink::table::Missing;
use crate::{Error, Offsets, Result};

pub(super) const EXAMPLES: &str = "Examples:
  onceflow validate job.toml
  onceflow validate job.toml --offline";

#[derive(Args)]
pub(super) struct Options {
    /// Check only the job itself, and not its topics and tables
    #[arg(long)]
    pub offline: bool,
    /// Exit with 2 if there is a warning
    #[arg(long)]
    deny_warnings: bool,
}

#[derive(Default)]
struct Findings {
    notes: Vec<String>,
    warnings: Vec<String>,
}

pub(super) fn validate(plan: Plan, options: &Options) -> Result<()> {
    let mut findings = Findings::default();
    if !options.offline {
        check_services(&plan, &mut findings)?;
    }
    let warnings = findings.warnings.iter().map(|warning| format!("warning: {warning}"));
    plan.describe().into_iter().chain(findings.notes).chain(warnings).try_for_each(print)?;
    if options.deny_warnings && !findings.warnings.is_empty() {
        return Err(Error::config("there are warnings, which --deny-warnings refuses"));
    }
    print(if options.offline { "valid, as far as can be told offline" } else { "valid" })
}

fn check_services(plan: &Plan, findings: &mut Findings) -> Result<()> {
    let database = Services::database(plan)?.filter(|_| plan.settings.offsets == Offsets::Postgres);
    if let Some(cluster) = Services::cluster(plan)? {
        Services::check_topics(plan, &cluster, &Services::logs(plan, Some(&cluster))?)?;
    }
    let Some(database) = database else { return Ok(()) };
    database.check_pooler()?;
    database.call(Database::QUICK * 3, async |connection| {
        if ledger::version(connection).await? > 0
            && let Some(stored) = ledger::registration(connection, &plan.settings.name).await?
        {
            findings.warnings = plan.check_against(&stored)?;
        }
        let existing = ledger::bind_tables(connection, plan, Missing::Report).await?;
        for (index, sink) in plan.graph.sinks.iter().enumerate() {
            if let (SinkKind::Table(table), false) = (&sink.kind, existing.contains_key(&SinkId(index))) {
                findings
                    .notes
                    .push(format!("table {} does not exist yet, and the first run creates it", table.spec.name));
            }
        }
        findings.notes.extend(super::back::rewind_limits(plan, &existing));
        Ok(())
    })
}
