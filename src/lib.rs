//! Kafka in, Postgres out, every record counted once.

#![allow(dead_code, unused_imports)]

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
mod record;
mod runner;
mod settings;
mod sink;
#[cfg(feature = "sql")]
mod sql;
mod state;
mod stream;
mod time;

#[cfg(feature = "sql")]
#[doc(hidden)]
pub use cli::main_for_job_files;
pub use engine::{OnError, Start};
pub use error::{Error, ErrorKind, Result};
pub use input::{CustomRecord, CustomSource};
pub use job::Job;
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
