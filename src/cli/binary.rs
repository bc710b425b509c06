//! The `onceflow` binary, whose jobs are job files.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};

use super::{JobCommand, init, logs};
use crate::config;

#[derive(Args)]
struct JobFile {
    /// The job file
    job: PathBuf,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Job(JobCommand<JobFile>),
    Preview(super::preview::Preview),
    /// Print the JSON Schema of job files
    Schema,
    /// Sample a topic, and write a job file to start from
    #[command(after_help = init::EXAMPLES)]
    Init(init::Options),
}

/// Kafka in, Postgres out, every record counted once.
#[derive(Parser)]
#[command(
    name = "onceflow",
    version,
    after_help = "Exit codes: 0 done, 1 failed at run time, 2 bad usage or job file."
)]
struct Onceflow {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logs: logs::Options,
}

/// The whole of the binary's `main`. It is no part of the library's interface.
pub fn main_for_job_files() -> ExitCode {
    let Onceflow { command, logs } = Onceflow::parse();
    logs.install();
    logs.exit(match command {
        Command::Preview(preview) => preview.run(),
        Command::Schema => super::print(config::json_schema()),
        Command::Init(options) => init::init(&options),
        Command::Job(command) => {
            command.execute::<Onceflow>(
                |file, offline| if offline { config::load_offline(&file.job) } else { config::load(&file.job) },
            )
        }
    })
}
