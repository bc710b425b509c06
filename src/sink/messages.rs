//! Kafka messages on their way through the outbox.
//!
//! A payload is a version byte, then for each message: a byte of flags (1: it has a timestamp,
//! 2: it goes to every partition), the timestamp if any, its key, its value, and its headers.

use super::Parcel;
use crate::bytes::{Cursor, put_bytes, put_number, put_optional};
use crate::engine::{SinkId, Task, Write};
use crate::record::Header;
use crate::{Error, Result, Timestamp};

const VERSION: u8 = 1;
/// Keeps the rows of the outbox, and the memory to deliver one, small.
const PARCEL_BYTES: usize = 4 << 20;
/// A little under Kafka's default limit. A message that the broker refused would block the outbox,
/// so one that is larger is a fault of its record.
pub(crate) const MAX_MESSAGE_BYTES: usize = 1_000_000;
/// What Kafka adds to a header, at most.
const HEADER_OVERHEAD: usize = 10;

/// Which partitions a message goes to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) enum Placement {
    /// Where Java's producer would put its key.
    #[default]
    ByKey,
    Everywhere,
}

#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub(crate) struct Message<'a> {
    pub key: Option<&'a [u8]>,
    pub value: Option<&'a [u8]>,
    pub headers: Vec<Header>,
    /// Without one, the time of delivery.
    pub timestamp: Option<Timestamp>,
    pub placement: Placement,
}

impl Message<'_> {
    fn encode(&self, out: &mut Vec<u8>) {
        out.push(u8::from(self.timestamp.is_some()) | u8::from(self.placement == Placement::Everywhere) << 1);
        if let Some(timestamp) = self.timestamp {
            out.extend_from_slice(&timestamp.micros().to_le_bytes());
        }
        put_optional(out, self.key);
        put_optional(out, self.value);
        put_headers(out, &self.headers);
    }
}

pub(crate) fn put_headers(out: &mut Vec<u8>, headers: &[Header]) {
    put_number(out, headers.len() as u64);
    for (name, value) in headers {
        put_bytes(out, name);
        put_optional(out, value.as_deref());
    }
}

pub(crate) fn read_headers(cursor: &mut Cursor<'_>) -> Option<Vec<Header>> {
    (0..cursor.number()?).map(|_| Some((cursor.bytes()?.to_vec(), cursor.optional()?.map(<[u8]>::to_vec)))).collect()
}

/// Collects one task's messages for one topic.
pub(crate) struct Messages {
    sink: SinkId,
    topic: String,
    payload: Vec<u8>,
}

impl Messages {
    pub fn new(sink: SinkId, topic: &str) -> Self {
        Self { sink, topic: topic.into(), payload: Vec::new() }
    }

    /// An error is a fault of the record that the message came from.
    pub fn push(&mut self, message: &Message<'_>, task: &mut Task<'_>) -> Result<(), String> {
        let start = self.payload.len();
        if start == 0 {
            self.payload.push(VERSION);
        }
        message.encode(&mut self.payload);
        let size = self.payload.len() - start + message.headers.len() * HEADER_OVERHEAD;
        let problem = if size > MAX_MESSAGE_BYTES {
            Some(format!("the message has {size} bytes, and the limit is {MAX_MESSAGE_BYTES}"))
        } else if message.headers.iter().any(|(name, _)| str::from_utf8(name).is_err()) {
            Some("a header's name is not UTF-8".into())
        } else {
            None
        };
        if let Some(problem) = problem {
            self.payload.truncate(start);
            return Err(problem);
        }
        task.hold(size);
        if self.payload.len() >= PARCEL_BYTES {
            self.flush(task);
        }
        Ok(())
    }

    /// Hands what has been pushed to the task. Call it at the end.
    pub fn flush(&mut self, task: &mut Task<'_>) {
        if !self.payload.is_empty() {
            let payload = std::mem::take(&mut self.payload);
            task.write(Write::Parcel(Parcel {
                sink: self.sink,
                lane: task.lane,
                address: self.topic.clone(),
                payload,
            }));
        }
    }
}

/// The messages of a parcel's payload.
pub(crate) fn decode(payload: &[u8]) -> Result<Vec<Message<'_>>> {
    fn read<'a>(cursor: &mut Cursor<'a>) -> Option<Message<'a>> {
        let [flags] = cursor.array()?;
        let timestamp = match flags & 1 {
            1 => Some(Timestamp::from_micros(i64::from_le_bytes(cursor.array()?))),
            _ => None,
        };
        let placement = if flags & 2 == 0 { Placement::ByKey } else { Placement::Everywhere };
        Some(Message {
            timestamp,
            placement,
            key: cursor.optional()?,
            value: cursor.optional()?,
            headers: read_headers(cursor)?,
        })
    }

    let damaged =
        || Error::failed("a row of onceflow.outbox is damaged, or from a newer version; restore the ledger or upgrade");
    let mut cursor = Cursor(payload.strip_prefix(&[VERSION]).ok_or_else(damaged)?);
    let mut messages = Vec::new();
    while !cursor.is_empty() {
        messages.push(read(&mut cursor).ok_or_else(damaged)?);
    }
    Ok(messages)
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    fn random_message<'a>(rng: &mut Rng, noise: &'a [u8]) -> Message<'a> {
        // The lengths lie around those at which a length takes a second byte.
        let bytes =
            |rng: &mut Rng| rng.choice([0, 1, 126, 127, 128]).filter(|_| rng.u8(..4) > 0).map(|end| &noise[..end]);
        Message {
            key: bytes(rng),
            value: bytes(rng),
            headers: (0..rng.u8(..3)).map(|_| ("é".repeat(rng.usize(..2)).into(), bytes(rng).map(Vec::from))).collect(),
            timestamp: rng.bool().then(|| Timestamp::from_micros(rng.i64(..))),
            placement: if rng.bool() { Placement::ByKey } else { Placement::Everywhere },
        }
    }

    #[test]
    fn messages_come_back_whole_and_a_cut_one_is_refused() {
        for seed in 0..50 {
            let mut rng = Rng::with_seed(seed);
            let noise: Vec<_> = (0..128).map(|_| rng.u8(..)).collect();
            let sent: Vec<_> = (0..rng.u8(1..4)).map(|_| random_message(&mut rng, &noise)).collect();
            let (mut payload, mut ends) = (vec![VERSION], vec![1]);
            for message in &sent {
                message.encode(&mut payload);
                ends.push(payload.len());
            }
            for length in 0..=payload.len() {
                let whole = ends.iter().position(|end| *end == length).map(|count| &sent[..count]);
                assert_eq!(decode(&payload[..length]).ok().as_deref(), whole, "seed {seed}, {length} bytes");
            }
        }
    }

    #[test]
    fn no_length_in_a_payload_is_trusted() {
        let huge = [0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0x01];
        // In turn the key's length, the value's, the number of headers, and a header's name's length.
        for before in [&[VERSION, 0][..], &[VERSION, 0, 0], &[VERSION, 0, 0, 0], &[VERSION, 0, 0, 0, 1]] {
            assert!(decode(&[before, &huge].concat()).is_err());
            assert!(decode(&[before, &[0xff; 20]].concat()).is_err());
        }
        assert!(decode(&[VERSION + 1, 0, 0, 0, 0]).is_err());
    }
}
