//! Kafka in, Postgres out, every record counted once.
//!
//! A job is a graph of Spark Streaming's operators. Each batch is computed without side effects,
//! and then one Postgres transaction stores its results, its state and its offsets. After a crash
//! the job goes on from the last of those.
//!
//! ```no_run
//! use onceflow::{Job, State, Table};
//!
//! #[derive(serde::Deserialize)]
//! struct Order {
//!     customer: String,
//!     cents: i64,
//! }
//!
//! fn main() -> std::process::ExitCode {
//!     let job = Job::new("spend");
//!     job.kafka("orders")
//!         .json::<Order>()
//!         .map(|order| (order.customer, order.cents))
//!         .reduce_by_key(|a, b| a + b)
//!         .map_with_state("total", |customer, cents, total: &mut State<i64>| {
//!             *total.or_default() += cents;
//!             (customer.clone(), *total.or_default())
//!         })
//!         .to_postgres(Table::upsert("spend", ["customer"]).column("customer", "text").column("cents", "bigint"));
//!     onceflow::main(job)
//! }
//! ```
//!
//! With `KAFKA_BROKERS` and `DATABASE_URL` set, `cargo run -- run` runs it.
//!
//! - [`Job`] has the settings and the inputs, and [`Source`] their formats.
//! - [`Stream`] has the operators and the outputs.
//! - [`testing`] runs a job without services.

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;

mod bytes;
mod cli;
#[cfg(feature = "sql")]
mod config;
mod engine;
mod error;
mod format;
mod input;
mod job;
mod kafka;
mod ledger;
mod memory;
mod observe;
mod record;
mod runner;
mod settings;
mod sink;
#[cfg(feature = "sql")]
mod sql;
mod state;
mod stream;
pub mod testing;
mod time;

#[cfg(feature = "sql")]
#[doc(hidden)]
pub use cli::main_for_job_files;
pub use engine::{OnError, Start};
pub use error::{Error, ErrorKind, Result};
pub use input::{CustomRecord, CustomSource};
pub use job::{Job, main};
pub use record::{OffsetRange, Record};
pub use runner::JobHandle;
pub use settings::Offsets;
pub use sink::BoxError;
pub use sqlx;
pub use stream::{
    Batch, Broadcast, Envelope, EventTime, EventWindows, Key, Message, Received, Regroup, Source, State, StateSpec,
    Stored, Stream, Table, Topics, Values, Window, WithMetadata,
};
pub use stream::{Change, Format, Schema};
pub use time::Timestamp;
