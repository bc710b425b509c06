//! What a batch records of its outputs, so that `rewind` does not depend on today's job to know them.

use serde::{Deserialize, Serialize};

use super::{Tables, Writes};
use crate::engine::Plan;
use crate::sink::SinkKind;
use crate::sink::table::Mode;

/// A kind of output, by how it is taken back.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum OutputKind {
    /// Appended rows that carry their batch's id.
    Tagged,
    /// Upserts with before-images.
    Imaged,
    Untagged,
    Unimaged,
    Topic,
    Files,
    /// User code, inside the transaction or outside it.
    Code,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Written {
    pub kind: OutputKind,
    /// A table with its schema, a topic, a directory, or the name of an output that runs code.
    pub name: String,
    /// For a table.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rows: Option<u64>,
}

/// Tables come first, in the order in which they are written.
pub(super) fn written(plan: &Plan, tables: &Tables, writes: &Writes) -> Vec<Written> {
    let to_tables = writes.rows.iter().map(|(sink, pieces)| {
        let table = &tables[sink];
        let kind = match table.sink.spec.mode {
            Mode::Append if pieces.iter().all(|piece| piece.shape.tagged) => OutputKind::Tagged,
            Mode::Append => OutputKind::Untagged,
            _ if table.before_images_of.is_some() => OutputKind::Imaged,
            _ => OutputKind::Unimaged,
        };
        Written { kind, name: table.target.sql(), rows: Some(pieces.iter().map(|piece| piece.len() as u64).sum()) }
    });
    let others = writes.parcels.iter().map(|parcel| parcel.sink).chain(writes.custom.iter().map(|custom| custom.sink));
    let others = others.collect::<std::collections::BTreeSet<_>>().into_iter().map(|sink| {
        let sink = &plan.graph.sinks[sink.0];
        let (kind, name) = match &sink.kind {
            SinkKind::Kafka { topic } | SinkKind::Regroup { topic } => (OutputKind::Topic, topic.clone()),
            SinkKind::Files { directory } => (OutputKind::Files, directory.display().to_string()),
            _ => (OutputKind::Code, sink.name.clone()),
        };
        Written { kind, name, rows: None }
    });
    to_tables.filter(|table| table.rows != Some(0)).chain(others).collect()
}
