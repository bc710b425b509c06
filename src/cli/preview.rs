//! `onceflow preview`: the real engine on files, with no services.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::{Path, PathBuf};

use bigdecimal::BigDecimal;
use serde_json::value::RawValue;
use tracing::subscriber::NoSubscriber;

use super::output::{Output, printable};
use crate::config::{Document, JobFile, nearest};
use crate::engine::{Cause, Plan};
use crate::format::{FileRecord, Format, read_file};
use crate::memory::{Rig, World};
use crate::record::OwnedRecord;
use crate::settings::Settings;
use crate::sink::SinkKind;
use crate::sql::{self, LookupRows, Purpose};
use crate::{Error, OnError, Result, Timestamp};

/// Run the job on files, with no services, and print each sink's final rows
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  onceflow preview job.toml --input flights=sample.jsonl --input airlines=airlines.csv"
)]
pub(super) struct Preview {
    /// The job file
    job: PathBuf,
    /// The records of a source, or the rows of a lookup, one on each line
    #[arg(long, value_name = "SOURCE=FILE", value_parser = input, required = true)]
    input: Vec<(String, PathBuf)>,
    #[command(flatten)]
    output: Output,
}

fn input(text: &str) -> Result<(String, PathBuf), String> {
    let (name, file) =
        text.split_once('=').ok_or("write the source's name, `=` and the file, as in orders=sample.jsonl")?;
    Ok((name.into(), file.into()))
}

/// One sink's rows, as JSON objects.
struct Shown {
    name: String,
    columns: Vec<String>,
    rows: Vec<String>,
}

/// Where a record came from, and what its source does with a bad one.
struct Place<'a> {
    file: &'a Path,
    line: usize,
    on_error: OnError,
}

impl Preview {
    pub(super) fn run(&self) -> Result<()> {
        let document = Document::read(&self.job)?;
        let job = document.parse(false)?;
        let mut compiled = sql::compile(&job, Purpose::Preview).map_err(|mistake| document.report(&mistake))?;
        let world = World::new(Timestamp::now());
        let places = self.append_records(&job, &world)?;
        compiled.lookups.iter().try_for_each(|lookup| self.fill(lookup))?;

        // Every bad record is set aside, so that it can be reported by its line.
        compiled.graph.sources.iter_mut().for_each(|source| source.on_error = OnError::DeadLetter);
        let settings = Settings { max_reject_rate: 1.0, ..Settings::new("preview") };
        let tables = compiled.graph.sinks.iter().map(|sink| match &sink.kind {
            SinkKind::Table(table) => (sink.name.clone(), Some(table.clone())),
            _ => (sink.name.clone(), None),
        });
        let tables: Vec<_> = tables.collect();
        tables
            .iter()
            .filter(|(_, table)| table.is_none())
            .for_each(|(name, _)| world.create_topic(&sql::preview_topic(name), 1));
        // The engine's log would speak of topics and lanes that are only pretended.
        let plan = Plan { settings, graph: compiled.graph };
        tracing::subscriber::with_default(NoSubscriber::new(), || Rig::start(&world, plan)?.settle())?;
        report_set_aside(&world, &places)?;

        let sinks = tables.into_iter().map(|(name, table)| match table {
            Some(table) => {
                let columns: Vec<String> =
                    table.spec.columns.iter().flatten().map(|column| column.name.clone()).collect();
                let mut rows = world.table(&table.spec.name);
                if table.spec.distinct_keys {
                    rows.sort_by_cached_key(|row| cells(row, &columns).into_iter().map(Rank::of).collect::<Vec<_>>());
                }
                Shown { name, columns, rows }
            }
            None => {
                let rows =
                    world.records(&sql::preview_topic(&name)).iter().map(|(_, record)| message(record)).collect();
                Shown { name, columns: ["key", "value", "headers"].map(String::from).into(), rows }
            }
        });
        super::print(match self.output.is_json() {
            true => format!("{{\n{}\n}}", sinks.map(|sink| sink.json()).collect::<Vec<_>>().join(",\n")),
            false => sinks.map(|sink| sink.text()).collect::<Vec<_>>().join("\n\n"),
        })
    }

    /// Returns the records' places by topic and offset.
    fn append_records(&self, job: &JobFile, world: &World) -> Result<BTreeMap<String, Vec<Place<'_>>>> {
        let mut places: BTreeMap<_, Vec<_>> = BTreeMap::new();
        job.sources.iter().for_each(|(name, source)| world.create_topic(&source.sample_topic(name), 1));
        for (name, file) in self.input.iter().filter(|(name, _)| !job.lookups.contains_key(name)) {
            let source = job.sources.get(name).ok_or_else(|| {
                let known: Vec<_> = job.sources.keys().chain(job.lookups.keys()).map(String::as_str).collect();
                let hint = nearest(name, known.iter().copied())
                    .map_or(format!("it has {}", known.join(", ")), |it| format!("did you mean {it}?"));
                Error::config(format!("the job has no source or lookup named {name}; {hint}"))
            })?;
            let topic = source.sample_topic(name);
            let places = places.entry(topic.clone()).or_default();
            for FileRecord { line, value } in read_file(file, &source.format, &source.columns).map_err(Error::config)? {
                world.append(
                    &topic,
                    0,
                    OwnedRecord { value: Some(value), timestamp: Some(world.now()), ..OwnedRecord::default() },
                );
                places.push(Place { file, line, on_error: source.on_error.into() });
            }
        }
        Ok(places)
    }

    fn fill(&self, lookup: &LookupRows) -> Result<()> {
        let name = crate::engine::Lookup::name(lookup);
        let Some((_, file)) = self.input.iter().rfind(|(given, _)| given == name) else {
            return Err(Error::config(format!(
                "the lookup {name} has no rows; give them as JSON Lines or CSV with --input {name}=FILE"
            )));
        };
        let is_csv = file.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("csv"));
        let format: Format =
            serde_json::from_value(if is_csv { "csv" } else { "json" }.into()).map_err(Error::config)?;
        let records = read_file(file, &format, lookup.columns()).map_err(Error::config)?;
        let filled = lookup.fill(&format.for_files(), records.iter().map(|record| &record.value));
        filled.map_err(|problem| Error::failed(format!("{}: {problem}", file.display())))
    }
}

/// Fails as the job would, or else lists the records that it would keep beside its results.
fn report_set_aside(world: &World, places: &BTreeMap<String, Vec<Place<'_>>>) -> Result<()> {
    let mut set_aside = world.set_aside();
    set_aside.sort_by_key(|it| (it.partition.clone(), it.record.offset));
    for it in set_aside {
        let Place { file, line, on_error } = places[&it.partition.topic][it.record.offset as usize];
        let place = format!("{}, line {line}", file.display());
        if on_error == OnError::Fail && matches!(it.cause, Cause::Failed | Cause::Refused) {
            return Err(Error::failed(format!(
                "{place}: {}; mend it, or set the source's on_error = \"dead-letter\"",
                it.reason
            )));
        }
        eprintln!("set aside ({}): {place}: {}", it.cause.name(), it.reason);
    }
    Ok(())
}

fn message(record: &OwnedRecord) -> String {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let headers = record.headers.iter().map(|(name, value)| (text(name), value.as_deref().map(text).into()));
    let (key, value) = (record.key.as_deref().map(text), record.value.as_deref().map(text));
    serde_json::json!({ "key": key, "value": value, "headers": headers.collect::<serde_json::Map<_, _>>() }).to_string()
}

/// The JSON of each of a row's columns. Raw values keep all the digits of a number.
fn cells<'a>(row: &'a str, columns: &[String]) -> Vec<&'a str> {
    let row: BTreeMap<String, &'a RawValue> = serde_json::from_str(row).unwrap_or_default();
    columns.iter().map(|name| row.get(name).copied().map_or("null", RawValue::get)).collect()
}

/// Puts groups, which have no order of their own, in the one that a reader expects.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Number(BigDecimal),
    Other(String),
    Null,
}

impl Rank {
    fn of(json: &str) -> Self {
        match json {
            "null" => Self::Null,
            _ => json.parse().map_or_else(|_| Self::Other(json.into()), Self::Number),
        }
    }
}

impl Shown {
    fn json(&self) -> String {
        let rows: Vec<_> = self.rows.iter().map(|row| format!("\n    {row}")).collect();
        format!("  {}: [{}\n  ]", serde_json::Value::from(self.name.as_str()), rows.join(","))
    }

    fn text(&self) -> String {
        let shown = |json: &str| match json {
            "null" => "NULL".into(),
            json => printable(&serde_json::from_str::<String>(json).unwrap_or_else(|_| json.to_owned())),
        };
        let rows = self.rows.iter().map(|row| cells(row, &self.columns).into_iter().map(shown).collect());
        let lines: Vec<Vec<String>> =
            std::iter::once(self.columns.iter().map(|name| printable(name)).collect()).chain(rows).collect();
        let width = |at: usize| lines.iter().map(|line| line[at].chars().count()).max().unwrap_or(0).min(200);
        let widths: Vec<_> = (0..self.columns.len()).map(width).collect();
        let mut text =
            format!("{} ({} {})", self.name, self.rows.len(), if self.rows.len() == 1 { "row" } else { "rows" });
        for line in &lines {
            let padded: Vec<_> = line.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}")).collect();
            let _ = write!(text, "\n  {}", padded.join("  ").trim_end());
        }
        text
    }
}
