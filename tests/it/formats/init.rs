//! `onceflow init` writes a job file that runs as it is.

use std::process::Command;

use serde_json::json;

use super::account_changes;
use super::registry::Registry;
use crate::support::{Database, JobFile, Launch, Record, Topic, brokers, onceflow};

fn init(topic: &Topic) -> Command {
    let mut command = onceflow();
    command.args(["init", "--topic", topic.name(), "--brokers", &brokers()]);
    command
}

/// Validates and runs the job that `init` prints, and returns the rows of `query` on its table.
fn rows_after(init: &mut Command, database: &Database, query: &str) -> Vec<String> {
    let text = init.args(["--table", "rows"]).succeed().stdout;
    let job = JobFile::exact(&text);
    job.command("validate").env("DATABASE_URL", database.url()).succeed();
    job.command("run").arg("--until-caught-up").env("DATABASE_URL", database.url()).succeed();
    database.rows(query)
}

const COLUMNS: &str = "SELECT attname, format_type(atttypid, atttypmod) FROM pg_attribute \
    WHERE attrelid = 'rows'::regclass AND attnum > 0 AND attname <> '_batch' ORDER BY attnum";

#[test]
fn json_gets_types_and_names_that_sql_can_use() {
    let (database, topic) = (Database::new(), Topic::new(3));
    topic.produce([
        Record::json(&json!({ "orderId": 1, "total": 3, "at": "2024-03-31T11:45:00Z", "tags": [], "_key": null, "a.b \"${c}\"": 1 })).partition(0),
        Record::json(&json!({ "orderId": 2, "total": 0.1, "tags": ["x"], "select": { "deep": true }, "order_id": "x" })).partition(0),
        Record::tombstone("gone").partition(0),
    ]);
    let query = "SELECT order_id, total, tags, a_b_c FROM rows ORDER BY 1";
    assert_eq!(rows_after(&mut init(&topic), &database, query), ["1|3.000000000|{}|1", "2|0.100000000|{x}|NULL"]);
    assert_eq!(
        database.rows(COLUMNS),
        [
            "order_id|bigint",
            "total|numeric",
            "at|timestamp with time zone",
            "tags|text[]",
            "key|text",
            "a_b_c|bigint",
            "select|jsonb",
            "order_id_2|text"
        ]
    );
}

#[test]
fn the_newest_records_are_sampled_too_and_secrets_stay_out() {
    let (database, topic) = (Database::new(), Topic::new(1));
    topic.produce((0..3000).map(|n| json!({ "sent": 1_711_885_500_000_i64 + n })));
    topic.produce([json!({ "Größe": 1 })]);
    let text = init(&topic).args(["-X", "sasl.password=hunter2"]).succeed().stdout;
    assert!(text.contains("${KAFKA_SASL_PASSWORD}") && !text.contains("hunter2"), "{text}");
    assert!(text.contains(r#"sent = "bigint"  # if a time: type = "timestamptz", epoch = "ms""#), "{text}");
    assert_eq!(rows_after(&mut init(&topic), &database, "SELECT count(*), sum(größe) FROM rows"), ["3001|1"]);
}

#[test]
fn csv_is_told_from_text() {
    let (database, topic) = (Database::new(), Topic::new(1));
    topic.produce(["Zip code;Price;Day", "01234;1.5;2024-03-31", "99999;;2024-04-01"]);
    let rows = rows_after(&mut init(&topic), &database, "SELECT zip_code, price, day + 1 FROM rows ORDER BY 1");
    assert_eq!(rows, ["01234|1.500000000|2024-04-01", "99999|NULL|2024-04-02"]);

    let (database, topic) = (Database::new(), Topic::new(1));
    topic.produce(["started", "slow, retrying"]);
    assert_eq!(
        rows_after(&mut init(&topic), &database, "SELECT value FROM rows ORDER BY 1"),
        ["slow, retrying", "started"]
    );
}

#[test]
fn debezium_in_avro_gets_a_keyed_table() {
    let (database, topic, registry) = (Database::new(), Topic::new(1), Registry::new());
    topic.produce(account_changes());
    init(&topic).finish().expect_code(2).expect_stderr("--registry");
    let rows =
        rows_after(init(&topic).args(["--registry", &registry.url()]), &database, "SELECT id, balance, seen FROM rows");
    assert_eq!(rows, ["1|-3.25|1969-12-31 23:59:59.999999"]);
}

#[test]
fn an_empty_topic_and_an_existing_file_are_refused() {
    let topic = Topic::new(1);
    init(&topic).finish().expect_code(1).expect_stderr("no records");
    topic.produce(["{\"a\":1}"]);
    let job = JobFile::exact("mine");
    init(&topic).arg("--output").arg(job.path()).finish().expect_code(2).expect_stderr("exists");
    assert_eq!(std::fs::read_to_string(job.path()).unwrap(), "mine");
}
