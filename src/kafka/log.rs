//! A source's topics as the engine's [`Log`].

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use regex::Regex;

use super::reader::KafkaReader;
use super::{Cluster, Place, TopicInfo};
use crate::engine::{Log, PartitionInfo, Position, Reader, TopicSelector, Wake};
use crate::record::PartitionId;
use crate::{Error, Result, Start};

/// Listing all topics is costly on a large cluster.
const LISTING_AGE: Duration = Duration::from_secs(3);
/// A reader whose topic is deleted pauses for at least this long before it could fetch from a new
/// one, so a look at the topic's id vouches for what is read until then.
const IDENTITY_AGE: Duration = Duration::from_millis(100);

enum Selection {
    Named(Vec<String>),
    Pattern { pattern: Regex, listed: Mutex<Option<(Instant, Vec<String>)>> },
}

pub(crate) struct KafkaLog {
    cluster: Arc<Cluster>,
    selection: Selection,
    start: Start,
    seen: Mutex<BTreeMap<String, TopicInfo>>,
    identities: Mutex<Identities>,
}

#[derive(Default)]
struct Identities {
    /// What each topic was when this process first saw it.
    first: BTreeMap<String, String>,
    confirmed_at: Option<Instant>,
}

/// A pattern that must match a topic's whole name.
pub(crate) fn topic_pattern(pattern: &str) -> Result<Regex> {
    Regex::new(&format!("^(?:{pattern})$"))
        .map_err(|error| Error::config(format!("the topic pattern {pattern:?} is not valid: {error}")))
}

impl KafkaLog {
    pub fn new(cluster: Arc<Cluster>, topics: &TopicSelector, start: Start) -> Result<Self> {
        let selection = match topics {
            TopicSelector::Named(names) => Selection::Named(names.clone()),
            TopicSelector::Pattern(pattern) => {
                Selection::Pattern { pattern: topic_pattern(pattern)?, listed: Mutex::default() }
            }
        };
        Ok(Self { cluster, selection, start, seen: Mutex::default(), identities: Mutex::default() })
    }

    fn names(&self) -> Result<Vec<String>> {
        let (pattern, listed) = match &self.selection {
            Selection::Named(names) => return Ok(names.clone()),
            Selection::Pattern { pattern, listed } => (pattern, listed),
        };
        let mut listed = listed.lock();
        if let Some((_, names)) = listed.as_ref().filter(|(at, _)| at.elapsed() < LISTING_AGE) {
            return Ok(names.clone());
        }
        let own = format!("{}.regroup.", self.cluster.settings.name);
        let mut names = self.cluster.topic_names()?;
        names.retain(|name| pattern.is_match(name) && !name.starts_with("__") && !name.starts_with(&own));
        Ok(listed.insert((Instant::now(), names)).1.clone())
    }
}

impl Log for KafkaLog {
    fn partitions(&self) -> Result<Vec<PartitionInfo>> {
        let names = self.names()?;
        let mut topics = self.cluster.describe(&names)?;
        let mut seen = self.seen.lock();
        if let (Selection::Named(_), Some(name)) =
            (&self.selection, names.iter().find(|name| !topics.contains_key(*name)))
        {
            // A broker that has just restarted may not know a topic yet.
            let missing = self.cluster.missing(name);
            return Err(if seen.contains_key(name) { Error::unavailable(missing) } else { missing });
        }
        for (name, topic) in &mut topics {
            self.identities.lock().first.entry(name.clone()).or_insert_with(|| topic.identity.clone());
            match seen.get(name) {
                // Likewise it may not know of its latest partitions.
                Some(known) if known.identity == topic.identity => {
                    topic.partitions = topic.partitions.max(known.partitions)
                }
                _ if topic.identity.ends_with("topic id none") => {
                    tracing::warn!(
                        "the broker offers no id for topic {name}, so it would go unnoticed if the topic were recreated"
                    );
                }
                _ => {}
            }
        }
        seen.clone_from(&topics);
        let partitions = topics.into_iter().flat_map(|(name, topic)| {
            (0..topic.partitions).map(move |number| PartitionInfo {
                id: PartitionId::new(&name, number),
                identity: Some(topic.identity.clone()),
            })
        });
        Ok(partitions.collect())
    }

    fn starts(&self, partitions: &[PartitionId], first_run: bool) -> Result<Vec<Position>> {
        let place = match &self.start {
            Start::Latest if first_run => Place::End,
            Start::At(time) if first_run => Place::Time(*time),
            _ => Place::Start,
        };
        let mut offsets = self.cluster.offsets(partitions, place)?;
        if let (Start::Offsets(given), true) = (&self.start, first_run) {
            let ends = self.cluster.offsets(partitions, Place::End)?;
            for (topic, number, offset) in given {
                let id = PartitionId::new(topic, *number);
                let unknown = || {
                    Error::config(format!(
                        "a start offset is given for {id}, which the source does not read; remove it"
                    ))
                };
                let index = partitions.iter().position(|known| *known == id).ok_or_else(unknown)?;
                let (first, end) = (offsets[index], ends[index]);
                if !(first..=end).contains(offset) {
                    return Err(Error::config(format!(
                        "the start offset {offset} is outside {id}; give one from {first} to {end}"
                    )));
                }
                offsets[index] = *offset;
            }
        }
        Ok(offsets.into_iter().map(Position::at).collect())
    }

    fn ends(&self, partitions: &[PartitionId]) -> Result<Vec<Option<i64>>> {
        Ok(self.cluster.offsets(partitions, Place::End)?.into_iter().map(Some).collect())
    }

    fn open(&self, partitions: &[(PartitionId, Position)], wake: &Arc<Wake>) -> Result<Box<dyn Reader>> {
        Ok(Box::new(KafkaReader::open(&self.cluster, partitions, wake)?))
    }

    fn confirm_identity(&self) -> Result<()> {
        let (asked, first) = match &*self.identities.lock() {
            Identities { confirmed_at: Some(at), .. } if at.elapsed() < IDENTITY_AGE => return Ok(()),
            Identities { first, .. } => (Instant::now(), first.clone()),
        };
        let topics = self.cluster.describe(&first.keys().cloned().collect::<Vec<_>>())?;
        // The error passes, because discovery compares with the ledger and names the remedy.
        if let Some((name, _)) = topics.iter().find(|(name, topic)| first.get(*name) != Some(&topic.identity)) {
            return Err(Error::unavailable(format!("topic {name} has been recreated; the batch was dropped")));
        }
        self.identities.lock().confirmed_at = Some(asked);
        Ok(())
    }

    fn replayable(&self) -> bool {
        true
    }
}
