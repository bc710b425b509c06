//! Child processes whose output is kept, and that never outlive their test.

use std::process::{Child, Command, ExitStatus, Stdio};

use tempfile::NamedTempFile;

use super::{PATIENCE, eventually, poll};

/// Ways to run a [`Command`].
pub trait Launch {
    /// Starts it in the background.
    fn start(&mut self) -> Process;

    /// Runs it to its end, whatever its exit code.
    #[track_caller]
    fn finish(&mut self) -> Finished {
        self.start().wait()
    }

    /// Runs it to its end, and asserts that it exits with 0.
    #[track_caller]
    fn succeed(&mut self) -> Finished {
        self.finish().expect_code(0)
    }
}

impl Launch for Command {
    fn start(&mut self) -> Process {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().expect("a temporary file"));
        let child = self
            .stdin(Stdio::null())
            .stdout(stdout.reopen().expect("the file opens"))
            .stderr(stderr.reopen().expect("the file opens"))
            .spawn()
            .unwrap_or_else(|error| panic!("starting {:?}: {error}", self.get_program()));
        Process { child, stdout, stderr }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Signal {
    Term,
    Int,
    Kill,
    Stop,
    Cont,
}

/// A running program. Dropping it kills it, and shows its log if the test is failing.
pub struct Process {
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Process {
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// What it has printed so far.
    pub fn stdout(&self) -> String {
        text(&self.stdout)
    }

    /// What it has logged so far.
    pub fn stderr(&self) -> String {
        text(&self.stderr)
    }

    /// How it ended, if it has.
    pub fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("the child can be waited for")
    }

    pub fn is_running(&mut self) -> bool {
        self.status().is_none()
    }

    #[track_caller]
    pub fn signal(&mut self, signal: Signal) {
        // Until the child is reaped, its id cannot become another program's.
        assert!(self.is_running(), "the process ended before it was sent {signal:?}");
        let name = format!("{signal:?}").to_uppercase();
        let kill = format!("kill -s {name} {}", self.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().expect("sh runs").success());
    }

    /// Sends SIGKILL, and waits until it has gone. It must not have ended by itself.
    #[track_caller]
    pub fn kill(&mut self) {
        assert!(self.is_running(), "the process ended before it was killed");
        self.child.kill().expect("the child can be killed");
        self.child.wait().expect("the child can be waited for");
    }

    /// Sends SIGTERM, and waits for it to end.
    #[track_caller]
    pub fn terminate(&mut self) -> Finished {
        self.signal(Signal::Term);
        self.wait()
    }

    /// Waits for it to end.
    #[track_caller]
    pub fn wait(&mut self) -> Finished {
        let Some(status) = poll(PATIENCE * 3, || self.status()) else {
            panic!("the process did not end");
        };
        Finished { code: status.code(), stdout: self.stdout(), stderr: self.stderr() }
    }

    /// Like [`eventually`], but fails at once if the process ends first.
    #[track_caller]
    pub fn wait_until(&mut self, what: &str, mut condition: impl FnMut() -> bool) {
        eventually(what, || {
            let status = self.status();
            let holds = condition();
            assert!(holds || status.is_none(), "the process ended ({status:?}) before {what}");
            holds
        });
    }

    /// Waits until its log contains `needle`.
    #[track_caller]
    pub fn wait_for_log(&mut self, needle: &str) {
        let log = self.stderr.path().to_owned();
        self.wait_until(&format!("it logs {needle:?}"), || text(&log).contains(needle));
    }

    /// A figure in kB from the kernel's status of it, such as `VmRSS` or the peak, `VmHWM`.
    pub fn memory_kib(&self, field: &str) -> Option<u64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).ok()?;
        let line = status.lines().find(|line| line.starts_with(field))?;
        line.split_whitespace().nth(1)?.parse().ok()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = self.stderr();
            let lines: Vec<&str> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(60)..].join("\n");
            eprintln!("--- the end of process {}'s log ---\n{tail}", self.id());
        }
    }
}

/// A program that has ended.
#[derive(Debug)]
pub struct Finished {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    #[track_caller]
    pub fn expect_code(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "exit code, after:\n{}{}", self.stdout, self.stderr);
        self
    }

    #[track_caller]
    pub fn expect_stderr(self, needle: &str) -> Self {
        assert!(self.stderr.contains(needle), "{needle:?} is not in:\n{}", self.stderr);
        self
    }

    /// Its standard output, which must be one JSON value.
    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|e| panic!("{e} in:\n{}", self.stdout))
    }
}

fn text(path: impl AsRef<std::path::Path>) -> String {
    String::from_utf8_lossy(&std::fs::read(path).unwrap_or_default()).into_owned()
}
