//! Job files, and the commands that run them and the library's test jobs.

use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use super::{Database, Finished, Launch, Process, brokers, unique};

/// Kafka properties that let a killed job's successor take over in seconds.
pub const QUICK_SESSION: [(&str, &str); 2] = [("session.timeout.ms", "1500"), ("heartbeat.interval.ms", "200")];

/// The `onceflow` binary, with no arguments yet and no services in its environment.
pub fn onceflow() -> Command {
    // Cargo names the binary to tests, but not to examples.
    match option_env!("CARGO_BIN_EXE_onceflow") {
        Some(path) => command(Path::new(path)),
        None => command(&build_folder().join("onceflow")),
    }
}

/// One of the crate's example targets, which `cargo test` builds.
pub fn example(name: &str) -> Command {
    let path = build_folder().join("examples").join(name);
    assert!(path.exists(), "run `cargo build --example {name}` first");
    command(&path)
}

/// The library job `name` of tests/jobs, on the shared broker and `database`, with no arguments yet.
pub fn test_job(name: &str, database: &Database) -> Command {
    let mut command = example("test-jobs");
    command.env("TEST_JOB", name).env("KAFKA_BROKERS", brokers()).env("DATABASE_URL", database.url());
    command
}

fn command(program: &Path) -> Command {
    let mut command = Command::new(program);
    command.env_remove("KAFKA_BROKERS").env_remove("DATABASE_URL").env("NO_COLOR", "1");
    command
}

/// Where cargo put this profile's binaries.
pub fn build_folder() -> PathBuf {
    let this = std::env::current_exe().expect("the path of this program");
    this.ancestors().nth(2).expect("cargo's folder layout").to_owned()
}

/// A job file in a temporary folder.
pub struct JobFile {
    name: String,
    folder: TempDir,
    database_url: Option<String>,
    brokers: Option<String>,
}

impl JobFile {
    /// A job made of `body`, a unique name, and `[kafka]` and `[postgres]` tables
    /// (unless `body` has them) for the shared broker and `database`.
    pub fn new(database: &Database, body: &str) -> Self {
        Self::with_url(database.url(), body)
    }

    /// The same, for a database behind a proxy or on a test's own server.
    pub fn with_url(database_url: &str, body: &str) -> Self {
        let mut job = Self::exact("");
        job.database_url = Some(database_url.to_owned());
        job.rewrite(body);
        job
    }

    /// The same, with no `[postgres]` table.
    pub fn without_database(body: &str) -> Self {
        let job = Self::exact("");
        job.rewrite(body);
        job
    }

    /// A file that holds `text` and nothing else.
    pub fn exact(text: &str) -> Self {
        let folder = TempDir::new().expect("a temporary folder");
        let job = Self { name: unique("job"), folder, database_url: None, brokers: None };
        job.add_file("job.toml", text);
        job
    }

    /// Uses other brokers than the shared one.
    pub fn on_brokers(mut self, brokers: &str) -> Self {
        self.brokers = Some(brokers.to_owned());
        self
    }

    /// Replaces the body, and keeps the name.
    pub fn rewrite(&self, body: &str) {
        let mut text = format!("name = \"{}\"\n{body}\n", self.name);
        if !body.contains("[kafka]") {
            let properties = QUICK_SESSION.map(|(name, value)| format!("{name:?} = {value:?}"));
            text += "[kafka]\nbrokers = \"${KAFKA_BROKERS}\"\n";
            text += &format!("properties = {{ {} }}\n", properties.join(", "));
        }
        if self.database_url.is_some() && !body.contains("[postgres]") {
            text += "[postgres]\nurl = \"${DATABASE_URL}\"\n";
        }
        self.add_file("job.toml", text);
    }

    /// Writes a file beside the job file, and returns its path.
    pub fn add_file(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        let path = self.folder().join(name);
        std::fs::write(&path, contents).expect("the file is written");
        path
    }

    /// The job's name, which is also its consumer group's.
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn path(&self) -> PathBuf {
        self.folder().join("job.toml")
    }

    /// `onceflow VERB JOB`, run in the job's folder. `verb` may be two words: `"offsets reset"`.
    pub fn command(&self, verb: &str) -> Command {
        let mut command = onceflow();
        command.args(verb.split(' ')).arg(self.path()).current_dir(self.folder());
        let brokers = self.brokers.clone().or_else(|| std::env::var("KAFKA_BROKERS").ok());
        command.envs(brokers.map(|brokers| ("KAFKA_BROKERS", brokers)));
        command.envs(self.database_url.as_ref().map(|url| ("DATABASE_URL", url)));
        command
    }

    /// Starts `onceflow run`.
    pub fn start(&self) -> Process {
        self.command("run").start()
    }

    /// Runs `onceflow run --until-caught-up`, and asserts that it succeeds.
    #[track_caller]
    pub fn catch_up(&self) -> Finished {
        self.try_catch_up().expect_code(0)
    }

    /// Runs `onceflow run --until-caught-up`, whatever its exit code.
    #[track_caller]
    pub fn try_catch_up(&self) -> Finished {
        self.command("run").arg("--until-caught-up").finish()
    }
}
