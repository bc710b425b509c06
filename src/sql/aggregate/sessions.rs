//! Session windows. A key's open sessions are one entry, since a record can join any two of them.
//!
//! The entry is, for each session in order: its start, its end, and a group's value with its length.

use datafusion::common::Result;

use super::Merge;
use super::accumulator::Groups;
use super::emit::Candidate;
use super::merge::{CLOSED_AT_ONCE, Round};
use super::stored::MARKER_KEY;
use crate::Timestamp;
use crate::bytes::{Cursor, put_bytes};
use crate::engine::Task;
use crate::sql::codec::{damaged, put_integer, read_integer};
use crate::sql::interner::Interner;
use crate::state::Shard;

pub(super) struct Session<'a> {
    pub start: i64,
    pub end: i64,
    pub value: &'a [u8],
}

/// The sessions of an entry. Stop at a `None`, which says that it is malformed.
pub(super) fn read(entry: &[u8]) -> impl Iterator<Item = Option<Session<'_>>> {
    fn next<'a>(cursor: &mut Cursor<'a>) -> Option<Session<'a>> {
        Some(Session { start: read_integer(cursor)?, end: read_integer(cursor)?, value: cursor.bytes()? })
    }
    let mut cursor = Cursor(entry);
    std::iter::from_fn(move || (!cursor.is_empty()).then(|| next(&mut cursor)))
}

/// A stored session, or this batch's records of one key and instant.
struct Piece<'a> {
    key: u32,
    start: i64,
    end: i64,
    accumulators: &'a [u8],
    /// For a stored session, whether the sink has its row.
    written: Option<bool>,
}

impl Merge {
    pub(super) fn merge_sessions(
        &self,
        partials: &[&[u8]],
        round: &Round<'_>,
        shard: &mut Shard,
        task: &mut Task<'_>,
    ) -> Result<()> {
        let mut keys = Interner::default();
        let pieces = self.pieces(partials, round, shard, &mut keys).ok_or_else(damaged)?;
        let mut groups = Groups::new(&self.grouping.accumulators);
        // Each with its key's number, and whether it has changed.
        let mut sessions: Vec<(u32, bool, Candidate<'_>)> = Vec::new();
        let mut candidates = Vec::new();
        for piece in &pieces {
            let group = sessions.len() as u32;
            let alone = Candidate {
                values: keys.key(piece.key),
                start: piece.start,
                end: piece.end,
                group,
                written: piece.written == Some(true),
                gone: false,
            };
            match sessions.last_mut() {
                Some((key, changed, session)) if *key == piece.key && piece.start < session.end => {
                    (*changed, session.end) = (true, session.end.max(piece.end));
                    if alone.written {
                        candidates.push(Candidate { group: session.group, gone: true, ..alone });
                    }
                }
                _ => sessions.push((piece.key, piece.written.is_none(), alone)),
            }
            groups.grow(sessions.len());
            let layout = if piece.written.is_some() { round.stored_layout } else { round.own_layout };
            groups.merge(sessions.len() as u32 - 1, &mut Cursor(piece.accumulators), layout).ok_or_else(damaged)?;
        }

        let closes = |session: &Candidate<'_>| session.end <= round.now.micros();
        let shown =
            sessions.iter().filter(|(_, changed, session)| round.shows(*changed, session.written, closes(session)));
        candidates.extend(shown.map(|(_, _, session)| Candidate { ..*session }));
        self.emit(&mut candidates, &groups, task)?;
        for candidate in candidates.iter().filter(|candidate| !candidate.gone) {
            sessions[candidate.group as usize].2.written = candidate.written;
        }

        let (mut entry, mut value) = (Vec::new(), Vec::new());
        for of_key in sessions.chunk_by(|a, b| a.0 == b.0) {
            let open = of_key.iter().map(|(_, _, session)| session).filter(|session| !closes(session));
            entry.clear();
            for session in open.clone() {
                value.clear();
                value.push(session.written.into());
                groups.write(session.group, &mut value);
                put_integer(&mut entry, session.start);
                put_integer(&mut entry, session.end);
                put_bytes(&mut entry, &value);
            }
            match open.map(|session| session.end).min() {
                Some(first_end) => shard.put(keys.key(of_key[0].0), &entry, Some(Timestamp::from_micros(first_end))),
                None => shard.remove(keys.key(of_key[0].0)),
            }
        }
        Ok(())
    }

    /// All pieces of the keys that the batch touches, by key and start. A stored one comes first among equals.
    fn pieces<'a>(
        &self,
        partials: &[&'a [u8]],
        round: &Round<'_>,
        shard: &'a Shard,
        keys: &mut Interner,
    ) -> Option<Vec<Piece<'a>>> {
        let mut pieces = Vec::new();
        for partials in partials {
            let mut partials = Cursor(partials);
            while !partials.is_empty() {
                let (start, values) = self.grouping.split(partials.bytes()?)?;
                let accumulators = partials.0;
                round.own_layout.iter().try_for_each(|_| partials.bytes().map(drop))?;
                pieces.push(Piece {
                    key: keys.add(values).0,
                    start,
                    end: self.grouping.end_of(start),
                    accumulators,
                    written: None,
                });
            }
        }
        shard.due(round.now, CLOSED_AT_ONCE).iter().for_each(|key| _ = keys.add(key));
        if round.rewrite {
            shard.iter().filter(|(key, _)| *key != MARKER_KEY).for_each(|(key, _)| _ = keys.add(key));
        }
        for key in 0..keys.len() as u32 {
            for session in read(shard.get(keys.key(key)).map_or(&[], |entry| entry.value)) {
                let Session { start, end, value } = session?;
                let (written, accumulators) = value.split_first()?;
                pieces.push(Piece { key, start, end, accumulators, written: Some(*written == 1) });
            }
        }
        pieces.sort_by_key(|piece| (piece.key, piece.start, piece.written.is_none()));
        Some(pieces)
    }
}
