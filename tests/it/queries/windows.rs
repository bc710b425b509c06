//! Tumbling, hopping and session windows.

use serde_json::json;

use super::{Case, Orders, agree_with_postgres};
use crate::support::{Database, JobFile, Record, Topic};

/// Postgres's way to number sessions: one starts where the record before is a whole gap away.
macro_rules! sessions {
    ($select:literal) => {
        concat!(
            r#"WITH marked AS (SELECT *, coalesce(at - lag(at) OVER (PARTITION BY country ORDER BY at, id) >= '3 min', true) AS starts FROM orders),
               numbered AS (SELECT *, count(*) FILTER (WHERE starts) OVER (PARTITION BY country ORDER BY at, id) AS session FROM marked) "#,
            $select
        )
    };
}

#[rustfmt::skip]
const WINDOWS: &[Case] = &[
    Case("tumbling", "window = { size = '15m' }", r#"SELECT window_start, window_end, country, count(*) AS n, count(DISTINCT "user") AS users FROM orders GROUP BY 1, 2, 3"#,
        Some(r#"SELECT start, start + '15 min', country, count(*), count(DISTINCT "user") FROM orders, date_bin('15 min', at, 'epoch') start GROUP BY 1, 3"#)),
    Case("by_end", "window = { size = '1h' }", "SELECT window_end, avg(price) AS price FROM orders WHERE paid GROUP BY window_end",
        Some("SELECT date_trunc('hour', at) + '1 hour', avg(price) FROM orders WHERE paid GROUP BY 1")),
    Case("hopping", "window = { size = '25m', slide = '10m' }", "SELECT window_start, paid, sum(units) AS units, count(DISTINCT day) AS days FROM orders GROUP BY 1, 2 HAVING count(*) % 4 > 0",
        Some("SELECT start, paid, sum(units), count(DISTINCT day) FROM orders JOIN generate_series(timestamptz '2023-11-14Z', '2023-11-16Z', '10 min') start ON at >= start AND at < start + '25 min' GROUP BY 1, 2 HAVING count(*) % 4 > 0")),
    Case("sessions", "window = { gap = '3m' }", r#"SELECT country, window_start, window_end, count(*) AS n, count(DISTINCT "user") AS users, max(units) AS most FROM orders GROUP BY 1, 2, 3"#,
        Some(sessions!(r#"SELECT country, min(at), max(at) + '3 min', count(*), count(DISTINCT "user"), max(units) FROM numbered GROUP BY country, session"#))),
    Case("short_sessions", "window = { gap = '3m' }", "SELECT country, window_start, sum(cents) AS cents FROM orders GROUP BY 1, 2 HAVING count(*) < 3",
        Some(sessions!("SELECT country, min(at), sum(cents) FROM numbered GROUP BY country, session HAVING count(*) < 3"))),
];

#[test]
fn windows_equal_postgres_in_small_batches() {
    agree_with_postgres(11, "", WINDOWS);
}

#[test]
fn windows_equal_postgres_in_large_batches() {
    agree_with_postgres(100_000, "", WINDOWS);
}

#[test]
fn repartitioned_windows_equal_postgres() {
    let [tumbling, _, hopping, sessions, _] = WINDOWS else { unreachable!() };
    let cases = [
        Case(tumbling.0, "window = { size = '15m' }\nrepartition = true", tumbling.2, tumbling.3),
        Case(hopping.0, "window = { size = '25m', slide = '10m' }\nrepartition = true", hopping.2, hopping.3),
        Case(sessions.0, "window = { gap = '3m' }\nrepartition = true", sessions.2, sessions.3),
    ];
    agree_with_postgres(60, "", &cases);
}

#[test]
fn batch_time_windows_hold_the_records_of_their_batches() {
    let cases = [
        Case(
            "stamped",
            "",
            "SELECT id, now() AS read_at FROM orders",
            Some("SELECT id, read_at FROM orders JOIN stamped USING (id)"),
        ),
        Case(
            "recent",
            "window = { size = '200ms', slide = '100ms' }\ntime = 'batch'",
            "SELECT window_start, count(*) AS n FROM orders GROUP BY 1",
            Some(
                "SELECT date_bin('100 ms', read_at, 'epoch') - back * interval '100 ms', count(*) FROM stamped, generate_series(0, 1) back GROUP BY 1",
            ),
        ),
    ];
    let mut orders = Orders::new();
    let job = orders.job(20, "", &cases);
    orders.add(300);
    job.catch_up();
    orders.check(&cases);
    assert_eq!(orders.database.count("stamped WHERE read_at > now() - interval '1 hour'"), 300);
}

#[test]
fn a_final_window_is_written_when_it_closes_and_late_records_reach_no_sink() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let job = JobFile::new(
        &database,
        &format!(
            r#"
            [sources.clicks]
            topic = "{}"
            columns = {{ at = {{ type = "timestamptz", epoch = "s" }} }}
            event_time = {{ column = "at", max_delay = "5s" }}
            [sinks.fixed]
            table = "fixed"
            window = {{ size = "10s" }}
            emit = "final"
            query = "SELECT window_start, count(*) AS n FROM clicks GROUP BY 1"
            [sinks.visits]
            table = "visits"
            window = {{ gap = "4s", emit = "final" }}
            query = "SELECT window_start, count(*) AS n FROM clicks GROUP BY 1"
            [sinks.total]
            table = "total"
            query = "SELECT count(*) AS n FROM clicks"
            "#,
            topic.name()
        ),
    );
    let after = |times: &[i64]| {
        topic.produce(times.iter().map(|at| Record::json(&json!({ "at": at }))));
        job.catch_up();
        ["fixed", "visits"].map(|table| {
            database.rows(&format!("SELECT extract(epoch FROM window_start)::int, n FROM {table} ORDER BY 1")).join(" ")
        })
    };
    assert_eq!(after(&[1, 7, 4]), ["", ""]);
    assert_eq!(after(&[14, 9]), ["", ""]);
    assert_eq!(after(&[15, 2]), ["0|4", ""]);
    assert_eq!(after(&[40]), ["0|4 10|2", "1|4 14|2"]);
    assert_eq!(database.scalar::<i64>("SELECT n FROM total"), 7);
    assert_eq!(database.count("onceflow.dead_letters"), 1);
}
