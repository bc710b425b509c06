//! The ways to stop a job, and what a stop leaves behind.

use std::sync::atomic::{AtomicBool, Ordering};

use super::{Watched, assert_copied, copying, orders, to_table};
use crate::support::{Database, JobFile, Launch, Proxy, Signal, Topic};

/// Produces orders in the background for as long as `work` takes, and returns how many.
fn while_producing(topic: &Topic, work: impl FnOnce()) -> i64 {
    struct Raise<'a>(&'a AtomicBool);
    impl Drop for Raise<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let feeder = scope.spawn(|| {
            let (mut producer, mut count) = (topic.producer(&[]), 0);
            while !done.load(Ordering::Relaxed) {
                producer.send(orders(count..count + 50));
                count += 50;
            }
            count
        });
        let done = Raise(&done);
        work();
        drop(done);
        feeder.join().expect("the producer")
    })
}

/// The ids in the files of the job's folder `out`, in order.
fn filed(job: &JobFile) -> Vec<i64> {
    let files = std::fs::read_dir(job.folder().join("out")).expect("the folder").map(|file| file.expect("a file"));
    let files = files.filter(|file| !file.file_name().to_string_lossy().starts_with('.'));
    let text: String = files.map(|file| std::fs::read_to_string(file.path()).expect("its text")).collect();
    let id = |line| serde_json::from_str::<serde_json::Value>(line).expect("JSON")["id"].as_i64().expect("an id");
    let mut ids: Vec<_> = text.lines().map(id).collect();
    ids.sort();
    ids
}

#[test]
fn case_32_a_signal_when_idle_or_in_mid_flow_repeats_nothing() {
    let (database, topic) = (Database::new(), Topic::new(2));
    let job = to_table(&database, &topic, "");
    Watched::start(&job).running().process.terminate().expect_code(0);

    let count = while_producing(&topic, || {
        for signal in [Signal::Term, Signal::Int] {
            let mut run = Watched::start(&job);
            run.wait_until("batches flow", |http| http.metric("batches_total") > Some(2.0));
            run.process.signal(signal);
            let log = run.process.wait().expect_code(0).stderr;
            assert!(!log.contains("ERROR"), "{log}");
            let stored: i64 = database.scalar("SELECT sum(next_offset) FROM onceflow.offsets");
            assert_eq!(database.count("orders"), stored);
            assert_eq!(topic.group_offsets(job.name()).values().sum::<i64>(), stored);
            assert_eq!(database.count("onceflow.instances"), 0);
        }
    });
    job.catch_up();
    assert_copied(&database, count);
}

/// Files are written before the offsets, so they would repeat if a stop did not wait for the last commit.
#[test]
fn case_32_with_offsets_in_kafka_a_signal_waits_for_the_last_commit() {
    let topic = Topic::new(2);
    let job = JobFile::without_database(&copying(&topic, "offsets = \"kafka\"", "path = \"out\""));
    Watched::start(&job).running().process.terminate().expect_code(0);

    let count = while_producing(&topic, || {
        for _ in 0..2 {
            let mut run = Watched::start(&job);
            run.wait_until("batches flow", |http| http.metric("batches_total") > Some(2.0));
            run.process.terminate().expect_code(0);
            assert_eq!(topic.group_offsets(job.name()).values().sum::<i64>(), filed(&job).len() as i64);
        }
    });
    job.catch_up();
    assert_eq!(filed(&job), Vec::from_iter(0..count));
}

#[test]
fn case_32_a_signal_rolls_back_a_commit_that_waits_on_a_lock() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let job = to_table(&database, &topic, "");
    let mut run = Watched::start(&job).running();
    let lock = database.hold("LOCK TABLE orders");
    topic.produce(orders(0..10));
    run.wait_until("the commit waits", |_| database.blocked_sessions() > 0);
    run.process.terminate().expect_code(0).expect_stderr("the next run");

    drop(lock);
    assert_eq!(database.count("orders"), 0);
    job.catch_up();
    assert_copied(&database, 10);
}

#[test]
fn case_32_a_stop_ends_at_its_deadline_when_postgres_is_silent() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let proxy = Proxy::new(database.url());
    let job = JobFile::with_url(proxy.url(), &copying(&topic, "[shutdown]\ntimeout = \"1s\"", "table = \"orders\""));
    let mut run = Watched::start(&job).running();
    let lock = database.hold("LOCK TABLE orders");
    topic.produce(orders(0..10));
    run.wait_until("the commit is under way", |_| database.blocked_sessions() > 0);
    proxy.black_hole();
    drop(lock);
    run.process.terminate().expect_code(1).expect_stderr("did not stop within 1s");

    proxy.restore();
    job.catch_up();
    assert_copied(&database, 10);
}

#[test]
fn the_stop_command_ends_every_instance_and_no_later_one() {
    let (database, topic) = (Database::new(), Topic::new(2));
    let job = to_table(&database, &topic, "");
    assert!(job.command("stop").succeed().stdout.contains("is not running"));

    let mut runs = [Watched::start(&job), Watched::start(&job)].map(Watched::running);
    let stopped = job.command("stop").args(["--format", "json"]).succeed().json();
    assert_eq!([&stopped[0]["outcome"], &stopped[1]["outcome"]], ["stopped"; 2]);
    for run in &mut runs {
        run.process.wait().expect_code(0).expect_stderr("a command asked for it");
    }

    topic.produce(orders(0..6));
    let mut run = Watched::start(&job);
    run.wait_for("input_records_total", 6.0);
    // One that has died cannot answer, and the command does not say that it has.
    run.process.kill();
    database.execute("UPDATE onceflow.instances SET seen_at = now() - interval '4s'");
    let unanswered = job.command("stop").finish();
    let was_still_listed = unanswered.code == Some(1) && unanswered.stdout.contains("silent");
    assert!(was_still_listed || unanswered.stdout.contains("is not running"), "{unanswered:?}");
}

#[test]
fn a_marker_file_stops_the_job_and_keeps_it_from_starting() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let job = to_table(&database, &topic, "[shutdown]\nfile = \"halt\"");
    topic.produce(orders(0..3));
    let mut run = Watched::start(&job);
    run.wait_for("input_records_total", 3.0);
    let marker = job.add_file("halt", "");
    run.process.wait().expect_code(0).expect_stderr("halt exists");

    topic.produce(orders(3..6));
    job.catch_up().expect_stderr("halt exists");
    assert_copied(&database, 3);
    std::fs::remove_file(marker).expect("the marker is removed");
    job.catch_up();
    assert_copied(&database, 6);
}

#[test]
fn an_http_post_stops_the_job_only_with_its_token() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let job = to_table(&database, &topic, "");
    let mut without = Watched::start(&job).running();
    assert_eq!([None, Some("Bearer ")].map(|header| without.http.post("/stop", header).code), [404; 2]);
    without.process.terminate().expect_code(0);

    let job = to_table(&database, &topic, "[shutdown]\ntoken = \"open-sesame\"");
    let mut run = Watched::start(&job).running();
    for wrong in
        [None, Some("Bearer open"), Some("Bearer open-sesame!"), Some("Bearer open-sesamE"), Some("open-sesame")]
    {
        assert_eq!(run.http.post("/stop", wrong).code, 401, "{wrong:?}");
    }
    assert_eq!(run.http.get("/stop").code, 405);
    assert_eq!(run.http.get("/readyz").code, 200);

    assert_eq!(run.http.post("/stop", Some("Bearer open-sesame")).code, 202);
    let ended = run.process.wait().expect_code(0).expect_stderr("POST /stop");
    assert!(!ended.stderr.contains("sesame"));
}
