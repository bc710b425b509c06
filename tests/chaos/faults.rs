//! What goes wrong. A fault puts its service back before it returns; the jobs must do the rest.

use std::thread::sleep;
use std::time::Duration;

use clap::ValueEnum;
use fastrand::Rng;

use crate::jobs::{INSTANCES, Job, Shape};
use crate::name;
use crate::support::{Signal, eventually_some};
use crate::world::World;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Fault {
    /// SIGKILL of one instance of a job, or of both
    Kill,
    /// SIGSTOP of an instance, for longer than its group waits for it
    Freeze,
    /// SIGKILL of a broker that leads a partition
    BrokerKill,
    /// A clean restart of a broker, which moves its partitions to other leaders
    LeaderChange,
    PostgresCrash,
    PostgresRestart,
    /// Promotion of a replica that lacks the last commits
    Failover,
    /// A connection cut just after COMMIT is sent
    LostReply,
    /// A connection cut just before COMMIT arrives
    LostCommit,
    /// Connections that stay open and carry nothing, for good
    BlackHole,
    AddPartition,
}

impl Fault {
    /// Its share of a long run.
    pub fn weight(self) -> usize {
        match self {
            Self::Kill | Self::Freeze | Self::LostReply => 4,
            Self::LostCommit | Self::PostgresCrash => 2,
            _ => 1,
        }
    }

    pub fn can_strike(self, shape: Shape) -> bool {
        match self {
            Self::Kill | Self::Freeze | Self::BrokerKill | Self::LeaderChange | Self::AddPartition => true,
            Self::Failover => shape.server() == Some(0),
            _ => shape.server().is_some(),
        }
    }

    /// Causes the fault, and says where.
    pub fn strike(self, world: &mut World, random: &mut Rng) -> String {
        world.jobs.iter_mut().for_each(Job::assert_running);
        let victims: Vec<_> = (0..world.jobs.len()).filter(|job| self.can_strike(world.jobs[*job].shape)).collect();
        let victim = random.choice(victims).expect("a job that the fault can strike");
        let instance = random.usize(..INSTANCES);
        let outage = Duration::from_millis(random.u64(500..3000));
        let job = &mut world.jobs[victim];
        let (shape, label) = (job.shape, name(&job.shape));
        match self {
            Self::Kill => {
                let first = usize::from(shape.has_veteran());
                let killed = if random.bool() || instance < first { first..INSTANCES } else { instance..instance + 1 };
                killed.clone().for_each(|index| job.instances[index].process.kill());
                killed.clone().for_each(|index| job.restart(index));
                format!("{label}, instances {killed:?}")
            }
            Self::Freeze => {
                let process = &mut job.instances[instance].process;
                process.signal(Signal::Stop);
                sleep(outage + Duration::from_secs(2));
                process.signal(Signal::Cont);
                format!("{label}, instance {instance}")
            }
            Self::BrokerKill | Self::LeaderChange => {
                let partition = random.usize(..3);
                let broker = eventually_some("the partition has a leader", || {
                    world.growing.leaders().get(partition).copied().filter(|&leader| leader > 0)
                });
                if self == Self::BrokerKill {
                    world.kafka.kill(broker)
                } else {
                    world.kafka.stop(broker)
                }
                sleep(outage);
                world.kafka.start(broker);
                format!("broker {broker}")
            }
            Self::PostgresCrash | Self::PostgresRestart => {
                let server = shape.server().expect("a database");
                let postgres = &world.servers[server].postgres;
                if self == Self::PostgresCrash {
                    postgres.crash()
                } else {
                    postgres.stop()
                }
                sleep(outage);
                postgres.start();
                format!("server {server}")
            }
            Self::Failover => {
                let count = format!("SELECT count(*) FROM {}", shape.rows_table());
                world.fail_over(0, |world| {
                    let copied = world.servers[0].number(&count);
                    world.wait_until("the primary is ahead", |world| world.servers[0].number(&count) > copied);
                });
                "server 0".to_owned()
            }
            Self::LostReply | Self::LostCommit => {
                let proxy = job.proxy.as_ref().expect("a database");
                let cuts = proxy.cuts();
                if self == Self::LostReply {
                    proxy.cut_after_next_commit();
                } else {
                    proxy.cut_before_next_commit();
                }
                world.wait_until("the job commits", |world| world.jobs[victim].proxy.iter().any(|p| p.cuts() > cuts));
                label
            }
            Self::BlackHole => {
                let proxy = job.proxy.as_ref().expect("a database");
                proxy.black_hole();
                sleep(outage);
                proxy.restore();
                label
            }
            Self::AddPartition => {
                let partitions = world.growing.partitions();
                world.growing.grow(partitions + 1);
                format!("now {}", partitions + 1)
            }
        }
    }
}
