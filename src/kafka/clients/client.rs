//! How each of our librdkafka clients is configured, and where its logs and errors go.
//!
//! The properties that exactly-once rests on are set last, so that none of a user's overrides them.

use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::producer::{BaseProducer, DeliveryResult, Producer, ProducerContext};
use rdkafka::{ClientConfig, ClientContext, Message};

use super::oauth::SignedIn;
use crate::kafka::fault::{Doing, Fault};
use crate::settings::{KafkaSettings, canonical_property};

/// How long one request may take before it counts as a transient fault.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

type Properties<'a> = &'a [(&'a str, &'a str)];

/// The configuration of any client. The user's `kafka.properties` override `tuning`, but not `fixed`.
pub fn config(kafka: &KafkaSettings, tuning: Properties<'_>, fixed: Properties<'_>) -> ClientConfig {
    let common = [
        ("client.id", "sast"),
        // The default of 100 ms is paid whenever a transaction begins while the last is still ending.
        ("retry.backoff.ms", "10"),
        ("reconnect.backoff.max.ms", "1000"),
        ("socket.keepalive.enable", "true"),
        ("socket.nagle.disable", "true"),
    ];
    let users = kafka
        .properties
        .iter()
        .filter(|(name, _)| !kafka.serves(name))
        .map(|(name, value)| (name.as_str(), value.expose()));
    let mut config = ClientConfig::new();
    // Each property is set by one name, since librdkafka would be given two aliases in no fixed order.
    for (name, value) in
        common.into_iter().chain(tuning.iter().copied()).chain(users).chain(fixed.iter().copied())
    {
        config.set(canonical_property(name), value);
    }
    config.set("bootstrap.servers", &kafka.brokers).set("allow.auto.create.topics", "false");
    // Our OpenSSL is built in, and by itself looks for the system's authorities in the wrong place.
    let names_authorities = ["ssl.ca.location", "ssl.ca.pem"].iter().any(|name| config.get(name).is_some())
        || ["SSL_CERT_FILE", "SSL_CERT_DIR"].iter().any(|name| std::env::var_os(name).is_some());
    if !names_authorities {
        config.set("ssl.ca.location", "probe");
    }
    config.set_log_level(if kafka.properties.contains_key("debug") {
        RDKafkaLogLevel::Debug
    } else {
        // A broker that hangs up, as on a wrong security.protocol, is reported at this level only.
        RDKafkaLogLevel::Info
    });
    config
}

pub fn consumer_config(kafka: &KafkaSettings, tuning: Properties<'_>, fixed: Properties<'_>) -> ClientConfig {
    let common = [
        ("group.id", kafka.group.as_str()),
        ("group.protocol", "classic"),
        ("enable.auto.commit", "false"),
        ("enable.auto.offset.store", "false"),
        ("auto.offset.reset", "error"),
        ("isolation.level", "read_committed"),
    ];
    config(kafka, tuning, &[&common, fixed].concat())
}

pub fn consumer<C: ConsumerContext + Default>(
    kafka: &KafkaSettings,
    config: &ClientConfig,
) -> Result<SignedIn<BaseConsumer<C>>, Fault> {
    let consumer = config.create_with_context(C::default()).doing("create a Kafka consumer")?;
    SignedIn::new(kafka, consumer, |consumer: &BaseConsumer<C>| consumer.client().native_ptr())
}

pub fn producer(
    kafka: &KafkaSettings,
    config: &ClientConfig,
) -> Result<SignedIn<BaseProducer<ClientHooks>>, Fault> {
    let producer = config.create_with_context(ClientHooks::default()).doing("create a Kafka producer")?;
    SignedIn::new(kafka, producer, |producer: &BaseProducer<ClientHooks>| producer.client().native_ptr())
}

/// A client's context. It logs, and keeps the latest error, since the call that fails often says only "timed out".
#[derive(Default)]
pub struct ClientHooks {
    complaint: Mutex<Option<(Code, String)>>,
    undelivered: OnceLock<(Code, String)>,
    /// Buffers that queued records point into. They are kept here because a context outlives its client.
    lent: Mutex<Vec<Vec<u8>>>,
}

impl ClientHooks {
    pub fn take_complaint(&self) -> Option<(Code, String)> {
        self.complaint.lock().unwrap_or_else(PoisonError::into_inner).take()
    }

    /// The error of the first record that could not be delivered.
    pub fn undelivered(&self) -> Option<(Code, String)> {
        self.undelivered.get().cloned()
    }

    pub fn lent(&self) -> MutexGuard<'_, Vec<Vec<u8>>> {
        self.lent.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Keeps this error as the latest, unless the one before says more.
    fn complain(&self, code: Code, text: String) {
        let mut complaint = self.complaint.lock().unwrap_or_else(PoisonError::into_inner);
        // "All brokers are down" only sums up the errors before it, and a lost connection follows a refusal.
        let is_refusal = |code| matches!(code, Code::Authentication | Code::SSL);
        let says_less = |&(earlier, _): &(Code, String)| {
            code == Code::AllBrokersDown || (code == Code::BrokerTransportFailure && is_refusal(earlier))
        };
        if !complaint.as_ref().is_some_and(says_less) {
            *complaint = Some((code, text));
        }
    }
}

impl ClientContext for ClientHooks {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::debug!(facility, "{message}");
        // The records of a transaction that lacks an ACL are only reported as purged, which would be retried.
        if facility == "ADDPARTS" && message.contains("Topic authorization failed") {
            let (code, topic) =
                (Code::TopicAuthorizationFailed, message.split('"').nth(1).unwrap_or_default());
            self.undelivered.get_or_init(|| (code, format!("topic {topic}: {code}")));
        }
        // Failures of a higher level come as errors too.
        if facility == "FAIL"
            && matches!(level, RDKafkaLogLevel::Info | RDKafkaLogLevel::Notice | RDKafkaLogLevel::Warning)
        {
            self.complain(
                Code::BrokerTransportFailure,
                message.rsplit_once("]: ").map_or(message, |(_, text)| text).into(),
            );
        }
    }

    fn error(&self, error: KafkaError, reason: &str) {
        tracing::debug!("{error}: {reason}");
        self.complain(error.rdkafka_error_code().unwrap_or(Code::Unknown), reason.to_owned());
    }
}

impl ConsumerContext for ClientHooks {}

impl ProducerContext for ClientHooks {
    type DeliveryOpaque = ();

    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        if let Err((error, record)) = result {
            let code = error.rdkafka_error_code().unwrap_or(Code::Unknown);
            self.undelivered.get_or_init(|| (code, format!("topic {}: {code}", record.topic())));
        }
    }
}
