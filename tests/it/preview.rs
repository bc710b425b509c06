//! `onceflow preview`, which needs no services.

use std::path::Path;

use serde_json::json;

use crate::support::{Finished, JobFile, Launch, onceflow};

const JOB: &str = r#"name = "j"
[sources.orders]
topic = "orders"
columns = { id = "bigint", country = "text", ratio = "double precision" }
[lookups.unused]
query = "SELECT 1 AS one"
[sinks.totals]
table = "totals"
query = "SELECT country, sum(id) AS ids, min(100 / id) AS least FROM orders GROUP BY country"
"#;

fn preview(job: &str, records: &str) -> Finished {
    let job = JobFile::exact(job);
    job.add_file("in.jsonl", records);
    job.command("preview").args(["--input", "orders=in.jsonl"]).finish()
}

#[test]
fn rows_are_printed_with_all_their_digits() {
    let shown = preview(
        JOB,
        "{\"id\": 9223372036854775807, \"country\": \"de\"}\n{\"id\": 2, \"country\": \"de\"}\n{\"id\": 5}\n",
    )
    .expect_code(0);
    assert!(!shown.stderr.contains("INFO"), "{}", shown.stderr);
    assert_eq!(
        shown.stdout,
        "totals (2 rows)\n  country  ids                  least\n  de       9223372036854775809  0\n  NULL     5                    20\n"
    );
}

#[test]
fn zeros_and_nans_group_as_in_postgres() {
    let job = JOB.replace(
        "country, sum(id) AS ids, min(100 / id) AS least FROM orders GROUP BY country",
        "ratio, count(*) FROM orders GROUP BY 1",
    );
    let records =
        ["0.0", "-0.0", "\"NaN\"", "\"NaN\"", "\"NaN\""].map(|ratio| format!("{{\"ratio\": {ratio}}}\n")).concat();
    assert_eq!(
        preview(&job, &records).expect_code(0).stdout,
        "totals (2 rows)\n  ratio  count\n  0.0    2\n  NaN    3\n"
    );
}

#[test]
fn a_bad_record_is_named_by_its_line() {
    let records = "{\"id\": 1}\n\n{\"id\": 0}\n{\"id\": \"x\"}\n{\"id\": 4}\n";
    preview(JOB, records).expect_code(1).expect_stderr("in.jsonl, line 3: sink totals: division by zero");
    let kept = preview(&JOB.replace("[lookups", "on_error = 'dead-letter'\n[lookups"), records).expect_code(0);
    assert!(
        kept.expect_stderr("in.jsonl, line 3").expect_stderr("in.jsonl, line 4").stdout.contains("NULL     5    25")
    );
}

#[test]
fn text_that_is_not_json_or_a_uuid_cannot_be_cast_to_one() {
    for (cast, reason) in [("jsonb", "malformed"), ("uuid", "\"de\" is not a uuid")] {
        let job = JOB.replace("SELECT country,", &format!("SELECT country::{cast},")).replace("BY country", "BY 1");
        preview(&job, "{\"country\": \"de\"}").expect_code(1).expect_stderr("line 1").expect_stderr(reason);
    }
}

#[test]
fn many_rows_are_made_a_few_records_at_a_time_and_too_many_blame_their_record() {
    let job = JOB.replace("[lookups", "on_error = 'dead-letter'\n[lookups").replace(
        "country, sum(id) AS ids, min(100 / id) AS least FROM orders GROUP BY country",
        "count(*) FROM orders, unnest(range(id)) n",
    );
    let shown = preview(&job, "{\"id\": 600000}\n{\"id\": 1000001}\n{\"id\": 500000}").expect_code(0);
    assert!(shown.expect_stderr("line 2: sink totals: the record makes more than").stdout.contains("1100000"));
}

#[test]
fn a_bare_aggregate_has_its_row_without_input() {
    let job = JOB.replace("SELECT country, ", "SELECT count(*), ").replace(" GROUP BY country", "");
    assert_eq!(preview(&job, "").expect_code(0).stdout, "totals (1 row)\n  count  ids   least\n  0      NULL  NULL\n");
}

#[test]
fn the_flights_example_joins_its_lookup_and_shows_open_windows() {
    let mut command = onceflow();
    command.current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("examples/jobs"));
    command.args(["preview", "flights.toml", "--format", "json", "--input", "flights=flights.jsonl"]);
    command.finish().expect_code(2).expect_stderr("--input airlines=FILE");
    let shown = command.args(["--input", "airlines=airlines.csv"]).succeed().json();
    assert_eq!(shown["by_airline"][0], json!({ "name": "Alpine Air", "flights": 3, "delay": 7.5 }));
    assert_eq!(shown["hourly"].as_array().unwrap().len(), 3);
}
