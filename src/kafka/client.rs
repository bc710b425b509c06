//! Creating and dropping librdkafka's clients, and what their errors mean for a job.

use std::time::Duration;

use parking_lot::Mutex;
use rdkafka::config::{FromClientConfigAndContext, RDKafkaLogLevel};
use rdkafka::consumer::ConsumerContext;
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::producer::{DeliveryResult, ProducerContext};
use rdkafka::{ClientConfig, ClientContext};

use crate::{Error, ErrorKind, Result};

/// Remembers what librdkafka last complained of. Its calls report only that they timed out, and
/// the cause, such as a wrong password, comes this way.
#[derive(Default)]
pub(super) struct Complaints(Mutex<Option<(Code, String)>>);

impl Complaints {
    pub fn take(&self) -> Option<(Code, String)> {
        self.0.lock().take()
    }

    fn note(&self, code: Code, reason: &str) {
        tracing::debug!("Kafka: {code}: {reason}");
        let mut last = self.0.lock();
        let has_cause = last.as_ref().is_some_and(|(code, _)| is_refusal(*code));
        if last.is_none() || (code != Code::AllBrokersDown && !has_cause) {
            *last = Some((code, reason.into()));
        }
    }
}

impl ClientContext for Complaints {
    fn log(&self, _: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::debug!("Kafka: {facility}: {message}");
    }

    fn error(&self, error: KafkaError, reason: &str) {
        self.note(code_of(&error), reason);
    }
}

impl ConsumerContext for Complaints {}

impl ProducerContext for Complaints {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        if let Err((error, message)) = result {
            self.note(code_of(error), &format!("a message for topic {}: {error}", rdkafka::Message::topic(message)));
        }
    }
}

pub(super) fn code_of(error: &KafkaError) -> Code {
    error.rdkafka_error_code().unwrap_or(Code::Unknown)
}

/// Whether the cluster has said no, which waiting does not mend.
pub(super) fn is_refusal(code: Code) -> bool {
    matches!(
        code,
        Code::Authentication
            | Code::SaslAuthenticationFailed
            | Code::UnsupportedSASLMechanism
            | Code::TopicAuthorizationFailed
            | Code::GroupAuthorizationFailed
            | Code::ClusterAuthorizationFailed
            | Code::TransactionalIdAuthorizationFailed
            | Code::InvalidSessionTimeout
            | Code::InvalidTransactionTimeout
            | Code::InconsistentGroupProtocol
            | Code::FencedInstanceId
            | Code::MessageSizeTooLarge
            | Code::InvalidRecord
            | Code::InvalidTimestamp
    )
}

/// An error of a call to Kafka, with the complaint that may explain it.
pub(super) fn failure(doing: &str, code: Code, complaint: Option<(Code, String)>) -> Error {
    let (cause, detail) = match complaint {
        Some((cause, reason)) => (cause, format!("{code}; {reason}")),
        None => (code, code.to_string()),
    };
    let remedy = match cause {
        _ if matches!(code, Code::IllegalGeneration | Code::UnknownMemberId | Code::RebalanceInProgress) => {
            "the group has dealt the lanes anew"
        }
        _ if matches!(code, Code::Fenced | Code::ProducerFenced | Code::InvalidProducerEpoch) => {
            "another instance has taken over, or the transaction took longer than transaction.timeout.ms"
        }
        Code::Authentication | Code::SaslAuthenticationFailed | Code::UnsupportedSASLMechanism => {
            "check the sasl.* properties: mechanism, user name and password"
        }
        // With TLS 1.3 a refused certificate shows only after the handshake, as a failure of transport.
        _ if cause == Code::SSL || detail.contains("SSL routines") => {
            "check security.protocol and the ssl.* properties"
        }
        Code::TopicAuthorizationFailed
        | Code::GroupAuthorizationFailed
        | Code::ClusterAuthorizationFailed
        | Code::TransactionalIdAuthorizationFailed => "grant the ACLs in docs/security.md",
        _ if is_refusal(cause) => "check the job's Kafka properties against the broker's and the topic's limits",
        _ => "check the brokers' addresses and security.protocol, and that Kafka is running",
    };
    let kind = if is_refusal(code) || is_refusal(cause) { ErrorKind::Failed } else { ErrorKind::Unavailable };
    Error::new(kind, format!("{doing}: {detail}; {remedy}"))
}

pub(super) fn create<C: ClientContext, T: FromClientConfigAndContext<C>>(
    config: &ClientConfig,
    context: C,
) -> Result<T> {
    // Left to librdkafka, OpenSSL would free its locks at exit, and crash the clients' threads that
    // still run then. This sets it up without that handler.
    openssl_sys::init();
    config.create_with_context(context).map_err(|error| match error {
        // The other variants quote a property's value.
        KafkaError::ClientCreation(why) => Error::config(format!("the Kafka properties do not work together: {why}")),
        _ => Error::config("the Kafka properties are not valid"),
    })
}

/// Makes a call that librdkafka may never return from, as when its broker dies in the middle.
/// After `limit` the outcome is unknown, and the call is left to itself with all that it holds.
pub(super) fn within(limit: Duration, call: impl FnOnce() -> KafkaResult<()> + Send + 'static) -> KafkaResult<()> {
    let (report, outcome) = std::sync::mpsc::sync_channel(1);
    // If no thread can be had, the sender is dropped and the wait ends.
    let _ = std::thread::Builder::new().name("kafka-call".into()).spawn(move || drop(report.send(call())));
    outcome.recv_timeout(limit).unwrap_or(Err(KafkaError::Global(Code::OperationTimedOut)))
}

/// Holds a client. Closing one can hang, so that happens on a thread that nobody waits for.
pub(super) struct Discarding<T: Send + 'static>(Option<T>);

impl<T: Send> Discarding<T> {
    pub fn new(client: T) -> Self {
        Self(Some(client))
    }
}

impl<T: Send> std::ops::Deref for Discarding<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("the client is taken only by drop")
    }
}

impl<T: Send> Drop for Discarding<T> {
    fn drop(&mut self) {
        let client = self.0.take();
        // If no thread can be had, the client is dropped here with the closure.
        let _ = std::thread::Builder::new().name("kafka-close".into()).spawn(move || drop(client));
    }
}
