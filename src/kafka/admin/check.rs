//! The checks that `sast check` runs on librdkafka's configuration and on the cluster. They change nothing.

use std::sync::atomic::AtomicBool;
use std::time::Duration;

use rdkafka::consumer::BaseConsumer;
use rdkafka::producer::BaseProducer;

pub use super::finding::Finding;
pub use super::sample::sample;
use crate::kafka::clients::client::{self, ClientHooks};
use crate::kafka::clients::cluster::{Cluster, Rehearsed};
use crate::kafka::fault::{Doing, Fault};
use crate::kafka::instance::operator;
use crate::settings::{KafkaSettings, Settings};

/// Checks `kafka.properties`. Fails on a property that librdkafka does not know, or a value that it does not take.
pub fn properties(kafka: &KafkaSettings) -> Result<(), Fault> {
    client::config(kafka, &[], &[]).create_native_config().map(drop).doing("configure a Kafka client")
}

/// Creates a consumer and a producer without connecting. Fails on properties that do not go together, and on keys and
/// certificates that do not load.
pub fn clients(kafka: &KafkaSettings) -> Result<(), Fault> {
    crate::kafka::clients::oauth::token_source(kafka)?;
    let mut consumer = client::consumer_config(kafka, &[], &[]);
    let mut producer = client::config(kafka, &[], &[("enable.idempotence", "true")]);
    // With no broker address, a client makes no connection.
    for config in [&mut consumer, &mut producer] {
        config.remove("bootstrap.servers").remove("group.id");
    }
    let what = "create a Kafka client";
    let consumer: BaseConsumer<_> = consumer.create_with_context(ClientHooks::default()).doing(what)?;
    // Polling passes on the client's logs, which say what it loaded.
    while consumer.poll(Duration::from_millis(50)).is_some() {}
    producer.create_with_context::<_, BaseProducer<_>>(ClientHooks::default()).map(drop).doing(what)
}

/// Goes through the operator's start as a dry run, and then checks what the ACLs allow on each topic.
pub fn topics(cluster: &mut Cluster, settings: &Settings) -> Vec<Finding> {
    cluster.rehearse();
    let prepared = operator::start(cluster, settings, &AtomicBool::default());
    let (repartition, joiner) = (settings.repartition_topic(), settings.joiner_topics());
    let mut uses = vec![
        ("input", &settings.input.topic, &["Read"][..]),
        ("output", &settings.output.topic, &["Write"]),
        ("dead-letter", &settings.output.dead_letters, &["Write"]),
        ("state", &settings.state.topic, &["Read", "Write"]),
    ];
    uses.extend(settings.output.incidents().map(|topic| ("incident", topic, &["Write"][..])));
    uses.extend(repartition.iter().map(|topic| ("repartition", topic, &["Read", "Write", "Delete"][..])));
    uses.extend(settings.problem_topic().map(|topic| ("problem", topic, &["Write"][..])));
    if let Some([evidence, state]) = &joiner {
        uses.push(("evidence", evidence, &["Read", "Write", "Delete"]));
        uses.push(("problem state", state, &["Read", "Write"]));
    }
    let finding = |(role, topic, needed): (&str, &String, &[&str])| {
        if let Some(Rehearsed { partitions, .. }) = cluster.rehearsed_topic(topic) {
            return Some(Finding::Fine(format!(
                "the {role} topic {topic} will be created, with {partitions} partition(s)"
            )));
        }
        // A topic that cannot be described is skipped here, since the dry run reports why.
        let (partitions, lacking) = cluster.lacking_operations(topic, needed).ok()?;
        Some(if lacking.is_empty() {
            Finding::Fine(format!("the {role} topic {topic} exists, with {partitions} partition(s)"))
        } else {
            Finding::Failed(format!(
                "this user lacks {} on the {role} topic {topic}; grant the ACLs that docs/security.md lists",
                lacking.join(" and ")
            ))
        })
    };
    let verdict = match prepared {
        Ok(_) => Finding::Fine("the topics' settings and partition counts suit the operator".into()),
        Err(fault) => Finding::Failed(fault.to_string()),
    };
    let warnings = uses.iter().filter_map(|(_, topic, _)| cluster.rehearsed_topic(topic)?.warning);
    uses.iter().copied().filter_map(finding).chain(warnings.map(Finding::Doubtful)).chain([verdict]).collect()
}
