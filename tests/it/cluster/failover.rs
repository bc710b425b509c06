//! A database that goes away, or comes back with less than it had.

use super::payments::{Payments, ROWS, TOTALS, copies};
use crate::support::{Database, JobFile, Launch, Postgres, Process, Proxy, Topic, eventually};

fn catch_up(process: &mut Process, payments: &Payments, database: &Database) {
    payments.send_round();
    process.wait_until("it has caught up", || payments.are_stored(database));
}

/// Waits until `fault` makes the job log `needle` once more.
fn provoke(process: &mut Process, needle: &str, fault: impl FnOnce()) {
    let before = process.stderr().matches(needle).count();
    fault();
    eventually(needle, || !process.is_running() || process.stderr().matches(needle).count() > before);
}

/// Returns a promoted replica that lacks what was committed during `meanwhile`.
fn fail_over(primary: &Postgres, meanwhile: impl FnOnce()) -> Postgres {
    let replica = primary.replica();
    replica.stop_replicating();
    meanwhile();
    primary.crash();
    replica.promote();
    replica
}

#[test]
fn case_29_a_job_outlasts_restarts_and_a_read_only_database() {
    let (postgres, payments) = (Postgres::new(), Payments::new(2));
    let database = postgres.database();
    let job = JobFile::new(&database, &[&payments.source(), ROWS, TOTALS].concat());
    postgres.stop();
    let mut process = job.start();
    process.wait_for_log("cannot connect to Postgres");
    postgres.start();
    catch_up(&mut process, &payments, &database);

    for end in [Postgres::stop, Postgres::crash] {
        payments.flow(|| {
            provoke(&mut process, "cannot connect to Postgres", || end(&postgres));
            postgres.start();
        });
        catch_up(&mut process, &payments, &database);
    }

    let read_only = |value: &str| {
        database.execute(&format!("ALTER SYSTEM SET default_transaction_read_only = {value}"));
        database.execute("SELECT pg_reload_conf()");
    };
    payments.flow(|| {
        provoke(&mut process, "read-only transaction", || read_only("on"));
        read_only("off");
    });
    catch_up(&mut process, &payments, &database);
}

#[test]
fn case_29_a_commit_whose_reply_is_lost_counts_once() {
    let (database, payments) = (Database::new(), Payments::new(2));
    let proxy = Proxy::new(database.url());
    let job = JobFile::with_url(proxy.url(), &[&payments.source(), ROWS, TOTALS].concat());
    let mut process = job.start();
    catch_up(&mut process, &payments, &database);
    assert!(!process.stderr().contains("is new"), "a first run has missed no records");
    for cut in [Proxy::cut_after_next_commit, Proxy::cut_before_next_commit].repeat(3) {
        let cuts = proxy.cuts();
        payments.flow(|| {
            cut(&proxy);
            process.wait_until("a commit is cut", || proxy.cuts() > cuts);
        });
        catch_up(&mut process, &payments, &database);
    }
}

#[test]
fn case_29_after_a_failover_the_lost_commits_are_made_again() {
    let (primary, payments) = (Postgres::new(), Payments::new(2));
    let proxy = Proxy::new(&primary.url());
    let job = JobFile::with_url(proxy.url(), &[&payments.source(), ROWS, TOTALS].concat());
    let mut process = job.start();
    catch_up(&mut process, &payments, &primary.database());

    let replica = fail_over(&primary, || catch_up(&mut process, &payments, &primary.database()));
    let database = replica.database();
    assert!(!payments.are_stored(&database));
    proxy.retarget(database.url());
    // No new record prompts it.
    process.wait_until("the lost batches are repeated", || payments.are_stored(&database));
    catch_up(&mut process, &payments, &database);
}

#[test]
fn case_29_a_failover_that_loses_a_delivery_stops_the_job_until_that_is_accepted() {
    let (primary, payments, output) = (Postgres::new(), Payments::new(1), Topic::new(1));
    let proxy = Proxy::new(&primary.url());
    let job = JobFile::with_url(proxy.url(), &[&payments.source(), &copies(&output), ROWS, TOTALS].concat());
    let mut process = job.start();
    let mut deliver_round = || {
        payments.send_round();
        let is_empty = || primary.database().count("onceflow.outbox") == 0;
        process.wait_until("the round is delivered", || payments.are_copied(&output) && is_empty());
    };
    deliver_round();
    let round = output.values().len();
    let replica = fail_over(&primary, deliver_round);
    proxy.retarget(&replica.url());

    process.wait().expect_code(1).expect_stderr("Postgres has lost commits").expect_stderr("outbox reset");
    job.command("outbox reset").succeed();
    job.command("run").finish().expect_code(1).expect_stderr("Postgres has lost commits");
    assert!(payments.are_copied(&output));

    job.command("outbox reset").arg("--execute").succeed();
    job.catch_up();
    assert!(payments.are_stored(&replica.database()));
    eventually("the lost round is delivered again", || output.values().len() == 3 * round);
}
