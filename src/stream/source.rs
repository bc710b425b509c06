//! Where streams begin: an input, and the decoding of its records.

use std::fmt::Display;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use serde::de::DeserializeOwned;

use super::builder::SourceNotes;
use super::{Builder, Lineage, Meta, Opening, Outlet, Push, Stream, Topics};
use crate::engine::{self, Feed, Input, Log, OpenFeed, Task};
use crate::error::panic_text;
use crate::record::PartitionId;
use crate::{Error, OnError, Record, Timestamp};

/// An input whose format has not been chosen yet. Choosing one makes it a [`Stream`].
///
/// A tombstone, which is a record without a value, is a bad record unless you
/// [skip](Self::skip_tombstones) them, or take them [with their key](Self::with_metadata).
#[must_use = "choose a format, such as .json() or .text()"]
pub struct Source<E = Values> {
    builder: Builder,
    name: String,
    input: Input,
    stage: usize,
    on_error: OnError,
    skip_tombstones: bool,
    envelope: PhantomData<E>,
}

/// What a [`Source`] makes of a decoded value: [`Values`] or [`WithMetadata`].
pub trait Envelope: sealed::Sealed + 'static {
    /// The stream's items, for values of type `T`.
    type Item<T: Send + 'static>: Send + 'static;

    /// Returns `None` for a tombstone that the item cannot express.
    #[doc(hidden)]
    fn wrap<T: Send + 'static>(record: &Record<'_>, value: Option<T>) -> Option<Self::Item<T>>;
}

mod sealed {
    pub trait Sealed {}
    impl Sealed for super::Values {}
    impl Sealed for super::WithMetadata {}
}

/// The [`Envelope`] of a source that yields bare values.
#[derive(Debug)]
pub enum Values {}

impl Envelope for Values {
    type Item<T: Send + 'static> = T;

    #[inline]
    fn wrap<T: Send + 'static>(_: &Record<'_>, value: Option<T>) -> Option<T> {
        value
    }
}

/// The [`Envelope`] of a source that yields [`Received`] records.
#[derive(Debug)]
pub enum WithMetadata {}

impl Envelope for WithMetadata {
    type Item<T: Send + 'static> = Received<T>;

    fn wrap<T: Send + 'static>(record: &Record<'_>, value: Option<T>) -> Option<Received<T>> {
        Some(Received::new(record, value))
    }
}

/// A decoded record with all that Kafka says of it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Received<T> {
    /// The topic, or the source's name for an input that is not Kafka.
    pub topic: String,
    /// The partition number.
    pub partition: i32,
    /// The offset within the partition.
    pub offset: i64,
    /// The time that the producer or the broker gave the record.
    pub timestamp: Option<Timestamp>,
    /// The key, if there is one.
    pub key: Option<Vec<u8>>,
    /// The headers' names and values, in order.
    pub headers: Vec<(Vec<u8>, Option<Vec<u8>>)>,
    /// The value, or `None` for a tombstone.
    pub value: Option<T>,
}

impl<T> Received<T> {
    pub(crate) fn new(record: &Record<'_>, value: Option<T>) -> Self {
        Self {
            topic: record.topic.into(),
            partition: record.partition,
            offset: record.offset,
            timestamp: record.timestamp,
            key: record.key.map(<[u8]>::to_vec),
            headers: record.headers(),
            value,
        }
    }
}

/// Why a record was not decoded.
pub(crate) enum Undecoded {
    /// The record is bad, and may be dead-lettered.
    Record(String),
    /// The record may be good. An `Unavailable` error is retried, and any other stops the job.
    Job(Error),
}

impl Source {
    pub(crate) fn kafka(builder: &Builder, topics: Topics) -> Self {
        if let Err(problem) = topics.check() {
            builder.mistake(problem);
        }
        let name = topics.label();
        Self::new(builder, name, Input::Kafka { topics: topics.selector, start: topics.start }, 0)
            .on_error(topics.on_error)
    }

    pub(crate) fn other(builder: &Builder, name: &str, log: Arc<dyn Log>) -> Self {
        if builder.edit(|draft| draft.graph.sources.iter().any(|source| source.name == name)) {
            builder.mistake(format!("two inputs are called {name:?}; rename one, or clone the first one's stream"));
        } else if name.is_empty() || name.contains('\0') {
            builder.mistake(format!("{name:?} cannot name an input; use some text without NUL"));
        }
        builder.edit(|draft| draft.graph.require_single_lane(0, format!("the input {name} is not Kafka")));
        Self::new(builder, name.into(), Input::Other(log), 0)
    }

    pub(super) fn new(builder: &Builder, name: String, input: Input, stage: usize) -> Self {
        let (builder, on_error) = (builder.clone(), OnError::default());
        Self { builder, name, input, stage, on_error, skip_tombstones: false, envelope: PhantomData }
    }

    /// Makes the items [`Received`] records, with key, headers, timestamp and offset. A tombstone
    /// is one whose value is `None`.
    pub fn with_metadata(self) -> Source<WithMetadata> {
        let Self { builder, name, input, stage, on_error, skip_tombstones, .. } = self;
        Source { builder, name, input, stage, on_error, skip_tombstones, envelope: PhantomData }
    }

    /// Decodes with your own function, which borrows the record and so need not allocate. It also
    /// gets the tombstones, unless they are skipped. An error makes the record a bad one.
    ///
    /// ```
    /// #[derive(serde::Deserialize)]
    /// struct Click<'a> {
    ///     page: &'a str,
    /// }
    ///
    /// let job = onceflow::Job::new("lengths");
    /// let lengths = job.kafka("clicks").decode(|record| {
    ///     serde_json::from_slice(record.value().unwrap_or_default()).map(|click: Click| click.page.len())
    /// });
    /// ```
    pub fn decode<T: Send + 'static, D: Display>(
        self,
        decode: impl Fn(&Record<'_>) -> Result<T, D> + Send + Sync + 'static,
    ) -> Stream<T> {
        let decode = Arc::new(decode);
        self.decode_records(move || {
            let decode = decode.clone();
            move |record: &Record<'_>| decode(record).map_err(|error| Undecoded::Record(format!("{error:#}")))
        })
    }
}

impl<E: Envelope> Source<E> {
    /// What to do with a record that cannot be processed. The default is [`OnError::Fail`].
    pub fn on_error(self, on_error: OnError) -> Self {
        Self { on_error, ..self }
    }

    /// Leaves out the records that have no value.
    pub fn skip_tombstones(self) -> Self {
        Self { skip_tombstones: true, ..self }
    }

    /// Reads each value as a JSON document.
    pub fn json<T: DeserializeOwned + Send + 'static>(self) -> Stream<E::Item<T>> {
        self.decode_values(|| {
            |_: &Record<'_>, value: &[u8]| {
                serde_json::from_str(utf8(value)?).map_err(|error| Undecoded::Record(format!("bad JSON: {error}")))
            }
        })
    }

    /// Reads each value as UTF-8 text.
    pub fn text(self) -> Stream<E::Item<String>> {
        self.decode_values(|| |_: &Record<'_>, value: &[u8]| utf8(value).map(String::from))
    }

    /// Takes each value as it is.
    pub fn bytes(self) -> Stream<E::Item<Vec<u8>>> {
        self.decode_values(|| |_: &Record<'_>, value: &[u8]| Ok(value.to_vec()))
    }

    /// Reports a mistake in a format's options when the job is built.
    pub(crate) fn mistake(&self, problem: impl Display) {
        self.builder.mistake(format!("source {}: {problem}", self.name));
    }

    /// The hook for formats. `open` makes a decoder for one partition of one batch, which gets each
    /// record that is no tombstone, with its value.
    pub(crate) fn decode_values<T: Send + 'static, D>(
        self,
        open: impl Fn() -> D + Send + Sync + 'static,
    ) -> Stream<E::Item<T>>
    where
        D: FnMut(&Record<'_>, &[u8]) -> Result<T, Undecoded> + 'static,
    {
        const TOMBSTONE: &str =
            "the record is a tombstone; call skip_tombstones() on the source, or take them by with_metadata()";
        self.decode_records(move || {
            let mut decode = open();
            move |record: &Record<'_>| {
                let value = record.value.map(|value| decode(record, value)).transpose()?;
                E::wrap(record, value).ok_or_else(|| Undecoded::Record(TOMBSTONE.into()))
            }
        })
    }

    pub(super) fn decode_records<T: Send + 'static, D>(self, open: impl Fn() -> D + Send + Sync + 'static) -> Stream<T>
    where
        D: FnMut(&Record<'_>) -> Result<T, Undecoded> + 'static,
    {
        let Self { builder, name, input, stage, on_error, skip_tombstones, .. } = self;
        let mut stream = Stream::new(&builder, Lineage { stage, direct: true, ..Lineage::default() });
        let notes = SourceNotes::default();
        let (outlet, needs_keys) = (stream.outlet.clone(), notes.needs_keys.clone());
        let open: OpenFeed = Box::new(move |_| {
            let needs_keys = needs_keys.load(Ordering::Relaxed);
            Box::new(Decoding { decode: open(), outlet: outlet.clone(), chain: None, skip_tombstones, needs_keys })
        });
        let source = engine::Source { name, stage, input, on_error, event_time: None, keyed_partitions: false, open };
        stream.lineage.sources.push(builder.edit(|draft| draft.add_source(source, notes)));
        stream
    }
}

#[inline]
fn utf8(bytes: &[u8]) -> Result<&str, Undecoded> {
    simdutf8::basic::from_utf8(bytes).map_err(|_| Undecoded::Record("the value is not UTF-8".into()))
}

struct Decoding<T, D> {
    decode: D,
    outlet: Arc<Outlet<T>>,
    /// Opened by the first record, which names the partition.
    chain: Option<Box<dyn Push<T>>>,
    skip_tombstones: bool,
    needs_keys: bool,
}

impl<T: 'static, D: FnMut(&Record<'_>) -> Result<T, Undecoded>> Feed for Decoding<T, D> {
    fn feed(&mut self, records: &[Record<'_>], task: &mut Task<'_>) {
        let Some(first) = records.first().filter(|_| !task.has_failed()) else { return };
        let chain = self.chain.get_or_insert_with(|| {
            self.outlet.open(&Opening { partition: Some(&PartitionId::new(first.topic, first.partition)) })
        });
        for record in records.iter().filter(|record| !self.skip_tombstones || record.value.is_some()) {
            let origin = task.origin(record);
            if self.needs_keys && record.key.is_none() {
                task.reject(origin, "the record has no key, so `partitioned_by` cannot hold; key it, or use key_by");
                continue;
            }
            match catch_unwind(AssertUnwindSafe(|| (self.decode)(record))) {
                Ok(Ok(item)) => chain.push(item, &Meta { origin, time: Timestamp::MIN, weight: record.size() }, task),
                Ok(Err(Undecoded::Record(problem))) => task.reject(origin, format_args!("decode: {problem}")),
                Ok(Err(Undecoded::Job(error))) => return task.fail(error),
                Err(panic) => task.reject(origin, format_args!("decode: {}", panic_text(&*panic))),
            }
        }
    }

    fn finish(self: Box<Self>, task: &mut Task<'_>) {
        if let Some(chain) = self.chain {
            chain.finish(task);
        }
    }
}
