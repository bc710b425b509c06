//! Column types, under Postgres's names.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, TimeUnit};

use super::Columns;
use super::error::nearest;

/// The most digits that a 128-bit decimal holds.
const MAX_PRECISION: u32 = 38;
const MAX_DIMENSIONS: usize = 6;
const NAMES: [&str; 19] = [
    "boolean",
    "smallint",
    "int",
    "integer",
    "bigint",
    "real",
    "double precision",
    "numeric",
    "text",
    "varchar",
    "bytea",
    "uuid",
    "date",
    "time",
    "timestamp",
    "timestamptz",
    "json",
    "jsonb",
    "record",
];

/// The type of a source's column.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum ColumnType {
    Boolean,
    SmallInt,
    Int,
    BigInt,
    Real,
    Double,
    Numeric {
        precision: u8,
        scale: u8,
    },
    Text,
    /// Text of at most this many characters.
    Varchar(u32),
    Bytea,
    Uuid,
    Date,
    Time,
    Timestamp,
    TimestampTz,
    Json,
    Jsonb,
    Array(Box<ColumnType>),
    Record(Columns),
}

impl ColumnType {
    /// How the column is held in memory.
    pub(crate) fn arrow_type(&self) -> DataType {
        match self {
            Self::Boolean => DataType::Boolean,
            Self::SmallInt => DataType::Int16,
            Self::Int => DataType::Int32,
            Self::BigInt => DataType::Int64,
            Self::Real => DataType::Float32,
            Self::Double => DataType::Float64,
            Self::Numeric { precision, scale } => DataType::Decimal128(*precision, scale.cast_signed()),
            Self::Text | Self::Varchar(_) | Self::Uuid | Self::Json | Self::Jsonb => DataType::Utf8,
            Self::Bytea => DataType::Binary,
            Self::Date => DataType::Date32,
            Self::Time => DataType::Time64(TimeUnit::Microsecond),
            Self::Timestamp => DataType::Timestamp(TimeUnit::Microsecond, None),
            Self::TimestampTz => DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
            Self::Array(item) => DataType::List(Arc::new(Field::new_list_field(item.arrow_type(), true))),
            Self::Record(fields) => DataType::Struct(fields.iter().map(|(name, column)| column.field(name)).collect()),
        }
    }

    /// The type of a Postgres column that holds these values. Records are stored as `jsonb`.
    pub(crate) fn postgres_name(&self) -> String {
        let name = match self {
            Self::Boolean => "boolean",
            Self::SmallInt => "smallint",
            Self::Int => "integer",
            Self::BigInt => "bigint",
            Self::Real => "real",
            Self::Double => "double precision",
            Self::Numeric { precision, scale } => return format!("numeric({precision},{scale})"),
            Self::Text => "text",
            Self::Varchar(length) => return format!("varchar({length})"),
            Self::Bytea => "bytea",
            Self::Uuid => "uuid",
            Self::Date => "date",
            Self::Time => "time",
            Self::Timestamp => "timestamp",
            Self::TimestampTz => "timestamptz",
            Self::Json => "json",
            Self::Jsonb | Self::Record(_) => "jsonb",
            Self::Array(_) if matches!(self.innermost(), Self::Record(_)) => "jsonb",
            Self::Array(item) => return format!("{item}[]"),
        };
        name.to_owned()
    }

    /// The type with every `[]` taken off.
    pub(super) fn innermost(&self) -> &Self {
        match self {
            Self::Array(item) => item.innermost(),
            other => other,
        }
    }

    pub(super) fn innermost_mut(&mut self) -> &mut Self {
        match self {
            Self::Array(item) => item.innermost_mut(),
            other => other,
        }
    }

    fn scalar(name: &str, arguments: &[u32]) -> Result<Self, String> {
        Ok(match (name, arguments) {
            ("boolean" | "bool", []) => Self::Boolean,
            ("smallint" | "int2", []) => Self::SmallInt,
            ("int" | "integer" | "int4", []) => Self::Int,
            ("bigint" | "int8", []) => Self::BigInt,
            ("real" | "float4", []) | ("float", [1..=24]) => Self::Real,
            ("double precision" | "double" | "float8" | "float", []) | ("float", [25..=53]) => Self::Double,
            ("numeric" | "decimal", []) => Self::numeric(MAX_PRECISION, 9)?,
            ("numeric" | "decimal", [precision]) => Self::numeric(*precision, 0)?,
            ("numeric" | "decimal", [precision, scale]) => Self::numeric(*precision, *scale)?,
            ("text" | "varchar" | "character varying", []) => Self::Text,
            ("varchar" | "character varying" | "char" | "character", [length @ 1..=u32::MAX]) => Self::Varchar(*length),
            ("bytea", []) => Self::Bytea,
            ("uuid", []) => Self::Uuid,
            ("date", []) => Self::Date,
            ("time" | "time without time zone", [] | [6]) => Self::Time,
            ("timestamp" | "timestamp without time zone", [] | [6]) => Self::Timestamp,
            ("timestamptz" | "timestamp with time zone", [] | [6]) => Self::TimestampTz,
            ("json", []) => Self::Json,
            ("jsonb", []) => Self::Jsonb,
            ("record", []) => Self::Record(Columns::default()),
            (_, [_, ..]) if Self::scalar(name, &[]).is_ok() => {
                return Err(format!("the type `{name}` does not take these arguments; write `{name}` alone"));
            }
            _ => {
                let likely = match name {
                    "string" | "str" | "char" => Some("text"),
                    "long" | "int64" => Some("bigint"),
                    "datetime" => Some("timestamptz"),
                    "bytes" | "binary" | "blob" => Some("bytea"),
                    "number" | "money" => Some("numeric"),
                    _ => nearest(name, NAMES),
                };
                return Err(match likely {
                    Some(likely) => {
                        format!("unknown column type `{name}`; did you mean `{likely}`?")
                    }
                    None => format!(
                        "unknown column type `{name}`; the types are {}, and arrays such as text[]",
                        NAMES.join(", ")
                    ),
                });
            }
        })
    }

    fn numeric(precision: u32, scale: u32) -> Result<Self, String> {
        if !(1..=MAX_PRECISION).contains(&precision) || scale > precision {
            return Err(format!(
                "numeric({precision},{scale}) is out of range: use 1 to {MAX_PRECISION} digits, and a scale no greater than that"
            ));
        }
        Ok(Self::Numeric { precision: precision as u8, scale: scale as u8 })
    }
}

impl FromStr for ColumnType {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.to_lowercase();
        let mut rest = lower.trim();
        let mut dimensions = 0;
        while let Some(item) = rest.strip_suffix("[]").or_else(|| rest.strip_suffix(" array")) {
            rest = item.trim_end();
            dimensions += 1;
        }
        if dimensions > MAX_DIMENSIONS {
            return Err(format!("an array has at most {MAX_DIMENSIONS} dimensions"));
        }
        let malformed = || format!("cannot read the type `{text}`; write it like `numeric(12,2)` or `text[]`");
        let (words, arguments) = match rest.split_once('(') {
            None => (rest.to_owned(), Vec::new()),
            Some((before, inside)) => {
                let (arguments, after) = inside.split_once(')').ok_or_else(malformed)?;
                let arguments: Result<_, _> = arguments.split(',').map(|n| n.trim().parse()).collect();
                (format!("{before} {after}"), arguments.map_err(|_| malformed())?)
            }
        };
        let name = words.split_whitespace().collect::<Vec<_>>().join(" ");
        let item = Self::scalar(&name, &arguments)?;
        Ok((0..dimensions).fold(item, |item, _| Self::Array(Box::new(item))))
    }
}

impl fmt::Display for ColumnType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.postgres_name())
    }
}
