//! A file for each batch and lane that has rows.

use arrow::array::RecordBatch;
use datafusion::common::{Result, exec_datafusion_err};
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;

use super::cells::{Cells, put_object};
use super::planner::tagged_as_json;
use super::source::fail;
use crate::config::SinkFormat;
use crate::engine::{LaneRun, Operator, Port, SinkId, Write};
use crate::sink::Parcel;

pub(super) struct Files {
    pub name: String,
    pub sink: SinkId,
    pub port: Port,
    pub format: SinkFormat,
}

impl Operator for Files {
    fn run(&self, run: &mut LaneRun<'_>) {
        let batches: Vec<RecordBatch> = run.take(self.port);
        if batches.is_empty() {
            return;
        }
        let (suffix, contents) = match self.format {
            SinkFormat::Json => (
                "jsonl",
                lines(&batches, |names, cells, row, out| put_object(names.iter().copied().zip(cells), row, out)),
            ),
            SinkFormat::Csv => ("csv", csv(&batches)),
            SinkFormat::Parquet => {
                ("parquet", parquet(&batches).map_err(|error| exec_datafusion_err!("cannot write Parquet: {error}")))
            }
            SinkFormat::Text | SinkFormat::Bytes => (
                "txt",
                lines(&batches, |_, cells, row, out| out.extend(text(&cells[0], row).unwrap_or_default().as_bytes())),
            ),
        };
        run.once(|task| match contents {
            Ok(contents) => {
                let name = format!("{}-{}-{}.{suffix}", self.name, task.time.millis(), task.lane.number());
                task.write(Write::Parcel(Parcel::file(self.sink, task.lane, name, contents)));
            }
            Err(error) => fail(task, &format!("sink {}", self.name), &error),
        });
    }
}

fn text(cells: &Cells, row: usize) -> Option<String> {
    (!cells.is_null(row)).then(|| cells.text(row))
}

fn lines(batches: &[RecordBatch], line: impl Fn(&[&String], &[Cells], usize, &mut Vec<u8>)) -> Result<Vec<u8>> {
    let mut out = Vec::new();
    for batch in batches {
        let fields = batch.schema_ref().fields();
        let names: Vec<_> = fields.iter().map(|field| field.name()).collect();
        let cells = batch.columns().iter().zip(fields).map(|(column, field)| Cells::new(column, tagged_as_json(field)));
        let cells = cells.collect::<Result<Vec<_>>>()?;
        for row in 0..batch.num_rows() {
            line(&names, &cells, row, &mut out);
            out.push(b'\n');
        }
    }
    Ok(out)
}

/// As Postgres's COPY writes it, so that NULL and the empty string differ, which the csv crate cannot do.
fn csv(batches: &[RecordBatch]) -> Result<Vec<u8>> {
    fn record(fields: impl Iterator<Item = Option<String>>) -> String {
        let quote = |text: String| match text.is_empty() || text.contains([',', '"', '\n', '\r']) {
            true => format!("\"{}\"", text.replace('"', "\"\"")),
            false => text,
        };
        fields.map(|field| field.map(quote).unwrap_or_default()).collect::<Vec<_>>().join(",")
    }
    let header = record(batches[0].schema_ref().fields().iter().map(|field| Some(field.name().clone()))) + "\n";
    let rows =
        lines(batches, |_, cells, row, out| out.extend(record(cells.iter().map(|cells| text(cells, row))).as_bytes()))?;
    Ok([header.into_bytes(), rows].concat())
}

fn parquet(batches: &[RecordBatch]) -> parquet::errors::Result<Vec<u8>> {
    let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
    let mut writer = ArrowWriter::try_new(Vec::new(), batches[0].schema(), Some(properties))?;
    batches.iter().try_for_each(|batch| writer.write(batch))?;
    writer.into_inner()
}
