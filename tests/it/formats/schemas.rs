//! Avro, Protobuf and Debezium, with schemas from a registry.

use super::registry::{Registry, over_tls};
use super::{FIXTURES, account_changes, assert_dead_letters, copy, fixture, fixtures};
use crate::support::{Database, JobFile, Record, Topic};

const ORDER_COLUMNS: &str = "id = 'bigint', total = 'numeric(38,9)', city = { type = 'text', path = 'address.city' }, \
    customer = 'text', buyer = 'text', currency = 'text'";

fn registered(kind: &str, registry: &Registry) -> String {
    format!("type = '{kind}', registry = {{ url = '{}' }}", registry.url())
}

#[test]
fn avro_is_read_across_versions_and_references_with_one_request_a_schema() {
    let (database, topic, registry) = (Database::new(), Topic::new(2), Registry::new());
    topic.produce(fixtures(&["order_v1", "order_v1", "order_v2", "order_v2", "order_v1"]));
    JobFile::new(&database, &copy(&topic, &registered("avro", &registry), ORDER_COLUMNS)).catch_up();
    assert_eq!(
        database.rows("SELECT *, count(*) FROM (SELECT id, total, city, customer, buyer, currency FROM copied) c GROUP BY 1, 2, 3, 4, 5, 6 ORDER BY 1"),
        ["1|12345678901234567890123456789.123456789|NULL|Ada|NULL|NULL|3", "9007199254740993|-0.000000001|Zürich|NULL|Zoë|CHF|2"]
    );
    assert_eq!([registry.requests("/schemas/ids/1"), registry.requests("/schemas/ids/2")], [1, 1]);
}

#[test]
fn a_reader_schema_supplies_defaults_and_aliases() {
    let (database, topic, registry) = (Database::new(), Topic::new(1), Registry::new());
    topic.produce(fixtures(&["order_v1", "order_v2"]));
    let format = format!("{}, schema = 'beside.avsc'", registered("avro", &registry));
    let job = JobFile::new(&database, &copy(&topic, &format, ORDER_COLUMNS));
    job.add_file("beside.avsc", std::fs::read(format!("{FIXTURES}/order.avsc")).unwrap());
    job.catch_up();
    assert_eq!(database.rows("SELECT buyer, currency FROM copied ORDER BY id"), ["Ada|EUR", "Zoë|CHF"]);
}

#[test]
fn protobuf_is_read_by_the_message_that_each_record_names() {
    let (database, topic, registry) = (Database::new(), Topic::new(1), Registry::new());
    topic.produce(fixtures(&["proto_order", "proto_defaults", "proto_ping", "proto_line", "order_v1"]));
    let columns = "id = 'bigint', serial = 'numeric(20,0)', status = 'text', at = 'timestamptz', sizes = 'int[]', \
        city = { type = 'text', path = 'address.city' }, sku = 'text'";
    JobFile::new(&database, &copy(&topic, &registered("protobuf", &registry), columns)).catch_up();
    assert_eq!(
        database.rows("SELECT id, serial, status, at AT TIME ZONE 'UTC', sizes, city, sku FROM copied ORDER BY id"),
        [
            "0|0|NEW|NULL|{}|NULL|NULL",
            "5|NULL|NULL|NULL|NULL|NULL|NULL",
            "6|NULL|NULL|NULL|NULL|NULL|b",
            "9223372036854775807|18446744073709551615|PAID|1969-07-20 20:17:40.123456|{-1,2}|Zürich|NULL",
        ]
    );
    assert_dead_letters(&database, &[(4, "AVRO")]);
}

#[test]
fn debezium_keeps_a_table_in_step() {
    let (database, topic, registry) = (Database::new(), Topic::new(1), Registry::new());
    let format = format!("{}, envelope = 'debezium'", registered("avro", &registry));
    let body = copy(&topic, &format, "id = 'int', balance = 'numeric(12,2)', seen = 'timestamp'");
    let job = JobFile::new(&database, &format!("{body}key = ['id']"));
    let table = || database.rows("SELECT id, balance, seen FROM copied ORDER BY id");
    let [first, second, update, _, tombstone] = account_changes();

    topic.produce([first, second]);
    job.catch_up();
    assert_eq!(table(), ["1|10.50|2023-11-14 22:13:20.123456", "2|7.00|NULL"]);
    // Compaction can leave a tombstone without the delete before it.
    topic.produce([update, tombstone]);
    job.catch_up();
    assert_eq!(table(), ["1|-3.25|1969-12-31 23:59:59.999999"]);
    topic.produce(account_changes().into_iter().take(4));
    job.catch_up();
    assert_eq!(table(), ["1|-3.25|1969-12-31 23:59:59.999999"]);
    assert_dead_letters(&database, &[]);
}

#[test]
fn a_registry_takes_a_password_that_no_error_shows() {
    // Base64 of "orders:s3cr@t".
    let (database, topic, registry) =
        (Database::new(), Topic::new(1), Registry::demanding("Basic b3JkZXJzOnMzY3JAdA=="));
    topic.produce(fixtures(&["order_v1"]));
    let body = |registry: String| copy(&topic, &format!("type = 'avro', registry = {{ {registry} }}"), "id = 'int'");

    let job = JobFile::new(
        &database,
        &body(format!("url = '{}', username = 'orders', password = 'mistaken'", registry.url())),
    );
    let refused = job.try_catch_up().expect_code(1).expect_stderr("status 401");
    assert!(!refused.stderr.contains("mistaken"), "{refused:?}");

    job.rewrite(&body(format!("url = '{}'", registry.url().replace("//", "//orders:s3cr%40t@"))));
    job.catch_up();
    assert_eq!(database.rows("SELECT id FROM copied"), ["1"]);
    assert_dead_letters(&database, &[]);
}

#[test]
fn a_registry_over_tls_needs_its_authority() {
    let (database, topic) = (Database::new(), Topic::new(1));
    topic.produce(fixtures(&["order_v1"]));
    let job = JobFile::new(&database, "");
    let (_server, url) = over_tls(job.folder());
    let body = |more: &str| copy(&topic, &format!("type = 'avro', registry = {{ url = '{url}'{more} }}"), "id = 'int'");

    job.rewrite(&body(""));
    let mut untrusting = job.start();
    untrusting.wait_for_log("certificate");
    untrusting.terminate();
    assert_eq!(database.count("copied"), 0);

    job.rewrite(&body(", ca_file = 'registry.pem'"));
    job.catch_up();
    assert_eq!(database.rows("SELECT id FROM copied"), ["1"]);
    assert_dead_letters(&database, &[]);
}

#[test]
fn local_schemas_need_no_registry() {
    let (database, avro, protobuf) = (Database::new(), Topic::new(1), Topic::new(1));
    avro.produce([fixture("order_v2")[5..].to_vec()]);
    protobuf.produce([fixture("proto_order")[7..].to_vec()]);
    let columns = "columns = { id = 'bigint', city = { type = 'text', path = 'address.city' } }";
    let body = format!(
        "[sources.a]
        topic = '{avro}'
        format = {{ type = 'avro', schema = '{FIXTURES}/order.avsc' }}
        {columns}
        [sources.p]
        topic = '{protobuf}'
        format = {{ type = 'protobuf', schema = '{FIXTURES}/order.proto', message = 'Order' }}
        {columns}
        [sinks.copied]
        table = 'copied'
        query = 'SELECT * FROM a UNION ALL SELECT * FROM p'"
    );
    JobFile::new(&database, &body).catch_up();
    assert_eq!(
        database.rows("SELECT id, city FROM copied ORDER BY id"),
        ["9007199254740993|Zürich", "9223372036854775807|Zürich"]
    );
}

#[test]
fn case_21_an_absent_registry_is_waited_for_and_an_absent_schema_is_not() {
    let (database, topic, mut registry) = (Database::new(), Topic::new(1), Registry::new());
    let ids = "SELECT id FROM copied ORDER BY id";
    topic.produce(fixtures(&["order_v1"]));
    let job = JobFile::new(&database, &copy(&topic, &registered("avro", &registry), "id = 'bigint'"));
    let mut running = job.start();
    database.wait_for_rows(ids, &["1"]);

    registry.close();
    topic.produce(fixtures(&["order_v2"]));
    running.wait_for_log("schema registry is unavailable");
    for fault in [
        (503, r#"{"error_code":50301,"message":"busy"}"#),
        (200, "<html>Sign in</html>"),
        (404, "<html>No route</html>"),
    ] {
        registry.close();
        registry.set_fault(Some(fault));
        let asked = registry.requests("/schemas/ids/2");
        registry.open();
        running.wait_until("the job asks again", || registry.requests("/schemas/ids/2") > asked);
    }
    assert_eq!(database.rows(ids), ["1"]);
    registry.set_fault(None);
    database.wait_for_rows(ids, &["1", "9007199254740993"]);

    let mut unknown = fixture("order_v1");
    unknown[4] = 99;
    topic.produce([Record::new(unknown), Record::new("{}"), Record::new(fixture("order_v1"))]);
    database.wait_for_rows(ids, &["1", "1", "9007199254740993"]);
    running.terminate().expect_code(0);
    assert_dead_letters(&database, &[(2, "has no schema 99"), (3, "not written through a schema registry")]);
}
