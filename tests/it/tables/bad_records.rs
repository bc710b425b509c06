//! Poison records, and the limit on how many there may be.

use onceflow::{OnError, State, Table};
use serde_json::json;

use super::{assert_dead_letters, committed, job_body, library_job, sink};
use crate::support::{Database, JobFile, Record, Topic};

const PAYMENTS: &str = "CREATE TABLE payments (id int, payer varchar(5), cents int CHECK (cents >= 0), share int)";
const GOOD: &str =
    "SELECT id, 'p' || id % 7 AS payer, id AS cents, id / 2 AS share FROM generate_series(0, 10004) AS id
    WHERE id NOT IN (10, 2000, 4000, 9000, 10004)";

/// 10,000 good payments, and five bad ones at the offsets that `GOOD` leaves out.
fn payments() -> impl Iterator<Item = Record> {
    (0..10_005).map(|id| match id {
        10 => Record::new("{\"id\": 10,").key("k").header("trace", "t1"),
        2000 => Record::new([0, 0, 0]),
        4000 => json!({ "id": id, "payer": "much too long", "cents": 1, "parts": 1 }).into(),
        9000 => json!({ "id": id, "payer": "p0", "cents": -1, "parts": 1 }).into(),
        10_004 => json!({ "id": id, "payer": "p0", "cents": 1, "parts": 0 }).into(),
        _ => json!({ "id": id, "payer": format!("p{}", id % 7), "cents": id, "parts": 2 }).into(),
    })
}

fn payments_job(topic: &Topic) -> String {
    let columns = "id = 'int', payer = 'text', cents = 'int', parts = 'int'";
    job_body(topic, columns, "payments", "SELECT id, payer, cents, cents / parts AS share FROM input")
        + &sink("totals", "totals", "SELECT payer, count(*) AS n, sum(cents) AS cents FROM input GROUP BY payer")
}

#[test]
fn case_19_poison_records_are_kept_raw_and_leave_no_trace() {
    let (database, topic) = (Database::new(), Topic::new(1));
    database.execute(PAYMENTS);
    topic.produce(payments());
    let job = JobFile::new(&database, &payments_job(&topic));
    job.catch_up();
    database.assert_same_rows("SELECT id, payer::text, cents, share FROM payments", GOOD);
    assert_dead_letters(
        &database,
        &[(10, "cut short"), (2000, "malformed"), (4000, "too long"), (9000, "payments_cents_check"), (10_004, "zero")],
    );
    let raw = "SELECT topic, partition, encode(key, 'escape'), encode(value, 'escape'), position('t1' IN headers) > 0
        FROM onceflow.dead_letters WHERE \"offset\" = 10";
    assert_eq!(database.rows(raw), [format!("{topic}|0|k|{{\"id\": 10,|t")]);

    // The totals now come from the stored state.
    topic.produce([json!({ "id": 0, "payer": "p0", "cents": 5, "parts": 1 })]);
    job.catch_up();
    database.assert_same_rows(
        "SELECT payer, n, cents FROM totals",
        "SELECT payer::text, count(*), sum(cents) FROM payments GROUP BY 1",
    );
}

#[test]
fn case_19_without_dead_letters_each_kind_stops_the_job_at_its_offset() {
    for (offset, reason) in [(10, "cut short"), (9000, "payments_cents_check"), (10_004, "zero")] {
        let (database, topic) = (Database::new(), Topic::new(1));
        database.execute(PAYMENTS);
        topic.produce(payments().skip(offset - 3).take(4));
        let job = JobFile::new(&database, &payments_job(&topic).replace("dead-letter", "fail"));
        job.try_catch_up()
            .expect_code(1)
            .expect_stderr(&format!("{topic}, partition 0, offset 3"))
            .expect_stderr(reason);
        assert!(committed(&database) <= 3);
        assert_eq!(database.count("payments"), committed(&database));
    }
}

#[test]
fn case_19_a_record_that_fails_after_changing_state_leaves_no_trace() {
    let (database, topic) = (Database::new(), Topic::new(1));
    database.execute("CREATE TABLE running (payer text, total bigint CHECK (total < 1000))");
    topic.produce(["a,1", "a,13", "a,2", "a,5000", "a,4", "a,-9000", "a,8"]);
    let job = library_job(&database);
    job.kafka(topic.name())
        .on_error(OnError::DeadLetter)
        .csv::<(String, i64)>()
        .map_with_state("total", |payer: &String, cents, total: &mut State<i64>| {
            *total.or_default() += cents;
            assert_ne!(cents, 13, "unlucky");
            (payer.clone(), *total.or_default())
        })
        .try_map(|(payer, total)| u32::try_from(total).map(|total| (payer, total)))
        .to_postgres(Table::append("running").columns(["payer", "total"]));
    let running = job.start().unwrap();
    database.wait_for_rows("SELECT sum(next_offset) FROM onceflow.offsets", &["7"]);
    running.stop();
    running.await_termination().unwrap();
    assert_eq!(database.rows("SELECT total FROM running ORDER BY 1"), ["1", "3", "7", "15"]);
    assert_dead_letters(&database, &[(1, "unlucky"), (3, "running_total_check"), (5, "out of range")]);
}

#[test]
fn case_20_a_high_reject_rate_stops_the_job_whatever_rejects() {
    for bad in [json!({ "n": "x" }), json!({ "n": 0 }), json!({ "n": -1 })] {
        let (database, topic) = (Database::new(), Topic::new(1));
        database.execute("CREATE TABLE numbers (n int CHECK (n > 0))");
        topic.produce((0..200).map(|at| if at % 4 == 0 { json!({ "n": 1 }) } else { bad.clone() }));
        let body = job_body(&topic, "n = 'int'", "numbers", "SELECT 1 / n AS n FROM input");
        let job = JobFile::new(&database, &body);
        job.try_catch_up().expect_code(1).expect_stderr("max_rate");
        assert!(database.count("onceflow.dead_letters") < 100);

        job.rewrite(&format!("{body}[dead_letters]\nmax_rate = 0.8"));
        job.catch_up();
        assert_eq!((database.count("numbers"), database.count("onceflow.dead_letters")), (50, 150));
    }
}
