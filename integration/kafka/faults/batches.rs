//! The fault run's input as batches of OTLP on an unkeyed topic, and the check of its decisions.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use rdkafka::Message;
use rdkafka::producer::{BaseRecord, Producer};
use serde_json::Value;

use super::PARTITIONS;
use crate::support::agents::{Point, Reading};
use crate::support::fleet::{Fleet, START, STEP};
use crate::support::{PATIENCE, Rig, sast};

const HOSTS: usize = 25;
/// A round is 100 points, so a batch ends anywhere in one.
const BATCH_POINTS: usize = 130;
/// The hosts go wrong in turn, this many rounds apart. More often, and the forecast would take it for a habit.
const TURN_ROUNDS: u64 = 80;

fn is_wrong(round: u64, host: usize) -> bool {
    (round / TURN_ROUNDS) as usize % HOSTS == host && round % TURN_ROUNDS < 5
}

/// Sends batches until the faults are over, and returns their points in order.
///
/// A host keeps to one partition, as an agent's connection does, so that the order of its points is known.
pub fn feed(rig: &Rig, seed: u64, faults_over: &AtomicBool) -> Vec<Point> {
    let (producer, mut fleet, mut sent) = (rig.producer(&[]), Fleet::new(HOSTS, seed), Vec::new());
    let mut waiting = vec![Vec::new(); PARTITIONS as usize];
    let mut is_last = false;
    while !is_last {
        is_last = faults_over.load(Relaxed);
        let points = fleet.round(|round, host, _| if is_wrong(round, host) { 2.0 } else { 1.0 });
        for (place, point) in points.into_iter().enumerate() {
            waiting[place / 4 % PARTITIONS as usize].push(point);
        }
        for (partition, points) in
            (0..).zip(&mut waiting).filter(|(_, points)| is_last || points.len() >= BATCH_POINTS)
        {
            let batch: Vec<u8> = points.iter().flat_map(Point::otlp).collect();
            producer.send(BaseRecord::<(), _>::to(&rig.input).partition(partition).payload(&batch)).unwrap();
            sent.append(points);
        }
        producer.poll(Duration::ZERO);
        std::thread::sleep(Duration::from_millis(70));
    }
    producer.flush(PATIENCE).unwrap();
    sent
}

/// Fails unless each key's decisions are those of a replay, and no two name one point. Returns their number.
pub fn assert_equals_replay(rig: &Rig, points: &[Point]) -> usize {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, Vec::from_iter(points.iter().map(Point::otlp_json)).join("\n")).unwrap();
    let replay = sast().arg("replay").arg(file.path()).args(["--set", "input.format=otlp"]).output().unwrap();
    assert!(replay.status.success());
    let mut wanted: HashMap<String, std::collections::VecDeque<&str>> = HashMap::new();
    for line in str::from_utf8(&replay.stdout).unwrap().lines() {
        let key = serde_json::from_str::<Value>(line).unwrap()["key"].as_str().unwrap().to_owned();
        wanted.entry(key).or_default().push_back(line.strip_suffix("null}").unwrap());
    }
    let mut sources = std::collections::HashSet::new();
    rig.for_each(&rig.output, |record| {
        let (key, decision) =
            (record.key_view::<str>().unwrap().unwrap(), record.payload_view::<str>().unwrap().unwrap());
        let next = wanted.get_mut(key).and_then(|lines| lines.pop_front()).expect("a decision too many");
        let source =
            decision.strip_prefix(next).unwrap_or_else(|| panic!("wanted {next}, and got {decision}"));
        assert!(sources.insert(source.to_owned()), "{decision}");
    });
    assert!(wanted.values().all(|lines| lines.is_empty()), "decisions are missing");
    let histograms = points.iter().filter(|point| matches!(point.reading, Reading::Histogram { .. })).count();
    assert!(sources.len() > points.len() + histograms / 2, "the means were not decided");
    assert!(points.iter().any(|point| point.seconds > START + 200 * STEP), "no key left its warm-up");
    rig.assert_incidents_equal_replay_of(file.path());
    let rounds = (points.len() / 4 / HOSTS) as u64;
    let opened_late = |record: &Value| record["incident"].as_u64() > Some(rounds / 2);
    assert!(rig.incidents().iter().any(opened_late), "the later faults struck no incident");
    sources.len()
}
