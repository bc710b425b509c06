//! A thread that receives lines from a TCP server.

use std::io::{self, Read};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crate::{Error, Result};

/// So that a line fits in a Kafka message.
const MAX_LINE_BYTES: usize = 900_000;
/// After a stop, at most this much more is read: enough for what the kernel had buffered.
const DRAIN_BYTES: usize = 8 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const FINISH_TIMEOUT: Duration = Duration::from_secs(10);
/// How long the thread waits before it looks whether to stop.
const PAUSE: Duration = Duration::from_millis(100);

/// Where the lines go.
pub(super) trait LineSink: Send + Sync + 'static {
    /// May block while there is no room. An error ends the thread.
    fn deliver(&self, lines: Vec<Vec<u8>>) -> Result<()>;
    /// The last call.
    fn ended(&self, result: Result<()>);
}

/// Stops its thread when it is dropped.
pub(super) struct LineReceiver {
    address: String,
    /// Disconnects when the thread has ended.
    running: OnceLock<crossbeam_channel::Receiver<()>>,
    stopping: Arc<AtomicBool>,
}

impl LineReceiver {
    pub fn new(address: &str) -> Self {
        Self { address: address.into(), running: OnceLock::new(), stopping: Arc::default() }
    }

    /// Starts the thread, unless that has been done.
    pub fn start(&self, sink: &Arc<impl LineSink>) {
        self.running.get_or_init(|| {
            let (address, stopping, own) = (self.address.clone(), self.stopping.clone(), sink.clone());
            let (alive, running) = crossbeam_channel::bounded(0);
            let spawned = std::thread::Builder::new().name("socket".into()).spawn(move || {
                own.ended(receive(&address, &stopping, &*own));
                drop(alive);
            });
            if let Err(error) = spawned {
                sink.ended(Err(Error::failed(format!(
                    "cannot start a thread for the socket {}: {error}",
                    self.address
                ))));
            }
            running
        });
    }

    /// Has the thread deliver what has arrived, and waits for it to end.
    pub fn finish(&self) {
        self.stopping.store(true, Ordering::Relaxed);
        if self
            .running
            .get()
            .is_some_and(|running| running.recv_timeout(FINISH_TIMEOUT).is_err_and(|error| error.is_timeout()))
        {
            tracing::warn!(address = self.address, "the socket's last lines could not be delivered in time");
        }
    }
}

impl Drop for LineReceiver {
    fn drop(&mut self) {
        self.stopping.store(true, Ordering::Relaxed);
    }
}

fn receive(address: &str, stopping: &AtomicBool, sink: &dyn LineSink) -> Result<()> {
    let mut failures = 0u32;
    while !stopping.load(Ordering::Relaxed) {
        match connect(address) {
            Ok(stream) => {
                failures = 0;
                tracing::info!(address, "connected to the socket");
                read_lines(stream, address, stopping, sink)?;
            }
            Err(error) => {
                if failures.is_multiple_of(60) {
                    tracing::warn!(address, "cannot connect to the socket, and will keep trying: {error}");
                }
                failures += 1;
            }
        }
        for _ in (0..=failures.min(9)).take_while(|_| !stopping.load(Ordering::Relaxed)) {
            std::thread::sleep(PAUSE);
        }
    }
    Ok(())
}

fn connect(address: &str) -> io::Result<TcpStream> {
    let mut result = Err(io::ErrorKind::AddrNotAvailable.into());
    for candidate in address.to_socket_addrs()? {
        result = result.or_else(|_| TcpStream::connect_timeout(&candidate, CONNECT_TIMEOUT));
    }
    result.and_then(|stream| stream.set_read_timeout(Some(PAUSE)).map(|()| stream))
}

fn read_lines(mut stream: TcpStream, address: &str, stopping: &AtomicBool, sink: &dyn LineSink) -> Result<()> {
    let (mut chunk, mut line, mut drained) = (vec![0; 64 << 10], Vec::new(), None);
    loop {
        // Without blocking, a server that keeps talking cannot hold up the stop.
        if drained.is_none() && stopping.load(Ordering::Relaxed) {
            drained = Some(if stream.set_nonblocking(true).is_ok() { 0 } else { DRAIN_BYTES });
        }
        if drained >= Some(DRAIN_BYTES) {
            break;
        }
        let length = match stream.read(&mut chunk) {
            Ok(0) if line.is_empty() => return Ok(()),
            Ok(0) => return sink.deliver(vec![trim_line_end(line)]),
            Ok(length) => length,
            Err(error) => match error.kind() {
                io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut if drained.is_some() => break,
                io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut | io::ErrorKind::Interrupted => continue,
                _ => break tracing::warn!(address, "the socket's connection broke: {error}"),
            },
        };
        drained = drained.map(|drained| drained + length);
        let mut lines = Vec::new();
        for piece in chunk[..length].split_inclusive(|byte| *byte == b'\n') {
            line.extend_from_slice(piece);
            if line.len() > MAX_LINE_BYTES {
                sink.deliver(lines)?;
                return Err(Error::failed(format!(
                    "the socket {address} sent a line of over {MAX_LINE_BYTES} bytes; break it up"
                )));
            }
            if piece.ends_with(b"\n") {
                lines.push(trim_line_end(std::mem::take(&mut line)));
            }
        }
        sink.deliver(lines)?;
    }
    if !line.is_empty() {
        tracing::warn!(address, bytes = line.len(), "the socket's last line is unfinished, and is dropped");
    }
    Ok(())
}

pub(super) fn trim_line_end(mut line: Vec<u8>) -> Vec<u8> {
    line.pop_if(|last| *last == b'\n');
    line.pop_if(|last| *last == b'\r');
    line
}
