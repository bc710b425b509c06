//! Versions of a job, for the tests of upgrades and timers. They read `TOPIC`, and are named after it.

use std::time::Duration;

use onceflow::{Job, State, StateSpec, Stream, Table};
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize)]
struct Count {
    n: i64,
}

#[derive(Default, Serialize, Deserialize)]
struct CountAndLetters {
    n: i64,
    #[serde(default)]
    letters: usize,
}

#[derive(Default, Serialize, Deserialize)]
struct CountAsText {
    n: String,
}

/// Text, or the number that earlier versions stored.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Migrating {
    Text(CountAsText),
    Number(Count),
}

type Words = Stream<(String, ())>;

fn count_by(step: i64, name: &str, words: Words) -> Stream<(String, i64)> {
    words.map_with_state(name, move |word, (), count: &mut State<Count>| {
        count.or_default().n += step;
        (word.clone(), count.or_default().n)
    })
}

fn table(name: &str) -> Table {
    Table::upsert(name, ["word"]).column("word", "text").column("n", "bigint")
}

pub fn job(name: &str) -> Option<Job> {
    let version = name.strip_prefix("library-")?;
    let topic = std::env::var("TOPIC").expect("TOPIC is set");
    let job =
        Job::new(&topic).kafka_property("session.timeout.ms", "1500").kafka_property("heartbeat.interval.ms", "200");
    let job = if version == "new-setting" { job.interval(Duration::from_millis(50)).max_records(1) } else { job };
    let words: Words = job.kafka(topic.as_str()).text().map(|word| (word, ()));
    let counts = match version {
        "count" | "new-setting" => count_by(1, "count", words),
        "new-logic" => count_by(10, "count", words),
        "added-field" => words.map_with_state("count", |word, (), count: &mut State<CountAndLetters>| {
            let count = count.or_default();
            (count.n, count.letters) = (count.n + 1, count.letters + word.len());
            (word.clone(), count.n + 1000 * count.letters as i64)
        }),
        "changed-type" => words.map_with_state("count", |word, (), count: &mut State<CountAsText>| {
            count.or_default().n.push('1');
            (word.clone(), -1)
        }),
        "migrated" => words.map_with_state("count", |word, (), count: &mut State<Migrating>| {
            let n = 1 + match count.remove() {
                Some(Migrating::Text(count)) => count.n.parse().expect("a number"),
                Some(Migrating::Number(count)) => count.n,
                None => 0,
            };
            count.update(Migrating::Text(CountAsText { n: n.to_string() }));
            (word.clone(), n)
        }),
        "edited" => {
            count_by(2, "doubled", words.clone()).to_postgres(table("doubled"));
            count_by(1, "count", words.filter(|(word, ())| word != "noise"))
        }
        "renamed" => count_by(1, "tally", words),
        "timeout" => {
            let spec = StateSpec::new("open")
                .timeout(Duration::from_secs(3))
                .on_timeout(|word: &String, ()| (word.clone(), 1));
            let events = words.map_with_state(spec, |word, (), open| {
                open.update(());
                (word.clone(), 0)
            });
            events.to_postgres(Table::append("events").column("word", "text").column("timed_out", "int"));
            return Some(job);
        }
        _ => return None,
    };
    counts.to_postgres(table("counts"));
    Some(job)
}
