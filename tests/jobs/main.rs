//! The library jobs that the integration tests run as processes. `TEST_JOB` names one.

mod back;
mod flights;
mod library;
mod operations;

use std::process::ExitCode;

use onceflow::Job;

/// Each module knows the names of its own jobs.
const MODULES: &[fn(&str) -> Option<Job>] = &[back::job, flights::job, library::job, operations::job];

fn main() -> ExitCode {
    let name = std::env::var("TEST_JOB").expect("TEST_JOB is set");
    let job = MODULES.iter().find_map(|job| job(&name));
    onceflow::main(job.unwrap_or_else(|| panic!("no test job is called {name}")))
}
