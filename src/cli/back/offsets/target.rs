//! Which partitions `offsets reset` moves, and where to.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use clap::Args;

use crate::kafka::{Cluster, Place};
use crate::record::PartitionId;
use crate::{Error, Result, Timestamp};

#[derive(Args)]
#[group(required = true, multiple = false)]
pub(super) struct Target {
    /// To the oldest record that Kafka has
    #[arg(long)]
    to_earliest: bool,
    /// To after the newest record
    #[arg(long)]
    to_latest: bool,
    /// To this offset, or the nearest that the partition has
    #[arg(long, value_name = "OFFSET", value_parser = clap::value_parser!(i64).range(0..))]
    to_offset: Option<i64>,
    /// To the first record at or after this time, or else the partition's end
    #[arg(long, value_name = "TIME")]
    to_datetime: Option<Timestamp>,
    /// By this many offsets; a negative number goes back
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    shift_by: Option<i64>,
    /// To the offsets in a file with lines of topic,partition,offset
    #[arg(long, value_name = "FILE", conflicts_with = "topic")]
    from_file: Option<PathBuf>,
}

/// A topic, or some of its partitions: `orders` or `orders:0,1`.
#[derive(Clone)]
pub(super) struct Scope {
    topic: String,
    numbers: Option<Vec<i32>>,
}

impl FromStr for Scope {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let Some((topic, numbers)) = text.split_once(':') else {
            return Ok(Self { topic: text.into(), numbers: None });
        };
        let numbers = numbers.split(',').map(|number| number.trim().parse()).collect::<Result<_, _>>();
        Ok(Self { topic: topic.into(), numbers: Some(numbers.map_err(|_| "write orders or orders:0,1")?) })
    }
}

impl Target {
    /// The offset asked for in each chosen partition. `current` has every partition that the job reads.
    pub fn resolve(
        &self,
        cluster: &Cluster,
        scopes: &[Scope],
        current: &BTreeMap<PartitionId, Option<i64>>,
    ) -> Result<BTreeMap<PartitionId, i64>> {
        if let Some(path) = &self.from_file {
            let offsets = read_file(path)?;
            return offsets.keys().try_for_each(|id| check_known(id, current)).map(|()| offsets);
        }
        let ids = choose(scopes, current)?;
        let shifted = |id: &PartitionId, by: i64| {
            let unknown =
                || Error::config(format!("{id} has no offset to shift from; use --to-earliest or --to-offset"));
            current[id].map(|offset| offset.saturating_add(by)).ok_or_else(unknown)
        };
        let offsets = match (self.to_offset, self.shift_by, self.to_datetime) {
            (Some(offset), ..) => vec![offset; ids.len()],
            (_, Some(by), _) => ids.iter().map(|id| shifted(id, by)).collect::<Result<_>>()?,
            (.., Some(time)) => cluster.offsets(&ids, Place::Time(time))?,
            _ => cluster.offsets(&ids, if self.to_earliest { Place::Start } else { Place::End })?,
        };
        Ok(ids.into_iter().zip(offsets).collect())
    }
}

fn choose(scopes: &[Scope], known: &BTreeMap<PartitionId, Option<i64>>) -> Result<Vec<PartitionId>> {
    for scope in scopes {
        for number in scope.numbers.as_deref().unwrap_or(&[0]) {
            check_known(&PartitionId::new(&scope.topic, *number), known)?;
        }
    }
    let covers = |scope: &Scope, id: &PartitionId| {
        scope.topic == id.topic && scope.numbers.as_ref().is_none_or(|numbers| numbers.contains(&id.number))
    };
    Ok(known.keys().filter(|id| scopes.is_empty() || scopes.iter().any(|scope| covers(scope, id))).cloned().collect())
}

fn check_known(id: &PartitionId, known: &BTreeMap<PartitionId, Option<i64>>) -> Result<()> {
    if known.contains_key(id) {
        return Ok(());
    }
    let last: BTreeMap<_, _> = known.keys().map(|id| (&id.topic, id.number)).collect();
    let topics: Vec<_> = last.iter().map(|(topic, last)| format!("{topic} (partitions 0 to {last})")).collect();
    Err(Error::config(format!("the job does not read {id}; it reads {}", topics.join(", "))))
}

fn read_file(path: &Path) -> Result<BTreeMap<PartitionId, i64>> {
    let mistake = |problem: String| Error::config(format!("{}: {problem}", path.display()));
    let text = std::fs::read_to_string(path).map_err(|error| mistake(format!("cannot be read: {error}")))?;
    let parse = |line: &str| match line.split(',').map(|field| field.trim().trim_matches('"')).collect::<Vec<_>>()[..] {
        [topic, number, offset] => {
            Some((PartitionId::new(topic, number.parse().ok()?), offset.parse().ok().filter(|offset| *offset >= 0)?))
        }
        _ => None,
    };
    let mut offsets = BTreeMap::new();
    for (line, number) in
        text.trim_start_matches('\u{feff}').lines().zip(1..).filter(|(line, _)| !line.trim().is_empty())
    {
        let (id, offset): (_, i64) =
            parse(line).ok_or_else(|| mistake(format!("line {number} is not like orders,0,1500")))?;
        if offsets.insert(id.clone(), offset).is_some() {
            return Err(mistake(format!("line {number} names {id} a second time; keep one")));
        }
    }
    if offsets.is_empty() {
        return Err(mistake("there is no offset; write lines like orders,0,1500".into()));
    }
    Ok(offsets)
}
