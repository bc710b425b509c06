//! The text of the job file that `init` writes.

use datafusion::sql::sqlparser::keywords::ALL_KEYWORDS;
use url::Url;

use super::Options;
use crate::format::{ColumnType, Inferred, Kind, RegistrySettings, Sample};
use crate::kafka::is_secret;
use crate::settings::KafkaSettings;

/// Leaves room, within Postgres's 63 bytes, for the number that tells equal names apart.
const MAX_NAME_BYTES: usize = 58;

pub(super) fn job_file(options: &Options, kafka: &KafkaSettings, inferred: &Inferred, samples: &[Sample]) -> String {
    let name = identifier(&options.topic, "events");
    let columns = column_names(inferred);
    let mut lines = vec![
        format!("# The types are guessed from {} sampled record(s). Check them before the first run.", samples.len()),
        format!("name = {}\n\n[kafka]", string(&name)),
        format!("brokers = {}", options.brokers.as_deref().map_or_else(|| variable("KAFKA_BROKERS"), string)),
    ];
    if !kafka.properties.is_empty() {
        lines.push("\n[kafka.properties]".into());
    }
    for (property, value) in &kafka.properties {
        let hidden = || variable(&format!("KAFKA_{}", property.replace('.', "_").to_uppercase()));
        lines.push(format!("{property:?} = {}", if is_secret(property) { hidden() } else { string(value.expose()) }));
    }
    lines.extend([
        format!("\n[postgres]\nurl = {}", variable("DATABASE_URL")),
        format!("\n[sources.{name}]\ntopic = {}", string(&options.topic)),
        format!("format = {}", format(inferred, samples)),
        "# on_error = \"dead-letter\"  # sets bad records aside; without it, one stops the job".into(),
        format!("\n[sources.{name}.columns]"),
    ]);
    if inferred.lacks_schema {
        lines.push(
            "# Debezium sent no schema, so decimals look like text, and dates and times like numbers.\n\
             # Give them their types, with the format's `decimals` and a time's `epoch`."
                .into(),
        );
    }
    for ((field, kind), column) in inferred.fields.iter().zip(&columns) {
        let key = if column.is_ascii() { column.clone() } else { string(column) };
        let mut line = format!("{key} = {}", declaration(column, field.as_deref(), kind, inferred.format.kind));
        if let Some((_, unit)) = inferred.epochs.iter().find(|(name, _)| field.as_ref() == Some(name)) {
            line += &format!("  # if a time: type = \"timestamptz\", epoch = \"{unit}\"");
        }
        lines.push(line);
    }

    let table = options.table.as_ref().map_or_else(|| name.clone(), ToString::to_string);
    lines.push(format!("\n[sinks.{name}]\ntable = {}", string(&table)));
    let column_of = |key: &String| inferred.fields.iter().position(|(field, _)| field.as_ref() == Some(key));
    let key: Option<Vec<_>> = inferred.key.iter().map(|key| Some(string(&columns[column_of(key)?]))).collect();
    lines.push(match key.filter(|key| !key.is_empty()) {
        Some(key) => format!("key = [{}]", key.join(", ")),
        None if inferred.format.envelope.is_some() => {
            "# key = [\"id\"]  # needed: the source table's primary key".into()
        }
        None => {
            format!("# key = [{}]  # keeps each key's last row; without it, rows are appended", string(&columns[0]))
        }
    });
    let is_keyword = ALL_KEYWORDS.contains(&name.to_uppercase().as_str());
    let from = if is_keyword { format!("\"{name}\"") } else { name };
    lines.push(format!("query = {}", string(&format!("SELECT * FROM {from}"))));
    lines.join("\n")
}

fn format(inferred: &Inferred, samples: &[Sample]) -> String {
    let format = &inferred.format;
    let kind = string(&format!("{:?}", format.kind).to_lowercase());
    let has_tombstones = format.envelope.is_none() && samples.iter().any(|(_, value)| value.is_none());
    let options = [
        format.delimiter.map(|delimiter| format!("delimiter = {}", string(&delimiter.to_string()))),
        format.header.map(|_| "header = \"skip\"".into()),
        format.fields.as_ref().map(|fields| format!("fields = {}", list(fields))),
        format.registry.as_ref().filter(|_| format.kind != Kind::Json).map(registry),
        format.envelope.map(|_| "envelope = \"debezium\"".into()),
        has_tombstones.then(|| "tombstones = \"skip\"".into()),
    ];
    match options.into_iter().flatten().collect::<Vec<_>>() {
        none if none.is_empty() => kind,
        options => format!("{{ type = {kind}, {} }}", options.join(", ")),
    }
}

fn registry(settings: &RegistrySettings) -> String {
    let mut url = Url::parse(&settings.url).expect("the registry has answered at this address");
    let username = percent_encoding::percent_decode_str(url.username()).decode_utf8_lossy().into_owned();
    url.set_username("").and(url.set_password(None)).expect("an HTTP address has a host");
    url.set_query(None);
    let mut text = format!("url = {}", string(url.as_str().trim_end_matches('/')));
    if !username.is_empty() {
        text += &format!(", username = {}, password = {}", string(&username), variable("SCHEMA_REGISTRY_PASSWORD"));
    }
    if let Some(path) = &settings.ca_file {
        text += &format!(", ca_file = {}", string(&path.to_string_lossy()));
    }
    format!("registry = {{ {text} }}")
}

fn declaration(column: &str, field: Option<&str>, kind: &ColumnType, format: Kind) -> String {
    let kind = string(&kind.to_string());
    let path = match field {
        Some(field) if field == column => return kind,
        Some(field) if field.is_empty() || field.contains('.') => list(&[field]),
        Some(field) => string(field),
        None if matches!(format, Kind::Text | Kind::Bytes) => return kind,
        None => string("."),
    };
    format!("{{ type = {kind}, path = {path} }}")
}

/// A different name for each field.
fn column_names(inferred: &Inferred) -> Vec<String> {
    // Postgres gives every table the first six, and windows add the others.
    let mut names: Vec<_> =
        ["tableoid", "xmin", "xmax", "cmin", "cmax", "ctid", "window_start", "window_end"].map(String::from).into();
    let reserved = names.len();
    for (field, _) in &inferred.fields {
        let base = field.as_ref().map_or_else(|| "value".into(), |field| identifier(field, "field"));
        let mut candidates = std::iter::once(base.clone()).chain((2..).map(|number| format!("{base}_{number}")));
        names.push(candidates.find(|name| !names.contains(name)).expect("there is always another number"));
    }
    names.split_off(reserved)
}

/// `text` in snake case, which SQL reads without quotes: `orderId` and `Order ID` give `order_id`.
fn identifier(text: &str, fallback: &str) -> String {
    let (mut name, mut previous) = (String::new(), ' ');
    for character in text.chars() {
        if character.is_alphabetic() || character.is_ascii_digit() {
            let starts_word = !previous.is_alphanumeric() || character.is_uppercase() && !previous.is_uppercase();
            name.extend((starts_word && !name.is_empty()).then_some('_'));
            name.extend(character.to_lowercase());
        }
        previous = character;
    }
    if !name.starts_with(char::is_alphabetic) {
        name = format!("{fallback}_{name}");
    }
    name[..name.floor_char_boundary(MAX_NAME_BYTES)].trim_end_matches('_').into()
}

/// A TOML string in which nothing is taken for a variable. JSON's escapes are all TOML's too.
fn string(text: &str) -> String {
    serde_json::Value::from(text.replace("${", "$${")).to_string().replace('\x7f', "\\u007f")
}

fn list(texts: &[impl AsRef<str>]) -> String {
    format!("[{}]", texts.iter().map(|text| string(text.as_ref())).collect::<Vec<_>>().join(", "))
}

fn variable(name: &str) -> String {
    format!("\"${{{name}}}\"")
}
