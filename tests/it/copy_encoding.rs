//! Our binary encoding of random values, in COPY and in array parameters, against what Postgres
//! makes of the same values as text.

use fastrand::Rng;
use onceflow::{Job, Table};
use serde_json::{Map, Value, json};

use crate::support::{Database, Record, Topic, brokers, unique};

const ROWS: i64 = 1500;

type Generator = fn(&mut Rng) -> Value;

/// Each column's name, type and values.
const COLUMNS: [(&str, &str, Generator); 14] = [
    ("flag", "boolean", |rng| json!(rng.bool())),
    ("small", "smallint", |rng| json!(rng.i16(..))),
    ("medium", "integer", |rng| json!(rng.i32(..) >> rng.u8(..32))),
    ("big", "bigint", |rng| json!([i64::MIN, i64::MAX, rng.i64(..)][rng.usize(..3)])),
    ("single", "real", |rng| json!(f64::from(f32::from_bits(rng.u32(..))))),
    ("double", "double precision", |rng| json!(f64::from_bits(rng.u64(..)))),
    ("exact", "numeric", decimal),
    ("words", "text", text),
    ("at", "timestamptz", |rng| json!(format!("{}{}", local_time(rng), ["Z", "+05:45", "-11:00"][rng.usize(..3)]))),
    ("local", "timestamp", |rng| json!(local_time(rng))),
    ("day", "date", |rng| json!(local_time(rng)[..10])),
    ("uuid", "uuid", |rng| json!(uuid::Uuid::from_u128(rng.u128(..)))),
    ("document", "jsonb", |rng| json!({"text": text(rng), "list": [rng.i64(..), null]})),
    ("list", "text[]", |rng| {
        (0..rng.u8(..4)).map(|_| if rng.u8(..5) == 0 { Value::Null } else { text(rng) }).collect()
    }),
];

fn decimal(rng: &mut Rng) -> Value {
    // Zeros are frequent, since Postgres groups digits by four and drops groups of them.
    let mut digits = |most| (0..rng.u8(1..most)).map(|_| if rng.bool() { '0' } else { rng.digit(10) }).collect();
    let (integer, fraction): (String, String) = (digits(30), digits(30));
    let sign = if rng.bool() { "-" } else { "" };
    json!(match rng.u8(..10) {
        0 => ["NaN", "Infinity", "-Infinity"][rng.usize(..3)].into(),
        1 | 2 => format!("{sign}{integer}"),
        3 | 4 => format!("{sign}1{integer}.{fraction}e{}", rng.i8(-50..50)),
        _ => format!("{sign}{integer}.{fraction}"),
    })
}

fn text(rng: &mut Rng) -> Value {
    const PIECES: [&str; 14] = ["a", " ", "\\", "\"", "'", ",", "{", "}", "\n", "\t", "\\.", "NULL", "é", "🦀"];
    json!((0..rng.u8(..6)).map(|_| PIECES[rng.usize(..PIECES.len())]).collect::<String>())
}

fn local_time(rng: &mut Rng) -> String {
    let year = [rng.u16(2..9999), 1969, 1970, 1999, 2000][rng.usize(..5)];
    let (month, day, hour, minute) = (rng.u8(1..=12), rng.u8(1..=28), rng.u8(..24), rng.u8(..60));
    format!("{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:59.{:06}", rng.u32(..1_000_000))
}

#[test]
fn random_rows_are_stored_as_postgres_reads_them_from_text() {
    let (database, topic, mut rng) = (Database::new(), Topic::new(2), Rng::with_seed(1));
    let mut random_row = |id: i64| {
        let mut row = Map::from_iter([("id".to_owned(), json!(id))]);
        for (name, _, generate) in COLUMNS {
            row.insert(name.into(), if rng.u8(..10) == 0 { Value::Null } else { generate(&mut rng) });
        }
        Value::Object(row)
    };
    let rows: Vec<_> = (0..ROWS).map(&mut random_row).collect();
    let columns = COLUMNS.map(|(name, sql_type, _)| format!("\"{name}\" {sql_type}")).join(", ");
    database.execute(&format!(
        "CREATE TABLE copied (id bigint PRIMARY KEY, {columns}); CREATE TABLE upserted (LIKE copied INCLUDING ALL);
         CREATE TABLE expected AS SELECT * FROM json_populate_recordset(NULL::copied, $rows${}$rows$)",
        json!(rows)
    ));
    topic.produce(rows.iter().map(Record::json));

    let job = Job::new(unique("job")).brokers(brokers()).postgres_url(database.url());
    let rows = job.kafka(topic.name()).json::<Value>();
    rows.clone().to_postgres(Table::append("copied"));
    rows.to_postgres(Table::upsert("upserted", ["id"]));
    let running = job.start().unwrap();
    database.wait_for_rows("SELECT count(*) FROM upserted", &[ROWS.to_string()]);
    running.stop();
    running.await_termination().unwrap();
    // As text, so that a number's scale counts too.
    for table in ["copied", "upserted"] {
        database.assert_same_rows(&format!("SELECT t::text FROM {table} t"), "SELECT t::text FROM expected t");
    }
}
