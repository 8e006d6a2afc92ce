//! A producer that reports each record's acknowledgement. It keeps a record for as long as the brokers are down.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::KafkaError;
use rdkafka::producer::{BaseRecord, DeliveryResult, Producer, ProducerContext, ThreadedProducer};
use rdkafka::{ClientContext, Message};
use tokio::sync::oneshot;

use super::client::{self, ClientHooks};
use super::cluster::Cluster;
use super::oauth::SignedIn;
use crate::kafka::fault::{Doing, Fault};

/// The largest record that is sent. Kafka's default `max.message.bytes`, which most services keep, is a little more.
const MAX_RECORD_BYTES: usize = 1_000_000;
/// Room for the headers of a batch and of a record, and for a key.
const FRAMING_BYTES: usize = 256;

/// An idempotent producer for one topic, which gives a `Receipt` for each record.
pub struct AckedWriter {
    producer: SignedIn<ThreadedProducer<Receipts>>,
    topic: String,
    /// The most bytes that a record's value may have.
    pub record_bytes: usize,
}

/// The outcome of a send. It resolves once the brokers have acknowledged the record, or have refused it for good.
pub type Receipt = oneshot::Receiver<Result<(), Fault>>;

/// The producer's context. It resolves the receipts, and counts the unacknowledged bytes.
#[derive(Default)]
struct Receipts {
    logs: ClientHooks,
    owed_bytes: AtomicUsize,
}

impl AckedWriter {
    /// Opens a producer. It creates the topic, with `partitions` partitions, if that does not exist.
    pub fn open(cluster: &Cluster, topic: &str, partitions: i32) -> Result<Self, Fault> {
        if cluster.describe(topic)?.is_none() {
            cluster.create(topic, partitions, &[])?;
        }
        // A user who may only write may lack the right to read the topic's settings.
        let config = match cluster.topic_config(topic) {
            Err(Fault::Stop(why)) => {
                tracing::warn!("{why}; it is taken to allow records of {MAX_RECORD_BYTES} bytes");
                Default::default()
            }
            config => config?,
        };
        let allowed = config.get("max.message.bytes").and_then(|bytes| bytes.parse().ok());
        let batch_bytes =
            allowed.unwrap_or(usize::MAX).clamp(2 * FRAMING_BYTES, MAX_RECORD_BYTES) - FRAMING_BYTES / 2;
        let tuning = [("compression.codec", "lz4"), ("partitioner", "murmur2_random"), ("linger.ms", "2")];
        let fixed = [
            ("enable.idempotence", "true"),
            ("acks", "all"),
            // A record that timed out might yet have been written, and the sender's next try would double it.
            ("message.timeout.ms", "0"),
            ("batch.size", &batch_bytes.to_string()),
            ("message.max.bytes", "2000000"),
        ];
        let config = client::config(&cluster.kafka, &tuning, &fixed);
        let producer = config.create_with_context(Receipts::default()).doing("create a Kafka producer")?;
        let native = |producer: &ThreadedProducer<Receipts>| producer.client().native_ptr();
        let producer = SignedIn::new(&cluster.kafka, producer, native)?;
        Ok(Self { producer, topic: topic.to_owned(), record_bytes: batch_bytes - FRAMING_BYTES / 2 })
    }

    /// Queues a record, and returns its receipt. Records with the same key keep their order.
    pub fn send(&self, key: &str, value: &[u8]) -> Receipt {
        let (sender, receipt) = oneshot::channel();
        self.receipts().owed_bytes.fetch_add(value.len(), Relaxed);
        let record = BaseRecord::with_opaque_to(&self.topic, Box::new(sender)).key(key).payload(value);
        if let Err((error, record)) = self.producer.send(record) {
            self.receipts().settle(value.len(), Err((error, &self.topic)), *record.delivery_opaque);
        }
        receipt
    }

    /// The bytes that have been sent, and are not yet acknowledged.
    pub fn owed_bytes(&self) -> usize {
        self.receipts().owed_bytes.load(Relaxed)
    }

    /// The client's latest error about the brokers, if there is a new one.
    pub fn take_complaint(&self) -> Option<String> {
        self.receipts().logs.take_complaint().map(|(_, why)| why)
    }

    /// Whether the producer has had a fatal error, so that another must be opened.
    pub fn is_broken(&self) -> bool {
        self.producer.client().fatal_error().is_some()
    }

    fn receipts(&self) -> &Receipts {
        self.producer.client().context()
    }
}

type ReceiptSender = oneshot::Sender<Result<(), Fault>>;

impl Receipts {
    fn settle(&self, bytes: usize, outcome: Result<(), (KafkaError, &str)>, sender: ReceiptSender) {
        self.owed_bytes.fetch_sub(bytes, Relaxed);
        let told = outcome.or_else(|(error, topic)| Err(error).doing(format_args!("write to topic {topic}")));
        drop(sender.send(told));
    }
}

impl ClientContext for Receipts {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.logs.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        self.logs.error(error, reason);
    }
}

impl ProducerContext for Receipts {
    type DeliveryOpaque = Box<ReceiptSender>;

    fn delivery(&self, result: &DeliveryResult<'_>, sender: Box<ReceiptSender>) {
        let (Ok(record) | Err((_, record))) = result;
        let outcome = result.as_ref().map(drop).map_err(|(error, _)| (error.clone(), record.topic()));
        self.settle(record.payload_len(), outcome, *sender);
    }
}
