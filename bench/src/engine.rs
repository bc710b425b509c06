//! The engines, and how each is started on a fresh database.

use std::collections::HashMap;
use std::process::Command;

use clap::ValueEnum;
use tempfile::TempDir;
use url::Url;

use crate::input::{Input, now};
use crate::support::{Database, JobFile, Launch, Process, Topic, brokers};
use crate::{Workload, name};

const TABLES: &str = r#"
    CREATE TABLE totals ("user" text PRIMARY KEY, n bigint, amount bigint);
    CREATE TABLE events (id bigint, "user" text, kind text, amount bigint, ts bigint, page text);
    CREATE TABLE offsets (part int PRIMARY KEY, next bigint)"#;

/// The packages that Spark and Flink reach into by reflection.
const OPENED_PACKAGES: [&str; 8] = [
    "java.lang",
    "java.lang.invoke",
    "java.io",
    "java.net",
    "java.nio",
    "java.util",
    "java.util.concurrent",
    "sun.nio.ch",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, ValueEnum)]
pub enum Engine {
    /// `onceflow run`, with default settings
    JobFile,
    /// A library job on `map_with_state`, with default settings
    Library,
    /// The same on `update_state_by_key`, for `keys` only
    UpdateState,
    /// librdkafka read in batches, with no stored state and no output
    Bare,
    Spark,
    Flink,
    Streams,
}

impl Engine {
    pub fn label(self) -> &'static str {
        match self {
            Self::JobFile => "onceflow, job file",
            Self::Library => "onceflow, library",
            Self::UpdateState => "update_state_by_key",
            Self::Bare => "bare loop",
            Self::Spark => "Spark DStreams",
            Self::Flink => "Flink",
            Self::Streams => "Kafka Streams",
        }
    }

    pub fn is_peer(self) -> bool {
        matches!(self, Self::Spark | Self::Flink | Self::Streams)
    }

    pub fn runs(self, workload: Workload) -> bool {
        match self {
            Self::Bare => workload == Workload::Totals,
            Self::JobFile => true,
            Self::Library => workload != Workload::Commits,
            Self::UpdateState => workload == Workload::Keys,
            Self::Spark | Self::Flink | Self::Streams => {
                matches!(workload, Workload::Totals | Workload::State | Workload::Copy | Workload::Latency)
            }
        }
    }
}

impl Workload {
    /// The count from which a user's totals are written.
    pub fn threshold(self) -> u64 {
        match self {
            Self::State => 10,
            Self::Keys => 2,
            _ => 1,
        }
    }

    pub fn copies(self) -> bool {
        matches!(self, Self::Copy | Self::Latency)
    }
}

/// An engine at work. Dropping it kills the engine and removes all that it stored.
pub struct Run {
    pub process: Process,
    /// When the process was launched.
    pub launched: f64,
    pub database: Database,
    command: Command,
    _job: JobFile,
    _changelog: Option<Topic>,
}

impl Run {
    /// Starts the same job again, once its process has ended.
    pub fn relaunch(&mut self) {
        self.launched = now();
        self.process = self.command.start();
    }

    /// The CPU time of all its threads so far.
    pub fn cpu_seconds(&self) -> f64 {
        // Linux reports it in hundredths of a second, whatever its own tick.
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.process.id()));
        let stat = stat.expect("the engine still runs");
        let fields = stat.rsplit_once(") ").expect("a name in brackets").1.split(' ');
        fields.skip(11).take(2).map(|ticks| ticks.parse::<f64>().expect("ticks") / 100.0).sum()
    }

    pub fn peak_mib(&self) -> f64 {
        self.process.memory_kib("VmHWM").expect("the engine still runs") as f64 / 1024.0
    }
}

/// Starts engines, and compiles each peer on its first use.
pub struct Launcher {
    classes: TempDir,
    class_paths: HashMap<Engine, String>,
}

impl Launcher {
    pub fn new() -> Self {
        Self { classes: TempDir::new().expect("a temporary folder"), class_paths: HashMap::new() }
    }

    pub fn launch(&mut self, engine: Engine, workload: Workload, input: &Input) -> Run {
        let database = Database::new();
        database.execute(TABLES);
        // No run pays for the pages that the one before it left dirty.
        database.execute("CHECKPOINT");
        let job = JobFile::new(
            &database,
            match workload {
                Workload::Copy | Workload::Latency => include_str!("../jobs/copy.toml"),
                Workload::State | Workload::Keys => include_str!("../jobs/state.toml"),
                Workload::Commits => include_str!("../jobs/lanes.toml"),
                _ => include_str!("../jobs/totals.toml"),
            },
        );
        let mut command = match engine {
            Engine::JobFile => job.command("run"),
            Engine::Spark | Engine::Flink | Engine::Streams => self.java(engine, workload),
            Engine::Library | Engine::UpdateState | Engine::Bare => {
                let mut command = Command::new(std::env::current_exe().expect("this program"));
                command.arg("run");
                command
            }
        };
        command
            .env("DATABASE_URL", database.url())
            .env("JDBC_URL", jdbc_url(database.url()))
            .env("BENCH_ENGINE", name(&engine))
            .env("BENCH_WORKLOAD", name(&workload))
            .env("BENCH_NAME", job.name())
            .env("BENCH_FOLDER", job.folder())
            .env("BENCH_TOPIC", input.topic.name())
            .env("BENCH_RECORDS", input.records.to_string())
            .env("BENCH_THRESHOLD", workload.threshold().to_string());
        if workload == Workload::Commits {
            command.args(["--log-format", "json", "--log-level", "onceflow::engine=debug"]);
        }
        let changelog =
            (engine == Engine::Streams).then(|| Topic::adopt(&brokers(), &format!("{}-totals-changelog", job.name())));
        Run { launched: now(), process: command.start(), database, command, _job: job, _changelog: changelog }
    }

    fn java(&mut self, engine: Engine, workload: Workload) -> Command {
        let class_path = self.class_paths.entry(engine).or_insert_with(|| {
            let mut build = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/build-peer"));
            build.arg(name(&engine)).arg(self.classes.path().join(name(&engine)));
            build.succeed().stdout.trim().to_owned()
        });
        let mut command = Command::new("java");
        command
            .arg(if workload == Workload::State { "-Xmx8g" } else { "-Xmx2g" })
            .args(["-XX:+UseParallelGC", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn"])
            .args(OPENED_PACKAGES.map(|package| format!("--add-opens=java.base/{package}=ALL-UNNAMED")))
            .args(["-cp", class_path, "Peer"])
            .env("SPARK_LOCAL_IP", "127.0.0.1");
        command
    }
}

fn jdbc_url(database_url: &str) -> String {
    let url = Url::parse(database_url).expect("a database URL");
    format!(
        "jdbc:postgresql://{}:{}{}?user={}&password={}",
        url.host_str().expect("a TCP host"),
        url.port().unwrap_or(5432),
        url.path(),
        url.username(),
        url.password().unwrap_or(""),
    )
}
