//! The commands that look into a job's past, or change what it has stored.

mod change;
mod dead_letters;
mod input;
mod offsets;
mod outbox;
mod progress;
mod replay;
mod rewind;
mod state;

use std::sync::Arc;

use clap::{Args, Subcommand};

pub(super) use rewind::rewind_limits;

use super::{Of, ledger_of};
use crate::Result;
use crate::engine::Plan;
use crate::ledger::StoredJob;

#[derive(Subcommand)]
pub(super) enum Command<J: Args> {
    /// Show, rename or drop the job's stored state
    #[command(after_help = state::EXAMPLES)]
    State(Of<J, state::Options>),
    /// Run stored batches again with today's code, into another schema
    #[command(after_help = replay::EXAMPLES)]
    Replay(Of<J, replay::Options>),
    /// Take offsets, state and tables back to just after a batch, together
    #[command(after_help = rewind::EXAMPLES)]
    Rewind(Of<J, rewind::Options>),
    /// Move the job's offsets
    #[command(subcommand)]
    Offsets(OffsetsCommand<J>),
    /// Show, retry or discard the records that the job has set aside
    #[command(subcommand)]
    DeadLetters(DeadLettersCommand<J>),
    /// Mend the delivery of messages and files
    #[command(subcommand)]
    Outbox(OutboxCommand<J>),
}

#[derive(Subcommand)]
pub(super) enum OffsetsCommand<J: Args> {
    /// Move the offsets and leave the results as they are
    #[command(after_help = offsets::EXAMPLES)]
    Reset(Of<J, offsets::Options>),
}

#[derive(Subcommand)]
pub(super) enum DeadLettersCommand<J: Args> {
    /// Show the records, with where they came from and why they were set aside
    #[command(after_help = dead_letters::LIST_EXAMPLES)]
    List(Of<J, dead_letters::ListOptions>),
    /// Feed failed and refused records through the mended job, once
    #[command(after_help = dead_letters::RETRY_EXAMPLES)]
    Retry(Of<J, dead_letters::ChangeOptions>),
    /// Delete dead letters for good
    #[command(after_help = dead_letters::DISCARD_EXAMPLES)]
    Discard(Of<J, dead_letters::ChangeOptions>),
}

#[derive(Subcommand)]
pub(super) enum OutboxCommand<J: Args> {
    /// Go on after the ledger and a destination disagree, accepting that records may arrive twice
    #[command(after_help = outbox::EXAMPLES)]
    Reset(Of<J, outbox::Options>),
}

impl<J: Args> Command<J> {
    pub fn execute(self, load: impl FnOnce(J) -> Result<Plan>) -> Result<()> {
        use DeadLettersCommand::{Discard, List, Retry};
        let plan = |job| load(job).map(Arc::new);
        match self {
            Self::State(Of { job, options }) => state::state(&plan(job)?, &options),
            Self::Replay(Of { job, options }) => replay::replay(&plan(job)?, &options),
            Self::Rewind(Of { job, options }) => rewind::rewind(&plan(job)?, &options),
            Self::Offsets(OffsetsCommand::Reset(Of { job, options })) => offsets::reset(&plan(job)?, &options),
            Self::DeadLetters(List(Of { job, options })) => dead_letters::list(&plan(job)?, &options),
            Self::DeadLetters(Retry(Of { job, options })) => dead_letters::retry(&plan(job)?, &options),
            Self::DeadLetters(Discard(Of { job, options })) => dead_letters::discard(&plan(job)?, &options),
            Self::Outbox(OutboxCommand::Reset(Of { job, options })) => outbox::reset(&plan(job)?, &options),
        }
    }
}

/// The job's rows in the ledger, of which there may be none yet.
fn open(plan: &Arc<Plan>, verb: &str) -> Result<StoredJob> {
    StoredJob::open(&ledger_of(plan, verb)?, plan)
}
