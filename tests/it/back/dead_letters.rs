//! `dead-letters`

use serde_json::{Value, json};

use super::{SUMS, input, last_batch, numbers, stored_offsets, sums_of};
use crate::support::{Database, JobFile, Launch, Record, Topic};

/// The query fails on a multiple of ten unless it is mended.
fn body(topic: &Topic, mended: bool) -> String {
    let share = if mended { "0" } else { "100 / (n % 10)" };
    let seen = format!("[sinks.seen]\ntable = 'seen'\nquery = 'SELECT n, {share} AS share FROM input'");
    format!("{}{SUMS}{seen}", input(topic, "on_error = 'dead-letter'"))
}

fn run(job: &JobFile, verb: &str, arguments: &[&str]) -> Value {
    job.command(verb).args(arguments).args(["--format", "json"]).succeed().json()
}

fn assert_all_once(database: &Database, schema: &str) {
    database.assert_same_rows(&format!("SELECT n FROM {schema}.seen"), "SELECT generate_series(0, 39)");
    database.assert_same_rows(&format!("TABLE {schema}.sums"), &sums_of("generate_series(0, 39)"));
}

#[test]
fn a_retried_record_lands_once_also_across_a_replay_and_a_rewind() {
    let (database, topic) = (Database::new(), Topic::new(2));
    database.execute("CREATE TABLE seen (n bigint CONSTRAINT lucky CHECK (n <> 13), share bigint, _batch bigint)");
    let job = JobFile::new(&database, &body(&topic, false));
    assert_eq!(run(&job, "dead-letters list", &[]), json!([]));
    topic.produce(numbers(0..40).chain([Record::new(*b"\xff\0").key("k").header("origin", "till 4")]));
    job.catch_up();
    let (first_run, offsets) = (last_batch(&database), stored_offsets(&database));

    assert_eq!(run(&job, "dead-letters list", &[]).as_array().map(Vec::len), Some(6));
    let refused = &run(&job, "dead-letters list", &["--cause", "refused"])[0];
    assert_eq!((&refused["partition"], &refused["offset"]), (&json!(1), &json!(6)));
    assert!(refused["reason"].as_str().unwrap().contains("lucky"));
    assert_eq!(run(&job, "dead-letters retry", &[])["executed"], json!(false));
    assert_eq!(database.count("seen"), 35);

    job.rewrite(&body(&topic, true));
    assert_eq!(run(&job, "dead-letters retry", &["--execute"])["set_aside_again"], json!(2));
    database.execute("ALTER TABLE seen DROP CONSTRAINT lucky");
    for retried in [2, 1] {
        assert_eq!(run(&job, "dead-letters retry", &["--execute"])["retried"], json!(retried));
        assert_all_once(&database, "public");
    }
    assert_eq!(stored_offsets(&database), offsets);
    let left = run(&job, "dead-letters list", &[]);
    assert_eq!((left.as_array().map(Vec::len), &left[0]["key"]), (Some(1), &json!("k")));
    assert_eq!(left[0]["value"], json!({ "base64": "/wA=" }));
    assert_eq!(left[0]["headers"], json!([{ "name": "origin", "value": "till 4" }]));

    run(&job, "replay", &["--into", "trial"]);
    assert_all_once(&database, "trial");
    run(&job, "rewind", &["--to-batch", &first_run.to_string(), "--execute"]);
    assert_eq!((database.count("seen"), database.count("onceflow.dead_letters WHERE retried_in IS NULL")), (35, 6));
    run(&job, "dead-letters retry", &["--execute"]);
    job.catch_up();
    assert_all_once(&database, "public");

    run(&job, "dead-letters discard", &["--execute"]);
    assert_eq!(run(&job, "dead-letters list", &[]), json!([]));
    job.command("dead-letters retry").args(["--cause", "late"]).finish().expect_code(2);
}

#[test]
fn a_retry_that_is_killed_in_its_commit_is_made_once_by_the_next() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let job = JobFile::new(&database, &body(&topic, false));
    topic.produce(numbers(0..40));
    job.catch_up();
    job.rewrite(&body(&topic, true));

    // The offsets are written last, after the rows and the letters' marks.
    let lock = database.hold("SELECT FROM onceflow.offsets FOR UPDATE");
    let mut retry = job.command("dead-letters retry").arg("--execute").start();
    retry.wait_until("the commit waits", || database.blocked_sessions() > 0);
    retry.kill();
    drop(lock);
    database.execute("DELETE FROM onceflow.instances");
    assert_eq!(run(&job, "dead-letters retry", &["--execute"])["retried"], json!(4));
    assert_all_once(&database, "public");
}

#[test]
fn a_record_that_is_read_again_after_a_reset_cannot_be_retried_too() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let job = JobFile::new(&database, &body(&topic, false));
    topic.produce(numbers(0..40));
    job.catch_up();
    job.rewrite(&body(&topic, true));
    database.execute("TRUNCATE seen");
    run(&job, "offsets reset", &["--to-earliest", "--clear-state", "--execute"]);
    job.catch_up();
    assert_eq!(run(&job, "dead-letters retry", &["--execute"])["retried"], json!(0));
    assert_all_once(&database, "public");
}
