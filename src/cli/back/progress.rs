//! The progress of long work: a bar on a terminal, and otherwise a line in the log now and then.

use std::cell::Cell;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const LOG_EVERY: Duration = Duration::from_secs(10);

pub(super) struct Progress {
    bar: ProgressBar,
    unit: &'static str,
    logged: Cell<Instant>,
}

impl Progress {
    pub fn new(total: u64, unit: &'static str) -> Self {
        let style =
            ProgressStyle::with_template("{elapsed_precise} {wide_bar} {human_pos}/{human_len} {msg}, {eta} left");
        let bar = ProgressBar::new(total).with_message(unit).with_finish(ProgressFinish::AndClear);
        bar.set_style(style.expect("the template is valid"));
        if !bar.is_hidden() {
            bar.enable_steady_tick(Duration::from_millis(250));
        }
        Self { bar, unit, logged: Cell::new(Instant::now()) }
    }

    pub fn add(&self, done: u64) {
        self.bar.inc(done);
        if self.bar.is_hidden() && self.logged.get().elapsed() > LOG_EVERY {
            tracing::info!("{} of {} {}", self.bar.position(), self.bar.length().unwrap_or(0), self.unit);
            self.logged.set(Instant::now());
        }
    }
}
