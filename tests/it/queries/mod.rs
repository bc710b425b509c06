//! Job files' queries, checked against Postgres running the same query over the same rows.

mod edits;
mod faults;
mod flights;
mod many_groups;
mod outputs;
mod running;
mod windows;

use serde_json::{Value, json};

use crate::support::{Database, JobFile, Record, Topic};

const PARTITIONS: i32 = 3;

/// `name`, the sink's other keys, its query, and Postgres's query if that differs.
struct Case(&'static str, &'static str, &'static str, Option<&'static str>);

/// Generated orders, in a topic and in a table of the same name as their source.
struct Orders {
    database: Database,
    topic: Topic,
    random: fastrand::Rng,
    next_id: i64,
}

impl Orders {
    fn new() -> Self {
        let database = Database::new();
        database.execute(&format!("ALTER DATABASE {} SET timezone = 'UTC'", database.name()));
        database.execute(
            r#"SET timezone = 'UTC';
            CREATE TYPE item AS (sku text, count int);
            CREATE TYPE address AS (city text, zip int);
            CREATE TABLE orders (
                id bigint, "user" text COLLATE "C", country text COLLATE "C", cents bigint, units int, price numeric(12,2),
                exact numeric(38,9), weight float8, paid boolean, at timestamptz, day date, token uuid, extra jsonb,
                tags text[], items item[], address address);
            CREATE TABLE countries (code text, name text, tax numeric(4,3), region int);
            INSERT INTO countries VALUES ('de', 'Germany', 0.19, 1), ('fr', 'France', 0.2, 1), ('us', 'USA', NULL, 2),
                ('us', 'United States', 0.05, 2), ('jp', 'Japan', 0.1, NULL)"#,
        );
        Self { database, topic: Topic::new(PARTITIONS), random: fastrand::Rng::with_seed(7), next_id: 0 }
    }

    /// The source and the lookup, followed by `rest`.
    fn job_text(&self, source_keys: &str, rest: &str) -> String {
        format!(
            r#"
            [lookups.countries]
            query = "SELECT code, name, tax, region FROM countries"
            [sources.orders]
            topic = "{}"
            event_time = {{ column = "at", max_delay = "10m" }}
            {source_keys}
            [sources.orders.columns]
            id = "bigint"
            user = "text"
            country = "text"
            cents = "bigint"
            units = "int"
            price = "numeric(12,2)"
            exact = "numeric(38,9)"
            weight = "double precision"
            paid = "boolean"
            at = "timestamptz"
            day = "date"
            token = "uuid"
            extra = "jsonb"
            tags = "text[]"
            items = {{ type = "record[]", fields = {{ sku = "text", count = "int" }} }}
            address = {{ type = "record", fields = {{ city = "text", zip = "int" }} }}
            {rest}"#,
            self.topic.name()
        )
    }

    /// A job with a sink for each case, which writes the table of its name.
    fn job(&self, batch_records: u32, source_keys: &str, cases: &[Case]) -> JobFile {
        JobFile::new(
            &self.database,
            &self.job_text(source_keys, &format!("[batch]\nmax_records = {batch_records}\n{}", sinks(cases))),
        )
    }

    /// Adds orders whose times rise by 20 s each, less up to 9 minutes. A user's go to one partition.
    fn add(&mut self, count: i64) {
        let orders: Vec<Value> = (0..count).map(|_| self.order()).collect();
        self.topic.produce(orders.iter().map(|order| {
            let user = order["user"].as_str().unwrap_or("");
            Record::json(order).key(user).partition(user.bytes().map(i32::from).sum::<i32>() % PARTITIONS)
        }));
        let all = Value::from(orders);
        self.database.execute(&format!(
            "INSERT INTO orders SELECT * FROM jsonb_populate_recordset(NULL::orders, $json${all}$json$)"
        ));
    }

    fn order(&mut self) -> Value {
        self.next_id += 1;
        let (id, random) = (self.next_id, &mut self.random);
        let at = chrono::DateTime::from_timestamp(1_700_000_000 + id * 20 - random.i64(0..54) * 10, 0).unwrap();
        let mut order = json!({
            "user": format!("u{}", random.u32(..25)),
            "country": random.choice(["de", "fr", "us", "xx", "", "日本"]),
            "cents": if random.u8(..20) == 0 { i64::MAX - random.i64(0..9) } else { random.i64(-500..100_000) },
            "units": random.i32(-3..10),
            "price": format!("{}.{:02}", random.i32(-5..900), random.u32(..100)),
            "exact": format!("{}{}.{:09}", random.u32(1..), random.u64(..), random.u32(..1_000_000_000)).chars().skip(5).collect::<String>(),
            // Quarters add up exactly, in any order.
            "weight": f64::from(random.i32(-40..400)) / 4.0,
            "paid": random.u8(..10) > 0,
            "day": at.date_naive() - chrono::Days::new(random.u64(..3)),
            "token": uuid::Uuid::from_u128(random.u128(..5)),
            "extra": { "level": random.u8(..3), "note": { "by": random.choice(["a", "b\"c"]) }, "list": [1, 2] },
            "tags": (0..random.u8(..4)).map(|_| random.choice(["new", "gift", "a,b"])).collect::<Vec<_>>(),
            "items": (0..random.u8(..3)).map(|_| json!({ "sku": format!("s{}", random.u8(..6)), "count": random.u8(1..4) })).collect::<Vec<_>>(),
            "address": { "city": random.choice(["Rome", "Oslo"]), "zip": random.u8(..3) },
        });
        order.as_object_mut().unwrap().retain(|_, _| random.u8(..12) > 0);
        (order["id"], order["at"]) = (id.into(), json!(at));
        order
    }

    #[track_caller]
    fn check(&self, cases: &[Case]) {
        check(&self.database, cases);
    }
}

/// Asserts that each case's table holds what Postgres returns for its query.
#[track_caller]
fn check(database: &Database, cases: &[Case]) {
    let mut differences = Vec::new();
    for Case(name, _, query, theirs) in cases {
        let columns = database.rows(&format!(
            "SELECT quote_ident(attname) FROM pg_attribute WHERE attrelid = '{name}'::regclass AND attnum > 0 AND attname <> '_batch' ORDER BY attnum"
        ));
        let difference = match database.count(name) {
            0 => vec!["the table is empty, and so shows nothing".into()],
            _ => database.difference(&format!("SELECT {} FROM {name}", columns.join(", ")), theirs.unwrap_or(query)),
        };
        if !difference.is_empty() {
            differences.push((name, difference));
        }
    }
    assert!(differences.is_empty(), "{differences:#?}");
}

fn sinks(cases: &[Case]) -> String {
    let sink = |Case(name, keys, query, _): &Case| {
        format!("[sinks.{name}]\ntable = \"{name}\"\n{keys}\nquery = '''{query} '''\n")
    };
    cases.iter().map(sink).collect()
}

/// Runs the cases over three helpings of orders, with a restart and a check after each.
fn agree_with_postgres(batch_records: u32, source_keys: &str, cases: &[Case]) -> (Orders, JobFile) {
    let mut orders = Orders::new();
    let job = orders.job(batch_records, source_keys, cases);
    for count in [400, 7, 300] {
        orders.add(count);
        job.catch_up();
        orders.check(cases);
    }
    (orders, job)
}
