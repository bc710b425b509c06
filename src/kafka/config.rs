//! librdkafka's settings: our defaults, the user's properties, and those that are not theirs to set.

use rdkafka::ClientConfig;
use rdkafka::error::KafkaError;

use crate::settings::{KafkaSettings, Settings};
use crate::{Error, Result};

/// Properties that would break a guarantee, with the only value allowed, if any, and the reason.
const RESERVED: &[(&str, Option<&str>, &str)] = &[
    ("enable.auto.commit", Some("false"), "offsets would be committed apart from results"),
    ("auto.commit.enable", Some("false"), "offsets would be committed apart from results"),
    ("enable.auto.offset.store", Some("false"), "offsets would be committed apart from results"),
    ("auto.offset.reset", Some("error"), "lost offsets would be skipped silently; use the source's `start`"),
    ("isolation.level", Some("read_committed"), "aborted records would be counted"),
    ("enable.partition.eof", Some("true"), "ranges that end in a gap would never finish"),
    ("check.crcs", Some("true"), "damaged records would be processed"),
    ("enable.idempotence", Some("true"), "retries would duplicate messages"),
    ("acks", Some("all"), "messages could be lost with a broker"),
    ("request.required.acks", Some("all"), "messages could be lost with a broker"),
    ("allow.auto.create.topics", Some("false"), "a misspelt topic would be created empty"),
    ("partitioner", Some("murmur2_random"), "keys would move to partitions that do not have their state"),
    ("transactional.id", None, "each outbox channel has its own, by which it fences earlier owners"),
    ("group.id", None, "the group is named after the job"),
    ("partition.assignment.strategy", None, "lanes are dealt out cooperatively"),
    ("bootstrap.servers", None, "the brokers have their own setting"),
    ("metadata.broker.list", None, "the brokers have their own setting"),
];

/// Properties that only the group member takes.
const MEMBERSHIP: &[&str] = &[
    "group.instance.id",
    "group.protocol",
    "group.remote.assignor",
    "session.timeout.ms",
    "heartbeat.interval.ms",
    "max.poll.interval.ms",
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// Holds lanes, and reads nothing.
    Member,
    /// Is assigned partitions, and joins no group.
    Reader,
    /// Asks for metadata and offsets.
    Probe,
    Producer,
}

/// Refuses properties that librdkafka does not know, or that would break exactly-once.
pub(crate) fn check_properties(kafka: &KafkaSettings) -> Result<()> {
    for (name, value) in &kafka.properties {
        let plain = name.strip_prefix("topic.").unwrap_or(name);
        if let Some((_, allowed, reason)) = RESERVED.iter().find(|(reserved, ..)| *reserved == plain)
            && *allowed != Some(value.expose())
        {
            return Err(Error::config(format!("the Kafka property {name} cannot be set: {reason}; remove it")));
        }
        if let Err(error) = ClientConfig::new().set(name, value.expose()).create_native_config() {
            let KafkaError::ClientConfig(_, why, ..) = error else {
                return Err(Error::config(format!("the Kafka property {name} is not valid")));
            };
            let why = if is_secret(name) { why.replace(value.expose(), "***") } else { why };
            return Err(Error::config(format!(
                "the Kafka property {name} is not valid: {why}; properties have librdkafka's names"
            )));
        }
    }
    Ok(())
}

pub(crate) fn is_secret(name: &str) -> bool {
    ["password", "secret", "pem", "jaas", "oauthbearer.config"].iter().any(|word| name.contains(word))
}

pub(super) fn client_config(settings: &Settings, role: Role) -> Result<ClientConfig> {
    let kafka = &settings.kafka;
    let brokers = kafka
        .brokers
        .as_ref()
        .ok_or_else(|| Error::config("the job names no Kafka brokers; set them, or set KAFKA_BROKERS"))?;
    let mut config = ClientConfig::new();
    let mut set = |pairs: &[(&str, &str)]| {
        for (name, value) in pairs {
            config.set(*name, *value);
        }
    };
    set(&[
        ("bootstrap.servers", brokers),
        ("client.id", "onceflow"),
        ("socket.keepalive.enable", "true"),
        ("reconnect.backoff.max.ms", "2000"),
        ("allow.auto.create.topics", "false"),
        ("enable.metrics.push", "false"),
        // A client that misses a change of leader would otherwise wait five minutes.
        ("topic.metadata.refresh.interval.ms", "10000"),
        ("metadata.max.age.ms", "900000"),
    ]);
    if role != Role::Producer {
        set(&[
            ("group.id", &settings.name),
            ("enable.auto.commit", "false"),
            ("enable.auto.offset.store", "false"),
            ("auto.offset.reset", "error"),
            ("isolation.level", "read_committed"),
        ]);
    }
    // The newer protocol has its timeouts and its assignor on the broker.
    let classic = kafka.properties.get("group.protocol").is_none_or(|protocol| protocol.expose() == "classic");
    match role {
        Role::Member if classic => set(&[
            ("partition.assignment.strategy", "cooperative-sticky"),
            ("session.timeout.ms", "7000"),
            ("heartbeat.interval.ms", "700"),
        ]),
        Role::Reader => set(&[
            ("enable.partition.eof", "true"),
            ("check.crcs", "true"),
            // The default halts fetching for a second whenever the queue fills.
            ("fetch.queue.backoff.ms", "2"),
            // One fetch is in flight per broker, so this is how long a quiet one can delay others.
            ("fetch.wait.max.ms", "250"),
            ("fetch.error.backoff.ms", "100"),
            // These bound the prefetched records whatever the number of partitions.
            ("fetch.max.bytes", "2097152"),
            ("queued.min.messages", "50000"),
            ("queued.max.messages.kbytes", "16384"),
        ]),
        Role::Producer => set(&[
            ("partitioner", "murmur2_random"),
            ("compression.type", "lz4"),
            ("linger.ms", "2"),
            ("message.max.bytes", "1048000"),
            ("queue.buffering.max.kbytes", "65536"),
            // Readers of the topic wait this long for a crashed producer whose id nobody takes up.
            ("transaction.timeout.ms", "10000"),
            ("retry.backoff.ms", "10"),
        ]),
        _ => {}
    }
    if role == Role::Member {
        // The group learns of new partitions from its members' metadata.
        set(&[("topic.metadata.refresh.interval.ms", "2000")]);
    }
    for (name, value) in &kafka.properties {
        if role == Role::Member || !MEMBERSHIP.contains(&name.as_str()) {
            set(&[(name, value.expose())]);
        }
    }
    if role == Role::Member {
        // Its log is the only news of a failed copy of the offsets, whatever level the program logs at.
        config.set_log_level(rdkafka::config::RDKafkaLogLevel::Info);
    }
    if role == Role::Reader {
        // Batch consumption would print its log to stderr. The probe reports the same troubles.
        config.set_log_level(rdkafka::config::RDKafkaLogLevel::Emerg);
    }
    Ok(config)
}
