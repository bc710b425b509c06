//! Connects a plan to Kafka and to its ledger.

use std::sync::Arc;

use crate::engine::outbox::{Channel, Courier, Deliverer, Destination, Outbox};
use crate::engine::{Input, Ledger, Log, Parts, Plan, Shared, TopicSelector};
use crate::kafka::{Cluster, GroupLedger, KafkaCourier, KafkaLog, Member};
use crate::ledger::{Database, PgLedger};
use crate::memory::MemoryLedger;
use crate::observe::Condition;
use crate::sink::SinkKind;
use crate::sink::directory::DirectoryCourier;
use crate::{Error, Offsets, Result, Start};

pub(crate) struct Services {
    pub parts: Arc<Parts>,
    pub cluster: Option<Arc<Cluster>>,
    pub postgres: Option<Arc<PgLedger>>,
    /// Absent with offsets in Kafka, where outputs are written by the commit itself.
    pub outbox: Option<Arc<dyn Outbox>>,
    /// It joins the group only when it is run.
    pub member: Option<Arc<Member>>,
}

impl Services {
    /// Checks the topics, opens the ledger, and gives new partitions their first offsets.
    pub fn connect(plan: &Arc<Plan>, shared: &Arc<Shared>) -> Result<Self> {
        let settings = &plan.settings;
        let database = Self::database(plan)?;
        let cluster = Self::cluster(plan)?;
        let logs = Self::logs(plan, cluster.as_ref())?;
        if let Some(cluster) = &cluster {
            let partitions = Self::check_topics(plan, cluster, &logs)?;
            create_regroup_topics(plan, cluster, partitions)?;
        }
        let member = plan.reads_kafka().then(|| Member::new(settings)).transpose()?;

        let mut postgres = None;
        let (ledger, outbox): (Arc<dyn Ledger>, Option<Arc<dyn Outbox>>) =
            match (settings.offsets, &database, &cluster, &member) {
                (Offsets::Kafka, _, Some(cluster), Some(member)) => {
                    (Arc::new(GroupLedger::new(plan.clone(), cluster.clone(), member.clone(), logs.clone())?), None)
                }
                (_, Some(database), ..) => {
                    let ledger = postgres.insert(Arc::new(PgLedger::open(database, plan)?));
                    ledger.heartbeat(&Condition::STARTING, None)?;
                    (ledger.clone(), Some(ledger.clone()))
                }
                _ => {
                    tracing::warn!(
                        "the job names no database, so its state and its place in the input are lost when it stops"
                    );
                    let ledger = Arc::new(MemoryLedger::open(Arc::default(), plan)?);
                    (ledger.clone(), Some(ledger))
                }
            };
        let mut parts = Parts::new(plan.clone(), logs, ledger, shared.clone());
        parts.database = database;
        if let Err(error) = parts.discover(true) {
            postgres.iter().for_each(|ledger| drop(ledger.leave()));
            return Err(error);
        }
        Ok(Self { parts: Arc::new(parts), cluster, postgres, outbox, member })
    }

    /// The job's database, or `None` if it can do without and names none.
    pub fn database(plan: &Plan) -> Result<Option<Database>> {
        let writes_postgres =
            plan.graph.sinks.iter().any(|sink| matches!(sink.kind, SinkKind::Table(_) | SinkKind::Custom));
        match &plan.settings.postgres_url {
            Some(url) => Database::new(url, super::runtime()?).map(Some),
            None if plan.settings.offsets == Offsets::Postgres && (writes_postgres || plan.reads_kafka()) => {
                Err(Error::config(
                    "the job names no Postgres database for its offsets; set its URL or DATABASE_URL, or keep offsets in Kafka",
                ))
            }
            None => Ok(None),
        }
    }

    /// The job's cluster, or `None` if it neither reads nor writes Kafka.
    pub fn cluster(plan: &Plan) -> Result<Option<Arc<Cluster>>> {
        (plan.reads_kafka() || !plan.written_topics().is_empty()).then(|| Cluster::connect(&plan.settings)).transpose()
    }

    /// One log for each source.
    pub fn logs(plan: &Plan, cluster: Option<&Arc<Cluster>>) -> Result<Vec<Arc<dyn Log>>> {
        let log = |input: &Input| -> Result<Arc<dyn Log>> {
            let (topics, start) = match input {
                Input::Other(log) => return Ok(log.clone()),
                Input::Kafka { topics, start } => (topics.clone(), start.clone()),
                Input::Regroup { topic, .. } => (TopicSelector::Named(vec![topic.clone()]), Start::Earliest),
            };
            Ok(Arc::new(KafkaLog::new(cluster.expect("a job that reads Kafka has a cluster").clone(), &topics, start)?))
        };
        plan.graph.sources.iter().map(|source| log(&source.input)).collect()
    }

    /// Checks that the user's topics exist, and returns the most partitions that an input has.
    pub fn check_topics(plan: &Plan, cluster: &Cluster, logs: &[Arc<dyn Log>]) -> Result<i32> {
        let mut most = 1;
        for (source, log) in
            plan.graph.sources.iter().zip(logs).filter(|(source, _)| matches!(source.input, Input::Kafka { .. }))
        {
            let count = log.partitions()?.iter().map(|partition| partition.id.number + 1).max();
            if count.is_none() {
                tracing::warn!("no topic matches the pattern of source {} yet", source.name);
            }
            most = most.max(count.unwrap_or(1));
        }
        let topic = |kind: &SinkKind| if let SinkKind::Kafka { topic } = kind { Some(topic.clone()) } else { None };
        let outputs: Vec<_> = plan.graph.sinks.iter().filter_map(|sink| topic(&sink.kind)).collect();
        let existing = cluster.describe(&outputs)?;
        outputs
            .iter()
            .find(|topic| !existing.contains_key(*topic))
            .map_or(Ok(most), |topic| Err(cluster.missing(topic)))
    }

    pub fn has_other_inputs(&self) -> bool {
        self.parts.plan.graph.sources.iter().any(|source| matches!(source.input, Input::Other(_)))
    }

    pub fn deliverer(&self) -> Option<Deliverer> {
        let (plan, cluster) = (self.parts.plan.clone(), self.cluster.clone());
        let open = move |channel: &Channel| Self::courier(&plan, cluster.as_ref(), channel);
        Some(Deliverer::new(self.outbox.clone()?, Box::new(open)))
    }

    pub fn courier(plan: &Plan, cluster: Option<&Arc<Cluster>>, channel: &Channel) -> Result<Box<dyn Courier>> {
        Ok(match &channel.destination {
            Destination::Directory(path) => Box::new(DirectoryCourier::new(path, &plan.settings.name, channel.lane)),
            Destination::Kafka => {
                let cluster = cluster.cloned().map_or_else(|| Cluster::connect(&plan.settings), Ok)?;
                Box::new(KafkaCourier::open(&cluster, &plan.written_topics(), channel.lane)?)
            }
        })
    }
}

fn create_regroup_topics(plan: &Plan, cluster: &Cluster, default_partitions: i32) -> Result<()> {
    for source in &plan.graph.sources {
        let Input::Regroup { topic, partitions } = &source.input else { continue };
        let describe = || cluster.describe(std::slice::from_ref(topic)).map(|mut found| found.remove(topic));
        if describe()?.is_none() {
            cluster.create_topic(super::runtime()?, topic, partitions.unwrap_or(default_partitions))?;
            tracing::info!("created topic {topic}");
        }
        // The brokers learn of a new topic a moment after the controller.
        let mut attempts = (0..50).map(|attempt| {
            std::thread::sleep(std::time::Duration::from_millis(attempt.min(1) * 100));
            describe().transpose()
        });
        let found =
            attempts.find_map(|found| found).unwrap_or_else(|| Err(Error::unavailable(cluster.missing(topic))))?;
        if let Some(wanted) = partitions.filter(|wanted| *wanted != found.partitions) {
            return Err(Error::config(format!(
                "topic {topic} has {} partitions and the job asks for {wanted}; stored state follows the first number, so keep it",
                found.partitions
            )));
        }
    }
    Ok(())
}
