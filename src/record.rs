//! Input records, and the offset ranges that batches are made of.

use std::borrow::Cow;
use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Timestamp;

/// A header's name and value. Kafka allows any bytes in both, and no value.
pub(crate) type Header = (Vec<u8>, Option<Vec<u8>>);

/// Where a record's headers are found. Few jobs ask, so Kafka's are parsed on demand.
pub(crate) trait Headers {
    fn read(&self) -> Cow<'_, [Header]>;
}

impl Headers for Vec<Header> {
    fn read(&self) -> Cow<'_, [Header]> {
        Cow::Borrowed(self)
    }
}

/// One input record, lent until it is decoded.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub(crate) topic: &'a str,
    pub(crate) partition: i32,
    pub(crate) offset: i64,
    pub(crate) timestamp: Option<Timestamp>,
    pub(crate) key: Option<&'a [u8]>,
    pub(crate) value: Option<&'a [u8]>,
    pub(crate) headers: &'a dyn Headers,
}

impl<'a> Record<'a> {
    /// The topic, or the source's name for an input that is not Kafka.
    pub fn topic(&self) -> &'a str {
        self.topic
    }

    /// The partition number.
    pub fn partition(&self) -> i32 {
        self.partition
    }

    /// The offset within the partition.
    pub fn offset(&self) -> i64 {
        self.offset
    }

    /// The time that the producer or the broker gave the record.
    pub fn timestamp(&self) -> Option<Timestamp> {
        self.timestamp
    }

    /// The key, if there is one.
    pub fn key(&self) -> Option<&'a [u8]> {
        self.key
    }

    /// The value, or `None` for a tombstone.
    pub fn value(&self) -> Option<&'a [u8]> {
        self.value
    }

    /// The headers' names and values, in order. Names may repeat.
    pub fn headers(&self) -> Vec<(Vec<u8>, Option<Vec<u8>>)> {
        self.headers.read().into_owned()
    }

    /// The bytes that count towards a batch's limit.
    pub(crate) fn size(&self) -> usize {
        self.key.map_or(0, <[u8]>::len) + self.value.map_or(0, <[u8]>::len)
    }

    pub(crate) fn detach(&self) -> OwnedRecord {
        OwnedRecord {
            offset: self.offset,
            timestamp: self.timestamp,
            key: self.key.map(<[u8]>::to_vec),
            value: self.value.map(<[u8]>::to_vec),
            headers: self.headers(),
        }
    }
}

impl fmt::Debug for Record<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "topic {}, partition {}, offset {}", self.topic, self.partition, self.offset)
    }
}

/// A record that owns its bytes.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct OwnedRecord {
    pub offset: i64,
    pub timestamp: Option<Timestamp>,
    pub key: Option<Vec<u8>>,
    pub value: Option<Vec<u8>>,
    pub headers: Vec<Header>,
}

impl OwnedRecord {
    pub fn lend<'a>(&'a self, partition: &'a PartitionId) -> Record<'a> {
        Record {
            topic: &partition.topic,
            partition: partition.number,
            offset: self.offset,
            timestamp: self.timestamp,
            key: self.key.as_deref(),
            value: self.value.as_deref(),
            headers: &self.headers,
        }
    }
}

/// Names one partition among all of a job's inputs.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct PartitionId {
    pub topic: String,
    #[serde(rename = "partition")]
    pub number: i32,
}

impl PartitionId {
    pub fn new(topic: impl Into<String>, number: i32) -> Self {
        Self { topic: topic.into(), number }
    }
}

impl fmt::Display for PartitionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "topic {}, partition {}", self.topic, self.number)
    }
}

/// The part of one partition that a batch covers.
///
/// Transaction markers and compaction leave gaps, so it may hold fewer records than `until - from`.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct OffsetRange {
    /// The topic, or the source's name for an input that is not Kafka.
    pub topic: String,
    /// The partition number.
    pub partition: i32,
    /// The first offset covered.
    pub from: i64,
    /// The first offset not covered.
    pub until: i64,
}
