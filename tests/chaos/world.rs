//! The services and the jobs that run on them.

use std::path::Path;
use std::time::{Duration, Instant};

use crate::jobs::{FIXED, GROWING, Job, Shape};
use crate::name;
use crate::support::{Database, Kafka, Launch, Postgres, Topic, eventually};

/// How long a job may take to recover by itself.
const RECOVERY: Duration = Duration::from_secs(180);

/// Fields drop in order: clients go before their servers.
pub struct World {
    pub jobs: Vec<Job>,
    pub growing: Topic,
    pub fixed: Topic,
    pub kafka: Kafka,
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

    /// The number that `query` returns, which is 0 while it cannot be read.
    pub fn number(&self, query: &str) -> u64 {
        self.database.try_rows(query).map_or(0, |rows| rows[0].parse().unwrap_or(0))
    }
}

impl World {
    pub fn start(shapes: &[Shape], logs: &Path) -> Self {
        let kafka = Kafka::cluster();
        let brokers = kafka.brokers();
        let [growing, fixed] = [GROWING, FIXED].map(|name| Topic::on(&brokers, name, 3, &[]));
        let servers = [(); 2].map(|()| Server::new(Postgres::new()));
        let url = |shape: Shape| shape.server().map(|server| servers[server].database.url());
        let jobs = shapes.iter().map(|&shape| Job::start(shape, &brokers, url(shape), logs)).collect();
        Self { jobs, growing, fixed, kafka, servers }
    }

    /// Waits until every job has stored at least `records`, or without a database has read all there is now.
    pub fn await_recovery(&mut self, records: u64) {
        let ends = self.growing.end_offsets();
        for index in 0..self.jobs.len() {
            let shape = self.jobs[index].shape;
            let what = format!("{} has {records} records", name(&shape));
            let Some(server) = shape.server() else {
                self.wait_until(&what, |world| {
                    let offsets = world.growing.group_offsets(world.jobs[index].file.name());
                    (0..).zip(&ends).all(|(partition, end)| offsets.get(&partition).unwrap_or(&0) >= end)
                });
                continue;
            };
            let totals = shape.totals_table().map(|table| format!("SELECT sum(n) FROM {table}"));
            let query = totals.unwrap_or_else(|| format!("SELECT count(*) FROM {}", shape.rows_table()));
            self.wait_until(&what, |world| world.servers[server].number(&query) >= records);
        }
    }

    /// No instance may end meanwhile.
    pub fn wait_until(&mut self, what: &str, condition: impl Fn(&Self) -> bool) {
        let deadline = Instant::now() + RECOVERY;
        loop {
            self.jobs.iter_mut().for_each(Job::assert_running);
            if condition(self) {
                return;
            }
            if Instant::now() > deadline {
                for job in &self.jobs {
                    println!("\n{}:\n{}", name(&job.shape), job.file.command("status").finish().stdout);
                }
                panic!("gave up after {RECOVERY:?} waiting until {what}");
            }
            std::thread::sleep(Duration::from_millis(250));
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
        let jobs = self.jobs.iter().filter(|job| job.shape.server() == Some(server));
        jobs.flat_map(|job| &job.proxy).for_each(|proxy| proxy.retarget(promoted.database.url()));
        self.servers[server] = promoted;
    }
}
