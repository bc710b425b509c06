//! Reads some records from both ends of each partition: the oldest may hold a CSV header, and the newest has today's fields.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::engine::{Log, Position, Receiver, TopicSelector, Wake};
use crate::format::Sample;
use crate::kafka::{Cluster, KafkaLog};
use crate::record::PartitionId;
use crate::{Record, Result, Start};

/// The limits on reading one end of the topic.
const MAX_RECORDS: usize = 1000;
const MAX_BYTES: usize = 32 << 20;
const MAX_WAIT: Duration = Duration::from_secs(20);

pub(super) fn read(cluster: &Arc<Cluster>, topic: &str) -> Result<Vec<Sample>> {
    let log = KafkaLog::new(cluster.clone(), &TopicSelector::Named(vec![topic.into()]), Start::Earliest)?;
    let ids: Vec<_> = log.partitions()?.into_iter().map(|partition| partition.id).collect();
    let (starts, ends) = (log.starts(&ids, true)?, log.ends(&ids)?);
    let spans = ids.into_iter().zip(starts).zip(ends).map(|((id, start), end)| (id, start.offset, end.unwrap_or(0)));
    let spans: Vec<_> = spans.filter(|(_, start, end)| start < end).take(MAX_RECORDS).collect();
    let each = MAX_RECORDS / spans.len().max(1);

    let oldest = spans.iter().map(|(id, start, _)| (id.clone(), Position::at(*start)));
    let newest = spans.iter().filter(|(_, start, end)| end - start > each as i64);
    let newest =
        newest.map(|(id, start, end)| (id.clone(), Position::at((end - each as i64).max(start + each as i64))));
    Ok([read_from(&log, oldest.collect(), each)?, read_from(&log, newest.collect(), each)?].concat())
}

fn read_from(log: &KafkaLog, places: Vec<(PartitionId, Position)>, each: usize) -> Result<Vec<Sample>> {
    if places.is_empty() {
        return Ok(Vec::new());
    }
    let (wake, started) = (Arc::<Wake>::default(), Instant::now());
    let mut reader = log.open(&places, &wake)?;
    let mut sampler = Sampler { samples: Vec::new(), wanted: vec![each; places.len()], bytes: 0 };
    while sampler.wants_more() && started.elapsed() < MAX_WAIT {
        let (rings, before) = (wake.rings(), sampler.samples.len());
        reader.poll(&mut sampler)?;
        if sampler.samples.len() == before {
            wake.wait(rings, Duration::from_millis(10));
        }
    }
    Ok(sampler.samples)
}

struct Sampler {
    samples: Vec<Sample>,
    /// How many more records each partition is to give.
    wanted: Vec<usize>,
    bytes: usize,
}

impl Sampler {
    fn wants_more(&self) -> bool {
        self.bytes < MAX_BYTES && self.wanted.iter().any(|wanted| *wanted > 0)
    }
}

impl Receiver for Sampler {
    fn records(&mut self, slot: usize, records: &[Record<'_>]) -> usize {
        let taken = &records[..records.len().min(self.wanted[slot])];
        self.wanted[slot] -= taken.len();
        self.bytes += taken.iter().map(Record::size).sum::<usize>();
        self.samples.extend(taken.iter().map(|record| (record.key.map(Vec::from), record.value.map(Vec::from))));
        taken.len()
    }

    fn advanced(&mut self, _: usize, _: Position) {}

    fn caught_up(&mut self, slot: usize) {
        self.wanted[slot] = 0;
    }
}
