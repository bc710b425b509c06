//! What is no record's fault is never dead-lettered: outages, deadlocks and poolers.

use serde_json::json;
use url::Url;

use super::{assert_dead_letters, committed, job_body, sink};
use crate::support::{Database, JobFile, PgBouncer, Signal, Topic, unique};

fn numbers(topic: &Topic) -> String {
    job_body(topic, "n = 'bigint'", "numbers", "SELECT n FROM input")
}

/// Makes inserts into `table` fail as they do on a full disk, until the trigger `full_disk` is dropped.
fn fill_disk(database: &Database, table: &str) {
    database.execute(&format!(
        "CREATE OR REPLACE FUNCTION full_disk() RETURNS trigger LANGUAGE plpgsql
            AS $$ BEGIN RAISE disk_full USING MESSAGE = 'no space left for ' || TG_TABLE_NAME; END $$;
        CREATE TRIGGER full_disk BEFORE INSERT ON {table} FOR EACH ROW EXECUTE FUNCTION full_disk()"
    ));
}

#[test]
fn case_20_a_full_disk_is_waited_out_also_under_the_dead_letters() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let job = JobFile::new(&database, &numbers(&topic));
    job.catch_up();
    fill_disk(&database, "numbers");
    fill_disk(&database, "onceflow.dead_letters");
    // Counted again at each retry, these would pass for a high rate.
    topic.produce(std::iter::repeat_n("bad", 60).chain([r#"{"n":1}"#]));
    let mut running = job.start();
    running.wait_for_log("no space left");
    database.execute("DROP TRIGGER full_disk ON numbers");
    running.wait_for_log("no space left for dead_letters");
    assert_eq!((committed(&database), database.count("numbers")), (0, 0));

    database.execute("DROP TRIGGER full_disk ON onceflow.dead_letters");
    running.wait_until("the batch commits", || committed(&database) == 61);
    running.terminate().expect_code(0);
    assert_eq!((database.count("numbers"), database.count("onceflow.dead_letters")), (1, 60));
}

#[test]
fn case_20_a_revoked_privilege_or_a_changed_table_stops_the_job() {
    let (database, topic, role) = (Database::new(), Topic::new(1), unique("role"));
    database.execute(&format!(
        "CREATE ROLE {role} LOGIN PASSWORD '{role}'; GRANT CREATE ON DATABASE {} TO {role};
        CREATE TABLE numbers (n bigint); GRANT INSERT ON numbers TO {role}",
        database.name()
    ));
    let mut url = Url::parse(database.url()).unwrap();
    url.set_username(&role).and(url.set_password(Some(&role))).unwrap();
    let job = JobFile::with_url(url.as_str(), &numbers(&topic));
    let (revoke, grant) =
        (format!("REVOKE INSERT ON numbers FROM {role}"), format!("GRANT INSERT ON numbers TO {role}"));
    let faults = [
        (revoke.as_str(), "permission denied", grant.as_str()),
        ("ALTER TABLE numbers DROP n", "\"n\"", "ALTER TABLE numbers ADD n bigint"),
        // These eight bytes would pass for a bigint's.
        ("ALTER TABLE numbers ALTER n TYPE float8", "type has changed", "SELECT"),
    ];
    for (done, (fault, message, remedy)) in (0..).step_by(2).zip(faults) {
        topic.produce([json!({ "n": 7 })]);
        let mut running = job.start();
        running.wait_until("it has caught up", || database.count("numbers") == done + 1);
        database.execute(fault);
        topic.produce([json!({ "n": 7 })]);
        running.wait().expect_code(1).expect_stderr(message);
        assert_eq!(committed(&database), done + 1);
        database.execute(remedy);
    }
    job.catch_up();
    assert_eq!((database.count("numbers"), database.count("numbers WHERE n = 7")), (6, 3));
    assert_dead_letters(&database, &[]);
    database.execute(&format!("DROP OWNED BY {role}; DROP ROLE {role}"));
}

#[test]
fn case_25_a_deadlock_is_retried_with_the_state_rolled_back() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let query = "SELECT k, count(*) AS n FROM input GROUP BY k";
    let job = JobFile::new(&database, &job_body(&topic, "k = 'text'", "counts", query));
    let keys = || ["c", "b", "a"].map(|k| json!({ "k": k }));
    topic.produce(keys());
    job.catch_up();

    // Keys are written in order, so the job holds a while it waits for b. The rival holds c, and wants a.
    let gate = database.hold("UPDATE counts SET n = n WHERE k = 'b'");
    let rival = database.hold("SET deadlock_timeout = '10min'; UPDATE counts SET n = n WHERE k = 'c'");
    topic.produce(keys());
    let mut running = job.start();
    running.wait_until("the job waits", || database.blocked_sessions() == 1);
    std::thread::scope(|scope| {
        scope.spawn(move || {
            rival.execute("UPDATE counts SET n = n WHERE k = 'a'");
            rival.commit();
        });
        running.wait_until("the rival waits", || database.blocked_sessions() == 2);
        gate.commit();
    });
    running.wait_until("the batch commits", || committed(&database) == 6);
    running.terminate().expect_code(0).expect_stderr("40P01");
    assert_eq!(database.rows("SELECT k, n FROM counts ORDER BY k"), ["a|2", "b|2", "c|2"]);
    assert_dead_letters(&database, &[]);
}

#[test]
fn case_28_a_pooler_that_loses_prepared_statements_is_refused_at_start() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let pooler = PgBouncer::new(&database, false);
    let job = JobFile::with_url(pooler.url(), &numbers(&topic));
    // Later runs meet what the first has left on the pooler's backends.
    for _ in 0..4 {
        job.try_catch_up().expect_code(1).expect_stderr("max_prepared_statements");
    }
    assert_eq!(database.count("pg_namespace WHERE nspname = 'onceflow'"), 0);
}

/// PgBouncer tracks prepared statements from 1.21. An older one is tried in session mode, the other way that works.
#[test]
fn case_28_a_crash_and_a_takeover_through_a_pooler_count_each_record_once() {
    let (database, topic) = (Database::new(), Topic::new(2));
    let pooler = match PgBouncer::can_track_prepared_statements() {
        true => PgBouncer::new(&database, true),
        false => PgBouncer::in_session_mode(&database),
    };
    database.execute("CREATE TABLE numbers (n bigint CHECK (n <> 150))");
    let body = numbers(&topic) + &sink("sums", "sums", "SELECT n % 3 AS k, sum(n) AS total FROM input GROUP BY 1");
    let job = JobFile::with_url(pooler.url(), &body);
    let produce = |from: i64| topic.produce((from..from + 100).map(|n| json!({ "n": n })));

    produce(0);
    let mut crashing = job.start();
    crashing.wait_until("it has caught up", || database.count("numbers") == 100);
    let lock = database.hold("LOCK TABLE sums");
    produce(100);
    crashing.wait_until("it is inside its transaction", || database.blocked_sessions() > 0);
    crashing.kill();
    drop(lock);

    let mut frozen = job.start();
    frozen.wait_until("it has caught up", || committed(&database) == 200);
    let lock = database.hold("LOCK TABLE sums");
    produce(200);
    frozen.wait_until("it is inside its transaction", || database.blocked_sessions() > 0);
    frozen.signal(Signal::Stop);
    drop(lock);
    let mut successor = job.start();
    successor.wait_until("it has taken over", || committed(&database) == 300);
    frozen.signal(Signal::Cont);
    produce(300);
    successor.wait_until("the rest is committed", || committed(&database) == 400);
    frozen.terminate().expect_code(0);
    successor.terminate().expect_code(0);

    database.assert_same_rows("TABLE numbers", "SELECT n FROM generate_series(0, 399) AS n WHERE n <> 150");
    database.assert_same_rows("SELECT k, total FROM sums", "SELECT n % 3, sum(n) FROM numbers GROUP BY 1");
    assert_eq!(database.count("onceflow.dead_letters"), 1);
}
