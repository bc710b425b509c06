//! Tombstones, times and NUL, which have broken other pipelines.

use serde_json::json;

use super::assert_dead_letters;
use crate::support::{Database, JobFile, Launch, Record, Topic};

fn users(topic: &Topic, format: &str, on_error: &str) -> String {
    format!(
        "[sources.users]
        topic = '{topic}'
        format = {format}
        on_error = '{on_error}'
        columns = {{ n = 'int' }}
        [sinks.users]
        table = 'users'
        key = ['id']
        query = 'SELECT _key AS id, n FROM users'
        "
    )
}

fn put(key: &str, n: i32) -> Record {
    Record::json(&json!({ "n": n })).key(key)
}

#[test]
fn case_22_tombstones_delete_and_their_lookalikes_do_not() {
    let (database, topic) = (Database::new(), Topic::new(1));
    topic.produce([
        put("A", 1),
        put("B", 2),
        Record::tombstone("A"),
        Record::tombstone("B"),
        put("A", 3),
        put("C", 4),
        Record::json(&json!({ "n": 5 })),
        Record::new("").key("C"),
        Record::new("null").key("C"),
        Record::default(),
    ]);
    let job = JobFile::new(&database, &users(&topic, "{ type = 'json', tombstones = 'delete' }", "dead-letter"));
    job.catch_up();
    assert_eq!(database.rows("SELECT id, n FROM users ORDER BY id"), ["A|3", "C|4", "NULL|5"]);
    assert_dead_letters(&database, &[(7, "empty"), (8, "`null`"), (9, "nothing to delete")]);

    topic.produce([Record::tombstone("C")]);
    job.catch_up();
    assert_eq!(database.rows("SELECT id, n FROM users ORDER BY id"), ["A|3", "NULL|5"]);
}

#[test]
fn case_22_a_tombstone_stops_a_job_that_has_no_policy() {
    let (database, topic) = (Database::new(), Topic::new(1));
    topic.produce([put("A", 1), Record::tombstone("A")]);
    let job = JobFile::new(&database, &users(&topic, "'json'", "fail"));
    job.try_catch_up().expect_code(1).expect_stderr("offset 1").expect_stderr("`tombstones`");
    job.rewrite(&users(&topic, "{ type = 'json', tombstones = 'skip' }", "fail"));
    job.catch_up();
    assert_eq!(database.rows("SELECT id, n FROM users"), ["A|1"]);
}

#[test]
fn case_23_instants_are_those_that_postgres_reads_whatever_the_zones() {
    let (database, topic) = (Database::new(), Topic::new(1));
    database.execute(&format!("ALTER DATABASE {} SET timezone = 'Pacific/Auckland'", database.name()));
    let samples: [(&str, &str, i64); 6] = [
        ("2024-06-01T12:00:00.123456Z", "2024-06-01 12:00:00.000001", 1_717_243_200_123_456),
        ("2024-06-01T12:00:00.999999+05:45", "2024-03-10 01:59:59.999999", 1),
        // New York skips this local time, and repeats the next.
        ("2024-03-10T02:30:00-0800", "2024-03-10 02:30:00", 0),
        ("2024-11-03T01:30:00.1234567-04", "2024-11-03 01:30:00", -1),
        ("1969-12-31T23:59:59.999999Z", "1969-07-20 16:17:40.5", -14_182_939_876_544),
        ("1883-11-18T12:00:00+00:19:32", "1880-01-01 00:00:00", -2_208_988_800_000_001),
    ];
    topic.produce(
        samples
            .map(|(zoned, local, micros)| Record::json(&json!({ "zoned": zoned, "local": local, "micros": micros }))),
    );
    let body = format!(
        "[sources.times]
        topic = '{topic}'
        [sources.times.columns]
        zoned = 'timestamptz'
        placed = {{ type = 'timestamptz', path = 'local', zone = 'America/New_York' }}
        wall = {{ type = 'timestamp', path = 'local' }}
        micros = {{ type = 'timestamptz', epoch = 'us' }}
        [sinks.times]
        table = 'times'
        query = 'SELECT * FROM times'
        "
    );
    JobFile::new(&database, &body).command("run").arg("--until-caught-up").env("TZ", "Asia/Kathmandu").succeed();
    let expected = samples.map(|(zoned, local, micros)| {
        format!("(timestamptz '{zoned}', timestamptz '{local} America/New_York', timestamp '{local}', timestamptz 'epoch' + interval '{micros} us')")
    });
    database
        .assert_same_rows("SELECT zoned, placed, wall, micros FROM times", &format!("VALUES {}", expected.join(", ")));
}

fn notes(topic: &Topic, nul: &str) -> String {
    format!(
        "[sources.notes]
        topic = '{topic}'
        format = {{ type = 'json', nul = '{nul}' }}
        on_error = 'dead-letter'
        columns = {{ author = 'text', body = 'text', doc = 'jsonb', n = 'int' }}
        [sinks.notes]
        table = 'notes'
        query = 'SELECT * FROM notes'
        [sinks.authors]
        table = 'authors'
        query = 'SELECT author, count(*) AS notes, max(body) AS last FROM notes GROUP BY author'
        "
    )
}

/// Zero bytes in a state's key, in a state's value, inside JSON, and in a value that an error quotes.
fn notes_with_nul() -> Vec<Record> {
    let mut records = [
        json!({ "author": "a\0", "body": "x" }),
        json!({ "author": "b", "body": "z\0" }),
        json!({ "author": "b", "doc": { "k\0": ["v\0"] } }),
        json!({ "author": "b", "n": "1\0" }),
    ]
    .map(|note| Record::json(&note))
    .to_vec();
    records.push(Record::new(*b"{\"body\":\"\0\xff"));
    records.extend((0..6).map(|_| Record::json(&json!({ "author": "b", "body": "y" }))));
    records
}

#[test]
fn case_24_nul_is_rejected_and_the_ledger_keeps_its_bytes() {
    let (database, topic) = (Database::new(), Topic::new(1));
    topic.produce(notes_with_nul());
    JobFile::new(&database, &notes(&topic, "reject")).catch_up();
    assert_eq!(database.rows("SELECT author, notes, last FROM authors"), ["b|6|y"]);
    assert_dead_letters(&database, &[(0, "NUL"), (1, "NUL"), (2, "NUL"), (3, r#""1\0""#), (4, "UTF-8")]);
    assert_eq!(database.count(r#"onceflow.dead_letters WHERE value = '{"body":"\000\377'::bytea"#), 1);
}

#[test]
fn case_24_nul_is_replaced_in_rows_and_in_state() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let job = JobFile::new(&database, &notes(&topic, "replace"));
    for _ in 0..2 {
        topic.produce(notes_with_nul());
        job.catch_up();
    }
    assert_eq!(
        database.rows("SELECT author, notes, last FROM authors ORDER BY notes"),
        ["a\u{fffd}|2|x", "b|16|z\u{fffd}"]
    );
    assert_eq!(
        database.rows("SELECT DISTINCT doc FROM notes WHERE doc IS NOT NULL"),
        ["{\"k\u{fffd}\": [\"v\u{fffd}\"]}"]
    );
}
