//! JSON, CSV, text and bytes as producers send them, and the limits on a record.

use serde_json::json;

use super::{assert_dead_letters, copy};
use crate::support::{Database, JobFile, Record, Topic};

#[test]
fn json_is_read_however_it_is_spelled_and_stays_exact_through_state() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let columns = "id = 'bigint', total = 'numeric(38,9)', at = { type = 'timestamptz', epoch = 'ms' }";
    let totals = "[sinks.totals]\ntable = 'totals'\nquery = 'SELECT sum(total) AS total, max(id) AS id FROM input'";
    let job = JobFile::new(&database, &(copy(&topic, "type = 'json'", columns) + totals));
    topic.produce([
        r#"{"id":9007199254740993,"total":1234567890123456789.123456789,"at":"2024-03-31T13:45:00.5+02:00"}"#,
        "\u{feff}{ \"at\": 1711885500500, \"extra\": {\"id\": 0},\r\n \"total\": \"0.1\", \"id\": \"2\" }\n",
    ]);
    job.catch_up();
    topic.produce(["\0\0\0\0\x07{\"id\":3e0,\"total\":2E-1,\"at\":\"2024-03-31 11:45:00,500Z\"}", r#"{"id":4}"#]);
    job.catch_up();
    database.assert_same_rows(
        "SELECT id, total, at FROM copied",
        "VALUES (9007199254740993, 1234567890123456789.123456789, timestamptz '2024-03-31 11:45:00.5Z'),
            (2, 0.1, '2024-03-31 11:45:00.5Z'), (3, 0.2, '2024-03-31 11:45:00.5Z'), (4, NULL, NULL)",
    );
    database.assert_same_rows("SELECT total, id FROM totals", "SELECT sum(total), max(id) FROM copied");
}

#[test]
fn csv_rows_may_follow_a_header() {
    let (database, topic) = (Database::new(), Topic::new(1));
    topic.produce(["\u{feff}ID;Full Name\r\n", "1;\"Doe; \"\"J\"\"\"\r\n", "2;NA", "3,Roe"]);
    let format = "type = 'csv', delimiter = ';', header = 'skip', null = ['NA']";
    JobFile::new(&database, &copy(&topic, format, "id = 'int', full_name = 'text'")).catch_up();
    assert_eq!(database.rows("SELECT id, full_name FROM copied ORDER BY id"), ["1|Doe; \"J\"", "2|NULL"]);
    assert_dead_letters(&database, &[(3, "delimiter")]);
}

#[test]
fn text_and_bytes_are_taken_whole() {
    let topic = Topic::new(1);
    topic.produce([Record::new("é, \"x\""), Record::new(""), Record::new([0xff, 0])]);

    let database = Database::new();
    JobFile::new(&database, &copy(&topic, "type = 'text'", "line = 'text'")).catch_up();
    assert_eq!(database.rows("SELECT line FROM copied ORDER BY 1"), ["", "é, \"x\""]);
    assert_dead_letters(&database, &[(2, "UTF-8")]);

    let database = Database::new();
    JobFile::new(&database, &copy(&topic, "type = 'bytes'", "raw = 'bytea'")).catch_up();
    assert_eq!(database.rows("SELECT raw FROM copied ORDER BY 1"), ["\\x", "\\xc3a92c20227822", "\\xff00"]);
}

#[test]
fn debezium_in_json_deletes_and_moves_keys() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let key = |id: i32| json!({ "id": id }).to_string();
    let put = |op: &str, id: i32, balance: &str| {
        Record::json(&json!({ "op": op, "before": null, "after": { "id": id, "balance": balance, "opened": -1 } }))
            .key(key(id))
    };
    let delete = Record::json(&json!({ "op": "d", "before": { "id": 2, "balance": null }, "after": null })).key(key(2));
    // Base64 of the unscaled 1050, 700 and -325.
    topic.produce([put("r", 1, "BBo="), put("c", 2, "Arw="), put("u", 1, "/rs=")]);
    topic.produce([delete, Record::tombstone(key(2)), put("c", 3, "Arw=")]);
    let format = "type = 'json', envelope = 'debezium', decimals = 'precise'";
    let body = copy(&topic, format, "id = 'int', balance = 'numeric(12,2)', opened = 'date'") + "key = ['id']";
    JobFile::new(&database, &body).catch_up();
    assert_eq!(database.rows("SELECT * FROM copied ORDER BY id"), ["1|-3.25|1969-12-31", "3|7.00|1969-12-31"]);
}

#[test]
fn a_record_past_a_limit_is_a_bad_record() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let nested =
        |field: &str, depth: usize| format!("{{\"{field}\":{}{}}}", "[".repeat(depth - 1), "]".repeat(depth - 1));
    let sized = |bytes: usize| format!("{{\"doc\":\"{}\"}}", "x".repeat(bytes - 10));
    topic.produce([nested("doc", 128), nested("doc", 129), nested("unused", 200_000), sized(524_288), sized(524_289)]);
    let format = "type = 'json', max_record_size = '512KiB', max_depth = 128";
    JobFile::new(&database, &copy(&topic, format, "doc = 'jsonb'")).catch_up();
    assert_eq!(database.rows("SELECT length(doc::text) FROM copied ORDER BY 1"), ["254", "524280"]);
    assert_dead_letters(&database, &[(1, "max_depth"), (2, "max_depth"), (4, "max_record_size")]);
}
