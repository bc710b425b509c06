//! An aggregate's stored state, and which edits of the query keep it.
//!
//! - A group's value is a byte that says whether it has a row in the sink, and then its accumulators.
//! - A value that count(DISTINCT) has seen is an entry of its own, in its group's shard: `FE`, the
//!   accumulator's id, the group's key and the value.
//! - The key `FF` holds the [`Marker`]. When it is not the query's, every group is rewritten in one batch.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::accumulator::Groups;
use super::emit::Candidate;
use super::{Grouping, sessions};
use crate::bytes::Cursor;
use crate::sql::cells::Cells;
use crate::state::{Clock, StateSpec};

pub(super) const MEMBER: u8 = 0xFE;
pub(super) const MARKER_KEY: &[u8] = &[0xFF];

/// What a lane's groups were last written for.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Marker {
    /// A hash of how groups become rows, and of where those go.
    pub output: u64,
    /// The ids of the accumulators in a value, in order.
    pub accumulators: Vec<u32>,
}

impl Marker {
    pub fn encode(&self) -> Vec<u8> {
        self.output.to_le_bytes().into_iter().chain(self.accumulators.iter().flat_map(|id| id.to_le_bytes())).collect()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (output, ids) = bytes.split_first_chunk()?;
        Some(Self {
            output: u64::from_le_bytes(*output),
            accumulators: ids.as_chunks().0.iter().map(|id| u32::from_le_bytes(*id)).collect(),
        })
    }
}

/// What the entries mean.
#[derive(Serialize, Deserialize)]
struct Signature {
    aggregate: u32,
    window: Option<String>,
    group_by: Vec<String>,
    accumulators: Vec<String>,
}

impl Signature {
    fn accepts(&self, stored: &str) -> Result<(), String> {
        let stored = serde_json::from_str::<Self>(stored).ok().filter(|stored| stored.aggregate == self.aggregate);
        let window = |signature: &Self| signature.window.clone().unwrap_or_else(|| "none".into());
        let problem = match stored {
            None => "it is not the state of a job file's aggregate in this version's format".into(),
            Some(stored) if stored.window != self.window => {
                format!("the window was {}, and is now {}", window(&stored), window(self))
            }
            Some(stored) if stored.group_by != self.group_by => {
                format!(
                    "the query grouped by ({}), and now groups by ({})",
                    stored.group_by.join(", "),
                    self.group_by.join(", ")
                )
            }
            Some(stored) => match self.accumulators.iter().find(|needed| !stored.accumulators.contains(needed)) {
                Some(new) => format!("the query now needs {new}, which was not kept for the records read so far"),
                None => return Ok(()),
            },
        };
        Err(format!("{problem}. As a new sink with a new table, the query would count from now on"))
    }
}

pub fn state_spec(name: &str, grouping: &Arc<Grouping>) -> StateSpec {
    let mut accumulators: Vec<_> =
        grouping.accumulators.iter().map(|accumulator| accumulator.description.clone()).collect();
    accumulators.sort();
    let signature = Signature {
        aggregate: 1,
        window: grouping.window.map(|window| window.describe()),
        group_by: grouping.values.iter().map(|(description, _)| description.clone()).collect(),
        accumulators,
    };
    let clock = if grouping.window.is_some_and(|window| window.by_event_time) { Clock::Event } else { Clock::Batch };
    let mut spec = StateSpec::new(name, serde_json::to_string(&signature).expect("a signature is plain data"), clock);
    spec.accepts = Some(Arc::new(move |stored| signature.accepts(stored)));
    let grouping = grouping.clone();
    spec.show = Some(Arc::new(move |key, value| match key.first() {
        Some(MEMBER..) => (Value::Null, Value::Null),
        _ => show(&grouping, key, value)
            .unwrap_or_else(|| (format!("{key:02x?}").into(), "written by an earlier query".into())),
    }));
    spec
}

/// A group's GROUP BY values and results, or a list of a key's sessions.
fn show(grouping: &Grouping, key: &[u8], value: &[u8]) -> Option<(Value, Value)> {
    let pieces = match grouping.is_session() {
        true => {
            sessions::read(value).map(|session| session.map(|session| (key, session))).collect::<Option<Vec<_>>>()?
        }
        false => {
            let (start, values) = grouping.split(key)?;
            vec![(values, sessions::Session { start, end: grouping.end_of(start), value })]
        }
    };
    let (mut key, mut shown) = (serde_json::Map::new(), Vec::new());
    for (values, session) in pieces {
        let (mut groups, mut states) = (Groups::new(&grouping.accumulators), Cursor(session.value.get(1..)?));
        groups.grow(1);
        groups.merge(0, &mut states, &grouping.own_layout()).filter(|()| states.is_empty())?;
        let row = grouping
            .rows(
                &[Candidate { values, start: session.start, end: session.end, group: 0, written: false, gone: false }],
                &groups,
            )
            .ok()?;
        let mut results = serde_json::Map::new();
        for (at, (field, column)) in grouping.schema.fields().iter().zip(row.columns()).enumerate() {
            let in_key = grouping
                .parts
                .get(at)
                .is_some_and(|part| matches!(part, super::Part::Value(_)) || !grouping.is_session());
            let json = serde_json::from_str(&Cells::new(column, false).ok()?.json(0)).ok()?;
            if in_key { &mut key } else { &mut results }.insert(field.name().replace("Int64(1)", "*"), json);
        }
        shown.push(Value::from(results));
    }
    Some((key.into(), if grouping.is_session() { shown.into() } else { shown.pop()? }))
}

#[cfg(test)]
mod tests {
    /// Descriptions are printed by DataFusion. If an upgrade changes one, every stored state would be refused.
    #[test]
    fn the_signature_of_a_query_does_not_change() {
        let job = r#"
            name = "j"
            [sources.s]
            topic = "s"
            columns = { n = "int", price = "numeric(9,2)", word = "text", at = "timestamptz" }
            event_time = { column = "at", max_delay = "1s" }
            [sinks.out]
            table = "out"
            window = { size = "1m" }
            query = """SELECT window_start, upper(word), avg(n + 1), count(*) FILTER (WHERE price > 1.5) AS dear, last_value(at)
                       FROM s GROUP BY 1, 2"""
        "#;
        let compiled = crate::sql::compile(&toml::from_str(job).unwrap(), crate::sql::Purpose::Run).unwrap();
        let expected = serde_json::json!({
            "aggregate": 1,
            "window": "60000 ms every 60000 ms of event time",
            "group_by": ["upper(word): text"],
            "accumulators": [
                "count(CASE WHEN price > Decimal128(1.50,9,2) THEN Int64(1) END: integer)",
                "last(Boolean(true): boolean, at: timestamp(µs))",
                "sum(add(CAST(n AS Int64), Int64(1)): integer)",
            ],
        });
        assert_eq!(compiled.graph.states[0].1.signature, expected.to_string());
    }
}
