//! How a shard's changes are stored: a version byte, a CRC-32 of all that follows it, a flag for
//! snapshots, the shard's number, the length of the changes, and the changes as one LZ4 block.

use super::Shard;
use crate::bytes::{Cursor, put_number};

const VERSION: u8 = 1;
/// LZ4 cannot shrink anything by more than this, which bounds what a blob can make us allocate.
const MAX_RATIO: usize = 256;

/// One row of a state's log.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Blob {
    pub shard: usize,
    /// Whether it holds every entry of the shard, or only those that one batch changed.
    pub snapshot: bool,
    pub bytes: Vec<u8>,
}

impl Blob {
    pub(super) fn pack(shard: usize, snapshot: bool, changes: &[u8]) -> Self {
        let mut bytes = vec![VERSION, 0, 0, 0, 0, u8::from(snapshot)];
        put_number(&mut bytes, shard as u64);
        put_number(&mut bytes, changes.len() as u64);
        bytes.extend_from_slice(&lz4_flex::block::compress(changes));
        let checksum = crc32fast::hash(&bytes[5..]);
        bytes[1..5].copy_from_slice(&checksum.to_le_bytes());
        Self { shard, snapshot, bytes }
    }

    /// Applies the blob to its shard, or says what is wrong with it.
    pub(super) fn load_into(&self, shard: &mut Shard) -> Result<(), String> {
        let mut cursor = Cursor(&self.bytes);
        let (Some([version]), Some(checksum)) = (cursor.array(), cursor.array()) else {
            return Err("it is cut short".into());
        };
        if version != VERSION {
            return Err(format!("it has format {version}, and this version of onceflow reads format {VERSION}"));
        }
        if crc32fast::hash(cursor.0) != u32::from_le_bytes(checksum) {
            return Err("its checksum does not match".into());
        }
        if cursor.array() != Some([u8::from(self.snapshot)]) || cursor.number() != Some(self.shard as u64) {
            return Err("it does not belong in its row".into());
        }
        let length = cursor.number().and_then(|length| usize::try_from(length).ok());
        let length = length.filter(|length| length / MAX_RATIO <= cursor.0.len());
        let changes = length.and_then(|length| lz4_flex::block::decompress(cursor.0, length).ok());
        changes.and_then(|changes| shard.load(&changes, self.snapshot)).ok_or_else(|| "it is malformed".into())
    }
}

/// The entries that one shard's blobs, oldest first, add up to.
pub(crate) fn entries<'a>(blobs: impl IntoIterator<Item = &'a Blob>) -> Result<Shard, String> {
    let mut shard = Shard::default();
    blobs.into_iter().try_for_each(|blob| blob.load_into(&mut shard))?;
    Ok(shard)
}
