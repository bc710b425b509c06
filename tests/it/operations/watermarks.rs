//! What the metrics say of event time.

use super::Watched;
use crate::support::{Database, JobFile, Record, Topic};

#[test]
fn case_16_a_metric_names_the_quiet_partition_and_others_count_what_is_set_aside() {
    let (database, topic) = (Database::new(), Topic::new(3));
    let body = |idle_after: &str| {
        format!(
            "[sources.events]
             topic = '{topic}'
             columns = {{ at = {{ type = 'timestamptz', epoch = 's' }} }}
             event_time = {{ column = 'at', max_delay = '5s', idle_after = '{idle_after}' }}
             [sinks.counts]
             table = 'counts'
             window = {{ size = '10s' }}
             emit = 'final'
             query = 'SELECT window_start, count(*) AS n FROM events GROUP BY window_start'"
        )
    };
    let event = |partition, at: i64| Record::json(&serde_json::json!({"at": at})).partition(partition);
    let job = JobFile::new(&database, &body("1h"));
    topic.produce([event(0, 30), event(1, 3)]);
    let mut run = Watched::start(&job);
    run.wait_for("input_records_total", 2.0);
    run.wait_until("the empty partition is named", |http| {
        http.series("watermark_held_back", "partition=\"2\"") == [1.0]
    });
    assert_eq!(database.count("counts"), 0);
    run.process.kill();

    job.rewrite(&body("200ms"));
    let mut run = Watched::start(&job);
    let counts = "SELECT extract(epoch FROM window_start)::int, n FROM counts";
    database.wait_for_rows(counts, &["0|1"]);
    topic.produce([event(2, 4), event(2, 30_000_000_000)]);
    run.wait_for("late_records_total", 1.0);
    run.wait_until("the other is counted", |http| http.series("dead_letters_total", "cause=\"future\"") == [1.0]);
    let kept = database.rows(r#"SELECT partition, "offset", cause FROM onceflow.dead_letters ORDER BY 2"#);
    assert_eq!(kept, ["2|0|late", "2|1|future"]);
    assert_eq!(database.rows(counts), ["0|1"]);
}
