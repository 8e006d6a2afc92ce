//! One test's own topics and group, and ordinary clients to work them with.

use std::collections::HashSet;
use std::process::Command;
use std::time::{Duration, Instant};

use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::client::DefaultClientContext;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::KafkaError;
use rdkafka::message::{BorrowedMessage, OwnedMessage};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};
use serde_json::Value;

use super::{Instance, PATIENCE, sast, wait_until};

pub struct Rig {
    pub brokers: String,
    pub group: String,
    pub input: String,
    pub output: String,
    /// `--set` values for both the operator and the replay that it is checked against.
    pub settings: Vec<String>,
    /// In the rig's group but never a member. It reads uncommitted.
    pub probe: BaseConsumer,
}

/// The lines of `sast generate` with these arguments.
pub fn generate(arguments: &str) -> Vec<String> {
    let output = sast().arg("generate").args(arguments.split_whitespace()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().lines().map(String::from).collect()
}

impl Rig {
    /// A rig on the shared broker, with an empty input topic.
    pub fn new(partitions: i32) -> Self {
        let brokers = std::env::var("SAST_TEST_BROKERS")
            .expect("these tests need a broker: run them with integration/run");
        Self::on(&brokers, partitions)
    }

    pub fn on(brokers: &str, partitions: i32) -> Self {
        let group = format!("test-{}", &uuid::Uuid::new_v4().simple().to_string()[..10]);
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", brokers).set("group.id", &group).set("enable.auto.commit", "false");
        let probe = config.set("isolation.level", "read_uncommitted").create().unwrap();
        let (input, output) = (format!("{group}-in"), format!("{group}-out"));
        let rig = Self { brokers: brokers.into(), group, input, output, settings: Vec::new(), probe };
        rig.create_topic(&rig.input, partitions, &[]);
        rig
    }

    pub fn with(mut self, setting: &str) -> Self {
        self.settings.push(setting.into());
        self
    }

    /// The name of one of the group's own topics, such as `state`.
    pub fn own(&self, suffix: &str) -> String {
        format!("{}-{suffix}", self.group)
    }

    /// A command that names the rig's deployment, such as `run --until-caught-up`.
    pub fn command(&self, words: &str) -> Command {
        self.command_via(&self.brokers, words)
    }

    pub fn command_via(&self, brokers: &str, words: &str) -> Command {
        self.command_of(sast(), brokers, words)
    }

    pub fn command_of(&self, mut command: Command, brokers: &str, words: &str) -> Command {
        command.args(words.split_whitespace());
        command.args([
            "--brokers",
            brokers,
            "--group",
            &self.group,
            "--input",
            &self.input,
            "--output",
            &self.output,
        ]);
        command
            .env("SAST_HTTP__LISTEN", "off")
            .args(self.settings.iter().flat_map(|setting| ["--set", setting]));
        command
    }

    pub fn start(&self, words: &str) -> Instance {
        Instance::spawn(&mut self.command(words))
    }

    /// Runs an operator until the input is decided, and returns its log.
    #[track_caller]
    pub fn catch_up(&self) -> String {
        self.start("run --until-caught-up").ends_with(0)
    }

    /// Checks that the operator stops for this cause, and returns the first command that its message names.
    #[track_caller]
    pub fn stops(&self, cause: &str) -> String {
        let log = self.start("run --until-caught-up").ends_with(1);
        let message = log.lines().last().unwrap();
        assert!(message.contains(cause), "{log}");
        let command = message.split('`').nth(1).and_then(|command| command.strip_prefix("sast "));
        command.expect("the message names a command").to_owned()
    }

    pub fn client_config(&self) -> ClientConfig {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", &self.brokers);
        config
    }

    pub fn admin(&self) -> AdminClient<DefaultClientContext> {
        self.client_config().create().unwrap()
    }

    pub fn create_topic(&self, topic: &str, partitions: i32, config: &[(&str, &str)]) {
        let new = NewTopic {
            config: config.to_vec(),
            ..NewTopic::new(topic, partitions, TopicReplication::Fixed(-1))
        };
        let admin = self.admin();
        // A cluster that has just started refuses until enough brokers have joined.
        wait_until("the topic is created", || {
            pollster::block_on(admin.create_topics([&new], &AdminOptions::new()))
                .is_ok_and(|results| results[0].is_ok())
        });
        wait_until("the topic is known", || self.partitions(topic) == partitions);
    }

    /// 0 if the topic does not exist.
    pub fn partitions(&self, topic: &str) -> i32 {
        let metadata =
            retry("a broker answers", || self.probe.fetch_metadata(Some(topic), Duration::from_secs(5)));
        metadata.topics()[0].partitions().len() as i32
    }

    pub fn watermarks(&self, topic: &str, partition: i32) -> (i64, i64) {
        retry("the partition answers", || {
            self.probe.fetch_watermarks(topic, partition, Duration::from_secs(5))
        })
    }

    pub fn producer(&self, properties: &[(&str, &str)]) -> BaseProducer {
        let mut config = self.client_config();
        config
            .set("enable.idempotence", "true")
            .set("partitioner", "murmur2_random")
            .set("compression.codec", "lz4");
        config.set("queue.buffering.max.messages", "0").set("delivery.report.only.error", "true");
        properties
            .iter()
            .fold(&mut config, |config, (name, value)| config.set(*name, *value))
            .create()
            .unwrap()
    }

    /// Sends JSON events to the input, each under its own key.
    pub fn send(&self, events: &[impl AsRef<str>]) {
        let producer = self.producer(&[]);
        self.send_with(&producer, events);
        producer.flush(PATIENCE).unwrap();
    }

    pub fn send_with(&self, producer: &BaseProducer, events: &[impl AsRef<str>]) {
        for event in events.iter().map(AsRef::as_ref) {
            producer
                .send(BaseRecord::to(&self.input).key(key_of(event)).payload(event))
                .map_err(|(error, _)| error)
                .unwrap();
        }
    }

    /// Sends one record, whatever it holds.
    pub fn send_record(&self, record: BaseRecord<'_, [u8], [u8]>) {
        let producer = self.producer(&[("message.max.bytes", "100000000")]);
        let (topic, before) = (record.topic, self.offsets_used(record.topic));
        producer.send(record).map_err(|(error, _)| error).unwrap();
        producer.flush(PATIENCE).unwrap();
        assert!(self.offsets_used(topic) > before, "the broker refused the record");
    }

    /// The sum of a topic's high watermarks, which counts uncommitted records and markers too.
    pub fn offsets_used(&self, topic: &str) -> i64 {
        (0..self.partitions(topic)).map(|partition| self.watermarks(topic, partition).1).sum()
    }

    /// The sum of the group's committed input offsets.
    pub fn progress(&self) -> i64 {
        self.committed().iter().sum()
    }

    /// The group's offset for each input partition; 0 where it has none.
    pub fn committed(&self) -> Vec<i64> {
        let mut list = TopicPartitionList::new();
        list.add_partition_range(&self.input, 0, self.partitions(&self.input) - 1);
        let offsets = retry("the coordinator answers", || {
            self.probe.committed_offsets(list.clone(), Duration::from_secs(5))
        });
        offsets.elements().iter().map(|element| element.offset().to_raw().unwrap().max(0)).collect()
    }

    #[track_caller]
    pub fn await_no_lag(&self) {
        let end = self.offsets_used(&self.input);
        wait_until("the group has no lag", || self.progress() >= end);
    }

    /// Visits every committed record of a topic. It waits for open transactions to end.
    pub fn for_each(&self, topic: &str, mut each: impl FnMut(&BorrowedMessage<'_>)) {
        let mut config = self.client_config();
        config
            .set("group.id", "reader")
            .set("enable.auto.commit", "false")
            .set("isolation.level", "read_committed");
        let consumer: BaseConsumer =
            config.set("fetch.wait.max.ms", "20").set("fetch.queue.backoff.ms", "10").create().unwrap();
        let ranges: Vec<_> =
            (0..self.partitions(topic)).map(|partition| self.watermarks(topic, partition)).collect();
        let mut unread: HashSet<i32> =
            (0..).zip(&ranges).filter(|(_, (low, high))| low < high).map(|(at, _)| at).collect();
        let mut list = TopicPartitionList::new();
        unread
            .iter()
            .for_each(|&partition| list.add_partition_offset(topic, partition, Offset::Beginning).unwrap());
        consumer.assign(&list).unwrap();
        let mut last_heard = Instant::now();
        while !unread.is_empty() {
            match consumer.poll(Duration::from_millis(30)) {
                Some(Ok(message)) if message.offset() < ranges[message.partition() as usize].1 => {
                    each(&message);
                    last_heard = Instant::now();
                }
                Some(Err(KafkaError::MessageConsumption(_))) => {}
                Some(Err(error)) => panic!("cannot read {topic}: {error}"),
                Some(Ok(_)) | None => {
                    for at in consumer.position().unwrap().elements() {
                        if at.offset().to_raw() >= Some(ranges[at.partition() as usize].1) {
                            unread.remove(&at.partition());
                        }
                    }
                }
            }
            assert!(
                last_heard.elapsed() < PATIENCE,
                "cannot read partitions {unread:?} of {topic} to their end"
            );
        }
    }

    pub fn read(&self, topic: &str) -> Vec<OwnedMessage> {
        let mut records = Vec::new();
        self.for_each(topic, |message| records.push(message.detach()));
        records
    }

    /// Has the operator write incident records too.
    pub fn with_incidents(self) -> Self {
        let setting = format!("output.incidents={}", self.own("incidents"));
        self.with(&setting)
    }

    pub fn incidents(&self) -> Vec<Value> {
        self.read_json(&self.own("incidents"))
    }

    pub fn decisions(&self) -> Vec<Value> {
        self.read_json(&self.output)
    }

    pub(super) fn read_json(&self, topic: &str) -> Vec<Value> {
        self.read(topic)
            .iter()
            .map(|record| serde_json::from_slice(record.payload().unwrap()).unwrap())
            .collect()
    }
}

/// A broker may be down, or not yet the leader.
fn retry<T>(what: &str, call: impl Fn() -> Result<T, KafkaError>) -> T {
    let mut answer = None;
    wait_until(what, || {
        answer = call().ok();
        answer.is_some()
    });
    answer.unwrap()
}

/// The key of an event or decision whose JSON begins with it.
pub fn key_of(json: &str) -> &str {
    json.split('"').nth(3).expect("the JSON begins with its key")
}
