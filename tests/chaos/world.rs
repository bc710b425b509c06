//! The services and the jobs that run on them.

use std::path::Path;
use std::time::{Duration, Instant};

use crate::jobs::{FIXED, GROWING, Job, OUTPUT, Shape};
use crate::name;
use crate::support::{Database, Kafka, Postgres, Topic, eventually};

/// How long a job may take to recover by itself.
const RECOVERY: Duration = Duration::from_secs(300);

/// Fields drop in order: clients go before their servers.
pub struct World {
    pub jobs: Vec<Job>,
    pub growing: Topic,
    pub fixed: Topic,
    pub output: Topic,
    pub kafka: Kafka,
    /// Two servers, because a job with an outbox cannot follow a failover that loses commits.
    pub servers: [Server; 2],
}

pub struct Server {
    pub database: Database,
    pub postgres: Postgres,
}

impl Server {
    fn new(postgres: Postgres) -> Self {
        Self { database: postgres.database(), postgres }
    }

    /// Rows in `table`, which is 0 while it cannot be read.
    pub fn rows_in(&self, table: &str) -> u64 {
        let rows = self.database.try_rows(&format!("SELECT count(*) FROM {table}"));
        rows.map_or(0, |rows| rows[0].parse().expect("a count"))
    }
}

impl Shape {
    /// Which of [`World::servers`] holds its tables.
    pub fn server(self) -> usize {
        usize::from(self == Self::Outbox)
    }
}

impl World {
    pub fn start(shapes: &[Shape], output: &Path) -> Self {
        let kafka = Kafka::cluster();
        let brokers = kafka.brokers();
        let [growing, fixed, copies] = [GROWING, FIXED, OUTPUT].map(|name| Topic::on(&brokers, name, 3, &[]));
        let servers = [(); 2].map(|()| Server::new(Postgres::new()));
        let start = |&shape: &Shape| Job::start(shape, &brokers, servers[shape.server()].database.url(), output);
        Self { jobs: shapes.iter().map(start).collect(), growing, fixed, output: copies, kafka, servers }
    }

    /// Waits until every job has stored at least `rows` records.
    pub fn await_rows(&mut self, rows: u64) {
        let deadline = Instant::now() + RECOVERY;
        for index in 0..self.jobs.len() {
            let shape = self.jobs[index].shape;
            loop {
                self.jobs.iter_mut().for_each(Job::assert_running);
                let stored = self.servers[shape.server()].rows_in(&shape.rows_table());
                if stored >= rows {
                    break;
                }
                assert!(Instant::now() < deadline, "{} is stuck at {stored} of {rows} rows", name(&shape));
                std::thread::sleep(Duration::from_millis(250));
            }
        }
    }

    /// Replaces a server with a replica that lacks what was committed during `meanwhile`.
    pub fn fail_over(&mut self, server: usize, meanwhile: impl FnOnce(&mut Self)) {
        let replica = self.servers[server].postgres.replica();
        replica.stop_replicating();
        meanwhile(self);
        self.servers[server].postgres.crash();
        replica.promote();
        let promoted = Server::new(replica);
        eventually("the replica takes writes", || promoted.database.rows("SELECT pg_is_in_recovery()") == ["f"]);
        for job in self.jobs.iter().filter(|job| job.shape.server() == server) {
            job.proxy.retarget(promoted.database.url());
        }
        self.servers[server] = promoted;
    }
}
