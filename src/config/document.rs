//! A job file's text: its variables, and the lines of its keys.
//!
//! Errors give a line's number and never its text, which may hold a password.

use std::fmt::Display;
use std::ops::Range;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::JobFile;
use crate::{Error, Result};

const MAX_FILE_BYTES: u64 = 4 << 20;

/// Something wrong with the value of a key.
#[derive(Debug)]
pub(crate) struct Mistake {
    keys: Vec<String>,
    message: String,
}

impl Mistake {
    /// `keys` leads to the value from the top of the file. The last may be absent from it.
    pub fn new(keys: &[&str], message: impl Display) -> Self {
        Self { keys: keys.iter().map(|key| (*key).to_owned()).collect(), message: message.to_string() }
    }
}

/// A string whose variables were replaced.
struct Expansion {
    span: Range<usize>,
    /// Each value with the `${...}` that it came from.
    values: Vec<(String, String)>,
}

pub(crate) struct Document {
    path: PathBuf,
    text: String,
    expansions: std::cell::RefCell<Vec<Expansion>>,
}

impl Document {
    pub fn read(path: &Path) -> Result<Self> {
        let shown = path.display();
        let bytes =
            read_small(path).map_err(|error| Error::config(format!("cannot read the job file {shown}: {error}")))?;
        let (text, _, damaged) = encoding_rs::UTF_8.decode(&bytes);
        let document = Self {
            path: path.to_owned(),
            text: text.replace("\r\n", "\n").replace('\r', "\n"),
            expansions: Vec::new().into(),
        };
        let unreadable = document.text.find(|c| c == '\0' || damaged && c == char::REPLACEMENT_CHARACTER);
        match unreadable {
            Some(at) => Err(document.error_at(at..at, "this is not UTF-8 text; save the job file as UTF-8")),
            None => Ok(document),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// What the file's relative paths start from.
    pub fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(Path::new(""))
    }

    /// Without `services`, the variables that only say how to reach them may be unset.
    pub fn parse(&self, services: bool) -> Result<JobFile> {
        let located = |error: toml::de::Error| self.error_at(error.span().unwrap_or(0..0), suggest(error.message()));
        let mut table = DeTable::parse(&self.text).map_err(|error| self.syntax_error(&error))?;
        for (key, value) in table.get_mut().iter_mut() {
            let optional = !services && ["kafka", "postgres", "shutdown"].contains(&key.get_ref().as_ref());
            self.expand(value, optional)?;
        }
        let mut job = JobFile::deserialize(toml::de::Deserializer::from(table)).map_err(located)?;
        for source in job.sources.values_mut() {
            source.format.resolve_paths(self.folder());
        }
        for path in job.sinks.values_mut().filter_map(|sink| sink.path.as_mut()) {
            *path = self.folder().join(&path);
        }
        Ok(job)
    }

    pub fn report(&self, mistake: &Mistake) -> Error {
        let (mut span, mut found) = (0..0, 0);
        if let Ok(root) = DeTable::parse(&self.text) {
            let mut table = Some(root.get_ref());
            for name in &mistake.keys {
                let entry = table.and_then(|table| table.iter().find(|(key, _)| key.get_ref() == name));
                let Some((key, value)) = entry else { break };
                (span, table) = (key.span().start..value.span().end.max(key.span().end), value.get_ref().as_table());
                found += 1;
            }
        }
        match found {
            0 => self.error_at(span, &mistake.message),
            _ => self.error_at(span, format!("{}: {}", mistake.keys[..found].join("."), mistake.message)),
        }
    }

    /// Names what a word processor or a web page leaves in pasted text, which an editor does not show as wrong.
    fn syntax_error(&self, error: &toml::de::Error) -> Error {
        let span = error.span().unwrap_or(0..0);
        let number = self.text.bytes().take(span.start).filter(|byte| *byte == b'\n').count();
        let line = self.text.lines().nth(number).unwrap_or_default();
        let hint = if line.trim_start().starts_with("```") {
            "; remove the lines of backticks around the job"
        } else if line.contains(['\u{201c}', '\u{201d}', '\u{2018}', '\u{2019}']) {
            "; the line has curly quotes, so type straight ones"
        } else if line.contains(|c: char| !c.is_ascii() && c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}')) {
            "; the line has a no-break or zero-width space, so type its spaces again"
        } else {
            ""
        };
        self.error_at(span, format_args!("{}{hint}", error.message().trim_end()))
    }

    fn error_at(&self, span: Range<usize>, message: impl Display) -> Error {
        let mut message = message.to_string();
        let expansions = self.expansions.borrow();
        let near = expansions.iter().filter(|it| it.span.start <= span.end && span.start <= it.span.end);
        for (value, variable) in near.flat_map(|it| &it.values).filter(|(value, _)| !value.is_empty()) {
            message = message.replace(value, variable);
            if value.escape_debug().to_string() != *value {
                message = message.replace(format!("{value:?}").trim_matches('"'), variable);
            }
        }
        let line = 1 + self.text.bytes().take(span.start).filter(|byte| *byte == b'\n').count();
        Error::config(format!("{}, line {line}: {message}", self.path.display()))
    }

    fn expand(&self, value: &mut Spanned<DeValue<'_>>, optional: bool) -> Result<()> {
        let span = value.span();
        match value.get_mut() {
            DeValue::Table(table) => table.iter_mut().try_for_each(|(_, value)| self.expand(value, optional)),
            DeValue::Array(items) => items.iter_mut().try_for_each(|item| self.expand(item, optional)),
            DeValue::String(text) if text.contains("${") => {
                let mut values = Vec::new();
                match self.substitute(text, &mut values) {
                    Ok(expanded) => *text = expanded.into(),
                    Err(_) if optional => {}
                    Err(problem) => return Err(self.error_at(span, problem)),
                }
                self.expansions.borrow_mut().push(Expansion { span, values });
                Ok(())
            }
            _ => Ok(()),
        }
    }

    fn substitute(&self, mut text: &str, values: &mut Vec<(String, String)>) -> Result<String, String> {
        let mut out = String::new();
        while let Some((before, after)) = text.split_once("${") {
            out.push_str(before);
            if before.ends_with('$') {
                out.push('{');
                text = after;
                continue;
            }
            let (inside, rest) =
                after.split_once('}').ok_or("a `${` is never closed; write `$${` for these two characters")?;
            let value = self.variable(inside)?;
            out.push_str(&value);
            values.push((value, format!("${{{}}}", inside.split(":-").next().unwrap_or(inside))));
            text = rest;
        }
        Ok(out + text)
    }

    fn variable(&self, inside: &str) -> Result<String, String> {
        if let Some(file) = inside.strip_prefix("file:") {
            let bytes = read_small(&self.folder().join(file))
                .map_err(|error| format!("cannot read the file {file}: {error}"))?;
            let text = String::from_utf8(bytes).map_err(|_| format!("the file {file} is not UTF-8 text"))?;
            return Ok(text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).to_owned());
        }
        let (name, default) = inside.split_once(":-").map_or((inside, None), |(name, default)| (name, Some(default)));
        if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_') {
            return Err(
                "a variable is written ${NAME}, ${NAME:-default} or ${file:PATH}; write `$${` for these two characters"
                    .into(),
            );
        }
        let value = std::env::var(name).ok().filter(|value| !value.is_empty() || default.is_none());
        value.or(default.map(str::to_owned)).ok_or_else(|| {
            format!("the environment variable {name} is not set; set it, or give a default as in ${{{name}:-value}}")
        })
    }
}

fn read_small(path: &Path) -> std::io::Result<Vec<u8>> {
    use std::io::Read;
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(std::io::Error::other("it is larger than 4 MiB"));
    }
    Ok(bytes)
}

/// The candidate that `word` is most likely a slip for.
pub(crate) fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    let scored =
        candidates.into_iter().map(|candidate| (strsim::jaro_winkler(&word, &candidate.to_lowercase()), candidate));
    scored.filter(|(score, _)| *score > 0.8).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, candidate)| candidate)
}

/// Rewords serde's "unknown field `a`, expected one of `b`, `c`" and its like.
fn suggest(message: &str) -> String {
    let quoted: Vec<&str> = message.split('`').skip(1).step_by(2).collect();
    let what = match message.split(" `").next() {
        Some("unknown field") => "key",
        Some("unknown variant") => "value",
        Some("missing field") => return format!("the key `{}` is missing; add it", quoted.concat()),
        _ => return in_plain_words(message.trim_end()),
    };
    let Some((word, known)) = quoted.split_first() else { return message.to_owned() };
    match nearest(word, known.iter().copied()) {
        Some(likely) => format!("unknown {what} `{word}`; did you mean `{likely}`?"),
        None => format!("unknown {what} `{word}`; use one of {}", known.join(", ")),
    }
}

/// Rewords serde's "invalid type: string "a", expected a sequence" and its like.
fn in_plain_words(message: &str) -> String {
    let parts = message.strip_prefix("invalid type: ").or_else(|| message.strip_prefix("invalid value: "));
    let Some((found, wanted)) = parts.and_then(|parts| parts.rsplit_once(", expected ")) else {
        return message.to_owned();
    };
    let found = match found {
        "sequence" => "a list",
        "map" => "a table",
        value => value,
    };
    let wanted = match wanted {
        "a sequence" => "a list in brackets, like [\"a\", \"b\"]",
        "a string" | "path string" => "text in quotes",
        "a boolean" => "true or false, without quotes",
        "u64" | "usize" => "a whole number that is not negative, without quotes",
        "f64" => "a number, without quotes",
        table if table == "a map" || table.starts_with("struct ") => "a table of keys, like { key = \"value\" }",
        other => other,
    };
    format!("found {found}; write {wanted}")
}
