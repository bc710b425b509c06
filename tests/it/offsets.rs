//! What Kafka does to a log behind a job's back: retention, compaction, transactions, recreation, growth.

use serde_json::json;

use crate::reading::{appending, appending_job, assert_seen, numbers};
use crate::support::{Database, JobFile, Launch, Record, Signal, Topic, eventually};

const COMPACTED: [(&str, &str); 3] = [("cleanup.policy", "compact"), ("segment.ms", "1"), ("delete.retention.ms", "1")];

fn stored_offsets(database: &Database) -> Vec<i64> {
    let rows = database.rows("SELECT next_offset FROM onceflow.offsets ORDER BY partition");
    rows.iter().map(|offset| offset.parse().unwrap()).collect()
}

fn records_in_batches(database: &Database) -> i64 {
    database.scalar(
        "SELECT coalesce(sum(records::bigint), 0)
         FROM onceflow.batches, jsonb_path_query(lanes::jsonb, '$[*].ranges[*].records') AS records",
    )
}

/// Only closed segments are cleaned, and a segment closes when a later record arrives.
fn compact_until(topic: &Topic, what: &str, is_clean: impl Fn(&[i64]) -> bool) {
    eventually(what, || {
        topic.produce([Record::from(json!({ "n": -1 })).key("filler")]);
        let left = topic.read().into_iter().filter_map(|record| record.json()["n"].as_i64()).filter(|n| *n >= 0);
        is_clean(&left.collect::<Vec<_>>())
    });
}

#[test]
fn case_01_offsets_that_aged_out_stop_the_job_until_skipping_is_chosen() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let job = appending_job(&database, &topic);
    topic.produce(numbers(0..100));
    job.catch_up();
    topic.produce(numbers(100..300));
    topic.delete_records(0, 200);

    job.try_catch_up().expect_code(1).expect_stderr(topic.name()).expect_stderr("100..200");
    assert_eq!(stored_offsets(&database), [100]);
    job.command("offsets reset").args(["--topic", &format!("{topic}:0"), "--to-earliest", "--execute"]).succeed();
    job.catch_up();
    assert_seen(&database, (0..100).chain(200..300));
    assert_eq!(database.count("onceflow.changes WHERE description LIKE '%100%200%'"), 1);
}

#[test]
fn case_02_compaction_holes_need_no_option_and_are_not_counted() {
    let (database, topic) = (Database::new(), Topic::with_config(1, &COMPACTED));
    let kept = |n: &i64| matches!(n, 10..=14 | 20..=24 | 60..=64);
    let key = |n: i64| if kept(&n) { n.to_string() } else { "filler".into() };
    topic.produce(numbers(0..100).zip(0..).map(|(record, n)| record.key(key(n))));
    compact_until(&topic, "the holes are there", |left| left.iter().all(kept));
    topic.set_config(&[("cleanup.policy", "compact"), ("min.compaction.lag.ms", "3600000")]);

    // Batches of five end at the edges of holes, and begin in them.
    JobFile::new(&database, &appending(&format!("topic = '{topic}'"), "[batch]\nmax_records = 5")).catch_up();
    assert_eq!(records_in_batches(&database), database.count("seen"));
    database.execute("DELETE FROM seen WHERE n < 0");
    assert_seen(&database, (0..100).filter(kept));
    assert_eq!(stored_offsets(&database), topic.end_offsets());
}

#[test]
fn case_03_ranges_end_on_markers_and_aborted_records() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let job = appending_job(&database, &topic);
    topic.begin().send(numbers(0..10)).commit();
    topic.begin().send(numbers(10..20)).abort();
    eventually("both markers are written", || topic.end_offsets() == [22]);
    job.catch_up();
    assert_eq!(stored_offsets(&database), [22]);

    topic.begin().send(numbers(20..30)).abort();
    eventually("the marker is written", || topic.end_offsets() == [33]);
    job.catch_up();
    assert_eq!(stored_offsets(&database), [33]);

    // An open transaction holds back what follows it, and a run that catches up ends before it.
    let mut open = topic.begin();
    open.send(numbers(30..35));
    topic.produce(numbers(35..40));
    job.catch_up();
    assert_eq!(stored_offsets(&database), [33]);
    let mut process = job.start();
    open.commit();
    process.wait_until("the job is past the last marker", || stored_offsets(&database) == [44]);
    assert_seen(&database, (0..10).chain(30..40));
    assert_eq!(records_in_batches(&database), 20);
}

#[test]
fn case_03_a_range_ends_where_the_final_marker_was_cleaned_away() {
    let (database, topic) = (Database::new(), Topic::with_config(1, &COMPACTED));
    let keyed = |range: std::ops::Range<i64>| numbers(range.clone()).zip(range).map(|(r, n)| r.key(n.to_string()));
    topic.produce(keyed(0..5));
    topic.begin().send(keyed(5..10)).abort();
    eventually("the marker is written", || topic.end_offsets() == [11]);
    // The filler that closes the segments is aborted too, so nothing at all is delivered after offset 4.
    eventually("the aborted records and their marker are cleaned away", || {
        topic.begin().send([Record::new("{}").key("filler")]).abort();
        topic.first_uncommitted_offset_from(5).is_some_and(|offset| offset > 14)
    });
    appending_job(&database, &topic).catch_up();
    assert_seen(&database, 0..5);
    assert!(stored_offsets(&database)[0] > 14);
}

#[test]
fn case_04_a_recreated_topic_stops_the_job_whether_or_not_the_offset_exists() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let job = appending_job(&database, &topic);
    topic.produce(numbers(0..500));
    job.catch_up();
    for records in [300, 800] {
        topic.recreate(1);
        topic.produce(numbers(500..500 + records));
        job.try_catch_up().expect_code(1).expect_stderr("has been recreated");
        assert_seen(&database, 0..500);
    }
    job.command("offsets reset").args(["--topic", topic.name(), "--to-earliest", "--execute"]).succeed();
    job.catch_up();
    assert_seen(&database, 0..1300);
}

#[test]
fn case_04_a_topic_recreated_under_a_running_job_stops_it() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let job = appending_job(&database, &topic);
    topic.produce(numbers(0..500));
    let mut process = job.start();
    process.wait_until("the first topic is read", || database.count("seen") == 500);
    process.signal(Signal::Stop);
    topic.recreate(1);
    topic.produce(numbers(500..1300));
    process.signal(Signal::Cont);
    process.wait().expect_code(1).expect_stderr("recreated");
    assert_seen(&database, 0..500);
}

fn counting_by_key(topic: &Topic, declaration: &str) -> String {
    format!(
        "[sources.input]
         topic = '{topic}'
         start = 'latest'
         columns = {{ name = 'text' }}
         {declaration}
         [sinks.counts]
         table = 'counts'
         query = 'SELECT name, count(*) AS n FROM input GROUP BY name'"
    )
}

fn names() -> impl Iterator<Item = Record> {
    (0..40).map(|n| Record::from(json!({ "name": format!("name-{n}") })).key(format!("name-{n}")))
}

#[test]
fn case_05_added_partitions_start_at_their_beginning_and_state_follows_the_key() {
    const COUNTS: &str = "SELECT n, count(*) FROM counts GROUP BY n";
    let (database, topic) = (Database::new(), Topic::new(2));
    topic.produce(names());
    let job = JobFile::new(&database, &counting_by_key(&topic, ""));
    let mut process = job.start();
    process.wait_for_log("holding 1 lane");
    topic.produce(names());
    topic.grow(4);
    topic.produce(names());
    database.wait_for_rows(COUNTS, &["2|40"]);
    process.terminate().expect_code(0);

    topic.grow(7);
    topic.produce(names());
    job.catch_up();
    assert_eq!(database.rows(COUNTS), ["3|40"]);
}

#[test]
fn case_05_lanes_are_added_with_their_partitions() {
    let (database, topic) = (Database::new(), Topic::new(2));
    let job = JobFile::new(&database, &appending(&format!("topic = '{topic}'\nstart = 'latest'"), ""));
    let mut process = job.start();
    process.wait_for_log("holding 2 lane");
    topic.grow(4);
    topic.produce(numbers(0..20));
    process.wait_until("all four partitions are read", || database.count("seen") >= 20);
    process.terminate().expect_code(0);
    assert_seen(&database, 0..20);
}

#[test]
fn case_05_a_job_that_relies_on_the_partitioning_refuses_added_partitions() {
    let (database, topic) = (Database::new(), Topic::new(2));
    let job = JobFile::new(&database, &counting_by_key(&topic, "partitioned_by = ['name']"));
    job.catch_up();
    topic.grow(4);
    topic.produce(names());
    job.try_catch_up().expect_code(1).expect_stderr("its keys have moved");
    assert_eq!(database.count("counts"), 0);
}
