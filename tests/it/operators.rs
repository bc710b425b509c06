//! The operators that Spark's recorded cases leave out, faults of user code, and mistakes in a job.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use onceflow::testing::{Capture, TestDriver};
use onceflow::{ErrorKind, EventWindows, Job, Message, OnError, State, StateSpec, Stream, Table, Timestamp, Topics};
use serde::Serialize;
use serde_json::json;

const SECOND: Duration = Duration::from_secs(1);

fn ticking() -> Job {
    Job::new("test").interval(SECOND)
}

fn send(driver: &mut TestDriver, partition: i32, numbers: &[i64]) {
    for number in numbers {
        driver.send("in", partition, Message::json(number));
    }
}

fn sorted<T: Ord>(mut items: Vec<T>) -> Vec<T> {
    items.sort();
    items
}

/// Each batch's second, and its items in sorted order.
fn by_second<T: Ord>(output: &Capture<T>) -> Vec<(i64, Vec<T>)> {
    output.take_batches().into_iter().map(|(time, items)| (time.millis() / 1000, sorted(items))).collect()
}

/// What a pipeline makes of one batch with the partitions `[1, 2, 3]` and `[4, 5]`.
fn one_batch<T: Ord + Send + 'static>(pipeline: impl FnOnce(Stream<i64>) -> Stream<T>) -> Vec<T> {
    let (mut driver, job, output) = (TestDriver::new(), ticking(), Capture::new());
    pipeline(job.kafka("in").json()).capture(&output);
    driver.create_topic("in", 2);
    driver.start(job).unwrap();
    send(&mut driver, 0, &[1, 2, 3]);
    send(&mut driver, 1, &[4, 5]);
    driver.advance(SECOND).unwrap();
    sorted(output.take())
}

fn parity(numbers: Stream<i64>) -> Stream<(i64, i64)> {
    numbers.key_by(|number| number % 2)
}

#[test]
fn partitions_are_kafkas_until_they_are_dealt_anew() {
    assert_eq!(one_batch(Stream::glom), [vec![1, 2, 3], vec![4, 5]]);
    assert_eq!(one_batch(|numbers| numbers.map_partitions(|part| [part.iter().sum::<i64>()])), [6, 9]);
    assert_eq!(one_batch(|numbers| numbers.repartition(3).glom().map(|part| part.len())), [1, 2, 2]);
    let by_parity = |numbers| parity(numbers).partition_by(2, |key| *key as usize).values().glom().map(sorted);
    assert_eq!(one_batch(by_parity), [vec![1, 3, 5], vec![2, 4]]);
}

#[test]
fn pairs_are_mapped_and_combined() {
    assert_eq!(one_batch(|numbers| parity(numbers).flat_map_values(|n| 4..n)), [(1, 4)]);
    let sum_and_count =
        |numbers| parity(numbers).combine_by_key(|n| (n, 1), |c, n| (c.0 + n, c.1 + 1), |a, b| (a.0 + b.0, a.1 + b.1));
    assert_eq!(one_batch(sum_and_count), [(0, (6, 2)), (1, (9, 3))]);
}

#[test]
fn many_keys_are_reduced_by_several_tasks() {
    let counts = one_batch(|numbers| numbers.flat_map(|_| 0..20_000).count_by_value());
    assert_eq!(counts, (0..20_000).map(|key| (key, 5)).collect::<Vec<_>>());
}

#[test]
fn a_transform_sees_the_time_the_ranges_and_both_batches() {
    let seen = one_batch(|numbers| {
        numbers.clone().transform_with(numbers.count(), |batch, counts| {
            let ranges = sorted(batch.ranges.iter().map(|range| (range.partition, range.from, range.until)).collect());
            [(batch.time.millis(), ranges, sorted(batch.rows), counts)]
        })
    });
    assert_eq!(seen, [(1000, vec![(0, 0, 3), (1, 0, 2)], vec![1, 2, 3, 4, 5], vec![5])]);
}

#[test]
fn a_stream_with_several_consumers_is_computed_once() {
    let calls = Arc::new(AtomicI64::new(0));
    let counter = calls.clone();
    let both = one_batch(move |numbers| {
        let counted = numbers.filter(move |_| counter.fetch_add(1, Ordering::Relaxed) >= 0);
        counted.clone().map(|number| -number).union(counted)
    });
    assert_eq!((both.len(), both.iter().sum(), calls.load(Ordering::Relaxed)), (10, 0, 5));
}

#[test]
fn records_keep_their_metadata_from_topic_to_topic() {
    let (mut driver, job) = (TestDriver::new(), Job::new("test"));
    job.kafka("in").with_metadata().text().to_kafka("out", |record| {
        let message = record.value.map_or_else(Message::tombstone, Message::text).key(record.key.unwrap());
        message
            .header("from", format!("{}/{}/{}", record.topic, record.offset, record.headers.len()))
            .timestamp(record.timestamp.unwrap())
    });
    driver.start(job).unwrap();
    driver.send("in", 0, Message::text("v").key("a").header("h", "1").timestamp(Timestamp::from_millis(7)));
    driver.send("in", 0, Message::tombstone().key("b").timestamp(Timestamp::from_millis(8)));
    driver.settle().unwrap();
    let sent = driver
        .messages("out")
        .into_iter()
        .map(|m| (m.key.unwrap(), m.value, m.headers[0].1.clone().unwrap(), m.timestamp.unwrap().millis()));
    assert_eq!(
        sent.collect::<Vec<_>>(),
        [(b"a".into(), Some(b"v".into()), b"in/0/1".into(), 7), (b"b".into(), None, b"in/1/0".into(), 8)]
    );
}

#[test]
fn jobs_in_one_driver_share_topics_and_tables_but_not_offsets() {
    let mut driver = TestDriver::new();
    for (name, number) in [("one", 1), ("another", 2), ("one", 3)] {
        let job = Job::new(name);
        job.kafka("in").json::<i64>().to_postgres(Table::append("all").columns(["n"]));
        driver.start(job).unwrap();
        send(&mut driver, 0, &[number]);
        driver.settle().unwrap();
    }
    assert_eq!(driver.rows("all"), [1, 1, 2, 2, 3].map(|n| json!({"n": n})));
}

#[test]
fn slices_and_filtered_windows_look_back() {
    let (mut driver, job, slices, large) = (TestDriver::new(), ticking(), Capture::new(), Capture::new());
    let numbers = job.kafka("in").json::<i64>();
    numbers.clone().slice("slice", 2 * SECOND, SECOND).map(|(time, number)| (time.millis(), number)).capture(&slices);
    let sums = parity(numbers).reduce_by_key_and_window_filtered(
        "sums",
        |a, b| a + b,
        |a, b| a - b,
        2 * SECOND,
        SECOND,
        |pair| pair.1 > 3,
    );
    sums.capture(&large);
    driver.start(job).unwrap();
    for batch in [&[1][..], &[3], &[], &[]] {
        send(&mut driver, 0, batch);
        driver.advance(SECOND).unwrap();
    }
    assert_eq!(
        by_second(&slices),
        [(1, vec![]), (2, vec![(1000, 1)]), (3, vec![(1000, 1), (2000, 3)]), (4, vec![(2000, 3)])]
    );
    assert_eq!(by_second(&large), [(1, vec![]), (2, vec![(1, 4)]), (3, vec![]), (4, vec![])]);
}

#[test]
fn after_downtime_a_record_is_still_in_all_its_windows() {
    let windows: [fn(Stream<i64>) -> Stream<i64>; 4] = [
        |numbers| numbers.window("w", 6 * SECOND, 2 * SECOND),
        |numbers| numbers.reduce_by_window("w", |a, b| a + b, 6 * SECOND, 2 * SECOND),
        |numbers| numbers.reduce_by_window_inverse("w", |a, b| a + b, |a, b| a - b, 6 * SECOND, 2 * SECOND),
        |numbers| parity(numbers).group_by_key_and_window("w", 6 * SECOND, 2 * SECOND).values().flatten(),
    ];
    for window in windows {
        let (mut driver, output) = (TestDriver::new(), Capture::new());
        let job = || {
            let job = ticking();
            window(job.kafka("in").json()).capture(&output);
            job
        };
        driver.start(job()).unwrap();
        send(&mut driver, 0, &[7]);
        driver.advance(SECOND).unwrap();
        driver.crash();
        send(&mut driver, 0, &[9]);
        driver.advance(99 * SECOND).unwrap();
        driver.start(job()).unwrap();
        driver.advance(10 * SECOND).unwrap();
        let held = by_second(&output)
            .into_iter()
            .flat_map(|(second, items)| items.into_iter().map(move |item| (second, item)));
        assert_eq!(held.collect::<Vec<_>>(), [(2, 7), (4, 7), (6, 7), (102, 9), (104, 9), (106, 9)]);
    }
}

#[test]
fn an_inverse_window_does_the_same_work_at_any_length() {
    let calls_in_a_batch = |length: u32| {
        let (mut driver, job, calls) = (TestDriver::new(), ticking(), Arc::new(AtomicI64::new(0)));
        let counted = |sign: i64, calls: Arc<AtomicI64>| {
            move |a: i64, b: i64| {
                calls.fetch_add(1, Ordering::Relaxed);
                a + sign * b
            }
        };
        let (add, subtract) = (counted(1, calls.clone()), counted(-1, calls.clone()));
        job.kafka("in")
            .json()
            .reduce_by_window_inverse("w", add, subtract, length * SECOND, SECOND)
            .capture(&Capture::new());
        driver.start(job).unwrap();
        for _ in 0..=length {
            calls.store(0, Ordering::Relaxed);
            send(&mut driver, 0, &[1]);
            driver.advance(SECOND).unwrap();
        }
        calls.load(Ordering::Relaxed)
    };
    assert_eq!([calls_in_a_batch(3), calls_in_a_batch(60)], [2, 2]);
}

#[test]
fn a_keys_own_timeout_and_deduplication_go_by_batch_time() {
    let (mut driver, job, expired, firsts) = (TestDriver::new(), ticking(), Capture::new(), Capture::new());
    let numbers = job.kafka("in").json::<i64>().key_by(|number| *number);
    numbers.clone().deduplicate("seen", 2 * SECOND).keys().capture(&firsts);
    let spec = StateSpec::new("waiting").on_timeout(|key, ()| Some(*key));
    let waiting = numbers.map_with_state(spec, |_, seconds, state: &mut State<()>| {
        if !state.exists() {
            state.update(());
            state.set_timeout(SECOND * seconds as u32);
        }
        None
    });
    waiting.flatten().capture(&expired);
    driver.start(job).unwrap();
    for batch in [&[1, 3, 3][..], &[3], &[3], &[], &[]] {
        send(&mut driver, 0, batch);
        driver.advance(SECOND).unwrap();
    }
    assert_eq!(by_second(&firsts), [(1, vec![1, 3]), (2, vec![]), (3, vec![3]), (4, vec![]), (5, vec![])]);
    assert_eq!(by_second(&expired), [(1, vec![]), (2, vec![]), (3, vec![1]), (4, vec![]), (5, vec![3])]);
}

#[test]
fn a_broadcast_value_is_refreshed_between_batches() {
    let (mut driver, job, output, loads) = (TestDriver::new(), ticking(), Capture::new(), AtomicI64::new(0));
    let factor = job.broadcast("factor", 10 * SECOND, move || Ok(loads.fetch_add(1, Ordering::Relaxed) + 1));
    job.constant([100]).map(move |number| number * *factor.get()).capture(&output);
    driver.start(job).unwrap();
    driver.advance(15 * SECOND).unwrap();
    let mut seen = output.take();
    assert_eq!(seen.len(), 15);
    seen.dedup();
    assert_eq!(seen, [100, 200]);
}

#[test]
fn rows_are_cut_into_columns_and_deleted_by_key() {
    #[derive(Serialize)]
    struct Totals {
        n: i64,
        #[serde(skip_serializing_if = "Option::is_none")]
        note: Option<String>,
    }
    let (mut driver, job) = (TestDriver::new(), Job::new("test"));
    let pairs = parity(job.kafka("in").json());
    pairs.clone().map_values(|n| Totals { n, note: None }).to_postgres(Table::upsert("by_key", ["k"]));
    pairs
        .clone()
        .map(|(k, n)| (Totals { n, note: None }, (k, vec![n])))
        .to_postgres(Table::append("mixed").columns(["k", "note", "n", "list"]));
    pairs.clone().to_postgres(Table::increment("sums", ["k"], ["n"]).columns(["k", "n"]));
    pairs
        .map_values(|n| (n > 0).then_some(n))
        .to_postgres_or_delete(Table::upsert("latest", ["k"]).columns(["n", "k"]));
    driver.start(job).unwrap();
    send(&mut driver, 0, &[2, 1, 0, 3]);
    driver.settle().unwrap();
    let rows = |table| {
        let mut rows = driver.rows(table);
        rows.sort_by_key(|row| row["n"].as_i64());
        json!(rows)
    };
    assert_eq!(rows("by_key"), json!([{"k": 0, "n": 0, "note": null}, {"k": 1, "n": 3, "note": null}]));
    assert_eq!(rows("mixed")[2], json!({"k": 0, "note": null, "n": 2, "list": [2]}));
    assert_eq!(rows("sums"), json!([{"k": 0, "n": 2}, {"k": 1, "n": 4}]));
    assert_eq!(rows("latest"), json!([{"k": 1, "n": 3}]));
}

/// Sums by parity, and fails on 13 in a map, on 15 in a reduce, and on 17 after changing the state.
fn unlucky(on_error: OnError) -> Job {
    let job = Job::new("test").max_reject_rate(1.0);
    let numbers = job.kafka(Topics::named(["in"]).on_error(on_error)).json::<i64>();
    numbers.clone().to_postgres(Table::append("all").columns(["n"]));
    let checked = parity(numbers.try_map(|n| if n == 13 { Err("thirteen") } else { Ok(n) }));
    checked.clone().reduce_by_key(|a, b| if b == 15 { panic!("fifteen") } else { a + b }).capture(&Capture::new());
    let sums = checked.map_with_state("sum", |key, n, sum: &mut State<i64>| {
        *sum.or_default() += n;
        assert!(n != 17, "seventeen");
        (*key, *sum.or_default())
    });
    sums.to_postgres(Table::upsert("sums", ["k"]).columns(["k", "sum"]));
    job
}

#[test]
fn a_fault_of_user_code_names_the_operator_and_the_record_and_commits_nothing() {
    let faults = [
        (13, "try_map at tests/it/operators.rs", "thirteen"),
        (15, "reduce_by_key at", "fifteen"),
        (17, "map_with_state \"sum\"", "seventeen"),
    ];
    for (culprit, operator, reason) in faults {
        let mut driver = TestDriver::new();
        driver.start(unlucky(OnError::Fail)).unwrap();
        send(&mut driver, 0, &[1, 3, culprit, 5]);
        let error = driver.settle().unwrap_err().to_string();
        assert!([operator, reason, "partition 0", "offset 2"].iter().all(|part| error.contains(part)), "{error}");
        assert!(driver.rows("all").is_empty() && driver.rows("sums").is_empty());
    }
}

#[test]
fn a_dead_letter_leaves_no_trace_in_any_output_or_state() {
    let mut driver = TestDriver::new();
    driver.start(unlucky(OnError::DeadLetter)).unwrap();
    send(&mut driver, 0, &[1, 13, 15, 17, 3]);
    driver.send("in", 0, Message::text("{"));
    driver.send("in", 0, Message::tombstone());
    driver.settle().unwrap();
    assert_eq!(driver.rows("all"), [json!({"n": 1}), json!({"n": 3})]);
    assert_eq!(driver.rows("sums"), [json!({"k": 1, "sum": 4})]);
    assert_eq!(sorted(driver.dead_letters().iter().map(|letter| letter.record.offset).collect()), [1, 2, 3, 5, 6]);
}

#[test]
fn a_promise_of_partitioning_refuses_null_keys_only_while_lanes_rely_on_it() {
    type Pairs = Stream<(i64, i64)>;
    let run = |pipeline: fn(Pairs) -> Pairs, key: &str| {
        let (mut driver, job) = (TestDriver::new(), Job::new("test"));
        let pairs = job.kafka("in").json::<i64>().partitioned_by(["k"], |n| n % 2);
        pipeline(pairs).reduce_by_key(|a, b| a + b).to_postgres(Table::upsert("sums", [key]).columns(["k", "n"]));
        driver.start(job).unwrap();
        send(&mut driver, 0, &[1]);
        driver.settle()
    };
    assert!(run(|pairs| pairs.map_values(|n| n + 1), "k").unwrap_err().to_string().contains("has no key"));
    run(|pairs| pairs.map(|(k, n)| (n, k)), "k").unwrap();
    run(|pairs| pairs, "n").unwrap();
}

#[test]
fn mistakes_are_refused_when_the_job_is_built() {
    type Pipeline = fn(Stream<i64>) -> Stream<i64>;
    fn timed(numbers: Stream<i64>) -> Stream<i64> {
        numbers.event_time(SECOND, |n| Timestamp::from_millis(*n))
    }
    let mistakes: [(Pipeline, &str); 9] = [
        (|s| s.window("w", SECOND * 3 / 2, SECOND), "its length, 1.5s, must be a multiple of the interval, 1s"),
        (|s| s.reduce_by_window("w", i64::max, SECOND, Duration::ZERO), "its slide, 0ns, must be a multiple"),
        (|s| s.window("a", 2 * SECOND, 2 * SECOND).window("b", 3 * SECOND, 2 * SECOND), "the window before it, 2s"),
        (|s| s.clone().union(s.window("w", 2 * SECOND, 2 * SECOND)), "slides by 1s and the other by 2s"),
        (|s| s.window("w", SECOND, SECOND).window("w", SECOND, SECOND), "under the name \"w\""),
        (|s| s.repartition(0), "give 1 to"),
        (
            |s| parity(s).reduce_by_event_window("w", EventWindows::tumbling(SECOND), i64::max).values(),
            "has no event time",
        ),
        (|s| timed(s.flat_map(|n| [n])), "move it up"),
        (|s| timed(s.clone()).union(s), "cloned before its event_time"),
    ];
    for (pipeline, expected) in mistakes {
        let job = ticking();
        pipeline(job.kafka("in").json()).print();
        let error = TestDriver::new().start(job).unwrap_err();
        assert!(error.kind() == ErrorKind::Config && error.to_string().contains(expected), "{error}");
    }
    let job = Job::new("test");
    drop(job.kafka("no such name").text().window("w", SECOND, SECOND));
    let error = TestDriver::new().start(job).unwrap_err().to_string();
    assert!(
        ["cannot name a topic", "needs an interval", "has no output"].iter().all(|part| error.contains(part)),
        "{error}"
    );
}
