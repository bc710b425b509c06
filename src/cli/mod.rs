//! The commands of the `onceflow` binary, which a library job's binary has too.

mod back;
mod batches;
#[cfg(feature = "sql")]
mod binary;
mod completions;
#[cfg(feature = "sql")]
mod init;
mod logs;
mod output;
#[cfg(feature = "sql")]
mod preview;
mod run;
mod status;
mod stop;
mod validate;

use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};

#[cfg(feature = "sql")]
pub use binary::main_for_job_files;

use crate::engine::Plan;
use crate::ledger::Database;
use crate::runner::Services;
use crate::{Error, ErrorKind, Offsets, Result};

/// The commands that act on a job.
#[derive(Subcommand)]
enum JobCommand<J: Args> {
    /// Run the job until it is stopped
    #[command(after_help = run::EXAMPLES)]
    Run(Of<J, run::Options>),
    /// Check the job, its topics and its tables, and print the plan
    #[command(after_help = validate::EXAMPLES)]
    Validate(Of<J, validate::Options>),
    /// Show how the job is doing: its instances, their problems, and the lag
    #[command(after_help = status::EXAMPLES)]
    Status(Of<J, status::Options>),
    /// List committed batches with their offset ranges
    #[command(after_help = batches::EXAMPLES)]
    Batches(Of<J, batches::Options>),
    /// Ask every instance to stop gracefully, and wait until they have
    #[command(after_help = stop::EXAMPLES)]
    Stop(Of<J, stop::Options>),
    /// Print a script that completes commands in a shell
    #[command(after_help = completions::EXAMPLES)]
    Completions(completions::Options),
    #[command(flatten)]
    Back(back::Command<J>),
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
    /// `P` is the whole program. `load` gets the job's arguments, and whether it must stay offline.
    fn execute<P: CommandFactory>(self, load: impl FnOnce(J, bool) -> Result<Plan>) -> Result<()> {
        let plan = |job, offline| {
            let mut plan = load(job, offline)?;
            plan.settings.fill_from_environment();
            plan.check().map(|()| plan)
        };
        match self {
            Self::Run(Of { job, options }) => run::run(plan(job, false)?, options),
            Self::Validate(Of { job, options }) => validate::validate(plan(job, options.offline)?, &options),
            Self::Status(Of { job, options }) => status::status(&plan(job, false)?, &options),
            Self::Batches(Of { job, options }) => batches::batches(&plan(job, false)?, &options),
            Self::Stop(Of { job, options }) => stop::stop(&plan(job, false)?, &options),
            Self::Completions(options) => completions::completions(P::command(), &options),
            Self::Back(command) => command.execute(|job| plan(job, false)),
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
    // Parsed, so that `run` takes its options from the environment.
    let command = command.or_else(|| Program::parse_from(["onceflow", "run"]).command).expect("run is a command");
    logs.exit(command.execute::<Program>(|_, _| plan))
}

/// The database that holds the job's ledger, for a command that needs one.
fn ledger_of(plan: &Plan, verb: &str) -> Result<Database> {
    let advice = if verb == "stop" { "; send its processes SIGTERM, or give it a stop file" } else { "" };
    let lacking = |why| Error::config(format!("`{verb}` works through the ledger, and the job {why}{advice}"));
    if plan.settings.offsets == Offsets::Kafka {
        return Err(lacking("has none, because it keeps its offsets in Kafka"));
    }
    Services::database(plan)?.ok_or_else(|| lacking("has none, because it names no database"))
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
