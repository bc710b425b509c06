//! Kafka topics as outputs, in both offset modes.

use std::collections::BTreeMap;
use std::io::Write;
use std::process::Stdio;
use std::time::Duration;

use rdkafka::ClientConfig;
use rdkafka::consumer::{BaseConsumer, Consumer};
use serde_json::json;

use super::fleet::{Fleet, QUICK, kafka_table};
use super::payments::{Payments, ROWS, TOTALS, copies};
use crate::support::{Database, JobFile, Launch, PATIENCE, Signal, Topic, brokers, eventually, kafka_tool, poll};

const IN_KAFKA: &str = "offsets = \"kafka\"\n";

/// Freezes the instance again and again, until that leaves a transaction open on `output`.
fn freeze_in_kafka_transaction(fleet: &mut Fleet, instance: usize, output: &Topic) {
    let mut config = ClientConfig::new();
    let observer: BaseConsumer =
        config.set("bootstrap.servers", brokers()).set("isolation.level", "read_uncommitted").create().unwrap();
    eventually("it is frozen in a transaction", || {
        fleet.signal(instance, Signal::Stop);
        let written = |partition| observer.fetch_watermarks(output.name(), partition, PATIENCE).unwrap().1;
        let written: Vec<_> = (0..output.partitions()).map(written).collect();
        let all_ended = || output.end_offsets().iter().zip(&written).all(|(stable, written)| stable >= written);
        let caught = poll(Duration::from_secs(1), || all_ended().then_some(())).is_none();
        if !caught {
            fleet.signal(instance, Signal::Cont);
        }
        caught
    });
}

#[test]
fn a_topic_beside_tables_and_state_has_no_duplicate_and_no_gap() {
    let (database, payments, output) = (Database::new(), Payments::new(3), Topic::new(2));
    let keyed = "partitioned_by = [\"account\"]\n";
    let body = [&payments.source(), keyed, &copies(&output), ROWS, TOTALS, &kafka_table(QUICK)].concat();
    Fleet::new(JobFile::new(&database, &body)).drill(
        &payments,
        || payments.are_stored(&database) && payments.are_copied(&output),
        |fleet, instance| freeze_in_kafka_transaction(fleet, instance, &output),
    );
}

#[test]
fn with_offsets_in_kafka_a_topic_has_no_duplicate_and_no_gap() {
    let (payments, output) = (Payments::new(3), Topic::new(2));
    let body = [IN_KAFKA, &payments.source(), &copies(&output), &kafka_table(QUICK)].concat();
    let mut fleet = Fleet::new(JobFile::without_database(&body));
    fleet.drill(
        &payments,
        || payments.are_copied(&output),
        |fleet, instance| freeze_in_kafka_transaction(fleet, instance, &output),
    );
    let input = &payments.topics[0];
    assert_eq!(input.group_offsets(fleet.job.name()).into_values().collect::<Vec<_>>(), input.end_offsets());
}

#[test]
fn with_offsets_in_kafka_nothing_is_repeated_when_another_topic_becomes_the_largest() {
    let (inputs, output) = ([Topic::new(2), Topic::new(2)], Topic::new(1));
    let names = inputs.each_ref().map(Topic::name);
    let body = format!(
        "{IN_KAFKA}[sources.lines]\ntopics = {names:?}\nformat = \"json\"\ncolumns = {{ id = \"text\" }}\n\
         [sinks.copies]\ntopic = \"{output}\"\nformat = \"text\"\nquery = \"SELECT id FROM lines\"\n{}",
        kafka_table(QUICK)
    );
    let mut fleet = Fleet::new(JobFile::without_database(&body));
    (0..2).for_each(|_| fleet.add());
    fleet.settled();
    inputs.iter().max_by_key(|topic| topic.name()).unwrap().grow(3);
    let mut expected = Vec::new();
    for round in 0..40 {
        for input in &inputs {
            let ids: Vec<_> = (0..3).map(|n| format!("{input} {round} {n}")).collect();
            input.produce(ids.iter().map(|id| json!({ "id": id })));
            expected.extend(ids);
        }
        fleet.wait_until("the round is copied", |_| output.values().len() >= expected.len());
    }
    fleet.stop();
    let mut copied = output.values();
    copied.sort();
    expected.sort();
    assert_eq!(copied, expected);
}

#[test]
fn keys_go_where_javas_producer_puts_them() {
    let (input, output) = (Topic::new(7), Topic::new(7));
    let keys = (0..200).map(|n| format!("{}{n}", "k".repeat(n % 9))).chain(["".into(), "Zürich €".into()]);
    let lines: String = keys.map(|key| format!("{key}\t{{}}\n")).collect();
    let mut java = kafka_tool("console-producer", &brokers());
    java.args(["--topic", input.name(), "--reader-property", "parse.key=true"]).env("LC_ALL", "C.UTF-8");
    let mut java = java.stdin(Stdio::piped()).spawn().unwrap();
    java.stdin.take().unwrap().write_all(lines.as_bytes()).unwrap();
    assert!(java.wait().unwrap().success());

    let body = format!(
        "{IN_KAFKA}[sources.keyed]\ntopic = \"{input}\"\nformat = \"json\"\ncolumns = {{ n = \"int\" }}\n\
         [sinks.copies]\ntopic = \"{output}\"\nkey = [\"k\"]\nquery = \"SELECT _key AS k FROM keyed\"\n"
    );
    JobFile::without_database(&body).catch_up();
    let places = |topic: &Topic| topic.read().into_iter().map(|r| (r.key, r.partition)).collect::<BTreeMap<_, _>>();
    eventually("the transaction is visible", || output.read().len() == 202);
    assert_eq!(places(&output), places(&input));
}

#[test]
fn a_message_has_its_key_headers_and_format() {
    let (database, input) = (Database::new(), Topic::new(1));
    let outputs = [Topic::new(1), Topic::new(1), Topic::new(1)];
    input.produce([json!({ "id": 7, "name": "Zoë", "via": "web" })]);
    let mut body = format!(
        "[sources.users]\ntopic = \"{input}\"\nformat = \"json\"\ncolumns = {{ id = \"int\", name = \"text\", via = \"text\" }}\n"
    );
    let formats = [("json", "name"), ("text", "name"), ("bytes", "decode('00ff', 'hex') AS name")];
    for (output, (format, value)) in outputs.iter().zip(formats) {
        body += &format!(
            "[sinks.as_{format}]\ntopic = \"{output}\"\nformat = \"{format}\"\nkey = [\"id\"]\nheaders = [\"via\"]\n\
             query = \"SELECT id, {value}, via FROM users\"\n"
        );
    }
    JobFile::new(&database, &body).catch_up().expect_stderr("exactly once for read_committed readers");
    let values: [&[u8]; 3] = [r#"{"id":7,"name":"Zoë"}"#.as_bytes(), "Zoë".as_bytes(), &[0, 255]];
    for (output, value) in outputs.iter().zip(values) {
        eventually("the transaction is visible", || output.read().len() == 1);
        let message = output.read().remove(0);
        assert_eq!((message.key.as_deref(), message.value.as_deref()), (Some(&b"7"[..]), Some(value)));
        assert_eq!(message.headers, [("via".to_owned(), Some(b"web".to_vec()))]);
    }
}

#[test]
fn with_offsets_in_kafka_validate_states_each_guarantee_and_refuses_state() {
    let (payments, output) = (Payments::new(1), Topic::new(1));
    let files = "[sinks.files]\npath = \"out\"\nquery = \"SELECT id FROM payments\"\n";
    let job = JobFile::without_database(&[IN_KAFKA, &payments.source(), &copies(&output), files].concat());
    let plan = job.command("validate").succeed().stdout;
    let line = |sink: &str| plan.lines().find(|line| line.starts_with(sink)).unwrap_or_else(|| panic!("{plan}"));
    assert!(line("sink copies").contains("exactly once for read_committed readers"));
    assert!(line("sink files").contains("at least once"));

    job.rewrite(&[IN_KAFKA, &payments.source(), TOTALS].concat());
    job.command("validate").finish().expect_code(2).expect_stderr("needs the ledger");
}
