//! What administrators, retention and other programs do to a deployment's topics and offsets.

use std::ops::Range;
use std::process::Command;
use std::time::Duration;

use rdkafka::admin::{AdminOptions, AlterConfig, NewPartitions, ResourceSpecifier};
use rdkafka::consumer::{CommitMode, Consumer};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::{Offset, TopicPartitionList};

use super::{PATIENCE, Rig, wait_until};

fn first_partition_at(topic: &str, offset: i64) -> TopicPartitionList {
    let mut list = TopicPartitionList::new();
    list.add_partition_offset(topic, 0, Offset::Offset(offset)).unwrap();
    list
}

impl Rig {
    pub fn delete_topic(&self, topic: &str) {
        pollster::block_on(self.admin().delete_topics(&[topic], &AdminOptions::new()))
            .unwrap()
            .remove(0)
            .unwrap();
        wait_until("the topic is gone", || self.partitions(topic) == 0);
    }

    pub fn grow_topic(&self, topic: &str, partitions: i32) {
        let new = NewPartitions::new(topic, partitions as usize);
        pollster::block_on(self.admin().create_partitions([&new], &AdminOptions::new()))
            .unwrap()
            .remove(0)
            .unwrap();
        wait_until("the partitions are known", || self.partitions(topic) == partitions);
    }

    /// Replaces all of a topic's own settings.
    pub fn configure_topic(&self, topic: &str, config: &[(&str, &str)]) {
        let (admin, resource) = (self.admin(), ResourceSpecifier::Topic(topic));
        let change = AlterConfig { specifier: resource, entries: config.iter().copied().collect() };
        pollster::block_on(admin.alter_configs([&change], &AdminOptions::new())).unwrap().remove(0).unwrap();
        wait_until("the settings apply", || {
            let now = pollster::block_on(admin.describe_configs([&resource], &AdminOptions::new()))
                .unwrap()
                .remove(0)
                .unwrap();
            config
                .iter()
                .all(|(name, value)| now.get(name).and_then(|entry| entry.value.as_deref()) == Some(value))
        });
    }

    /// Deletes the first partition's records before `offset`, as retention does.
    pub fn delete_records(&self, topic: &str, offset: i64) {
        pollster::block_on(
            self.admin().delete_records(&first_partition_at(topic, offset), &AdminOptions::new()),
        )
        .unwrap();
        wait_until("the records are gone", || self.watermarks(topic, 0).0 == offset);
    }

    /// Leaves the group as expiry does: with no offsets.
    pub fn delete_group(&self) {
        let admin = self.admin();
        wait_until("the group is deleted", || {
            pollster::block_on(admin.delete_groups(&[&self.group], &AdminOptions::new()))
                .unwrap()
                .remove(0)
                .is_ok()
        });
    }

    /// Sets the group's offset for the first partition, as `kafka-consumer-groups` does.
    pub fn set_group_offset(&self, offset: i64) {
        // The broker refuses while a killed member lingers.
        wait_until("the offset is set", || {
            self.probe.commit(&first_partition_at(&self.input, offset), CommitMode::Sync).is_ok()
        });
    }

    /// Names the operator's clients after the group, so that a quota leaves other tests their pace.
    pub fn with_own_client_id(self) -> Self {
        let setting = format!("kafka.properties.client.id={}", self.group);
        self.with(&setting)
    }

    /// Sets or lifts a produce quota on those clients.
    pub fn limit_producers(&self, bytes_a_second: Option<u32>) {
        let libs = std::env::var("SAST_TEST_KAFKA_LIBS").expect("integration/run sets it");
        let change = match bytes_a_second {
            Some(rate) => ["--add-config".into(), format!("producer_byte_rate={rate}")],
            None => ["--delete-config", "producer_byte_rate"].map(String::from),
        };
        let set = Command::new("java")
            .args([
                "-XX:TieredStopAtLevel=1",
                "-cp",
                &format!("{libs}/*"),
                "org.apache.kafka.tools.ConfigCommand",
            ])
            .args(["--bootstrap-server", &self.brokers, "--alter", "--entity-type", "clients"])
            .args(["--entity-name", &self.group])
            .args(change)
            .output()
            .unwrap();
        assert!(set.status.success(), "{}", String::from_utf8_lossy(&set.stderr));
    }

    pub fn transactional_producer(&self) -> BaseProducer {
        let id = uuid::Uuid::new_v4().to_string();
        let producer = self.producer(&[("transactional.id", &id), ("transaction.timeout.ms", "300000")]);
        producer.init_transactions(PATIENCE).unwrap();
        producer
    }

    /// Writes a nonsense head to these partitions, in a transaction that it leaves open.
    pub fn open_transaction_on(&self, topic: &str, partitions: Range<i32>) -> BaseProducer {
        let producer = self.transactional_producer();
        producer.begin_transaction().unwrap();
        for partition in partitions {
            producer
                .send(BaseRecord::to(topic).partition(partition).key("head").payload("nonsense"))
                .unwrap();
        }
        producer.flush(Duration::from_secs(60)).unwrap();
        producer
    }
}
