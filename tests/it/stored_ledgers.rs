//! A ledger that any release has written opens, and its jobs run on.
//!
//! The jobs and their first input are fixed for good, because the stored ledgers hold their results.
//! With `STORE_LEDGER=tests/data/ledgers/format-N.sql`, the first test adds a ledger of today's format.

use std::ops::Range;
use std::process::Command;

use serde_json::json;

use crate::reading::{appending, numbers};
use crate::support::{Database, JobFile, Launch, Record, Topic, test_job};

const FIRST: Range<i64> = 0..60;
const SECOND: Range<i64> = 60..120;

const AGGREGATES: &str =
    "count(*) AS n, count(DISTINCT tailnum) AS planes, sum(dep_delay) AS total, sum(fare) AS fares,
    min(tailnum) AS low, max(dep_delay) AS high, round(avg(dep_delay)::numeric(20,8), 4) AS mean,
    round(stddev(dep_delay)::numeric(20,8), 4) AS spread, bool_or(dep_delay > 90) AS late";

fn flights(ids: Range<i64>) -> impl Iterator<Item = serde_json::Value> {
    ids.map(|id| {
        json!({
            "id": id,
            "carrier": format!("C{}", id % 3),
            "tailnum": (id % 11 > 0).then(|| format!("N{}", id % 7)),
            "dep_delay": id * 37 % 101,
            "fare": format!("{id}.05"),
            "at": format!("2024-01-01T{:02}:{:02}:00Z", id / 50, id % 50),
        })
    })
}

/// A job file and a library job, on one topic and one database.
struct Jobs {
    database: Database,
    topic: Topic,
    file: JobFile,
}

impl Jobs {
    fn with_first_input() -> Self {
        let (database, topic) = (Database::new(), Topic::new(1));
        let body = format!(
            "[sources.flights]
             topic = '{topic}'
             columns = {{ carrier = 'text', tailnum = 'text', dep_delay = 'int', fare = 'numeric(8,2)', at = 'timestamptz' }}
             event_time = {{ column = 'at', max_delay = '0s' }}
             [sinks.running]
             table = 'running'
             query = '''SELECT carrier, {AGGREGATES} FROM flights GROUP BY carrier'''
             [sinks.hourly]
             table = 'hourly'
             window = {{ size = '1h' }}
             emit = 'final'
             query = 'SELECT window_start, count(*) AS n FROM flights GROUP BY window_start'"
        );
        let jobs = Self { file: JobFile::new(&database, &body), database, topic };
        jobs.produce(FIRST);
        jobs
    }

    fn produce(&self, ids: Range<i64>) {
        self.topic.produce(flights(ids).map(|flight| Record::from(flight.to_string())));
    }

    fn catch_up(&self) {
        self.file.catch_up();
        let mut library = test_job("flights", &self.database);
        library.args(["run", "--until-caught-up"]).env("TOPIC", self.topic.name()).env("MAX_RECORDS", "40").succeed();
    }

    /// What differs from one test run to the next, and what a stored ledger has in its place.
    fn names(&self) -> [(String, &'static str); 3] {
        let scratch = Database::new();
        JobFile::new(&scratch, &appending(&format!("topic = '{}'\nstart = 'latest'", self.topic), "")).catch_up();
        let identity = scratch.scalar("SELECT identity FROM onceflow.offsets");
        [(identity, "{identity}"), (self.topic.name().to_owned(), "{topic}"), (self.file.name().to_owned(), "{job}")]
    }

    fn dump(&self) -> String {
        let options = ["--no-owner", "--no-privileges", "--rows-per-insert=1000", self.database.url()];
        let dump = Command::new("pg_dump").args(options).succeed().stdout;
        let needed =
            |line: &&str| !line.is_empty() && !["--", "\\", "SET "].iter().any(|start| line.starts_with(start));
        let dump: String = dump.lines().filter(needed).flat_map(|line| [line, "\n"]).collect();
        self.names().iter().fold(dump, |dump, (name, blank)| dump.replace(name, blank))
    }

    fn restore(&self, dump: String) {
        let dump = self.names().iter().fold(dump, |dump, (name, blank)| dump.replace(blank, name));
        // On a connection of its own, because a dump empties the search path.
        Database::at(self.database.url()).execute(&dump);
    }

    fn run_on_and_check(&self) {
        // Were the first input read again, these rows would come back.
        self.database.execute("TRUNCATE departures");
        self.produce(SECOND);
        self.catch_up();

        let all: Vec<_> = flights(FIRST.start..SECOND.end).collect();
        self.database.execute(&format!(
            "CREATE TABLE input AS SELECT * FROM json_to_recordset('{}')
             AS flight (id bigint, carrier text, tailnum text, dep_delay int, fare numeric, at timestamptz)",
            json!(all)
        ));
        for (actual, expected) in [
            ("SELECT id FROM departures", format!("SELECT id FROM input WHERE id >= {}", SECOND.start)),
            (
                "SELECT tailnum, flights, total FROM by_tailnum",
                "SELECT tailnum, count(*), sum(dep_delay) FROM input GROUP BY 1".to_owned(),
            ),
            (
                "SELECT carrier, n, planes, total, fares, low, high, mean, spread, late FROM running",
                format!("SELECT carrier, {AGGREGATES} FROM input GROUP BY 1"),
            ),
            (
                "SELECT window_start, n FROM hourly",
                "SELECT date_trunc('hour', at), count(*) FROM input WHERE id < 100 GROUP BY 1".to_owned(),
            ),
        ] {
            self.database.assert_same_rows(actual, &expected);
        }
    }
}

#[test]
fn a_dump_of_the_database_is_a_whole_backup() {
    let original = Jobs::with_first_input();
    original.catch_up();
    let dump = original.dump();
    if let Ok(path) = std::env::var("STORE_LEDGER") {
        std::fs::write(path, &dump).unwrap();
    }
    let restored = Jobs::with_first_input();
    restored.restore(dump);
    restored.run_on_and_check();
}

#[test]
fn a_stored_ledger_of_every_format_opens_and_runs_on() {
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
    for format in 1..=root.join("migrations").read_dir().unwrap().count() {
        let jobs = Jobs::with_first_input();
        jobs.restore(std::fs::read_to_string(root.join(format!("tests/data/ledgers/format-{format}.sql"))).unwrap());
        jobs.run_on_and_check();
    }
}

#[test]
fn a_ledger_from_a_newer_version_is_refused_and_left_alone() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let job = JobFile::new(&database, &appending(&format!("topic = '{topic}'"), ""));
    topic.produce(numbers(0..5));
    job.catch_up();
    database.execute("INSERT INTO onceflow.migrations (version) VALUES (999)");
    let lanes = database.rows("TABLE onceflow.lanes");

    topic.produce(numbers(5..10));
    job.try_catch_up().expect_code(1).expect_stderr("format 999, written by a newer onceflow");
    assert_eq!(database.rows("TABLE onceflow.lanes"), lanes);
    assert_eq!(database.count("seen"), 5);
}
