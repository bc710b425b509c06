//! A small synchronous harness over real services. Whatever it makes is removed on drop,
//! and whatever goes wrong is a panic that says what.

// The tests, the chaos run and the benchmark each use a part of it.
#![allow(dead_code, unused_imports)]

mod database;
mod job;
mod process;
mod producer;
mod proxy;
mod services;
mod topic;

use std::net::TcpListener;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

pub use database::{Database, OpenTransaction, through_port};
pub use job::{JobFile, QUICK_SESSION, build_folder, example, onceflow, test_job};
pub use process::{Finished, Launch, Process, Signal};
pub use producer::{Producer, Record};
pub use proxy::Proxy;
pub use services::{Kafka, PgBouncer, Postgres, Redis, kafka_tool};
pub use topic::{Received, Topic};

/// How long any wait lasts before it fails. Generous, because the machine may be loaded.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// The shared broker's address.
pub fn brokers() -> String {
    required("KAFKA_BROKERS")
}

fn required(variable: &str) -> String {
    std::env::var(variable)
        .unwrap_or_else(|_| panic!("{variable} is not set: use `make test`, or `scripts/with-services cargo test`"))
}

/// A name that no other test has, fit for a topic, a job, a role or a database.
pub fn unique(prefix: &str) -> String {
    format!("{prefix}_{}", &uuid::Uuid::new_v4().simple().to_string()[..12])
}

/// A loopback port that is free now, and below those that outgoing connections take.
pub fn free_port() -> u16 {
    (0..1000)
        .map(|_| fastrand::u16(10_000..32_000))
        .find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .expect("a free port")
}

/// Waits until `condition` holds.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    eventually_some(what, || condition().then_some(()));
}

/// Waits until `probe` finds something, and returns it.
#[track_caller]
pub fn eventually_some<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    match poll(PATIENCE, probe) {
        Some(found) => found,
        None => panic!("gave up after {PATIENCE:?} waiting until {what}"),
    }
}

/// Calls `probe` until it finds something or `limit` has passed.
pub fn poll<T>(limit: Duration, mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let deadline = Instant::now() + limit;
    let mut pause = Duration::from_millis(5);
    loop {
        let found = probe();
        if found.is_some() || Instant::now() >= deadline {
            return found;
        }
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(100));
    }
}

/// Runs a future of sqlx's or rdkafka's to its end.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    static RUNTIME: LazyLock<tokio::runtime::Runtime> = LazyLock::new(|| {
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().expect("a tokio runtime")
    });
    RUNTIME.block_on(future)
}
