//! Watching, stopping and deploying a job.

mod commands;
mod deploy;
mod health;
mod lag;
mod monitoring;
mod page;
mod stopping;
mod watermarks;

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

use crate::support::{Database, JobFile, Launch, PATIENCE, Process, Topic};

/// A file of the repository.
fn shipped(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn orders(ids: std::ops::Range<i64>) -> impl Iterator<Item = Value> {
    ids.map(|id| json!({"id": id}))
}

/// The body of a job that reads [`orders`]. `output` is a sink's key such as `table = "orders"`.
fn copying(topic: &Topic, settings: &str, output: &str) -> String {
    format!(
        "{settings}
         [sources.orders]
         topic = \"{topic}\"
         columns = {{ id = \"bigint\" }}
         [sinks.copy]
         {output}
         query = \"SELECT id FROM orders\""
    )
}

/// A job that copies [`orders`] into the table `orders`.
fn to_table(database: &Database, topic: &Topic, settings: &str) -> JobFile {
    JobFile::new(database, &copying(topic, settings, "table = \"orders\""))
}

/// Asserts that the table `orders` has each id below `count` once.
#[track_caller]
fn assert_copied(database: &Database, count: i64) {
    database.assert_same_rows("SELECT id FROM orders", &format!("SELECT generate_series(0, {count}::bigint - 1)"));
}

struct Answer {
    code: u16,
    text: String,
}

/// A server on a loopback port, which a test has started.
#[derive(Clone)]
struct Http(String);

impl Http {
    fn agent() -> ureq::Agent {
        let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None);
        config.timeout_global(Some(PATIENCE)).build().into()
    }

    fn answer(response: Result<ureq::http::Response<ureq::Body>, ureq::Error>) -> Answer {
        match response {
            Ok(mut response) => {
                Answer { code: response.status().as_u16(), text: response.body_mut().read_to_string().expect("a body") }
            }
            Err(error) => Answer { code: 0, text: error.to_string() },
        }
    }

    /// The code is 0 if nothing answers.
    fn get(&self, path: &str) -> Answer {
        Self::answer(Self::agent().get(format!("http://{}{path}", self.0)).call())
    }

    fn post(&self, path: &str, authorization: Option<&str>) -> Answer {
        let request = Self::agent().post(format!("http://{}{path}", self.0));
        Self::answer(
            authorization.into_iter().fold(request, |it, value| it.header("Authorization", value)).send_empty(),
        )
    }

    /// The values of the series whose lines begin with `onceflow_NAME{` and contain `labels`.
    fn series(&self, name: &str, labels: &str) -> Vec<f64> {
        let (metrics, start) = (self.get("/metrics").text, format!("onceflow_{name}{{"));
        let lines = metrics.lines().filter(|line| line.starts_with(&start) && line.contains(labels));
        lines.map(|line| line.rsplit(' ').next().and_then(|value| value.parse().ok()).expect("a value")).collect()
    }

    /// The sum of a metric's series, if it has any.
    fn metric(&self, name: &str) -> Option<f64> {
        self.series(name, "").into_iter().reduce(|sum, value| sum + value)
    }
}

/// A running job with its server.
struct Watched {
    process: Process,
    http: Http,
}

impl Watched {
    fn start(job: &JobFile) -> Self {
        Self::launch(job.command("run").args(["--listen", "0"]))
    }

    /// Runs a command, and learns from its log where it listens.
    fn launch(command: &mut Command) -> Self {
        let mut process = command.start();
        process.wait_for_log("the status page is at http://");
        let log = process.stderr();
        let address = log.split("the status page is at http://").nth(1).and_then(|rest| rest.split('/').next());
        Self { http: Http(address.expect("an address").into()), process }
    }

    #[track_caller]
    fn wait_until(&mut self, what: &str, mut condition: impl FnMut(&Http) -> bool) {
        self.process.wait_until(what, || condition(&self.http));
    }

    #[track_caller]
    fn wait_for(&mut self, metric: &str, value: f64) {
        self.wait_until(&format!("{metric} is {value}"), |http| http.metric(metric) == Some(value));
    }

    /// Waits until it holds its lanes.
    #[track_caller]
    fn running(mut self) -> Self {
        self.wait_until("it is running", |http| http.get("/readyz").text == "running\n");
        self
    }
}
