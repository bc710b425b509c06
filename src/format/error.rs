//! Why a record was not decoded, by what the caller does next.

use std::fmt;

/// A failure to decode. Its text holds no NUL and no secret.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum DecodeError {
    /// This record is at fault, and may be dead-lettered.
    BadRecord(String),
    /// The schema registry is away. The same record may decode later.
    Outage(String),
    /// The settings are at fault, and the job must stop.
    Config(String),
}

impl DecodeError {
    /// Says which part of the record was at fault.
    pub(super) fn within(self, part: &str) -> Self {
        match self {
            Self::BadRecord(reason) => Self::BadRecord(format!("{part}: {reason}")),
            other => other,
        }
    }
}

impl fmt::Display for DecodeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::BadRecord(text) | Self::Outage(text) | Self::Config(text)) = self;
        f.write_str(&text.replace('\0', "\\0"))
    }
}

impl std::error::Error for DecodeError {}

/// The start of a user's text, quoted and escaped for a message.
pub(super) fn excerpt(text: &str) -> String {
    const LONGEST: usize = 60;
    match text.char_indices().nth(LONGEST) {
        Some((cut, _)) => format!("{:?}...", &text[..cut]),
        None => format!("{text:?}"),
    }
}

/// The candidate that `word` is most likely a misspelling of.
pub(super) fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    candidates
        .into_iter()
        .map(|candidate| (strsim::damerau_levenshtein(&word, &candidate.to_lowercase()), candidate))
        .filter(|(distance, _)| *distance <= 2)
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, candidate)| candidate)
}
