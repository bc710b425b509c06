//! A loopback TCP proxy in front of Postgres that breaks connections on request.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use parking_lot::Mutex;
use url::Url;

use super::through_port;

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Forward,
    Refuse,
    BlackHole,
    Closed,
}

#[derive(Clone, Copy, PartialEq)]
enum Cut {
    BeforeCommit,
    AfterCommit,
}

struct State {
    target: String,
    mode: Mode,
    armed: Option<Cut>,
    cuts: usize,
    links: Vec<Arc<Link>>,
}

/// One client's connection.
struct Link {
    client: TcpStream,
    server: TcpStream,
    /// Nothing passes any more, not even the news that one side has closed.
    swallowed: AtomicBool,
}

impl Link {
    fn close(&self) {
        let _ = self.client.shutdown(Shutdown::Both);
        let _ = self.server.shutdown(Shutdown::Both);
    }
}

/// Give a job [`url`](Self::url) in place of the database's own.
pub struct Proxy {
    url: String,
    port: u16,
    state: Arc<Mutex<State>>,
}

impl Proxy {
    pub fn new(database_url: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").expect("a loopback port");
        let port = listener.local_addr().expect("its address").port();
        let state = Arc::new(Mutex::new(State {
            target: address(database_url),
            mode: Mode::Forward,
            armed: None,
            cuts: 0,
            links: Vec::new(),
        }));
        let shared = Arc::clone(&state);
        thread::spawn(move || accept(&listener, &shared));
        Self { url: through_port(database_url, port), port, state }
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    /// Lets the next COMMIT reach Postgres, and closes its connection before the reply.
    pub fn cut_after_next_commit(&self) {
        self.state.lock().armed = Some(Cut::AfterCommit);
    }

    /// Closes the connection of the next COMMIT, which never reaches Postgres.
    pub fn cut_before_next_commit(&self) {
        self.state.lock().armed = Some(Cut::BeforeCommit);
    }

    /// How many commits have been cut so far.
    pub fn cuts(&self) -> usize {
        self.state.lock().cuts
    }

    /// Closes every connection, black-holed ones too.
    pub fn cut_all(&self) {
        self.state.lock().links.drain(..).for_each(|link| link.close());
    }

    /// Closes every connection, and each new one until [`restore`](Self::restore).
    pub fn refuse(&self) {
        self.state.lock().mode = Mode::Refuse;
        self.cut_all();
    }

    /// Silences every connection for good, and each new one until [`restore`](Self::restore).
    /// Postgres goes on holding their transactions open, as it does when a network drops packets.
    pub fn black_hole(&self) {
        let mut state = self.state.lock();
        state.mode = Mode::BlackHole;
        state.links.iter().for_each(|link| link.swallowed.store(true, SeqCst));
    }

    /// Forwards new connections again.
    pub fn restore(&self) {
        self.state.lock().mode = Mode::Forward;
    }

    /// Sends new connections to another server, as after a failover.
    pub fn retarget(&self, database_url: &str) {
        self.state.lock().target = address(database_url);
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.state.lock().mode = Mode::Closed;
        self.cut_all();
        // Wakes the accepting thread, so that it ends.
        let _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

fn address(database_url: &str) -> String {
    let url = Url::parse(database_url).expect("a database URL");
    format!("{}:{}", url.host_str().expect("a TCP host"), url.port().unwrap_or(5432))
}

fn accept(listener: &TcpListener, shared: &Arc<Mutex<State>>) {
    for client in listener.incoming().flatten() {
        let mut state = shared.lock();
        match state.mode {
            Mode::Closed => return,
            Mode::Refuse => continue,
            Mode::Forward | Mode::BlackHole => {}
        }
        let Ok(server) = TcpStream::connect(&state.target) else {
            continue;
        };
        let _ = (client.set_nodelay(true), server.set_nodelay(true));
        let swallowed = AtomicBool::new(state.mode == Mode::BlackHole);
        let link = Arc::new(Link { client, server, swallowed });
        state.links.push(Arc::clone(&link));
        let shared = Arc::clone(shared);
        thread::spawn(move || {
            thread::scope(|scope| {
                scope.spawn(|| forward_replies(&link));
                forward_requests(&link, &shared);
            });
            if !link.swallowed.load(SeqCst) {
                shared.lock().links.retain(|other| !Arc::ptr_eq(other, &link));
            }
        });
    }
}

fn forward_requests(link: &Link, shared: &Mutex<State>) {
    let mut buffer = vec![0; 1 << 16];
    while let Ok(length @ 1..) = (&link.client).read(&mut buffer) {
        if link.swallowed.load(SeqCst) {
            continue;
        }
        let request = &buffer[..length];
        let cut = {
            let mut state = shared.lock();
            let cut = state.armed.take_if(|_| has_commit(request));
            state.cuts += usize::from(cut.is_some());
            cut
        };
        if cut.is_some() {
            let _ = link.client.shutdown(Shutdown::Both);
        }
        let passed = cut != Some(Cut::BeforeCommit) && (&link.server).write_all(request).is_ok();
        if !passed || cut.is_some() {
            break;
        }
    }
    if !link.swallowed.load(SeqCst) {
        // Postgres still acts on all that it was sent.
        let _ = link.server.shutdown(Shutdown::Write);
    }
}

fn forward_replies(link: &Link) {
    let mut buffer = vec![0; 1 << 16];
    while let Ok(length @ 1..) = (&link.server).read(&mut buffer) {
        if !link.swallowed.load(SeqCst) {
            let _ = (&link.client).write_all(&buffer[..length]);
        }
    }
    if !link.swallowed.load(SeqCst) {
        link.close();
    }
}

/// Whether a statement in `request` ends in COMMIT. A column named `commit_token` does not count.
fn has_commit(request: &[u8]) -> bool {
    request.windows(7).any(|w| w[..6].eq_ignore_ascii_case(b"COMMIT") && matches!(w[6], 0 | b';'))
}
