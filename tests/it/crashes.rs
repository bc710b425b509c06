//! Jobs that are killed or cut off around their commits count every record once.
//!
//! `FLIGHTS` may name a JSON Lines file of flights to use in place of the generated ones.

use std::process::Command;

use serde_json::json;

use crate::reading::{appending, assert_seen, numbers};
use crate::support::{Database, JobFile, Launch, Proxy, Topic, eventually, test_job};

struct Flights {
    database: Database,
    topic: Topic,
    count: i64,
    kills: i64,
}

impl Flights {
    /// Puts the same flights in a topic and in the table `input`.
    fn load() -> Self {
        let (lines, kills) = match std::env::var("FLIGHTS") {
            Ok(path) => (std::fs::read_to_string(path).unwrap().lines().map(str::to_owned).collect(), 25),
            Err(_) => (generated(), 5),
        };
        let (database, topic) = (Database::new(), Topic::new(8));
        topic.produce(lines.iter().map(String::as_str));
        database.execute("CREATE TABLE lines (line json)");
        database.copy_in("COPY lines FROM STDIN", lines.join("\n").as_bytes());
        database.execute(
            "CREATE TABLE input AS SELECT flight.* FROM lines,
             json_to_record(line) AS flight (id bigint, carrier text, tailnum text, scheduled timestamptz, dep_delay int)",
        );
        Self { database, topic, count: lines.len() as i64, kills }
    }

    /// Small enough that a run cannot finish before its kill.
    fn batch_size(&self) -> i64 {
        self.count / self.kills / 20
    }

    /// Kills each run a random while after it has committed something, and lets the last one finish.
    fn run_with_kills(&self, job: impl Fn() -> Command) {
        let mut random = fastrand::Rng::with_seed(3);
        let stored = || self.database.count("departures");
        for _ in 0..self.kills {
            let goal = stored() + random.i64(1..self.count / self.kills / 3);
            let mut process = job().start();
            process.wait_until("the run has committed", || stored() >= goal);
            process.kill();
            assert!(stored() < self.count, "the job was killed after its work was done");
        }
        job().arg("--until-caught-up").succeed();
    }

    fn assert_tables_are_exact(&self) {
        const COLUMNS: &str = "id, carrier, tailnum, dep_delay";
        let database = &self.database;
        database
            .assert_same_rows(&format!("SELECT {COLUMNS} FROM departures"), &format!("SELECT {COLUMNS} FROM input"));
        for key in ["carrier", "tailnum"] {
            database.assert_same_rows(
                &format!("SELECT {key}, flights, total::numeric, round(mean::numeric, 6) FROM by_{key}"),
                &format!("SELECT {key}, count(*), sum(dep_delay), round(avg(dep_delay), 6) FROM input GROUP BY 1"),
            );
        }
    }
}

fn generated() -> Vec<String> {
    let mut random = fastrand::Rng::with_seed(1);
    let flight = |id| {
        json!({
            "id": id,
            "carrier": format!("C{}", random.u8(..12)),
            "tailnum": (random.u8(..50) > 0).then(|| format!("N{}", random.u16(..900))),
            "dep_delay": (random.u8(..30) > 0).then(|| random.i32(-20..300)),
        })
    };
    (0..10_000).map(flight).map(|flight| flight.to_string()).collect()
}

#[test]
fn a_job_file_that_is_killed_again_and_again_gives_postgres_own_answer() {
    let flights = Flights::load();
    let totals = |key: &str| {
        format!(
            "[sinks.by_{key}]
             table = 'by_{key}'
             query = '''SELECT {key}, count(*) AS flights, sum(dep_delay) AS total, avg(dep_delay) AS mean
                        FROM flights GROUP BY {key}'''"
        )
    };
    let body = format!(
        "[batch]
         max_records = {}
         [sources.flights]
         topic = '{}'
         columns = {{ id = 'bigint', carrier = 'text', tailnum = 'text', dep_delay = 'int' }}
         [sinks.departures]
         table = 'departures'
         query = 'SELECT * FROM flights'
         {}
         {}",
        flights.batch_size(),
        flights.topic,
        totals("carrier"),
        totals("tailnum"),
    );
    let job = JobFile::new(&flights.database, &body);
    flights.run_with_kills(|| job.command("run"));
    flights.assert_tables_are_exact();
}

#[test]
fn a_library_job_that_is_killed_again_and_again_gives_postgres_own_answer() {
    let flights = Flights::load();
    flights.run_with_kills(|| {
        let mut job = test_job("flights", &flights.database);
        job.arg("run").env("TOPIC", flights.topic.name()).env("MAX_RECORDS", flights.batch_size().to_string());
        job
    });
    flights.assert_tables_are_exact();
}

/// Version `version` marks the rows that it appends, and counts every record.
fn versioned(topic: &Topic, version: i64) -> String {
    format!(
        "[batch]
         max_records = {}
         [sources.input]
         topic = '{topic}'
         columns = {{ n = 'bigint' }}
         [sinks.seen]
         table = 'seen'
         query = 'SELECT n, {version} AS version FROM input'
         [sinks.total]
         table = 'total'
         query = 'SELECT count(*) AS records, sum(n) AS sum FROM input'",
        7 * version
    )
}

#[test]
fn case_13_each_record_takes_effect_once_though_the_logic_changes_after_every_crash() {
    let (database, topic) = (Database::new(), Topic::new(3));
    let job = JobFile::new(&database, &versioned(&topic, 1));
    let waits_for = |lock: &str| {
        database.count(&format!("pg_stat_activity WHERE datname = current_database() AND wait_event = '{lock}'")) > 0
    };
    topic.produce(numbers(0..100));
    job.catch_up();

    // Killed before the commit, with rows already written in the transaction.
    job.rewrite(&versioned(&topic, 2));
    let mut process = job.start();
    process.wait_for_log("holding 1 lane");
    let lock = database.hold("LOCK TABLE total IN EXCLUSIVE MODE");
    topic.produce(numbers(100..200));
    process.wait_until("the commit waits", || waits_for("relation"));
    process.kill();
    drop(lock);
    assert_seen(&database, 0..100);

    // Killed during COMMIT, which a deferred trigger holds up and which then succeeds. The job has
    // its tables' deferred constraints checked early, so another trigger defers this one again.
    database.execute(
        "CREATE FUNCTION pause() RETURNS trigger LANGUAGE plpgsql
         AS 'BEGIN PERFORM pg_advisory_xact_lock(1); RETURN NULL; END';
         CREATE FUNCTION defer() RETURNS trigger LANGUAGE plpgsql
         AS 'BEGIN SET CONSTRAINTS ALL DEFERRED; RETURN NEW; END';
         CREATE TRIGGER defer BEFORE UPDATE ON onceflow.offsets FOR EACH ROW EXECUTE FUNCTION defer();
         CREATE CONSTRAINT TRIGGER pause AFTER UPDATE ON onceflow.offsets INITIALLY DEFERRED
         FOR EACH ROW EXECUTE FUNCTION pause()",
    );
    let lock = database.hold("SELECT pg_advisory_xact_lock(1)");
    job.rewrite(&versioned(&topic, 3));
    let mut process = job.start();
    process.wait_until("COMMIT waits", || waits_for("advisory"));
    process.kill();
    drop(lock);
    eventually("the dead job's commit ends", || database.count("seen WHERE version = 3") > 0);

    // Killed after its commits.
    job.rewrite(&versioned(&topic, 4));
    let mut process = job.start();
    process.wait_until("it has committed", || database.count("seen WHERE version = 4") > 0);
    process.kill();

    topic.produce(numbers(200..300));
    job.rewrite(&versioned(&topic, 5));
    job.catch_up();
    assert_seen(&database, 0..300);
    assert_eq!(database.rows("SELECT DISTINCT version FROM seen ORDER BY 1"), ["1", "3", "4", "5"]);
    assert_eq!(database.rows("SELECT records, sum FROM total"), ["300|44850"]);
}

#[test]
fn a_commit_is_neither_lost_nor_repeated_when_its_connection_is_cut() {
    let (database, topic) = (Database::new(), Topic::new(2));
    let proxy = Proxy::new(database.url());
    let total = "[sinks.total]\ntable = 'total'\nquery = 'SELECT count(*) AS records FROM input'";
    let job = JobFile::with_url(proxy.url(), &appending(&format!("topic = '{topic}'"), total));
    let mut process = job.start();
    process.wait_for_log("holding 1 lane");
    for round in 0..6 {
        if round % 2 == 0 {
            proxy.cut_after_next_commit()
        } else {
            proxy.cut_before_next_commit()
        }
        topic.produce(numbers(round * 10..round * 10 + 10));
        process.wait_until("the records are in", || database.count("seen") >= round * 10 + 10);
    }
    process.terminate().expect_code(0);
    assert_eq!(proxy.cuts(), 6);
    assert_seen(&database, 0..60);
    assert_eq!(database.rows("SELECT records FROM total"), ["60"]);
}
