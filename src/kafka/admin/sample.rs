//! For `sast check`: reads the latest input as the operator would, and says what it holds.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use foldhash::HashMap;

use super::finding::Finding;
use crate::engine::indicators::Survey;
use crate::engine::problems::{Coverage, Witness};
use crate::engine::{Event, Refusal};
use crate::format::{self, Decoder, Feeder, Incoming, Items, Source, Undecoded};
use crate::kafka::clients::cluster::Cluster;
use crate::kafka::clients::plain::PlainReader;
use crate::kafka::fault::Fault;
use crate::kafka::stages::StrayKeys;
use crate::settings::{InputFormat, Settings};
use crate::stats::Evidence;

/// How many offsets at the end of each partition are sampled. Metric formats get more, so that each series is seen
/// twice.
const SAMPLED_OFFSETS: i64 = 200;
const SAMPLED_METRIC_OFFSETS: i64 = 50_000;
/// The limits on the whole sample.
const SAMPLED_RECORDS: u64 = 200_000;
const SAMPLED_EVENTS: u64 = 2_000_000;
/// How many records are tried against the metric formats.
const RECOGNISED_RECORDS: u64 = 100;
const SHOWN_EVENTS: usize = 5;
const SHOWN_CHARS: usize = 300;
/// The memory that a key of raw values takes, besides its name.
const RAW_KEY_BYTES: usize = 4400;

/// Reports on the latest input. If that looks like another `input.format`, it is read again in that format.
pub fn sample(cluster: &Cluster, settings: &Settings) -> Result<Vec<Finding>, Fault> {
    let Some(input) = cluster.describe(&settings.input.topic)? else { return Ok(Vec::new()) };
    let sample = InputSurvey::take(cluster, settings, input.partitions)?;
    let likeliest = sample.formats.iter().max_by_key(|(_, (count, _))| count).map(|(_, &found)| found);
    let is_most = |&(count, _): &(u64, _)| 2 * count > sample.records.min(RECOGNISED_RECORDS);
    // A user who has mapped a key field knows the format, so no other is suggested.
    let is_mapped = sample.events > 0 && !settings.input.fields.key.0.is_empty();
    let other =
        likeliest.filter(is_most).filter(|&(_, format)| format != settings.input.format && !is_mapped);
    let Some((_, format)) = other else { return Ok(sample.findings()) };
    let advice = format!(
        "these are {0} records. Set input.format = \"{0}\", which needs no mapping of fields",
        format.name()
    );
    let mut findings = vec![if sample.events == 0 && !sample.feeds_indicators {
        Finding::Failed(advice)
    } else {
        Finding::Doubtful(advice)
    }];
    findings.extend(sample.warning.map(Finding::Doubtful));
    findings.push(Finding::Fine(format!("what follows is with input.format = \"{}\"", format.name())));
    let mut better = settings.clone();
    (better.input.format, better.input.fields, better.input.filter) =
        (format, Default::default(), Default::default());
    findings.extend(InputSurvey::take(cluster, &better, input.partitions)?.findings());
    Ok(findings)
}

/// What a sample of the input holds.
#[derive(Default)]
struct InputSurvey {
    records: u64,
    events: u64,
    filtered: u64,
    /// For each cause, a count and the first such record.
    refused: BTreeMap<&'static str, (u64, String)>,
    /// By name, how many records look like each metric format.
    formats: BTreeMap<String, (u64, InputFormat)>,
    /// Of each key of raw values, its two latest times.
    series: HashMap<String, [Option<i64>; 2]>,
    shown: Vec<String>,
    /// The warning that the input is not partitioned by key, if there is one.
    stray: Option<String>,
    warning: Option<String>,
    feeds_indicators: bool,
    /// The findings on indicators and problems.
    remarks: Vec<Finding>,
}

impl InputSurvey {
    fn take(cluster: &Cluster, settings: &Settings, partitions: i32) -> Result<Self, Fault> {
        let mut decoder = Decoder::new(settings).map_err(Fault::Stop)?;
        let stray_keys = (partitions > 1 && !settings.input.repartitions()).then(StrayKeys::default);
        let offsets =
            if settings.input.format.is_metric() { SAMPLED_METRIC_OFFSETS } else { SAMPLED_OFFSETS };
        let (mut sample, mut outage) = (Self::default(), None);
        let (feeder, mut survey) = (Feeder::new(settings), Survey::new(&settings.indicators));
        // The sample holds no indicator's key, so it shows nothing of what those could open.
        let (witness, mut coverage) =
            (Witness::new(settings).filter(|_| feeder.is_none()), Coverage::default());
        PlainReader::open(cluster, &settings.kafka, &settings.input.topic, Some(offsets))?.for_each(
            |record, source| {
                let mut items = Items::default();
                match decoder.decode(record, &mut items) {
                    Ok(_) => {}
                    Err(Undecoded::Refused(refusal)) => sample.refuse(record, source, &refusal),
                    Err(Undecoded::Unavailable(why)) => outage = Some(why),
                }
                for item in items.drain() {
                    item.iter()
                        .flatten()
                        .filter(|event| event.has_value())
                        .for_each(|event| survey.observe(event));
                    match item {
                        Ok(Some(event)) if !event.has_value() => {}
                        Ok(Some(event))
                            if feeder.as_ref().is_some_and(|feeder| !feeder.is_decided(&event)) =>
                        {
                            sample.filtered += 1;
                        }
                        Ok(Some(event)) => {
                            let stray = stray_keys
                                .as_ref()
                                .and_then(|keys| keys.notice(&event.key, record.key, source.partition));
                            sample.stray = sample.stray.take().or(stray);
                            sample.count(&event, source);
                            witness.iter().for_each(|witness| witness.survey(&event, &mut coverage));
                        }
                        Ok(None) => sample.filtered += 1,
                        Err(refusal) => sample.refuse(record, source, &refusal),
                    }
                }
                if let Some(format) =
                    record.value.filter(|_| sample.records < RECOGNISED_RECORDS).and_then(format::recognise)
                {
                    sample.formats.entry(format.name()).or_insert((0, format)).0 += 1;
                }
                sample.records += 1;
                let is_enough =
                    sample.records == SAMPLED_RECORDS || sample.events + sample.filtered >= SAMPLED_EVENTS;
                if outage.is_some() || is_enough { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            },
        )?;
        sample.warning = decoder.take_warning();
        let finding =
            |(text, is_warning)| if is_warning { Finding::Doubtful(text) } else { Finding::Fine(text) };
        sample.remarks = survey.remarks().into_iter().map(finding).collect();
        sample
            .remarks
            .extend(witness.iter().flat_map(|witness| witness.warnings(&coverage)).map(Finding::Doubtful));
        sample.feeds_indicators = feeder.is_some() && sample.filtered > 0;
        outage.map_or(Ok(sample), |why| Err(Fault::Transient(format!("cannot read the input: {why}"))))
    }

    fn refuse(&mut self, record: &Incoming<'_>, source: Source<'_>, refusal: &Refusal) {
        let first = || (0, format!("{}: {refusal}. It holds {}", place(source), excerpt(record)));
        self.refused.entry(refusal.cause()).or_insert_with(first).0 += 1;
    }

    fn count(&mut self, event: &Event<'_>, source: Source<'_>) {
        self.events += 1;
        if self.shown.len() < SHOWN_EVENTS {
            self.shown.push(format!("{} reads as {}", place(source), describe(event)));
        }
        if matches!(event.evidence, Evidence::Value(_)) {
            let [latest, before] = self.series.entry(event.key.to_string()).or_default();
            if event.timestamp > *latest {
                *before = std::mem::replace(latest, event.timestamp);
            } else if event.timestamp < *latest {
                *before = event.timestamp.max(*before);
            }
        }
    }

    /// The number of series, their usual step, and the memory that they need.
    fn fleet(&self) -> Option<String> {
        let steps = self.series.values().filter_map(|&[latest, before]| Some(latest? - before?));
        let mut steps: Vec<_> = steps.collect();
        steps.sort_unstable();
        let bytes: usize = self.series.keys().map(|key| RAW_KEY_BYTES + key.len()).sum();
        let (count, megabytes) = (self.series.len(), bytes.div_ceil(1_000_000));
        let pace = match steps.get(steps.len() / 2) {
            Some(&step) if 2 * steps.len() > count => format!("at a step of {} s", step as f64 / 1000.0),
            _ => "and probably more, since most came only once".into(),
        };
        (count > 0).then(|| {
            format!("there are {count} series, {pace}. These will need about {megabytes} MB of memory")
        })
    }

    fn findings(self) -> Vec<Finding> {
        let fleet = self.fleet();
        let Self {
            records, events, filtered, refused, shown, stray, warning, feeds_indicators, remarks, ..
        } = self;
        let left_out = if filtered > 0 {
            format!(", and input.filter, include or exclude leaves out {filtered}")
        } else {
            String::new()
        };
        let count = format!("of the latest {records} record(s), {events} are events{left_out}");
        let mut findings = vec![match (records, events) {
            (0, _) => {
                Finding::Doubtful("the input has no committed records, so its fields were not checked".into())
            }
            (_, 1..) => Finding::Fine(count),
            _ if feeds_indicators => Finding::Fine(count),
            _ if refused.is_empty() => Finding::Doubtful(format!("{count}; check those settings")),
            _ => Finding::Failed(format!(
                "{count}; say where the fields are, as in --set input.fields.z=NAME, and check input.format"
            )),
        }];
        findings.extend(fleet.map(Finding::Fine));
        findings.extend(shown.into_iter().map(Finding::Fine));
        findings.extend(refused.into_iter().map(|(cause, (count, first))| {
            Finding::Doubtful(format!("{count} would be dead letters ({cause}), such as {first}"))
        }));
        findings.extend(stray.into_iter().chain(warning).map(Finding::Doubtful));
        findings.extend(remarks);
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
