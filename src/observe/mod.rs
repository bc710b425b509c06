//! What a running job shows of itself: metrics, health checks and the status page.
//!
//! The batch loop's only part in this is to add each commit to a tally. Everything else happens on
//! other threads and waits for no service, so it goes on while the job is stuck.

mod condition;
mod lag;
mod listener;
mod metrics;
mod page;
mod server;
mod tally;
mod trend;

use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;

pub(crate) use condition::Condition;
pub(crate) use lag::Arrivals;
pub(crate) use server::{DEFAULT_ADDRESS, Server};

use crate::engine::{Plan, Shared};
use crate::kafka::Cluster;
use crate::{Result, Timestamp};
use lag::LagMeter;
use metrics::Counters;
use tally::Tally;
use trend::Trend;

pub(crate) struct Observer {
    plan: Arc<Plan>,
    shared: Arc<Shared>,
    started: Timestamp,
    /// Where its server listens, if it has one.
    pub address: Option<SocketAddr>,
    lag: LagMeter,
    counters: Arc<Counters>,
    tally: Arc<Mutex<Tally>>,
    trend: Mutex<Trend>,
}

impl Observer {
    /// Starts to watch a job, and to serve what it sees if the settings give an address.
    /// The server stops when it is dropped.
    pub fn start(plan: &Arc<Plan>, shared: &Arc<Shared>) -> Result<(Arc<Self>, Option<Server>)> {
        let socket = server::bind(&plan.settings)?;
        let observer = Arc::new(Self {
            plan: plan.clone(),
            shared: shared.clone(),
            started: Timestamp::now(),
            address: socket.as_ref().and_then(|socket| socket.local_addr().ok()),
            lag: LagMeter::default(),
            counters: Arc::new(Counters::new(plan)),
            tally: Arc::default(),
            trend: Mutex::default(),
        });
        let (counters, tally) = (observer.counters.clone(), observer.tally.clone());
        shared.listen(move |report| {
            counters.add(report);
            tally.lock().add(report);
        });
        let server = socket.map(|socket| Server::start(socket, observer.clone())).transpose()?;
        Ok((observer, server))
    }

    pub fn condition(&self) -> Condition {
        let last_commit = self.tally.lock().last_commit;
        Condition::of(&self.shared, &self.plan.settings, last_commit)
    }

    /// Asks Kafka what the partitions' ends do not tell about lag.
    pub fn survey(&self, cluster: &Cluster) -> Result<()> {
        self.lag.survey(&self.plan, &self.shared, cluster)
    }

    /// Adds a point to the page's charts.
    fn sample(&self) {
        let (lag, totals) = (self.lag.read(&self.shared), self.tally.lock().totals);
        self.trend.lock().add(Timestamp::now(), &lag, totals);
    }
}
