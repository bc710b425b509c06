//! Numbers distinct byte strings in order of arrival, with no allocation for each.

use std::hash::BuildHasher;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

#[derive(Default)]
pub(super) struct Interner {
    /// Each key's number with 32 bits of its hash, so that the index grows without reading the keys.
    index: HashTable<(u32, u32)>,
    bytes: Vec<u8>,
    ends: Vec<usize>,
    hasher: foldhash::fast::RandomState,
}

fn spread(tag: u32) -> u64 {
    u64::from(tag).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

#[inline]
fn key_at<'a>(bytes: &'a [u8], ends: &[usize], id: u32) -> &'a [u8] {
    &bytes[id.checked_sub(1).map_or(0, |before| ends[before as usize])..ends[id as usize]]
}

impl Interner {
    pub fn with_capacity(keys: usize) -> Self {
        Self { index: HashTable::with_capacity(keys), ends: Vec::with_capacity(keys), ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// Forgets the keys, and keeps their room.
    pub fn clear(&mut self) {
        self.index.clear();
        self.bytes.clear();
        self.ends.clear();
    }

    /// About how much memory the keys take.
    pub fn size(&self) -> usize {
        self.bytes.len() + self.len() * 20
    }

    #[inline]
    pub fn key(&self, id: u32) -> &[u8] {
        key_at(&self.bytes, &self.ends, id)
    }

    pub fn find(&self, key: &[u8]) -> Option<u32> {
        let tag = (self.hasher.hash_one(key) >> 32) as u32;
        self.index.find(spread(tag), |&(id, other)| other == tag && self.key(id) == key).map(|(id, _)| *id)
    }

    /// Gives the key that `write` appends a number of its own, even if it is known. It cannot be found.
    #[inline]
    pub fn append(&mut self, write: impl FnOnce(&mut Vec<u8>)) -> u32 {
        write(&mut self.bytes);
        self.ends.push(self.bytes.len());
        self.ends.len() as u32 - 1
    }

    /// The key's number, and whether the key is new.
    #[inline]
    pub fn add(&mut self, key: &[u8]) -> (u32, bool) {
        let tag = (self.hasher.hash_one(key) >> 32) as u32;
        let Self { index, bytes, ends, .. } = self;
        match index.entry(
            spread(tag),
            |&(id, other)| other == tag && key_at(bytes, ends, id) == key,
            |(_, tag)| spread(*tag),
        ) {
            Entry::Occupied(found) => (found.get().0, false),
            Entry::Vacant(room) => {
                let id = ends.len() as u32;
                room.insert((id, tag));
                bytes.extend_from_slice(key);
                ends.push(bytes.len());
                (id, true)
            }
        }
    }
}
