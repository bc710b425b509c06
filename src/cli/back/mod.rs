//! The commands that look into a job's past, or change what it has stored.

mod change;
mod offsets;

use std::sync::Arc;

use clap::{Args, Subcommand};

use super::Of;
use crate::engine::Plan;
use crate::ledger::StoredJob;
use crate::runner::Services;
use crate::{Error, Offsets, Result};

#[derive(Subcommand)]
pub(super) enum Command<J: Args> {
    /// Move the job's offsets
    #[command(subcommand)]
    Offsets(OffsetsCommand<J>),
}

#[derive(Subcommand)]
pub(super) enum OffsetsCommand<J: Args> {
    /// Move the offsets and leave the results as they are
    #[command(after_help = offsets::EXAMPLES)]
    Reset(Of<J, offsets::Options>),
}

impl<J: Args> Command<J> {
    pub fn execute(self, load: impl FnOnce(J) -> Result<Plan>) -> Result<()> {
        let plan = |job| load(job).map(Arc::new);
        match self {
            Self::Offsets(OffsetsCommand::Reset(Of { job, options })) => offsets::reset(&plan(job)?, &options),
        }
    }
}

/// The job's rows in the ledger, of which there may be none yet.
fn open(plan: &Arc<Plan>) -> Result<StoredJob> {
    if plan.settings.offsets == Offsets::Kafka {
        return Err(Error::config(format!(
            "with offsets = \"kafka\" a job has no ledger, and so no history, state, dead letters or outbox; to read \
             records again, use `{}`",
            plan.settings.command("offsets reset")
        )));
    }
    let missing =
        || Error::config("the job names no Postgres database, and so stores nothing; set its URL or DATABASE_URL");
    StoredJob::open(&Services::database(plan)?.ok_or_else(missing)?, plan)
}
