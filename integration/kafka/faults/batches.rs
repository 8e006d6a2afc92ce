//! The fault run's input as batches of OTLP on an unkeyed topic, and the check of its decisions.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use rdkafka::Message;
use rdkafka::producer::{BaseRecord, Producer};
use serde_json::Value;

use super::PARTITIONS;
use crate::support::agents::{Point, Reading};
use crate::support::fleet::{Fleet, START, STEP};
use crate::support::{PATIENCE, Rig, sast};

const HOSTS: usize = 25;
const HOST_POINTS: usize = 4;
const BATCH_POINTS: usize = 9 * HOST_POINTS;
/// One host's clock is so many seconds fast.
const FAST_HOST: usize = 7;
const FAST_BY: u64 = 3000;
/// The hosts go wrong in turn, this many rounds apart. More often, and the forecast would take it for a habit.
const TURN_ROUNDS: u64 = 80;
/// One batch in this many is sent twice, as an agent does when an acknowledgement is lost.
const RESEND_EVERY: usize = 500;

/// An indicator's first step waits this long. These rounds are hurried, so that the faults strike steps that close.
const FIRST_WAIT_ROUNDS: u64 = 720;

/// The rounds come a thousand times as fast as their timestamps say. So the seconds for which a fault holds a
/// partition up are hours, and a step must wait that long.
pub const SETTINGS: [&str; 6] = [
    "input.format=otlp",
    "problem.by=host",
    r#"problem.opened_by=["cpu*", "each:*"]"#,
    "indicators.step=1m",
    "indicators.wait=12h",
    r#"indicator=[
        { name = "all:bytes", expr = "sum(rate(bytes[5m]))" },
        { name = "all:load", expr = "avg(cpu) / max(memory)" },
        { name = "all:median", expr = 'histogram_quantile(0.5, sum by (le) (rate({"latency.bucket"}[3m])))' },
        { name = "each:latency", expr = 'rate({"latency.sum"}[2m]) / rate({"latency.count"}[2m])' },
    ]"#,
];

/// Each batch's points, by its bytes.
#[derive(Default)]
pub struct Sent {
    batches: HashMap<Vec<u8>, Vec<Point>>,
    records: usize,
}

fn is_wrong(round: u64, host: usize) -> bool {
    (round / TURN_ROUNDS) as usize % HOSTS == host && round % TURN_ROUNDS < 5
}

/// In every fifth turn, the failing host and three others hold their points back for most of the turn.
fn is_held_up(round: u64, host: usize) -> bool {
    let turn = round / TURN_ROUNDS;
    turn % 5 == 4 && (host + HOSTS - turn as usize % HOSTS) % HOSTS < 4 && round % TURN_ROUNDS >= 15
}

/// Sends batches until the faults are over. Each goes to any partition, so a host's points lie in them all.
pub fn feed(rig: &Rig, seed: u64, faults_over: &AtomicBool) -> Sent {
    let (producer, mut fleet, mut sent) = (rig.producer(&[]), Fleet::new(HOSTS, seed), Sent::default());
    let (mut waiting, mut random) = (vec![Vec::new(); HOSTS], Pcg64Mcg::seed_from_u64(seed));
    for round in 0.. {
        let is_last = faults_over.load(Relaxed);
        let points = fleet.round(|round, host, _| if is_wrong(round, host) { 2.0 } else { 1.0 });
        for (host, points) in points.chunks(HOST_POINTS).enumerate() {
            let skew = if host == FAST_HOST { FAST_BY } else { 0 };
            waiting[host]
                .extend(points.iter().map(|point| Point { seconds: point.seconds + skew, ..point.clone() }));
        }
        let ready = (0..).zip(&mut waiting).filter(|(host, _)| is_last || !is_held_up(round, *host));
        let ready: Vec<Point> = ready.flat_map(|(_, points)| points.drain(..)).collect();
        for points in ready.chunks(BATCH_POINTS) {
            let batch: Vec<u8> = points.iter().flat_map(Point::otlp).collect();
            for _ in 0..1 + usize::from(sent.batches.len() % RESEND_EVERY == RESEND_EVERY / 2) {
                let record =
                    BaseRecord::<(), _>::to(&rig.input).partition(random.random_range(0..PARTITIONS));
                producer.send(record.payload(&batch)).unwrap();
                sent.records += 1;
            }
            sent.batches.insert(batch, points.to_vec());
        }
        if is_last {
            break;
        }
        producer.poll(Duration::ZERO);
        std::thread::sleep(Duration::from_millis(if round < FIRST_WAIT_ROUNDS { 2 } else { 70 }));
    }
    producer.flush(PATIENCE).unwrap();
    sent
}

/// What the input topic holds.
struct Committed<'a> {
    /// By partition and offset.
    at_source: HashMap<(i64, i64), &'a [Point]>,
    /// In an order for a replay.
    points: Vec<&'a Point>,
}

/// The topic is read, since librdkafka's idempotent producer may write a batch twice when a leader changes
/// (<https://github.com/confluentinc/librdkafka/issues/4953>).
///
/// No order among partitions is promised. So each host's is taken from the decisions of its first series, which must
/// cover the input exactly. Its other series must then follow that order too.
fn committed<'a>(rig: &Rig, sent: &'a Sent) -> Committed<'a> {
    let (mut at_source, mut undecided) = (HashMap::new(), HashMap::new());
    rig.for_each(&rig.input, |record| {
        let (points, source) = (
            sent.batches[record.payload().unwrap()].as_slice(),
            (record.partition().into(), record.offset()),
        );
        at_source.insert(source, points);
        undecided.extend(
            points
                .chunks(HOST_POINTS)
                .map(|of_host| ((source, of_host[0].host.clone(), of_host[0].seconds), of_host)),
        );
    });
    println!("{} batches were sent, and the input holds {}", sent.records, at_source.len());
    assert!(at_source.len() >= sent.records, "the input lacks batches");
    let (mut in_order, mut latest, mut late) = (Vec::new(), HashMap::new(), 0);
    // One at a time, since a long run's decisions would not fit in memory.
    rig.for_each(&rig.output, |record| {
        if !record.key().unwrap().starts_with(b"cpu{") {
            return;
        }
        let one: Value = serde_json::from_slice(record.payload().unwrap()).unwrap();
        let source =
            (one["source"]["partition"].as_i64().unwrap(), one["source"]["offset"].as_i64().unwrap());
        let (host, seconds) =
            (one["labels"]["host"].as_str().unwrap().to_owned(), one["timestamp"].as_u64().unwrap() / 1000);
        let points = undecided.remove(&(source, host.clone(), seconds)).expect("a point was decided twice");
        let skew = if host == format!("web-{FAST_HOST}") { FAST_BY } else { 0 };
        let latest = latest.entry(host).or_insert(0);
        late += usize::from(seconds < *latest);
        *latest = seconds.max(*latest);
        in_order.push((*latest - skew, points));
    });
    assert_eq!(undecided.len(), 0, "points were not decided");
    println!("{late} of {} readings were decided after a later one of their host", in_order.len());
    assert!(4 * late < in_order.len(), "the merge keeps no order");
    in_order.sort_by_key(|&(time, _)| time);
    Committed { at_source, points: in_order.into_iter().flat_map(|(_, points)| points).collect() }
}

/// Fails unless each key's decisions are those of a replay of the input, and each names a point of its own as
/// its source. Returns their number.
pub fn assert_equals_replay(rig: &Rig, sent: &Sent) -> usize {
    let Committed { at_source, points } = committed(rig, sent);
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, Vec::from_iter(points.iter().map(|point| point.otlp_json())).join("\n")).unwrap();
    let replay = sast()
        .arg("replay")
        .arg(file.path())
        .args(SETTINGS.map(|one| format!("--set={one}")))
        .output()
        .unwrap();
    assert!(replay.status.success());
    let mut wanted: HashMap<String, VecDeque<&str>> = HashMap::new();
    for line in str::from_utf8(&replay.stdout).unwrap().lines() {
        let key = serde_json::from_str::<Value>(line).unwrap()["key"].as_str().unwrap().to_owned();
        wanted.entry(key).or_default().push_back(line.strip_suffix("null}").unwrap());
    }
    let (mut sources, mut computed) = (HashSet::new(), 0);
    rig.for_each(&rig.output, |record| {
        let (key, text) =
            (record.key_view::<str>().unwrap().unwrap(), record.payload_view::<str>().unwrap().unwrap());
        let next = wanted.get_mut(key).and_then(VecDeque::pop_front).expect("a decision too many");
        assert!(text.starts_with(next), "wanted {next}, and got {text}");
        let decision: Value = serde_json::from_str(text).unwrap();
        if decision["source"].is_null() {
            computed += 1;
            return assert!(key.starts_with("all:") || key.starts_with("each:"), "{text} has no source");
        }
        let source @ [partition, offset, _] =
            ["partition", "offset", "index"].map(|field| decision["source"][field].as_i64().unwrap());
        assert!(sources.insert(source), "another decision has the source of {text}");
        let (time, host) = (decision["timestamp"].as_u64(), decision["labels"]["host"].as_str());
        let is_decided = |point: &Point| time == Some(1000 * point.seconds) && host == Some(&point.host);
        assert!(
            at_source[&(partition, offset)].iter().any(is_decided),
            "its source has no such point: {text}"
        );
    });
    assert!(wanted.values().all(VecDeque::is_empty), "decisions are missing");
    let histograms = points.iter().filter(|point| matches!(point.reading, Reading::Histogram { .. })).count();
    assert!(sources.len() > points.len() + histograms / 2, "the means were not decided");
    assert!(points.iter().any(|point| point.seconds > START + 200 * STEP), "no key left its warm-up");
    let incidents = rig.assert_incidents_equal_replay_of(file.path());
    // Counted by their times, since some batches were sent twice.
    let times = points.iter().filter(|point| point.host == "web-0").map(|point| point.seconds);
    let rounds = HashSet::<u64>::from_iter(times).len() as u64;
    println!("{computed} of the decisions are indicators'");
    assert!(computed >= (HOSTS + 3) * (rounds as usize - 20), "indicators lack steps");
    let opened_late = |record: &Value| record["incident"].as_u64() > Some(rounds / 2);
    assert!(incidents.iter().any(opened_late), "the later faults struck no incident");
    assert_problems_match_replay(rig, file.path(), rounds);
    sources.len() + computed
}

/// A fault holds a partition up for hours of these rounds, so its evidence may be late and make a second problem. But
/// each planted fault that a replay pages for must have one, and each that a replay closes must be closed.
fn assert_problems_match_replay(rig: &Rig, events: &Path, rounds: u64) {
    let (ours, replayed) = (rig.problems(), rig.replayed_problems(events));
    let planted = |records: &Vec<Value>| {
        let suspects = records.last().unwrap()["suspects"].as_array().unwrap();
        let turn_of = |suspect: &Value| {
            let host: usize = suspect["entity"].as_str()?.strip_prefix("web-")?.parse().ok()?;
            let round = (suspect["series"][0]["started"].as_u64()? / 1000 - START) / STEP;
            // The fast host's times go by its partition's watermark.
            (host != FAST_HOST && is_wrong(round, host)).then_some(round / TURN_ROUNDS)
        };
        Vec::from_iter(suspects.iter().filter_map(turn_of))
    };
    let [found, wanted] =
        [&ours, &replayed].map(|problems| BTreeSet::from_iter(problems.iter().flat_map(planted)));
    assert!(
        2 * wanted.len() as u64 > (rounds / TURN_ROUNDS).min(HOSTS as u64),
        "the replay found only {wanted:?}"
    );
    assert_eq!(Vec::from_iter(wanted.difference(&found)), [&0; 0], "these faults have no problem");
    let is_old =
        |records: &&Vec<Value>| planted(records).iter().any(|turn| (turn + 3) * TURN_ROUNDS < rounds);
    let unclosed = ours.iter().filter(is_old).find(|records| records.last().unwrap()["state"] != "closed");
    assert_eq!(unclosed, None);
    println!(
        "{} problems, where a replay has {}; all {} planted faults that it pages for have one",
        ours.len(),
        replayed.len(),
        wanted.len()
    );
}
