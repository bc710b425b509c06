//! The job file: reading it, and saying where it is wrong.

mod document;
mod file;
mod values;

use std::path::Path;

pub(crate) use document::{Document, Mistake, nearest};
pub(crate) use file::{Emit, JobFile, LookupTable, Scope, SinkFormat, SinkTable, SourceTable, WindowTime};
pub(crate) use values::Repartition;

use crate::engine::Plan;
use crate::settings::{Offsets, Secret, Settings};
use crate::sql::{self, Purpose};
use crate::{Error, Result};

/// Reads and compiles a job file. Postgres is asked for the columns of lookups that declare none.
pub(crate) fn load(path: &Path) -> Result<Plan> {
    plan(path, true)
}

/// Like [`load`], without any service. Lookups that declare no columns are taken to have text ones.
pub(crate) fn load_offline(path: &Path) -> Result<Plan> {
    plan(path, false)
}

fn plan(path: &Path, online: bool) -> Result<Plan> {
    let document = Document::read(path)?;
    let mut job = document.parse(online)?;
    let settings = settings(&job, &document)?;
    if online {
        sql::describe_lookups(&mut job, &settings, &document)?;
    }
    let compiled = sql::compile(&job, Purpose::Run).map_err(|mistake| document.report(&mistake))?;
    let plan = Plan { settings, graph: compiled.graph };
    // The settings have passed, so what is left to refuse is a job that needs the ledger and has none.
    plan.check().map_err(|error| document.report(&Mistake::new(&["offsets"], error)))?;
    Ok(plan)
}

/// The JSON Schema of job files.
pub(crate) fn json_schema() -> String {
    let generator = schemars::generate::SchemaSettings::draft07().into_generator();
    format!("{:#}", generator.into_root_schema_for::<JobFile>().as_value())
}

fn settings(job: &JobFile, document: &Document) -> Result<Settings> {
    let mut settings = Settings::new(&job.name);
    // Checked after each step, so that a complaint is about the line that was just applied.
    let check = |settings: &Settings, keys: &[&str]| {
        settings.check().map_err(|error: Error| document.report(&Mistake::new(keys, error)))
    };
    check(&settings, &["name"])?;
    settings.file = Some(document.path().to_owned());
    settings.offsets = match job.offsets {
        file::OffsetStore::Postgres => Offsets::Postgres,
        file::OffsetStore::Kafka => Offsets::Kafka,
    };
    settings.listen = job.listen.as_ref().map(|address| address.0);
    settings.postgres_url = job.postgres.url.as_ref().filter(|url| !url.is_empty()).map(Secret::new);
    settings.kafka.brokers = job.kafka.brokers.as_ref().map(values::Brokers::joined).filter(|list| !list.is_empty());
    for (name, value) in &job.kafka.properties {
        settings.kafka.properties.insert(name.clone(), Secret::new(value.text()));
        check(&settings, &["kafka", "properties", name])?;
    }
    settings.interval = job.batch.interval.map(|interval| interval.0);
    check(&settings, &["batch", "interval"])?;
    settings.max_records = job.batch.max_records.unwrap_or(settings.max_records);
    check(&settings, &["batch", "max_records"])?;
    settings.max_bytes = job.batch.max_bytes.map_or(settings.max_bytes, |size| size.0);
    check(&settings, &["batch", "max_bytes"])?;
    settings.workers = job.batch.workers.unwrap_or(settings.workers);
    check(&settings, &["batch", "workers"])?;
    settings.max_reject_rate = job.dead_letters.max_rate.unwrap_or(settings.max_reject_rate);
    check(&settings, &["dead_letters", "max_rate"])?;
    settings.history = job.history.retention.map_or(settings.history, |span| span.0);
    settings.state_limit = job.state.max_size.map_or(settings.state_limit, |size| size.0);
    settings.shutdown_timeout = job.shutdown.timeout.map_or(settings.shutdown_timeout, |span| span.0);
    settings.stop_file = job.shutdown.file.as_ref().map(|file| document.folder().join(file));
    settings.stop_token = job.shutdown.token.as_ref().map(Secret::new);
    if job.shutdown.token.as_deref() == Some("") {
        return Err(
            document.report(&Mistake::new(&["shutdown", "token"], "the token is empty; give one, or remove the key"))
        );
    }
    settings.fill_from_environment();
    Ok(settings)
}
