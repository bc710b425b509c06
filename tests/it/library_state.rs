//! The library's state across upgrades, growth and restarts.

use std::cell::Cell;
use std::process::Command;
use std::time::Duration;

use onceflow::testing::{Capture, TestDriver};
use onceflow::{Job, Message, State, StateSpec, Table};
use serde::{Deserialize, Serialize};

use crate::support::{Database, Finished, Launch, Topic, brokers, eventually, test_job};

struct Deployment {
    database: Database,
    topic: Topic,
}

impl Deployment {
    fn new() -> Self {
        Self { database: Database::new(), topic: Topic::new(1) }
    }

    fn command(&self, version: &str) -> Command {
        let mut command = test_job(&format!("library-{version}"), &self.database);
        command.env("TOPIC", self.topic.name()).arg("run");
        command
    }

    /// Produces `words`, and runs a version of tests/jobs/library.rs until it has caught up.
    fn run(&self, version: &str, words: &[&str]) -> Finished {
        self.topic.produce(words.iter().copied());
        self.command(version).arg("--until-caught-up").finish()
    }

    fn rows(&self, table: &str) -> Vec<String> {
        self.database.rows(&format!("SELECT word, n FROM {table} ORDER BY word"))
    }
}

#[test]
fn case_11_compatible_changes_keep_the_state_and_others_write_nothing() {
    let job = Deployment::new();
    // The last of these goes back to the first version.
    for (version, count) in [("count", 1), ("new-logic", 11), ("new-setting", 12), ("added-field", 1013), ("count", 14)]
    {
        job.run(version, &["a"]).expect_code(0);
        assert_eq!(job.rows("counts"), [format!("a|{count}")], "after {version}");
    }

    let refused = job.run("changed-type", &["b"]).expect_stderr("CountAsText").expect_stderr("serde(from");
    assert_ne!(refused.code, Some(0));
    assert_eq!(job.rows("counts"), ["a|14"]);
    job.run("count", &["a"]).expect_code(0);
    assert_eq!(job.rows("counts"), ["a|15", "b|1"]);

    job.run("migrated", &["a"]).expect_code(0);
    job.run("migrated", &["a", "b"]).expect_code(0);
    assert_eq!(job.rows("counts"), ["a|17", "b|2"]);
}

#[test]
fn case_12_counts_continue_after_an_edit_and_unclaimed_state_is_reported() {
    let job = Deployment::new();
    job.run("count", &["a", "a"]).expect_code(0);
    job.run("edited", &["a", "noise"]).expect_code(0);
    assert_eq!(job.rows("counts"), ["a|3"]);
    assert_eq!(job.rows("doubled"), ["a|2", "noise|2"]);

    job.run("count", &["a"]).expect_code(0).expect_stderr("doubled");
    assert_eq!(job.rows("counts"), ["a|4"]);

    assert_ne!(job.run("renamed", &["a"]).expect_stderr("tally").code, Some(0));
    assert_eq!(job.rows("counts"), ["a|4"]);
}

#[test]
fn case_15_a_timeout_fires_once_after_a_kill_without_input() {
    let job = Deployment::new();
    job.topic.produce(["a"]);
    let mut first = job.command("timeout").start();
    first.wait_until("the timeout is set", || job.database.count("events") > 0);
    first.kill();
    let deadline: f64 = job.database.scalar("SELECT extract(epoch FROM now()) + 3.1");
    eventually("the deadline has passed", || job.database.scalar::<f64>("SELECT extract(epoch FROM now())") > deadline);

    let mut second = job.command("timeout").start();
    second.wait_until("it fires", || job.database.count("events WHERE timed_out = 1") > 0);
    second.kill();
    job.run("timeout", &[]).expect_code(0);
    assert_eq!(job.database.rows("SELECT word, timed_out FROM events ORDER BY 2"), ["a|0", "a|1"]);
}

thread_local! {
    static DECODED: Cell<u64> = const { Cell::new(0) };
}

/// Counts how often it is decoded. The test driver runs everything on its caller's thread.
#[derive(Default, Serialize, Deserialize)]
#[serde(from = "u64")]
struct Watched(u64);

impl From<u64> for Watched {
    fn from(value: u64) -> Self {
        DECODED.set(DECODED.get() + 1);
        Self(value)
    }
}

#[test]
fn case_14_a_batch_costs_what_it_touches_and_expiry_goes_in_steps() {
    const KEYS: u64 = 150_000;
    let (mut driver, job, expired) = (TestDriver::new(), Job::new("large"), Capture::new());
    let spec = StateSpec::new("seen").timeout(Duration::from_secs(60)).on_timeout(|key, _| Some(*key));
    let keys = job.kafka("counts").json::<u64>().flat_map(|count| (0..count).map(|key| (key, ())));
    let results = keys.map_with_state(spec, |_, (), seen: &mut State<Watched>| {
        seen.or_default().0 += 1;
        None
    });
    results.flatten().capture(&expired);
    driver.start(job).unwrap();
    driver.send("counts", 0, Message::json(&KEYS));
    driver.settle().unwrap();

    DECODED.set(0);
    driver.send("counts", 0, Message::json(&100));
    driver.advance(Duration::from_secs(1)).unwrap();
    assert_eq!(DECODED.get(), 200, "each touched key is read once, and checked once when it is written");

    driver.advance(Duration::from_secs(100)).unwrap();
    let steps: Vec<_> = expired.take_batches().iter().map(|(_, keys)| keys.len() as u64).collect();
    assert_eq!(steps.iter().sum::<u64>(), KEYS);
    assert!(steps.iter().all(|step| *step <= 65_536), "{steps:?}");
}

#[test]
fn case_14_a_key_that_grows_without_limit_stops_the_job() {
    let (mut driver, job) = (TestDriver::new(), Job::new("growing").state_limit(100_000));
    let lines = job.kafka("lines").text().key_by(|_| 0);
    let lengths = lines.map_with_state("everything", |_, line, all: &mut State<String>| {
        all.or_default().push_str(&line);
        all.or_default().len()
    });
    lengths.to_postgres(Table::append("lengths").columns(["n"]));
    driver.start(job).unwrap();
    let error = (0..20).find_map(|_| {
        driver.send("lines", 0, Message::text("x".repeat(10_000)));
        driver.settle().err()
    });
    let error = error.expect("the job stops").to_string();
    assert!(error.contains("above its limit") && error.contains("\"everything\""), "{error}");
    assert!((1..10).contains(&driver.rows("lengths").len()));
}

#[test]
fn case_14_ever_new_keys_with_an_expiry_level_off_in_the_ledger() {
    const ROUNDS: i64 = 30;
    const KEYS: i64 = 2000;
    const VALUE_BYTES: i64 = 100;
    let Deployment { database, topic } = Deployment::new();
    let job = Job::new(topic.name()).brokers(brokers()).postgres_url(database.url()).history(Duration::from_millis(1));
    let keys = job.kafka(topic.name()).json::<i64>().flat_map(|round| (0..KEYS).map(move |key| ((round, key), ())));
    let spec = StateSpec::new("recent").timeout(Duration::from_millis(1)).on_timeout(|_, _| Some(("expired", 1)));
    let results = keys.map_with_state(spec, |_, (), noise: &mut State<String>| {
        noise.update((0..VALUE_BYTES).map(|_| fastrand::alphanumeric()).collect());
        None
    });
    let totals = Table::increment("totals", ["what"], ["n"]).column("what", "text").column("n", "bigint");
    results.flatten().reduce_by_key(|a, b| a + b).to_postgres(totals);
    let running = job.start().unwrap();
    for round in 1..=ROUNDS {
        topic.produce([round.to_string()]);
        database.wait_for_rows("SELECT n FROM totals", &[(round * KEYS).to_string()]);
    }
    eventually("the ledger holds a small part of all that was written", || {
        let stored: i64 = database.scalar("SELECT coalesce(sum(length(blob)), 0) FROM onceflow.state");
        stored < ROUNDS * KEYS * VALUE_BYTES / 4
    });
    running.stop();
    running.await_termination().unwrap();
}
