//! Numbered payments whose contents follow from their numbers, so that Postgres can say what a job owes.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use serde_json::json;

use crate::support::{Database, Producer, Record, Topic};

/// Enough for a round to reach every partition.
const ACCOUNTS: u64 = 40;
const PACE: Duration = Duration::from_millis(40);

pub const ROWS: &str = r#"
[sinks.rows]
table = "rows"
query = "SELECT id, account, cents FROM payments"
"#;

/// Comes last, so that a test can add a setting to it.
pub const TOTALS: &str = r#"
[sinks.totals]
table = "totals"
query = "SELECT account, count(*) AS n, sum(cents) AS cents FROM payments GROUP BY account"
"#;

pub fn copies(topic: &Topic) -> String {
    format!(
        "\n[sinks.copies]\ntopic = \"{topic}\"\nkey = [\"account\"]\nquery = \"SELECT id, account FROM payments\"\n"
    )
}

pub struct Payments {
    pub topics: Vec<Topic>,
    producers: parking_lot::Mutex<Vec<Producer>>,
    sent: AtomicU64,
}

impl Payments {
    pub fn new(partitions: i32) -> Self {
        Self::on(vec![Topic::new(partitions)])
    }

    /// Rounds go to the topics in turn, keyed by account.
    pub fn on(topics: Vec<Topic>) -> Self {
        let producers = topics.iter().map(|topic| topic.producer(&[])).collect::<Vec<_>>().into();
        Self { topics, producers, sent: AtomicU64::new(0) }
    }

    /// The job file's table for them.
    pub fn source(&self) -> String {
        let names: Vec<_> = self.topics.iter().map(Topic::name).collect();
        format!(
            "[sources.payments]\ntopics = {names:?}\nformat = \"json\"\n\
             columns = {{ id = \"bigint\", account = \"text\", cents = \"bigint\" }}\n"
        )
    }

    /// Sends one payment for each account.
    pub fn send_round(&self) {
        let (mut producers, first) = (self.producers.lock(), self.sent.load(SeqCst));
        producers.rotate_left(1);
        producers[0].send((first..first + ACCOUNTS).map(|id| {
            let account = format!("a{}", id % ACCOUNTS);
            Record::json(&json!({ "id": id, "account": account, "cents": id % 97 })).key(account)
        }));
        self.sent.store(first + ACCOUNTS, SeqCst);
    }

    /// Keeps sending during `work`, and sends a round after it.
    pub fn flow<T>(&self, work: impl FnOnce() -> T) -> T {
        struct Ending<'a>(&'a AtomicBool);
        impl Drop for Ending<'_> {
            fn drop(&mut self) {
                self.0.store(true, SeqCst);
            }
        }
        let ended = AtomicBool::new(false);
        let outcome = std::thread::scope(|scope| {
            scope.spawn(|| {
                while !ended.load(SeqCst) {
                    self.send_round();
                    std::thread::sleep(PACE);
                }
            });
            let _ending = Ending(&ended);
            work()
        });
        self.send_round();
        outcome
    }

    /// Whether `rows` and `totals` have all the payments. Once they do, they must be exact.
    #[track_caller]
    pub fn are_stored(&self, database: &Database) -> bool {
        let sent = self.sent.load(SeqCst);
        let complete =
            format!("SELECT (SELECT count(DISTINCT id) FROM rows) >= {sent} AND sum(n) >= {sent} FROM totals");
        if !database.try_rows(&complete).is_ok_and(|rows| rows == ["t"]) {
            return false;
        }
        let all = format!(
            "SELECT id, 'a' || id % {ACCOUNTS} AS account, id % 97 AS cents FROM generate_series(0, {sent}::bigint - 1) id"
        );
        database.assert_same_rows("SELECT id, account, cents FROM rows", &all);
        let totals = format!("SELECT account, count(*), sum(cents) FROM ({all}) p GROUP BY account");
        database.assert_same_rows("SELECT account, n, cents FROM totals", &totals);
        true
    }

    /// Whether `topic` has all the payments. It must never have one twice, or an account's out of order.
    #[track_caller]
    pub fn are_copied(&self, topic: &Topic) -> bool {
        let mut next: Vec<u64> = (0..ACCOUNTS).collect();
        let records = topic.read();
        for record in &records {
            let id = record.json()["id"].as_u64().unwrap();
            let expected = &mut next[(id % ACCOUNTS) as usize];
            assert_eq!(id, *expected, "at partition {}, offset {}", record.partition, record.offset);
            *expected += ACCOUNTS;
        }
        records.len() as u64 == self.sent.load(SeqCst)
    }
}
