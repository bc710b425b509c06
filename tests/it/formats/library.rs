//! The library's formats, from a topic to a table.

use onceflow::{Format, OnError, Schema, Table};
use serde::{Deserialize, Serialize};

use super::registry::Registry;
use super::{FIXTURES, account_changes, assert_dead_letters, fixtures};
use crate::support::{Database, Topic};
use crate::tables::library_job;

#[derive(Serialize, Deserialize)]
struct Order {
    id: i64,
    total: Option<String>,
}

#[test]
fn every_format_fills_a_struct() {
    let (database, registry) = (Database::new(), Registry::new());
    let [avro, protobuf, local, csv, json] = [(); 5].map(|()| Topic::new(1));
    avro.produce(fixtures(&["order_v1", "order_v2"]));
    protobuf.produce(fixtures(&["proto_order"]));
    local.produce(fixtures(&["proto_ping"]));
    csv.produce(["6,0.10", "seven,"]);
    json.produce(["\0\0\0\0\x07{\"id\":\"8\",\"total\":0.123456789012345678901}"]);
    database.execute("CREATE TABLE orders (id bigint, total numeric)");

    let job = library_job(&database);
    let ping = Schema::file(format!("{FIXTURES}/order.proto")).message("Ping");
    for orders in [
        job.kafka(avro.name()).avro::<Order>(Schema::registry(registry.url())),
        job.kafka(protobuf.name()).protobuf(Schema::registry(registry.url())),
        job.kafka(local.name()).protobuf(ping),
        job.kafka(csv.name()).on_error(OnError::DeadLetter).csv(),
        job.kafka(json.name()).format(Format::json()),
    ] {
        orders.to_postgres(Table::append("orders"));
    }
    let running = job.start().unwrap();
    database.wait_for_rows(
        "SELECT * FROM orders ORDER BY id",
        &[
            "1|12345678901234567890123456789.123456789",
            "5|NULL",
            "6|0.10",
            "8|0.123456789012345678901",
            "9007199254740993|-0.000000001",
            "9223372036854775807|NULL",
        ],
    );
    database.wait_for_rows("SELECT count(*) FROM onceflow.dead_letters", &["1"]);
    running.stop();
    running.await_termination().unwrap();
    assert_dead_letters(&database, &[(1, "seven")]);
}

#[test]
fn debezium_keeps_a_table_in_step() {
    #[derive(Deserialize)]
    struct Key {
        id: i32,
    }
    #[derive(Deserialize)]
    struct Account {
        balance: String,
    }
    let (database, topic, registry) = (Database::new(), Topic::new(1), Registry::new());
    let job = library_job(&database);
    job.kafka(topic.name())
        .debezium::<Key, Account>(Format::avro(Schema::registry(registry.url())))
        .map(|change| (change.key.id, change.row.map(|account| account.balance)))
        .to_postgres_or_delete(Table::upsert("accounts", ["id"]).column("id", "int").column("balance", "numeric"));
    let running = job.start().unwrap();
    topic.produce(account_changes().into_iter().take(2));
    database.wait_for_rows("SELECT * FROM accounts ORDER BY id", &["1|10.50", "2|7.00"]);
    topic.produce(account_changes().into_iter().skip(2));
    database.wait_for_rows("SELECT * FROM accounts ORDER BY id", &["1|-3.25"]);
    running.stop();
    running.await_termination().unwrap();
}
