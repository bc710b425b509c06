//! A schema registry on loopback that follows Confluent's documented API, and fails on request.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use serde_json::Value;

use crate::support::{Launch, Process, free_port};

#[derive(Default)]
struct State {
    /// A status and a body to give to every request.
    fault: Option<(u16, &'static str)>,
    authorization: Option<&'static str>,
    requests: Vec<String>,
    closing: bool,
}

/// Serves fixtures/registry.json until it is dropped.
pub struct Registry {
    port: u16,
    state: Arc<Mutex<State>>,
    server: Option<JoinHandle<()>>,
}

impl Registry {
    pub fn new() -> Self {
        let mut registry = Self { port: free_port(), state: Arc::default(), server: None };
        registry.open();
        registry
    }

    /// Refuses requests without this `Authorization` header.
    pub fn demanding(authorization: &'static str) -> Self {
        let registry = Self::new();
        registry.state.lock().unwrap().authorization = Some(authorization);
        registry
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    pub fn open(&mut self) {
        let listener = TcpListener::bind(("127.0.0.1", self.port)).unwrap();
        let state = self.state.clone();
        self.server = Some(thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                if std::mem::take(&mut state.lock().unwrap().closing) {
                    return;
                }
                // A client that hangs up is no fault of the server's.
                answer(stream, &state);
            }
        }));
    }

    /// Refuses connections until it is opened again.
    pub fn close(&mut self) {
        let Some(server) = self.server.take() else { return };
        self.state.lock().unwrap().closing = true;
        // Wakes the server, unless another client already has.
        drop(TcpStream::connect(("127.0.0.1", self.port)));
        server.join().unwrap();
    }

    pub fn set_fault(&self, fault: Option<(u16, &'static str)>) {
        self.state.lock().unwrap().fault = fault;
    }

    /// How often `path` has been asked for.
    pub fn requests(&self, path: &str) -> usize {
        self.state.lock().unwrap().requests.iter().filter(|asked| *asked == path).count()
    }
}

impl Drop for Registry {
    fn drop(&mut self) {
        self.close();
    }
}

/// Serves schema 1 over TLS, with the certificate `registry.pem` in `folder`. Returns the server and its URL.
pub fn over_tls(folder: &Path) -> (Process, String) {
    let openssl = |arguments: &str| {
        let mut command = Command::new("openssl");
        command.args(arguments.split(' ')).current_dir(folder);
        command
    };
    openssl(
        "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=registry \
         -addext subjectAltName=IP:127.0.0.1 -keyout registry.key -out registry.pem",
    )
    .succeed();
    let body = replies()["/schemas/ids/1"].to_string();
    let reply = format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}", body.len());
    std::fs::create_dir_all(folder.join("schemas/ids")).unwrap();
    std::fs::write(folder.join("schemas/ids/1"), reply).unwrap();
    let address = format!("127.0.0.1:{}", free_port());
    let mut server = openssl(&format!("s_server -HTTP -accept {address} -cert registry.pem -key registry.key")).start();
    server.wait_until("it listens", || TcpStream::connect(&address).is_ok());
    (server, format!("https://{address}"))
}

fn replies() -> HashMap<String, Value> {
    serde_json::from_str(include_str!("fixtures/registry.json")).unwrap()
}

fn answer(mut stream: TcpStream, state: &Mutex<State>) -> Option<()> {
    let head: Vec<_> =
        BufReader::new(&mut stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let path = head.first()?.split([' ', '?']).nth(1)?;
    let mut headers = head.iter().filter_map(|line| line.split_once(": "));
    let authorization = headers.find(|(name, _)| name.eq_ignore_ascii_case("authorization")).map(|(_, value)| value);
    let replies = replies();

    let mut state = state.lock().unwrap();
    state.requests.push(path.to_owned());
    let (status, body) = match (state.fault, replies.get(path)) {
        (Some((status, body)), _) => (status, body.to_owned()),
        _ if authorization != state.authorization => (401, r#"{"error_code":401,"message":"Unauthorized"}"#.to_owned()),
        (None, Some(reply)) => (200, reply.to_string()),
        (None, None) => (404, r#"{"error_code":40403,"message":"Schema not found"}"#.to_owned()),
    };
    write!(stream, "HTTP/1.1 {status} -\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}", body.len()).ok()
}
