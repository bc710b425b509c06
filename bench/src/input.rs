//! Generates the input, and keeps what the result tables must hold.

use std::time::{Duration, Instant, SystemTime};

use crate::support::{Database, Producer, Record, Topic};

pub const PARTITIONS: i32 = 8;
pub const TOTALS_RECORDS: u64 = 30_000_000;
pub const USERS: u64 = 10_000;
pub const MANY_USERS: u64 = 5_000_000;

const KINDS: [&str; 4] = ["buy", "view", "click", "search"];

/// The same sums as [`Input::send`] keeps. Weighting by id ties each field to its own row.
const CHECKSUM: &str = r#"
    SELECT count(*), sum(id), sum(ts),
        sum(id * (substr("user", 6)::bigint + 3 * amount + 5 * substr(page, 4)::bigint + 7 * length(kind)))
    FROM events"#;

/// Seconds since the Unix epoch, on the clock that also stamps Postgres's commits.
pub fn now() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().expect("a clock past 1970").as_secs_f64()
}

/// A topic, and a tally of all that was sent to it.
pub struct Input {
    producer: Producer,
    pub topic: Topic,
    pub records: u64,
    random: fastrand::Rng,
    /// Count and sum of amounts, by user.
    totals: Vec<(u64, u64)>,
    checksum: [u128; 3],
}

impl Input {
    pub fn empty(partitions: i32, users: u64, linger_ms: &str) -> Self {
        let topic = Topic::new(partitions);
        let properties = [
            ("compression.type", "lz4"),
            ("linger.ms", linger_ms),
            ("enable.idempotence", "true"),
            ("max.in.flight", "5"),
            ("queue.buffering.max.messages", "1000000"),
        ];
        Self {
            producer: topic.producer(&properties),
            topic,
            records: 0,
            random: fastrand::Rng::with_seed(1),
            totals: vec![(0, 0); users as usize],
            checksum: [0; 3],
        }
    }

    pub fn backlog(partitions: i32, records: u64, users: u64) -> Self {
        eprintln!("Producing {records} records of {users} users to {partitions} partitions");
        let mut input = Self::empty(partitions, users, "200");
        (0..records).for_each(|_| input.send_random());
        input.flush();
        input
    }

    /// Sends `rate` records a second, evenly, for `duration`.
    pub fn flow(&mut self, rate: u64, duration: Duration) {
        let (start, before) = (Instant::now(), self.records);
        while start.elapsed() < duration {
            let due = before + (start.elapsed().as_secs_f64() * rate as f64) as u64;
            (self.records..due).for_each(|_| self.send_random());
            std::thread::sleep(Duration::from_millis(1));
        }
        self.flush();
    }

    pub fn send_random(&mut self) {
        let user = self.random.u64(..self.totals.len() as u64);
        self.send(user, None);
    }

    pub fn send(&mut self, user: u64, partition: Option<i32>) {
        let (id, ts) = (self.records, (now() * 1e3) as u64);
        let kind = KINDS[self.random.usize(..KINDS.len())];
        let (amount, page) = (self.random.u64(1..10_000), self.random.u64(..100_000));
        let record = Record::new(format!(
            r#"{{"id":{id},"user":"user-{user}","kind":"{kind}","amount":{amount},"ts":{ts},"page":"/p/{page}"}}"#
        ))
        .key(format!("user-{user}"));
        self.producer.enqueue(&match partition {
            Some(partition) => record.partition(partition),
            None => record,
        });

        self.records += 1;
        self.totals[user as usize].0 += 1;
        self.totals[user as usize].1 += amount;
        let fields = user + 3 * amount + 5 * page + 7 * kind.len() as u64;
        for (sum, term) in self.checksum.iter_mut().zip([id, ts, id * fields]) {
            *sum += u128::from(term);
        }
    }

    pub fn flush(&self) {
        self.producer.flush();
    }

    pub fn users(&self) -> u64 {
        self.totals.len() as u64
    }

    /// How many records belong to users with at least `threshold` of them.
    pub fn counted(&self, threshold: u64) -> u64 {
        self.totals.iter().map(|total| total.0).filter(|&count| count >= threshold).sum()
    }

    /// `user|count|sum` for each user with at least `threshold` records, sorted.
    pub fn totals(&self, threshold: u64) -> Vec<String> {
        let users = self.totals.iter().enumerate().filter(|(_, total)| total.0 >= threshold);
        let mut rows: Vec<_> = users.map(|(user, (n, sum))| format!("user-{user}|{n}|{sum}")).collect();
        rows.sort();
        rows
    }

    pub fn check_totals(&self, mut rows: Vec<String>, threshold: u64) {
        rows.sort();
        let expected = self.totals(threshold);
        let wrong = rows.iter().zip(&expected).find(|(row, expected)| row != expected);
        assert_eq!(wrong, None, "a row of totals, and what it should be");
        assert_eq!(rows.len(), expected.len(), "the number of rows in totals");
    }

    pub fn check_events(&self, database: &Database) {
        let [ids, times, fields] = self.checksum;
        let expected = format!("{}|{ids}|{times}|{fields}", self.records);
        assert_eq!(database.rows(CHECKSUM), [expected], "the checksum of events");
    }
}
