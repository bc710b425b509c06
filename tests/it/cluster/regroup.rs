//! Event time across a repartition topic.

use serde_json::json;

use super::fleet::{Fleet, QUICK, kafka_table};
use crate::support::{Database, JobFile, Record, Topic, brokers};

/// Each partition covers the same hour, with a record every so many seconds. Read at equal rates,
/// the sparse ones run far ahead in event time.
const STEPS: [i64; 3] = [2, 9, 60];
const HOUR: i64 = 3600;

#[test]
fn catching_up_through_a_repartition_topic_makes_nothing_late() {
    let (database, topic) = (Database::new(), Topic::new(3));
    for (partition, step) in (0..).zip(STEPS) {
        let seconds = (0..HOUR).step_by(step as usize).chain([2 * HOUR]);
        topic.produce(seconds.map(|second| {
            let time = format!("2024-01-01T{:02}:{:02}:{:02}Z", second / HOUR, second / 60 % 60, second % 60);
            Record::json(&json!({ "at": time, "page": second % 7 })).partition(partition)
        }));
    }
    let body = format!(
        r#"
[batch]
max_records = 100
[history]
retention = "1s"
[sources.views]
topic = "{topic}"
format = "json"
columns = {{ at = "timestamptz", page = "bigint" }}
event_time = {{ column = "at", max_delay = "1s" }}
[sinks.counts]
table = "counts"
window = {{ size = "1m" }}
emit = "final"
repartition = true
query = "SELECT window_start, page, count(*) AS n FROM views GROUP BY window_start, page"
{}"#,
        kafka_table(QUICK)
    );
    let mut fleet = Fleet::new(JobFile::new(&database, &body));
    let regrouped = Topic::adopt(&brokers(), &format!("{}.regroup.counts", fleet.job.name()));
    (0..3).for_each(|_| fleet.add());
    fleet.wait_until("a window has closed", |_| database.count("counts") > 0);
    fleet.remove(1).kill();

    let expected = format!(
        "SELECT '2024-01-01 00:00Z'::timestamptz + second / 60 * interval '1 minute', second % 7, count(*)
         FROM unnest(ARRAY{STEPS:?}) step, generate_series(0, {HOUR} - 1, step) second GROUP BY 1, 2"
    );
    let windows = database.count(&format!("({expected}) e"));
    fleet.wait_until("the hour's windows have closed", |_| {
        assert_eq!(database.count("onceflow.dead_letters"), 0);
        database.count("counts") >= windows
    });
    database.assert_same_rows("SELECT window_start, page, n FROM counts", &expected);

    assert_eq!(regrouped.partitions(), 3);
    let spread = "SELECT count(DISTINCT (lane / 1000000, owner)) FROM onceflow.lanes";
    fleet.wait_until("both instances have lanes of both stages", |_| database.rows(spread) == ["4"]);
    fleet.wait_until("the topic is trimmed", |_| regrouped.read().is_empty());
}
