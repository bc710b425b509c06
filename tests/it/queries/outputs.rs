//! Metadata columns, deletions, lookups that change, and sinks that are not tables.

use arrow::array::AsArray;
use arrow::datatypes::Int64Type;
use parquet::arrow::arrow_reader::ParquetRecordBatchReader;
use serde_json::json;

use crate::support::{Database, JobFile, Record, Topic};

fn job(database: &Database, topic: &Topic, rest: &str) -> JobFile {
    JobFile::new(database, &format!("[sources.events]\ntopic = '{}'\n{rest}", topic.name()))
}

#[test]
fn metadata_columns_describe_the_record() {
    let (database, topic) = (Database::new(), Topic::new(2));
    let record = Record::new("{}")
        .key("7")
        .partition(1)
        .header("trace", "old")
        .header("trace", "new")
        .null_header("none")
        .header("raw", [0xff]);
    topic.produce([Record::new("{}").partition(1).timestamp(1_900_000_000_000), record.timestamp(1_900_000_000_123)]);
    let sink = "columns = { _key = 'int' }\n[sinks.out]\ntable = 'out'\n\
                query = \"SELECT _topic, _partition, _offset, _timestamp, _key + 1 AS next, _headers['trace'] AS trace, _headers FROM events\"";
    job(&database, &topic, sink).catch_up();
    let name = topic.name();
    assert_eq!(
        database.rows("SELECT _topic, _partition, _offset, extract(epoch FROM _timestamp), next, trace, _headers FROM out ORDER BY _offset"),
        [
            format!("{name}|1|0|1900000000.000000|NULL|NULL|{{}}"),
            format!(r#"{name}|1|1|1900000000.123000|8|new|{{"raw": "\\xff", "none": null, "trace": "new"}}"#),
        ]
    );
}

#[test]
fn change_events_keep_a_filtered_table_in_step() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let job = job(
        &database,
        &topic,
        "format = { type = 'json', envelope = 'debezium' }\ncolumns = { id = 'int', stock = 'int' }\n\
         [sinks.stocked]\ntable = 'stocked'\nkey = ['item']\nquery = 'SELECT id AS item, stock FROM events WHERE stock > 0'",
    );
    database.execute("CREATE TABLE items (id int PRIMARY KEY, stock int)");
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..2 {
        let changes: Vec<_> =
            (0..200).map(|_| (random.i32(0..30), Some(random.i32(-2..4)).filter(|stock| *stock > -2))).collect();
        topic.produce(changes.iter().map(|(id, stock)| match stock {
            Some(stock) => Record::json(&json!({ "op": "u", "before": null, "after": { "id": id, "stock": stock } })),
            None => Record::json(&json!({ "op": "d", "before": { "id": id }, "after": null })),
        }));
        let statements = changes.iter().map(|(id, stock)| {
            let insert = stock.map(|stock| format!("INSERT INTO items VALUES ({id}, {stock});"));
            format!("DELETE FROM items WHERE id = {id}; {}", insert.unwrap_or_default())
        });
        database.execute(&statements.collect::<String>());
        job.catch_up();
        assert!(database.count("stocked") > 0);
        database.assert_same_rows("SELECT item, stock FROM stocked", "SELECT * FROM items WHERE stock > 0");
    }
}

#[test]
fn a_lookup_is_refreshed_while_the_job_runs() {
    let (database, topic) = (Database::new(), Topic::new(1));
    database.execute("CREATE TABLE names AS SELECT 1 AS id, 'old' AS name");
    let job = job(
        &database,
        &topic,
        "columns = { id = 'int' }\n[lookups.names]\nquery = 'TABLE names;'\nrefresh = '50ms'\n\
         [sinks.named]\ntable = 'named'\nkey = ['id']\nquery = 'SELECT id, name FROM events JOIN names USING (id)'",
    );
    let mut running = job.start();
    for name in ["old", "new"] {
        database.execute(&format!("UPDATE names SET name = '{name}'"));
        running.wait_until("a record is joined with the current name", || {
            topic.produce([Record::new(r#"{"id": 1}"#)]);
            database.count(&format!("named WHERE name = '{name}'")) == 1
        });
    }
}

#[test]
fn topics_get_keys_headers_values_and_tombstones() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let [objects, lines, groups] = [(); 3].map(|()| Topic::new(1));
    let sinks = format!(
        "columns = {{ id = 'bigint', word = 'text' }}\n\
         [sinks.objects]\ntopic = '{}'\nkey = ['id']\nheaders = ['kind']\nquery = \"SELECT id, word, id / 2.0 AS half, 'k' AS kind FROM events\"\n\
         [sinks.lines]\ntopic = '{}'\nformat = 'text'\nkey = ['id', 'word']\nquery = 'SELECT id, word, upper(word) FROM events'\n\
         [sinks.groups]\ntopic = '{}'\nquery = 'SELECT word, count(*) AS n FROM events GROUP BY word HAVING count(*) = 1'",
        objects.name(),
        lines.name(),
        groups.name()
    );
    let job = job(&database, &topic, &sinks);
    for id in [9_007_199_254_740_993_i64, 2] {
        topic.produce([Record::json(&json!({ "id": id, "word": "a" }))]);
        job.catch_up();
    }
    let text = |bytes: &Option<Vec<u8>>| {
        bytes.as_ref().map_or("NULL".into(), |bytes| String::from_utf8(bytes.clone()).unwrap())
    };
    let read = |topic: &Topic| {
        topic.read().iter().map(|it| format!("{} {}", text(&it.key), text(&it.value))).collect::<Vec<_>>()
    };
    assert_eq!(
        read(&objects),
        [
            r#"9007199254740993 {"id":9007199254740993,"word":"a","half":4503599627370496.5}"#,
            r#"2 {"id":2,"word":"a","half":1}"#
        ]
    );
    assert_eq!(objects.read()[0].headers, [("kind".into(), Some(b"k".to_vec()))]);
    assert_eq!(read(&lines)[1], r#"{"id":2,"word":"a"} A"#);
    assert_eq!(read(&groups), [r#"a {"word":"a","n":1}"#, "a NULL"]);
}

#[test]
fn folders_get_a_file_for_each_batch() {
    let (database, topic) = (Database::new(), Topic::new(1));
    topic.produce(
        [json!({ "id": 1, "word": "a,\"b" }), json!({ "id": 2, "word": "" }), json!({ "id": 3 })]
            .iter()
            .map(Record::json),
    );
    let sink = |format| {
        format!("[sinks.{format}]\npath = 'out/{format}'\nformat = '{format}'\nquery = 'SELECT * FROM events'\n")
    };
    let job = job(
        &database,
        &topic,
        &format!("columns = {{ id = 'bigint', word = 'text' }}\n{}", ["json", "csv", "parquet"].map(sink).concat()),
    );
    job.catch_up();
    job.catch_up();
    let files = |format: &str| {
        let mut paths: Vec<_> = std::fs::read_dir(job.folder().join("out").join(format))
            .unwrap()
            .map(|entry| entry.unwrap().path())
            .filter(|path| !path.file_name().unwrap().as_encoded_bytes().starts_with(b"."))
            .collect();
        paths.sort();
        paths.into_iter()
    };
    let text = |format| files(format).map(|path| std::fs::read_to_string(path).unwrap()).collect::<String>();
    assert_eq!(text("json"), "{\"id\":1,\"word\":\"a,\\\"b\"}\n{\"id\":2,\"word\":\"\"}\n{\"id\":3,\"word\":null}\n");
    assert_eq!(text("csv").strip_prefix("id,word\n").unwrap().replace("id,word\n", ""), "1,\"a,\"\"b\"\n2,\"\"\n3,\n");
    let batches = files("parquet")
        .flat_map(|path| ParquetRecordBatchReader::try_new(std::fs::File::open(path).unwrap(), 10).unwrap());
    let ids = batches.flat_map(|batch| batch.unwrap()["id"].as_primitive::<Int64Type>().values().to_vec());
    assert_eq!(ids.collect::<Vec<_>>(), [1, 2, 3]);
}
