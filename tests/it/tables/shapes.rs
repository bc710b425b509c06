//! Existing tables, whose catalog decides how values are converted.

use serde_json::json;

use super::{assert_dead_letters, committed, job_body, sink};
use crate::support::{Database, JobFile, Launch, Topic};

/// A column's type in the table and in the source, a value in JSON, and the same value for Postgres to read.
type Sample = (&'static str, &'static str, &'static str, &'static str);

/// Types that binary COPY takes.
const COPIED: &[Sample] = &[
    ("uuid", "text", r#""123E4567E89B12D3A456426614174000""#, "123e4567-e89b-12d3-a456-426614174000"),
    ("jsonb", "jsonb", r#"{"a":[1.10,"é"]}"#, r#"{"a":[1.10,"é"]}"#),
    ("jsonb", "jsonb", r#""12""#, r#""12""#),
    ("jsonb", "text[]", r#"["a",null]"#, r#"["a",null]"#),
    ("json", "text", r#""[1]""#, "[1]"),
    ("\"My Types\".mood", "text", r#""so so""#, "so so"),
    ("positive", "bigint", "7", "7"),
    ("code", "text", r#""abc""#, "abc"),
    (
        "numeric",
        "numeric(38,9)",
        "-12345678901234567890123456789.000000001",
        "-12345678901234567890123456789.000000001",
    ),
    ("numeric(12,2)", "numeric(10,3)", "0.005", "0.005"),
    ("numeric", "bigint", "-9223372036854775808", "-9223372036854775808"),
    ("numeric", "double precision", "1e-20", "1e-20"),
    ("smallint", "bigint", "-32768", "-32768"),
    ("bigint", "numeric(20,2)", "9007199254740993.00", "9007199254740993"),
    ("real", "double precision", "0.1", "0.1"),
    ("double precision", "int", "3", "3"),
    ("boolean", "boolean", "true", "true"),
    ("char(4)", "text", r#""ab""#, "ab"),
    ("text", "bigint", "12", "12"),
    ("bytea", "bytea", r#""AP8=""#, "\\x00ff"),
    ("date", "date", r#""1969-07-20""#, "1969-07-20"),
    ("timestamp", "timestamp", r#""1969-07-20 20:17:40.5""#, "1969-07-20 20:17:40.5"),
    ("timestamptz(0)", "timestamptz", r#""2024-03-31T02:30:00.6+02:00""#, "2024-03-31T02:30:00.6+02:00"),
];

/// Types that Postgres casts from text.
const CAST: &[Sample] = &[
    ("inet", "text", r#""2001:db8::1/64""#, "2001:db8::1/64"),
    ("text[]", "text[]", r#"["a,b","NULL",null,"\"\\{",""]"#, r#"{"a,b","NULL",NULL,"\"\\{",""}"#),
    ("int[]", "bigint[][]", "[[1,2],[3,4]]", "{{1,2},{3,4}}"),
    ("\"My Types\".mood[]", "text[]", r#"["so so"]"#, r#"{"so so"}"#),
    ("positive[]", "int[]", "[1]", "{1}"),
    ("uuid[]", "uuid[]", "[]", "{}"),
    ("bytea[]", "bytea[]", r#"["AP8="]"#, r#"{"\\x00ff"}"#),
    ("jsonb[]", "jsonb[]", r#"[{"a":"b"}]"#, r#"{"{\"a\":\"b\"}"}"#),
    ("timestamptz[]", "timestamptz[]", r#"["2024-03-31T02:30:00+02:00"]"#, "{2024-03-31T02:30:00+02:00}"),
    ("time", "time", r#""23:59:59.999999""#, "23:59:59.999999"),
    ("interval", "text", r#""P1DT2H""#, "P1DT2H"),
    ("int4range", "text", r#""[1,5)""#, "[1,5)"),
    ("bit(3)", "text", r#""101""#, "101"),
    ("money", "numeric(10,2)", "12.34", "12.34"),
];

#[test]
fn case_27_the_tables_types_decide_the_conversion() {
    let (database, topic) = (Database::new(), Topic::new(1));
    database.execute(
        "CREATE SCHEMA \"My Types\"; CREATE TYPE \"My Types\".mood AS ENUM ('glad', 'so so');
        CREATE DOMAIN positive AS int CHECK (VALUE > 0); CREATE DOMAIN code AS varchar(3)",
    );
    let all = [COPIED, CAST].concat();
    let list = |samples: &[Sample], item: &dyn Fn(usize, &Sample) -> String| {
        samples.iter().enumerate().map(|(at, sample)| item(at, sample)).collect::<Vec<_>>().join(", ")
    };
    let mut body = format!(
        "[sources.input]\ntopic = '{topic}'\non_error = 'dead-letter'\ncolumns = {{ id = 'int', {} }}",
        list(&all, &|at, (_, declared, ..)| format!("c{at} = '{declared}'"))
    );
    let tables = [("copied", COPIED, ""), ("inserted", &all[..], ""), ("upserted", &all[..], "key = ['id']")];
    for (table, samples, key) in tables {
        let columns = list(samples, &|at, (stored, ..)| format!("c{at} {stored}"));
        let values = list(samples, &|_, (.., literal)| format!("'{literal}'"));
        database.execute(&format!(
            "CREATE TABLE {table} (id int UNIQUE, {columns}); CREATE TABLE expected_{table} (LIKE {table});
            INSERT INTO expected_{table} VALUES (1, {values}); INSERT INTO expected_{table} (id) VALUES (2)"
        ));
        body += &sink(table, table, &format!("SELECT id, {} FROM input", list(samples, &|at, _| format!("c{at}"))));
        body += key;
    }
    let job = JobFile::new(&database, &body);
    let full = format!("{{\"id\":1, {}}}", list(&all, &|at, (_, _, json, _)| format!("\"c{at}\":{json}")));
    topic.produce([full.as_str(), r#"{"id":2}"#]);
    job.catch_up();

    let refused = [
        ("uuid", json!("x")),
        ("\"My Types\".mood", json!("sad")),
        ("positive", json!(0)),
        ("code", json!("abcd")),
        ("smallint", json!(32768)),
        ("bigint", json!(0.5)),
        ("inet", json!("x")),
        ("int[]", json!([[1], [2, 3]])),
        ("bit(3)", json!("1010")),
    ];
    topic.produce(refused.iter().map(|(stored, value)| {
        let at = all.iter().position(|sample| sample.0 == *stored).unwrap();
        format!("{{\"c{at}\":{value}}}")
    }));
    job.catch_up();
    for (table, ..) in tables {
        let rows = |table: &str| database.rows(&format!("SELECT * FROM {table} ORDER BY id"));
        assert_eq!(rows(table), rows(&format!("expected_{table}")), "{table}");
    }
    assert_eq!(database.count("onceflow.dead_letters"), refused.len() as i64);
}

#[test]
fn case_27_generated_columns_defaults_partitions_and_quoted_names() {
    let (database, topic) = (Database::new(), Topic::new(1));
    database.execute(
        r#"CREATE SCHEMA "Sales";
        CREATE TABLE "Sales"."Order; --" (
            serial bigint GENERATED ALWAYS AS IDENTITY, gone int, "Total ""net""" int, "select" int,
            twice int GENERATED ALWAYS AS ("select" * 2) STORED, status text NOT NULL DEFAULT 'new'
        ) PARTITION BY RANGE ("select");
        ALTER TABLE "Sales"."Order; --" DROP gone;
        CREATE TABLE low PARTITION OF "Sales"."Order; --" FOR VALUES FROM (0) TO (2);
        CREATE TABLE high PARTITION OF "Sales"."Order; --" FOR VALUES FROM (2) TO (9);
        CREATE TABLE latest (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, n int, note text DEFAULT 'new') PARTITION BY HASH (id);
        CREATE TABLE latest_all PARTITION OF latest FOR VALUES WITH (MODULUS 1, REMAINDER 0);
        INSERT INTO latest (n, note) VALUES (0, 'kept')"#,
    );
    let query = r#"SELECT id AS "select", n AS "Total ""net""" FROM input"#;
    let body = job_body(&topic, "id = 'int', n = 'int'", r#""Sales"."Order; --""#, query)
        + &sink("latest", "latest", "SELECT * FROM input")
        + "key = ['id']";
    let job = JobFile::new(&database, &body);
    topic.produce([json!({ "id": 1, "n": 10 }), json!({ "id": 2, "n": 20 })]);
    job.catch_up();
    topic.produce([json!({ "id": 9, "n": 90 })]);
    job.catch_up();
    assert_eq!(database.rows(r#"SELECT * FROM "Sales"."Order; --" ORDER BY 1"#), ["1|10|1|2|new", "2|20|2|4|new"]);
    assert_eq!(database.rows("SELECT * FROM latest ORDER BY 1"), ["1|10|kept", "2|20|new"]);
    assert_dead_letters(&database, &[(2, "no partition")]);
}

#[test]
fn case_27_a_table_that_does_not_fit_is_found_at_start() {
    let (database, topic) = (Database::new(), Topic::new(1));
    database.execute("CREATE DOMAIN needed AS text NOT NULL; CREATE VIEW shown AS SELECT 1 AS id, 2 AS n");
    let body = |table: &str| job_body(&topic, "id = 'int', n = 'int'", table, "SELECT * FROM input") + "key = ['id']";
    let job = JobFile::new(&database, &body("shown"));
    job.try_catch_up().expect_code(2).expect_stderr("not a table");
    job.rewrite(&body("target"));
    for (columns, message) in [
        ("id int PRIMARY KEY", "no column \"n\""),
        ("id int PRIMARY KEY, n point", "is point, and the job writes integer"),
        ("id int PRIMARY KEY, n int GENERATED ALWAYS AS (id) STORED", "generated"),
        ("id int PRIMARY KEY, n int, owner text NOT NULL", "\"owner\" of table target is NOT NULL"),
        ("id int PRIMARY KEY, n int, owner needed", "\"owner\" of table target is NOT NULL"),
        ("id int, n int, UNIQUE (id, n)", "ADD UNIQUE NULLS NOT DISTINCT (\"id\")"),
        ("id int PRIMARY KEY DEFERRABLE, n int", "no unique index"),
    ] {
        database.execute(&format!("DROP TABLE IF EXISTS target; CREATE TABLE target ({columns})"));
        job.command("validate").finish().expect_code(2).expect_stderr(message);
    }
    job.try_catch_up().expect_code(2).expect_stderr("no unique index");
    assert_eq!(database.count("onceflow.jobs"), 0);
}

#[test]
fn keys_with_nulls_in_any_column_are_upserted_and_deleted() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let query = "SELECT a, b, sum(n) AS n FROM input GROUP BY a, b HAVING sum(n) > 0";
    let job = JobFile::new(&database, &job_body(&topic, "a = 'int', b = 'int', n = 'int'", "sums", query));
    database.execute("CREATE TABLE input (a int, b int, n int)");
    let values = [None, Some(1), Some(2)];
    let keys: Vec<_> = values.iter().flat_map(|a| values.map(|b| (*a, b))).collect();
    // Each round takes 10 from another third of the keys.
    for round in 0..3 {
        let row = |(at, (a, b)): (usize, &(_, _))| json!({ "a": a, "b": b, "n": if (at + at / 3) % 3 == round { -10 } else { 6 } });
        let rows: Vec<_> = keys.iter().enumerate().map(row).collect();
        database.execute(&format!(
            "INSERT INTO input SELECT * FROM json_populate_recordset(NULL::input, '{}')",
            json!(rows)
        ));
        topic.produce(rows);
        job.catch_up();
        database.assert_same_rows("TABLE sums", query);
    }
}

#[test]
fn case_26_one_batch_holds_100_000_rows_of_40_columns() {
    let (database, topic) = (Database::new(), Topic::new(1));
    topic.produce((0..100).map(|n| json!({ "ids": (n * 1000..(n + 1) * 1000).collect::<Vec<_>>() })));
    let columns = (1..40).map(|n| format!("id + {n} AS c{n}")).collect::<Vec<_>>().join(", ");
    let query = format!("SELECT id, {columns} FROM (SELECT unnest(ids) AS id FROM input) AS ids");
    let body =
        job_body(&topic, "ids = 'int[]'", "appended", &query) + &sink("upserted", "upserted", &query) + "key = ['id']";
    JobFile::new(&database, &body).catch_up();
    assert_eq!(committed(&database), 100);
    let expected = format!("SELECT id, {columns} FROM generate_series(0, 99999) AS id");
    let names = (1..40).map(|n| format!("c{n}")).collect::<Vec<_>>().join(", ");
    for table in ["appended", "upserted"] {
        let digest = |rows: &str| database.rows(&format!("SELECT count(*), sum(hashtext(r::text)) FROM ({rows}) AS r"));
        assert_eq!(digest(&format!("SELECT id, {names} FROM {table}")), digest(&expected));
        assert_eq!(database.rows(&format!("SELECT count(DISTINCT xmin::text) FROM {table}")), ["1"]);
    }
}
