//! How a job file declares a source's columns.

use std::borrow::Cow;
use std::fmt;

use arrow::datatypes::Field;
use chrono::format::StrftimeItems;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::time::{Epoch, TimeRules, Zone};
use super::{ColumnType, shorthand};

/// The column that holds a record's whole key.
pub(super) const KEY: &str = "_key";

/// One column: its type, and where and how its value is found.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Column {
    kind: ColumnType,
    pub(super) path: Option<Vec<String>>,
    pub(super) from: Part,
    pub(super) time: TimeRules,
}

/// A part of a Kafka record.
#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub(super) enum Part {
    #[default]
    Value,
    Key,
}

impl Column {
    pub(crate) fn new(kind: ColumnType) -> Self {
        Self { kind, path: None, from: Part::Value, time: TimeRules::default() }
    }

    pub(crate) fn kind(&self) -> &ColumnType {
        &self.kind
    }

    /// The column's Arrow field. Any column may be NULL.
    pub(crate) fn field(&self, name: &str) -> Field {
        Field::new(name, self.kind.arrow_type(), true)
    }

    /// The field names that lead to the value of the column called `name`.
    pub(super) fn steps(&self, name: &str) -> Vec<String> {
        match &self.path {
            Some(path) => path.clone(),
            None if name == KEY => Vec::new(),
            None => vec![name.to_owned()],
        }
    }
}

/// A column with options.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "ColumnOptions")]
struct Declaration {
    /// A Postgres type such as `bigint`, `numeric(12,2)` or `text[]`, or `record` with `fields`.
    r#type: Option<String>,
    /// Where the value is, if not under the column's name: `"a.b"`, `["a.b", "c"]`, or `"."` for the whole record.
    path: Option<FieldPath>,
    /// Whether the record's value or its key holds the column.
    #[serde(default)]
    from: Option<Part>,
    /// The unit of a time that is sent as a number.
    epoch: Option<Epoch>,
    /// The zone of times that are sent without one, such as `UTC`, `Europe/Paris` or `+05:30`.
    zone: Option<String>,
    /// A strftime pattern for times that are not spelled as in ISO 8601, such as `%d/%m/%Y`.
    pattern: Option<String>,
    /// The fields of a `record`.
    fields: Option<Columns>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "a path such as \"address.city\", or a list of field names")]
enum FieldPath {
    Dotted(String),
    Steps(Vec<String>),
}

impl FieldPath {
    fn into_steps(self) -> Result<Vec<String>, String> {
        match self {
            Self::Steps(steps) => Ok(steps),
            Self::Dotted(path) if path == "." => Ok(Vec::new()),
            Self::Dotted(path) if path.split('.').any(str::is_empty) => {
                Err(format!("the path {path:?} has an empty step; write it like \"address.city\""))
            }
            Self::Dotted(path) => Ok(path.split('.').map(str::to_owned).collect()),
        }
    }
}

impl TryFrom<Declaration> for Column {
    type Error = String;

    fn try_from(declared: Declaration) -> Result<Self, String> {
        let mut kind: ColumnType = match (&declared.r#type, &declared.fields) {
            (Some(name), _) => name.parse()?,
            (None, Some(_)) => ColumnType::Record(Columns::default()),
            (None, None) => return Err("a column needs a `type`".into()),
        };
        match (kind.innermost_mut(), declared.fields) {
            (ColumnType::Record(slot), Some(fields)) if !fields.0.is_empty() => {
                if fields.iter().any(|(_, field)| field.from == Part::Key) {
                    return Err("`from` belongs on the column, not on one of its fields".into());
                }
                *slot = fields;
            }
            (ColumnType::Record(_), _) => {
                return Err("a record needs `fields`; use `jsonb` to keep any object".into());
            }
            (_, Some(_)) => return Err("`fields` needs the type `record` or `record[]`".into()),
            (_, None) => {}
        }
        let time = TimeRules {
            epoch: declared.epoch,
            zone: declared.zone.as_deref().map(Zone::parse).transpose()?,
            pattern: declared.pattern,
        };
        let temporal = matches!(
            kind.innermost(),
            ColumnType::Date | ColumnType::Time | ColumnType::Timestamp | ColumnType::TimestampTz
        );
        if !temporal && time != TimeRules::default() {
            return Err(format!("`epoch`, `zone` and `pattern` are for dates and times, not for {kind}"));
        }
        if let Some(pattern) = &time.pattern
            && StrftimeItems::new(pattern).parse().is_err()
        {
            return Err(format!("{pattern:?} is not a strftime pattern; write it like \"%d/%m/%Y %H:%M\""));
        }
        let path = declared.path.map(FieldPath::into_steps).transpose()?;
        Ok(Self { kind, path, from: declared.from.unwrap_or_default(), time })
    }
}

impl<'de> Deserialize<'de> for Column {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        shorthand::deserialize::<Declaration, Self, D>(deserializer)
    }
}

impl JsonSchema for Column {
    fn schema_name() -> Cow<'static, str> {
        "Column".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "description": "A Postgres type name, or a table with `type` and options.",
            "anyOf": [{ "type": "string" }, generator.subschema_for::<Declaration>()],
        })
    }
}

/// Named columns, in the order of their declaration.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Columns(Vec<(String, Column)>);

impl Columns {
    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &Column)> {
        self.0.iter().map(|(name, column)| (name.as_str(), column))
    }

    pub(crate) fn get(&self, name: &str) -> Option<&Column> {
        self.iter().find(|(declared, _)| *declared == name).map(|(_, column)| column)
    }

    /// `_key` as it is declared, or as text.
    pub(crate) fn key(&self) -> Column {
        let declared = self.get(KEY).cloned();
        Column { from: Part::Key, ..declared.unwrap_or_else(|| Column::new(ColumnType::Text)) }
    }

    /// The columns that the record's value holds.
    pub(super) fn in_value(&self) -> impl Iterator<Item = (&str, &Column)> {
        self.iter().filter(|(name, column)| *name != KEY && column.from == Part::Value)
    }
}

impl FromIterator<(String, Column)> for Columns {
    fn from_iter<I: IntoIterator<Item = (String, Column)>>(columns: I) -> Self {
        Self(columns.into_iter().collect())
    }
}

impl<'de> Deserialize<'de> for Columns {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct InOrder;

        impl<'de> Visitor<'de> for InOrder {
            type Value = Columns;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a table of columns, such as { id = \"bigint\" }")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Columns, A::Error> {
                let mut columns = Vec::new();
                while let Some((name, column)) = map.next_entry::<String, Column>()? {
                    if name.is_empty() || name.contains('\0') {
                        return Err(A::Error::custom(format!(
                            "{name:?} cannot name a column; choose a name, and set `path`"
                        )));
                    }
                    columns.push((name, column));
                }
                Ok(Columns(columns))
            }
        }

        deserializer.deserialize_map(InOrder)
    }
}

impl JsonSchema for Columns {
    fn schema_name() -> Cow<'static, str> {
        "Columns".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": "object", "additionalProperties": generator.subschema_for::<Column>() })
    }
}
