//! `init`, which samples a topic and writes a job file that copies it to a table.

mod draft;
mod sample;

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use clap::Args;

use super::print;
use crate::format::{DecodeError, RegistrySettings, infer};
use crate::kafka::{Cluster, check_properties};
use crate::settings::{Secret, Settings};
use crate::sink::table::TableName;
use crate::{Error, Result};

pub(super) const EXAMPLES: &str = "Examples:
  onceflow init --topic orders -b localhost:9092 --output orders.toml
  onceflow init --topic bank.public.accounts --registry http://localhost:8081 --table accounts";

#[derive(Args)]
pub(super) struct Options {
    /// The topic to sample. Its oldest and newest records are read, and no offset is committed
    #[arg(short, long)]
    topic: String,
    /// Kafka's bootstrap servers. By default, those in KAFKA_BROKERS
    #[arg(short, long)]
    brokers: Option<String>,
    /// A Kafka client setting, by librdkafka's name. Secrets are not written to the job file
    #[arg(short = 'X', long = "property", value_name = "NAME=VALUE")]
    properties: Vec<String>,
    /// The schema registry, with user:password@ if it needs them. The password is not written to the job file
    #[arg(long, env = "SCHEMA_REGISTRY_URL", hide_env_values = true, value_name = "URL")]
    registry: Option<String>,
    /// A PEM file of the authorities to trust for the registry
    #[arg(long, value_name = "FILE")]
    registry_ca_file: Option<PathBuf>,
    /// The table to write. By default it is named after the topic
    #[arg(long)]
    table: Option<TableName>,
    /// Write the job to this new file, and not to stdout
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

impl Options {
    fn settings(&self) -> Result<Settings> {
        let mut settings = Settings::new("onceflow-init");
        settings.kafka.brokers.clone_from(&self.brokers);
        settings.fill_from_environment();
        if settings.kafka.brokers.is_none() {
            return Err(Error::config("no Kafka brokers are named; give --brokers, or set KAFKA_BROKERS"));
        }
        for property in &self.properties {
            let (name, value) = property
                .split_once('=')
                .ok_or_else(|| Error::config("a property has no value; write it like -X security.protocol=ssl"))?;
            settings.kafka.properties.insert(name.into(), Secret::new(value));
        }
        check_properties(&settings.kafka).map(|()| settings)
    }

    fn registry(&self) -> Option<RegistrySettings> {
        // The job file's paths start from its own folder.
        let ca_file = self.registry_ca_file.as_ref().map(|path| std::path::absolute(path).unwrap_or(path.clone()));
        Some(RegistrySettings { url: self.registry.clone()?, ca_file, ..RegistrySettings::default() })
    }
}

pub(super) fn init(options: &Options) -> Result<()> {
    let settings = options.settings()?;
    let samples = sample::read(&Cluster::connect(&settings)?, &options.topic)?;
    if samples.iter().all(|(_, value)| value.is_none()) {
        return Err(Error::failed(format!(
            "topic {} has no records to learn from; produce some, or write the job file by hand",
            options.topic
        )));
    }
    let inferred = infer(&samples, options.registry()).map_err(|error| match error {
        DecodeError::Config(_) => Error::config(error),
        _ => Error::failed(error),
    })?;
    let text = draft::job_file(options, &settings.kafka, &inferred, &samples);
    match &options.output {
        Some(path) => write_new(path, &text),
        None => print(text),
    }
}

fn write_new(path: &Path, text: &str) -> Result<()> {
    let shown = path.display();
    File::create_new(path).and_then(|mut file| writeln!(file, "{text}")).map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => Error::config(format!("{shown} exists already; name another file, or remove it")),
        _ => Error::failed(format!("cannot write {shown}: {error}")),
    })?;
    print(format_args!("wrote {shown}; check its types, set DATABASE_URL, and run `onceflow run {shown}`"))
}
