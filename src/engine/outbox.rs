//! Delivers committed messages and files, once.
//!
//! The ledger numbers each delivery before it is made. The destination stores that number as a
//! receipt, atomically with the delivery where repeating one would do harm. Comparing the two
//! after any failure says whether the delivery happened.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;

use uuid::Uuid;

use super::LaneId;
use crate::settings::Settings;
use crate::sink::{Parcel, Sink, SinkKind};
use crate::{Error, Result};

/// Lanes share this many channels in each stage, which bounds the number of Kafka producers.
const CHANNELS: i32 = 8;
/// A delivery takes no further parcel once it has this many bytes.
pub(crate) const DELIVERY_BYTES: usize = 16 << 20;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Destination {
    Kafka,
    Directory(PathBuf),
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Kafka => f.write_str("kafka"),
            Self::Directory(path) => write!(f, "file:{}", path.display()),
        }
    }
}

impl Destination {
    pub fn parse(text: &str) -> Self {
        text.strip_prefix("file:").map_or(Self::Kafka, |path| Self::Directory(path.into()))
    }
}

/// An ordered queue within the outbox. Whoever holds `lane` delivers it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Channel {
    pub destination: Destination,
    pub lane: LaneId,
}

impl Channel {
    pub fn of(parcel: &Parcel, sinks: &[Sink]) -> Self {
        let destination = match &sinks[parcel.sink.0].kind {
            SinkKind::Files { directory } => {
                Destination::Directory(std::path::absolute(directory).unwrap_or_else(|_| directory.clone()))
            }
            _ => Destination::Kafka,
        };
        Self { destination, lane: LaneId::new(parcel.lane.stage(), parcel.lane.number() % CHANNELS) }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Receipt {
    /// Tells this job from an earlier one of the same name.
    pub series: Uuid,
    pub number: i64,
    /// Tells a delivery from one that got the same number before a failover.
    pub nonce: Uuid,
}

impl fmt::Display for Receipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {}", self.series, self.number, self.nonce)
    }
}

impl FromStr for Receipt {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut words = text.split_whitespace();
        let mut parse = || {
            Some(Self {
                series: words.next()?.parse().ok()?,
                number: words.next()?.parse().ok()?,
                nonce: words.next()?.parse().ok()?,
            })
        };
        parse().ok_or_else(|| {
            Error::failed(format!("{text:?} is not a receipt of the outbox; something else has written in its place"))
        })
    }
}

pub(crate) struct Delivery {
    pub receipt: Receipt,
    /// Each parcel's address and payload, in order.
    pub parcels: Vec<(String, Vec<u8>)>,
}

/// What the ledger keeps of a channel's last delivery.
#[derive(Debug, Clone, Copy)]
pub(crate) struct LastDelivery {
    pub receipt: Receipt,
    /// Whether its parcels are still in the outbox.
    pub pending: bool,
    /// Whether the destination had a receipt before it.
    pub had_receipt: bool,
}

pub(crate) enum Verdict {
    /// The last delivery has been made: drop its parcels and number a new one.
    Made,
    /// Make the last delivery, under its number.
    Repeat,
}

impl LastDelivery {
    /// Compares the ledger with the destination's receipt, which must be of the same series.
    pub fn judge(&self, channel: &Channel, held: Option<Receipt>, settings: &Settings) -> Result<Verdict> {
        let remedy = || format!("To accept that, run `{} --execute`", settings.command("outbox reset"));
        let destination = &channel.destination;
        match held {
            Some(held) if held == self.receipt => Ok(Verdict::Made),
            Some(held) if held.number >= self.receipt.number => Err(Error::failed(format!(
                "{destination} has delivery {} of outbox channel {}, which the ledger does not know: Postgres has lost \
                 commits, as in a failover without synchronous replication, and going on would deliver records twice. {}",
                held.number,
                channel.lane,
                remedy()
            ))),
            _ if !self.pending => Ok(Verdict::Made),
            None if self.had_receipt && *destination == Destination::Kafka => Err(Error::failed(format!(
                "Kafka no longer has the receipt of outbox channel {}, so it is unknown whether delivery {} was made, and \
                 going on might deliver its records twice. {}",
                channel.lane,
                self.receipt.number,
                remedy()
            ))),
            _ => Ok(Verdict::Repeat),
        }
    }
}

/// The ledger's side of the outbox.
pub(crate) trait Outbox: Send + Sync {
    /// The channels that hold parcels.
    fn waiting(&self) -> Result<Vec<Channel>>;

    /// Settles the last delivery by the destination's receipt, and returns the one to make now.
    fn next_delivery(&self, channel: &Channel, held: Option<Receipt>) -> Result<Option<Delivery>>;
}

/// The destination's side of one channel.
pub(crate) trait Courier: Send {
    /// The last receipt. No courier that was opened earlier can deliver after this has been read.
    fn receipt(&mut self) -> Result<Option<Receipt>>;

    fn deliver(&mut self, delivery: &Delivery) -> Result<()>;
}

pub(crate) type OpenCourier = Box<dyn Fn(&Channel) -> Result<Box<dyn Courier>> + Send>;

pub(crate) struct Deliverer {
    outbox: Arc<dyn Outbox>,
    open: OpenCourier,
    couriers: BTreeMap<Channel, (Box<dyn Courier>, Option<Receipt>)>,
}

impl Deliverer {
    pub fn new(outbox: Arc<dyn Outbox>, open: OpenCourier) -> Self {
        Self { outbox, open, couriers: BTreeMap::new() }
    }

    /// Makes one delivery on each of these lanes' channels that has parcels, and returns whether any had.
    pub fn deliver(&mut self, lanes: &BTreeSet<LaneId>) -> Result<bool> {
        self.couriers.retain(|channel, _| lanes.contains(&channel.lane));
        let waiting: Vec<_> =
            self.outbox.waiting()?.into_iter().filter(|channel| lanes.contains(&channel.lane)).collect();
        for channel in &waiting {
            // A receipt that we hold may be stale, so only a fresh one can stop the job.
            match self.deliver_on(channel) {
                Err(error) if !error.passes() => self.deliver_on(channel)?,
                outcome => outcome?,
            }
        }
        Ok(!waiting.is_empty())
    }

    /// After an error the courier is dropped, so that the next attempt asks for the receipt again.
    fn deliver_on(&mut self, channel: &Channel) -> Result<()> {
        let (mut courier, mut held) = match self.couriers.remove(channel) {
            Some(open) => open,
            None => {
                let mut courier = (self.open)(channel)?;
                let held = courier.receipt()?;
                (courier, held)
            }
        };
        if let Some(delivery) = self.outbox.next_delivery(channel, held)? {
            courier.deliver(&delivery)?;
            held = Some(delivery.receipt);
        }
        self.couriers.insert(channel.clone(), (courier, held));
        Ok(())
    }
}
