//! How a job file says what a source's bytes are.

use std::borrow::Cow;
use std::fmt;
use std::ops::Deref;
use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer};

use super::shorthand;

const DEFAULT_MAX_RECORD_SIZE: usize = 16 << 20;
/// Arrow addresses a column's text with 31 bits.
const LARGEST_RECORD_SIZE: usize = 512 << 20;
const DEFAULT_MAX_DEPTH: usize = 64;
/// Nested values are read by recursion, which a thread's stack must hold.
const LARGEST_DEPTH: usize = 128;

/// Checked format settings.
#[derive(Debug, Clone, Default)]
pub(crate) struct Format(Box<Options>);

/// A format with options.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "FormatOptions")]
pub(crate) struct Options {
    /// How records are encoded.
    #[serde(rename = "type")]
    pub(crate) kind: Kind,
    /// CSV: the character between fields. The default is a comma.
    pub(crate) delimiter: Option<char>,
    /// CSV: what to do with a record that spells the names of the fields.
    pub(crate) header: Option<Header>,
    /// CSV: the names of all fields, in order. The default is the columns as declared.
    pub(crate) fields: Option<Vec<String>>,
    /// CSV: texts that stand for NULL, besides the empty field.
    pub(crate) null: Option<Vec<String>>,
    /// Avro and Protobuf: a local `.avsc`, `.proto` or descriptor-set file.
    pub(crate) schema: Option<PathBuf>,
    /// Protobuf: the message type in `schema`, if it has several.
    pub(crate) message: Option<String>,
    /// Avro and Protobuf: a Confluent-compatible schema registry.
    pub(crate) registry: Option<RegistrySettings>,
    /// What is wrapped around each row.
    pub(crate) envelope: Option<Envelope>,
    /// Debezium JSON without schemas: the connector's `decimal.handling.mode`.
    pub(crate) decimals: Option<Decimals>,
    /// What a record without a value means. The default is `fail`, or `delete` for Debezium.
    pub(crate) tombstones: Option<Tombstones>,
    /// What to do with a NUL character, which Postgres cannot store. The default is `reject`.
    pub(crate) nul: Option<Nul>,
    /// The format of keys. The default is `text`, or the value's format for Debezium.
    pub(crate) key: Option<Format>,
    /// The largest key or value, such as `1MiB`. The default is `16MiB`.
    #[serde(default, deserialize_with = "size")]
    #[schemars(with = "Option<String>")]
    pub(crate) max_record_size: Option<usize>,
    /// How deep objects and arrays may nest. The default is 64.
    pub(crate) max_depth: Option<usize>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[schemars(rename = "FormatType")]
pub(crate) enum Kind {
    #[default]
    Json,
    Csv,
    Text,
    Bytes,
    Avro,
    Protobuf,
}

#[derive(Debug, Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Header {
    /// Every record is data.
    None,
    /// A record that spells the names of the fields is skipped.
    Skip,
}

#[derive(Debug, Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Envelope {
    /// Debezium's change events, with `op`, `before` and `after`.
    Debezium,
}

#[derive(Debug, Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Decimals {
    /// Base64 of the unscaled integer. The column's scale must be the source table's.
    Precise,
    /// Decimal text.
    String,
}

#[derive(Debug, Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Tombstones {
    /// A tombstone is a bad record.
    Fail,
    /// A tombstone is passed over.
    Skip,
    /// A tombstone deletes the row of its key.
    Delete,
}

#[derive(Debug, Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Nul {
    /// The record is a bad record.
    Reject,
    /// The character becomes U+FFFD.
    Replace,
}

/// Where a schema registry is, and how to be let in.
#[derive(Clone, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct RegistrySettings {
    /// The registry's address, such as `https://registry:8081`.
    pub(crate) url: String,
    /// The user for basic authentication.
    pub(crate) username: Option<String>,
    /// The password for basic authentication.
    pub(crate) password: Option<String>,
    /// A PEM file of the authorities to trust, in place of the system's.
    pub(crate) ca_file: Option<PathBuf>,
}

impl fmt::Debug for RegistrySettings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The URL may hold a password too.
        f.debug_struct("RegistrySettings").finish_non_exhaustive()
    }
}

/// Bounds on one key or value.
#[derive(Debug, Clone, Copy)]
pub(super) struct Limits {
    pub(super) size: usize,
    pub(super) depth: usize,
}

fn size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<usize>, D::Error> {
    let text = String::deserialize(deserializer)?;
    match text.parse::<ByteSize>() {
        Ok(ByteSize(bytes)) => Ok(Some(bytes.try_into().unwrap_or(usize::MAX))),
        _ => Err(serde::de::Error::custom(format!("{text:?} is not a size; write it like \"16MiB\""))),
    }
}

impl Format {
    /// Makes relative paths relative to `folder`, which holds the job file.
    pub(crate) fn resolve_paths(&mut self, folder: &Path) {
        let Options { schema, registry, key, .. } = &mut *self.0;
        let ca_file = registry.as_mut().and_then(|registry| registry.ca_file.as_mut());
        for path in [schema.as_mut(), ca_file].into_iter().flatten() {
            *path = folder.join(&*path);
        }
        if let Some(key) = key {
            key.resolve_paths(folder);
        }
    }

    /// Whether a record can be a delete.
    pub(crate) fn deletes(&self) -> bool {
        self.envelope.is_some() || self.tombstones() == Tombstones::Delete
    }

    /// The format of the records that `read_file` yields: JSON Lines stand in for binary encodings.
    pub(crate) fn for_files(&self) -> Self {
        let mut options = self.0.clone();
        if matches!(self.kind, Kind::Avro | Kind::Protobuf) {
            options.kind = Kind::Json;
            options.decimals.get_or_insert(Decimals::String);
        }
        options.key = self.key.as_ref().map(Self::for_files);
        Self(options)
    }

    pub(super) fn tombstones(&self) -> Tombstones {
        let default = if self.envelope.is_some() { Tombstones::Delete } else { Tombstones::Fail };
        self.0.tombstones.unwrap_or(default)
    }

    pub(super) fn limits(&self) -> Limits {
        Limits {
            size: self.max_record_size.unwrap_or(DEFAULT_MAX_RECORD_SIZE),
            depth: self.max_depth.unwrap_or(DEFAULT_MAX_DEPTH),
        }
    }

    /// The format of keys, with the registry and the limits that it takes from the value's.
    pub(super) fn of_keys(&self) -> Self {
        let mut key = match &self.key {
            Some(key) => key.0.clone(),
            None => {
                let self_describing = self.kind == Kind::Json || self.registry.is_some();
                let kind = if self.envelope.is_some() && self_describing { self.kind } else { Kind::Text };
                Box::new(Options { kind, ..Options::default() })
            }
        };
        if key.schema.is_none() && key.registry.is_none() {
            key.registry = self.registry.clone();
        }
        key.max_record_size = key.max_record_size.or(self.max_record_size);
        key.max_depth = key.max_depth.or(self.max_depth);
        key.envelope = self.envelope;
        Self(key)
    }
}

impl Deref for Format {
    type Target = Options;

    fn deref(&self) -> &Options {
        &self.0
    }
}

impl TryFrom<Options> for Format {
    type Error = String;

    fn try_from(options: Options) -> Result<Self, String> {
        use Kind::{Avro, Csv, Json, Protobuf};
        let applicable: [(&str, bool, &[Kind]); 8] = [
            ("delimiter", options.delimiter.is_some(), &[Csv]),
            ("header", options.header.is_some(), &[Csv]),
            ("fields", options.fields.is_some(), &[Csv]),
            ("null", options.null.is_some(), &[Csv]),
            ("schema", options.schema.is_some(), &[Avro, Protobuf]),
            ("message", options.message.is_some(), &[Protobuf]),
            ("envelope", options.envelope.is_some(), &[Json, Avro, Protobuf]),
            ("decimals", options.decimals.is_some(), &[Json]),
        ];
        if let Some((name, ..)) = applicable.iter().find(|(_, set, kinds)| *set && !kinds.contains(&options.kind)) {
            let kind = format!("{:?}", options.kind).to_lowercase();
            return Err(format!("`{name}` does not apply to the format `{kind}`; remove it"));
        }
        if options.decimals.is_some() && options.envelope.is_none() {
            return Err("`decimals` needs `envelope = \"debezium\"`".into());
        }
        if options.message.is_some() && options.schema.is_none() {
            return Err("`message` needs `schema`; records from a registry name their own message".into());
        }
        if options
            .delimiter
            .is_some_and(|c| !c.is_ascii() || c.is_ascii_alphanumeric() || matches!(c, '"' | '\r' | '\n'))
        {
            return Err(
                "`delimiter` must be an ASCII sign other than a quote or a line break, such as \";\" or \"\\t\"".into(),
            );
        }
        if options.max_record_size.is_some_and(|size| !(1..=LARGEST_RECORD_SIZE).contains(&size)) {
            return Err("`max_record_size` must be from 1B to 512MiB".into());
        }
        if options.max_depth.is_some_and(|depth| !(1..=LARGEST_DEPTH).contains(&depth)) {
            return Err(format!("`max_depth` must be from 1 to {LARGEST_DEPTH}"));
        }
        if options.key.as_ref().is_some_and(|key| {
            key.key.is_some() || key.envelope.is_some() || key.0.tombstones.is_some() || key.nul.is_some()
        }) {
            return Err(
                "`key`, `envelope`, `tombstones` and `nul` belong on the format itself, not on its `key`".into()
            );
        }
        Ok(Self(Box::new(options)))
    }
}

impl<'de> Deserialize<'de> for Format {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        shorthand::deserialize::<Options, Self, D>(deserializer)
    }
}

impl JsonSchema for Format {
    fn schema_name() -> Cow<'static, str> {
        "Format".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "description": "The name of a format, or a table with `type` and options.",
            "anyOf": [generator.subschema_for::<Kind>(), generator.subschema_for::<Options>()],
        })
    }
}
