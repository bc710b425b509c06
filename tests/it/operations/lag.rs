//! Lag, as the job and Kafka's own tools report it.

use std::collections::BTreeMap;
use std::mem::ManuallyDrop;
use std::time::{SystemTime, UNIX_EPOCH};

use super::{Watched, assert_copied, copying, orders, to_table};
use crate::support::{Database, JobFile, Kafka, Launch, Proxy, Record, Topic, brokers, kafka_tool};

/// For each partition: CURRENT-OFFSET, LOG-END-OFFSET and LAG, as kafka-consumer-groups prints them.
fn group_tool(job: &JobFile) -> BTreeMap<i32, [i64; 3]> {
    let described = kafka_tool("consumer-groups", &brokers()).args(["--describe", "--group", job.name()]).succeed();
    let rows = described.stdout.lines().filter(|line| line.starts_with(job.name())).map(|line| {
        let cells: Vec<i64> = line.split_whitespace().skip(2).take(4).map(|cell| cell.parse().expect(line)).collect();
        (cells[0] as i32, [cells[1], cells[2], cells[3]])
    });
    rows.collect()
}

#[test]
fn case_30_kafkas_group_tool_shows_the_lag_of_a_job_with_offsets_in_postgres() {
    let (database, topic) = (Database::new(), Topic::new(2));
    let job = to_table(&database, &topic, "");
    topic.produce(orders(0..20));
    let mut run = Watched::start(&job);
    run.wait_until("the offsets are copied", |_| topic.group_offsets(job.name()) == [(0, 10), (1, 10)].into());

    let lock = database.hold("LOCK TABLE orders");
    topic.produce(orders(20..27));
    run.wait_for("lag_records", 7.0);
    assert_eq!(group_tool(&job), [(0, [10, 14, 4]), (1, [10, 13, 3])].into());
    assert_eq!(run.http.series("lag_records", "partition=\"1\""), [3.0]);

    drop(lock);
    run.wait_for("lag_records", 0.0);
    run.process.terminate().expect_code(0);
    assert_eq!(group_tool(&job), [(0, [14, 14, 0]), (1, [13, 13, 0])].into());

    // The copy steers nothing.
    topic.set_group_offsets(job.name(), &[(0, 2), (1, 500)]);
    topic.produce(orders(27..31));
    job.catch_up();
    assert_copied(&database, 31);
}

#[test]
fn case_31_lag_is_zero_after_a_transaction_and_an_open_one_is_shown_apart() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let job = to_table(&database, &topic, "");
    let mut run = Watched::start(&job).running();
    topic.begin().send(orders(0..5)).commit();
    topic.begin().send(orders(100..103)).abort();
    // Eight records and two markers.
    run.wait_for("committed_offset", 10.0);
    assert_eq!(["lag_records", "lag_seconds"].map(|name| run.http.metric(name)), [Some(0.0); 2]);

    let mut open = topic.begin();
    open.send(orders(5..9));
    topic.produce(orders(9..11));
    run.wait_for("unreadable_records", 6.0);
    assert_eq!(["lag_records", "lag_seconds"].map(|name| run.http.metric(name)), [Some(0.0); 2]);
    let status = job.command("status").args(["--format", "json"]).succeed().json();
    assert_eq!([&status["partitions"][0]["lag"], &status["partitions"][0]["unreadable"]], [0, 6]);

    open.commit();
    run.wait_for("committed_offset", 17.0);
    run.wait_for("unreadable_records", 0.0);
    assert_eq!(run.http.metric("input_records_total"), Some(11.0));
    assert_copied(&database, 11);
}

#[test]
fn case_31_lag_rises_while_postgres_is_away_and_the_job_stays_healthy() {
    let (database, topic) = (Database::new(), Topic::new(2));
    let proxy = Proxy::new(database.url());
    let job = JobFile::with_url(proxy.url(), &copying(&topic, "", "table = \"orders\""));
    topic.produce(orders(0..4));
    let mut run = Watched::start(&job);
    run.wait_for("input_records_total", 4.0);
    let last_commit = run.http.metric("last_commit_timestamp_seconds").expect("a commit");

    proxy.black_hole();
    for end in [10, 30] {
        topic.produce(orders(topic.end_offsets().iter().sum()..end));
        run.wait_for("lag_records", end as f64 - 4.0);
    }
    run.wait_until("the wait grows", |http| http.series("lag_seconds", "").iter().all(|seconds| *seconds > 2.0));
    proxy.refuse();
    run.wait_until("it is not ready", |http| http.get("/readyz").code == 503);
    assert!(run.http.get("/readyz").text.starts_with("retrying"));
    assert_eq!(run.http.get("/healthz").code, 200);
    assert_eq!(run.http.metric("lag_stale"), Some(0.0));
    assert_eq!(run.http.metric("last_commit_timestamp_seconds"), Some(last_commit));

    proxy.restore();
    run.wait_for("lag_records", 0.0);
    run.wait_until("it is ready", |http| http.get("/readyz").code == 200);
    assert_eq!(run.http.metric("lag_seconds"), Some(0.0));
    assert!(run.http.metric("last_commit_timestamp_seconds") > Some(last_commit));
    assert!(run.http.metric("retries_total") > Some(0.0));
    assert_copied(&database, 30);
}

#[test]
fn a_backlog_from_before_the_start_is_dated_by_its_timestamps() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let job = to_table(&database, &topic, "");
    job.catch_up();
    let now = SystemTime::now().duration_since(UNIX_EPOCH).expect("a clock").as_millis() as i64;
    let aged = |(order, hours): (_, i64)| Record::json(&order).timestamp(now - hours * 3_600_000);
    topic.produce(orders(0..3).zip([10, 2, 0]).map(aged));
    let is_about_ten_hours = |seconds: f64| (24_000.0..36_500.0).contains(&seconds);

    let status = job.command("status").args(["--format", "json"]).succeed().json();
    assert!(status["partitions"][0]["lag_seconds"].as_f64().is_some_and(is_about_ten_hours), "{status}");
    let _lock = database.hold("LOCK TABLE orders IN SHARE MODE");
    Watched::start(&job).wait_until("it is dated", |http| http.metric("lag_seconds").is_some_and(is_about_ten_hours));
}

/// These share a test because each needs a broker to break, which is slow to start.
#[test]
fn case_30_a_failing_copy_then_case_31_stale_lag_then_case_32_sigterm_without_a_broker() {
    let (kafka, database) = (Kafka::single(), Database::new());
    // Dropping a topic asks the broker to delete it, which would be a long wait here.
    let topic = ManuallyDrop::new(kafka.topic(1));
    let in_ledger = to_table(&database, &topic, "").on_brokers(&kafka.brokers());
    let in_group = JobFile::without_database(&copying(&topic, "offsets = \"kafka\"", "path = \"out\""));
    let in_group = in_group.on_brokers(&kafka.brokers());
    topic.produce(orders(0..5));
    let mut runs = [Watched::start(&in_ledger), Watched::start(&in_group)];
    for job in [&in_ledger, &in_group] {
        runs[0].wait_until("the offsets are in the group", |_| topic.group_offsets(job.name()) == [(0, 5)].into());
    }

    // The broker now refuses every commit, as too large.
    let group_offsets = ManuallyDrop::new(Topic::adopt(&kafka.brokers(), "__consumer_offsets"));
    group_offsets.set_config(&[("cleanup.policy", "compact"), ("max.message.bytes", "64")]);
    let mut count = 5;
    while !runs[0].process.stderr().contains("offsets were not copied") {
        assert!(count < 200, "the copy never failed");
        topic.produce(orders(count..count + 1));
        count += 1;
        runs[0].wait_for("input_records_total", count as f64);
    }
    topic.produce(orders(count..count + 5));
    runs[0].wait_for("committed_offset", count as f64 + 5.0);
    assert!(topic.group_offsets(in_ledger.name())[&0] < count + 5);
    assert_eq!(["lag_records", "retries_total"].map(|name| runs[0].http.metric(name)), [Some(0.0); 2]);
    assert_copied(&database, count + 5);

    kafka.kill(1);
    let mut status = in_ledger.command("status").start();
    runs[0].wait_for("lag_stale", 1.0);
    runs[0].wait_until("it is not ready", |http| http.get("/readyz").text.contains("Kafka"));
    assert_eq!([runs[0].http.get("/healthz").code, runs[0].http.get("/readyz").code], [200, 503]);
    assert_eq!(runs[0].http.metric("lag_records"), Some(0.0), "the last lag that was measured is kept");
    let status = status.wait().expect_code(1).expect_stderr("the lag is unknown");
    assert!(status.stdout.contains("last batch: "), "{}", status.stdout);

    runs[0].process.terminate().expect_code(0);
    // Its last commit cannot succeed, so it may end only by the deadline.
    let ended = runs[1].process.terminate();
    assert!(ended.code == Some(0) || ended.stderr.contains("did not stop within"), "{ended:?}");
}
