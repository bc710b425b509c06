//! `state`, `outbox reset`, and the trimming of history.

use serde_json::{Value, json};

use super::{SEEN, SUMS, input, last_batch, numbers, sums_of};
use crate::support::{Database, Finished, JobFile, Launch, Record, Topic, eventually};

fn state(job: &JobFile, arguments: &str) -> Finished {
    job.command("state").args(arguments.split(' ')).finish()
}

fn total_of_name_0(job: &JobFile, arguments: &str) -> Value {
    let entries = state(job, &format!("{arguments} --key name-0 --format json")).expect_code(0).json();
    assert_eq!(entries.as_array().map(Vec::len), Some(1), "{entries}");
    entries[0]["value"].as_object().unwrap().values().next().unwrap().clone()
}

#[test]
fn state_is_shown_as_of_a_batch_renamed_and_dropped() {
    let (database, topic) = (Database::new(), Topic::new(2));
    let job = JobFile::new(&database, &(input(&topic, "") + SUMS));
    assert_eq!(state(&job, "--format json").expect_code(0).json(), json!([]));
    topic.produce(numbers(0..10));
    job.catch_up();
    let first = last_batch(&database);
    topic.produce(numbers(10..20));
    job.catch_up();
    assert_eq!(total_of_name_0(&job, "--name sums"), json!(3 + 6 + 9 + 12 + 15 + 18));
    assert_eq!(total_of_name_0(&job, &format!("--name sums --as-of-batch {first}")), json!(3 + 6 + 9));
    assert_eq!(state(&job, "--name sums --limit 2").expect_stderr("raise --limit").stdout.lines().count(), 3);
    state(&job, "--name sum").expect_code(2).expect_stderr("it has \"sums\"");

    let renamed = input(&topic, "") + &SUMS.replace("sinks.sums", "sinks.totals");
    job.rewrite(&renamed);
    job.try_catch_up().expect_code(2).expect_stderr("--rename sums=totals --execute");
    assert_eq!(state(&job, "--format json").json()[0]["status"], json!("no step claims it"));
    state(&job, "--rename sums=total --execute").expect_code(2);
    state(&job, "--rename sums=totals --execute").expect_code(0);
    topic.produce(numbers(20..30));
    job.catch_up();
    database.assert_same_rows("TABLE sums", &sums_of("generate_series(0, 29)"));

    job.rewrite(&renamed.replace("sum(n)", "min(n)"));
    job.try_catch_up().expect_code(2).expect_stderr("--drop totals --execute");
    state(&job, "--drop totals").expect_code(0);
    assert_eq!(state(&job, "--format json").json()[0]["status"], json!("does not fit the job"));
    state(&job, "--drop totals --execute").expect_code(0);
    topic.produce(numbers(30..40));
    job.catch_up();
    assert_eq!(database.rows("SELECT total FROM sums ORDER BY 1"), ["30", "31", "32"]);
}

#[test]
fn outbox_reset_lets_a_job_go_on_after_the_ledger_lost_deliveries() {
    let (database, topic, output) = (Database::new(), Topic::new(1), Topic::new(1));
    let job = JobFile::new(
        &database,
        &format!("{}[sinks.copy]\ntopic = '{output}'\nquery = 'SELECT n FROM input'", input(&topic, "")),
    );
    topic.produce(numbers(0..3));
    job.catch_up();
    let agreement =
        || job.command("outbox reset").args(["--format", "json"]).succeed().json()["channels"][0]["agree"].clone();
    assert_eq!(agreement(), json!(true));

    // A failover to a replica that has only the first run.
    database.execute(
        "CREATE TABLE deliveries AS TABLE onceflow.deliveries; CREATE TABLE offsets AS TABLE onceflow.offsets",
    );
    topic.produce(numbers(3..5));
    job.catch_up();
    database.execute(
        "TRUNCATE onceflow.deliveries; INSERT INTO onceflow.deliveries TABLE public.deliveries;
         UPDATE onceflow.offsets SET progress = (SELECT progress FROM public.offsets)",
    );
    topic.produce(numbers(5..7));
    job.try_catch_up().expect_code(1).expect_stderr("outbox reset");
    assert_eq!(agreement(), json!(false));

    job.command("outbox reset").arg("--execute").succeed();
    job.catch_up();
    let copied = || output.read().iter().map(|record| record.json()["n"].as_i64().unwrap()).collect::<Vec<_>>();
    eventually("the transaction's markers are written", || copied().len() >= 9);
    assert_eq!(copied(), [0, 1, 2, 3, 4, 3, 4, 5, 6]);
    assert_eq!(database.count("onceflow.changes"), 1);
}

#[test]
fn trimming_levels_the_ledger_off_and_keeps_what_a_rewind_needs() {
    const ROUND: i64 = 300;
    let (database, topic) = (Database::new(), Topic::new(1));
    let wide = "[sinks.wide]\ntable = 'wide'\nquery = 'SELECT n % 3 AS k, max(name) AS top FROM input GROUP BY n % 3'";
    let job = JobFile::new(&database, &format!("[batch]\nmax_records = 10\n{}{SEEN}{wide}", input(&topic, "")));
    let mut sizes = Vec::new();
    for round in 0..4 {
        // Every batch changes 2 KB of each key's state, so that snapshots are taken.
        let record = |n| Record::from(json!({ "n": n, "name": format!("{n:05}{}", "x".repeat(2000)) }));
        topic.produce((round * ROUND..(round + 1) * ROUND).map(record));
        job.catch_up();
        sizes.push(["batches", "before_images", "state"].map(|table| database.count(&format!("onceflow.{table}"))));
        database.execute("UPDATE onceflow.batches SET committed_at = committed_at - interval '2 days'");
    }
    // Without trimming, the last would be four times the first. A shard keeps up to 17 deltas before the horizon.
    assert!(sizes[3].iter().zip(sizes[0]).all(|(last, first)| *last < first * 2), "{sizes:?}");

    let horizon: i64 = database.scalar("SELECT history_from FROM onceflow.jobs");
    let rewind = |batch: i64| job.command("rewind").args(["--to-batch", &batch.to_string(), "--execute"]).finish();
    rewind(horizon - 1).expect_code(1).expect_stderr(&format!("only after batch {horizon}"));
    rewind(horizon).expect_code(0);
    assert_eq!(database.count("seen"), 3 * ROUND);
    assert_eq!(database.rows("SELECT left(top, 5) FROM wide ORDER BY 1"), ["00897", "00898", "00899"]);
    let stored = state(&job, "--name wide --format json").expect_code(0).stdout;
    assert!(["00897", "00898", "00899"].iter().all(|top| stored.contains(&format!("\"{top}x"))));
}
