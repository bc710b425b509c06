//! The `onceflow` binary.

fn main() -> std::process::ExitCode {
    onceflow::main_for_job_files()
}
