//! A worker's place in the consumer group. It reads no records, and turns rebalances into plain events.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rdkafka::bindings as sys;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext, ConsumerGroupMetadata};
use rdkafka::error::KafkaError;
use rdkafka::types::RDKafkaRespErr;
use rdkafka::{ClientContext, TopicPartitionList};

use super::badge::Badge;
use super::client::{self, ClientHooks};
use super::oauth::SignedIn;
use crate::engine::state::Binding;
use crate::kafka::fault::{Doing, Fault};
use crate::settings::KafkaSettings;

pub struct Membership {
    consumer: SignedIn<BaseConsumer<Rebalances>>,
}

/// A change to this member's partitions. The group waits until `Membership::settle` is called.
#[derive(Clone, Debug)]
pub struct Rebalance {
    pub change: Change,
    pub partitions: Vec<i32>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    Assigned,
    /// The partitions are still ours, and work on them can be committed first.
    Revoked,
    /// Another worker may have the partitions already.
    Lost,
}

/// The consumer's context. It queues each rebalance until the worker settles it.
#[derive(Default)]
struct Rebalances {
    logs: ClientHooks,
    pending: Mutex<VecDeque<Rebalance>>,
    leaving: AtomicBool,
}

impl Membership {
    pub fn join(kafka: &KafkaSettings, topic: &Binding, badge: Badge) -> Result<Self, Fault> {
        let tuning = [
            ("session.timeout.ms", "10000"),
            ("heartbeat.interval.ms", "500"),
            ("max.poll.interval.ms", "120000"),
        ];
        let mut config = client::consumer_config(
            kafka,
            &tuning,
            &[("partition.assignment.strategy", "cooperative-sticky")],
        );
        config.set("client.id", format!("{}{badge}", config.get("client.id").unwrap_or_default()));
        let consumer = client::consumer::<Rebalances>(kafka, &config)?;
        consumer.subscribe(&[&topic.topic]).doing("join the group")?;
        Ok(Self { consumer })
    }

    /// Polls the consumer, and returns the rebalance that waits to be settled, if any.
    pub fn poll(&self, wait: Duration) -> Result<Option<Rebalance>, Fault> {
        match self.consumer.poll(wait) {
            Some(Err(KafkaError::MessageConsumptionFatal(code))) => {
                return Err(Fault::Stop(format!("cannot stay in the group: {code}")));
            }
            // librdkafka gets over transient errors by itself.
            Some(Err(error)) => match Err(error).doing("stay in the group") {
                Ok(()) | Err(Fault::Transient(_)) => {}
                Err(stop) => return Err(stop),
            },
            Some(Ok(_)) | None => {}
        }
        Ok(self.consumer.context().pending().front().cloned())
    }

    /// Acknowledges the oldest pending rebalance, so that the group can go on.
    pub fn settle(&self) {
        let rebalance = self.consumer.context().pending().pop_front();
        rebalance.inspect(|rebalance| acknowledge(&self.consumer, rebalance.change));
    }

    /// The group's generation, as far as this member knows. Each change of members raises it.
    pub fn generation(&self) -> i32 {
        // SAFETY: the client is live and has a group, so it has metadata. That is ours to destroy.
        unsafe {
            let metadata = sys::rd_kafka_consumer_group_metadata(self.consumer.client().native_ptr());
            if metadata.is_null() {
                return -1;
            }
            let generation = sys::rd_kafka_consumer_group_metadata_generation_id(metadata);
            sys::rd_kafka_consumer_group_metadata_destroy(metadata);
            generation
        }
    }

    /// The group metadata for a commit. It lets the broker refuse one from a worker that no longer owns its partitions.
    pub fn proof(&self) -> Result<ConsumerGroupMetadata, Fault> {
        let metadata = self.consumer.group_metadata();
        // Checked second: on eviction librdkafka may blank both the member id and the generation, and
        // the broker takes such offsets as coming from outside the group, with no check at all.
        metadata
            .filter(|_| !self.consumer.assignment_lost())
            .ok_or_else(|| Fault::Transient("the group has evicted this worker".into()))
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        self.consumer.context().leaving.store(true, Ordering::Relaxed);
        while !self.consumer.context().pending().is_empty() {
            self.settle();
        }
    }
}

/// Completes a rebalance. librdkafka tracks the group's assignment apart from what it fetches, so an empty list will
/// do.
fn acknowledge(consumer: &BaseConsumer<Rebalances>, change: Change) {
    let none = TopicPartitionList::new();
    let outcome = if change == Change::Assigned {
        consumer.incremental_assign(&none)
    } else {
        consumer.incremental_unassign(&none)
    };
    if let Err(error) = outcome {
        tracing::warn!("cannot acknowledge a rebalance: {error}");
    }
}

impl Rebalances {
    fn pending(&self) -> MutexGuard<'_, VecDeque<Rebalance>> {
        self.pending.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl ClientContext for Rebalances {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        self.logs.log(level, facility, message);
    }

    fn error(&self, error: KafkaError, reason: &str) {
        self.logs.error(error, reason);
    }
}

impl ConsumerContext for Rebalances {
    fn rebalance(&self, consumer: &BaseConsumer<Self>, kind: RDKafkaRespErr, list: &mut TopicPartitionList) {
        let change = match kind {
            RDKafkaRespErr::RD_KAFKA_RESP_ERR__ASSIGN_PARTITIONS => Change::Assigned,
            _ if consumer.assignment_lost() => Change::Lost,
            _ => Change::Revoked,
        };
        if self.leaving.load(Ordering::Relaxed) {
            return acknowledge(consumer, change);
        }
        let partitions = list.elements().iter().map(|element| element.partition()).collect();
        self.pending().push_back(Rebalance { change, partitions });
    }
}
