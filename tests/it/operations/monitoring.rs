//! A real Prometheus that scrapes a running job, with the dashboard and the rules of grafana/.

use std::collections::BTreeSet;
use std::process::Command;

use serde_json::{Value, json};

use super::{Http, Watched, shipped};
use crate::support::{Database, JobFile, Launch, Process, Topic, free_port};

struct Prometheus {
    process: Process,
    http: Http,
}

impl Prometheus {
    fn scraping(target: &Http, job: &JobFile) -> Self {
        let config = json!({
            "global": {"scrape_interval": "500ms", "evaluation_interval": "1s"},
            "rule_files": [shipped("grafana/alerts.yml")],
            "scrape_configs": [{"job_name": "onceflow", "static_configs": [{"targets": [target.0]}]}],
        });
        let http = Http(format!("127.0.0.1:{}", free_port()));
        let mut command = Command::new("prometheus");
        command.arg("--config.file").arg(job.add_file("prometheus.yml", config.to_string()));
        command.arg("--storage.tsdb.path").arg(job.folder().join("tsdb"));
        let mut process = command.args(["--web.listen-address", &http.0]).start();
        process.wait_for_log("Server is ready");
        Self { process, http }
    }

    fn api(&self, path: &str) -> Value {
        let answer = self.http.get(&format!("/api/v1/{path}"));
        assert_eq!(answer.code, 200, "{path}: {}", answer.text);
        serde_json::from_str::<Value>(&answer.text).expect("JSON")["data"].take()
    }

    /// The values that a query returns, less any that is not a number.
    fn query(&self, query: &str) -> Vec<f64> {
        let encoded: String = url::form_urlencoded::byte_serialize(query.as_bytes()).collect();
        let data = self.api(&format!("query?query={encoded}"));
        let values = data["result"].as_array().expect("a vector").iter();
        let values = values.filter_map(|series| series["value"][1].as_str()?.parse::<f64>().ok());
        values.filter(|value| value.is_finite()).collect()
    }

    #[track_caller]
    fn wait_for(&self, query: &str) {
        crate::support::eventually(&format!("{query} returns data"), || !self.query(query).is_empty());
    }
}

fn dashboard() -> Value {
    let text = std::fs::read_to_string(shipped("grafana/dashboards/onceflow.json")).expect("the dashboard");
    serde_json::from_str(&text).expect("JSON")
}

/// The dashboard's queries in its order, with the variables filled in.
fn queries(job: &str) -> Vec<String> {
    let dashboard = dashboard();
    let panels = dashboard["panels"].as_array().expect("panels");
    let targets = panels.iter().filter_map(|panel| panel["targets"].as_array()).flatten();
    let queries = targets.map(|target| target["expr"].as_str().expect("a query"));
    queries.map(|query| query.replace("$job_name", job).replace("$__rate_interval", "1m")).collect()
}

/// The names in `text` that are onceflow's metrics, without a histogram's suffixes.
fn metric_names(text: &str) -> BTreeSet<&str> {
    let words =
        text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').filter(|word| word.starts_with("onceflow_"));
    words
        .map(|name| ["_bucket", "_sum", "_count"].iter().find_map(|end| name.strip_suffix(end)).unwrap_or(name))
        .collect()
}

#[test]
fn prometheus_answers_every_dashboard_query_and_sees_lag_rise_and_fall() {
    let (database, topic) = (Database::new(), Topic::new(2));
    // The Compose stack's job, with an output that passes through the outbox.
    let body = std::fs::read_to_string(shipped("docker/job.toml")).expect("the job");
    let body = body.replace("name = \"revenue\"", "").replace("topic = \"orders\"", &format!("topic = \"{topic}\""));
    let job = JobFile::new(&database, &(body + "[sinks.files]\npath = \"out\"\nquery = \"SELECT id FROM orders\"\n"));
    let mut producer = topic.producer(&[]);
    let order = |id: i64, placed: &str| json!({"id": id, "country": "Kenya", "cents": 5, "placed": placed});
    let mut sent = 0;
    let mut send = |count| {
        producer.send((sent..sent + count).map(|id| order(id, "2020-01-01T12:00:00Z")));
        sent += count;
    };
    send(100);
    let mut run = Watched::start(&job);
    let mut prometheus = Prometheus::scraping(&run.http, &job);
    prometheus.wait_for("sum(onceflow_input_records_total) == 100");
    topic.produce([order(-1, "2020-01-01T09:00:00Z").to_string(), "not JSON".into()]);
    send(100);
    prometheus.wait_for("sum(onceflow_input_records_total) == 202");

    let queries = queries(job.name());
    assert!(queries.len() > 20);
    queries.iter().for_each(|query| prometheus.wait_for(query));
    assert_eq!(prometheus.query(&queries[0]), [0.0], "it is keeping up");
    assert_eq!(prometheus.query("onceflow_late_records_total"), [1.0]);
    assert_eq!(prometheus.query("sum(onceflow_dead_letters_total)"), [1.0]);
    assert_eq!(prometheus.query("onceflow_watermark_timestamp_seconds"), [1_577_880_000.0 - 10.0]);
    assert_eq!(prometheus.api("label/job_name/values"), json!([job.name()]));
    prometheus.wait_for("ALERTS{alertname=\"OnceflowDeadLetters\", alertstate=\"firing\"}");

    let lock = database.hold("LOCK TABLE revenue_by_country");
    for lag in [40, 80] {
        send(40);
        prometheus.wait_for(&format!("sum(onceflow_lag_records) == {lag}"));
    }
    prometheus.wait_for("min(onceflow_lag_seconds) > 3");
    drop(lock);
    prometheus.wait_for("sum(onceflow_lag_records) + sum(onceflow_lag_seconds) == 0");
    assert_eq!(database.rows("SELECT sum(cents) FROM revenue_by_minute"), ["1400"]);

    let rules = prometheus.api("rules");
    let rules = rules["groups"][0]["rules"].as_array().expect("rules");
    assert!(rules.iter().all(|rule| rule["health"] == "ok"), "{rules:?}");

    let metrics = run.http.get("/metrics").text;
    let lint = "promtool check metrics < \"$0\"";
    Command::new("sh").args(["-c", lint]).arg(job.add_file("metrics.txt", &metrics)).succeed();
    let read = |path| std::fs::read_to_string(shipped(path)).expect(path);
    assert_eq!(metric_names(&metrics), metric_names(&read("docs/metrics.md")), "the reference lists every metric");
    for path in ["grafana/alerts.yml", "grafana/runbook.md"] {
        assert!(
            metric_names(&read(path)).is_subset(&metric_names(&metrics)),
            "{path} names a metric that does not exist"
        );
    }
    run.process.terminate().expect_code(0);
    prometheus.process.terminate().expect_code(0);
}

#[test]
fn promtool_passes_the_alert_rules_and_each_has_a_test_and_a_remedy() {
    Command::new("promtool").args(["check", "rules"]).arg(shipped("grafana/alerts.yml")).succeed();
    Command::new("promtool").args(["test", "rules"]).arg(shipped("grafana/alerts.test.yml")).succeed();
    let read = |name| std::fs::read_to_string(shipped("grafana").join(name)).expect(name);
    let (rules, tests, runbook) = (read("alerts.yml"), read("alerts.test.yml"), read("runbook.md"));
    let alerts: Vec<_> = rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")).collect();
    assert!(!alerts.is_empty());
    for alert in alerts {
        assert!(tests.contains(&format!("alertname: {alert}\n")) && runbook.contains(&format!("`{alert}`")), "{alert}");
    }
}

#[test]
fn the_dashboards_panels_fit_its_grid_and_use_its_variables() {
    let dashboard = dashboard();
    let panels = dashboard["panels"].as_array().expect("panels");
    assert_eq!(panels[0]["title"], "Is it keeping up?");
    let (mut ids, mut cells) = (BTreeSet::new(), BTreeSet::new());
    for panel in panels {
        let title = &panel["title"];
        let [x, y, width, height] = ["x", "y", "w", "h"].map(|key| panel["gridPos"][key].as_u64().expect("a position"));
        assert!(ids.insert(panel["id"].as_u64().expect("an id")) && x + width <= 24, "{title}");
        assert!((x..x + width).all(|x| (y..y + height).all(|y| cells.insert((x, y)))), "{title} overlaps another");
        if panel["type"] != "row" {
            assert_eq!(panel["datasource"]["uid"], "${datasource}", "{title}");
            assert!(panel["fieldConfig"]["defaults"]["unit"].is_string() && panel["targets"][0].is_object(), "{title}");
        }
    }
    assert!(queries("this-job").iter().all(|query| query.contains("this-job") && !query.contains('$')));
}
