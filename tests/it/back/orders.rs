//! A job with every kind of table, whose queries can be given a bug.

use std::collections::BTreeMap;
use std::ops::Range;

use serde_json::json;

use crate::support::{Database, Record, Topic};

const TABLES: [&str; 8] = ["lines", "latest", "totals", "overall", "hourly", "closed", "visits", "added"];

/// In order of time, with a pause after every forty. Every seventh has no name, and every fiftieth is no JSON.
pub fn orders(range: Range<i64>) -> impl Iterator<Item = Record> {
    range.map(|n| {
        let name = (n % 7 > 0).then(|| format!("name \"{}\"", n % 5));
        let at = onceflow::Timestamp::from_millis((n + n / 40 * 30) * 120_000);
        if n % 50 == 49 { Record::from("{") } else { json!({ "n": n, "name": name, "at": at }).into() }
    })
}

/// `filter` is the condition of every query. Those that are upserted delete rows too.
pub fn job(topic: &Topic, filter: &str) -> String {
    let from = format!("FROM orders WHERE {filter}");
    format!(
        "[batch]
         max_records = 17
         [sources.orders]
         topic = '{topic}'
         on_error = 'dead-letter'
         columns = {{ n = 'bigint', name = 'text', at = 'timestamptz' }}
         event_time = {{ column = 'at', max_delay = '10m' }}
         [sinks.lines]
         table = 'lines'
         query = 'SELECT n, name {from}'
         [sinks.latest]
         table = 'latest'
         key = ['digit']
         rewind = true
         query = 'SELECT n % 10 AS digit, n, at {from}'
         [sinks.totals]
         table = 'totals'
         query = 'SELECT name, sum(n) AS total, count(DISTINCT n % 11) AS kinds {from} GROUP BY name HAVING sum(n) % 3 > 0'
         [sinks.overall]
         table = 'overall'
         query = 'SELECT count(*) AS n, max(at) AS last {from}'
         [sinks.hourly]
         table = 'hourly'
         window = {{ size = '2h', slide = '1h' }}
         query = 'SELECT window_start, name, avg(n) AS mean {from} GROUP BY window_start, name'
         [sinks.closed]
         table = 'closed'
         window = {{ size = '1h' }}
         emit = 'final'
         query = 'SELECT window_start, count(*) AS n {from} GROUP BY window_start'
         [sinks.visits]
         table = 'visits'
         window = {{ gap = '25m' }}
         query = 'SELECT window_start, window_end, name, count(*) AS n {from} GROUP BY window_start, window_end, name'
         [sinks.added]
         table = 'added'
         scope = 'batch'
         key = ['name']
         increment = ['total']
         rewind = true
         query = 'SELECT name, sum(n) AS total {from} GROUP BY name'"
    )
}

/// Every table's rows as sorted JSON, less the columns in `without`, which is an array's contents.
pub fn tables(database: &Database, schema: &str, without: &str) -> BTreeMap<&'static str, Vec<String>> {
    let rows = |table| {
        database
            .rows(&format!("SELECT (to_jsonb(t) - '{{{without}}}'::text[])::text FROM {schema}.{table} t ORDER BY 1"))
    };
    TABLES.into_iter().map(|table| (table, rows(table))).collect()
}
