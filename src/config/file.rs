//! The keys of a job file. Their doc comments are the descriptions in its JSON Schema.

use std::collections::BTreeMap;
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;

use super::values::{Address, Brokers, Property, Repartition, Size, Span, StartAt};
use crate::format::{Columns, Format};

/// A onceflow job: Kafka topics, SQL queries over them, and where the results go.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "onceflow job file")]
pub(crate) struct JobFile {
    /// Names the ledger's rows and the consumer group.
    pub name: String,
    #[serde(default)]
    pub(super) offsets: OffsetStore,
    /// Where to serve metrics, health checks and the status page, such as `127.0.0.1:9464`.
    pub(super) listen: Option<Address>,
    #[serde(default)]
    pub(super) kafka: KafkaTable,
    #[serde(default)]
    pub(super) postgres: PostgresTable,
    #[serde(default)]
    pub(super) batch: BatchTable,
    #[serde(default)]
    pub(super) history: HistoryTable,
    #[serde(default)]
    pub(super) state: StateTable,
    #[serde(default)]
    pub(super) dead_letters: DeadLettersTable,
    #[serde(default)]
    pub(super) shutdown: ShutdownTable,
    /// The inputs, by the names that queries use.
    pub sources: BTreeMap<String, SourceTable>,
    /// Postgres queries that are held in memory for joins, by the names that queries use.
    #[serde(default)]
    pub lookups: BTreeMap<String, LookupTable>,
    /// The outputs. A sink's name also names its state.
    pub sinks: BTreeMap<String, SinkTable>,
}

/// Where the job keeps its offsets.
#[derive(Deserialize, JsonSchema, Default, Clone, Copy)]
#[serde(rename_all = "kebab-case")]
pub(super) enum OffsetStore {
    /// In the same transaction as results and state.
    #[default]
    Postgres,
    /// In the consumer group. The job needs no database, and can have no state.
    Kafka,
}

#[derive(Deserialize, JsonSchema, Default)]
#[serde(deny_unknown_fields)]
pub(super) struct KafkaTable {
    /// The bootstrap servers. By default, those in `KAFKA_BROKERS`.
    pub brokers: Option<Brokers>,
    /// Client settings, by librdkafka's names.
    #[serde(default)]
    pub properties: BTreeMap<String, Property>,
}

#[derive(Deserialize, JsonSchema, Default)]
#[serde(deny_unknown_fields)]
pub(super) struct PostgresTable {
    /// Like `postgres://user:password@host/database`. By default, `DATABASE_URL`.
    pub url: Option<String>,
}

#[derive(Deserialize, JsonSchema, Default)]
#[serde(deny_unknown_fields)]
pub(super) struct BatchTable {
    /// Runs one batch per tick. Without it, a batch starts as soon as there are records.
    pub interval: Option<Span>,
    /// The most records in a batch.
    pub max_records: Option<u64>,
    /// The most bytes in a batch.
    pub max_bytes: Option<Size>,
    /// Threads that read and compute. By default, one per core.
    pub workers: Option<usize>,
}

#[derive(Deserialize, JsonSchema, Default)]
#[serde(deny_unknown_fields)]
pub(super) struct HistoryTable {
    /// How far back `replay` and `rewind` reach.
    pub retention: Option<Span>,
}

#[derive(Deserialize, JsonSchema, Default)]
#[serde(deny_unknown_fields)]
pub(super) struct StateTable {
    /// The most state that one instance holds before it stops.
    pub max_size: Option<Size>,
}

#[derive(Deserialize, JsonSchema, Default)]
#[serde(deny_unknown_fields)]
pub(super) struct DeadLettersTable {
    /// The share of recent records, from 0 to 1, that may be dead-lettered before the job stops.
    pub max_rate: Option<f64>,
}

#[derive(Deserialize, JsonSchema, Default)]
#[serde(deny_unknown_fields)]
pub(super) struct ShutdownTable {
    /// How long a graceful stop may take.
    pub timeout: Option<Span>,
    /// The job stops gracefully when this file appears.
    pub file: Option<PathBuf>,
    /// Turns on `POST /stop` for callers that present this token.
    pub token: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct SourceTable {
    /// The topic to read. Give one of `topic`, `topics` and `pattern`.
    pub topic: Option<String>,
    /// Several topics to read.
    pub topics: Option<Vec<String>>,
    /// A regular expression that a topic's whole name must match.
    pub pattern: Option<String>,
    #[serde(default)]
    pub format: Format,
    #[serde(default)]
    pub columns: Columns,
    #[serde(default)]
    pub start: StartAt,
    #[serde(default)]
    pub on_error: OnErrorKey,
    pub event_time: Option<EventTimeTable>,
    /// A promise that records with equal values in these columns are in the same partition.
    #[serde(default)]
    pub partitioned_by: Vec<String>,
}

impl SourceTable {
    /// The topic that `preview` pretends a file's records came from.
    pub fn sample_topic(&self, name: &str) -> String {
        self.topic
            .as_ref()
            .or(self.topics.as_ref().and_then(|topics| topics.first()))
            .map_or(name, String::as_str)
            .to_owned()
    }
}

/// What to do with a record that cannot be decoded, makes an expression fail, or is refused by a table.
#[derive(Deserialize, JsonSchema, Default, Clone, Copy, PartialEq)]
#[serde(rename_all = "kebab-case")]
#[schemars(rename = "OnError")]
pub(crate) enum OnErrorKey {
    /// Stop, and name the record.
    #[default]
    Fail,
    /// Store it in the batch's transaction, and go on.
    DeadLetter,
}

impl From<OnErrorKey> for crate::OnError {
    fn from(key: OnErrorKey) -> Self {
        match key {
            OnErrorKey::Fail => Self::Fail,
            OnErrorKey::DeadLetter => Self::DeadLetter,
        }
    }
}

/// When each record happened, for windows.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct EventTimeTable {
    /// A `timestamptz`, `timestamp` or `date` column, or `_timestamp`.
    pub column: String,
    /// How far a record may lie behind the newest before it in its partition.
    pub max_delay: Span,
    /// How far a record may lie in the future.
    pub max_ahead: Option<Span>,
    /// How long a partition must be caught up and quiet before it stops holding windows open.
    pub idle_after: Option<Span>,
    /// Whether late records are stored beside the dead letters. They are always counted.
    pub keep_late: Option<bool>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct LookupTable {
    /// A query that Postgres runs.
    pub query: String,
    /// How often to run it again. Without this, it runs once at each start.
    pub refresh: Option<Span>,
    /// The result's columns. Without them, Postgres is asked.
    pub columns: Option<Columns>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct SinkTable {
    /// A SELECT over the sources and lookups.
    pub query: String,
    /// A Postgres table, spelled as in SQL. Give one of `table`, `topic` and `path`.
    pub table: Option<String>,
    /// A Kafka topic.
    pub topic: Option<String>,
    /// A folder, which gets a file for each batch.
    pub path: Option<PathBuf>,
    /// The columns by which rows are upserted, or that make a message's key.
    pub key: Option<Vec<String>>,
    /// The columns that Postgres adds to the stored row's. Needs `key` and `scope = "batch"`.
    pub increment: Option<Vec<String>>,
    #[serde(default)]
    pub scope: Scope,
    pub window: Option<WindowTable>,
    pub emit: Option<Emit>,
    pub time: Option<WindowTime>,
    /// Whether upserts store the rows that they replace, for `rewind`. By default only aggregates do.
    pub rewind: Option<bool>,
    pub repartition: Option<Repartition>,
    pub format: Option<SinkFormat>,
    /// The columns that become a message's headers.
    pub headers: Option<Vec<String>>,
}

/// What a query runs over.
#[derive(Deserialize, JsonSchema, Default, Clone, Copy, PartialEq)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Scope {
    /// Everything read so far.
    #[default]
    Stream,
    /// Each batch alone.
    Batch,
}

/// Gives the query the columns `window_start` and `window_end` to group by.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct WindowTable {
    /// How long a window is.
    pub size: Option<Span>,
    /// How often one starts. By default, as the last one ends.
    pub slide: Option<Span>,
    /// Makes sessions instead, which end after this long without a record.
    pub gap: Option<Span>,
    pub emit: Option<Emit>,
    pub time: Option<WindowTime>,
}

/// When a window's rows are written.
#[derive(Deserialize, JsonSchema, Clone, Copy, PartialEq)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Emit {
    /// Whenever they change. This is the default.
    #[serde(alias = "update")]
    Updates,
    /// Once, when the window closes.
    Final,
}

/// Which time puts a record in a window.
#[derive(Deserialize, JsonSchema, Clone, Copy, PartialEq)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum WindowTime {
    /// The source's `event_time`. This is the default.
    Event,
    /// The time of the batch that read it.
    Batch,
}

/// How messages or files are encoded. The default is `json`.
#[derive(Deserialize, JsonSchema, Clone, Copy, PartialEq)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum SinkFormat {
    /// An object for each row; JSON Lines in files.
    Json,
    /// The text of one column.
    Text,
    /// The bytes of one column. For topics only.
    Bytes,
    /// With a header. For files only.
    Csv,
    /// For files only.
    Parquet,
}
