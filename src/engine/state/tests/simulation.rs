//! Crashes, compaction and restores at random, against an engine that never stops.

use std::collections::{HashMap, HashSet};

use super::*;
use crate::engine::{Content, Engine, Incident, Point};
use crate::stats::ValueKind;

const SEEDS: u64 = 100;
const TRANSACTIONS: usize = 100;
const VARIANTS: [&str; 4] = [
    "",
    "test.estimator = 'kernel'\ntest.warmup = 20",
    "test.procedure = 'addis'",
    "test.null.estimate = true",
];

/// A compacted partition of committed records, by offset.
#[derive(Default)]
struct CompactedLog {
    records: Vec<Option<StateRecord>>,
}

impl CompactedLog {
    /// As Kafka's cleaner does up to `end`: drops superseded records, and perhaps the tombstones too.
    fn clean(&mut self, end: usize, drop_tombstones: bool) {
        let mut seen = HashSet::new();
        for place in self.records[..end].iter_mut().rev() {
            place.take_if(|record| {
                !seen.insert(record.key.clone()) || (drop_tombstones && record.value.is_none())
            });
        }
    }

    /// Reads the log while the cleaner works on it.
    fn restore(&mut self, random: &mut Random, settings: &Settings) -> Option<Partition> {
        let overtaken_at = random.below(self.records.len() as u64 + 1) as usize;
        let mut read: Vec<StateRecord> = self.records[..overtaken_at].iter().flatten().cloned().collect();
        self.clean(random.below(self.records.len() as u64 + 1) as usize, random.one_in(2));
        read.extend(self.records[overtaken_at..].iter().flatten().cloned());
        restore(&read, settings).unwrap().map(shrink)
    }
}

#[expect(clippy::large_enum_variant, reason = "the large one is the usual one")]
enum Action {
    Event(Event<'static>),
    Forget(String),
}

fn settings(seed: u64, alpha: f64) -> Settings {
    let variant = VARIANTS[seed as usize % VARIANTS.len()];
    let silence = if seed.is_multiple_of(3) { "off" } else { "1h" };
    let text = format!(
        "state.key_ttl = '5h'\nstate.max_keys = 12\ntest.window = 30\ntest.alpha = {alpha}\n\
         incident = {{ accept_after = '3h', silence = '{silence}' }}\n{variant}"
    );
    Settings::from_toml(&text).unwrap()
}

/// Changes the settings under an engine that has not been through a restore.
fn change_settings(partition: &mut Partition, settings: &Settings) {
    let Engine { profiles, plans, plan_profiles, .. } =
        Engine::with_profiles(settings, partition.engine.profiles.clone());
    (partition.engine.profiles, partition.engine.plans, partition.engine.plan_profiles) =
        (profiles, plans, plan_profiles);
    partition.adopt_settings().unwrap();
}

fn take(partition: &mut Partition, step: &Action) -> (Option<crate::Decision>, Vec<Incident>) {
    partition.position.next_offset += 1;
    partition.engine.incident_changes.clear();
    let decision = match step {
        Action::Event(event) => partition.engine.take(event, None).ok().flatten(),
        Action::Forget(key) => {
            partition.engine.forget(key);
            None
        }
    };
    (decision, partition.engine.incident_changes().to_vec())
}

/// Makes a raw value a point of the seed's kind, which may have a new start time, or no value.
fn as_a_point(event: Event<'static>, seed: u64, random: &mut Random) -> Event<'static> {
    let (Evidence::Value(value), Some(time)) = (event.evidence, event.timestamp) else { return event };
    let kind =
        [ValueKind::Gauge, ValueKind::Delta, ValueKind::Counter, ValueKind::Mean][seed as usize / 4 % 4];
    let is_total = matches!(kind, ValueKind::Counter | ValueKind::Mean);
    let content = match random.below(30) {
        0 => Content::Nothing,
        1 => Content::NothingOrEnd,
        2 => Content::End,
        _ if kind == ValueKind::Mean => Content::Sum { count: (time / 60_000) as f64 },
        _ => Content::Value,
    };
    let start = (!is_total || random.one_in(20)).then(|| time - 1 - random.below(60_000) as i64);
    let evidence = Evidence::Value(if is_total { value + (time / 100) as f64 } else { value });
    Event { evidence, point: Some(Point { kind, content, start, ..Point::default() }), ..event }
}

fn simulate(seed: u64, counts: &mut HashMap<&str, u64>) {
    let (mut random, mut log, mut time) = (Random(seed), CompactedLog::default(), 1_700_000_000_000_i64);
    let mut current = settings(seed, 0.05);
    let (mut subject, mut reference) = (small_partition(&current), small_partition(&current));
    let (mut published, mut is_open) = (HashSet::new(), HashMap::new());
    for _ in 0..TRANSACTIONS {
        let mut step = |random: &mut Random| {
            // A few keys are busy, and the others come and go.
            let number = if random.one_in(6) { random.below(30) } else { random.below(4) };
            time += 60_000;
            match random.below(300) {
                0 => Action::Forget(format!("key-{number}")),
                1..10 => Action::Event(random.event(number)),
                10 => Action::Event(random.event(number).at(random.below(4_000_000_000_000) as i64)),
                _ => Action::Event(as_a_point(random.event(number).at(time), seed, random)),
            }
        };
        let steps: Vec<_> = (0..random.below(120)).map(|_| step(&mut random)).collect();
        subject.limit_records_to(if random.one_in(4) { 1500 } else { 100_000 });
        let decisions: Vec<_> = steps.iter().map(|step| take(&mut subject, step)).collect();
        let records = subject.checkpoint().records;
        let commits = !random.one_in(5);
        if commits {
            for (step, taken) in steps.iter().zip(decisions) {
                assert_eq!(taken, take(&mut reference, step), "seed {seed}");
                let (decision, turns) = taken;
                for Incident { key, ledger, number, kind, outcome, .. } in turns {
                    let was_open = is_open.insert((key, ledger, number, kind.name()), outcome.is_none());
                    assert_eq!(was_open, outcome.map(|_| true), "seed {seed}");
                    *counts.entry(outcome.map_or(kind.name(), |outcome| outcome.name())).or_default() += 1;
                }
                if let (Action::Event(event), Some(decision)) = (step, decision) {
                    assert!(
                        published.insert((event.key.clone(), decision.ledger(), decision.seq())),
                        "seed {seed}"
                    );
                    *counts.entry("returns").or_default() +=
                        u64::from(decision.seq() == 1 && decision.ledger() > 0);
                }
            }
            for record in &records {
                let kind = if record.value.is_none() {
                    "tombstones"
                } else if record.key.starts_with(b"key/") {
                    "snapshots"
                } else {
                    "others"
                };
                *counts.entry(kind).or_default() += 1;
            }
            log.records.extend(records.into_iter().map(Some));
        }
        if !commits || random.one_in(4) {
            *counts.entry("crashes").or_default() += 1;
            if random.one_in(10) {
                current = settings(seed, [0.01, 0.05, 0.2][random.below(3) as usize]);
                change_settings(&mut reference, &current);
            }
            subject = log.restore(&mut random, &current).unwrap_or_else(|| small_partition(&current));
            assert_eq!(subject.position.next_offset, reference.position.next_offset, "seed {seed}");
        }
    }
}

#[test]
fn a_restored_partition_decides_as_one_that_never_stopped() {
    let mut counts = HashMap::new();
    (0..SEEDS).for_each(|seed| simulate(seed, &mut counts));
    for kind in ["crashes", "snapshots", "tombstones", "returns"] {
        assert!(counts[kind] > 3000, "the simulation is too gentle: {counts:?}");
    }
    for kind in ["anomaly", "silence", "recovered", "shifted", "silent", "forgotten"] {
        assert!(counts[kind] > 300, "the simulation is too gentle: {counts:?}");
    }
}

#[test]
fn a_mass_eviction_makes_a_small_checkpoint() {
    let mut partition = small_partition(&Settings::from_toml("state.key_ttl = '10m'").unwrap());
    for minute in 0..20 {
        for key in 0..if minute < 5 { 20_000 } else { 10_000 } {
            partition
                .engine
                .decide(&Event::new(key.to_string(), Evidence::Z(0.0)).at(60_000 * minute))
                .unwrap();
        }
        let values = partition.checkpoint().records.into_iter().filter_map(|record| record.value);
        let memory: usize = values.map(|value| value.capacity()).sum();
        assert!(memory < 3_000_000, "{memory} bytes in minute {minute}");
    }
    assert_eq!(partition.engine.key_count(), 10_000);
}

#[test]
fn the_journal_stays_short_and_state_traffic_low() {
    let (mut random, mut log, mut bytes) = (Random(1), Vec::new(), 0);
    let mut partition = small_partition(&Settings::default());
    for _ in 0..100 {
        for _ in 0..1000 {
            partition
                .engine
                .decide(&Event::new(random.below(300).to_string(), Evidence::Z(random.z(1000))))
                .unwrap();
        }
        let records = partition.checkpoint().records;
        bytes += records
            .iter()
            .map(|record| record.key.len() + record.value.as_ref().map_or(0, Vec::len))
            .sum::<usize>();
        log.extend(records);
    }
    assert!(bytes < 100 * 100_000, "{bytes} bytes for 100,000 events");
    assert!(compacted(&log).iter().filter(|record| record.key.starts_with(b"journal/")).count() < 15);
}
