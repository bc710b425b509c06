//! Lanes move between instances with their state, and only their owner commits.

use std::time::Instant;

use onceflow::Job;

use super::fleet::{Fleet, QUICK, kafka_table};
use super::payments::{Payments, ROWS, TOTALS};
use crate::support::{Database, JobFile, Launch, PATIENCE, Signal, Topic, brokers, unique};

const KEYED: &str = "partitioned_by = [\"account\"]\n";
const EVICTED: &str = "ended the transaction of an earlier owner";

fn fleet(database: &Database, body: &[&str], properties: &str) -> Fleet {
    Fleet::new(JobFile::new(database, &(body.concat() + &kafka_table(properties))))
}

fn drill(fleet: &mut Fleet, payments: &Payments, database: &Database) {
    let freeze = |fleet: &mut Fleet, instance| fleet.freeze_in_transaction(instance, database);
    fleet.drill(payments, || payments.are_stored(database), freeze);
}

#[test]
fn lanes_of_two_topics_stay_exact_as_instances_come_and_go() {
    let (database, payments) = (Database::new(), Payments::on(vec![Topic::new(4), Topic::new(4)]));
    drill(&mut fleet(&database, &[&payments.source(), KEYED, ROWS, TOTALS], QUICK), &payments, &database);
    assert_eq!(database.count("onceflow.lanes"), 4);
}

#[test]
fn a_single_lane_stays_exact_as_instances_come_and_go() {
    let (database, payments) = (Database::new(), Payments::new(4));
    drill(&mut fleet(&database, &[&payments.source(), ROWS, TOTALS], QUICK), &payments, &database);
    assert_eq!(database.count("onceflow.lanes"), 1);
}

#[test]
fn a_repartition_topic_stays_exact_as_instances_come_and_go() {
    let (database, payments) = (Database::new(), Payments::new(4));
    // With so short a history, the topic is trimmed while an instance is frozen.
    let rest = "repartition = 3\n[history]\nretention = \"1s\"\n";
    let mut fleet = fleet(&database, &[&payments.source(), ROWS, TOTALS, rest], QUICK);
    let regrouped = Topic::adopt(&brokers(), &format!("{}.regroup.totals", fleet.job.name()));
    drill(&mut fleet, &payments, &database);
    assert_eq!((regrouped.partitions(), database.count("onceflow.lanes")), (3, 4 + 3));
}

/// Prints the times that docs/scaling.md gives.
#[test]
fn a_standby_takes_over_with_the_default_settings() {
    let (database, payments) = (Database::new(), Payments::new(3));
    let mut fleet = fleet(&database, &[&payments.source(), ROWS, TOTALS], "");
    (0..3).for_each(|_| fleet.add());
    for signal in [Signal::Term, Signal::Kill] {
        let owner = fleet.first_owner();
        payments.send_round();
        fleet.wait_until("the owner has caught up", |_| payments.are_stored(&database));
        let (mut owner, signalled) = (fleet.remove(owner), Instant::now());
        owner.signal(signal);
        owner.wait();
        payments.send_round();
        fleet.wait_until("a standby has caught up", |_| payments.are_stored(&database));
        println!("takeover after {signal:?}: {:.1?}", signalled.elapsed());
    }
}

#[test]
fn lanes_move_under_the_newer_group_protocol() {
    let (database, payments) = (Database::new(), Payments::new(4));
    let mut fleet = fleet(&database, &[&payments.source(), KEYED, ROWS, TOTALS], r#""group.protocol" = "consumer""#);
    for owners in 1..=2 {
        fleet.add();
        let spread = format!("SELECT count(DISTINCT owner) = {owners} FROM onceflow.lanes");
        let is_spread = || database.try_rows(&spread).is_ok_and(|rows| rows == ["t"]);
        payments.flow(|| fleet.wait_until("every instance has lanes", |_| is_spread()));
    }
    payments.flow(|| fleet.remove(1).terminate().expect_code(0));
    fleet.wait_until("the other has caught up", |_| payments.are_stored(&database));
}

#[test]
fn hundreds_of_lanes_share_a_few_connections() {
    let (database, payments) = (Database::new(), Payments::new(200));
    let mut fleet = fleet(&database, &[&payments.source(), KEYED, ROWS, TOTALS], "");
    fleet.add();
    for _ in 0..3 {
        payments.send_round();
        fleet.wait_until("it has caught up", |_| {
            let sessions = "pg_stat_activity WHERE datname = current_database() AND application_name = 'onceflow'";
            assert!(database.count(sessions) <= 5);
            payments.are_stored(&database)
        });
    }
    assert_eq!(database.count("onceflow.lanes"), 200);
}

#[test]
fn case_09_an_owner_frozen_in_its_very_first_transaction_is_evicted_and_cannot_commit() {
    let (database, payments) = (Database::new(), Payments::new(2));
    let mut fleet = fleet(&database, &[&payments.source(), ROWS, TOTALS], QUICK);
    fleet.add();
    fleet.settled();
    // The first round waits for this lock, so that no offset can move before the freeze.
    let lock = database.hold("LOCK TABLE onceflow.offsets IN SHARE MODE");
    payments.send_round();
    fleet.wait_until("it has written the rows", |_| {
        database.count("pg_locks WHERE granted AND relation = 'rows'::regclass AND mode = 'RowExclusiveLock'") > 0
            && database.blocked_sessions() > 0
    });
    fleet.signal(1, Signal::Stop);
    drop(lock);
    assert_eq!(database.rows("SELECT next_offset FROM onceflow.offsets"), ["0", "0"]);

    fleet.add();
    fleet.wait_until("the second has caught up", |_| payments.are_stored(&database));
    assert!(fleet.logs().contains(EVICTED));
    payments.flow(|| {
        fleet.signal(1, Signal::Cont);
        fleet.settled();
        // The first has the lane again, and must not go on from the totals that it had in memory.
        fleet.remove(2).terminate().expect_code(0);
    });
    fleet.wait_until("the first has caught up", |_| payments.are_stored(&database));
}

#[test]
fn case_10_a_locked_table_causes_no_rebalance() {
    let (database, payments) = (Database::new(), Payments::new(4));
    let mut fleet = fleet(&database, &[&payments.source(), KEYED, ROWS, TOTALS], r#""max.poll.interval.ms" = 7000"#);
    (0..2).for_each(|_| fleet.add());
    fleet.settled();
    payments.send_round();
    fleet.wait_until("both have caught up", |_| payments.are_stored(&database));
    let before = fleet.settled();

    let lock = database.hold("LOCK TABLE totals");
    payments.send_round();
    // Each wait lasts 5 s, so two are longer than the poll interval.
    fleet.wait_until("each has given up on the lock twice", |fleet| {
        fleet.instances.values().all(|process| process.stderr().matches("waiting on a lock").count() >= 2)
    });
    fleet.wait_until("the status says why", |fleet| {
        fleet.job.command("status").succeed().stdout.contains("waiting on a lock")
    });
    drop(lock);
    fleet.wait_until("both have caught up", |_| payments.are_stored(&database));
    assert_eq!(fleet.settled(), before);
}

#[test]
fn an_instance_whose_output_hangs_loses_its_lane_and_cannot_commit_afterwards() {
    let (database, topic, name) = (Database::new(), Topic::new(1), unique("job"));
    database.execute("CREATE TABLE lines (line text)");
    topic.produce(["once"]);
    let start = |pause: Box<dyn Fn() + Send + Sync>| {
        let job = Job::new(&name).brokers(brokers()).postgres_url(database.url());
        let job = job.kafka_property("session.timeout.ms", "3000").kafka_property("max.poll.interval.ms", "3000");
        let lines = job.kafka(topic.name()).text();
        lines.clone().foreach_batch(
            "pause",
            || Ok(()),
            move |(), _| {
                pause();
                Ok(())
            },
        );
        lines.foreach_partition("store", |batch, transaction| {
            let insert = sqlx::query("INSERT INTO lines SELECT unnest($1::text[])").bind(batch.rows);
            Box::pin(async move { Ok(insert.execute(transaction).await.map(drop)?) })
        });
        job.start().unwrap()
    };
    let ((hanging, hangs), (release, released)) = (crossbeam_channel::unbounded(), crossbeam_channel::bounded::<()>(0));
    let stuck = start(Box::new(move || {
        let _ = (hanging.send(()), released.recv());
    }));
    hangs.recv_timeout(PATIENCE).unwrap();
    let other = start(Box::new(|| ()));
    database.wait_for_rows("TABLE lines", &["once"]);

    drop(release);
    for job in [stuck, other] {
        job.stop();
        job.await_termination().unwrap();
    }
    assert_eq!(database.rows("TABLE lines"), ["once"]);
}
