//! Stops a job when its marker file appears.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::Result;
use crate::engine::Shared;

const LOOK: Duration = Duration::from_millis(500);

/// If the file is there already, the job stops before its first batch. The watching has a thread
/// of its own, so that it works in an outage. That ends with the job's handle at the latest.
pub(super) fn watch(file: &Path, shared: &Arc<Shared>) -> Result<()> {
    let (file, shared) = (file.to_owned(), shared.clone());
    let look = move |pause| {
        shared.stop_wake.wait(0, pause);
        if file.exists() {
            shared.stop_because(&format!("{} exists; remove it before the next run", file.display()));
        }
        shared.is_stopping()
    };
    if !look(Duration::ZERO) {
        super::helpers::spawn("stop-file", move || while !look(LOOK) {})?;
    }
    Ok(())
}
