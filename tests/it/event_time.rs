//! Event-time operators against plain recomputation, and the field cases of watermarks.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;
use onceflow::testing::{Capture, TestDriver};
use onceflow::{EventTime, EventWindows, Job, Message, Regroup, Stream, Timestamp, Window};
use serde::{Deserialize, Serialize};

const SEEDS: u64 = 40;
/// In milliseconds, as are all times here.
const MAX_DELAY: i64 = 20;
/// The driver's clock, which no ordinary event is ahead of.
const NOW: i64 = 1_800_000_000_000;
/// The time of the events that close every window.
const END: i64 = 1_000_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Event {
    key: u8,
    time: i64,
    id: i64,
}

fn millis(count: i64) -> Duration {
    Duration::from_millis(count.unsigned_abs())
}

fn driver() -> TestDriver {
    TestDriver::at(Timestamp::from_millis(NOW))
}

/// Random events in several partitions, of which some are late and some before 1970.
struct Input {
    topic: &'static str,
    partitions: Vec<Vec<Event>>,
}

impl Input {
    fn new(topic: &'static str, rng: &mut Rng, partitions: usize, keyed: bool) -> Self {
        let (mut input, mut clock) = (Self { topic, partitions: vec![Vec::new(); partitions] }, -100);
        for id in 0..rng.i64(20..120) {
            clock += if rng.u8(..20) == 0 { 80 } else { rng.i64(0..6) };
            let event = Event { key: rng.u8(..4), time: clock - rng.i64(0..MAX_DELAY + 12), id };
            input.partitions[if keyed { usize::from(event.key) % partitions } else { rng.usize(..partitions) }]
                .push(event);
        }
        input
    }

    /// The events that are at most `MAX_DELAY` behind the newest before them in their partition.
    fn on_time(&self) -> Vec<Event> {
        let mut kept = Vec::new();
        for events in &self.partitions {
            let is_on_time =
                |at: &usize| events[..*at].iter().all(|earlier| events[*at].time >= earlier.time - MAX_DELAY);
            kept.extend((0..events.len()).filter(is_on_time).map(|at| events[at]));
        }
        kept
    }
}

/// How equal keys come together.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Lanes {
    Single,
    PerPartition,
    Regrouped,
}

struct Trial {
    seed: u64,
    rng: Rng,
    lanes: Lanes,
    inputs: Vec<Input>,
}

impl Trial {
    fn all(topics: &[&'static str]) -> impl Iterator<Item = Self> {
        (0..SEEDS).map(|seed| {
            let mut rng = Rng::with_seed(seed);
            let (lanes, partitions) =
                ([Lanes::Single, Lanes::PerPartition, Lanes::Regrouped][seed as usize % 3], rng.usize(1..=4));
            let inputs = topics
                .iter()
                .map(|topic| Input::new(topic, &mut rng, partitions, lanes == Lanes::PerPartition))
                .collect();
            Self { seed, rng, lanes, inputs }
        })
    }

    /// Sends the partitions' events in a random interleaving, with random batch sizes and crashes.
    fn run<T: Ord + Send + 'static>(&mut self, pipeline: impl Fn(Vec<Stream<(u8, Event)>>) -> Stream<T>) -> Vec<T> {
        let (mut driver, output) = (driver(), Capture::new());
        let job = |max_records| {
            let job = Job::new("trial").max_records(max_records);
            let read = |input: &Input| {
                let policy = EventTime::max_delay(millis(MAX_DELAY)).idle_after(Duration::from_secs(86_400));
                let timed = job
                    .kafka(input.topic)
                    .json::<Event>()
                    .event_time(policy, |event| Timestamp::from_millis(event.time));
                let timed = timed.filter(|event| event.time != END);
                match self.lanes {
                    Lanes::Single => timed.key_by(|event| event.key),
                    Lanes::PerPartition => timed.partitioned_by(["key"], |event| event.key),
                    Lanes::Regrouped => timed
                        .key_by(|event| event.key)
                        .regroup(Regroup::new(format!("by-key-{}", input.topic)).partitions(3)),
                }
            };
            pipeline(self.inputs.iter().map(read).collect()).capture(&output);
            job
        };
        let mut queues = Vec::new();
        for Input { topic, partitions } in &self.inputs {
            driver.create_topic(topic, partitions.len() as i32);
            let last = Event { key: 0, time: END, id: -1 };
            queues.extend(
                (0..).zip(partitions).map(|(number, events)| (*topic, number, events.iter().copied().chain([last]))),
            );
        }
        let sizes = [1, 3, 17, 1000];
        driver.start(job(sizes[self.rng.usize(..4)])).unwrap();
        while !queues.is_empty() {
            let pick = self.rng.usize(..queues.len());
            let (topic, partition, events) = &mut queues[pick];
            let Some(event) = events.next() else {
                drop(queues.remove(pick));
                continue;
            };
            driver.send(topic, *partition, Message::json(&event).key([event.key]));
            match self.rng.u8(..30) {
                0 => driver.start(job(sizes[self.rng.usize(..4)])).unwrap(),
                1..4 => driver.advance(millis(1000)).unwrap(),
                _ => {}
            }
        }
        driver.advance(millis(1000)).unwrap();

        let late: usize = self.inputs.iter().map(|input| input.partitions.concat().len() - input.on_time().len()).sum();
        assert_eq!(driver.dead_letters().len(), late, "the late records of seed {}", self.seed);
        sorted(output.take())
    }
}

fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items = Vec::from_iter(items);
    items.sort();
    items
}

/// A key, a window's start and end, and what it holds.
type Windowed<V> = ((u8, i64, i64), V);

fn plain<V>(((key, window), value): ((u8, Window), V)) -> Windowed<V> {
    ((key, window.start.millis(), window.end.millis()), value)
}

fn hopping(events: &[Event], size: i64, slide: i64) -> BTreeMap<(u8, i64, i64), Vec<i64>> {
    let mut windows = BTreeMap::<_, Vec<_>>::new();
    for event in events {
        for start in (event.time - size + 1..=event.time).filter(|start| start % slide == 0) {
            windows.entry((event.key, start, start + size)).or_default().push(event.id);
        }
    }
    windows
}

#[test]
fn tumbling_and_hopping_windows_equal_recomputation() {
    for mut trial in Trial::all(&["events"]) {
        let slide = trial.rng.i64(1..30);
        let size = if trial.rng.bool() { slide } else { slide + trial.rng.i64(1..40) };
        let actual = trial.run(|mut streams| {
            let ids = streams.remove(0).map_values(|event| event.id);
            ids.group_by_event_window("w", EventWindows::hopping(millis(size), millis(slide)))
                .map_values(sorted)
                .map(plain)
        });
        let expected =
            hopping(&trial.inputs[0].on_time(), size, slide).into_iter().map(|(window, ids)| (window, sorted(ids)));
        assert_eq!(actual, sorted(expected), "seed {}", trial.seed);
    }
}

#[test]
fn the_last_update_of_each_window_equals_recomputation() {
    for mut trial in Trial::all(&["events"]) {
        let (slide, size) = (10, trial.rng.i64(2..8) * 5);
        let windows = EventWindows::hopping(millis(size), millis(slide)).emit_updates();
        // Counts only rise, so of the sorted updates each window's last is its newest.
        let actual = BTreeMap::from_iter(
            trial.run(|mut streams| streams.remove(0).count_by_event_window("w", windows).map(plain)),
        );
        let expected = hopping(&trial.inputs[0].on_time(), size, slide)
            .into_iter()
            .map(|(window, ids)| (window, ids.len() as u64));
        assert_eq!(actual, expected.collect(), "seed {}", trial.seed);
    }
}

#[test]
fn sessions_equal_recomputation() {
    for mut trial in Trial::all(&["events"]) {
        let gap = trial.rng.i64(1..25);
        let actual = trial.run(|mut streams| {
            let ids = streams.remove(0).map_values(|event| event.id);
            ids.reduce_by_event_window("w", EventWindows::session(millis(gap)), |a, b| a + b).map(plain)
        });
        let events = sorted(trial.inputs[0].on_time());
        let expected = events.chunk_by(|a, b| a.key == b.key && b.time - a.time < gap).map(|run| {
            ((run[0].key, run[0].time, run[run.len() - 1].time + gap), run.iter().map(|event| event.id).sum::<i64>())
        });
        assert_eq!(actual, sorted(expected), "seed {}", trial.seed);
    }
}

#[test]
fn interval_joins_equal_recomputation() {
    for mut trial in Trial::all(&["left", "right"]) {
        let (before, after) = (trial.rng.i64(0..30), trial.rng.i64(0..30));
        let actual = trial.run(|mut streams| {
            streams.remove(0).interval_join("j", streams.remove(0), millis(before), millis(after)).values()
        });
        let (lefts, rights) = (trial.inputs[0].on_time(), trial.inputs[1].on_time());
        let pairs = lefts.iter().flat_map(|left| rights.iter().map(move |right| (*left, *right)));
        let expected = pairs
            .filter(|(left, right)| left.key == right.key && (-before..=after).contains(&(right.time - left.time)));
        assert_eq!(actual, sorted(expected), "seed {}", trial.seed);
    }
}

#[test]
fn deduplication_equals_recomputation() {
    // Which record of a key comes first is certain only if they share a partition.
    for mut trial in Trial::all(&["events"])
        .filter(|trial| trial.lanes == Lanes::PerPartition || trial.inputs[0].partitions.len() == 1)
    {
        let expiry = trial.rng.i64(1..40);
        let actual = trial.run(|mut streams| streams.remove(0).deduplicate("seen", millis(expiry)).values());
        let (mut expected, mut passed) = (trial.inputs[0].on_time(), BTreeMap::<u8, i64>::new());
        expected.retain(|event| {
            let passes = passed.get(&event.key).is_none_or(|first| event.time >= first + expiry);
            passed.extend(passes.then_some((event.key, event.time)));
            passes
        });
        assert_eq!(actual, sorted(expected), "seed {}", trial.seed);
    }
}

/// Counts the topic `times` in windows of 10 ms, with a delay of 5 ms and an idle time of a minute.
fn counting(max_records: u64, counts: &Capture<(i64, u64)>, late: &Capture<i64>) -> Job {
    let job = Job::new("counting").max_records(max_records);
    let (on_time, too_late) =
        job.kafka("times").json::<i64>().event_time_with_late(millis(5), |time| Timestamp::from_millis(*time));
    let windows = on_time.key_by(|_| ()).count_by_event_window("counts", EventWindows::tumbling(millis(10)));
    windows.map(|(((), window), count)| (window.start.millis(), count)).capture(counts);
    too_late.capture(late);
    job
}

fn send(driver: &mut TestDriver, partition: i32, times: &[i64]) {
    for time in times {
        driver.send("times", partition, Message::json(time));
    }
}

fn set_aside(driver: &TestDriver) -> BTreeSet<(i64, &'static str)> {
    driver.dead_letters().iter().map(|letter| (letter.record.offset, letter.cause)).collect()
}

#[test]
fn case_16_quiet_partitions_stop_holding_windows_open() {
    let (mut driver, counts, late) = (driver(), Capture::new(), Capture::new());
    driver.create_topic("times", 3);
    driver.start(counting(1000, &counts, &late)).unwrap();
    send(&mut driver, 1, &[3]);
    let keep_busy = |driver: &mut TestDriver, times: std::ops::Range<i64>| {
        for time in times {
            send(driver, 0, &[time]);
            driver.advance(Duration::from_secs(10)).unwrap();
        }
    };
    keep_busy(&mut driver, 30..34);
    assert_eq!(counts.take(), [], "for a minute the quiet partitions may still have older records");

    driver.start(counting(1000, &counts, &late)).unwrap();
    keep_busy(&mut driver, 34..43);
    assert_eq!(counts.take(), [(0, 1)]);

    send(&mut driver, 2, &[4, 60]);
    keep_busy(&mut driver, 60..61);
    assert_eq!(late.take(), [4], "a partition that wakes cannot reopen a window");
    assert_eq!(sorted(counts.take()), [(30, 10), (40, 3)]);
}

#[test]
fn case_17_a_timestamp_from_the_future_does_not_move_the_watermark() {
    let (mut driver, counts, late) = (driver(), Capture::new(), Capture::new());
    let (next_year, in_microseconds) = (NOW + 365 * 86_400_000, NOW * 1000);
    driver.start(counting(1000, &counts, &late)).unwrap();
    send(&mut driver, 0, &[NOW - 99, next_year, NOW - 98, in_microseconds]);
    driver.settle().unwrap();
    assert_eq!(counts.take(), []);

    driver.start(counting(1000, &counts, &late)).unwrap();
    send(&mut driver, 0, &[NOW - 97, NOW]);
    driver.advance(millis(1000)).unwrap();
    assert_eq!(counts.take(), [(NOW - 100, 3)]);
    assert_eq!(set_aside(&driver), BTreeSet::from([(1, "future"), (3, "future")]));
    assert!(late.take().is_empty());
}

#[test]
fn case_18_late_records_are_kept_and_one_on_the_watermark_is_on_time() {
    for max_records in [1, 2, 3, 1000] {
        let (mut driver, counts, late) = (driver(), Capture::new(), Capture::new());
        driver.start(counting(max_records, &counts, &late)).unwrap();
        // After 15 the watermark is 10.
        send(&mut driver, 0, &[2, 15, 10, 9, 100]);
        driver.settle().unwrap();
        assert_eq!(sorted(counts.take()), [(0, 1), (10, 2)], "in batches of {max_records}");
        assert_eq!(late.take(), [9]);
        assert_eq!(set_aside(&driver), BTreeSet::from([(3, "late")]));
    }
}
