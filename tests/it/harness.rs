//! The harness's faults really happen. A fault that did nothing would let other tests pass unearned.

use std::collections::BTreeMap;

use crate::support::{Database, PgBouncer, Postgres, Proxy, Record, Redis, Topic, eventually, unique};

#[test]
fn a_topic_reads_back_only_committed_records() {
    let topic = Topic::new(2);
    topic.produce(["a", "b"]);
    topic.begin().send(["aborted"]).abort();
    topic.begin().send([Record::new("c").partition(1).header("h", "v").timestamp(7)]).commit();
    eventually("the commit's marker is written", || topic.values() == ["a", "b", "c"]);
    let last = topic.read().pop().unwrap();
    assert_eq!(last.timestamp, Some(7));
    assert_eq!(last.headers, [("h".to_owned(), Some(b"v".to_vec()))]);
}

#[test]
fn a_topic_grows_loses_records_and_is_recreated() {
    let topic = Topic::new(1);
    topic.producer(&[("compression.type", "zstd")]).send(["a", "b", "c"]);
    topic.delete_records(0, 2);
    topic.grow(2);
    topic.set_config(&[("retention.bytes", "1000000")]);
    assert_eq!(topic.values(), ["c"]);
    assert_eq!(topic.end_offsets(), [3, 0]);
    let group = unique("group");
    topic.set_group_offsets(&group, &[(0, 3)]);
    assert_eq!(topic.group_offsets(&group), BTreeMap::from([(0, 3)]));
    topic.recreate(1);
    assert_eq!(topic.end_offsets(), [0]);
}

#[test]
fn the_proxy_cuts_before_or_after_a_commit() {
    let database = Database::new();
    database.execute("CREATE TABLE t (n int, commit_token text)");
    let proxy = Proxy::new(database.url());
    let client = Database::at(proxy.url());

    proxy.cut_before_next_commit();
    client.execute("BEGIN; INSERT INTO t (n, commit_token) VALUES (1, NULL)");
    assert!(client.try_rows("COMMIT").is_err());
    proxy.cut_after_next_commit();
    client.execute("BEGIN; INSERT INTO t VALUES (2, NULL)");
    assert!(client.try_rows("COMMIT").is_err());
    database.wait_for_rows("TABLE t", &["2|NULL"]);
    assert_eq!(proxy.cuts(), 2);

    proxy.refuse();
    assert!(client.try_rows("SELECT 1").is_err());
    proxy.restore();
    assert_eq!(client.count("t"), 1);
}

#[test]
fn a_black_hole_keeps_the_locks_of_a_client_that_has_gone() {
    let database = Database::new();
    database.execute("CREATE TABLE t (n int)");
    let proxy = Proxy::new(database.url());
    let lock = Database::at(proxy.url()).hold("LOCK TABLE t");
    proxy.black_hole();
    drop(lock);
    std::thread::scope(|scope| {
        scope.spawn(|| Database::at(database.url()).execute("INSERT INTO t VALUES (1)"));
        eventually("the insert waits", || database.blocked_sessions() == 1);
        proxy.cut_all();
    });
    assert_eq!(database.count("t"), 1);
}

#[test]
fn a_promoted_replica_lacks_the_last_commits() {
    let primary = Postgres::new();
    let database = primary.database();
    database.execute("CREATE TABLE t AS SELECT 1 AS n");
    let replica = primary.replica();
    replica.stop_replicating();
    database.execute("INSERT INTO t VALUES (2)");
    primary.crash();
    replica.promote();
    replica.database().execute("INSERT INTO t VALUES (3)");
    primary.start();
    assert_eq!(database.rows("TABLE t"), ["1", "2"]);
    assert_eq!(replica.database().rows("TABLE t"), ["1", "3"]);
}

#[test]
fn a_difference_shows_duplicates_and_losses() {
    let database = Database::new();
    let difference = database.difference("VALUES (1), (1)", "VALUES (1), (2)");
    assert_eq!(difference, ["unexpected|1", "missing|2"]);
}

#[test]
fn pgbouncer_moves_a_client_between_sessions() {
    let database = Database::new();
    let pooler = PgBouncer::new(&database, false);
    // PgBouncer refuses a startup parameter that sqlx sends by default, so psql is the client.
    let mut psql = std::process::Command::new("psql");
    psql.args([pooler.url(), "-XAt"]).args(["-c", "SELECT pg_backend_pid()"].repeat(2));
    eventually("two statements run in different sessions", || {
        let output = crate::support::Launch::succeed(&mut psql).stdout;
        let (first, second) = output.trim().split_once('\n').unwrap();
        first != second
    });
}

#[test]
fn redis_answers() {
    let redis = Redis::new();
    redis.call(&["INCRBY", "n", "2"]);
    assert_eq!(redis.call(&["INCRBY", "n", "3"]), ["5"]);
}
