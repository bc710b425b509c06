//! A map from bytes to bytes that makes no allocation per key.

use std::hash::BuildHasher;

use hashbrown::HashTable;

use crate::Timestamp;
use crate::bytes::{Cursor, put_bytes, put_number};

/// How many keys are prefetched together: enough to overlap, and few enough to stay in the first cache.
pub(crate) const PREFETCHED_KEYS: usize = 64;

/// A key's value and timer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Entry<'a> {
    pub value: &'a [u8],
    pub timer: Option<Timestamp>,
}

/// Appends one change: the key, then 0 for a removal, or else the value's length times two plus
/// 2 (no timer) or 3 (a timer), the timer's eight bytes if any, and the value.
#[inline]
pub(super) fn put_change(out: &mut Vec<u8>, key: &[u8], entry: Option<Entry<'_>>) {
    put_bytes(out, key);
    let Some(Entry { value, timer }) = entry else {
        return out.push(0);
    };
    put_number(out, value.len() as u64 * 2 + 2 + u64::from(timer.is_some()));
    if let Some(timer) = timer {
        out.extend_from_slice(&timer.micros().to_le_bytes());
    }
    out.extend_from_slice(value);
}

#[inline]
pub(super) fn read_change<'a>(cursor: &mut Cursor<'a>) -> Option<(&'a [u8], Option<Entry<'a>>)> {
    let key = cursor.bytes()?;
    let tag = cursor.number()?;
    if tag == 0 {
        return Some((key, None));
    }
    let timer = match tag % 2 {
        1 => Some(Timestamp::from_micros(i64::from_le_bytes(cursor.array()?))),
        _ => None,
    };
    let value = cursor.take((tag / 2).checked_sub(1)?.try_into().ok()?)?;
    Some((key, Some(Entry { value, timer })))
}

/// Entries lie end to end in one buffer, encoded as changes, and the index holds their offsets.
#[derive(Default)]
pub(super) struct Table {
    index: HashTable<Slot>,
    arena: Vec<u8>,
    live_bytes: usize,
    hasher: foldhash::fast::RandomState,
}

/// An offset in the low 36 bits, and 28 bits of the key's hash above them, so that the index
/// grows without touching the arena.
#[derive(Clone, Copy)]
struct Slot(u64);

impl Slot {
    const OFFSET_BITS: u32 = 36;

    fn new(tag: u64, offset: usize) -> Self {
        Self(tag << Self::OFFSET_BITS | offset as u64)
    }

    fn tag(self) -> u64 {
        self.0 >> Self::OFFSET_BITS
    }

    fn offset(self) -> usize {
        (self.0 & ((1 << Self::OFFSET_BITS) - 1)) as usize
    }

    /// Spreads a tag over the high and low bits, both of which the index uses.
    fn hash(tag: u64) -> u64 {
        tag.wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }

    /// The key, the entry, and the bytes that hold both.
    #[inline(always)]
    fn read(self, arena: &[u8]) -> (&[u8], Entry<'_>, &[u8]) {
        let from = &arena[self.offset()..];
        let mut cursor = Cursor(from);
        let Some((key, Some(entry))) = read_change(&mut cursor) else {
            unreachable!("the index points at whole entries");
        };
        (key, entry, &from[..from.len() - cursor.0.len()])
    }

    #[inline]
    fn holds(self, tag: u64, key: &[u8], arena: &[u8]) -> bool {
        self.tag() == tag && Cursor(&arena[self.offset()..]).bytes() == Some(key)
    }
}

impl Table {
    pub fn len(&self) -> usize {
        self.index.len()
    }

    /// The size of a snapshot.
    pub fn live_bytes(&self) -> usize {
        self.live_bytes
    }

    pub fn memory_bytes(&self) -> usize {
        self.arena.len() + self.index.allocation_size()
    }

    #[inline]
    fn tag(&self, key: &[u8]) -> u64 {
        self.hasher.hash_one(key) >> Slot::OFFSET_BITS
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<Entry<'_>> {
        let tag = self.tag(key);
        let slot = self.index.find(Slot::hash(tag), |slot| slot.holds(tag, key, &self.arena))?;
        Some(slot.read(&self.arena).1)
    }

    /// Brings the entries of up to [`PREFETCHED_KEYS`] keys into the processor's cache. A lookup waits for
    /// the index and then for the arena, whereas the reads in each of these loops overlap.
    pub fn prefetch<'k>(&self, keys: impl Iterator<Item = &'k [u8]>) {
        let (mut places, mut found) = ([0; PREFETCHED_KEYS], 0);
        for key in keys.take(PREFETCHED_KEYS) {
            let bucket = self.index.iter_hash_buckets(Slot::hash(self.tag(key))).next();
            places[found] = bucket.unwrap_or(0);
            found += usize::from(bucket.is_some());
        }
        let places = &mut places[..found];
        places.iter_mut().for_each(|place| *place = self.index.get_bucket(*place).map_or(0, |slot| slot.offset()));
        let byte = |at: usize| self.arena.get(at).copied().unwrap_or(0);
        // Even a small entry may lie across two cache lines.
        std::hint::black_box(places.iter().fold(0, |sum, at| sum ^ byte(*at) ^ byte(at + 31)));
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], Entry<'_>)> {
        self.index.iter().map(|slot| {
            let (key, entry, _) = slot.read(&self.arena);
            (key, entry)
        })
    }

    /// Every entry, as changes.
    pub fn snapshot(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.live_bytes);
        self.index.iter().for_each(|slot| out.extend_from_slice(slot.read(&self.arena).2));
        out
    }

    /// Stores `encoded`, which is `key`'s entry as a change, or removes the key if there is none.
    /// `replaced` sees what was there before.
    #[inline]
    pub fn set(&mut self, key: &[u8], encoded: Option<&[u8]>, replaced: impl FnOnce(Option<Entry<'_>>)) {
        let tag = self.tag(key);
        let Self { index, arena, live_bytes, .. } = self;
        *live_bytes += encoded.map_or(0, <[u8]>::len);
        let appended = Slot::new(tag, arena.len());
        match index.find_entry(Slot::hash(tag), |slot| slot.holds(tag, key, arena)) {
            Ok(mut found) => {
                let (_, old, old_bytes) = found.get().read(arena);
                let room = old_bytes.len();
                replaced(Some(old));
                *live_bytes -= room;
                match encoded {
                    Some(new) if new.len() <= room => arena[found.get().offset()..][..new.len()].copy_from_slice(new),
                    Some(new) => {
                        *found.get_mut() = appended;
                        arena.extend_from_slice(new);
                    }
                    None => drop(found.remove()),
                }
            }
            Err(absent) => {
                replaced(None);
                if let Some(new) = encoded {
                    absent.into_table().insert_unique(Slot::hash(tag), appended, |slot| Slot::hash(slot.tag()));
                    arena.extend_from_slice(new);
                }
            }
        }
        if self.arena.len() > self.live_bytes * 2 + 4096 {
            self.compact();
        }
    }

    #[cold]
    fn compact(&mut self) {
        let mut arena = Vec::with_capacity(self.live_bytes);
        for slot in self.index.iter_mut() {
            let moved = Slot::new(slot.tag(), arena.len());
            arena.extend_from_slice(slot.read(&self.arena).2);
            *slot = moved;
        }
        self.arena = arena;
        self.index.shrink_to(self.index.len() * 2, |slot| Slot::hash(slot.tag()));
    }
}
