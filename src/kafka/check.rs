//! What `sast check` asks of librdkafka and of the cluster. Nothing here changes anything.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use rdkafka::consumer::BaseConsumer;
use rdkafka::producer::BaseProducer;

use super::client::{self, Context};
use super::cluster::Cluster;
use super::fault::{Doing, Fault};
use super::operator;
use super::plain::PlainReader;
use super::stray_keys::StrayKeys;
use crate::engine::Event;
use crate::format::{Decoder, Incoming, Source, Undecoded};
use crate::settings::{KafkaSettings, Settings};

/// The sample is the end of each partition, up to a total.
const SAMPLED_OFFSETS: i64 = 200;
const SAMPLED_RECORDS: u64 = 20_000;
const SHOWN_EVENTS: usize = 5;
const SHOWN_CHARS: usize = 300;

/// The text may hold a user's control characters.
pub enum Finding {
    Fine(String),
    /// The operator would run, but perhaps not as meant.
    Doubtful(String),
    Failed(String),
}

/// Fails on a property that librdkafka does not know, or a value that it does not take.
pub fn properties(kafka: &KafkaSettings) -> Result<(), Fault> {
    client::config(kafka, &[], &[]).create_native_config().map(drop).doing("configure a Kafka client")
}

/// Fails on properties that do not go together, and on keys and certificates that do not load.
pub fn clients(kafka: &KafkaSettings) -> Result<(), Fault> {
    let mut consumer = client::consumer_config(kafka, &[], &[]);
    let mut producer = client::config(kafka, &[], &[("enable.idempotence", "true")]);
    // A client that knows of no broker connects to none.
    for config in [&mut consumer, &mut producer] {
        config.remove("bootstrap.servers").remove("group.id");
    }
    let what = "create a Kafka client";
    let consumer: BaseConsumer<_> = consumer.create_with_context(Context::default()).doing(what)?;
    // This passes on its logs, which say what it loaded.
    while consumer.poll(Duration::from_millis(50)).is_some() {}
    producer.create_with_context::<_, BaseProducer<_>>(Context::default()).map(drop).doing(what)
}

/// Goes through the operator's own start as a rehearsal, and then looks at what the ACLs allow.
pub fn topics(cluster: &mut Cluster, settings: &Settings) -> Vec<Finding> {
    cluster.rehearse();
    let prepared = operator::start(cluster, settings, &AtomicBool::default());
    let repartition = settings.repartition_topic();
    let mut uses = vec![
        ("input", &settings.input.topic, &["Read"][..]),
        ("output", &settings.output.topic, &["Write"]),
        ("dead-letter", &settings.output.dead_letters, &["Write"]),
        ("state", &settings.state.topic, &["Read", "Write"]),
    ];
    uses.extend(repartition.iter().map(|topic| ("repartition", topic, &["Read", "Write", "Delete"][..])));
    let finding = |(role, topic, needed): (&str, &String, &[&str])| {
        if let Some(partitions) = cluster.rehearsed_partitions(topic) {
            return Some(Finding::Fine(format!(
                "the {role} topic {topic} will be created, with {partitions} partition(s)"
            )));
        }
        // Why a topic cannot be described is for the rehearsal to say.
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
    uses.into_iter().filter_map(finding).chain([verdict]).collect()
}

/// Reads the latest input as the operator would.
pub fn sample(cluster: &Cluster, settings: &Settings) -> Result<Vec<Finding>, Fault> {
    let topic = &settings.input.topic;
    let Some(input) = cluster.describe(topic)? else { return Ok(Vec::new()) };
    let mut decoder = Decoder::new(settings).map_err(Fault::Stop)?;
    let stray_keys = (input.partitions > 1 && !settings.input.repartition).then(StrayKeys::default);
    let (mut sample, mut outage) = (Sample::default(), None);
    PlainReader::open(cluster, &settings.kafka, topic, Some(SAMPLED_OFFSETS))?.for_each(
        |record, source| {
            match decoder.decode(record) {
                Ok(Some(event)) => {
                    let stray = stray_keys
                        .as_ref()
                        .and_then(|keys| keys.notice(&event.key, record.key, source.partition));
                    sample.stray = sample.stray.take().or(stray);
                    sample.events += 1;
                    if sample.shown.len() < SHOWN_EVENTS {
                        sample.shown.push(format!("{} reads as {}", place(source), describe(&event)));
                    }
                }
                Ok(None) => sample.filtered += 1,
                Err(Undecoded::Refused(refusal)) => {
                    let first = || (0, format!("{}: {refusal}. It holds {}", place(source), excerpt(record)));
                    sample.refused.entry(refusal.cause()).or_insert_with(first).0 += 1;
                }
                Err(Undecoded::Unavailable(why)) => outage = Some(why),
            }
            sample.records += 1;
            if outage.is_some() || sample.records == SAMPLED_RECORDS {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        },
    )?;
    outage.map_or_else(
        || Ok(sample.findings()),
        |why| Err(Fault::Transient(format!("cannot read the input: {why}"))),
    )
}

#[derive(Default)]
struct Sample {
    records: u64,
    events: u64,
    filtered: u64,
    /// For each cause, a count and the first such record.
    refused: BTreeMap<&'static str, (u64, String)>,
    shown: Vec<String>,
    stray: Option<String>,
}

impl Sample {
    fn findings(self) -> Vec<Finding> {
        let Self { records, events, filtered, refused, shown, stray } = self;
        let left_out =
            if filtered > 0 { format!(", and input.filter leaves out {filtered}") } else { String::new() };
        let count = format!("of the latest {records} record(s), {events} are events{left_out}");
        let mut findings = vec![match (records, events) {
            (0, _) => {
                Finding::Doubtful("the input has no committed records, so its fields were not checked".into())
            }
            (_, 1..) => Finding::Fine(count),
            _ if refused.is_empty() => Finding::Doubtful(format!("{count}; check input.filter")),
            _ => Finding::Failed(format!(
                "{count}; say where the fields are, as in --set input.fields.z=NAME, and check input.format"
            )),
        }];
        findings.extend(shown.into_iter().map(Finding::Fine));
        findings.extend(refused.into_iter().map(|(cause, (count, first))| {
            Finding::Doubtful(format!("{count} would be dead letters ({cause}), such as {first}"))
        }));
        findings.extend(stray.map(Finding::Doubtful));
        findings
    }
}

fn place(source: Source<'_>) -> String {
    format!("partition {} offset {}", source.partition, source.offset)
}

fn describe(event: &Event<'_>) -> String {
    let mut text = format!("key={:?} {}={:?}", event.key, event.evidence.field(), event.evidence.number());
    let time = event.timestamp.and_then(|millis| jiff::Timestamp::from_millisecond(millis).ok());
    text.extend(time.map(|time| format!(" timestamp={time}")));
    text.extend(event.id.iter().map(|id| format!(" id={id:?}")));
    text.extend(event.labels.iter().flatten().map(|(name, value)| format!(" labels.{name}={value:?}")));
    shortened(&text)
}

fn excerpt(record: &Incoming<'_>) -> String {
    match record.value {
        None | Some([]) => "nothing".into(),
        Some(value) => shortened(&String::from_utf8_lossy(value)),
    }
}

fn shortened(text: &str) -> String {
    text.char_indices()
        .nth(SHOWN_CHARS)
        .map_or_else(|| text.into(), |(end, _)| format!("{}...", &text[..end]))
}
