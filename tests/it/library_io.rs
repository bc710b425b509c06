//! The library's inputs and outputs, and a job's life inside a user's program.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use onceflow::testing::{Capture, TestDriver};
use onceflow::{BoxError, CustomRecord, CustomSource, Job, JobHandle, Message, Regroup, State, Table, Timestamp};
use parquet::file::reader::{FileReader, SerializedFileReader};
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use crate::support::{Database, Record, Topic, block_on, brokers, eventually, eventually_some, unique};

const SECOND: Duration = Duration::from_secs(1);

fn real_job(database: &Database) -> Job {
    Job::new(unique("job")).brokers(brokers()).postgres_url(database.url())
}

fn stop(running: JobHandle) {
    running.stop();
    running.await_termination().unwrap();
}

fn lines_table() -> Table {
    Table::append("lines").column("line", "text")
}

fn lines(driver: &TestDriver) -> Vec<String> {
    driver.rows("lines").iter().map(|row| row["line"].as_str().unwrap().into()).collect()
}

fn file_names(folder: &Path) -> Vec<String> {
    let mut names: Vec<_> =
        folder.read_dir().unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    // The outbox keeps its receipt in a hidden file.
    names.retain(|name| !name.ends_with(".receipt"));
    names.sort();
    names
}

#[test]
fn each_file_of_a_directory_is_read_once_across_crashes() {
    let (mut driver, folder) = (TestDriver::new(), TempDir::new().unwrap());
    let write = |name: &str, text: &str| std::fs::write(folder.path().join(name), text).unwrap();
    let run_batches = |driver: &mut TestDriver, count| {
        for _ in 0..count {
            let job = Job::new("files").interval(SECOND).max_records(2);
            job.directory("drop", folder.path()).text().to_postgres(lines_table());
            driver.start(job).unwrap();
            driver.advance(SECOND).unwrap();
        }
    };
    write("a", "\u{feff}1\r\n2\r\n3");
    write("b", "");
    write("c", "4\n\n5\n");
    for unfinished in [".hidden", "_started", "d.tmp"] {
        write(unfinished, "not yet");
    }
    std::fs::create_dir(folder.path().join("folder")).unwrap();
    run_batches(&mut driver, 1);
    assert_eq!(lines(&driver), ["1", "2"]);
    run_batches(&mut driver, 4);
    assert_eq!(lines(&driver), ["1", "2", "3", "4", "", "5"]);

    // A file that is moved in keeps its old time.
    std::fs::remove_file(folder.path().join("a")).unwrap();
    std::fs::rename(folder.path().join("d.tmp"), folder.path().join("d")).unwrap();
    run_batches(&mut driver, 2);
    assert_eq!(lines(&driver)[6..], ["not yet"]);
}

#[test]
fn a_custom_source_goes_on_from_its_committed_cursor() {
    struct Numbers(Arc<AtomicUsize>);
    impl CustomSource for Numbers {
        fn read(&self, after: Option<&str>) -> Result<Vec<CustomRecord>, BoxError> {
            let last: usize = after.map_or(Ok(0), str::parse)?;
            Ok((last + 1..=7).take(5).map(|n| CustomRecord::new(format!("line {n}"), n.to_string())).collect())
        }

        fn committed(&self, cursor: &str) {
            self.0.store(cursor.parse().unwrap(), Ordering::Relaxed);
        }
    }
    let (mut driver, committed) = (TestDriver::new(), Arc::new(AtomicUsize::new(0)));
    for expected in [3, 6, 7, 7] {
        let job = Job::new("custom").interval(SECOND).max_records(3);
        job.custom("numbers", Numbers(committed.clone())).text().to_postgres(lines_table());
        driver.start(job).unwrap();
        driver.advance(SECOND).unwrap();
        assert_eq!(lines(&driver), (1..=expected).map(|n| format!("line {n}")).collect::<Vec<_>>());
        assert_eq!(committed.load(Ordering::Relaxed), expected);
    }
}

fn accept(server: &TcpListener) -> TcpStream {
    server.set_nonblocking(true).unwrap();
    let (client, _) = eventually_some("the job connects", || server.accept().ok());
    client.set_nonblocking(false).unwrap();
    client
}

#[test]
fn a_graceful_stop_inside_a_tokio_runtime_processes_all_that_a_socket_has_delivered() {
    let (server, database, output) = (TcpListener::bind("127.0.0.1:0").unwrap(), Database::new(), Capture::new());
    // No tick comes while the test runs, so only the stop can process the lines.
    let job = real_job(&database).interval(Duration::from_secs(100 * 365 * 86_400));
    job.socket_text_stream(&server.local_addr().unwrap().to_string()).capture(&output);
    block_on(async {
        let running = job.start().unwrap();
        accept(&server).write_all(b"one\r\ntwo").unwrap();
        let mut second = accept(&server);
        second.write_all("three\n".repeat(5000).as_bytes()).unwrap();
        let (outcome, ()) = tokio::join!(biased; running.terminated(), async { running.stop() });
        outcome.unwrap();
        running.terminated().await.unwrap();
    });
    let lines = output.take();
    assert_eq!((&lines[..3], lines.len()), (&["one", "two", "three"].map(String::from)[..], 5002));
}

#[test]
fn a_logged_socket_loses_no_line_to_a_failed_batch_or_a_stop() {
    let (server, database, log) = (TcpListener::bind("127.0.0.1:0").unwrap(), Database::new(), Topic::new(1));
    let start = |is_broken: bool| {
        let job = Job::new(log.name()).brokers(brokers()).postgres_url(database.url());
        let lines = job.socket_text_stream_logged(&server.local_addr().unwrap().to_string(), log.name());
        lines.try_map(move |line| if is_broken { Err("broken") } else { Ok(line) }).to_postgres(lines_table());
        (job.start().unwrap(), accept(&server))
    };
    let (failing, mut client) = start(true);
    client.write_all(b"one\n").unwrap();
    assert!(failing.await_termination().unwrap_err().to_string().contains("broken"));

    let (running, mut client) = start(false);
    client.write_all(b"two\n").unwrap();
    stop(running);
    assert_eq!(database.rows("SELECT line FROM lines ORDER BY 1"), ["one", "two"]);
}

#[test]
fn each_batch_becomes_a_file_of_each_format() {
    #[derive(Clone, Serialize)]
    struct Row {
        name: String,
        half: Option<f64>,
    }
    let (mut driver, folder) = (TestDriver::new(), TempDir::new().unwrap());
    for numbers in [&[1, 2][..], &[], &[3]] {
        let (job, prefix) = (Job::new("files").interval(SECOND), folder.path().join("out"));
        let numbers_in = job.kafka("in").json::<i64>();
        numbers_in.clone().save_as_text_files(&prefix, "txt");
        let rows = numbers_in.map(|n| (n, Row { name: format!("a,\"{n}"), half: (n != 2).then_some(n as f64 / 2.0) }));
        rows.clone().save_as_json_files(&prefix, "jsonl");
        rows.clone().save_as_csv_files(&prefix, "csv");
        rows.save_as_parquet_files(&prefix, "parquet");
        driver.start(job).unwrap();
        for number in numbers {
            driver.send("in", 0, Message::json(number));
        }
        driver.advance(SECOND).unwrap();
    }
    let expected =
        [1000, 3000].map(|time| ["csv", "jsonl", "parquet", "txt"].map(|suffix| format!("out-{time}.{suffix}")));
    assert_eq!(file_names(folder.path()), expected.concat());
    let read = |name| std::fs::read_to_string(folder.path().join(name)).unwrap();
    assert_eq!(read("out-1000.txt"), "1\n2\n");
    assert_eq!(read("out-3000.jsonl"), "[3,{\"name\":\"a,\\\"3\",\"half\":1.5}]\n");
    assert_eq!(read("out-1000.csv"), "_1,name,half\n1,\"a,\"\"1\",0.5\n2,\"a,\"\"2\",\n");
    let parquet =
        SerializedFileReader::new(std::fs::File::open(folder.path().join("out-1000.parquet")).unwrap()).unwrap();
    let rows: Vec<_> = parquet.get_row_iter(None).unwrap().map(|row| row.unwrap().to_string()).collect();
    assert_eq!(rows, [r#"{_1: 1, name: "a,"1", half: 0.5}"#, r#"{_1: 2, name: "a,"2", half: null}"#]);
}

#[test]
fn foreach_batch_keeps_its_client_until_an_error_and_then_tries_again() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let (clients, (sender, written)) = (AtomicUsize::new(0), std::sync::mpsc::channel());
    let job = real_job(&database);
    let connect = move || Ok(clients.fetch_add(1, Ordering::Relaxed));
    job.kafka(topic.name()).text().foreach_batch("outside", connect, move |client, batch| {
        match (*client, &batch.rows[0][..]) {
            (0, "c") => Err("the connection broke".into()),
            _ => Ok(sender.send((*client, batch.rows))?),
        }
    });
    let running = job.start().unwrap();
    for (client, line) in [(0, "a"), (0, "b"), (1, "c"), (1, "d")] {
        topic.produce([line]);
        assert_eq!(written.recv_timeout(crate::support::PATIENCE), Ok((client, vec![line.to_owned()])));
    }
    stop(running);
}

#[test]
fn the_columns_of_an_existing_table_decide_how_fields_are_stored() {
    #[derive(Serialize, Deserialize)]
    enum Kind {
        Gift,
    }
    #[derive(Serialize, Deserialize)]
    struct Order {
        id: uuid::Uuid,
        kind: Kind,
        at: Timestamp,
        cents: u64,
        tags: Vec<String>,
        bytes: Vec<u8>,
        extra: serde_json::Value,
        note: Option<String>,
    }
    let (database, topic) = (Database::new(), Topic::new(1));
    database.execute(
        "CREATE TYPE kind AS ENUM ('Gift');
         CREATE TABLE orders (serial int GENERATED ALWAYS AS IDENTITY, note text, id uuid PRIMARY KEY, kind kind,
                              at timestamptz, cents numeric, tags text[], bytes bytea, extra jsonb)",
    );
    let order = |id: u8| {
        let value = format!(
            r#"{{"id": "00000000-0000-0000-0000-00000000000{id}", "kind": "Gift", "at": "1969-12-31T23:59:59.000001+01:00",
                "cents": {}, "tags": ["a,b", "\"c"], "bytes": [0, 255], "extra": {{"k": [1]}}}}"#,
            u64::MAX
        );
        Record::new(value).key(format!("00000000-0000-0000-0000-00000000000{id}"))
    };
    topic.produce([order(1), order(2), Record::tombstone("00000000-0000-0000-0000-000000000001"), order(3)]);
    let job = real_job(&database).max_records(2);
    let changes = job.kafka(topic.name()).with_metadata().json::<Order>();
    let table =
        Table::upsert("orders", ["id"]).columns(["id", "kind", "at", "cents", "tags", "bytes", "extra", "note"]);
    changes
        .try_map(|record| String::from_utf8(record.key.unwrap()).map(|id| (id, record.value)))
        .to_postgres_or_delete(table);
    let running = job.start().unwrap();
    database.wait_for_rows("SELECT right(id::text, 1) FROM orders ORDER BY 1", &["2", "3"]);
    stop(running);
    database.assert_same_rows(
        "SELECT DISTINCT kind, at, cents, tags, bytes, extra, note FROM orders",
        r#"SELECT 'Gift'::kind, '1969-12-31T22:59:59.000001Z'::timestamptz, 18446744073709551615::numeric,
                  ARRAY['a,b', '"c'], '\x00ff'::bytea, '{"k": [1]}'::jsonb, NULL::text"#,
    );
}

#[test]
fn a_regrouped_count_reaches_postgres_and_kafka_once_across_a_restart() {
    let (database, words, counts, name) = (Database::new(), Topic::new(2), Topic::new(2), unique("job"));
    let _regroup_topic = Topic::adopt(&brokers(), &format!("{name}.regroup.by-word"));
    for round in 1..=2 {
        let job = Job::new(&name).brokers(brokers()).postgres_url(database.url());
        let regroup = Regroup::new("by-word").partitions(3).columns(["word"]);
        let regrouped = job.kafka(words.name()).text().map(|word| (word, 1)).regroup(regroup);
        let running = regrouped.map_with_state("count", |word, one: i64, count: &mut State<i64>| {
            *count.or_default() += one;
            (word.clone(), *count.or_default())
        });
        running.clone().to_kafka(counts.name(), |(word, n)| Message::text(format!("{word}{n}")).key(word));
        running.to_postgres(Table::upsert("counts", ["word"]).column("word", "text").column("n", "bigint"));
        let running = job.start().unwrap();
        words.produce([("a", 0), ("b", 0), ("a", 1)].map(|(word, partition)| Record::new(word).partition(partition)));
        database.wait_for_rows(
            "SELECT word, n FROM counts ORDER BY 1",
            &[format!("a|{}", 2 * round), format!("b|{round}")],
        );
        eventually("the messages are delivered", || counts.values().len() >= 3 * round);
        stop(running);
    }
    let mut messages = counts.values();
    messages.sort();
    assert_eq!(messages, ["a1", "a2", "a3", "a4", "b1", "b2"]);
}
