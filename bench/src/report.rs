//! The results as Markdown: a table for each case, and the ratios that matter.

use std::collections::BTreeSet;

use clap::ValueEnum;
use indexmap::IndexSet;

use crate::engine::Engine;
use crate::results::{Metric, Results, median, number};
use crate::support::Database;
use crate::{Bench, alone, input};

pub fn markdown(bench: &Bench) -> String {
    let results = &bench.results;
    let cases: IndexSet<&str> = results.samples.iter().map(|sample| sample.case.as_str()).collect();
    let mut sections = vec![conditions(bench)];
    sections.extend(cases.iter().map(|case| case_table(results, case)));
    sections.push(ratios(results));
    sections.join("\n")
}

fn conditions(bench: &Bench) -> String {
    let cpus = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let postgres: String = Database::at(&crate::setting::<String>("DATABASE_URL"))
        .scalar("SELECT format('Postgres %s, fsync %s', split_part(version(), ' ', 2), current_setting('fsync'))");
    format!(
        "Medians of {} runs, with the lowest and highest in brackets. Scale {} (all keys: {}); \
         {} build; {} cores of {}; {postgres}.\n",
        bench.repeats,
        bench.scale,
        bench.scaled(input::MANY_USERS),
        if cfg!(debug_assertions) { "debug" } else { "release" },
        std::thread::available_parallelism().map_or(1, usize::from),
        model.map_or(std::env::consts::ARCH, |(_, model)| model),
    )
}

fn case_table(results: &Results, case: &str) -> String {
    let samples = || results.samples.iter().filter(|sample| sample.case == case);
    let metrics: BTreeSet<Metric> = samples().map(|sample| sample.metric).collect();
    let engines = Engine::value_variants().iter().filter(|&&e| samples().any(|s| s.engine == e));
    let rows = engines.map(|&engine| {
        let cells = metrics.iter().map(|&metric| spread(results.values(case, engine, metric)));
        [engine.label().to_owned()].into_iter().chain(cells).collect()
    });
    let header: Vec<&str> = ["engine"].into_iter().chain(metrics.iter().map(|m| m.label())).collect();
    table(case, &header, rows.collect())
}

fn spread(mut values: Vec<f64>) -> String {
    values.sort_by(f64::total_cmp);
    match values[..] {
        [] => "n/a".to_owned(),
        [only] => number(only),
        [low, .., high] => format!("{} ({} to {})", number(median(values)), number(low), number(high)),
    }
}

/// What one of onceflow's figures is divided by.
#[derive(Clone, Copy)]
enum Base {
    BestPeer,
    Engine(Engine),
    Case(&'static str),
}

const RATIOS: &[(&str, Metric, Base)] = &[
    ("totals", Metric::Warm, Base::BestPeer),
    ("totals", Metric::Warm, Base::Engine(Engine::Bare)),
    ("totals", Metric::Cpu, Base::BestPeer),
    ("totals", Metric::Memory, Base::BestPeer),
    ("state", Metric::Wall, Base::BestPeer),
    ("state", Metric::Cpu, Base::BestPeer),
    ("state", Metric::Memory, Base::BestPeer),
    ("copy", Metric::Warm, Base::BestPeer),
    ("copy", Metric::Cpu, Base::BestPeer),
    ("copy", Metric::Memory, Base::BestPeer),
    ("latency", Metric::P50, Base::BestPeer),
    ("latency", Metric::P99, Base::BestPeer),
    (alone::ALL_KEYS, Metric::SmallBatch, Base::Case(alone::FEW_KEYS)),
    (alone::ALL_KEYS, Metric::SmallBatch, Base::Engine(Engine::UpdateState)),
    (alone::ALL_KEYS, Metric::Memory, Base::Case(alone::TENTH_OF_THE_KEYS)),
    (alone::FULL_BACKLOG, Metric::Memory, Base::Case(alone::TENTH_OF_THE_BACKLOG)),
    (alone::MANY_PARTITIONS, Metric::Warm, Base::Case(alone::FULL_BACKLOG)),
];

fn ratios(results: &Results) -> String {
    let engines = [Engine::JobFile, Engine::Library];
    let rows = RATIOS.iter().filter_map(|&(case, metric, base)| {
        let ratios = engines.map(|engine| {
            let divisor = match base {
                Base::BestPeer => results.best_peer(case, metric),
                Base::Engine(other) => results.median(case, other, metric),
                Base::Case(other) => results.median(other, engine, metric),
            };
            Some(results.median(case, engine, metric)? / divisor?)
        });
        let against = match base {
            Base::BestPeer => "the best peer",
            Base::Engine(other) => other.label(),
            Base::Case(other) => other,
        };
        let figure = metric.label().split(',').next().unwrap_or_default();
        let cells = ratios.map(|ratio| ratio.map_or("n/a".to_owned(), |r| number(r) + "×"));
        let row = [case, figure, against].map(str::to_owned).into_iter().chain(cells);
        ratios.iter().any(Option::is_some).then(|| row.collect())
    });
    let header: Vec<&str> = ["case", "figure", "against"].into_iter().chain(engines.map(Engine::label)).collect();
    table("ratios", &header, rows.collect())
}

fn table(title: &str, header: &[&str], rows: Vec<Vec<String>>) -> String {
    if rows.is_empty() {
        return String::new();
    }
    let rows: String = rows.iter().map(|row| format!("| {} |\n", row.join(" | "))).collect();
    format!("### {title}\n\n| {} |\n|{}\n{rows}", header.join(" | "), "---|".repeat(header.len()))
}
