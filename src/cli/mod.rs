//! The commands of the `onceflow` binary, which a library job's binary has too.

#[cfg(feature = "sql")]
mod binary;
mod logs;
mod output;
#[cfg(feature = "sql")]
mod preview;
mod run;
mod validate;

use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};

#[cfg(feature = "sql")]
pub use binary::main_for_job_files;

use crate::engine::Plan;
use crate::{Error, ErrorKind, Result};

/// The commands that act on a job.
#[derive(Subcommand)]
enum JobCommand<J: Args> {
    /// Run the job until it is stopped
    #[command(after_help = run::EXAMPLES)]
    Run(Of<J, run::Options>),
    /// Check the job, its topics and its tables, and print the plan
    #[command(after_help = validate::EXAMPLES)]
    Validate(Of<J, validate::Options>),
}

/// A command's job and options.
#[derive(Args)]
struct Of<J: Args, O: Args> {
    #[command(flatten)]
    job: J,
    #[command(flatten)]
    options: O,
}

impl<J: Args> JobCommand<J> {
    /// `load` gets the job's arguments, and whether it must stay offline.
    fn execute(self, load: impl FnOnce(J, bool) -> Result<Plan>) -> Result<()> {
        let plan = |job, offline| {
            let mut plan = load(job, offline)?;
            plan.settings.fill_from_environment();
            plan.check().map(|()| plan)
        };
        match self {
            Self::Run(Of { job, options }) => run::run(plan(job, false)?, options),
            Self::Validate(Of { job, options }) => validate::validate(plan(job, options.offline)?, &options),
        }
    }
}

/// A library job is its program, so it takes no argument.
#[derive(Args)]
struct ThisProgram {}

/// A onceflow job. Without a command, it runs.
#[derive(Parser)]
struct Program {
    #[command(subcommand)]
    command: Option<JobCommand<ThisProgram>>,
    #[command(flatten)]
    logs: logs::Options,
}

/// The whole of a library job's `main`.
pub(crate) fn main_for_plan(plan: Result<Plan>) -> ExitCode {
    let Program { command, logs } = Program::parse();
    logs.install();
    let command = command.unwrap_or(JobCommand::Run(Of { job: ThisProgram {}, options: run::Options::default() }));
    logs.exit(command.execute(|_, _| plan))
}

/// Writes to stdout, where `println!` would panic on a closed pipe.
fn print(text: impl std::fmt::Display) -> Result<()> {
    use std::io::Write;
    match writeln!(std::io::stdout().lock(), "{text}") {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(Error::failed(format!("cannot write to stdout: {error}")))
        }
        _ => Ok(()),
    }
}

fn exit_code(error: &Error) -> ExitCode {
    ExitCode::from(if error.kind() == ErrorKind::Config { 2 } else { 1 })
}
