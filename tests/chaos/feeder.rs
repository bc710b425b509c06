//! Produces payments in transactions, some of which it aborts, whatever happens to the brokers.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use fastrand::Rng;
use rdkafka::ClientConfig;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::KafkaResult;
use rdkafka::producer::{BaseRecord, DefaultProducerContext, Producer, ThreadedProducer};
use serde::{Deserialize, Serialize};

use crate::jobs::{FIXED, GROWING};
use crate::support::eventually_some;
use crate::world::World;

const ACCOUNTS: u32 = 1000;
const TICK: Duration = Duration::from_millis(250);
const TIMEOUT: Duration = Duration::from_secs(30);

type Client = ThreadedProducer<DefaultProducerContext>;

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Payment {
    pub id: u64,
    pub account: String,
    pub cents: i64,
}

/// What the feeder knows of its transactions.
#[derive(Default)]
pub struct Sent {
    /// The ids whose commit the broker confirmed.
    pub committed: Vec<Range<u64>>,
    /// The ids whose commit was asked for, but not confirmed.
    pub in_doubt: Vec<Range<u64>>,
    pub aborted: u64,
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    committed: AtomicU64,
}

pub struct Feeder {
    shared: Arc<Shared>,
    thread: JoinHandle<Sent>,
}

impl Feeder {
    pub fn start(world: &World, rate: u32, random: Rng) -> Self {
        let shared = Arc::<Shared>::default();
        let (brokers, theirs) = (world.kafka.brokers(), Arc::clone(&shared));
        Self { shared, thread: std::thread::spawn(move || feed(&brokers, rate, random, &theirs)) }
    }

    /// How many records are committed, at least.
    pub fn committed(&self) -> u64 {
        assert!(!self.thread.is_finished(), "the feeder has failed");
        self.shared.committed.load(SeqCst)
    }

    pub fn stop(self) -> Sent {
        self.shared.stop.store(true, SeqCst);
        self.thread.join().expect("the feeder finishes")
    }
}

fn feed(brokers: &str, rate: u32, mut random: Rng, shared: &Shared) -> Sent {
    let mut sent = Sent::default();
    let mut client = connect(brokers);
    let mean = (f64::from(rate) * TICK.as_secs_f64()).ceil().max(1.0) as u64;
    let mut ids = 0..0;
    while !shared.stop.load(SeqCst) {
        let began = Instant::now();
        ids = ids.end..ids.end + random.u64(1..2 * mean);
        let count = ids.end - ids.start;
        let written = write(&client, ids.clone(), &mut random);
        let outcome = if written.is_ok() && random.u32(..5) > 0 {
            let outcome = client.commit_transaction(TIMEOUT);
            if outcome.is_ok() {
                sent.committed.push(ids.clone());
                shared.committed.fetch_add(count, SeqCst);
            } else {
                sent.in_doubt.push(ids.clone());
            }
            outcome
        } else {
            sent.aborted += count;
            written.and_then(|()| client.abort_transaction(TIMEOUT))
        };
        if outcome.is_err() {
            // A new producer with the same id settles the old one's transaction, either way.
            let old = std::mem::replace(&mut client, connect(brokers));
            // Closing a client can hang.
            std::thread::spawn(move || drop(old));
        }
        std::thread::sleep(TICK.saturating_sub(began.elapsed()));
    }
    sent
}

fn write(client: &Client, ids: Range<u64>, random: &mut Rng) -> KafkaResult<()> {
    client.begin_transaction()?;
    for id in ids {
        let account = format!("account-{}", random.u32(..ACCOUNTS));
        let payment = Payment { id, account, cents: random.i64(-10_000..100_000) };
        let value = serde_json::to_vec(&payment).expect("JSON");
        for topic in [GROWING, FIXED] {
            let record = BaseRecord::to(topic).key(&payment.account).payload(&value);
            client.send(record).map_err(|(error, _)| error)?;
        }
    }
    // Records must reach the log for an abort to leave something to skip.
    client.flush(TIMEOUT)
}

fn connect(brokers: &str) -> Client {
    eventually_some("the feeder can start transactions", || {
        let client: Client = ClientConfig::new()
            .set("bootstrap.servers", brokers)
            .set("transactional.id", "feeder")
            .set("transaction.timeout.ms", TIMEOUT.as_millis().to_string())
            .set("partitioner", "murmur2_random")
            .set("compression.type", "lz4")
            .set("reconnect.backoff.max.ms", "500")
            // New partitions get records at once, before the jobs know of them.
            .set("topic.metadata.refresh.interval.ms", "500")
            .set_log_level(RDKafkaLogLevel::Critical)
            .create()
            .expect("a producer");
        client.init_transactions(TIMEOUT).ok().map(|()| client)
    })
}
