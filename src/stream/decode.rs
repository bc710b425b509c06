//! CSV, Avro, Protobuf, registry-framed JSON and Debezium's changes, decoded into serde types.

use std::path::PathBuf;
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Envelope, Source, Stream, Undecoded};
use crate::format::{self, DecodeError, Header, Kind, Options, RegistrySettings, Typed};
use crate::{Error, Record};

/// Where an Avro or Protobuf schema comes from.
///
/// ```
/// use onceflow::Schema;
///
/// let local = Schema::file("shop.proto").message("shop.Order");
/// let shared = Schema::registry("https://registry.example.com").basic_auth("orders", "secret").ca_file("ca.pem");
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Schema(Options);

impl Schema {
    /// An `.avsc` file, a `.proto` file or a descriptor set.
    pub fn file(path: impl Into<PathBuf>) -> Self {
        Self(Options { schema: Some(path.into()), ..Options::default() })
    }

    /// A Confluent-compatible registry, in which each record names its schema. While it is away, the job waits.
    pub fn registry(url: impl Into<String>) -> Self {
        let registry = RegistrySettings { url: url.into(), ..RegistrySettings::default() };
        Self(Options { registry: Some(registry), ..Options::default() })
    }

    /// Which message of a Protobuf file the records are, if it has several.
    pub fn message(mut self, name: impl Into<String>) -> Self {
        self.0.message = Some(name.into());
        self
    }

    /// The user and the password for the registry.
    pub fn basic_auth(mut self, username: impl Into<String>, password: impl Into<String>) -> Self {
        let registry = self.0.registry.get_or_insert_default();
        (registry.username, registry.password) = (Some(username.into()), Some(password.into()));
        self
    }

    /// A PEM file of the authorities to trust for the registry, in place of the system's.
    pub fn ca_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.0.registry.get_or_insert_default().ca_file = Some(path.into());
        self
    }
}

/// How records are encoded, for [`Source::format`] and [`Source::debezium`].
///
/// A number may be read from a string, and a string from anything. Decimals and times reach serde
/// as exact text, which `String`, chrono's types and decimal types all take.
///
/// ```
/// use onceflow::{Format, Job};
///
/// #[derive(serde::Deserialize)]
/// struct Reading {
///     sensor: String,
///     celsius: Option<f64>,
/// }
///
/// let format = Format::csv().delimiter(';').fields(["time", "sensor", "celsius"]).null("NA");
/// let readings = Job::new("readings").kafka("readings").format::<Reading>(format);
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Format {
    options: Options,
    key: Option<Box<Format>>,
}

impl Format {
    fn new(kind: Kind, options: Options) -> Self {
        Self { options: Options { kind, ..options }, key: None }
    }

    /// JSON, which may follow a schema registry's header or a byte-order mark.
    /// [`Source::json`] is faster, and takes neither those nor numbers in strings.
    pub fn json() -> Self {
        Self::new(Kind::Json, Options::default())
    }

    /// One row of CSV a record. Fields are taken by position unless they are [named](Self::fields).
    pub fn csv() -> Self {
        Self::new(Kind::Csv, Options::default())
    }

    /// Avro's binary encoding.
    pub fn avro(schema: Schema) -> Self {
        Self::new(Kind::Avro, schema.0)
    }

    /// Protocol Buffers.
    pub fn protobuf(schema: Schema) -> Self {
        Self::new(Kind::Protobuf, schema.0)
    }

    /// The character between CSV fields. The default is a comma.
    pub fn delimiter(mut self, delimiter: char) -> Self {
        self.options.delimiter = Some(delimiter);
        self
    }

    /// The names of all CSV fields, in order.
    pub fn fields(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.options.fields = Some(names.into_iter().map(Into::into).collect());
        self
    }

    /// Leaves out CSV records that spell the names of the [fields](Self::fields).
    pub fn skip_header(mut self) -> Self {
        self.options.header = Some(Header::Skip);
        self
    }

    /// A CSV field's text that means `None`, as the empty field does.
    pub fn null(mut self, text: impl Into<String>) -> Self {
        self.options.null.get_or_insert_default().push(text.into());
        self
    }

    /// The format of Debezium's keys. By default it is the values'; values with a schema file need it set.
    pub fn key(self, format: Format) -> Self {
        Self { key: Some(format.into()), ..self }
    }

    /// The largest key or value that is not a bad record: 16 MiB by default, and at most 512 MiB.
    pub fn max_record_size(mut self, bytes: usize) -> Self {
        self.options.max_record_size = Some(bytes);
        self
    }

    /// How deep a record may nest: 64 by default, and at most 128.
    pub fn max_depth(mut self, depth: usize) -> Self {
        self.options.max_depth = Some(depth);
        self
    }

    fn check(self) -> Result<format::Format, String> {
        if self.options.header.is_some() && self.options.fields.is_none() {
            return Err("skip_header() needs fields(..), by which it knows the header".into());
        }
        let key = self.key.map(|key| key.check()).transpose()?;
        Options { key, ..self.options }.try_into()
    }
}

/// What happened to a row of a table that Debezium follows.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Change<K, T> {
    /// The row's primary key.
    pub key: K,
    /// The row as it now is, or `None` if it is gone.
    pub row: Option<T>,
}

impl<E: Envelope> Source<E> {
    /// Reads each value as a row of comma-separated fields, in the order of `T`'s own.
    ///
    /// ```
    /// let prices = onceflow::Job::new("prices").kafka("prices").csv::<(String, i64)>();
    /// ```
    pub fn csv<T: DeserializeOwned + Send + 'static>(self) -> Stream<E::Item<T>> {
        self.format(Format::csv())
    }

    /// Reads each value as Avro. Fields are matched by name, so `Option` and `#[serde(default)]` cover older schemas.
    ///
    /// ```
    /// #[derive(serde::Deserialize)]
    /// struct Order {
    ///     id: i64,
    ///     currency: Option<String>,
    /// }
    ///
    /// let schema = onceflow::Schema::registry("http://localhost:8081");
    /// let orders = onceflow::Job::new("orders").kafka("orders").avro::<Order>(schema);
    /// ```
    pub fn avro<T: DeserializeOwned + Send + 'static>(self, schema: Schema) -> Stream<E::Item<T>> {
        self.format(Format::avro(schema))
    }

    /// Reads each value as a Protobuf message. Fields have the names that the schema gives them.
    pub fn protobuf<T: DeserializeOwned + Send + 'static>(self, schema: Schema) -> Stream<E::Item<T>> {
        self.format(Format::protobuf(schema))
    }

    /// Reads each value in a [`Format`] with options.
    pub fn format<T: DeserializeOwned + Send + 'static>(self, format: Format) -> Stream<E::Item<T>> {
        self.decode_typed(format, |typed, record| {
            let value = match record.value.map(|value| typed.value(value)).transpose()? {
                Some(None) => return Ok(None),
                value => value.flatten(),
            };
            let item = E::wrap(record, value).map(Some);
            item.ok_or_else(|| {
                DecodeError::BadRecord(
                    "the record is a tombstone; call skip_tombstones() or with_metadata() on the source".into(),
                )
            })
        })
    }

    /// Records for which `decode` gives `None` are left out.
    fn decode_typed<T: Send + 'static>(
        self,
        format: Format,
        decode: impl Fn(&Typed, &Record<'_>) -> Result<Option<T>, DecodeError> + Copy + Send + Sync + 'static,
    ) -> Stream<T> {
        let typed = Arc::new(format.check().map_err(DecodeError::Config).and_then(|format| Typed::new(&format)));
        if let Err(mistake) = &*typed {
            self.mistake(mistake);
        }
        let decoded = self.decode_records(move || {
            let typed = typed.clone();
            move |record: &Record<'_>| Ok(decode((*typed).as_ref().map_err(Clone::clone)?, record)?)
        });
        decoded.fuse(decoded.lineage.clone(), |item, meta, next, task| {
            if let Some(item) = item {
                next.push(item, meta, task);
            }
        })
    }
}

impl Source {
    /// Reads Debezium's change events, with or without Kafka Connect's schema wrapper.
    ///
    /// A delete and a tombstone each give a change without a row, so a deletion usually arrives twice.
    /// A truncate is a bad record. JSON without the wrapper does not say which values are encoded
    /// decimals or times, so those arrive as they were sent.
    ///
    /// ```
    /// #[derive(serde::Deserialize)]
    /// struct Id {
    ///     id: i64,
    /// }
    /// #[derive(serde::Deserialize)]
    /// struct Account {
    ///     owner: String,
    /// }
    ///
    /// let owners = onceflow::Job::new("owners")
    ///     .kafka("bank.public.accounts")
    ///     .debezium::<Id, Account>(onceflow::Format::json())
    ///     .map(|change| (change.key.id, change.row.map(|account| account.owner)));
    /// ```
    pub fn debezium<K, T>(self, mut format: Format) -> Stream<Change<K, T>>
    where
        K: DeserializeOwned + Send + 'static,
        T: DeserializeOwned + Send + 'static,
    {
        format.options.envelope = Some(format::Envelope::Debezium);
        self.decode_typed(format, |typed, record| {
            Ok(typed.change(record.key, record.value)?.map(|(key, row)| Change { key, row }))
        })
    }
}

impl From<DecodeError> for Undecoded {
    fn from(error: DecodeError) -> Self {
        match error {
            DecodeError::BadRecord(_) => Self::Record(error.to_string()),
            DecodeError::Outage(_) => Self::Job(Error::unavailable(error)),
            DecodeError::Config(_) => Self::Job(Error::config(error)),
        }
    }
}
