//! Questions to the cluster about topics, offsets and groups, and changes to topics.

mod connect;
mod create;
mod describe;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rdkafka::admin::{AdminClient, AdminOptions, NewPartitions};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::RDKafkaErrorCode as Code;
use rdkafka::{Offset, TopicPartitionList};

use super::badge::Badge;
use super::client::{self, ClientHooks, REQUEST_TIMEOUT};
use super::note::Note;
use super::oauth::SignedIn;
use crate::engine::state::Binding;
use crate::kafka::fault::{Doing, Fault};
use crate::settings::{KafkaSettings, Start};

/// A topic that a dry run would have created.
#[derive(Clone)]
pub struct Rehearsed {
    pub partitions: i32,
    config: HashMap<String, String>,
    /// The settings that the cluster would refuse, as a warning.
    pub warning: Option<String>,
}

/// A connection to the cluster, for metadata, offsets and admin requests.
pub struct Cluster {
    /// The consumer that makes the queries. It reads uncommitted, so that its end offsets are high watermarks and not
    /// last stable offsets.
    probe: SignedIn<BaseConsumer<ClientHooks>>,
    pub kafka: KafkaSettings,
    /// Whether this is librdkafka's in-process mock cluster, which cannot create topics or describe their settings.
    pub is_stand_in: bool,
    /// In a dry run, the topics that would have been created.
    rehearsal: Option<Mutex<HashMap<String, Rehearsed>>>,
    group_is_refused: AtomicBool,
}

/// An offset that the group has committed.
pub struct Committed {
    pub partition: i32,
    pub offset: i64,
    /// Our metadata on the offset. Absent if another tool set the offset.
    pub note: Option<Note>,
}

impl Cluster {
    /// Connects, and waits for a broker to answer. The error says why none does.
    pub fn connect(kafka: &KafkaSettings) -> Result<Self, Fault> {
        let config = client::consumer_config(kafka, &[], &[("isolation.level", "read_uncommitted")]);
        let probe = client::consumer(kafka, &config)?;
        let cluster = Self {
            probe,
            kafka: kafka.clone(),
            is_stand_in: false,
            rehearsal: None,
            group_is_refused: AtomicBool::default(),
        };
        connect::await_broker(&cluster).map(|()| cluster)
    }

    /// Starts a dry run: from now on, creating a topic only asks the cluster whether it would.
    pub fn rehearse(&mut self) {
        self.rehearsal = Some(Mutex::default());
    }

    pub fn rehearsed_topic(&self, topic: &str) -> Option<Rehearsed> {
        self.rehearsed()?.get(topic).cloned()
    }

    fn rehearsed(&self) -> Option<MutexGuard<'_, HashMap<String, Rehearsed>>> {
        Some(self.rehearsal.as_ref()?.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Empties the probe's queue of logs and errors, which nothing else reads.
    pub fn serve_events(&self) {
        while let Some(event) = self.probe.poll(Duration::from_millis(1)) {
            if event.is_err_and(|error| error.rdkafka_error_code() == Some(Code::GroupAuthorizationFailed)) {
                self.group_is_refused.store(true, Relaxed);
            }
        }
    }

    /// The topic's id and partition count, or `None` if it does not exist.
    pub fn describe(&self, topic: &str) -> Result<Option<Binding>, Fault> {
        let described =
            || describe::topic(self.probe.client(), topic, false).map(|found| (found.id, found.partitions));
        match if self.is_stand_in { self.count_partitions(topic) } else { described() } {
            Ok((topic_id, partitions)) => Ok(Some(Binding { topic: topic.to_owned(), topic_id, partitions })),
            Err(Code::UnknownTopicOrPartition) => Ok(None),
            Err(code) => Err(code).doing(format_args!("describe topic {topic}")),
        }
    }

    /// `describe` for the mock cluster. That has no controller to answer DescribeTopics, so the topic's id is 0.
    fn count_partitions(&self, topic: &str) -> Result<(u128, i32), Code> {
        let metadata =
            self.probe.fetch_metadata(Some(topic), REQUEST_TIMEOUT).map_err(|_| Code::OperationTimedOut)?;
        Ok((0, metadata.topics().first().ok_or(Code::UnknownTopicOrPartition)?.partitions().len() as i32))
    }

    /// The topic's partition count, and those of the `needed` operations that its ACLs do not allow us.
    pub fn lacking_operations<'a>(
        &self,
        topic: &str,
        needed: &[&'a str],
    ) -> Result<(i32, Vec<&'a str>), Fault> {
        let found = describe::topic(self.probe.client(), topic, true)
            .doing(format_args!("describe topic {topic}"))?;
        let lacks = |operation: &&str| {
            found
                .allowed
                .as_ref()
                .is_some_and(|all| !all.iter().any(|one| one.eq_ignore_ascii_case(operation)))
        };
        Ok((found.partitions, needed.iter().copied().filter(lacks).collect()))
    }

    pub fn topic_config(&self, topic: &str) -> Result<HashMap<String, String>, Fault> {
        if let Some(rehearsed) = self.rehearsed_topic(topic) {
            return Ok(rehearsed.config);
        }
        describe::config(self.probe.client(), topic)
            .doing(format_args!("read the settings (DescribeConfigs) of topic {topic}"))
    }

    /// Creates the topic with the cluster's default replication, unless another instance just has. Optional settings
    /// are left out if the cluster refuses them.
    pub fn create(&self, topic: &str, partitions: i32, config: &[(&str, &str)]) -> Result<Binding, Fault> {
        let admin = self.admin()?;
        let agreed = create::negotiate(topic, partitions, config, |replicas, config| {
            describe::create(admin.inner(), topic, partitions, replicas, config, self.rehearsal.is_some())
        })?;
        let Some(create::Agreed { config, warning }) = agreed else { return self.await_partitions(topic, 1) };
        if let Some(mut rehearsed) = self.rehearsed() {
            let config = config.iter().map(|&(name, value)| (name.into(), value.into())).collect();
            rehearsed.insert(topic.to_owned(), Rehearsed { partitions, config, warning });
            return Ok(Binding { topic: topic.to_owned(), topic_id: 0, partitions });
        }
        tracing::info!(topic, partitions, "created a topic");
        warning.inspect(|warning| tracing::warn!("{warning}"));
        self.await_partitions(topic, 1)
    }

    /// Raises the topic's partition count to `partitions`.
    pub fn grow(&self, topic: &str, partitions: i32) -> Result<Binding, Fault> {
        let what = format!("add partitions to topic {topic}");
        if self.rehearsal.is_some() {
            return Ok(Binding { topic: topic.to_owned(), topic_id: 0, partitions });
        }
        let new = NewPartitions::new(topic, partitions as usize);
        for result in pollster::block_on(self.admin()?.create_partitions([&new], &options())).doing(&what)? {
            match result {
                Ok(_) => tracing::info!(topic, partitions, "added partitions to a topic"),
                // Another instance has just added them.
                Err((_, Code::InvalidPartitions)) => {}
                Err((_, code @ (Code::TopicAuthorizationFailed | Code::PolicyViolation))) => {
                    return Err(Fault::Stop(format!(
                        "cannot {what}: {code}; grant the ACL Alter on it, or have an administrator raise it to \
                         {partitions} partitions"
                    )));
                }
                Err((_, code)) => return Err(code).doing(&what),
            }
        }
        self.await_partitions(topic, partitions)
    }

    /// Deletes each partition's records before the given offset.
    pub fn purge(&self, topic: &str, before: &[(i32, i64)]) -> Result<(), Fault> {
        let what = format!("purge topic {topic}");
        let offsets =
            offset_list(before.iter().map(|&(partition, offset)| (topic, partition, Offset::Offset(offset))));
        let reply = pollster::block_on(self.admin()?.delete_records(&offsets, &options())).doing(&what)?;
        reply.elements().iter().try_for_each(|element| element.error()).doing(&what)
    }

    /// The partition's first offset, and its high watermark.
    pub fn watermarks(&self, topic: &str, partition: i32) -> Result<(i64, i64), Fault> {
        watermarks(&self.probe, topic, partition)
    }

    pub fn offset_of(&self, topic: &str, partition: i32, start: Start) -> Result<i64, Fault> {
        let (low, high) = self.watermarks(topic, partition)?;
        let time = match start {
            Start::Earliest => return Ok(low),
            Start::Latest => return Ok(high),
            Start::At(time) => offset_list([(topic, partition, Offset::Offset(time))]),
        };
        let what = format!("look up a time in {topic}[{partition}]");
        let found = self.probe.offsets_for_times(time, REQUEST_TIMEOUT).doing(&what)?;
        Ok(offsets_in(&found, &what)?.first().map_or(high, |found| found.offset))
    }

    /// The group's offsets for a topic. Those of open transactions are not waited for.
    pub fn committed(&self, topic: &Binding) -> Result<Vec<Committed>, Fault> {
        let within = |timeout| {
            let outcome = committed(&self.probe, &topic.topic, 0..topic.partitions, timeout);
            if outcome.is_err() {
                self.serve_events();
            }
            // With no ACL on the group the request only times out, and the cause comes as an event.
            if self.group_is_refused.swap(false, Relaxed) && outcome.is_err() {
                return Err(Code::GroupAuthorizationFailed)
                    .doing(format_args!("use group {}", self.kafka.group));
            }
            outcome
        };
        match within(REQUEST_TIMEOUT / 5) {
            Err(Fault::Transient(_)) => within(REQUEST_TIMEOUT),
            outcome => outcome,
        }
    }

    /// Fails unless the leader of each of these topics' partitions says where it ends.
    pub fn reach_leaders(&self, topics: &[&Binding], timeout: Duration) -> Result<(), Fault> {
        let all = topics
            .iter()
            .flat_map(|one| (0..one.partitions).map(|partition| (&*one.topic, partition, Offset::End)));
        let what = "reach the leaders of the input";
        offsets_in(&self.probe.offsets_for_times(offset_list(all), timeout).doing(what)?, what).map(drop)
    }

    pub fn members(&self, group: &str) -> Result<Vec<Badge>, Fault> {
        Ok(self.members_with_hosts(group)?.into_iter().map(|(badge, _)| badge).collect())
    }

    /// The badge and the host of each member of a group. Empty for the mock cluster, which cannot say and serves only
    /// one instance.
    ///
    /// It asks through a new client. One that has bootstrapped anew can keep a dead coordinator in its cache for ever.
    pub fn members_with_hosts(&self, group: &str) -> Result<Vec<(Badge, String)>, Fault> {
        if self.is_stand_in {
            return Ok(Vec::new());
        }
        let admin = self.admin()?;
        let described = describe::group(admin.inner(), group);
        // Closing it takes a while, and a transaction may be waiting.
        std::thread::spawn(move || drop(admin));
        match described {
            Ok(members) => {
                Ok(members.into_iter().map(|(client_id, host)| (Badge::of(&client_id), host)).collect())
            }
            Err(Code::GroupIdNotFound) => Ok(Vec::new()),
            Err(code) => Err(code).doing(format_args!("describe group {group}")),
        }
    }

    /// Waits until the brokers report so many partitions. They learn of a change a moment after the controller makes
    /// it.
    fn await_partitions(&self, topic: &str, partitions: i32) -> Result<Binding, Fault> {
        let started = Instant::now();
        while started.elapsed() < REQUEST_TIMEOUT {
            match self.describe(topic) {
                Ok(Some(binding)) if binding.partitions >= partitions => return Ok(binding),
                Err(stop @ Fault::Stop(_)) => return Err(stop),
                _ => std::thread::sleep(Duration::from_millis(50)),
            }
        }
        Err(Fault::Transient(format!("the brokers do not yet know of the change to topic {topic}")))
    }

    fn admin(&self) -> Result<SignedIn<AdminClient<ClientHooks>>, Fault> {
        let config = client::config(&self.kafka, &[], &[]);
        let admin = config.create_with_context(ClientHooks::default()).doing("create a Kafka client")?;
        SignedIn::new(&self.kafka, admin, |admin: &AdminClient<ClientHooks>| admin.inner().native_ptr())
    }
}

pub fn watermarks(
    consumer: &BaseConsumer<ClientHooks>,
    topic: &str,
    partition: i32,
) -> Result<(i64, i64), Fault> {
    consumer
        .fetch_watermarks(topic, partition, REQUEST_TIMEOUT)
        .doing(format_args!("find the end of {topic}[{partition}]"))
}

pub fn committed(
    consumer: &BaseConsumer<ClientHooks>,
    topic: &str,
    partitions: impl IntoIterator<Item = i32>,
    timeout: Duration,
) -> Result<Vec<Committed>, Fault> {
    let what = "read the group's offsets";
    let asked = offset_list(partitions.into_iter().map(|partition| (topic, partition, Offset::Invalid)));
    offsets_in(&consumer.committed_offsets(asked, timeout).doing(what)?, what)
}

pub fn offset_list<'a>(offsets: impl IntoIterator<Item = (&'a str, i32, Offset)>) -> TopicPartitionList {
    let mut list = TopicPartitionList::new();
    for (topic, partition, offset) in offsets {
        list.add_partition_offset(topic, partition, offset)
            .expect("topic names and offsets are checked when read");
    }
    list
}

fn offsets_in(list: &TopicPartitionList, what: &str) -> Result<Vec<Committed>, Fault> {
    let mut offsets = Vec::new();
    for element in list.elements() {
        element.error().doing(what)?;
        if let Offset::Offset(offset) = element.offset() {
            offsets.push(Committed {
                partition: element.partition(),
                offset,
                note: Note::parse(element.metadata(), offset),
            });
        }
    }
    Ok(offsets)
}

fn options() -> AdminOptions {
    AdminOptions::new().request_timeout(Some(REQUEST_TIMEOUT)).operation_timeout(Some(REQUEST_TIMEOUT))
}
