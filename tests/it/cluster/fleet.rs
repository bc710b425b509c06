//! Several instances of one job, seen through Kafka's description of their group.

use std::collections::BTreeMap;
use std::time::Duration;

use rdkafka::ClientConfig;
use rdkafka::consumer::{BaseConsumer, Consumer};

use super::payments::Payments;
use crate::support::{Database, JobFile, Launch, Process, Signal, brokers, eventually, eventually_some};

/// Short enough for quick takeovers, and long enough for a loaded machine.
pub const QUICK: &str =
    r#""session.timeout.ms" = 2000, "heartbeat.interval.ms" = 200, "transaction.timeout.ms" = 4000"#;

/// The `[kafka]` table of a fleet's job. Members go by their instances' numbers.
pub fn kafka_table(properties: &str) -> String {
    let properties = [r#""client.id" = "${INSTANCE:-0}""#, properties].join(", ");
    format!("\n[kafka]\nproperties = {{ {} }}\n", properties.trim_end_matches(", "))
}

#[derive(Debug, PartialEq)]
pub struct Member {
    id: String,
    partitions: Vec<(String, i32)>,
}

pub struct Fleet {
    pub instances: BTreeMap<usize, Process>,
    pub job: JobFile,
    started: usize,
    observer: BaseConsumer,
}

impl Fleet {
    pub fn new(job: JobFile) -> Self {
        let observer = ClientConfig::new().set("bootstrap.servers", brokers()).create().unwrap();
        Self { instances: BTreeMap::new(), job, started: 0, observer }
    }

    pub fn add(&mut self) {
        self.started += 1;
        let process = self.job.command("run").env("INSTANCE", self.started.to_string()).start();
        self.instances.insert(self.started, process);
    }

    pub fn remove(&mut self, instance: usize) -> Process {
        self.instances.remove(&instance).unwrap()
    }

    pub fn signal(&mut self, instance: usize, signal: Signal) {
        self.instances.get_mut(&instance).unwrap().signal(signal);
    }

    /// Waits until `condition` holds. No instance may end meanwhile.
    #[track_caller]
    pub fn wait_until(&mut self, what: &str, mut condition: impl FnMut(&Self) -> bool) {
        eventually(what, || {
            for (number, process) in &mut self.instances {
                assert_eq!(process.status(), None, "instance {number} ended before {what}");
            }
            condition(self)
        });
    }

    /// Waits until every instance is a member and has been dealt partitions, and returns them.
    #[track_caller]
    pub fn settled(&mut self) -> BTreeMap<usize, Member> {
        let mut members = BTreeMap::new();
        self.wait_until("every instance is in the group", |fleet| {
            members = fleet.members();
            members.keys().eq(fleet.instances.keys()) && members.values().all(|member| !member.partitions.is_empty())
        });
        members
    }

    /// The instance that has each stage's first lane.
    pub fn first_owner(&mut self) -> usize {
        let is_first = |(_, number): &(String, i32)| *number == 0;
        eventually_some("the first lane has an owner", || {
            self.settled()
                .into_iter()
                .find(|(_, member)| member.partitions.iter().any(is_first))
                .map(|(owner, _)| owner)
        })
    }

    /// Freezes an instance whose transaction has passed the fence and is writing the table `rows`.
    pub fn freeze_in_transaction(&mut self, instance: usize, database: &Database) {
        let holding = format!(
            "onceflow.lanes l JOIN onceflow.instances i ON i.id = l.owner AND i.pid = {}
             JOIN pg_stat_activity a ON a.backend_xid::text = l.xmax::text AND a.state <> 'idle in transaction (aborted)'",
            self.instances[&instance].id()
        );
        eventually("it is frozen in a transaction", || {
            let lock = database.hold("LOCK TABLE rows IN SHARE MODE");
            let waiting = format!("{holding} AND a.wait_event_type = 'Lock'");
            self.wait_until("it waits for the table", |_| database.count(&waiting) > 0);
            self.signal(instance, Signal::Stop);
            drop(lock);
            // Its wait for the lock may have timed out just now.
            let caught = database.count(&holding) > 0;
            if !caught {
                self.signal(instance, Signal::Cont);
            }
            caught
        });
    }

    pub fn logs(&self) -> String {
        self.instances.values().map(Process::stderr).collect()
    }

    /// Adds, kills, freezes, thaws and stops instances while payments flow. `done` must hold after
    /// each fault, and asserts that the results are exact.
    pub fn drill(
        &mut self,
        payments: &Payments,
        done: impl Fn() -> bool,
        freeze_in_transaction: impl Fn(&mut Self, usize),
    ) {
        let mut step = |what: &str, fault: &mut dyn FnMut(&mut Self)| {
            payments.flow(|| fault(self));
            self.wait_until(&format!("the results are complete after {what}"), |_| done());
        };
        let rejoin = |fleet: &mut Self| drop(fleet.settled());
        step("the start", &mut |fleet| {
            fleet.add();
            rejoin(fleet);
        });
        step("adding two", &mut |fleet| {
            fleet.add();
            fleet.add();
            rejoin(fleet);
        });
        step("a kill", &mut |fleet| {
            let owner = fleet.first_owner();
            fleet.remove(owner).kill();
            fleet.add();
            rejoin(fleet);
        });
        for in_transaction in [false, true] {
            let mut frozen = 0;
            step("a freeze", &mut |fleet| {
                frozen = fleet.first_owner();
                if in_transaction { freeze_in_transaction(fleet, frozen) } else { fleet.signal(frozen, Signal::Stop) }
            });
            step("a thaw", &mut |fleet| {
                fleet.signal(frozen, Signal::Cont);
                rejoin(fleet);
            });
        }
        step("a stop", &mut |fleet| {
            let owner = fleet.first_owner();
            fleet.remove(owner).terminate().expect_code(0);
        });
        self.stop();
        assert!(done());
    }

    pub fn stop(&mut self) {
        while let Some((_, mut process)) = self.instances.pop_first() {
            process.terminate().expect_code(0);
        }
    }

    /// Empty while the group rebalances.
    fn members(&self) -> BTreeMap<usize, Member> {
        let Ok(list) = self.observer.fetch_group_list(Some(self.job.name()), Duration::from_secs(5)) else {
            return BTreeMap::new();
        };
        let members = list.groups().iter().filter(|group| group.state() == "Stable").flat_map(|group| group.members());
        let member = |info: &rdkafka::groups::GroupMemberInfo| {
            let partitions = info.assignment().and_then(partitions).unwrap_or_default();
            (info.client_id().parse().unwrap(), Member { id: info.id().to_owned(), partitions })
        };
        members.map(member).collect()
    }
}

/// Reads an assignment of Kafka's consumer protocol: a version, then topics with their partitions.
fn partitions(mut bytes: &[u8]) -> Option<Vec<(String, i32)>> {
    let number = |bytes: &mut &[u8], size: usize| {
        Some(bytes.split_off(..size)?.iter().fold(0, |number, byte| number << 8 | i32::from(*byte)))
    };
    number(&mut bytes, 2)?;
    let mut partitions = Vec::new();
    for _ in 0..number(&mut bytes, 4)? {
        let length = number(&mut bytes, 2)? as usize;
        let topic = String::from_utf8_lossy(bytes.split_off(..length)?).into_owned();
        for _ in 0..number(&mut bytes, 4)? {
            partitions.push((topic.clone(), number(&mut bytes, 4)?));
        }
    }
    Some(partitions)
}
