//! Decodes a source's records once, and hands them to each sink that reads it.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Int32Array, Int64Array, MapBuilder, RecordBatch, StringArray,
    StringBuilder, TimestampMicrosecondArray,
};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit, TimestampMicrosecondType};
use datafusion::common::Result;
use parking_lot::Mutex;

use super::flow::{Flow, Frame, batch_of, column, convert};
use super::planner::{METADATA, column_field, explain, set_batch_time};
use crate::config::SourceTable;
use crate::engine::{Arrival, Feed, OpenFeed, Origin, Task};
use crate::format::{ColumnType, DecodeError, Decoded, Decoding, RowDecoder};
use crate::sink::table::Cell;
use crate::{Error, Record, Timestamp};

/// A chunk fits the processor's cache, and its text fits Arrow's 32-bit offsets many times over.
const CHUNK_RECORDS: usize = 4096;
const CHUNK_BYTES: usize = 8 << 20;

/// Decoded records of one partition, in offset order.
pub(super) struct Chunk {
    /// The columns that any sink uses. Its `inputs` index the fields below.
    pub frame: Frame,
    pub origins: Vec<Origin>,
    /// The records that are deletions, in order.
    pub deletions: Vec<u32>,
    /// Only if a window needs them.
    pub event_times: Option<arrow::buffer::ScalarBuffer<i64>>,
}

impl Chunk {
    /// Runs a flow over rows of this chunk, blames the records that make it fail, and passes on the rest.
    pub fn run(
        &self,
        flow: &Flow,
        input: &Frame,
        step: &str,
        task: &mut Task<'_>,
        mut take: impl FnMut(Frame, &mut Task<'_>),
    ) {
        if let Err(error) = flow.refresh() {
            return fail(task, step, &error);
        }
        let mut last_culprit = None;
        flow.run_around_faults(input, &mut |result| match result {
            Ok(frame) => take(frame, task),
            Err((culprit, _)) if last_culprit == Some(culprit) => {}
            Err((culprit, reason)) => {
                last_culprit = Some(culprit);
                task.fault(self.origins[culprit as usize], step, reason);
            }
        });
    }
}

/// Stops the job for an error that is no record's fault.
pub(super) fn fail(task: &mut Task<'_>, step: &str, error: &datafusion::common::DataFusionError) {
    task.fail(Error::failed(format!("{step}: {}", explain(error))));
}

/// One sink's use of one partition's records of one batch.
pub(super) trait Intake {
    fn take(&mut self, chunk: &Chunk, task: &mut Task<'_>);
    fn finish(self: Box<Self>, task: &mut Task<'_>);
}

pub(super) type OpenIntake = Box<dyn Fn() -> Box<dyn Intake> + Send + Sync>;

/// What the sinks need of a source.
#[derive(Default)]
pub(super) struct Demand {
    pub columns: Vec<String>,
    /// The columns without which a deletion names no row.
    pub deleting_by: Vec<String>,
    /// The column of the event time, if a window needs it.
    pub event_time: Option<String>,
    /// Whether lanes rely on `partitioned_by`, which a record without a key visibly breaks.
    pub needs_keys: bool,
    pub intakes: Vec<OpenIntake>,
}

/// The field of a source's column, whether it is declared or one that every source has.
pub(super) fn field(source: &SourceTable, name: &str) -> Option<Field> {
    let kind = match name {
        "_topic" => ColumnType::Text,
        "_partition" => ColumnType::Int,
        "_offset" => ColumnType::BigInt,
        "_timestamp" => ColumnType::TimestampTz,
        "_headers" => return Some(Field::new(name, headers(&[]).data_type().clone(), true)),
        "_key" => source.columns.key().kind().clone(),
        _ => source.columns.get(name)?.kind().clone(),
    };
    Some(column_field(name, &kind))
}

struct Reader {
    step: String,
    decoding: Decoding,
    /// The decoded columns, and then those taken from the record itself.
    schema: SchemaRef,
    demand: Demand,
    /// Kept between batches, since making one takes longer than a tiny batch does.
    idle: Mutex<Vec<RowDecoder>>,
}

pub(super) fn open_feed(
    name: &str,
    source: &SourceTable,
    format: &crate::format::Format,
    mut demand: Demand,
) -> Result<OpenFeed, DecodeError> {
    demand.columns.extend(demand.event_time.clone());
    demand.columns.sort();
    demand.columns.dedup();
    let known = demand.columns.iter().map(String::as_str).filter(|name| field(source, name).is_some());
    let (own, decoded): (Vec<_>, Vec<_>) = known.partition(|name| *name != "_key" && METADATA.contains(name));
    let keys: Vec<_> = demand.deleting_by.iter().map(String::as_str).filter(|name| decoded.contains(name)).collect();
    let reader = Arc::new(Reader {
        step: format!("source {name}"),
        decoding: Decoding::new(format, &source.columns, &decoded)?.deleting_by(&keys),
        schema: Arc::new(Schema::new(
            decoded.iter().chain(&own).filter_map(|name| field(source, name)).collect::<Vec<_>>(),
        )),
        idle: Mutex::default(),
        demand,
    });
    Ok(Box::new(move |_| {
        let decoder = reader.idle.lock().pop().unwrap_or_else(|| reader.decoding.decoder());
        let intakes = reader.demand.intakes.iter().map(|open| open()).collect();
        Box::new(SourceFeed { reader: reader.clone(), decoder, intakes })
    }))
}

struct SourceFeed {
    reader: Arc<Reader>,
    decoder: RowDecoder,
    intakes: Vec<Box<dyn Intake>>,
}

impl Feed for SourceFeed {
    fn feed(&mut self, mut records: &[Record<'_>], task: &mut Task<'_>) {
        set_batch_time(task.time);
        while !records.is_empty() && !task.has_failed() {
            match self.decode(&mut records, task) {
                Ok(chunk) if chunk.frame.len() == 0 => {}
                Ok(chunk) => self.intakes.iter_mut().for_each(|intake| intake.take(&chunk, task)),
                Err(error) => fail(task, &self.reader.step, &error),
            }
        }
    }

    fn finish(self: Box<Self>, task: &mut Task<'_>) {
        self.intakes.into_iter().for_each(|intake| intake.finish(task));
        self.reader.idle.lock().push(self.decoder);
    }
}

impl SourceFeed {
    /// Takes a chunk's worth of records off the front.
    fn decode(&mut self, records: &mut &[Record<'_>], task: &mut Task<'_>) -> Result<Chunk> {
        let (mut kept, mut deletions) = (Vec::with_capacity(records.len().min(CHUNK_RECORDS)), Vec::new());
        let mut bytes = 0;
        while kept.len() < CHUNK_RECORDS
            && bytes < CHUNK_BYTES
            && let Some(record) = records.split_off_first()
        {
            bytes += record.size();
            if self.reader.demand.needs_keys && record.key.is_none() {
                task.reject(
                    task.origin(record),
                    "the record has no key, so the promise of `partitioned_by` does not hold for it",
                );
                continue;
            }
            match self.decoder.push(record.key, record.value) {
                Ok(Decoded::Row) => kept.push(record),
                Ok(Decoded::Delete) => {
                    deletions.push(kept.len() as u32);
                    kept.push(record);
                }
                Ok(Decoded::Skipped) => {}
                Err(error @ DecodeError::BadRecord(_)) => task.reject(task.origin(record), error),
                Err(error) => {
                    let outage = matches!(error, DecodeError::Outage(_));
                    task.fail(
                        if outage { Error::unavailable(error) } else { Error::failed(error) }
                            .context(&self.reader.step),
                    );
                    break;
                }
            }
        }
        let mut columns = self.decoder.finish();
        columns.extend(self.reader.schema.fields()[columns.len()..].iter().map(|field| metadata(field.name(), &kept)));
        let frame = Frame::new(batch_of(&self.reader.schema, columns, kept.len())?);
        let mut chunk = Chunk {
            frame,
            origins: kept.iter().map(|record| task.origin(record)).collect(),
            deletions,
            event_times: None,
        };
        if let Some(name) = &self.reader.demand.event_time {
            admit(&mut chunk, name, task)?;
        }
        Ok(chunk)
    }
}

/// Keeps the records that are on time. The others are set aside, and may be retried, so no sink sees them.
fn admit(chunk: &mut Chunk, name: &str, task: &mut Task<'_>) -> Result<()> {
    let times =
        convert(column(&chunk.frame.batch, name)?, &DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())))?;
    let times = times.as_primitive::<TimestampMicrosecondType>();
    let on_time = times.iter().zip(&chunk.origins).map(|(time, origin)| match time {
        Some(time) => task.admit(*origin, Timestamp::from_micros(time)) == Arrival::OnTime,
        None => {
            task.reject(*origin, format_args!("the event time {name} is missing or null"));
            false
        }
    });
    chunk.frame = chunk.frame.filter(&BooleanArray::new(on_time.collect(), None))?;
    chunk.event_times = Some(times.values().clone());
    Ok(())
}

fn metadata(name: &str, records: &[&Record<'_>]) -> ArrayRef {
    let each = records.iter();
    match name {
        "_topic" => Arc::new(StringArray::from_iter_values(each.map(|record| record.topic))),
        "_partition" => Arc::new(Int32Array::from_iter_values(each.map(|record| record.partition))),
        "_offset" => Arc::new(Int64Array::from_iter_values(each.map(|record| record.offset))),
        "_timestamp" => {
            let times: TimestampMicrosecondArray = each.map(|record| record.timestamp.map(Timestamp::micros)).collect();
            Arc::new(times.with_timezone("UTC"))
        }
        _ => headers(records),
    }
}

/// A map in which the last of a repeated name stands. Bytes that are not text are written as a bytea's are.
fn headers(records: &[&Record<'_>]) -> ArrayRef {
    let text = |bytes: &[u8]| match str::from_utf8(bytes) {
        Ok(text) if !text.contains('\0') => text.to_owned(),
        _ => Cell::Bytes(bytes).to_string(),
    };
    let mut maps = MapBuilder::new(None, StringBuilder::new(), StringBuilder::new());
    for record in records {
        let headers = record.headers.read();
        let last: indexmap::IndexMap<_, _> = headers.iter().map(|(name, value)| (name, value)).collect();
        for (name, value) in last {
            maps.keys().append_value(text(name));
            maps.values().append_option(value.as_deref().map(text));
        }
        maps.append(true).expect("each name has a value");
    }
    Arc::new(maps.finish())
}

/// About how much memory a batch holds on to.
pub(super) fn held_bytes(batch: &RecordBatch) -> usize {
    batch.columns().iter().map(|column| column.get_buffer_memory_size()).sum()
}
