//! Appends every flight of `TOPIC`, and keeps delays by carrier and by tail number.

use onceflow::{Job, State, Stream, Table};
use serde::{Deserialize, Serialize};

#[derive(Clone, Deserialize, Serialize)]
struct Flight {
    id: i64,
    carrier: String,
    tailnum: Option<String>,
    dep_delay: Option<i32>,
}

#[derive(Default, Deserialize, Serialize)]
struct Delays {
    flights: i64,
    known: i64,
    total: i64,
}

pub fn job(name: &str) -> Option<Job> {
    (name == "flights").then(flights)
}

fn flights() -> Job {
    let topic = std::env::var("TOPIC").unwrap();
    let job = Job::new(&topic)
        .max_records(std::env::var("MAX_RECORDS").unwrap().parse().unwrap())
        .kafka_property("session.timeout.ms", "1500")
        .kafka_property("heartbeat.interval.ms", "200");
    let flights = job.kafka(topic.as_str()).json::<Flight>();
    keep_delays("carrier", flights.clone().map(|flight| (Some(flight.carrier), flight.dep_delay)));
    keep_delays("tailnum", flights.clone().map(|flight| (flight.tailnum, flight.dep_delay)));
    flights.to_postgres(
        Table::append("departures")
            .column("id", "bigint")
            .column("carrier", "text")
            .column("tailnum", "text")
            .column("dep_delay", "int"),
    );
    job
}

fn keep_delays(key: &str, delays: Stream<(Option<String>, Option<i32>)>) {
    let update = |key: &Option<String>, delay: Option<i32>, state: &mut State<Delays>| {
        let delays = state.or_default();
        delays.flights += 1;
        delays.known += i64::from(delay.is_some());
        delays.total += i64::from(delay.unwrap_or(0));
        let total = (delays.known > 0).then_some(delays.total);
        (key.clone(), delays.flights, total, total.map(|total| total as f64 / delays.known as f64))
    };
    let table = Table::upsert(format!("by_{key}"), [key])
        .column(key, "text")
        .column("flights", "bigint")
        .column("total", "bigint")
        .column("mean", "float8");
    delays.map_with_state(key, update).to_postgres(table);
}
