//! Values of a job file that are more than a string or a number.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::Deserialize;
use toml::Value;

use crate::Start;

/// Keeps sums of times and durations far from overflow.
const LONGEST: Duration = Duration::from_secs(1000 * 366 * 86_400);

macro_rules! schema {
    ($type:ty, $name:literal, $schema:tt) => {
        impl JsonSchema for $type {
            fn schema_name() -> Cow<'static, str> {
                $name.into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }
    };
}

#[derive(Deserialize, Clone, Copy)]
#[serde(try_from = "Value")]
pub(crate) struct Span(pub Duration);

schema!(Span, "Duration", { "type": "string", "description": "A duration with its unit, such as `500ms`, `5s`, `10m`, `1h` or `7d`." });

impl TryFrom<Value> for Span {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        // Months and years have no one length, and a capital M would be read as months.
        let is_vague = |unit: &str| unit.contains('M') || unit.starts_with("mo") || unit.starts_with('y');
        let text = value.as_str().filter(|text| !text.split(|c: char| !c.is_alphabetic()).any(is_vague));
        let span = text.and_then(|text| humantime::parse_duration(text).ok()).filter(|span| *span <= LONGEST);
        span.map(Self).ok_or_else(|| {
            format!(
                "{value} is not a duration; write it with a unit of at most weeks, like \"500ms\", \"5s\", \"10m\", \"1h\" or \"7d\""
            )
        })
    }
}

#[derive(Deserialize, Clone, Copy)]
#[serde(try_from = "Value")]
pub(crate) struct Size(pub u64);

schema!(Size, "Size", { "type": ["string", "integer"], "description": "A size such as `64MiB` or `2GB`, or a number of bytes." });

impl TryFrom<Value> for Size {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        let bytes = match &value {
            Value::Integer(bytes) => u64::try_from(*bytes).ok(),
            Value::String(text) => text.parse::<bytesize::ByteSize>().ok().map(|size| size.0),
            _ => None,
        };
        bytes.map(Self).ok_or_else(|| format!("{value} is not a size; write it like \"64MiB\""))
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Address(pub SocketAddr);

schema!(Address, "Address", { "type": "string" });

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let address = text.replacen("localhost:", "127.0.0.1:", 1).parse();
        address
            .map(Self)
            .map_err(|_| format!("{text:?} is not an address with a port; write it like \"127.0.0.1:9464\""))
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "brokers are written \"host:9092,other:9092\", or as a list")]
pub(super) enum Brokers {
    Joined(String),
    Listed(Vec<String>),
}

impl Brokers {
    pub fn joined(&self) -> String {
        match self {
            Self::Joined(text) => text.clone(),
            Self::Listed(brokers) => brokers.join(","),
        }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(
    untagged,
    expecting = "a property is text, a number or a boolean; quote a name with dots, as in \"security.protocol\" = \"ssl\""
)]
pub(super) enum Property {
    Text(String),
    Number(i64),
    Flag(bool),
}

impl Property {
    pub fn text(&self) -> String {
        match self {
            Self::Text(text) => text.clone(),
            Self::Number(number) => number.to_string(),
            Self::Flag(flag) => flag.to_string(),
        }
    }
}

/// Regroups through a Kafka topic, so that a GROUP BY on any key spreads over instances.
#[derive(Deserialize, JsonSchema, Clone, Copy, PartialEq)]
#[serde(untagged, expecting = "`repartition` is true, false, or a number of partitions")]
pub(crate) enum Repartition {
    /// With as many partitions as the input has.
    Switch(bool),
    /// With this many partitions.
    Partitions(i32),
}

#[derive(Deserialize, Default)]
#[serde(try_from = "Value")]
pub(crate) struct StartAt(pub Start);

schema!(StartAt, "Start", {
    "description": "Where the first run begins: `earliest` (the default), `latest`, a time with a zone, or offsets such as `{ orders = { 0 = 1500 } }`.",
    "anyOf": [
        { "type": "string", "examples": ["earliest", "latest", "2026-01-31T09:30:00Z"] },
        { "type": "object", "additionalProperties": { "type": "object", "additionalProperties": { "type": "integer", "minimum": 0 } } }
    ]
});

impl TryFrom<Value> for StartAt {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        let start = match &value {
            Value::String(word) if word == "earliest" => Some(Start::Earliest),
            Value::String(word) if word == "latest" => Some(Start::Latest),
            Value::String(time) => time.parse().ok().map(Start::At),
            Value::Datetime(time) => time.to_string().parse().ok().map(Start::At),
            _ => offsets(value.clone()).map(Start::Offsets),
        };
        start.map(Self).ok_or_else(|| {
            format!(
                "{value} is not a start; use \"earliest\", \"latest\", a time with a zone like \"2026-01-31T09:30:00Z\", \
                 or offsets by topic and partition like {{ orders = {{ 0 = 1500, 1 = 1320 }} }}"
            )
        })
    }
}

fn offsets(value: Value) -> Option<Vec<(String, i32, i64)>> {
    let topics: BTreeMap<String, BTreeMap<String, i64>> = value.try_into().ok()?;
    let all =
        topics.iter().flat_map(|(topic, offsets)| offsets.iter().map(move |(number, offset)| (topic, number, *offset)));
    all.map(|(topic, number, offset)| {
        let number = number.parse().ok().filter(|number| *number >= 0 && offset >= 0)?;
        Some((topic.clone(), number, offset))
    })
    .collect()
}
