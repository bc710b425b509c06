//! `outbox reset`

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use clap::Args;
use serde_json::json;

use super::change::{Change, Report};
use crate::Result;
use crate::cli::output::Table;
use crate::engine::outbox::Channel;
use crate::engine::{Plan, SinkId};
use crate::runner::Services;
use crate::sink::Parcel;

pub(super) const EXAMPLES: &str = "Examples:
  onceflow outbox reset job.toml
  onceflow outbox reset job.toml --execute";

#[derive(Args)]
pub(in crate::cli) struct Options {
    #[command(flatten)]
    change: Change,
}

pub(super) fn reset(plan: &Arc<Plan>, options: &Options) -> Result<()> {
    let job = super::open(plan, "outbox reset")?;
    // For the preview too: reading a receipt from Kafka fences the channel's producer.
    job.refuse_while_running()?;
    let (deliveries, cluster, sinks) = (job.deliveries()?, Services::cluster(plan)?, &plan.graph.sinks);
    // A ledger that has lost commits may have lost all trace of a channel.
    let mut channels: BTreeSet<_> = deliveries.channels.keys().cloned().collect();
    for sink in (0..sinks.len()).filter(|sink| sinks[*sink].uses_outbox()) {
        let parcel = |lane| Parcel { sink: SinkId(sink), lane, address: String::new(), payload: Vec::new() };
        channels.extend(deliveries.lanes.iter().map(|lane| Channel::of(&parcel(*lane), sinks)));
    }

    let mut table = Table::new(["destination", "channel", "ledger_delivery", "destination_delivery", "agree"]);
    let mut disagreeing = BTreeMap::new();
    for channel in channels {
        let last = deliveries.last(&channel);
        let held = Services::courier(plan, cluster.as_ref(), &channel)?.receipt()?;
        let held = held.filter(|held| held.series == last.receipt.series);
        let agree = last.judge(&channel, held, &plan.settings).is_ok();
        let place = [json!(channel.destination.to_string()), json!(channel.lane.to_string())];
        table.push(place.into_iter().chain([
            json!(last.receipt.number),
            json!(held.map(|held| held.number)),
            json!(agree),
        ]));
        if !agree {
            disagreeing.insert(channel, held);
        }
    }
    let mut report = Report::default();
    report.table("channels", &table);
    report.note(match disagreeing.len() {
        0 => "The ledger and the destinations agree, so there is nothing to reset.".into(),
        count => format!(
            "{count} channel(s) go on from what the destination holds. Records may arrive there twice; none is lost."
        ),
    });
    options.change.carry_out(report, |_| {
        let names: Vec<_> =
            disagreeing.keys().map(|channel| format!("{} channel {}", channel.destination, channel.lane)).collect();
        if names.is_empty() {
            return Ok(());
        }
        job.accept_receipts(
            &disagreeing,
            &format!("outbox reset: accepted repeated deliveries to {}", names.join(", ")),
        )
    })
}
