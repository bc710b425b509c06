//! Kafka topics as outputs.

use std::sync::Arc;

use serde::Serialize;

use super::machine::attempt;
use super::topics::check_topic_name;
use super::{Meta, Push, Step, Stream};
use crate::Timestamp;
use crate::engine::{SinkId, Task};
use crate::record::{Header, OwnedRecord};
use crate::sink::{self, Messages, SinkKind};

/// A message for [`Stream::to_kafka`]. It may have up to 1,000,000 bytes.
///
/// ```
/// let message = onceflow::Message::json(&[1, 2]).key("ann").header("source", "billing");
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Message {
    key: Option<Vec<u8>>,
    value: Result<Option<Vec<u8>>, String>,
    headers: Vec<Header>,
    timestamp: Option<Timestamp>,
}

impl Message {
    /// A message whose value is these bytes.
    pub fn bytes(value: impl Into<Vec<u8>>) -> Self {
        Self { value: Ok(Some(value.into())), ..Self::tombstone() }
    }

    /// A message whose value is this text, in UTF-8.
    pub fn text(value: impl Into<String>) -> Self {
        Self::bytes(value.into())
    }

    /// A message whose value is a JSON document. A value that has none is a fault of its record.
    pub fn json(value: &(impl Serialize + ?Sized)) -> Self {
        let value = serde_json::to_vec(value).map(Some).map_err(|error| format!("the value is not JSON: {error}"));
        Self { value, ..Self::tombstone() }
    }

    /// A message without a value.
    pub fn tombstone() -> Self {
        Self { key: None, value: Ok(None), headers: Vec::new(), timestamp: None }
    }

    /// Sets the key, which chooses the partition as Java's producer would.
    pub fn key(self, key: impl Into<Vec<u8>>) -> Self {
        Self { key: Some(key.into()), ..self }
    }

    /// Adds a header.
    pub fn header(mut self, name: impl Into<String>, value: impl Into<Vec<u8>>) -> Self {
        self.headers.push((name.into().into_bytes(), Some(value.into())));
        self
    }

    /// Sets the timestamp, which must be after 1970. The default is the time of delivery.
    pub fn timestamp(self, timestamp: Timestamp) -> Self {
        Self { timestamp: Some(timestamp), ..self }
    }

    pub(crate) fn into_record(self) -> Result<OwnedRecord, String> {
        let Self { key, value, headers, timestamp } = self;
        Ok(OwnedRecord { offset: 0, timestamp, key, value: value?, headers })
    }
}

impl<T: Send + 'static> Stream<T> {
    /// Sends a message for each item to a topic that exists, exactly once for readers that use
    /// `isolation.level=read_committed`.
    ///
    /// ```
    /// use onceflow::{Job, Message};
    ///
    /// let job = Job::new("shout");
    /// job.kafka("lines").text().to_kafka("loud", |line| Message::text(line.to_uppercase()));
    /// ```
    pub fn to_kafka(self, topic: &str, message: impl Fn(T) -> Message + Send + Sync + 'static) {
        let step = Step::named("to_kafka", topic);
        if let Err(problem) = check_topic_name(topic) {
            self.mistake(&step, problem);
        }
        let sink = self.builder.edit(|draft| draft.add_sink(topic, SinkKind::Kafka { topic: topic.into() }));
        self.send(step, sink, topic, move |item, _| Ok(message(item)));
    }

    pub(super) fn send(
        &self,
        step: Step,
        sink: SinkId,
        topic: &str,
        message: impl Fn(T, &Meta) -> Result<Message, String> + Send + Sync + 'static,
    ) {
        let (code, topic) = (Arc::new((step, message)), topic.to_owned());
        self.attach(move |_| Sending { code: code.clone(), messages: Messages::new(sink, &topic) });
    }
}

struct Sending<F> {
    code: Arc<(Step, F)>,
    messages: Messages,
}

impl<T, F: Fn(T, &Meta) -> Result<Message, String>> Push<T> for Sending<F> {
    fn push(&mut self, item: T, meta: &Meta, task: &mut Task<'_>) {
        let (step, message) = &*self.code;
        let Some(Message { key, value, headers, timestamp }) = attempt(meta.origin, step, task, || message(item, meta))
        else {
            return;
        };
        let pushed = value.and_then(|value| match timestamp {
            Some(time) if time.millis() <= 0 => Err(format!("the timestamp {time} is not after the start of 1970")),
            _ => {
                let (key, value) = (key.as_deref(), value.as_deref());
                self.messages.push(&sink::Message { key, value, headers, timestamp, ..Default::default() }, task)
            }
        });
        if let Err(problem) = pushed {
            task.fault(meta.origin, step, problem);
        }
    }

    fn finish(mut self: Box<Self>, task: &mut Task<'_>) {
        self.messages.flush(task);
    }
}
