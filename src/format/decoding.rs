//! What a source's decoders share: which columns are used, and where in a record each one is.

use std::sync::Arc;

use super::DecodeError::{self, BadRecord, Config};
use super::builder::{Builder, Refusal};
use super::column::{KEY, Part};
use super::convert::Dialect;
use super::payload::Reader;
use super::settings::{Kind, Nul};
use super::{Column, ColumnType, Columns, Datum, Format, RowDecoder, debezium};

/// How to decode one source. Its decoders share the schemas that any of them has fetched.
#[derive(Clone)]
pub(crate) struct Decoding {
    pub(super) plan: Arc<Plan>,
    /// The columns that a delete must have, by position.
    pub(super) identity: Arc<[usize]>,
}

pub(super) struct Plan {
    pub(super) format: Format,
    pub(super) key_kind: Kind,
    key: Reader,
    pub(super) value: Reader,
    pub(super) outputs: Vec<Output>,
    pub(super) reads_key: bool,
}

/// A column that is used.
pub(super) struct Output {
    pub(super) name: String,
    pub(super) column: Column,
    pub(super) path: Vec<String>,
    pub(super) dialect: Dialect,
}

impl Decoding {
    /// Plans to decode the columns in `used`, which may include `_key`. Reads schema files, but calls no registry.
    pub(crate) fn new(format: &Format, columns: &Columns, used: &[&str]) -> Result<Self, DecodeError> {
        let key_format = format.of_keys();
        check_columns(format, &key_format, columns)?;
        let output = |name: &&str| {
            let column = if *name == KEY { Some(columns.key()) } else { columns.get(name).cloned() };
            let column = column.ok_or_else(|| Config(format!("the source has no column {name:?}")))?;
            let holder = if column.from == Part::Key { &key_format } else { format };
            Ok(Output {
                name: (*name).to_owned(),
                path: if matches!(holder.kind, Kind::Text | Kind::Bytes) { Vec::new() } else { column.steps(name) },
                dialect: Dialect {
                    nul: format.nul.unwrap_or(Nul::Reject),
                    quotes_json: holder.kind != Kind::Json || holder.envelope.is_some(),
                    max_depth: holder.limits().depth,
                },
                column,
            })
        };
        let outputs = used.iter().map(output).collect::<Result<Vec<_>, _>>()?;
        let plan = Plan {
            format: format.clone(),
            key_kind: key_format.kind,
            value: Reader::new(format, columns)?,
            key: Reader::new(&key_format, &Columns::default())?,
            reads_key: outputs.iter().any(|output| output.column.from == Part::Key),
            outputs,
        };
        Ok(Self { plan: Arc::new(plan), identity: Arc::new([]) })
    }

    /// Makes a delete that lacks one of these columns a bad record, as it could not find its row.
    pub(crate) fn deleting_by(self, names: &[&str]) -> Self {
        let positions =
            self.plan.outputs.iter().enumerate().filter(|(_, output)| names.contains(&output.name.as_str()));
        Self { identity: positions.map(|(position, _)| position).collect(), plan: self.plan }
    }

    pub(crate) fn decoder(&self) -> RowDecoder {
        RowDecoder::new(self)
    }
}

fn check_columns(format: &Format, key_format: &Format, columns: &Columns) -> Result<(), DecodeError> {
    if matches!(format.kind, Kind::Text | Kind::Bytes) && columns.in_value().count() > 1 {
        return Err(Config(
            "with the formats `text` and `bytes` the whole value is one column; declare only one".into(),
        ));
    }
    for (name, column) in columns.iter() {
        let holder = if name == KEY || column.from == Part::Key { key_format } else { format };
        let path = column.steps(name);
        let fields = holder.fields.as_ref();
        let mistake = match holder.kind {
            Kind::Text | Kind::Bytes if column.path.is_some() && !path.is_empty() => {
                "has a `path`, but text and bytes have no fields; set the format's `type`, or its `key` for a column of the key"
            }
            Kind::Csv if path.len() > 1 => "has a nested `path`, but CSV is flat; write a name with dots as [\"a.b\"]",
            Kind::Csv if fields.zip(path.first()).is_some_and(|(fields, field)| !fields.contains(field)) => {
                "is not among the format's `fields`"
            }
            _ => continue,
        };
        return Err(Config(format!("column {name:?} {mistake}")));
    }
    Ok(())
}

impl Plan {
    /// The key, and whether a schema described its values.
    pub(super) fn read_key<'a>(&'a self, key: Option<&'a [u8]>) -> Result<(Datum<'a>, bool), DecodeError> {
        let read = key.map(|key| self.key.read(key)).transpose().map_err(|error| error.within("the key"))?;
        let datum = read.flatten().unwrap_or(Datum::Null);
        if self.format.envelope.is_none() {
            return Ok((datum, true));
        }
        debezium::unwrap(datum).map_err(|reason| BadRecord(reason).within("the key"))
    }

    pub(super) fn append_key(&self, builders: &mut [Builder], key: Option<&[u8]>) -> Result<(), DecodeError> {
        let (datum, described) = match (self.key_kind, key) {
            // Left as bytes, since a bytea column takes a key that is not text.
            (Kind::Text | Kind::Bytes, Some(key)) => {
                self.key.check_size(key).map(|()| (Datum::Bytes(key.into()), true))?
            }
            _ => self.read_key(key)?,
        };
        for (builder, output) in
            builders.iter_mut().zip(&self.outputs).filter(|(_, output)| output.column.from == Part::Key)
        {
            match (self.key_kind, key) {
                (Kind::Text, Some(key)) => match str::from_utf8(key) {
                    Ok(text) => output.append_whole(builder, key, &Datum::Text(text.into()))?,
                    Err(_) => output.append(builder, &datum)?,
                },
                (_, Some(key)) if output.path.is_empty() => output.append_whole(builder, key, &datum)?,
                _ => self.append(output, builder, output.find(&datum)?, described)?,
            }
        }
        Ok(())
    }

    pub(super) fn append(
        &self,
        output: &Output,
        builder: &mut Builder,
        datum: &Datum<'_>,
        described: bool,
    ) -> Result<(), DecodeError> {
        if self.format.envelope.is_none() {
            return output.append(builder, datum);
        }
        let guide = (!described && self.format.kind == Kind::Json).then_some(self.format.decimals);
        let restored = debezium::restore(datum, &output.column, guide)
            .map_err(|error| error.within(&format!("column {:?}", output.name)))?;
        output.append(builder, restored.as_ref().unwrap_or(datum))
    }
}

impl Output {
    pub(super) fn find<'d, 'a>(&self, row: &'d Datum<'a>) -> Result<&'d Datum<'a>, DecodeError> {
        row.find(&self.path).map_err(|reason| self.refused(Refusal::Value(reason)))
    }

    #[inline]
    pub(super) fn append(&self, builder: &mut Builder, datum: &Datum<'_>) -> Result<(), DecodeError> {
        builder.push(datum, self.dialect).map_err(|refusal| self.refused(refusal))
    }

    /// Appends a whole key or value. Bytea takes it raw, and raw integers are big-endian, as Kafka's serializers write them.
    pub(super) fn append_whole(&self, builder: &mut Builder, raw: &[u8], datum: &Datum<'_>) -> Result<(), DecodeError> {
        match (self.column.kind(), datum, raw) {
            (ColumnType::Bytea, ..) => self.append(builder, &Datum::Bytes(raw.into())),
            (ColumnType::SmallInt | ColumnType::Int | ColumnType::BigInt, Datum::Bytes(bytes), [first, rest @ ..])
                if matches!(raw.len(), 2 | 4 | 8) && **bytes == *raw =>
            {
                let number =
                    rest.iter().fold(i64::from(first.cast_signed()), |number, byte| number << 8 | i64::from(*byte));
                self.append(builder, &Datum::Int(number))
            }
            _ => self.append(builder, datum),
        }
    }

    #[cold]
    pub(super) fn refused(&self, refusal: Refusal) -> DecodeError {
        match refusal {
            Refusal::Value(reason) => BadRecord(format!("column {:?}: {reason}", self.name)),
            Refusal::Full => {
                Config(format!("column {:?} holds 2 GiB in one batch; lower the batch's limits", self.name))
            }
        }
    }
}
