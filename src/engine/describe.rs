//! A plan in words: its sources, lanes, state, and what each output guarantees.

use super::{Input, Plan, TopicSelector};
use crate::Offsets;
use crate::sink::table::Mode;
use crate::sink::{Sink, SinkKind};

impl Plan {
    /// The topics that sinks and regroups write.
    pub fn written_topics(&self) -> Vec<String> {
        let mut topics: Vec<_> = self
            .graph
            .sinks
            .iter()
            .filter_map(|sink| match &sink.kind {
                SinkKind::Kafka { topic } | SinkKind::Regroup { topic } => Some(topic.clone()),
                _ => None,
            })
            .collect();
        topics.sort();
        topics.dedup();
        topics
    }

    /// One line for each part of the job.
    pub fn describe(&self) -> Vec<String> {
        let (settings, graph) = (&self.settings, &self.graph);
        let trigger = settings.interval.map_or("continuous batches".into(), |interval| {
            format!("a batch every {}", humantime::format_duration(interval))
        });
        let offsets = if settings.offsets == Offsets::Kafka { "Kafka" } else { "the ledger" };
        let mut lines = vec![format!("job {}: {trigger}, offsets in {offsets}", settings.name)];
        lines.extend(graph.sources.iter().map(|source| match &source.input {
            Input::Kafka { topics: TopicSelector::Named(names), .. } => {
                format!("source {}: reads {}", source.name, names.join(", "))
            }
            Input::Kafka { topics: TopicSelector::Pattern(pattern), .. } => {
                format!("source {}: reads topics that match {pattern}", source.name)
            }
            Input::Regroup { topic, .. } => format!("source {}: reads {topic}, in stage {}", source.name, source.stage),
            Input::Other(_) => format!("source {}", source.name),
        }));
        for (number, stage) in graph.stages.iter().enumerate() {
            let of = if graph.stages.len() > 1 { format!(" of stage {number}") } else { String::new() };
            let keyed = graph.sources.iter().any(|source| source.stage == number && source.keyed_partitions);
            lines.push(match &stage.single_lane {
                Some(reason) => format!("lanes{of}: one lane, because {reason}; further instances stand by"),
                None if keyed => format!("lanes{of}: one per partition, because the input is partitioned by the key; they spread over instances"),
                None => format!("lanes{of}: one per partition, because no step brings records together; they spread over instances"),
            });
        }
        lines.extend(graph.states.iter().map(|(_, state)| format!("state {}", state.name)));
        lines.extend(
            graph.sinks.iter().map(|sink| format!("sink {}: {}; {}", sink.name, action(sink), self.guarantee(sink))),
        );
        lines
    }

    fn guarantee(&self, sink: &Sink) -> &'static str {
        match (&sink.kind, self.settings.offsets) {
            (SinkKind::Effect, _) | (SinkKind::Files { .. }, Offsets::Kafka) => "at least once",
            (SinkKind::Kafka { .. } | SinkKind::Regroup { .. }, _) => "exactly once for read_committed readers",
            _ => "exactly once",
        }
    }
}

fn action(sink: &Sink) -> String {
    match &sink.kind {
        SinkKind::Table(table) => match (&table.spec.mode, &table.spec.name) {
            (Mode::Append, name) => format!("appends to table {name}"),
            (Mode::Upsert { key }, name) if key.is_empty() => format!("keeps the one row of table {name}"),
            (Mode::Upsert { key }, name) => format!("upserts into table {name} by ({})", key.join(", ")),
            (Mode::Increment { key, add }, name) => {
                format!("adds to ({}) of table {name} by ({})", add.join(", "), key.join(", "))
            }
        },
        SinkKind::Custom => "runs code in the batch's transaction".into(),
        SinkKind::Kafka { topic } | SinkKind::Regroup { topic } => format!("writes topic {topic}"),
        SinkKind::Files { directory } => format!("writes files in {}", directory.display()),
        SinkKind::Effect => "runs code before the commit".into(),
    }
}
