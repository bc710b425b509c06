//! The Kafka input: codecs, topic selection, where a first run starts, triggers and batch limits.

use serde_json::json;

use crate::support::{Database, JobFile, Launch, Record, Signal, Topic, free_port, unique};

/// A job that appends each record's `n` and origin to `seen`. `source` says what it reads.
pub fn appending(source: &str, settings: &str) -> String {
    format!(
        "{settings}
         [sources.input]
         {source}
         columns = {{ n = 'bigint' }}
         [sinks.seen]
         table = 'seen'
         query = 'SELECT n, _topic AS topic, _partition AS part, _offset AS place FROM input'"
    )
}

pub fn appending_job(database: &Database, topic: &Topic) -> JobFile {
    JobFile::new(database, &appending(&format!("topic = '{topic}'"), ""))
}

pub fn numbers(range: impl IntoIterator<Item = i64>) -> impl Iterator<Item = Record> {
    range.into_iter().map(|n| Record::from(json!({ "n": n })))
}

#[track_caller]
pub fn assert_seen(database: &Database, expected: impl IntoIterator<Item = i64>) {
    let expected: Vec<_> = expected.into_iter().map(|n| n.to_string()).collect();
    assert_eq!(database.rows("SELECT n FROM seen ORDER BY n"), expected);
}

#[test]
fn every_compression_codec_is_read() {
    let (database, topic) = (Database::new(), Topic::new(2));
    for (first, codec) in (0..).step_by(500).zip(["none", "gzip", "snappy", "lz4", "zstd"]) {
        topic.producer(&[("compression.type", codec), ("linger.ms", "50")]).send(numbers(first..first + 500));
    }
    appending_job(&database, &topic).catch_up();
    assert_seen(&database, 0..2500);
}

#[test]
fn a_pattern_finds_a_topic_that_appears_later_and_reads_it_from_its_start() {
    let (database, prefix) = (Database::new(), unique("family"));
    let (first, other) = (Topic::named(&format!("{prefix}-1"), 1), Topic::named(&format!("{prefix}-1-not"), 1));
    first.produce(numbers([-1]));
    other.produce(numbers([-2]));
    let job = JobFile::new(&database, &appending(&format!("pattern = '{prefix}-[0-9]'\nstart = 'latest'"), ""));
    let mut process = job.start();
    process.wait_for_log("holding 1 lane");
    first.produce(numbers(0..5));
    let second = Topic::named(&format!("{prefix}-2"), 3);
    second.produce(numbers(5..20));
    process.wait_until("both topics are read", || database.count("seen") >= 20);
    process.terminate().expect_code(0);
    assert_seen(&database, 0..20);
}

#[test]
fn the_start_setting_decides_only_the_first_run() {
    const JANUARY: i64 = 1_767_225_600_000;
    let topic = Topic::new(1);
    topic.produce(numbers(0..10).zip(0..).map(|(record, second)| record.timestamp(JANUARY + second * 1000)));
    let starts = [
        ("'earliest'".to_owned(), 0),
        ("'2026-01-01T00:00:03.5Z'".to_owned(), 4),
        (format!("{{ {topic} = {{ 0 = 7 }} }}"), 7),
        ("'latest'".to_owned(), 10),
    ];
    let runs = starts.map(|(start, first)| {
        let database = Database::new();
        let job = JobFile::new(&database, &appending(&format!("topic = '{topic}'\nstart = {start}"), ""));
        job.catch_up();
        (job, database, first)
    });
    topic.produce(numbers(10..12));
    for (job, database, first) in runs {
        job.catch_up();
        assert_seen(&database, first..12);
    }
}

#[test]
fn an_interval_gives_batches_times_that_are_its_multiples() {
    let (database, topic) = (Database::new(), Topic::new(2));
    topic.produce(numbers(0..30));
    let settings = "[batch]\ninterval = '200ms'\nmax_records = 10";
    JobFile::new(&database, &appending(&format!("topic = '{topic}'"), settings)).catch_up();
    assert_seen(&database, 0..30);
    assert!(database.count("onceflow.batches") >= 3);
    assert_eq!(database.count("onceflow.batches WHERE time % 200000 <> 0"), 0);
    assert_eq!(database.count("(SELECT FROM onceflow.batches GROUP BY time HAVING count(*) > 1) AS shared"), 0);
}

#[test]
fn case_08_batches_are_bounded_from_the_first_and_small_partitions_advance() {
    let (database, topic) = (Database::new(), Topic::new(4));
    let padded = |n: i64, bytes| Record::from(json!({ "n": n, "padding": "x".repeat(bytes) }));
    // The hot partition holds more than a reader prefetches.
    topic.produce((0..40_000).map(|n| padded(n, 500).partition(0)));
    topic.produce((40_000..40_012).map(|n| padded(n, 600_000).partition(1)));
    topic.produce(numbers(40_012..40_022).zip([2, 3].into_iter().cycle()).map(|(record, to)| record.partition(to)));
    let settings = "[batch]\nmax_records = 1000\nmax_bytes = '1MiB'\nworkers = 1";
    let job = JobFile::new(&database, &appending(&format!("topic = '{topic}'"), settings));
    job.catch_up();

    assert_seen(&database, 0..40_022);
    let largest = |part: &str| -> i64 {
        database.scalar(&format!("SELECT max(n) FROM (SELECT count(*) n FROM seen {part} GROUP BY _batch) AS sizes"))
    };
    assert!(largest("") <= 1000);
    // A batch ends with the record that takes it past its bytes.
    assert!(largest("WHERE part = 1") <= 2);
    let small_ones_last: i64 = database.scalar("SELECT max(_batch) FROM seen WHERE part >= 2");
    assert!(database.count(&format!("seen WHERE part = 0 AND _batch > {small_ones_last}")) > 0);
}

#[test]
fn a_signal_commits_mirrors_the_offsets_and_exits_with_zero() {
    for signal in [Signal::Term, Signal::Int] {
        let (database, topic) = (Database::new(), Topic::new(2));
        topic.produce(numbers(0..10));
        let job = appending_job(&database, &topic);
        let mut process = job.command("run").args(["--log-format", "json"]).start();
        process.wait_until("the rows are there", || database.count("seen") == 10);
        process.signal(signal);
        let finished = process.wait().expect_code(0);
        assert_eq!(topic.group_offsets(job.name()), [(0, 5), (1, 5)].into());
        let lines = finished.stderr.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
        assert_eq!(lines.collect::<Vec<_>>().last().unwrap()["message"], "stopped");
    }
}

#[test]
fn a_missing_topic_is_named_with_the_closest_one() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let job = JobFile::new(&database, &appending(&format!("topic = '{topic}x'"), ""));
    for verb in ["run", "validate"] {
        job.command(verb).finish().expect_code(1).expect_stderr(&format!("did you mean {topic}?"));
    }
}

#[test]
fn a_broker_that_is_away_is_named_and_the_exit_is_clean() {
    let away = format!("127.0.0.1:{}", free_port());
    let body = "offsets = 'kafka'
        [sources.input]
        topic = 'input'
        columns = { n = 'bigint' }
        [sinks.copy]
        path = 'out'
        query = 'SELECT n FROM input'";
    let job = JobFile::without_database(body).on_brokers(&away);
    // Exiting races with the client's threads, so one process would rarely show a crash.
    let processes: Vec<_> = (0..40).map(|_| job.command("status").start()).collect();
    for mut process in processes {
        process.wait().expect_code(1).expect_stderr(&away);
    }
}
