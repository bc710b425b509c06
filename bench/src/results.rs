//! Every figure measured, and their medians.

use crate::engine::Engine;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Metric {
    Warm,
    Wall,
    P50,
    P99,
    SmallBatch,
    Commit,
    FirstCommit,
    Idle,
    Cpu,
    Memory,
}

impl Metric {
    pub fn label(self) -> &'static str {
        match self {
            Self::Warm => "warm rate, M records/s",
            Self::Wall => "wall rate, M records/s",
            Self::P50 => "p50 latency, ms",
            Self::P99 => "p99 latency, ms",
            Self::SmallBatch => "batch of 100 keys, ms",
            Self::Commit => "one commit, ms",
            Self::FirstCommit => "launch to commit, s",
            Self::Idle => "idle CPU, % of a core",
            Self::Cpu => "CPU, s",
            Self::Memory => "peak memory, MiB",
        }
    }

    pub fn more_is_better(self) -> bool {
        matches!(self, Self::Warm | Self::Wall)
    }
}

/// What one run measured.
pub type Figures = Vec<(Metric, f64)>;

pub struct Sample {
    pub case: String,
    pub engine: Engine,
    pub metric: Metric,
    pub value: f64,
}

#[derive(Default)]
pub struct Results {
    pub samples: Vec<Sample>,
}

impl Results {
    pub fn add(&mut self, case: &str, engine: Engine, figures: Figures) {
        let shown = figures.iter().map(|(metric, value)| format!("{} {}", metric.label(), number(*value)));
        eprintln!("{case}, {}: {}", engine.label(), shown.collect::<Vec<_>>().join("; "));
        let sample = |(metric, value)| Sample { case: case.to_owned(), engine, metric, value };
        self.samples.extend(figures.into_iter().map(sample));
    }

    pub fn values(&self, case: &str, engine: Engine, metric: Metric) -> Vec<f64> {
        let wanted = |s: &&Sample| s.case == case && s.engine == engine && s.metric == metric;
        self.samples.iter().filter(wanted).map(|sample| sample.value).collect()
    }

    pub fn median(&self, case: &str, engine: Engine, metric: Metric) -> Option<f64> {
        Some(self.values(case, engine, metric)).filter(|values| !values.is_empty()).map(median)
    }

    /// The best of the peers' medians.
    pub fn best_peer(&self, case: &str, metric: Metric) -> Option<f64> {
        let peers = self.samples.iter().map(|sample| sample.engine).filter(|engine| engine.is_peer());
        let medians = peers.filter_map(|engine| self.median(case, engine, metric));
        medians.reduce(if metric.more_is_better() { f64::max } else { f64::min })
    }

    pub fn csv(&self) -> String {
        let line = |s: &Sample| format!("{:?},{:?},{:?},{}\n", s.case, s.engine.label(), s.metric.label(), s.value);
        "case,engine,metric,value\n".to_owned() + &self.samples.iter().map(line).collect::<String>()
    }
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    f64::midpoint(values[(values.len() - 1) / 2], values[values.len() / 2])
}

/// About three significant digits, which is more than repeats agree on.
pub fn number(value: f64) -> String {
    let decimals = [100.0, 10.0, 0.1].iter().filter(|&&limit| value < limit).count();
    format!("{value:.decimals$}")
}
