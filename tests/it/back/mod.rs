//! Going back: `offsets reset`, `rewind`, `replay`, `state`, `dead-letters` and `outbox reset`.

mod dead_letters;
mod orders;
mod replay;
mod reset;
mod rewind;
mod stored;

use std::ops::Range;

use serde_json::json;

use crate::support::{Database, Record};

/// Records whose `n` counts up, with three names in turn.
fn numbers(range: Range<i64>) -> impl Iterator<Item = Record> {
    range.map(|n| Record::from(json!({ "n": n, "name": format!("name-{}", n % 3) })))
}

fn stored_offsets(database: &Database) -> Vec<i64> {
    let rows = database.rows("SELECT next_offset FROM onceflow.offsets ORDER BY topic, partition");
    rows.iter().map(|offset| offset.parse().unwrap()).collect()
}

fn last_batch(database: &Database) -> i64 {
    database.scalar("SELECT max(id) FROM onceflow.batches")
}

/// A source called `input`, of [`numbers`].
fn input(topic: &impl std::fmt::Display, more: &str) -> String {
    format!("[sources.input]\ntopic = '{topic}'\ncolumns = {{ n = 'bigint', name = 'text' }}\n{more}\n")
}

const SEEN: &str = "[sinks.seen]\ntable = 'seen'\nquery = 'SELECT n FROM input'\n";
const SUMS: &str = "[sinks.sums]\ntable = 'sums'\nquery = 'SELECT name, sum(n) AS total FROM input GROUP BY name'\n";

/// What [`SUMS`] should hold after the numbers in `series`.
fn sums_of(series: &str) -> String {
    format!("SELECT 'name-' || n % 3, sum(n) FROM {series} AS series (n) GROUP BY 1")
}
