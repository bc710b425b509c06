//! `replay`

use super::orders::{self, orders, tables};
use super::{SUMS, input, last_batch, numbers, sums_of};
use crate::support::{Database, Finished, JobFile, Launch, Topic};

fn replay(job: &JobFile, arguments: &str) -> Finished {
    job.command("replay").args(arguments.split(' ')).finish()
}

#[test]
fn a_replay_reproduces_the_original_rows_and_mended_code_shows_the_fix() {
    let (database, clean, topic) = (Database::new(), Database::new(), Topic::new(3));
    let job = JobFile::new(
        &database,
        &orders::job(&topic, "n % 4 > 0").replace("SELECT n, name", "SELECT n, name, now() AS seen"),
    );
    topic.produce(orders(0..300));
    job.catch_up();
    let original = tables(&database, "public", "");
    let ledger = || {
        ["jobs", "lanes", "offsets", "batches", "state", "before_images", "dead_letters", "instances"]
            .map(|table| database.rows(&format!("SELECT t::text FROM onceflow.{table} t ORDER BY 1")))
    };
    let ledger_before = ledger();

    let summary = replay(&job, "--into same --format json").expect_code(0).json();
    assert_eq!((summary["records"].as_i64(), summary["set_aside"][0]["records"].as_i64()), (Some(300), Some(6)));
    assert_eq!(tables(&database, "same", ""), original);

    job.rewrite(&orders::job(&topic, "true"));
    replay(&job, "--into same").expect_code(2).expect_stderr("already has rows");
    replay(&job, "--into public").expect_code(2).expect_stderr("the job's own tables");
    replay(&job, "--into mended").expect_code(0);
    JobFile::new(&clean, &orders::job(&topic, "true")).catch_up();
    // A key's last record is defined only within a partition.
    let [mut mended, mut expected] = [tables(&database, "mended", "_batch,seen"), tables(&clean, "public", "_batch")];
    assert_eq!(mended.remove("latest").map(|rows| rows.len()), expected.remove("latest").map(|rows| rows.len()));
    assert_eq!(mended, expected);
    assert_eq!((tables(&database, "public", ""), ledger()), (original, ledger_before));
}

#[test]
fn windows_of_batch_time_close_in_a_replay_as_they_first_did() {
    let (database, topic) = (Database::new(), Topic::new(2));
    let body = format!(
        "[batch]
         interval = '100ms'
         max_records = 7
         {}
         [sinks.windows]
         table = 'windows'
         window = {{ size = '400ms', slide = '200ms', time = 'batch', emit = 'final' }}
         query = 'SELECT window_start, name, sum(n) AS total FROM input GROUP BY window_start, name'",
        input(&topic, "")
    );
    let job = JobFile::new(&database, &body);
    topic.produce(numbers(1..61));
    let mut process = job.start();
    // Each record is in two windows.
    database.wait_for_rows("SELECT sum(total) FROM windows", &[(60 * 61).to_string()]);
    process.terminate().expect_code(0);
    replay(&job, "--into again").expect_code(0);
    database.assert_same_rows("TABLE again.windows", "TABLE windows");
}

#[test]
fn a_replay_beside_the_running_job_starts_from_the_state_as_it_was() {
    let (database, topic, output) = (Database::new(), Topic::new(3), Topic::new(1));
    let copy = format!("[sinks.copy]\ntopic = '{output}'\nquery = 'SELECT n FROM input'");
    let body = format!("{}{SUMS}{copy}", input(&topic, "partitioned_by = ['name']"));
    let job = JobFile::new(&database, &body);
    let mut process = job.start();
    let [first, second, _] = [0..30, 30..60, 60..90].map(|range| {
        topic.produce(
            numbers(range.clone()).zip(range.clone()).map(|(record, n)| record.key(format!("name-{}", n % 3))),
        );
        let sums = sums_of(&format!("generate_series(0, {})", range.end - 1));
        process.wait_until("they are counted", || {
            database.count("sums") > 0 && database.difference("TABLE sums", &sums).is_empty()
        });
        last_batch(&database)
    });

    let summary =
        replay(&job, &format!("--from-batch {} --to-batch {second} --into middle", first + 1)).expect_code(0).stdout;
    assert!(summary.contains("with 30 record(s)") && summary.contains("copy is not a table"), "{summary}");
    database.assert_same_rows("TABLE middle.sums", &sums_of("generate_series(0, 59)"));
    let stopped = process.terminate().expect_code(0);
    assert!(!stopped.stderr.contains("taken over"), "{}", stopped.stderr);
    crate::support::eventually("all are delivered", || output.read().len() >= 90);
    assert_eq!(output.read().len(), 90);

    job.rewrite(&body.replace("sum(n)", "max(n)"));
    replay(&job, &format!("--from-batch {second} --into other")).expect_code(2).expect_stderr("does not fit");
    replay(&job, "--into other").expect_code(0);
    assert_eq!(database.rows("SELECT total FROM other.sums ORDER BY 1"), ["87", "88", "89"]);
}
