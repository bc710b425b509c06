//! The lines of a directory's files.
//!
//! The cursor holds a hash of the name of each file that is finished and still there, and how far
//! the current one has been read. File times decide only the order, so none is missed for its time.

use std::collections::{BTreeSet, VecDeque};
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::lines::trim_line_end;
use super::{OnePartition, offer};
use crate::engine::{Position, Reader, Receiver, Wake};
use crate::record::{OwnedRecord, PartitionId};
use crate::{Error, Result};

const MAX_LINE_BYTES: u64 = 16 << 20;
/// Every commit stores 11 bytes for each file.
const MAX_FILES: usize = 100_000;
const LINES_PER_POLL: usize = 4096;
const BYTES_PER_POLL: u64 = 1 << 20;
/// A directory with more files than this is not listed at every poll.
const FEW_FILES: usize = 1000;

#[derive(Clone)]
pub(super) struct Directory {
    id: PartitionId,
    path: PathBuf,
}

impl Directory {
    pub fn new(name: &str, path: PathBuf) -> Self {
        Self { id: PartitionId::new(name, 0), path }
    }

    /// The files to read, with their names' hashes.
    fn list(&self) -> Result<Vec<(u64, PathBuf)>> {
        let mut files = Vec::new();
        for entry in std::fs::read_dir(&self.path).map_err(|error| unreadable(&self.path, &error))? {
            let entry = entry.map_err(|error| unreadable(&self.path, &error))?;
            let name = entry.file_name().into_encoded_bytes();
            if !matches!(name.first(), Some(b'.' | b'_')) && !name.ends_with(b".tmp") {
                files.push((xxhash_rust::xxh3::xxh3_64(&name), entry.path()));
            }
        }
        if files.len() > MAX_FILES {
            let path = self.path.display();
            return Err(Error::failed(format!(
                "{path} has more than {MAX_FILES} files; remove those that have been read"
            )));
        }
        Ok(files)
    }
}

impl OnePartition for Directory {
    fn id(&self) -> &PartitionId {
        &self.id
    }

    fn read_from(&self, position: &Position, _: &Arc<Wake>) -> Result<Box<dyn Reader>> {
        let damaged =
            || Error::failed(format!("the stored position of {} is no directory's; use another name", self.id.topic));
        let (finished, partly) =
            position.cursor.as_deref().map_or(Some(Default::default()), read_cursor).ok_or_else(damaged)?;
        let mut current = None;
        if let Some((hash, at)) = partly {
            let (_, path) = self.list()?.into_iter().find(|(listed, _)| *listed == hash).ok_or_else(|| {
                let path = self.path.display();
                Error::failed(format!("a file in {path} was removed when {at} bytes of it had been read; put it back"))
            })?;
            current = Some(OpenFile::at(hash, path, at)?);
        }
        let (directory, offset, rest_until) = (self.clone(), position.offset, Instant::now());
        Ok(Box::new(DirectoryReader { directory, offset, finished, current, queue: VecDeque::new(), rest_until }))
    }
}

/// The finished files, and the one that is partly read with the number of bytes.
type Progress = (BTreeSet<u64>, Option<(u64, u64)>);

fn write_cursor(finished: &BTreeSet<u64>, partly: Option<(u64, u64)>) -> Arc<str> {
    let (hash, at) = partly.unwrap_or_default();
    let words = [&hash, &at].into_iter().chain(finished);
    BASE64_STANDARD.encode(words.flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>()).into()
}

fn read_cursor(cursor: &str) -> Option<Progress> {
    let bytes = BASE64_STANDARD.decode(cursor).ok()?;
    let (words, []) = bytes.as_chunks() else { return None };
    let mut words = words.iter().copied().map(u64::from_le_bytes);
    let partly = Some((words.next()?, words.next()?)).filter(|(_, at)| *at > 0);
    Some((words.collect(), partly))
}

fn unreadable(path: &Path, error: &io::Error) -> Error {
    let message = format!("cannot read {}: {error}", path.display());
    match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::PermissionDenied | io::ErrorKind::NotADirectory => {
            Error::failed(format!("{message}; check the path and its permissions"))
        }
        _ => Error::unavailable(message),
    }
}

struct OpenFile {
    hash: u64,
    path: PathBuf,
    reader: BufReader<File>,
    /// How many bytes have been taken.
    taken: u64,
    /// Lines that have been read and not taken, each with its length in the file.
    pending: VecDeque<(OwnedRecord, u64)>,
}

impl OpenFile {
    fn at(hash: u64, path: PathBuf, taken: u64) -> Result<Self> {
        let file = File::open(&path).and_then(|mut file| file.seek(SeekFrom::Start(taken)).map(|_| file));
        let reader = BufReader::new(file.map_err(|error| unreadable(&path, &error))?);
        Ok(Self { hash, path, reader, taken, pending: VecDeque::new() })
    }

    /// Reads the next lines, the first of which gets `offset`.
    fn read_ahead(&mut self, offset: i64) -> Result<()> {
        let (key, mut bytes) = (self.path.file_name().map(|name| name.as_encoded_bytes().to_vec()), 0);
        while self.pending.len() < LINES_PER_POLL && bytes < BYTES_PER_POLL && !self.is_at_end()? {
            let mut line = Vec::new();
            let read = self.reader.by_ref().take(MAX_LINE_BYTES + 1).read_until(b'\n', &mut line);
            let length = read.map_err(|error| unreadable(&self.path, &error))? as u64;
            if length > MAX_LINE_BYTES {
                let (path, at) = (self.path.display(), self.taken + bytes);
                return Err(Error::failed(format!("{path} has a line of over 16 MiB at byte {at}; break it up")));
            }
            if self.taken + bytes == 0 && line.starts_with("\u{feff}".as_bytes()) {
                line.drain(..3);
            }
            let (offset, value) = (offset + self.pending.len() as i64, Some(trim_line_end(line)));
            self.pending.push_back((OwnedRecord { offset, key: key.clone(), value, ..OwnedRecord::default() }, length));
            bytes += length;
        }
        Ok(())
    }

    fn is_at_end(&mut self) -> Result<bool> {
        self.reader.fill_buf().map(<[u8]>::is_empty).map_err(|error| unreadable(&self.path, &error))
    }
}

struct DirectoryReader {
    directory: Directory,
    offset: i64,
    finished: BTreeSet<u64>,
    current: Option<OpenFile>,
    queue: VecDeque<(u64, PathBuf)>,
    rest_until: Instant,
}

impl DirectoryReader {
    /// Queues the new files, and forgets those that are gone. Returns whether any was.
    fn look(&mut self) -> Result<bool> {
        let began = Instant::now();
        if began < self.rest_until {
            return Ok(false);
        }
        let (listed, known) = (self.directory.list()?, self.finished.len());
        if listed.len() > FEW_FILES {
            self.rest_until = began + began.elapsed() * 20;
        }
        let (finished, others): (Vec<_>, Vec<_>) =
            listed.into_iter().partition(|(hash, _)| self.finished.contains(hash));
        self.finished = finished.into_iter().map(|(hash, _)| hash).collect();
        let mut new = Vec::new();
        for (hash, path) in others {
            match path.metadata() {
                Ok(metadata) if metadata.is_file() => new.push((metadata.modified().ok(), path, hash)),
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(unreadable(&path, &error)),
                _ => {}
            }
        }
        new.sort();
        self.queue = new.into_iter().map(|(_, path, hash)| (hash, path)).collect();
        Ok(self.finished.len() < known)
    }

    fn report(&self, receiver: &mut dyn Receiver) {
        let cursor = write_cursor(&self.finished, self.current.as_ref().map(|file| (file.hash, file.taken)));
        receiver.advanced(0, Position { cursor: Some(cursor), ..Position::at(self.offset) });
    }
}

impl Reader for DirectoryReader {
    fn poll(&mut self, receiver: &mut dyn Receiver) -> Result<()> {
        if self.current.is_none() && self.queue.is_empty() && self.look()? {
            self.report(receiver);
        }
        loop {
            let file = match &mut self.current {
                Some(file) => file,
                None => match self.queue.pop_front() {
                    Some((hash, path)) => self.current.insert(OpenFile::at(hash, path, 0)?),
                    None => break receiver.caught_up(0),
                },
            };
            if file.pending.is_empty() {
                file.read_ahead(self.offset)?;
            }
            let was_empty = file.pending.is_empty();
            let taken = offer(receiver, &self.directory.id, file.pending.iter().map(|(record, _)| record));
            file.taken += file.pending.drain(..taken).map(|(_, length)| length).sum::<u64>();
            self.offset += taken as i64;
            // A file is finished together with its last line, after which it may be removed.
            if file.pending.is_empty() && file.is_at_end()? {
                self.finished.insert(file.hash);
                self.current = None;
            }
            if taken > 0 || was_empty {
                self.report(receiver);
            }
            if !was_empty {
                break;
            }
        }
        Ok(())
    }
}
