//! The status page: one document that needs nothing from elsewhere, and the JSON that it polls.

use serde_json::{Value, json};

use super::Observer;
use crate::Timestamp;

pub(super) fn render(observer: &Observer, nonce: &str) -> String {
    // Only `<` could end the script element, and in JSON it occurs only inside strings.
    let snapshot = snapshot(observer).to_string().replace('<', "\\u003c");
    format!(
        include_str!("page.html"),
        nonce = nonce,
        name = observer.plan.settings.name,
        style = include_str!("page.css"),
        script = concat!(include_str!("chart.js"), include_str!("page.js")),
        snapshot = snapshot,
    )
}

pub(super) fn snapshot(observer: &Observer) -> Value {
    let (settings, condition) = (&observer.plan.settings, observer.condition());
    let facts = observer.shared.facts.lock().clone();
    // Copied, so that a commit never waits for JSON to be written.
    let (totals, batches, last_commit) = {
        let tally = observer.tally.lock();
        (tally.totals, tally.recent.clone(), tally.last_commit)
    };
    let trend = observer.trend.lock().0.clone();
    let states = facts.states.iter().map(|state| json!({"name": state.name, "keys": state.keys, "bytes": state.bytes}));
    json!({
        "name": settings.name,
        "version": env!("CARGO_PKG_VERSION"),
        "now": Timestamp::now(),
        "started": observer.started,
        "status": condition.status,
        "problem": condition.problem,
        "interval": settings.interval.map(|interval| interval.as_secs_f64()),
        "plan": observer.plan.describe(),
        "lanes": facts.lanes.len(),
        "lag": observer.lag.read(&observer.shared),
        "totals": totals,
        "retries": facts.retries,
        "last_commit": last_commit,
        "last_error": facts.last_error.map(|(time, error)| json!({"time": time, "message": error.to_string()})),
        "watermark": facts.watermark,
        "holding_back": facts.holding_back,
        "states": states.collect::<Value>(),
        "batches": batches,
        "trend": trend,
    })
}
