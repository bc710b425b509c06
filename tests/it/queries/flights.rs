//! Queries over flights: generated ones or, if `ONCEFLOW_TEST_FLIGHTS` names a JSON Lines file of the same
//! fields, those in it. No flight may be scheduled more than a day before one that precedes it.

use serde_json::{Value, json};

use super::{Case, check, sinks};
use crate::support::{Database, JobFile, Record, Topic};

#[rustfmt::skip]
const CASES: &[Case] = &[
    Case("total", "", "SELECT count(*) AS n, count(dep_delay) AS flown, sum(distance) AS miles FROM flights", None),
    Case("carriers", "", "SELECT carrier, count(*) AS n, sum(dep_delay) AS total, avg(dep_delay) AS mean FROM flights GROUP BY carrier", None),
    Case("planes", "", "SELECT tailnum, count(*) AS n, avg(arr_delay) AS mean FROM flights GROUP BY tailnum", None),
    Case("extremes", "", "SELECT dest, min(arr_delay) AS best, max(arr_delay) AS worst, min(scheduled) AS since, max(tailnum) AS plane FROM flights GROUP BY dest", None),
    Case("fleets", "", "SELECT carrier, count(DISTINCT tailnum) AS planes FROM flights GROUP BY carrier", None),
    Case("roughly", "", "SELECT origin, abs(approx_distinct(tailnum)::bigint - count(DISTINCT tailnum)) * 20 <= count(DISTINCT tailnum) AS near FROM flights GROUP BY origin",
        Some("SELECT DISTINCT origin, true FROM flights")),
    Case("deviations", "", "SELECT origin, round(stddev(dep_delay)::numeric, 6) AS a, round(stddev_pop(arr_delay)::numeric, 6) AS b FROM flights GROUP BY origin", None),
    Case("variances", "", "SELECT carrier, round(variance(dep_delay)::numeric, 4) AS a, round(var_pop(arr_delay)::numeric, 4) AS b FROM flights GROUP BY carrier", None),
    Case("punctual", "", "SELECT tailnum, bool_and(arr_delay < 15) AS always, bool_or(dep_delay IS NULL) AS cancelled FROM flights GROUP BY tailnum", None),
    Case("ends", "", "SELECT carrier, first_value(dest ORDER BY scheduled, id) AS a, last_value(dest ORDER BY scheduled, id) AS b FROM flights GROUP BY carrier",
        Some("SELECT carrier, (array_agg(dest ORDER BY scheduled, id))[1], (array_agg(dest ORDER BY scheduled DESC, id DESC))[1] FROM flights GROUP BY carrier")),
    Case("late", "", "SELECT origin, count(*) FILTER (WHERE dep_delay > 15) AS n, avg(arr_delay) FILTER (WHERE dep_delay > 15) AS mean FROM flights GROUP BY origin", None),
    Case("busy", "", "SELECT origin, dest, count(*) AS n FROM flights GROUP BY 1, 2 HAVING count(*) >= 10", None),
    Case("early", "", "SELECT tailnum, sum(arr_delay) AS total FROM flights GROUP BY 1 HAVING sum(arr_delay) < 0", None),
    Case("shares", "", "SELECT carrier, round(100.0 * count(dep_delay) / count(*), 2) AS flown, sum(dep_delay - arr_delay) / count(*) AS gained FROM flights GROUP BY 1", None),
    Case("hours", "", "SELECT extract(hour FROM scheduled) AS hour, count(*) AS n FROM flights GROUP BY 1", None),
    Case("routes", "", "SELECT DISTINCT carrier, origin, dest FROM flights", None),
    Case("worst", "", "SELECT DISTINCT ON (dest) dest, id, arr_delay FROM flights ORDER BY dest, arr_delay DESC NULLS LAST, id", None),
    Case("movements", "", "SELECT airport, count(*) AS n FROM (SELECT origin AS airport FROM flights UNION ALL SELECT dest FROM flights) m GROUP BY airport", None),
    Case("visits", "", "SELECT airport, sum(distance) AS miles FROM flights, unnest(ARRAY[origin, dest]) AS airport GROUP BY airport", None),
    Case("bands", "", "WITH long AS (SELECT distance / 500 AS band, dep_delay FROM flights WHERE distance > 700) SELECT band, max(dep_delay) AS worst FROM long GROUP BY band", None),
    Case("by_name", "", "SELECT name, count(*) AS n FROM flights LEFT JOIN airlines USING (carrier) GROUP BY name", None),
    Case("unknown", "", "SELECT carrier, count(*) AS n FROM flights WHERE carrier NOT IN (SELECT carrier FROM airlines) GROUP BY carrier", None),
    Case("copies", "", "SELECT * FROM flights", None),
    Case("delayed", "", "SELECT id, name || ' ' || flight AS label, scheduled + interval '1 hour' AS not_before FROM flights JOIN airlines USING (carrier) WHERE dep_delay >= 60", None),
    Case("whereabouts", "key = ['tailnum']", "SELECT tailnum, id, dest FROM flights", Some("SELECT DISTINCT ON (tailnum) tailnum, id, dest FROM flights ORDER BY tailnum, id DESC")),
    Case("added_up", "scope = 'batch'\nkey = ['dest']\nincrement = ['n', 'miles']", "SELECT dest, count(*) AS n, sum(distance) AS miles FROM flights GROUP BY dest", None),
    Case("each_batch", "scope = 'batch'", "SELECT DISTINCT id, carrier FROM flights WHERE arr_delay > 60 ORDER BY id", None),
    Case("hourly", "window = { size = '1h' }", "SELECT window_start, origin, count(*) AS n FROM flights GROUP BY 1, 2",
        Some("SELECT date_trunc('hour', scheduled), origin, count(*) FROM flights GROUP BY 1, 2")),
    Case("hopping", "window = { size = '2d', slide = '1d' }", "SELECT window_start, avg(dep_delay) AS mean FROM flights GROUP BY 1",
        Some("SELECT date_trunc('day', scheduled) - back * interval '1 day', avg(dep_delay) FROM flights, generate_series(0, 1) back GROUP BY 1")),
    Case("closed", "window = { size = '6h' }\nemit = 'final'", "SELECT window_end, count(*) AS n FROM flights GROUP BY 1",
        Some("SELECT date_bin('6h', scheduled, 'epoch') + '6h', count(*) FROM flights GROUP BY 1 HAVING date_bin('6h', scheduled, 'epoch') + '6h' <=
              (SELECT min(newest) - interval '1 day' FROM (SELECT max(scheduled) AS newest FROM flights GROUP BY coalesce(ascii(right(tailnum, 1)), 0) % 3) p)")),
    Case("shifts", "window = { gap = '2h' }", "SELECT origin, window_start, window_end, count(*) AS n FROM flights GROUP BY 1, 2, 3",
        Some("WITH marked AS (SELECT *, scheduled - lag(scheduled) OVER (PARTITION BY origin ORDER BY scheduled, id) >= '2h' AS starts FROM flights),
              numbered AS (SELECT *, count(*) FILTER (WHERE starts) OVER (PARTITION BY origin ORDER BY scheduled, id) AS shift FROM marked)
              SELECT origin, min(scheduled), max(scheduled) + '2h', count(*) FROM numbered GROUP BY origin, shift")),
];

fn generated() -> Vec<String> {
    let mut random = fastrand::Rng::with_seed(13);
    let flight = |id: i64| {
        let delay = (random.u8(..20) > 0).then(|| random.i32(-30..90));
        let flight = json!({
            "id": id,
            "carrier": random.choice(["AA", "B6", "DL", "UA", "ZZ"]),
            "flight": random.u32(1..3000),
            "tailnum": (random.u8(..30) > 0).then(|| format!("N{}", random.u8(..150))),
            "origin": random.choice(["EWR", "JFK", "LGA"]),
            "dest": random.choice(["ATL", "BOS", "MIA", "ORD", "SFO"]),
            "scheduled": chrono::DateTime::from_timestamp(1_357_000_000 + id * 900 - random.i64(0..600) * 60, 0),
            "dep_delay": delay,
            "arr_delay": delay.map(|delay| delay + random.i32(-40..10)),
            "distance": random.u32(100..2600),
        });
        flight.to_string()
    };
    (0..900).map(flight).collect()
}

#[test]
fn queries_over_flights_equal_postgres_across_restarts_and_batch_sizes() {
    let lines = std::env::var_os("ONCEFLOW_TEST_FLIGHTS").map_or_else(generated, |path| {
        std::fs::read_to_string(path).expect("the file of flights").lines().map(String::from).collect()
    });
    let (database, topic) = (Database::new(), Topic::new(3));
    database.execute(&format!("ALTER DATABASE {} SET timezone = 'UTC'", database.name()));
    database.execute(
        r#"SET timezone = 'UTC';
        CREATE TABLE flights (id bigint, carrier text, flight int, tailnum text COLLATE "C", origin text, dest text,
            scheduled timestamptz, dep_delay int, arr_delay int, distance int);
        CREATE TABLE airlines (carrier text, name text);
        INSERT INTO airlines VALUES ('AA', 'American'), ('B6', 'JetBlue'), ('DL', 'Delta'), ('UA', 'United')"#,
    );
    let job = JobFile::new(&database, "");
    let third = lines.len().div_ceil(3);
    for (lines, batch_records) in lines.chunks(third).zip([third / 20, third, third / 20]) {
        topic.produce(lines.iter().map(|line| {
            let flight: Value = serde_json::from_str(line).expect("a flight");
            let plane = flight["tailnum"].as_str().and_then(|tailnum| tailnum.bytes().last());
            Record::new(line.as_str()).partition(plane.map_or(0, i32::from) % 3)
        }));
        let all = lines.join(",");
        database.execute(&format!(
            "INSERT INTO flights SELECT * FROM json_populate_recordset(NULL::flights, $json$[{all}]$json$); ANALYZE flights"
        ));
        job.rewrite(&format!(
            r#"
            batch.max_records = {batch_records}
            lookups.airlines.query = "TABLE airlines"
            [sources.flights]
            topic = "{}"
            event_time = {{ column = "scheduled", max_delay = "1d", idle_after = "1h" }}
            [sources.flights.columns]
            id = "bigint"
            carrier = "text"
            flight = "int"
            tailnum = "text"
            origin = "text"
            dest = "text"
            scheduled = "timestamptz"
            dep_delay = "int"
            arr_delay = "int"
            distance = "int"
            {}"#,
            topic.name(),
            sinks(CASES)
        ));
        job.catch_up();
        check(&database, CASES);
    }
}
