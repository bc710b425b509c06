//! The examples do what they say.

use std::io::Write;
use std::net::TcpListener;
use std::process::Command;

use crate::support::{Database, Launch, Record, Redis, Topic, brokers, eventually, example};

fn run(name: &str, topic: &Topic) -> Command {
    let mut command = example(name);
    command.env("KAFKA_BROKERS", brokers()).env("TOPIC", topic.name()).arg("run");
    command
}

fn run_on(database: &Database, name: &str, topic: &Topic) -> Command {
    let mut command = run(name, topic);
    command.env("DATABASE_URL", database.url());
    command
}

#[test]
fn the_socket_word_count_needs_no_services() {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut job =
        example("socket_word_count").env("SOCKET", server.local_addr().unwrap().to_string()).arg("run").start();
    server.set_nonblocking(true).unwrap();
    job.wait_until("it connects", || {
        server.accept().is_ok_and(|(mut client, _)| client.write_all(b"to be or not to be\n").is_ok())
    });
    eventually("it prints", || job.stdout().contains("(\"to\", 2)"));
    let printed = job.terminate().expect_code(0).stdout;
    assert!(printed.contains("000 ms\n---") && printed.contains("(\"not\", 1)"), "{printed}");
}

#[test]
fn the_stateful_word_count_goes_on_after_a_restart() {
    let (database, topic) = (Database::new(), Topic::new(2));
    for line in ["to be or not to be", "be quick"] {
        topic.produce([line]);
        run_on(&database, "stateful_word_count", &topic).arg("--until-caught-up").succeed();
    }
    assert_eq!(
        database.rows("SELECT word, count FROM word_counts ORDER BY 1"),
        ["be|3", "not|1", "or|1", "quick|1", "to|2"]
    );
}

#[test]
fn the_windowed_count_repeats_a_page_while_it_is_in_the_window() {
    let (database, topic) = (Database::new(), Topic::new(1));
    topic.produce(["/a", "/b", "/a"]);
    let mut job = run_on(&database, "windowed_count", &topic).start();
    eventually("two windows are printed", || job.stdout().matches("(\"/a\", 2)").count() >= 2);
    job.terminate().expect_code(0);
}

#[test]
fn the_blocklist_follows_its_table() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let click = |user: &str| format!(r#"{{"user": "{user}", "page": "/"}}"#);
    database.execute("CREATE TABLE blocked AS SELECT 'bob' AS name");
    topic.produce([click("bob"), click("ann")]);
    let mut job = run_on(&database, "blocklist", &topic).start();
    database.wait_for_rows("SELECT \"user\" FROM allowed_clicks", &["ann"]);
    database.execute("DELETE FROM blocked");
    job.wait_until("bob is let through", || {
        topic.produce([click("bob")]);
        database.count("allowed_clicks") > 1
    });
    job.terminate().expect_code(0);
}

#[test]
fn a_visit_is_stored_when_its_user_has_gone() {
    let (database, topic) = (Database::new(), Topic::new(1));
    topic.produce([r#"{"user": "ann"}"#, r#"{"user": "bob"}"#, r#"{"user": "ann"}"#]);
    let mut job = run_on(&database, "sessions", &topic).start();
    database.wait_for_rows("SELECT \"user\", clicks, began < now() FROM visits ORDER BY 1", &["ann|2|t", "bob|1|t"]);
    job.terminate().expect_code(0);
}

#[test]
fn each_partitions_sql_gets_its_rows_and_its_range_in_the_batchs_transaction() {
    let (database, topic) = (Database::new(), Topic::new(2));
    database.execute("CREATE TABLE receipts (batch bigint NOT NULL, partition int, offsets int8range, total bigint CHECK (total < 1000))");
    topic
        .produce([("1", 0), ("2", 0), ("1000", 1)].map(|(amount, partition)| Record::new(amount).partition(partition)));
    run_on(&database, "partition_sql", &topic)
        .arg("--until-caught-up")
        .finish()
        .expect_code(1)
        .expect_stderr("receipts");
    database.execute("ALTER TABLE receipts DROP CONSTRAINT receipts_total_check");
    run_on(&database, "partition_sql", &topic).arg("--until-caught-up").succeed();
    let receipts =
        database.rows("SELECT partition, range_agg(offsets), sum(total) FROM receipts GROUP BY 1 ORDER BY 1");
    assert_eq!(receipts, ["0|{[0,2)}|3", "1|{[0,1)}|1000"]);
}

#[test]
fn the_redis_totals_are_exact_though_records_are_repeated() {
    let (redis, topic) = (Redis::new(), Topic::new(2));
    let order = |customer: &str, cents: i64, partition| {
        Record::json(&serde_json::json!({"customer": customer, "cents": cents})).partition(partition)
    };
    let catch_up = || run("redis_totals", &topic).env("REDIS_URL", redis.url()).arg("--until-caught-up").succeed();
    topic.produce([order("ann", 5, 0), order("bob", 7, 0), order("ann", 20, 1)]);
    catch_up();
    assert_eq!(topic.group_offsets("redis-totals"), [(0, 2), (1, 1)].into());

    // As after a crash between the write and the commit.
    topic.set_group_offsets("redis-totals", &[(0, 0), (1, 0)]);
    topic.produce([order("ann", 100, 0)]);
    catch_up();
    assert_eq!(redis.call(&["HMGET", "spend", "ann", "bob"]), ["125", "7"]);
}
