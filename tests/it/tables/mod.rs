//! Postgres tables as sinks: their shapes, the rows that they refuse, and what stands between them and a job.

mod bad_records;
mod constraints;
mod outages;
mod pieces;
mod shapes;

use onceflow::Job;

use crate::support::{Database, Topic, brokers, unique};

/// A job that keeps dead letters, with the source `input` and one sink. More keys of the sink may follow.
fn job_body(topic: &Topic, columns: &str, table: &str, query: &str) -> String {
    format!(
        "[sources.input]
        topic = '{topic}'
        on_error = 'dead-letter'
        columns = {{ {columns} }}
        {}",
        sink("first", table, query)
    )
}

fn sink(name: &str, table: &str, query: &str) -> String {
    format!("\n[sinks.{name}]\ntable = '{table}'\nquery = '''\n{query}\n'''\n")
}

pub fn library_job(database: &Database) -> Job {
    Job::new(unique("job")).brokers(brokers()).postgres_url(database.url())
}

/// The sum of the stored offsets.
fn committed(database: &Database) -> i64 {
    database.scalar("SELECT coalesce(sum(next_offset), 0) FROM onceflow.offsets")
}

/// Asserts that just these offsets were dead-lettered, each for a reason with the given words.
#[track_caller]
pub fn assert_dead_letters(database: &Database, expected: &[(i64, &str)]) {
    let found = database.rows("SELECT \"offset\", reason FROM onceflow.dead_letters ORDER BY 1");
    let matches =
        |(row, (offset, words)): (&String, &(i64, &str))| row.starts_with(&format!("{offset}|")) && row.contains(words);
    assert!(found.len() == expected.len() && found.iter().zip(expected).all(matches), "{found:#?}");
}
