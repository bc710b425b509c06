//! `offsets reset`

use serde_json::{Value, json};

use super::{SEEN, SUMS, input, numbers, stored_offsets, sums_of};
use crate::support::{Database, Finished, JobFile, Launch, Record, Topic, brokers, eventually};

fn reset(job: &JobFile, arguments: &str) -> Finished {
    job.command("offsets reset").args(arguments.split(' ')).finish()
}

fn previewed(job: &JobFile, arguments: &str) -> Vec<i64> {
    let plan = reset(job, &format!("{arguments} --format json")).expect_code(0).json();
    assert_eq!(plan["executed"], Value::Bool(false));
    plan["partitions"].as_array().unwrap().iter().map(|row| row["new_offset"].as_i64().unwrap()).collect()
}

#[test]
fn case_07_a_timestamp_starts_quiet_partitions_at_their_end_and_is_resolved_once() {
    const T: &str = "2100-01-01T00:00:00Z";
    const T_MILLIS: i64 = 4_102_444_800_000;
    let topic = Topic::with_config(3, &[("message.timestamp.after.max.ms", "9223372036854775807")]);
    let at = |n: i64, partition, millis| Record::from(json!({ "n": n })).partition(partition).timestamp(millis);
    // Partition 0 straddles the time, 1 lies wholly before it, and 2 is empty.
    topic.produce([at(0, 0, T_MILLIS - 1), at(1, 0, T_MILLIS), at(2, 1, T_MILLIS - 2), at(3, 1, T_MILLIS - 1)]);

    let databases = [Database::new(), Database::new()];
    let by_file = JobFile::new(&databases[0], &(input(&topic, &format!("start = '{T}'")) + SEEN));
    by_file.catch_up().expect_stderr("partition=1 offset=2").expect_stderr("partition=2 offset=0");
    let by_command = JobFile::new(&databases[1], &(input(&topic, "") + SEEN));
    assert_eq!(previewed(&by_command, &format!("--to-datetime {T}")), [1, 2, 0]);
    assert_eq!(databases[1].count("pg_namespace WHERE nspname = 'onceflow'"), 0);
    reset(&by_command, &format!("--to-datetime {T} --execute")).expect_code(0);
    assert_eq!(stored_offsets(&databases[1]), [1, 2, 0]);

    // Resolving the time again would pass these over.
    topic.produce([at(4, 1, T_MILLIS - 1), at(5, 2, T_MILLIS - 1)]);
    for (job, database) in [by_file, by_command].iter().zip(&databases) {
        job.catch_up();
        assert_eq!(database.rows("SELECT n FROM seen ORDER BY n"), ["1", "4", "5"]);
    }
}

#[test]
fn each_way_to_name_offsets_is_previewed_and_a_skip_is_recorded() {
    let (database, topic) = (Database::new(), Topic::new(2));
    let job = JobFile::new(&database, &(input(&topic, "") + SEEN));
    topic.produce(numbers(0..20));
    let mut process = job.start();
    process.wait_until("all is read", || database.count("seen") == 20);
    reset(&job, "--to-earliest --execute").expect_code(1).expect_stderr("the job is running");
    process.terminate().expect_code(0);
    topic.produce(numbers(20..40));
    topic.delete_records(1, 4);

    job.add_file("offsets.csv", format!("{topic},1,7\r\n"));
    job.add_file("bad.csv", format!("{topic},1,7\n{topic},1\n"));
    assert_eq!(previewed(&job, "--to-earliest"), [0, 4]);
    assert_eq!(previewed(&job, "--to-latest"), [20, 20]);
    assert_eq!(previewed(&job, "--to-offset 2"), [2, 4]);
    assert_eq!(previewed(&job, &format!("--shift-by -3 --topic {topic}:1")), [7]);
    assert_eq!(previewed(&job, "--from-file offsets.csv"), [7]);
    assert!(reset(&job, "--to-earliest").stdout.contains("appended twice"));
    reset(&job, "--from-file bad.csv").expect_code(2).expect_stderr("line 2");
    reset(&job, "--to-earliest --to-latest").expect_code(2);
    reset(&job, &format!("--to-latest --topic {topic}:2")).expect_code(2).expect_stderr("partitions 0 to 1");
    assert_eq!((stored_offsets(&database), database.count("onceflow.changes")), (vec![10, 10], 0));

    reset(&job, &format!("--topic {topic}:0 --to-latest --execute")).expect_code(0);
    assert_eq!(topic.group_offsets(job.name())[&0], 20);
    assert_eq!(database.count("onceflow.changes WHERE description LIKE '%partition 0 skips 10..20'"), 1);
    job.catch_up();
    database.assert_same_rows("SELECT n FROM seen", "SELECT n FROM generate_series(0, 39) n WHERE n < 20 OR n % 2 = 1");
}

#[test]
fn a_stateful_job_must_keep_or_clear_its_state() {
    let (database, topic) = (Database::new(), Topic::new(3));
    let job = JobFile::new(&database, &(input(&topic, "") + SUMS));
    topic.produce(numbers(0..30));
    job.catch_up();
    reset(&job, "--to-earliest --execute").expect_code(2).expect_stderr("--keep-state");

    reset(&job, "--to-earliest --keep-state --execute").expect_code(0);
    job.catch_up();
    database.assert_same_rows("TABLE sums", &sums_of("(SELECT n % 30 FROM generate_series(0, 59) n)"));
    reset(&job, "--to-earliest --clear-state --execute").expect_code(0);
    job.catch_up();
    database.assert_same_rows("TABLE sums", &sums_of("generate_series(0, 29)"));

    topic.recreate(2);
    topic.produce(numbers(30..40));
    job.try_catch_up().expect_code(1).expect_stderr("recreated");
    reset(&job, "--shift-by 1").expect_code(2).expect_stderr("no offset to shift from");
    reset(&job, &format!("--topic {topic} --to-earliest --keep-state --execute")).expect_code(0);
    job.catch_up();
    database.assert_same_rows("TABLE sums", &sums_of("generate_series(0, 39)"));
    assert_eq!(stored_offsets(&database), [5, 5]);
}

#[test]
fn clearing_the_state_drops_what_waits_in_a_repartition_topic() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let job = JobFile::new(&database, &format!("{}{SUMS}repartition = true", input(&topic, "")));
    let _regroup = Topic::adopt(&brokers(), &format!("{}.regroup.sums", job.name()));
    topic.produce(numbers(0..30));
    job.catch_up();
    job.command("rewind").args(["--to-batch", "0"]).finish().expect_code(2).expect_stderr("repartition topic");

    // As if the job had stopped before its second stage read anything.
    database.execute("UPDATE onceflow.offsets SET progress = '{\"offset\": 0}' WHERE stage = 1");
    reset(&job, "--to-earliest --clear-state --execute").expect_code(0);
    database.execute("TRUNCATE sums");
    job.catch_up();
    database.assert_same_rows("TABLE sums", &sums_of("generate_series(0, 29)"));
}

#[test]
fn offsets_in_kafka_are_moved_in_the_group() {
    let (topic, output) = (Topic::new(1), Topic::new(1));
    let sink = format!("[sinks.copy]\ntopic = '{output}'\nquery = 'SELECT n FROM input'");
    let job = JobFile::without_database(&format!("offsets = 'kafka'\n{}{sink}", input(&topic, "")));
    topic.produce(numbers(0..5));
    let mut process = job.start();
    process.wait_until("all is read", || topic.group_offsets(job.name()).get(&0) == Some(&5));
    reset(&job, "--shift-by -2 --execute").expect_code(1).expect_stderr("the job is running");
    process.terminate().expect_code(0);

    reset(&job, "--shift-by -2 --execute").expect_code(0);
    job.catch_up();
    let copied = || output.read().iter().map(|record| record.json()["n"].as_i64().unwrap()).collect::<Vec<_>>();
    eventually("the transaction's markers are written", || copied().len() >= 7);
    assert_eq!(copied(), [0, 1, 2, 3, 4, 3, 4]);
}
