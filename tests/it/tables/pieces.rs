//! Large batches of appends, which commit in pieces on several connections.

use std::ops::Range;

use serde_json::json;

use super::{committed, job_body};
use crate::support::{Database, JobFile, Launch, Record, Topic};

const PARTITIONS: i32 = 4;
/// Six megabytes.
const HELPING: i32 = 600;

/// The interval lets a whole helping into one batch.
fn job(database: &Database, topic: &Topic) -> JobFile {
    job_every("1s", database, topic)
}

fn job_every(interval: &str, database: &Database, topic: &Topic) -> JobFile {
    let body = job_body(topic, "n = 'bigint', filler = 'text'", "wide", "SELECT * FROM input");
    JobFile::new(database, &format!("{body}\n[batch]\nworkers = 2\ninterval = '{interval}'"))
}

fn produce(topic: &Topic, numbers: Range<i32>) {
    let record = |n| Record::json(&json!({ "n": n, "filler": "x".repeat(10_000) })).partition(n % PARTITIONS);
    topic.produce(numbers.map(record));
}

fn most_pieces(database: &Database) -> i64 {
    database.scalar("SELECT max(n) FROM (SELECT count(*) AS n FROM onceflow.batches GROUP BY time) AS ticks")
}

#[track_caller]
fn assert_numbers(database: &Database, end: i32, condition: &str) {
    let expected = format!("SELECT n::bigint FROM generate_series(0, {end} - 1) AS n WHERE {condition}");
    database.assert_same_rows("SELECT n FROM wide", &expected);
}

#[test]
fn each_piece_is_a_batch_that_can_be_refused_and_rewound() {
    let (database, topic) = (Database::new(), Topic::new(PARTITIONS));
    database.execute("CREATE TABLE wide (n bigint CHECK (n <> 777), filler text, _batch bigint)");
    let job = job(&database, &topic);
    produce(&topic, 0..HELPING);
    job.catch_up();
    assert_eq!(most_pieces(&database), 2);
    database.assert_same_rows(
        "SELECT _batch, n % 4, count(*) FROM wide GROUP BY 1, 2",
        "SELECT id, (range ->> 'partition')::bigint, (range ->> 'records')::bigint
         FROM onceflow.batches, json_array_elements(lanes) AS lane, json_array_elements(lane -> 'ranges') AS range
         WHERE range ->> 'records' <> '0'",
    );

    produce(&topic, HELPING..2 * HELPING);
    job.catch_up();
    assert_numbers(&database, 2 * HELPING, "n <> 777");
    assert_eq!(database.count("onceflow.dead_letters"), 1);

    let first: String = database.scalar("SELECT min(_batch) FROM wide");
    job.command("rewind").args(["--to-batch", &first, "--execute"]).succeed();
    assert_eq!(database.count("wide"), committed(&database));
    assert!((1..i64::from(HELPING)).contains(&committed(&database)));
    job.catch_up();
    assert_numbers(&database, 2 * HELPING, "n <> 777");
}

#[test]
fn after_one_piece_fails_only_its_lanes_are_read_again_and_they_commit_whole() {
    let (database, topic) = (Database::new(), Topic::new(PARTITIONS));
    let job = job(&database, &topic);
    job.catch_up();
    database.execute(
        "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN RAISE too_many_connections USING MESSAGE = 'no more connections'; END $$;
        CREATE TRIGGER refuse BEFORE INSERT ON onceflow.batches FOR EACH ROW
            WHEN (NOT NEW.lanes::jsonb @> '[{\"lane\": 0}]') EXECUTE FUNCTION refuse()",
    );
    produce(&topic, 0..HELPING);
    let mut running = job.start();
    running.wait_for_log("no more connections");
    assert!((1..i64::from(HELPING)).contains(&database.count("wide")));

    database.execute("DROP TRIGGER refuse ON onceflow.batches");
    running.wait_until("the other lanes commit", || committed(&database) == i64::from(HELPING));
    running.terminate().expect_code(0);
    assert_numbers(&database, HELPING, "true");
    assert_eq!(most_pieces(&database), 1);
}

#[test]
fn a_table_whose_rows_bear_on_each_other_is_written_in_one_transaction() {
    let topic = Topic::new(PARTITIONS);
    produce(&topic, 0..HELPING);
    for tables in [
        "CREATE TABLE wide (n bigint PRIMARY KEY, filler text)",
        "CREATE TABLE known AS SELECT generate_series(0, 999)::bigint AS n; ALTER TABLE known ADD PRIMARY KEY (n);
         CREATE TABLE wide (n bigint REFERENCES known, filler text)",
        "CREATE TABLE wide (n bigint, filler text) PARTITION BY RANGE (n);
         CREATE TABLE rest PARTITION OF wide (UNIQUE (n)) DEFAULT",
    ] {
        let database = Database::new();
        database.execute(tables);
        job(&database, &topic).catch_up();
        assert_numbers(&database, HELPING, "true");
        assert_eq!(most_pieces(&database), 1, "{tables}");
    }
}

#[test]
fn a_batch_stays_whole_if_a_failed_piece_would_wait_long_for_the_next_tick() {
    let (database, topic) = (Database::new(), Topic::new(PARTITIONS));
    produce(&topic, 0..HELPING);
    job_every("3s", &database, &topic).catch_up();
    assert_numbers(&database, HELPING, "true");
    assert_eq!(most_pieces(&database), 1);
}

#[test]
fn a_piece_that_committed_counts_towards_the_rate_of_rejects() {
    let (database, topic) = (Database::new(), Topic::new(PARTITIONS));
    // A fifth of all rows, but two fifths of a piece's.
    database.execute("CREATE TABLE wide (n bigint CHECK (n % 4 <> 0 OR n >= 480), filler text)");
    produce(&topic, 0..HELPING);
    let body = job_body(&topic, "n = 'bigint', filler = 'text'", "wide", "SELECT * FROM input");
    let settings = "[batch]\nworkers = 2\ninterval = '1s'\n[dead_letters]\nmax_rate = 0.3";
    JobFile::new(&database, &format!("{body}\n{settings}")).catch_up();
    assert_numbers(&database, HELPING, "n % 4 <> 0 OR n >= 480");
    assert_eq!(database.count("onceflow.dead_letters"), 120);
}
