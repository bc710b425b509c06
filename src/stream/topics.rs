//! Which Kafka topics a source reads, and from where.

use crate::engine::TopicSelector;
use crate::{OnError, Start};

/// The topics of a Kafka source. A `&str` converts to the one topic of that name.
///
/// ```
/// use onceflow::{OnError, Start, Topics};
///
/// let topics = Topics::pattern("orders-.*").start(Start::Latest).on_error(OnError::DeadLetter);
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Topics {
    pub(super) selector: TopicSelector,
    pub(super) start: Start,
    pub(super) on_error: OnError,
}

impl Topics {
    /// These topics, which must exist. New partitions are found while the job runs.
    pub fn named(names: impl IntoIterator<Item: Into<String>>) -> Self {
        Self::select(TopicSelector::Named(names.into_iter().map(Into::into).collect()))
    }

    /// Every topic whose whole name matches a regular expression, also those that appear later.
    pub fn pattern(pattern: impl Into<String>) -> Self {
        Self::select(TopicSelector::Pattern(pattern.into()))
    }

    /// Where the job's first run begins. The default is [`Start::Earliest`].
    pub fn start(self, start: Start) -> Self {
        Self { start, ..self }
    }

    /// What to do with a record that cannot be processed. The default is [`OnError::Fail`].
    pub fn on_error(self, on_error: OnError) -> Self {
        Self { on_error, ..self }
    }

    fn select(selector: TopicSelector) -> Self {
        Self { selector, start: Start::default(), on_error: OnError::default() }
    }

    /// What the source is called in messages and metrics.
    pub(super) fn label(&self) -> String {
        match &self.selector {
            TopicSelector::Named(names) => names.join(","),
            TopicSelector::Pattern(pattern) => pattern.clone(),
        }
    }

    pub(super) fn check(&self) -> Result<(), String> {
        match &self.selector {
            TopicSelector::Named(names) if names.is_empty() => Err("a Kafka source names no topic; give one".into()),
            TopicSelector::Named(names) => names.iter().try_for_each(|name| check_topic_name(name)),
            TopicSelector::Pattern(pattern) => match regex::Regex::new(pattern) {
                Ok(_) => Ok(()),
                Err(error) => Err(format!("the topic pattern {pattern:?} is no regular expression: {error}")),
            },
        }
    }
}

impl From<&str> for Topics {
    fn from(name: &str) -> Self {
        Self::named([name])
    }
}

pub(crate) fn check_topic_name(name: &str) -> Result<(), String> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    match (1..=249).contains(&name.len()) && name.chars().all(allowed) {
        true => Ok(()),
        false => Err(format!("{name:?} cannot name a topic; use 1 to 249 letters, digits, '.', '_' or '-'")),
    }
}
