//! A workload as a library job or a job file. Both fill the tables `copies`, `totals` and `timed`.

use std::time::Duration;

use super::workload::{Event, INPUT, Kind, Lanes, MAX_DELAY_MILLIS, OUTPUT, TICK, Timers, WINDOW_MILLIS, Workload};
use crate::engine::{Commit, Fault, Plan, Write};
use crate::{EventTime, EventWindows, Job, Message, OnError, Regroup, State, StateSpec, Stream, Table, Timestamp};

impl Workload {
    pub fn plan(&self) -> Plan {
        #[cfg(feature = "sql")]
        if self.is_sql {
            return self.job_file();
        }
        self.library_job()
    }

    #[cfg(feature = "sql")]
    fn job_file(&self) -> Plan {
        let only_if = |condition: bool, text: &str| if condition { text.to_owned() } else { String::new() };
        let interval = only_if(self.has_interval, "interval = '1s'");
        let promise = only_if(self.lanes == Lanes::PerPartition, "partitioned_by = ['k']");
        let repartition = only_if(self.lanes == Lanes::Regrouped, "repartition = 2");
        let timed = format!(
            "[sources.events.event_time]
             column = 'at'
             max_delay = '{MAX_DELAY_MILLIS}ms'
             idle_after = '1d'
             [sinks.timed]
             table = 'timed'
             window = {{ size = '{WINDOW_MILLIS}ms' }}
             emit = 'final'
             query = 'SELECT k, window_start, count(*) AS n FROM events WHERE kind <> 4 GROUP BY k, window_start'
             {repartition}"
        );
        let (timed, max_records) = (only_if(self.timers.is_some(), &timed), self.max_records);
        // A poison record's kind is 2, which divides by zero.
        let text = format!(
            "name = 'simulated'
             dead_letters.max_rate = 1.0
             [batch]
             max_records = {max_records}
             {interval}
             [sources.events]
             topic = '{INPUT}'
             format = 'csv'
             columns = {{ id = 'int', k = 'int', kind = 'int', at = {{ type = 'timestamptz', epoch = 'ms' }} }}
             on_error = 'dead-letter'
             {promise}
             {timed}
             [sinks.copies]
             table = 'copies'
             query = 'SELECT id, kind / 3 AS refused FROM events WHERE kind <> 4'
             [sinks.totals]
             table = 'totals'
             query = 'SELECT k, count(*) AS n, sum(id * 2 / (2 - kind)) AS total FROM events WHERE kind <> 4 GROUP BY k'
             {repartition}"
        );
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        crate::config::load_offline(file.path()).unwrap_or_else(|error| panic!("{error}"))
    }

    fn library_job(&self) -> Plan {
        let job = Job::new("simulated").max_records(self.max_records).max_reject_rate(1.0);
        let job = if self.has_interval { job.interval(TICK) } else { job };
        let mut events = job.kafka(INPUT).on_error(OnError::DeadLetter).decode(|record| {
            Some(Event::decode(record.value().unwrap()))
                .filter(|event| event.kind != Kind::Undecodable)
                .ok_or("garbled")
        });
        if self.timers == Some(Timers::EventWindows) {
            let policy = EventTime::max_delay(millis(MAX_DELAY_MILLIS)).idle_after(Duration::from_secs(86_400));
            events = events.event_time(policy, |event| Timestamp::from_millis(event.millis));
        }
        let events = events.filter(|event| event.kind != Kind::Last);
        let copies = events.clone().map(|event| (event.id, u8::from(event.kind == Kind::Refused)));
        copies.to_postgres(Table::append("copies").columns(["id", "refused"]));

        let keyed = match self.lanes {
            Lanes::PerPartition => events.partitioned_by(["key"], |event| event.key),
            _ => events.key_by(|event| event.key),
        };
        let mut keyed = keyed.map_values(|event| (event.id, event.kind == Kind::Poison));
        if self.lanes == Lanes::Regrouped {
            keyed = keyed.regroup(Regroup::new("by-key").partitions(2).columns(["key"]));
        }
        self.add_timers(keyed.clone().map_values(|_| 1));
        let totals = keyed.try_map_with_state("totals", |key, (id, poison), totals: &mut State<(i64, i64)>| {
            let (count, sum) = totals.or_default();
            (*count, *sum) = (*count + 1, *sum + i64::from(id));
            if poison { Err("poison") } else { Ok((*key, *count, *sum)) }
        });
        if self.writes_kafka {
            totals.clone().to_kafka(OUTPUT, |(key, count, _)| Message::bytes([count as u8]).key([key]));
        }
        totals.to_postgres(Table::upsert("totals", ["key"]).columns(["key", "count", "sum"]));
        job.builder.finish().expect("the job is sound")
    }

    fn add_timers(&self, ones: Stream<(u8, i64)>) {
        let added_up = Table::increment("timed", ["key"], ["count"]).columns(["key", "count"]);
        match self.timers {
            None => {}
            Some(Timers::Timeouts) => {
                let spec = StateSpec::new("visits").timeout(TICK).on_timeout(|key: &u8, count| Some((*key, count)));
                let ended = ones.map_with_state(spec, |_, one, count: &mut State<i64>| {
                    *count.or_default() += one;
                    None
                });
                ended.flatten().to_postgres(added_up);
            }
            Some(Timers::BatchWindows) => {
                ones.reduce_by_key_and_window("recent", |a, b| a + b, 2 * TICK, TICK).to_postgres(added_up);
            }
            Some(Timers::EventWindows) => ones
                .count_by_event_window("windows", EventWindows::tumbling(millis(WINDOW_MILLIS)))
                .map(|((key, window), count)| (key, window.start.millis(), count))
                .to_postgres(Table::append("timed").columns(["key", "start", "count"])),
        }
    }
}

/// What a constraint on the column `refused` would say.
pub(super) fn refusals(commit: &Commit) -> Vec<Fault> {
    let pieces = commit.writes.iter().filter_map(|write| match write {
        Write::Rows(rows) if rows.shape.columns[1].name == "refused" => Some(rows),
        _ => None,
    });
    let refused = pieces.flat_map(|rows| rows.iter()).filter(|row| row.cells().nth(1) == Some(Some(&b"1"[..])));
    refused.map(|row| Fault { origin: row.origin, reason: "refused".into() }).collect()
}

fn millis(count: i64) -> Duration {
    Duration::from_millis(count.unsigned_abs())
}
