//! Records that make an expression fail.

use super::{Case, Orders};

/// Postgres fails on the same rows, and so has to be told to leave them out.
const SOUND: &str = "DELETE FROM orders WHERE units = 0 OR cents > 1e18 OR floor(weight / 5) = 0";

#[rustfmt::skip]
const CASES: &[Case] = &[
    Case("ratios", "", "SELECT id, 100 / units AS ratio FROM orders", None),
    Case("doubled", "", "SELECT country, sum(cents * 2) AS cents, count(*) AS n FROM orders GROUP BY country", None),
    Case("per_batch", "scope = 'batch'\nkey = ['id']", "SELECT id, max(1 / floor(weight / 5)) AS lightness FROM orders GROUP BY id", None),
];

#[test]
fn a_record_that_fails_in_one_sink_reaches_none() {
    let mut orders = Orders::new();
    let job = orders.job(200, "on_error = 'dead-letter'", CASES);
    orders.add(900);
    job.catch_up();
    orders.database.execute(SOUND);
    orders.check(CASES);
    assert_eq!(orders.database.count("onceflow.dead_letters"), 900 - orders.database.count("orders"));
    for reason in
        ["sink ratios: division by zero", "sink doubled: number out of range", "sink per_batch: division by zero"]
    {
        assert!(
            orders.database.count(&format!("onceflow.dead_letters WHERE reason LIKE '%{reason}%'")) > 0,
            "{reason}"
        );
    }
}

#[test]
fn without_dead_letters_it_stops_the_job_and_is_named() {
    let mut orders = Orders::new();
    let job = orders.job(200, "", &CASES[1..2]);
    orders.add(100);
    job.try_catch_up().expect_code(1).expect_stderr("sink doubled: number out of range").expect_stderr("offset");
}
