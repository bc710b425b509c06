//! What Spark's DStream operators yield, batch by batch, against ours.
//!
//! tests/data/spark-cases.json was recorded from Apache Spark 4.3.0, with an interval of a second.
//! `SPARK_CASES` names another such file.

use std::collections::BTreeMap;
use std::time::Duration;

use onceflow::testing::{Capture, TestDriver};
use onceflow::{Job, Message, State, StateSpec, Stream};
use serde::{Deserialize, Serialize};
use serde_json::Value;

const SECOND: Duration = Duration::from_secs(1);

type Pair = (String, i64);
/// Batches by their time in seconds.
type Output = BTreeMap<u64, Vec<Value>>;

#[derive(Deserialize)]
struct Recording {
    left: Vec<Vec<Pair>>,
    right: Vec<Vec<Pair>>,
    cases: Vec<Case>,
}

#[derive(Deserialize)]
struct Case {
    name: String,
    pipeline: String,
    output: Output,
}

impl Case {
    /// The name without a window's length and slide.
    fn operator(&self) -> &str {
        self.name.trim_end_matches(|c: char| c.is_ascii_digit() || c == '_')
    }

    /// The durations in the pipeline, in order.
    fn durations(&self) -> Vec<Duration> {
        let words = self.pipeline.split(|c: char| !c.is_ascii_alphanumeric());
        words.filter_map(|word| word.strip_suffix('s')?.parse().ok()).map(Duration::from_secs).collect()
    }

    /// Spark's output, but for the two accidents of its inverse windows.
    fn expected(&self, left: &[Vec<Pair>]) -> Output {
        let mut output = self.output.clone();
        for (&time, batch) in &mut output {
            match self.operator() {
                // Spark yields nothing before the first record.
                "count_by_window" if batch.is_empty() => batch.push(0.into()),
                // Spark keeps a key for ever.
                "reduce_by_key_and_window_inverse" => {
                    let window = &left[time.saturating_sub(self.durations()[0].as_secs()) as usize..time as usize];
                    batch.retain(|pair| window.iter().flatten().any(|(key, _)| pair[0] == *key));
                }
                _ => {}
            }
        }
        output
    }

    /// Removes the order of each batch, and of each group's values.
    fn unordered(&self, mut output: Output) -> Output {
        let groups: &[&str] = match self.operator() {
            "group_by_key" => &["/1"],
            "cogroup" => &["/1/0", "/1/1"],
            _ => &[],
        };
        for batch in output.values_mut() {
            for item in batch.iter_mut() {
                for group in groups {
                    item.pointer_mut(group).unwrap().as_array_mut().unwrap().sort_by_key(Value::as_i64);
                }
            }
            batch.sort_by_key(Value::to_string);
        }
        output
    }
}

fn json<T: Serialize + Send + 'static>(stream: Stream<T>) -> Stream<Value> {
    stream.map(|item| serde_json::to_value(item).unwrap())
}

fn pipeline(case: &Case, left: Stream<Pair>, right: Stream<Pair>) -> Stream<Value> {
    let d = case.durations();
    let add = |a: i64, b: i64| a + b;
    let initial = [("a".to_owned(), 100), ("zz".to_owned(), 7)];
    let sum_all = |values: Vec<i64>, old: Option<i64>| Some(old.unwrap_or(0) + values.iter().sum::<i64>());
    let running = |key: &String, value: i64, state: &mut State<i64>| {
        *state.or_default() += value;
        (key.clone(), *state.or_default())
    };
    match case.operator() {
        "map" => json(left.map(|(key, value)| (key, value * 2))),
        "filter" => json(left.filter(|(_, value)| *value > 0)),
        "flat_map" => json(left.flat_map(|(key, value)| vec![key; value.unsigned_abs() as usize % 3])),
        "repartition" => json(left.repartition(3)),
        "union" => json(left.union(right)),
        "count" => json(left.count()),
        "reduce" => json(left.values().reduce(add)),
        "count_by_value" => json(left.keys().count_by_value()),
        "reduce_by_key" => json(left.reduce_by_key(add)),
        "group_by_key" => json(left.group_by_key()),
        "join" => json(left.join(right)),
        "left_outer_join" => json(left.left_outer_join(right)),
        "right_outer_join" => json(left.right_outer_join(right)),
        "full_outer_join" => json(left.full_outer_join(right)),
        "cogroup" => json(left.cogroup(right)),
        "transform_blocklist" => {
            let allowed = left.transform(|batch| batch.rows.into_iter().filter(|(key, _)| key != "a" && key != "b"));
            json(allowed.reduce_by_key(add))
        }
        "window" => json(left.window("w", d[0], d[1])),
        "reduce_by_window" => json(left.values().reduce_by_window("w", i64::max, d[0], d[1])),
        "reduce_by_key_and_window" => json(left.reduce_by_key_and_window("w", add, d[0], d[1])),
        "count_by_window" => json(left.count_by_window("w", d[0], d[1])),
        "count_by_value_and_window" => json(left.keys().count_by_value_and_window("w", d[0], d[1])),
        "reduce_by_key_and_window_inverse" => {
            json(left.reduce_by_key_and_window_inverse("w", add, |a, b| a - b, d[0], d[1]))
        }
        "window_join" => json(left.window("l", d[0], d[1]).join(right.window("r", d[2], d[3]))),
        "window_of_window" => json(left.window("inner", d[0], d[1]).window("outer", d[2], d[3])),
        "update_state_by_key" => json(left.update_state_by_key("s", sum_all)),
        "update_state_by_key_initial" => json(left.update_state_by_key_from("s", initial, sum_all)),
        "update_state_by_key_expiry" => {
            json(left.update_state_by_key("s", |values, idle: Option<i64>| match values[..] {
                [] => idle.filter(|idle| *idle < 2).map(|idle| idle + 1),
                _ => Some(0),
            }))
        }
        "map_with_state" => json(left.map_with_state("s", running)),
        "map_with_state_initial" => json(left.map_with_state(StateSpec::new("s").initial_state(initial), running)),
        "map_with_state_snapshots" => {
            json(left.map_with_state_snapshots(StateSpec::new("s").initial_state(initial), running).1)
        }
        "map_with_state_remove" => json(left.map_with_state("s", move |key, value, state| {
            let result = running(key, value, state);
            if result.1 >= 10 {
                state.remove();
            }
            result
        })),
        "map_with_state_timeout" => {
            let spec = StateSpec::new("s").timeout(d[0]).on_timeout(|key, total| (format!("expired:{key}"), total));
            json(left.map_with_state(spec, running))
        }
        other => panic!("no pipeline is known for the case {other}: {}", case.pipeline),
    }
}

fn check_all(crash_after_each_batch: bool) {
    let recording: Recording = match std::env::var_os("SPARK_CASES") {
        Some(path) => serde_json::from_slice(&std::fs::read(path).expect("SPARK_CASES names a file")).unwrap(),
        None => serde_json::from_str(include_str!("../data/spark-cases.json")).unwrap(),
    };
    assert!(!recording.cases.is_empty());
    let mut wrong = Vec::new();
    for case in &recording.cases {
        let (mut driver, output) = (TestDriver::new(), Capture::new());
        for (index, (left, right)) in recording.left.iter().zip(&recording.right).enumerate() {
            if index == 0 || crash_after_each_batch {
                let job = Job::new("spark").interval(SECOND);
                pipeline(case, job.kafka("left").json(), job.kafka("right").json()).capture(&output);
                driver.start(job).unwrap();
            }
            for (topic, pairs) in [("left", left), ("right", right)] {
                for pair in pairs {
                    driver.send(topic, 0, Message::json(pair));
                }
            }
            driver.advance(SECOND).unwrap();
        }
        let batches = output.take_batches().into_iter().map(|(time, items)| (time.millis() as u64 / 1000, items));
        let (actual, expected) = (case.unordered(batches.collect()), case.unordered(case.expected(&recording.left)));
        if actual != expected {
            let [actual, expected] = [actual, expected].map(|output| serde_json::to_string(&output).unwrap());
            wrong.push(format!("{}\n  ours  {actual}\n  Spark {expected}", case.name));
        }
    }
    assert!(wrong.is_empty(), "{} cases differ:\n{}", wrong.len(), wrong.join("\n"));
}

#[test]
fn spark_cases_match_straight_through() {
    check_all(false);
}

#[test]
fn spark_cases_match_with_a_crash_after_every_batch() {
    check_all(true);
}
