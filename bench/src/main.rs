//! Measures onceflow beside Spark, Flink and Kafka Streams on one broker and one Postgres.
//! docs/performance.md describes the method. `make bench` builds and starts what it needs.

mod alone;
mod bare;
mod chart;
mod engine;
mod input;
mod library;
mod measure;
mod report;
mod results;
#[path = "../../tests/it/support/mod.rs"]
mod support;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, ValueEnum};

use engine::{Engine, Launcher};
use input::Input;
use results::Results;

#[derive(Parser)]
#[command(about = "Measures onceflow beside its peers, and checks every result table")]
struct Options {
    /// Leave out the peers, and default to a tenth of the input and one repeat
    #[arg(long)]
    quick: bool,
    /// The size of the input, as a share of the full size [default: 1]
    #[arg(long)]
    scale: Option<f64>,
    /// How often each engine runs each workload [default: 3]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    repeats: Option<u32>,
    /// [default: all]
    #[arg(long, value_delimiter = ',')]
    engines: Vec<Engine>,
    /// [default: all]
    #[arg(long, value_delimiter = ',')]
    workloads: Vec<Workload>,
    /// How long records flow in `latency`; the last third counts [default: 60s]
    #[arg(long, value_parser = humantime::parse_duration)]
    latency_duration: Option<Duration>,
    /// The folder for results.md, results.svg and samples.csv [default: bench-results beside the binaries]
    #[arg(long)]
    output: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
enum Workload {
    /// Count and sum for each of 10,000 users, over 30 million records
    Totals,
    /// The same for 5 million users, over 20 million records, written from a count of 10
    State,
    /// 10 million records appended to a table
    Copy,
    /// `copy` at 10,000 records a second
    Latency,
    /// onceflow alone: a small batch, a restart and memory, by the number of keys stored
    Keys,
    /// onceflow alone: `totals` on a tenth of the backlog, and on 1,000 partitions
    Scaling,
    /// onceflow alone: the first commit on an empty ledger, and CPU when idle
    Start,
    /// onceflow alone: the time that a commit takes, by the number of lanes in it
    Commits,
}

/// What every measurement shares.
struct Bench {
    scale: f64,
    repeats: u32,
    engines: Vec<Engine>,
    launcher: Launcher,
    results: Results,
}

impl Bench {
    fn scaled(&self, full: u64) -> u64 {
        ((full as f64 * self.scale) as u64).max(1000)
    }

    /// The chosen engines that run `workload`, `repeats` times over. They take turns, and
    /// each round starts with another, so that a drift in the machine's speed favours none.
    fn turns(&self, workload: Workload) -> Vec<Engine> {
        let engines: Vec<Engine> = self.engines.iter().copied().filter(|engine| engine.runs(workload)).collect();
        let round = |first| engines.iter().copied().cycle().skip(first).take(engines.len());
        (0..self.repeats as usize).flat_map(round).collect()
    }

    fn backlog(&mut self, workload: Workload, records: u64, users: u64) {
        let turns = self.turns(workload);
        if turns.is_empty() {
            return;
        }
        let input = Input::backlog(input::PARTITIONS, self.scaled(records), users);
        for engine in turns {
            let figures = measure::backlog(&mut self.launcher, engine, workload, &input);
            self.results.add(&name(&workload), engine, figures);
        }
    }

    fn latency(&mut self, duration: Duration) {
        for engine in self.turns(Workload::Latency) {
            let figures = measure::latency(&mut self.launcher, engine, duration);
            self.results.add("latency", engine, figures);
        }
    }
}

/// A choice as the command line spells it.
fn name(choice: &impl ValueEnum) -> String {
    choice.to_possible_value().expect("no choice is hidden").get_name().to_owned()
}

fn chosen<T: ValueEnum>(choices: Vec<T>) -> Vec<T> {
    if choices.is_empty() { T::value_variants().to_vec() } else { choices }
}

fn main() -> std::io::Result<ExitCode> {
    // The engines written in Rust are this program again, so that each has a process to measure.
    if let Ok(engine) = std::env::var("BENCH_ENGINE") {
        let workload = Workload::from_str(&setting::<String>("BENCH_WORKLOAD"), false).expect("a workload");
        match Engine::from_str(&engine, false).expect("an engine") {
            Engine::Bare => bare::run(),
            engine => return Ok(library::run(engine, workload)),
        }
    }

    let options = Options::parse();
    let quick = options.quick;
    let mut engines = chosen(options.engines);
    engines.retain(|engine| !(quick && engine.is_peer()));
    let mut bench = Bench {
        scale: options.scale.unwrap_or(if quick { 0.1 } else { 1.0 }),
        repeats: options.repeats.unwrap_or(if quick { 1 } else { 3 }),
        engines,
        launcher: Launcher::new(),
        results: Results::default(),
    };
    let latency = options.latency_duration.unwrap_or(Duration::from_secs(if quick { 15 } else { 60 }));
    let output = options.output.unwrap_or_else(|| support::build_folder().join("bench-results"));
    std::fs::create_dir_all(&output)?;

    let mut report = String::new();
    for workload in chosen(options.workloads) {
        match workload {
            Workload::Totals => bench.backlog(workload, input::TOTALS_RECORDS, input::USERS),
            Workload::State => bench.backlog(workload, 20_000_000, bench.scaled(input::MANY_USERS)),
            Workload::Copy => bench.backlog(workload, 10_000_000, input::USERS),
            Workload::Latency => bench.latency(latency),
            Workload::Keys => alone::keys(&mut bench),
            Workload::Scaling => alone::scaling(&mut bench),
            Workload::Start => alone::start(&mut bench),
            Workload::Commits => alone::commits(&mut bench),
        }
        // Written as it goes, so that a run that is cut short keeps what it has.
        report = report::markdown(&bench);
        std::fs::write(output.join("results.md"), &report)?;
        std::fs::write(output.join("results.svg"), chart::svg(&bench.results))?;
        std::fs::write(output.join("samples.csv"), bench.results.csv())?;
    }
    println!("{report}");
    eprintln!("The results are in {}", output.display());
    Ok(ExitCode::SUCCESS)
}

/// What the benchmark passed to an engine in the environment.
fn setting<T: std::str::FromStr>(variable: &str) -> T {
    let value = std::env::var(variable).ok().and_then(|value| value.parse().ok());
    value.unwrap_or_else(|| panic!("{variable} is not set"))
}
