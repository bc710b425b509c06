//! The kind of job that a seed chooses, its input, and what plain recomputation makes of that input.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;

use crate::Timestamp;
use crate::memory::World;
use crate::record::OwnedRecord;

pub(super) const TICK: Duration = Duration::from_secs(1);
pub(super) const INPUT: &str = "in";
pub(super) const OUTPUT: &str = "out";
/// In event time, of which each record takes a millisecond.
pub(super) const WINDOW_MILLIS: i64 = 8;
pub(super) const MAX_DELAY_MILLIS: i64 = 5;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Lanes {
    Single,
    PerPartition,
    Regrouped,
}

/// A step that works by timers, whose batches move no offset.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Timers {
    Timeouts,
    BatchWindows,
    EventWindows,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Good,
    Undecodable,
    /// It fails after it has changed its key's state.
    Poison,
    /// A table refuses its row.
    Refused,
    /// It only closes the windows of event time.
    Last,
}

impl Kind {
    const ALL: [Self; 5] = [Self::Good, Self::Undecodable, Self::Poison, Self::Refused, Self::Last];
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Event {
    pub id: u8,
    pub key: u8,
    pub kind: Kind,
    pub millis: i64,
}

impl Event {
    /// As CSV.
    fn encode(self) -> Vec<u8> {
        let kind = if self.kind == Kind::Undecodable { "?".into() } else { (self.kind as u8).to_string() };
        format!("{},{},{kind},{}", self.id, self.key, self.millis).into()
    }

    pub fn decode(bytes: &[u8]) -> Self {
        let mut fields = str::from_utf8(bytes).unwrap().split(',').map(str::parse::<i64>);
        let [id, key, kind, millis] = [(); 4].map(|()| fields.next().unwrap().unwrap_or(Kind::Undecodable as i64));
        Self { id: id as u8, key: key as u8, kind: Kind::ALL[kind as usize], millis }
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Workload {
    pub lanes: Lanes,
    pub timers: Option<Timers>,
    pub partitions: i32,
    pub has_interval: bool,
    pub writes_kafka: bool,
    pub max_records: u64,
    pub is_sql: bool,
}

impl Workload {
    pub fn draw(rng: &mut Rng) -> Self {
        let timers = [None, Some(Timers::Timeouts), Some(Timers::BatchWindows), Some(Timers::EventWindows)];
        // Job files are slow in a debug build, so few seeds have one.
        let is_sql = rng.u8(..16) == 0 && cfg!(feature = "sql");
        let timers = timers[rng.usize(..4)].map(|timers| if is_sql { Timers::EventWindows } else { timers });
        Self {
            lanes: [Lanes::Single, Lanes::PerPartition, Lanes::PerPartition, Lanes::Regrouped][rng.usize(..4)],
            timers,
            partitions: rng.i32(1..=3),
            has_interval: timers == Some(Timers::BatchWindows) || rng.u8(..4) == 0,
            writes_kafka: rng.u8(..3) == 0 && !is_sql,
            is_sql,
            max_records: [2, 5, 1000][rng.usize(..3)],
        }
    }

    pub fn has_outbox(&self) -> bool {
        self.writes_kafka || self.lanes == Lanes::Regrouped
    }

    /// A new partition moves keys, and its records may be late.
    pub fn can_grow(&self) -> bool {
        self.lanes != Lanes::PerPartition && self.timers != Some(Timers::EventWindows)
    }

    /// Appends the record numbered `id`, which is out of order but never late.
    pub fn produce(&self, world: &World, rng: &mut Rng, id: u8) {
        let kind = if rng.u8(..10) == 0 { Kind::ALL[rng.usize(1..4)] } else { Kind::Good };
        let event = Event { id, key: rng.u8(..5), millis: i64::from(id) - rng.i64(0..=MAX_DELAY_MILLIS), kind };
        let is_keyed = self.lanes == Lanes::PerPartition;
        let partition = if is_keyed { i32::from(event.key) % self.partitions } else { rng.i32(0..self.partitions) };
        append(world, partition, event);
    }

    pub fn end_input(&self, world: &World) {
        for partition in 0..self.partitions {
            append(world, partition, Event { id: 0, key: 0, millis: 1000, kind: Kind::Last });
        }
    }

    /// Compares every output with what the whole input calls for.
    pub fn check(&self, world: &World) -> Result<(), String> {
        let events: Vec<_> = world.records(INPUT).iter().map(|(_, record)| event_of(record)).collect();
        let ids = |kinds: &[Kind]| -> Vec<_> {
            events.iter().filter(|event| kinds.contains(&event.kind)).map(|event| i64::from(event.id)).collect()
        };
        // Behind a regroup topic, a record fails only after the first stage has committed it.
        let is_regrouped = self.lanes == Lanes::Regrouped && !self.is_sql;
        let copied = ids(if is_regrouped { &[Kind::Good, Kind::Poison] } else { &[Kind::Good] });
        compare("copies", table(world, "copies"), copied.into_iter().map(|id| vec![id, 0]))?;

        let letters = world.set_aside().into_iter().map(|aside| match &*aside.partition.topic {
            INPUT => vec![event_of(&aside.record).id.into()],
            _ => {
                let (_, (id, _)): (Option<i64>, (i64, bool)) =
                    rmp_serde::from_slice(&aside.record.value.unwrap()).unwrap();
                vec![id]
            }
        });
        let bad = ids(&[Kind::Undecodable, Kind::Poison, Kind::Refused]);
        compare("dead letters", letters.collect(), bad.into_iter().map(|id| vec![id]))?;

        let (mut totals, mut windows) = (BTreeMap::<i64, (i64, i64)>::new(), BTreeMap::<_, i64>::new());
        for event in events.iter().filter(|event| event.kind == Kind::Good) {
            let (count, sum) = totals.entry(event.key.into()).or_default();
            (*count, *sum) = (*count + 1, *sum + i64::from(event.id));
            *windows.entry((event.key, event.millis - event.millis.rem_euclid(WINDOW_MILLIS))).or_default() += 1;
        }
        compare("totals", table(world, "totals"), totals.iter().map(|(key, (count, sum))| vec![*key, *count, *sum]))?;
        let counted = |times: i64| totals.iter().map(|(key, (count, _))| vec![*key, count * times]).collect();
        let timed: Vec<_> = match self.timers {
            None => Vec::new(),
            Some(Timers::Timeouts) => counted(1),
            Some(Timers::BatchWindows) => counted(2),
            Some(Timers::EventWindows) => {
                windows.into_iter().map(|((key, start), count)| vec![key.into(), start, count]).collect()
            }
        };
        compare("timed", table(world, "timed"), timed)?;

        let counts = totals.iter().filter(|_| self.writes_kafka).map(|(key, (count, _))| vec![*key, *count]);
        compare("messages", delivered(world)?.into_iter().map(|(key, count)| vec![key, count]).collect(), counts)
    }
}

/// How many messages each key has, which must count 1, 2, 3 and so on at any moment.
pub(super) fn delivered(world: &World) -> Result<BTreeMap<i64, i64>, String> {
    let mut counts = BTreeMap::new();
    for (_, message) in world.records(OUTPUT) {
        let (key, count) = (i64::from(message.key.unwrap()[0]), i64::from(message.value.unwrap()[0]));
        let before = counts.insert(key, count).unwrap_or(0);
        if count != before + 1 {
            return Err(format!("key {key} has message {count} after message {before}"));
        }
    }
    Ok(counts)
}

fn append(world: &World, partition: i32, event: Event) {
    let record = OwnedRecord { key: Some(vec![event.key]), value: Some(event.encode()), ..OwnedRecord::default() };
    world.append(INPUT, partition, record);
}

fn event_of(record: &OwnedRecord) -> Event {
    Event::decode(record.value.as_ref().unwrap())
}

fn table(world: &World, name: &str) -> Vec<Vec<i64>> {
    let cells = |row: &String| {
        let row: serde_json::Map<_, _> = serde_json::from_str(row).unwrap();
        let instant = |cell: &serde_json::Value| cell.as_str()?.parse().ok().map(Timestamp::millis);
        row.values().map(|cell| cell.as_i64().or_else(|| instant(cell)).expect(name)).collect()
    };
    world.table(&name.parse().unwrap()).iter().map(cells).collect()
}

fn compare(what: &str, actual: Vec<Vec<i64>>, expected: impl IntoIterator<Item = Vec<i64>>) -> Result<(), String> {
    let mut missing = BTreeSet::from_iter(expected);
    let unexpected: Vec<_> = actual.into_iter().filter(|row| !missing.remove(row)).collect();
    match unexpected.is_empty() && missing.is_empty() {
        true => Ok(()),
        false => Err(format!("{what}: unexpected or repeated {unexpected:?}, missing {missing:?}")),
    }
}
