//! Reading and writing a topic outside any group or transaction, and the demo's mock broker.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use rdkafka::Offset;
use rdkafka::error::RDKafkaErrorCode as Code;
use rdkafka::mocking::MockCluster;
use rdkafka::producer::{BaseProducer, BaseRecord, DefaultProducerContext, Producer};

use super::client::{self, ClientHooks, REQUEST_TIMEOUT};
use super::cluster::Cluster;
use super::oauth::SignedIn;
use super::reader::Reader;
use crate::format::{Incoming, Source};
use crate::kafka::fault::{Doing, Fault};
use crate::kafka::log::Intake;
use crate::settings::{KafkaSettings, Settings};

/// Reads the committed records that a topic holds when it is opened.
pub struct PlainReader {
    reader: Reader,
    topic: String,
    /// For each partition with records left, the offset that it ends at and the number that have been read.
    ends: BTreeMap<i32, (i64, usize)>,
    most: usize,
    /// How many offsets the reading spans. Markers take up some, so there may be fewer records.
    pub span: u64,
}

impl PlainReader {
    /// Starts at each partition's beginning, or at most `last` offsets before its end.
    pub fn open(
        cluster: &Cluster,
        kafka: &KafkaSettings,
        topic: &str,
        last: Option<i64>,
    ) -> Result<Self, Fault> {
        Self::open_at(cluster, kafka, topic, |_, low, end| last.map_or(low, |last| low.max(end - last)))
    }

    /// Starts each partition at the offset that `start` returns, given the partition, its first offset and its end.
    pub fn open_at(
        cluster: &Cluster,
        kafka: &KafkaSettings,
        topic: &str,
        start: impl Fn(i32, i64, i64) -> i64,
    ) -> Result<Self, Fault> {
        let partitions = cluster
            .describe(topic)?
            .ok_or_else(|| Fault::Stop(format!("topic {topic} does not exist")))?
            .partitions;
        let (reader, ends) = (Reader::new(kafka)?, BTreeMap::new());
        let mut plain = Self { reader, topic: topic.to_owned(), ends, span: 0, most: usize::MAX };
        for partition in 0..partitions {
            let (low, end) = plain.reader.stable_range(topic, partition)?;
            let start = start(partition, low, end);
            if start < end {
                plain.reader.start(topic, partition, Offset::Offset(start))?;
                plain.ends.insert(partition, (end, 0));
                plain.span += (end - start) as u64;
            }
        }
        Ok(plain)
    }

    /// Reads no more than so many records of each partition.
    pub fn at_most(self, most: usize) -> Self {
        Self { most, ..self }
    }

    pub fn for_each(
        mut self,
        mut each: impl FnMut(&Incoming<'_>, Source<'_>) -> ControlFlow<()>,
    ) -> Result<(), Fault> {
        let mut last_heard = Instant::now();
        while !self.ends.is_empty() {
            if last_heard.elapsed() > 3 * REQUEST_TIMEOUT {
                return Err(Code::OperationTimedOut).doing(format_args!("read topic {}", self.topic));
            }
            for message in self.reader.poll(Duration::from_millis(100)).iter() {
                let (record, partition) = (message.record()?, message.partition());
                let Some(&mut (end, ref mut read)) = self.ends.get_mut(&partition) else { continue };
                *read += usize::from(record.is_some());
                last_heard = Instant::now();
                let source = Source { topic: &self.topic, partition, offset: message.offset(), index: 0 };
                if record
                    .filter(|_| source.offset < end)
                    .is_some_and(|record| each(&record, source).is_break())
                {
                    return Ok(());
                }
                if message.next_offset() >= end || *read >= self.most {
                    self.ends.remove(&partition);
                    self.reader.stop(&self.topic, partition)?;
                }
            }
        }
        Ok(())
    }
}

/// An idempotent producer that places keys as Java's client does.
pub struct PlainWriter {
    producer: SignedIn<BaseProducer<ClientHooks>>,
    topic: String,
}

impl PlainWriter {
    /// Opens a producer. It creates the topic, with `partitions` partitions, if that does not exist.
    pub fn open(
        cluster: &Cluster,
        kafka: &KafkaSettings,
        topic: &str,
        partitions: i32,
    ) -> Result<Self, Fault> {
        if cluster.describe(topic)?.is_none() {
            cluster.create(topic, partitions, &[])?;
        }
        let tuning = [
            ("compression.codec", "lz4"),
            ("partitioner", "murmur2_random"),
            ("message.timeout.ms", "60000"),
        ];
        let config = client::config(
            kafka,
            &tuning,
            &[("enable.idempotence", "true"), ("delivery.report.only.error", "true")],
        );
        let producer = client::producer(kafka, &config)?;
        Ok(Self { producer, topic: topic.to_owned() })
    }

    pub fn send(&self, key: &str, value: &[u8]) -> Result<(), Fault> {
        loop {
            match self.producer.send(BaseRecord::to(&self.topic).key(key).payload(value)) {
                Err((error, _)) if error.rdkafka_error_code() == Some(Code::QueueFull) => self.flush()?,
                outcome => {
                    return outcome
                        .map_err(|(error, _)| error)
                        .doing(format_args!("write to topic {}", self.topic));
                }
            }
        }
    }

    /// Waits until all that was sent is delivered, and fails if any was not.
    pub fn flush(&self) -> Result<(), Fault> {
        while self.producer.in_flight_count() > 0 {
            self.producer.poll(Duration::from_millis(5));
        }
        self.producer
            .context()
            .undelivered()
            .map_or(Ok(()), |(code, why)| Err(Fault::of(code, format!("cannot write to {why}"))))
    }
}

/// librdkafka's in-process mock cluster. It speaks Kafka's protocol, but fences nobody and shows aborted records.
pub struct StandIn {
    mock: MockCluster<'static, DefaultProducerContext>,
}

impl StandIn {
    /// Starts the cluster with all the topics of `settings`, and points `settings` at it.
    pub fn start(settings: &mut Settings, partitions: i32) -> Result<Self, Fault> {
        let mock = MockCluster::new(1).doing("start the stand-in broker")?;
        let Settings { input, output, state, .. } = &*settings;
        let (repartition, joiner) = (settings.repartition_topic(), settings.joiner_topics());
        let wide = [&input.topic, &output.topic, &output.dead_letters].into_iter().chain(&repartition);
        let narrow = joiner.iter().flatten().chain(output.incidents()).chain(settings.problem_topic());
        let topics = wide.map(|topic| (topic, partitions)).chain(narrow.map(|topic| (topic, 1)));
        for (topic, partitions) in topics.chain([(&state.topic, 2 * partitions)]) {
            mock.create_topic(topic, partitions, 1).doing("create a topic on the stand-in broker")?;
        }
        let stand_in = Self { mock };
        settings.kafka.brokers = stand_in.mock.bootstrap_servers();
        settings.kafka.properties.clear();
        // The mock keeps only 5 MiB a partition, so state must never be restored by another worker.
        settings.kafka.workers = 1;
        Ok(stand_in)
    }

    pub fn connect(&self, settings: &Settings) -> Result<Cluster, Fault> {
        debug_assert_eq!(settings.kafka.brokers, self.mock.bootstrap_servers());
        let mut cluster = Cluster::connect(&settings.kafka)?;
        cluster.is_stand_in = true;
        Ok(cluster)
    }
}
