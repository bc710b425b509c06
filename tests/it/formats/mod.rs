//! Formats end to end: real records in Kafka, through a job file, into Postgres.

mod cases;
mod init;
mod library;
mod plain;
mod registry;
mod schemas;

use std::collections::HashMap;

use crate::support::{Record, Topic};
use crate::tables::assert_dead_letters;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/it/formats/fixtures");

/// A key or value that another implementation encoded. See fixtures/README.md.
fn fixture(name: &str) -> Vec<u8> {
    let records: HashMap<String, String> = serde_json::from_str(include_str!("fixtures/records.json")).unwrap();
    let hex = &records[name];
    (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
}

fn fixtures(names: &[&str]) -> Vec<Record> {
    names.iter().map(|name| Record::new(fixture(name))).collect()
}

/// Debezium's Avro events for two accounts, of which the first is updated and the second deleted.
fn account_changes() -> [Record; 5] {
    let event = |key, value| Record::new(fixture(value)).key(fixture(key));
    [
        event("key_1", "create_1"),
        event("key_2", "create_2"),
        event("key_1", "update_1"),
        event("key_2", "delete_2"),
        Record::tombstone(fixture("key_2")),
    ]
}

/// A job that copies every column to the table `copied`.
fn copy(topic: &Topic, format: &str, columns: &str) -> String {
    format!(
        "[sources.input]
        topic = '{topic}'
        on_error = 'dead-letter'
        format = {{ {format} }}
        columns = {{ {columns} }}
        [sinks.copied]
        table = 'copied'
        query = 'SELECT * FROM input'
        "
    )
}
