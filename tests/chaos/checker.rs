//! Compares every table and output topic with the input, by plain recomputation.

use std::collections::{BTreeMap, BTreeSet};

use crate::feeder::{Payment, Sent};
use crate::jobs::Shape;
use crate::name;
use crate::support::{PATIENCE, Record, Topic, eventually, poll};
use crate::world::World;

/// The committed payments, as Kafka holds them.
pub struct Input(Vec<Payment>);

impl Input {
    /// Reads the input back, and confirms that Kafka itself kept its promises to the feeder.
    pub fn read(world: &World, sent: &Sent) -> Self {
        let committed: BTreeSet<u64> = sent.committed.iter().cloned().flatten().collect();
        let in_doubt: BTreeSet<u64> = sent.in_doubt.iter().cloned().flatten().collect();
        let mut input = Vec::new();
        eventually("both input topics hold what the feeder committed, and nothing that it aborted", || {
            input = payments(&world.growing);
            let certain = input.iter().map(|payment| payment.id).filter(|id| !in_doubt.contains(id));
            certain.eq(committed.iter().copied()) && lines(&input) == lines(&payments(&world.fixed))
        });
        Self(input)
    }

    pub fn len(&self) -> u64 {
        self.0.len() as u64
    }

    fn totals(&self) -> Vec<String> {
        let mut totals = BTreeMap::<&str, (u64, i64)>::new();
        for payment in &self.0 {
            let total = totals.entry(&payment.account).or_default();
            *total = (total.0 + 1, total.1 + payment.cents);
        }
        totals.iter().map(|(account, (n, cents))| format!("{account}|{n}|{cents}")).collect()
    }
}

/// Stops the jobs, so that nothing can be repeated after the check, and compares their results.
pub fn check(world: &mut World, input: &Input) {
    let expected = lines(&input.0);
    let mut faults = Vec::new();
    for job in &mut world.jobs {
        // If a wait fails, the comparison says what is missing.
        let await_output = |topic| poll(PATIENCE, || (payments(topic).len() >= expected.len()).then_some(()));
        job.output.as_ref().and_then(await_output);
        for instance in &mut job.instances {
            instance.process.terminate().expect_code(0);
        }
        if let Some(topic) = &job.output {
            faults.extend(compare(&format!("topic {topic}"), &lines(&payments(topic)), &expected));
        }
        let Some(server) = job.shape.server() else { continue };
        let (database, table) = (&world.servers[server].database, job.shape.rows_table());
        let rows = database.rows(&format!("SELECT id, account, cents FROM {table}"));
        faults.extend(compare(&table, &rows, &expected));
        if let Some(table) = job.shape.totals_table() {
            let rows = database.rows(&format!("SELECT account, n, cents FROM {table}"));
            faults.extend(compare(&table, &rows, &input.totals()));
        }
    }
    assert!(faults.is_empty(), "the results differ from the input:\n{}", faults.join("\n"));
}

/// Loses a commit whose records were delivered already. The job must stop, not deliver them again.
pub fn check_outbox_stops_after_failover(world: &mut World, input: &Input) {
    world.jobs.retain(|job| job.shape == Shape::Outbox);
    let (Some(job), Some(server)) = (world.jobs.first_mut(), Shape::Outbox.server()) else {
        return;
    };
    (0..job.instances.len()).for_each(|index| job.restart(index));

    let extra = Payment { id: u64::from(u32::MAX), account: "account-0".to_owned(), cents: 1 };
    let expected = lines(&[&input.0[..], std::slice::from_ref(&extra)].concat());
    let delivered = |world: &World| lines(&payments(world.jobs[0].output.as_ref().expect("an output")));
    world.fail_over(server, |world| {
        world.growing.produce([Record::json(&extra)]);
        world.wait_until("the last payment is delivered", |world| delivered(world).len() >= expected.len());
    });
    for instance in &mut world.jobs[0].instances {
        let stopped = instance.process.wait().expect_code(1).expect_stderr("Postgres has lost commits");
        let reason = stopped.stderr.lines().last().unwrap_or_default();
        println!("After a failover, {} stopped with: {reason}", name(&Shape::Outbox));
    }
    assert_eq!(compare("the output topic", &delivered(world), &expected), None);
}

fn payments(topic: &Topic) -> Vec<Payment> {
    let mut payments: Vec<Payment> = Vec::new();
    topic.for_each(|record| payments.push(serde_json::from_str(record.text()).expect("a payment")));
    payments.sort_by_key(|payment| payment.id);
    payments
}

fn lines(payments: &[Payment]) -> Vec<String> {
    payments.iter().map(|p| format!("{}|{}|{}", p.id, p.account, p.cents)).collect()
}

/// Says how two collections of rows differ, if they do.
fn compare(what: &str, actual: &[String], expected: &[String]) -> Option<String> {
    let mut surplus = BTreeMap::<&str, i64>::new();
    actual.iter().for_each(|row| *surplus.entry(row).or_default() += 1);
    expected.iter().for_each(|row| *surplus.entry(row).or_default() -= 1);
    surplus.retain(|_, count| *count != 0);
    let (extra, missing): (Vec<_>, Vec<_>) = surplus.iter().partition(|(_, count)| **count > 0);
    let describe = |rows: &[(&&str, &i64)]| {
        format!("{} (such as {:?})", rows.len(), rows.iter().take(3).map(|row| row.0).collect::<Vec<_>>())
    };
    (!surplus.is_empty()).then(|| format!("{what}: rows too many {}, too few {}", describe(&extra), describe(&missing)))
}
