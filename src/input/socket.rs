//! A socket's lines, held in memory until they commit.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use super::lines::{LineReceiver, LineSink};
use super::{OnePartition, offer};
use crate::engine::{Position, Reader, Receiver, Wake};
use crate::record::{OwnedRecord, PartitionId};
use crate::{Error, Result, Timestamp};

/// While this much has not committed, the socket is not read, which slows the sender.
const MAX_HELD_BYTES: usize = 64 << 20;
const LINES_PER_POLL: usize = 4096;

pub(super) struct Socket {
    receiver: LineReceiver,
    shared: Arc<Shared>,
}

struct Shared {
    id: PartitionId,
    held: Mutex<Held>,
    room: Condvar,
}

#[derive(Default)]
struct Held {
    lines: VecDeque<OwnedRecord>,
    /// The offset of the first of `lines`.
    first: i64,
    bytes: usize,
    wake: Arc<Wake>,
    closing: bool,
    failure: Option<Error>,
}

fn size(line: &OwnedRecord) -> usize {
    size_of::<OwnedRecord>() + line.value.as_ref().map_or(0, Vec::len)
}

impl Socket {
    pub fn new(address: &str) -> Self {
        let shared = Shared { id: PartitionId::new(address, 0), held: Mutex::default(), room: Condvar::new() };
        Self { receiver: LineReceiver::new(address), shared: Arc::new(shared) }
    }
}

impl OnePartition for Socket {
    fn id(&self) -> &PartitionId {
        &self.shared.id
    }

    fn read_from(&self, position: &Position, wake: &Arc<Wake>) -> Result<Box<dyn Reader>> {
        self.release(position);
        let mut held = self.shared.held.lock();
        // The ledger's numbering stands, also if another process has moved it.
        (held.first, held.wake) = (position.offset, wake.clone());
        (position.offset..).zip(&mut held.lines).for_each(|(offset, line)| line.offset = offset);
        drop(held);
        self.receiver.start(&self.shared);
        Ok(Box::new(SocketReader { shared: self.shared.clone(), next: position.offset }))
    }

    fn release(&self, committed: &Position) {
        let mut held = self.shared.held.lock();
        while let Some(line) = held.lines.pop_front_if(|line| line.offset < committed.offset) {
            held.first += 1;
            held.bytes -= size(&line);
        }
        self.shared.room.notify_all();
    }

    fn stop_taking(&self) -> bool {
        self.shared.lift_limit();
        self.receiver.finish();
        true
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.shared.lift_limit();
    }
}

impl Shared {
    /// Lets the thread deliver its last lines, which are bounded in themselves.
    fn lift_limit(&self) {
        self.held.lock().closing = true;
        self.room.notify_all();
    }
}

impl LineSink for Shared {
    fn deliver(&self, lines: Vec<Vec<u8>>) -> Result<()> {
        let mut held = self.held.lock();
        self.room.wait_while(&mut held, |held| held.bytes > MAX_HELD_BYTES && !held.closing);
        let timestamp = Some(Timestamp::now());
        for line in lines {
            let offset = held.first + held.lines.len() as i64;
            let line = OwnedRecord { offset, timestamp, value: Some(line), ..OwnedRecord::default() };
            held.bytes += size(&line);
            held.lines.push_back(line);
        }
        held.wake.ring();
        Ok(())
    }

    fn ended(&self, result: Result<()>) {
        let mut held = self.held.lock();
        held.failure = result.err();
        held.wake.ring();
    }
}

struct SocketReader {
    shared: Arc<Shared>,
    next: i64,
}

impl Reader for SocketReader {
    fn poll(&mut self, receiver: &mut dyn Receiver) -> Result<()> {
        let held = self.shared.held.lock();
        let start = usize::try_from(self.next - held.first).unwrap_or(0).min(held.lines.len());
        // Copied, so that neither a commit nor the socket waits for user code.
        let lines: Vec<_> = held.lines.range(start..).take(LINES_PER_POLL).cloned().collect();
        let is_all = start + lines.len() == held.lines.len();
        // The lines before a failure commit first, since they cannot be read again.
        if let (Some(error), true) = (&held.failure, held.lines.is_empty()) {
            return Err(error.clone());
        }
        drop(held);
        let taken = offer(receiver, &self.shared.id, lines.iter());
        if let Some(last) = lines[..taken].last() {
            self.next = last.offset + 1;
            receiver.advanced(0, Position::at(self.next));
        }
        if is_all && taken == lines.len() {
            receiver.caught_up(0);
        }
        Ok(())
    }
}
