//! Prometheus metrics. docs/metrics.md is their reference.
//!
//! Counters and histograms are updated once per batch. Gauges are worked out for each scrape, so
//! that none outlives its partition or its state.

use prometheus::core::Collector;
use prometheus::proto::{self, LabelPair, Metric, MetricFamily, MetricType};
use prometheus::{Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, Registry, TextEncoder};

use super::lag::PartitionLag;
use super::{Condition, Observer};
use crate::Timestamp;
use crate::engine::{BatchReport, Cause, Plan, StateSize};
use crate::record::PartitionId;
use crate::sink::SinkKind;

const BUCKETS: [f64; 18] =
    [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0, 300.0, 1800.0, 7200.0];

pub(super) struct Counters {
    registry: Registry,
    batches: IntCounter,
    records: IntCounterVec,
    bytes: IntCounter,
    /// By sink: the rows of a table, or the bytes of a topic or a folder.
    outputs: Vec<Option<IntCounter>>,
    /// In the order of [`Cause::ALL`].
    set_aside: [IntCounter; 4],
    phases: [Histogram; 3],
    duration: Histogram,
    delay: Histogram,
    latency: Histogram,
}

fn register<C: Collector + Clone + 'static>(registry: &Registry, collector: prometheus::Result<C>) -> C {
    let registered = collector.and_then(|made| registry.register(Box::new(made.clone())).map(|()| made));
    registered.expect("the metrics' names are valid and distinct")
}

impl Counters {
    pub fn new(plan: &Plan) -> Self {
        let registry = Registry::new();
        let options = |name: &str, help: &str| Opts::new(name, help).namespace("onceflow");
        let counter = |name, help| register(&registry, IntCounter::with_opts(options(name, help)));
        let counters = |name, label, help| register(&registry, IntCounterVec::new(options(name, help), &[label]));
        let buckets = |name, help| HistogramOpts::from(options(name, help)).buckets(BUCKETS.into());
        let histogram = |name, help| register(&registry, Histogram::with_opts(buckets(name, help)));
        #[cfg(target_os = "linux")]
        drop(registry.register(Box::new(prometheus::process_collector::ProcessCollector::for_self())));

        let rows = counters("output_rows_total", "sink", "Rows written to or deleted from a table.");
        let bytes = counters("output_bytes_total", "sink", "Bytes committed for a topic or a folder.");
        let outputs = plan.graph.sinks.iter().map(|sink| match sink.kind {
            SinkKind::Table(_) => Some(rows.with_label_values(&[&sink.name])),
            SinkKind::Custom | SinkKind::Effect => None,
            _ => Some(bytes.with_label_values(&[&sink.name])),
        });
        let late = counter("late_records_total", "Records that came too late for their windows.");
        let dead = counters("dead_letters_total", "cause", "Records that were stored as dead letters.");
        let phases = buckets("batch_phase_seconds", "The time that a batch spent in each phase.");
        let phases = register(&registry, HistogramVec::new(phases, &["phase"]));
        Self {
            batches: counter("batches_total", "Batches committed."),
            records: counters("input_records_total", "topic", "Records in committed batches."),
            bytes: counter("input_bytes_total", "Bytes of keys and values in committed batches."),
            outputs: outputs.collect(),
            set_aside: Cause::ALL.map(|cause| match cause {
                Cause::Late => late.clone(),
                _ => dead.with_label_values(&[cause.name()]),
            }),
            phases: ["read", "compute", "commit"].map(|phase| phases.with_label_values(&[phase])),
            duration: histogram("batch_duration_seconds", "The sum of a batch's phases."),
            delay: histogram("scheduling_delay_seconds", "From a batch's time to its start."),
            latency: histogram("end_to_end_latency_seconds", "From a batch's oldest record's timestamp to its commit."),
            registry: registry.clone(),
        }
    }

    pub fn add(&self, report: &BatchReport) {
        self.batches.inc();
        self.bytes.inc_by(report.bytes);
        for range in report.lanes.iter().flat_map(|lane| &lane.ranges) {
            self.records.with_label_values(&[&range.partition.topic]).inc_by(range.records);
        }
        for (sink, amount) in report.rows.iter().chain(&report.parcel_bytes) {
            self.outputs[sink.0].iter().for_each(|counter| counter.inc_by(*amount));
        }
        for (cause, counter) in Cause::ALL.iter().zip(&self.set_aside) {
            counter.inc_by(report.set_aside.get(cause).copied().unwrap_or(0));
        }
        let phases = [report.reading, report.computing, report.committing].map(|phase| phase.as_secs_f64());
        self.phases.iter().zip(phases).for_each(|(histogram, seconds)| histogram.observe(seconds));
        self.duration.observe(phases.iter().sum());
        self.delay.observe(report.delay.as_secs_f64());
        if let Some(oldest) = report.oldest_record {
            self.latency.observe(Timestamp::now().since(oldest).as_secs_f64());
        }
    }
}

/// Everything, in Prometheus's text format.
pub(super) fn render(observer: &Observer) -> prometheus::Result<String> {
    // A counter that appears with its first records would lose them to `rate`.
    for id in observer.shared.news().directory.keys() {
        observer.counters.records.with_label_values(&[&id.topic]);
    }
    let mut scrape = Scrape(observer.counters.registry.gather());
    scrape.add_lag(observer);
    scrape.add_facts(observer);
    for metric in scrape.0.iter_mut().flat_map(|family| family.mut_metric()) {
        let mut labels = metric.take_label();
        labels.insert(0, label("job_name", &observer.plan.settings.name));
        metric.set_label(labels);
    }
    TextEncoder::new().encode_to_string(&scrape.0)
}

type Sample = (Vec<LabelPair>, f64);

struct Scrape(Vec<MetricFamily>);

impl Scrape {
    fn add_lag(&mut self, observer: &Observer) {
        let lag = observer.lag.read(&observer.shared);
        let mut each = |name, help, value: fn(&PartitionLag) -> f64| {
            self.add(name, help, lag.partitions.iter().map(|partition| (labels_of(&partition.id), value(partition))));
        };
        each("lag_records", "Readable offsets beyond the committed one.", |lag| lag.records as f64);
        each("lag_seconds", "How long the oldest uncommitted record has waited.", |lag| lag.seconds);
        each("unreadable_records", "Offsets that an open transaction holds back.", |lag| lag.unreadable as f64);
        each("committed_offset", "The next offset to be committed.", |lag| lag.committed as f64);
        each("end_offset", "The end of what can be read.", |lag| lag.end as f64);
        self.add("lag_stale", "1 while the partitions' ends cannot be measured.", plain(f64::from(lag.stale)));
        self.add("lag_measured_timestamp_seconds", "When the ends were last measured.", instant(lag.measured_at));
    }

    fn add_facts(&mut self, observer: &Observer) {
        let (settings, status) = (&observer.plan.settings, observer.condition().status);
        let facts = observer.shared.facts.lock().clone();
        let last_commit = observer.tally.lock().last_commit;
        let outbox = observer.shared.news().view.map_or(0, |(_, view)| view.outbox_bytes);
        let interval = settings.interval.unwrap_or_default().as_secs_f64();
        let statuses = Condition::STATUSES.map(|word| (vec![label("status", word)], f64::from(word == status)));
        let states = |size: fn(&StateSize) -> u64| {
            facts.states.iter().map(move |state| (vec![label("state", &state.name)], size(state) as f64))
        };
        let holding_back = facts.holding_back.iter().map(|id| (labels_of(id), 1.0));

        self.add("info", "Always 1.", [(vec![label("version", env!("CARGO_PKG_VERSION"))], 1.0)]);
        self.add("status", "1 for what the instance is doing.", statuses);
        self.add("lanes", "Lanes that the instance holds.", plain(facts.lanes.len() as f64));
        self.add("batch_interval_seconds", "The batch interval, or 0 for continuous batches.", plain(interval));
        self.add("last_commit_timestamp_seconds", "When the instance last committed.", instant(last_commit));
        self.add("state_keys", "Keys in a state.", states(|state| state.keys));
        self.add("state_bytes", "Memory that a state takes.", states(|state| state.bytes));
        self.add("state_limit_bytes", "The state beyond which the instance stops.", plain(settings.state_limit as f64));
        self.add("watermark_timestamp_seconds", "The event time up to which windows close.", instant(facts.watermark));
        self.add("watermark_held_back", "1 for the partition that the watermark waits for.", holding_back);
        self.add("outbox_bytes", "Committed output that is still to be delivered.", plain(outbox as f64));
        self.add("retries_total", "Attempts that failed and were repeated.", plain(facts.retries as f64));
        self.add("rebalances_total", "Changes of the instance's lanes.", plain(facts.rebalances as f64));
    }

    /// A counter if its name ends in `_total`, and otherwise a gauge.
    fn add(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = Sample>) {
        let is_counter = name.ends_with("_total");
        let metric = |(labels, value): Sample| {
            let mut metric = Metric::from_label(labels);
            if is_counter {
                let mut counter = proto::Counter::default();
                counter.set_value(value);
                metric.set_counter(counter);
            } else {
                let mut gauge = proto::Gauge::default();
                gauge.set_value(value);
                metric.set_gauge(gauge);
            }
            metric
        };
        let metrics: Vec<_> = samples.into_iter().map(metric).collect();
        // The encoder refuses an empty family.
        if !metrics.is_empty() {
            let mut family = MetricFamily::default();
            family.set_name(format!("onceflow_{name}"));
            family.set_help(help.into());
            family.set_field_type(if is_counter { MetricType::COUNTER } else { MetricType::GAUGE });
            family.set_metric(metrics);
            self.0.push(family);
        }
    }
}

fn plain(value: f64) -> Option<Sample> {
    Some((Vec::new(), value))
}

fn instant(time: Option<Timestamp>) -> Option<Sample> {
    plain(time?.micros() as f64 / 1e6)
}

fn labels_of(id: &PartitionId) -> Vec<LabelPair> {
    vec![label("topic", &id.topic), label("partition", &id.number.to_string())]
}

fn label(name: &str, value: &str) -> LabelPair {
    let mut pair = LabelPair::default();
    pair.set_name(name.into());
    pair.set_value(value.into());
    pair
}
