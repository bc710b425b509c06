//! `status`, `batches` and `completions`, for job files and library jobs.

use std::process::Command;

use serde_json::{Value, json};

use super::{Watched, copying, orders, to_table};
use crate::support::{Database, JobFile, Launch, Topic, eventually_some, onceflow, test_job};

fn status(job: &JobFile) -> Value {
    job.command("status").args(["--format", "json"]).succeed().json()
}

fn words(text: &str) -> Vec<String> {
    text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

#[test]
fn status_follows_a_job_from_before_its_first_run_through_a_lock_to_its_stop() {
    let (database, topic) = (Database::new(), Topic::new(2));
    let job = to_table(&database, &topic, "");
    topic.produce(orders(0..6));
    let before = status(&job);
    assert_eq!([&before["status"], &before["lag"]], [&json!("never run"), &Value::Null]);
    assert_eq!(before["partitions"][1]["log_end_offset"], 3);
    assert_eq!(database.count("pg_namespace WHERE nspname = 'onceflow'"), 0, "asking changes nothing");

    let mut run = Watched::start(&job);
    run.wait_for("input_records_total", 6.0);
    database.wait_for_rows("SELECT status FROM onceflow.instances", &["running"]);
    let running = status(&job);
    let instance = &running["instances"][0];
    assert_eq!([&running["status"], &running["lag"], &running["problems"]], [&json!("running"), &json!(0), &json!([])]);
    assert_eq!([&instance["lanes"], &instance["address"]], [&json!(2), &json!(run.http.0)]);
    assert!(instance["instance"].as_str().is_some_and(|name| name.ends_with(&format!("/{}", run.process.id()))));
    assert_eq!(running["partitions"][1]["owner"], instance["instance"]);
    assert_eq!(running["last_batch"], database.scalar::<i64>("SELECT max(_batch) FROM orders"));

    let lock = database.hold("LOCK TABLE orders");
    let holder: i32 = database
        .scalar("SELECT pid FROM pg_locks WHERE relation = 'orders'::regclass AND mode = 'AccessExclusiveLock'");
    topic.produce(orders(6..11));
    let named = format!("waiting on a lock on table orders, behind Postgres process {holder}");
    let text = eventually_some("status names the lock", || {
        Some(job.command("status").succeed().stdout).filter(|text| text.contains(&named))
    });
    let lines = words(&text);
    assert!(lines.iter().any(|line| line.starts_with("TOPIC PARTITION CURRENT-OFFSET LOG-END-OFFSET LAG ")), "{text}");
    assert!(lines.iter().any(|line| line.starts_with(&format!("{topic} 0 3 6 3 "))), "{text}");
    database
        .wait_for_rows("SELECT status, problem LIKE '%waiting on a lock%' FROM onceflow.instances", &["retrying|t"]);

    drop(lock);
    database.wait_for_rows("SELECT status, problem FROM onceflow.instances", &["running|NULL"]);
    run.wait_for("input_records_total", 11.0);
    run.process.terminate().expect_code(0);
    topic.produce(orders(11..13));
    let stopped = status(&job);
    assert_eq!(
        [&stopped["status"], &stopped["lag"], &stopped["instances"]],
        [&json!("stopped"), &json!(2), &json!([])]
    );
}

#[test]
fn batches_lists_the_ranges_that_each_batch_wrote() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let job = to_table(&database, &topic, "[batch]\nmax_records = 4");
    let list = |flags: &[&str]| job.command("batches").args(["--format", "json"]).args(flags).succeed().json();
    let ids = |flags: &[&str]| -> Vec<_> {
        list(flags).as_array().expect("an array").iter().map(|batch| batch["batch"].to_string()).collect()
    };
    assert_eq!(list(&[]), json!([]));
    topic.produce(orders(0..18));
    job.catch_up();

    // An order's id is its offset.
    let written = database.rows("SELECT _batch, min(id), max(id) + 1, count(*) FROM orders GROUP BY 1 ORDER BY 1");
    let listed = list(&[]);
    let listed = listed.as_array().expect("an array").iter().map(|batch| {
        format!(
            "{}|{}|{}|{}",
            batch["batch"], batch["ranges"][0]["from"], batch["ranges"][0]["until"], batch["records"]
        )
    });
    assert_eq!(listed.collect::<Vec<_>>(), written);

    let all = ids(&[]);
    assert_eq!(ids(&["-n", "2"]), all[all.len() - 2..]);
    assert_eq!(ids(&["--from-batch", &all[1], "-n", "2"]), all[1..3]);
    assert_eq!(ids(&["--from-batch", &all[1], "--to-batch", &all[3]]), all[1..4]);
    let text = words(&job.command("batches").succeed().stdout);
    assert_eq!((text[0].as_str(), text.len()), ("BATCH TIME TOPIC PARTITION FROM UNTIL RECORDS", all.len() + 1));
    job.command("batches").args(["--from-batch", "3", "--to-batch", "2"]).finish().expect_code(2);
}

#[test]
fn with_offsets_in_kafka_status_reads_the_group_and_the_others_say_why_they_cannot() {
    let topic = Topic::new(1);
    let job = JobFile::without_database(&copying(&topic, "offsets = \"kafka\"", "path = \"out\""));
    topic.produce(orders(0..5));
    let mut run = Watched::start(&job);
    run.wait_for("committed_offset", 5.0);
    assert_eq!(status(&job)["status"], "running");
    job.command("stop").finish().expect_code(2).expect_stderr("SIGTERM");
    job.command("batches").finish().expect_code(2).expect_stderr("keeps its offsets in Kafka");

    run.process.terminate().expect_code(0);
    topic.produce(orders(5..8));
    let stopped = status(&job);
    assert_eq!([&stopped["status"], &stopped["lag"]], [&json!("stopped"), &json!(3)]);
}

#[test]
fn a_library_job_is_watched_and_stopped_in_the_same_way() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let program = || {
        let mut command = test_job("library-count", &database);
        command.env("TOPIC", topic.name());
        command
    };
    topic.produce(["a", "b", "a"]);
    let mut run = Watched::launch(program().env("ONCEFLOW_LISTEN", "0"));
    run.wait_for("input_records_total", 3.0);
    assert_eq!(run.http.series("state_keys", "state=\"count\""), [2.0]);

    let status = program().args(["status", "--format", "json"]).succeed().json();
    assert_eq!(status["partitions"][0]["current_offset"], 3);
    let batches = program().args(["batches", "--format", "json"]).succeed().json();
    let records = batches.as_array().expect("an array").iter().filter_map(|batch| batch["records"].as_i64());
    assert_eq!(records.sum::<i64>(), 3);
    assert!(program().args(["completions", "bash"]).succeed().stdout.contains("test-jobs"));
    program().arg("stop").succeed();
    run.process.wait().expect_code(0);
}

#[test]
fn bash_completes_commands_and_their_flags() {
    let script = onceflow().args(["completions", "bash"]).succeed().stdout;
    let folder = JobFile::exact("");
    let path = folder.add_file("onceflow.bash", script);
    let complete = |typed: &[&str]| {
        let ask = r#". "$0"; COMP_WORDS=(onceflow "$@"); COMP_CWORD=$#
            _onceflow onceflow "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"; echo "${COMPREPLY[*]}""#;
        Command::new("bash").args(["-c", ask]).arg(&path).args(typed).succeed().stdout
    };
    assert_eq!(complete(&["bat"]), "batches\n");
    assert_eq!(complete(&["run", "--until"]), "--until-caught-up\n");
    for shell in ["zsh", "fish"] {
        assert!(onceflow().args(["completions", shell]).succeed().stdout.contains("until-caught-up"));
    }
}
