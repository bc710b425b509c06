//! A partition that loses records which a job has read.

use std::fs;
use std::ops::Range;
use std::path::Path;

use serde_json::json;

use super::SECURE_KAFKA;
use crate::support::{Database, JobFile, Kafka, Launch, Topic};

const SEGMENT: &str = "00000000000000000000.log";

fn produce(topic: &Topic, ids: Range<i64>) {
    topic.produce(ids.map(|id| json!({ "id": id })));
}

fn folder(kafka: &Kafka, topic: &Topic) -> String {
    kafka.file(&format!("data-1/{topic}-0"))
}

/// Leaves the partition of a stopped broker as a replica would have it that had fallen behind.
fn truncate(folder: &Path, length: u64) {
    fs::File::options().write(true).open(folder.join(SEGMENT)).unwrap().set_len(length).unwrap();
    for file in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if file.extension().is_some_and(|kind| kind == "index" || kind == "timeindex" || kind == "snapshot") {
            fs::remove_file(file).unwrap();
        }
    }
}

#[test]
fn case_06_a_log_that_was_truncated_stops_the_job_and_is_reported() {
    let kafka = SECURE_KAFKA.write();
    let (database, output) = (Database::new(), kafka.topic(1));
    let [regrown, short, intact] = [(); 3].map(|()| kafka.topic(1));
    let source =
        |topic| format!("[sources.s]\ntopic = \"{topic}\"\nformat = \"json\"\ncolumns = {{ id = \"bigint\" }}\n");
    let sink = |target: &str| format!("[sinks.ids]\n{target}\nquery = \"SELECT id FROM s\"\n");
    let to_table = |topic| JobFile::new(&database, &(source(topic) + &sink(&format!("table = \"{topic}\""))));
    let in_kafka = ["offsets = \"kafka\"\n", &source(&regrown), &sink(&format!("topic = \"{output}\""))].concat();
    let jobs = [to_table(&regrown), JobFile::without_database(&in_kafka), to_table(&short), to_table(&intact)];
    let jobs = jobs.map(|job| job.on_brokers(&kafka.brokers()));

    let lengths = [&regrown, &short, &intact].map(|topic| {
        produce(topic, 0..80);
        let length = fs::metadata(Path::new(&folder(&kafka, topic)).join(SEGMENT)).unwrap().len();
        produce(topic, 80..100);
        length
    });
    jobs.iter().for_each(|job| drop(job.catch_up()));
    kafka.stop(1);
    truncate(folder(&kafka, &regrown).as_ref(), lengths[0]);
    truncate(folder(&kafka, &short).as_ref(), lengths[1]);
    kafka.start(1);
    produce(&regrown, 1080..1120);
    produce(&intact, 100..120);
    assert_eq!([regrown.end_offsets(), short.end_offsets()], [[120], [80]]);

    for job in &jobs[..3] {
        let stopped = job.try_catch_up().expect_code(1).expect_stderr("truncated");
        stopped.expect_stderr("up to offset 100").expect_stderr("--to-offset 80");
    }
    assert_eq!((database.count(regrown.name()), output.values().len()), (100, 100));
    // A new leader alone is no reason to stop.
    jobs[3].catch_up();
    assert_eq!(database.count(intact.name()), 120);

    let scope = format!("{regrown}:0");
    jobs[0].command("offsets reset").args(["--topic", &scope, "--to-offset", "80", "--execute"]).succeed();
    jobs[0].catch_up();
    let expected = "SELECT generate_series(0, 99) UNION ALL SELECT generate_series(1080, 1119)";
    database.assert_same_rows(&format!("SELECT id FROM {regrown}"), expected);
}
