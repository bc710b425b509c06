//! `/healthz` fails only when a restart would help.

use super::{Watched, assert_copied, copying, orders};
use crate::support::{Database, JobFile, Launch, Proxy, Topic, test_job};

#[test]
fn a_job_that_starts_in_an_outage_is_healthy_and_can_be_stopped() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let proxy = Proxy::new(database.url());
    let job = JobFile::with_url(proxy.url(), &copying(&topic, "[shutdown]\nfile = \"halt\"", "table = \"orders\""));
    topic.produce(orders(0..3));
    proxy.refuse();
    let waiting = || {
        let mut run = Watched::start(&job);
        run.wait_until("it names the cause", |http| http.get("/readyz").text.contains("cannot connect to Postgres"));
        assert_eq!([run.http.get("/healthz").code, run.http.get("/readyz").code], [200, 503]);
        run
    };

    let mut run = waiting();
    let marker = job.add_file("halt", "");
    run.process.wait().expect_code(0);
    std::fs::remove_file(marker).expect("the marker is removed");

    let mut run = waiting();
    proxy.restore();
    run.wait_for("input_records_total", 3.0);
    run.running();
    assert_copied(&database, 3);
}

#[test]
fn a_job_whose_code_hangs_is_unhealthy_and_its_lag_is_still_measured() {
    let (database, topic) = (Database::new(), Topic::new(1));
    let program = || {
        let mut command = test_job("operations-hanging", &database);
        command.env("TOPIC", topic.name());
        command
    };
    let mut run = Watched::launch(program().args(["run", "--listen", "0"])).running();
    topic.produce(["hang"]);
    run.wait_until("it is unhealthy", |http| http.get("/healthz").code == 503);
    assert_eq!(run.http.get("/healthz").text, "stuck\n");
    topic.produce(["more", "words"]);
    run.wait_for("lag_records", 3.0);
    database.wait_for_rows("SELECT status FROM onceflow.instances", &["stuck"]);
    assert_eq!(program().args(["status", "--format", "json"]).succeed().json()["status"], "stuck");
}
