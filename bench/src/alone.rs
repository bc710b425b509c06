//! Measurements of onceflow against itself.

use std::time::Duration;

use crate::engine::Run;
use crate::input::{self, Input, now};
use crate::measure::{self, await_totals};
use crate::results::{Metric, median};
use crate::{Bench, Workload};

pub const FEW_KEYS: &str = "few keys";
pub const TENTH_OF_THE_KEYS: &str = "a tenth of the keys";
pub const ALL_KEYS: &str = "all keys";
pub const FULL_BACKLOG: &str = "8 partitions";
pub const TENTH_OF_THE_BACKLOG: &str = "a tenth of the backlog";
pub const MANY_PARTITIONS: &str = "1,000 partitions";
pub const START: &str = "start";

const TOUCHED_KEYS: u64 = 100;
const SMALL_BATCHES: usize = 21;
const TIMED_COMMITS: usize = 9;
const IDLE: Duration = Duration::from_secs(20);
const PAUSE: Duration = Duration::from_millis(50);

/// Stores some keys, then times small batches and a restart.
pub fn keys(bench: &mut Bench) {
    let all = bench.scaled(input::MANY_USERS);
    let sizes = [(FEW_KEYS, 5000), (TENTH_OF_THE_KEYS, all / 10), (ALL_KEYS, all)];
    for engine in bench.turns(Workload::Keys) {
        for (case, keys) in sizes {
            let mut input = Input::empty(input::PARTITIONS, keys, "5");
            // Only users seen twice are written, so a row for each of the last tells that all are stored.
            (0..keys).chain(0..TOUCHED_KEYS).for_each(|user| input.send(user, None));
            input.flush();
            let mut run = bench.launcher.launch(engine, Workload::Keys, &input);
            committed(&mut run, &input);

            let times = (0..SMALL_BATCHES).map(|_| {
                let sent = touch(&mut input);
                (committed(&mut run, &input) - sent) * 1e3
            });
            let small_batch = median(times.collect());
            let memory = run.peak_mib();

            run.process.terminate().expect_code(0);
            touch(&mut input);
            run.relaunch();
            let restart = committed(&mut run, &input) - run.launched;
            input.check_totals(run.database.rows("TABLE totals"), Workload::Keys.threshold());
            let figures =
                vec![(Metric::SmallBatch, small_batch), (Metric::FirstCommit, restart), (Metric::Memory, memory)];
            bench.results.add(case, engine, figures);
        }
    }
}

/// Sends one record for each of a few keys, as one Kafka batch, and returns when they were sent.
fn touch(input: &mut Input) -> f64 {
    let sent = now();
    (0..TOUCHED_KEYS).for_each(|user| input.send(user, Some(0)));
    input.flush();
    sent
}

/// When the last of `input` was committed.
fn committed(run: &mut Run, input: &Input) -> f64 {
    let expected = TOUCHED_KEYS + input.records - input.users();
    await_totals(run, expected, PAUSE).last().expect("a commit").0
}

/// Runs `totals` on less input, and on more partitions.
pub fn scaling(bench: &mut Bench) {
    let turns = bench.turns(Workload::Scaling);
    if turns.is_empty() {
        return;
    }
    let records = bench.scaled(input::TOTALS_RECORDS);
    let inputs = [
        (FULL_BACKLOG, Input::backlog(input::PARTITIONS, records, input::USERS)),
        (TENTH_OF_THE_BACKLOG, Input::backlog(input::PARTITIONS, records / 10, input::USERS)),
        (MANY_PARTITIONS, Input::backlog(1000, records, input::USERS)),
    ];
    for engine in turns {
        for (case, input) in &inputs {
            let figures = measure::backlog(&mut bench.launcher, engine, Workload::Totals, input);
            bench.results.add(case, engine, figures);
        }
    }
}

/// Starts on an empty ledger, then leaves the job with nothing to do.
pub fn start(bench: &mut Bench) {
    for engine in bench.turns(Workload::Start) {
        let input = Input::backlog(input::PARTITIONS, 1000, input::USERS);
        let mut run = bench.launcher.launch(engine, Workload::Start, &input);
        let first = await_totals(&mut run, input.records, Duration::from_millis(10))[0].0;
        input.check_totals(run.database.rows("TABLE totals"), 1);
        let before = run.cpu_seconds();
        std::thread::sleep(IDLE);
        assert!(run.process.is_running(), "the idle job ended");
        let idle = (run.cpu_seconds() - before) / IDLE.as_secs_f64() * 100.0;
        let figures = vec![(Metric::FirstCommit, first - run.launched), (Metric::Idle, idle)];
        bench.results.add(START, engine, figures);
    }
}

/// Gives each lane one record at a time, and takes the commits' durations from the job's log.
pub fn commits(bench: &mut Bench) {
    for engine in bench.turns(Workload::Commits) {
        for partitions in [10, 100, 1000] {
            let mut input = Input::empty(partitions, partitions as u64, "5");
            let mut run = bench.launcher.launch(engine, Workload::Commits, &input);
            for _ in 0..TIMED_COMMITS {
                (0..partitions).for_each(|partition| input.send(partition as u64, Some(partition)));
                input.flush();
                await_totals(&mut run, input.records, PAUSE);
            }
            input.check_totals(run.database.rows("TABLE totals"), 1);
            let log = run.process.terminate().expect_code(0).stderr;
            let lines = log.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).expect("a JSON log"));
            let of_all_lanes = lines.filter(|line| line["records"] == partitions);
            let micros: Vec<_> = of_all_lanes.filter_map(|line| line["committing_us"].as_f64()).collect();
            assert!(!micros.is_empty(), "no batch held all {partitions} lanes; lengthen the interval in lanes.toml");
            bench.results.add(&format!("{partitions} lanes"), engine, vec![(Metric::Commit, median(micros) / 1e3)]);
        }
    }
}
