//! An aggregate whose keys repeat so rarely that records are no longer folded as they are read.

use serde_json::json;

use super::{Case, check, sinks};
use crate::support::{Database, JobFile, Topic};

#[test]
fn rare_repeats_are_merged_in_the_order_of_their_records() {
    let cases = [Case(
        "repeats",
        "",
        "SELECT k, count(*) AS n, sum(id) AS total, count(DISTINCT id % 2) AS parities, first_value(id) AS a, last_value(id) AS b
         FROM input GROUP BY k HAVING count(*) > 1",
        Some("SELECT k, count(*), sum(id), count(DISTINCT id % 2), min(id), max(id) FROM input GROUP BY k HAVING count(*) > 1"),
    )];
    let (database, topic, mut random) = (Database::new(), Topic::new(1), fastrand::Rng::with_seed(3));
    // Some keys have a byte that state escapes.
    let mut key = || format!("{}{}", random.u32(..150_000), if random.u16(..5000) == 0 { "\u{1}" } else { "" });
    let records: Vec<_> = (0..70_000).map(|id| (id, key())).collect();
    topic.produce(records.iter().map(|(id, k)| json!({ "id": id, "k": k })));
    database.execute("CREATE TABLE input (id bigint, k text)");
    let lines: String = records.iter().map(|(id, k)| format!("{id}\t{k}\n")).collect();
    database.copy_in("COPY input FROM STDIN", lines.as_bytes());

    let source = format!("[sources.input]\ntopic = '{topic}'\ncolumns = {{ id = 'bigint', k = 'text' }}");
    let batch = "[batch]\ninterval = '2s'\nmax_records = 55000";
    JobFile::new(&database, &format!("{source}\n{batch}\n{}", sinks(&cases))).catch_up();
    check(&database, &cases);
}
