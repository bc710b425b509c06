//! Bringing equal keys together across instances, through a topic of the job's own.

use super::source::Undecoded;
use super::topics::check_topic_name;
use super::{Key, Lineage, Message, Source, Step, Stored, Stream};
use crate::engine::Input;
use crate::state::codec;
use crate::{OnError, Record, Timestamp};

/// The name and options of a [`Stream::regroup`]. A `&str` converts to one without options.
#[derive(Debug, Clone)]
#[must_use]
pub struct Regroup {
    name: String,
    partitions: Option<i32>,
    columns: Vec<String>,
}

impl Regroup {
    /// The topic is called `JOB.regroup.NAME`. It is created and trimmed for you.
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), partitions: None, columns: Vec::new() }
    }

    /// How many partitions the topic gets, and so over how many instances later steps can spread.
    pub fn partitions(self, partitions: i32) -> Self {
        Self { partitions: Some(partitions), ..self }
    }

    /// What your tables call the key. An upsert whose key includes all these needs no single lane.
    pub fn columns(self, columns: impl IntoIterator<Item: Into<String>>) -> Self {
        Self { columns: columns.into_iter().map(Into::into).collect(), ..self }
    }
}

impl From<&str> for Regroup {
    fn from(name: &str) -> Self {
        Self::new(name)
    }
}

impl<K: Key, V: Stored> Stream<(K, V)> {
    /// Sends the pairs through a repartition topic by their key, exactly once and with their event
    /// times. Keyed steps after it spread over instances, as after
    /// [`partitioned_by`](Stream::partitioned_by). The pairs arrive in a later batch.
    pub fn regroup(self, regroup: impl Into<Regroup>) -> Self {
        let Regroup { name, partitions, columns } = regroup.into();
        let (step, before) = (Step::named("regroup", &name), &self.lineage);
        let (sink, input, is_taken, on_error) = self.builder.edit(|draft| {
            let graph = &mut draft.graph;
            let is_taken = graph.sinks.iter().any(|sink| sink.name == name)
                || graph.sources.iter().any(|source| source.name == name);
            let all_keep = before.sources.iter().all(|&source| graph.sources[source].on_error == OnError::DeadLetter);
            let (sink, input) = graph.add_regroup(&draft.settings.name, &name, before.stage, partitions);
            (sink, input, is_taken, if all_keep { OnError::DeadLetter } else { OnError::Fail })
        });
        let Input::Regroup { topic, .. } = &input else { unreachable!("a regroup's input is its topic") };
        if let Err(problem) = check_topic_name(topic) {
            self.mistake(&step, problem);
        } else if is_taken {
            self.mistake(&step, "an input, an output or another regroup has that name; choose another");
        } else if partitions.is_some_and(|partitions| partitions < 1) {
            self.mistake(&step, "its topic needs at least 1 partition");
        }

        let is_timed = !before.timed_by.is_empty();
        self.send(step.clone(), sink, topic, move |(key, value), meta| {
            let mut encoded = (Vec::new(), Vec::new());
            codec::encode(&key, &mut encoded.0)?;
            codec::encode(&(is_timed.then_some(meta.time.micros()), value), &mut encoded.1)?;
            Ok(Message::bytes(encoded.1).key(encoded.0))
        });

        let source = Source::new(&self.builder, name, input, before.stage + 1).on_error(on_error);
        let read = source.decode_records(move || {
            move |record: &Record<'_>| decode::<K, V>(record, is_timed).map_err(Undecoded::Record)
        });
        let own = read.lineage.sources[0];
        let mut lineage = Lineage { key_promised: true, promised_columns: columns, ..read.lineage.indirect() };
        if !is_timed {
            return read.convert(lineage, |(_, pair)| pair);
        }
        self.builder.edit(|draft| {
            draft.graph.sources[own].event_time = draft.graph.sources[before.timed_by[0]].event_time.clone()
        });
        lineage.timed_by = [&before.timed_by[..], &[own]].concat();
        read.admit(step, lineage.clone(), |(time, _)| *time).0.convert(lineage, |(_, pair)| pair)
    }
}

fn decode<K: Key, V: Stored>(record: &Record<'_>, is_timed: bool) -> Result<(Timestamp, (K, V)), String> {
    let (time, value): (Option<i64>, V) = codec::decode(record.value.unwrap_or_default())?;
    if is_timed && time.is_none() {
        return Err("it was regrouped without an event time; let the earlier code drain the topic first".into());
    }
    Ok((time.map_or(Timestamp::MIN, Timestamp::from_micros), (codec::decode(record.key.unwrap_or_default())?, value)))
}
