//! State as each release stored it, in `tests/state/v<format>/`. Every later release must open it all.
//!
//! A `.state` file holds a compacted partition's keys and values, as a postcard list of pairs. Its
//! `.json` holds the settings, what the keys stood at, and how their next events were decided. Of a raw value's
//! decision only its place counts, so that the forecast is free to get better. What that has learned is checked in
//! the snapshots themselves.
//! Never rewrite a released sample. A new format gets a new folder, from `write_samples`.

use std::path::{Path, PathBuf};
use std::time::Instant;

use serde_json::{Value, json};

use super::*;
use crate::Engine;
use crate::engine::keys::Slot;
use crate::engine::problems::{Bulletin, Witness};
use crate::engine::state::Position;
use crate::engine::state::record::{RecordName, unseal};
use crate::engine::{Content, Point};
use crate::stats::{Reason, ValueKind, Verdict};
use crate::stored::{self, Stored, VERSION, current, v2};

const VARIANTS: [(&str, &str); 13] = [
    ("adaptive", "incident.silence = '1h'"),
    (WITH_POINTS, "incident.silence = '1h'"),
    (WITH_INDICATORS, indicators::SETTINGS),
    (WITH_PROBLEMS, "problem.by = ['host']\nincident.accept_after = 'off'"),
    ("kernel", "test.estimator = 'kernel'\ntest.warmup = 100"),
    ("estimated-null", "test.null.estimate = true\nmetric.kind = 'counter'"),
    ("lond", "test.procedure = 'lond'"),
    ("lord", "test.procedure = 'lord'"),
    ("saffron", "test.procedure = 'saffron'"),
    ("addis", "test.procedure = 'addis'"),
    ("memory", "test.memory = 200"),
    ("e-lond", "test.procedure = 'e-lond'\ntest.memory = 200"),
    ("addis-spending", "test.procedure = 'addis-spending'"),
];
/// The sample that also has series of a metric format.
const WITH_POINTS: &str = "points";
const WITH_INDICATORS: &str = "indicators";
const WITH_PROBLEMS: &str = "problems";
const STILL_KEY: &str = "limit";
const ROUNDS: i64 = 1200;
const START: i64 = 1_767_225_600_000;

fn folder() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/state")
}

/// One event for each of five keys, and perhaps points. Or else a scrape, for indicators.
fn round(sample: &str, partition: &mut Partition, random: &mut Random, number: i64) -> Vec<Verdict> {
    if sample == WITH_INDICATORS {
        let (settings, events) =
            (Settings::from_toml(indicators::SETTINGS).unwrap(), indicators::scrape(number, random));
        return indicators::feed(partition, &settings, &events)
            .into_iter()
            .map(|(.., verdict)| verdict)
            .collect();
    }
    let mut events = Vec::from_iter((0..5).map(|key| random.event(key).at(time_of(number))));
    if sample == WITH_POINTS {
        events.extend(points(random, number));
    }
    if sample == WITH_PROBLEMS {
        return join(partition, &events);
    }
    let decisions = events.iter().filter_map(|event| partition.engine.take(event, None).ok()?);
    decisions.map(|decision| decision.verdict).collect()
}

/// The one partition is both a decider and the joiner. Each round's clues wait for the next.
fn join(Partition { engine, joiner, .. }: &mut Partition, events: &[Event<'_>]) -> Vec<Verdict> {
    let mut witness = Witness::new(&Settings::from_toml("problem.by = ['host']").unwrap()).unwrap();
    let decide = |event| {
        let decision = engine.decide(event).unwrap();
        witness.decided(engine, event, &decision);
        witness.incidents_changed(engine);
        decision.verdict
    };
    let (verdicts, now) = (events.iter().map(decide).collect(), Instant::now());
    let (watermark, clues) = (engine.now(), witness.clues);
    joiner.expect_partitions(1, now);
    assert!(
        joiner.receive(
            Bulletin { partition: 0, watermark, is_caught_up: false, is_restored: false, clues },
            now
        )
    );
    joiner.advance(now);
    verdicts
}

fn time_of(round: i64) -> i64 {
    START + round * 600_000
}

/// A delta with its start time, a histogram that restarts near the end, a gauge whose last points have no value, and one
/// that never moves.
fn points(random: &mut Random, number: i64) -> [Event<'static>; 4] {
    let first = if number < ROUNDS - 2 { -1 } else { ROUNDS - 3 };
    let count = 100.0 * (number - first) as f64;
    let gauge = if (ROUNDS - 2..ROUNDS).contains(&number) { Content::Nothing } else { Content::Value };
    let series = [
        ("requests", 600.0, ValueKind::Delta, Content::Value, time_of(number - 1) + 1000 * (number % 50)),
        ("latency", 2.0 * count, ValueKind::Mean, Content::Sum { count }, time_of(first) + 1),
        ("queue", 40.0, ValueKind::Gauge, gauge, START),
        (STILL_KEY, 64.0, ValueKind::Gauge, Content::Value, START),
    ];
    series.map(|(key, usual, kind, content, start)| Event {
        point: Some(Point { kind, content, start: Some(start), ..Point::default() }),
        ..Event::new(key, Evidence::Value(if key == STILL_KEY { usual } else { usual + random.z(100) }))
            .at(time_of(number))
    })
}

fn account(sample: &str, partition: &mut Partition) -> Value {
    let stood = |one: crate::engine::KeyStanding<'_>| {
        json!([
            one.key.as_str(),
            one.ledger,
            one.last_seen,
            one.verdict.seq,
            one.verdict.discoveries,
            one.verdict.capacity
        ])
    };
    let standings: Vec<_> = partition.engine.standings().map(stood).collect();
    let open = partition
        .engine
        .open_incidents()
        .map(|one| json!([one.key, one.number, one.started, one.discoveries]));
    let open: Vec<_> = open.collect();
    let problems = partition
        .joiner
        .open_problems()
        .map(|one| json!([one.name, one.started, one.entities, one.capacity]));
    let problems = json!([problems.collect::<Vec<_>>(), partition.joiner.size()]);
    let mut random = Random(99);
    let next = (ROUNDS..ROUNDS + 4).flat_map(|number| round(sample, partition, &mut random, number));
    let next: Vec<_> = next
        .map(|one| match one.value {
            Some(_) => json!([one.seq, one.reason == Reason::Warmup]),
            None => json!([one.seq, one.reason.name(), one.z, one.clfdr, one.level, one.barrier]),
        })
        .collect();
    let mut account =
        json!({ "next_offset": partition.position.next_offset, "standings": standings, "next": next });
    if !open.is_empty() {
        account["open"] = open.into();
    }
    if sample == WITH_PROBLEMS {
        account["problems"] = problems;
    }
    account
}

#[test]
fn every_stored_sample_opens_whole() {
    let versions = (1..=VERSION).map(|version| folder().join(format!("v{version}")));
    let files =
        versions.flat_map(|version| std::fs::read_dir(version).unwrap()).map(|file| file.unwrap().path());
    let samples: Vec<_> =
        files.filter(|path| path.extension().is_some_and(|extension| extension == "state")).collect();
    assert!(samples.len() >= VARIANTS.len());
    for path in samples {
        let name = path.file_stem().and_then(|name| name.to_str()).unwrap();
        let pairs: Vec<(Vec<u8>, Vec<u8>)> = postcard::from_bytes(&std::fs::read(&path).unwrap()).unwrap();
        let records: Vec<_> =
            pairs.into_iter().map(|(key, value)| StateRecord { key, value: Some(value) }).collect();
        let wanted: Value =
            serde_json::from_slice(&std::fs::read(path.with_extension("json")).unwrap()).unwrap();
        let settings = Settings::from_toml(wanted["settings"].as_str().unwrap()).unwrap();
        let mut partition = restore(&records, &settings).unwrap().unwrap();
        let (mut got, mut wanted) = (account(name, &mut partition), wanted["account"].clone());
        // A sample has the layout of `Engine::save`, so it keeps that promise too.
        let embedded = Engine::restore(&settings, &std::fs::read(&path).unwrap()).unwrap();
        partition.engine = Engine::restore(&settings, &embedded.save()).unwrap();
        // But a library's engine computes no indicators, and joins no problems.
        assert!(
            [WITH_INDICATORS, WITH_PROBLEMS].contains(&name) || account(name, &mut partition) == got,
            "{}",
            path.display()
        );
        records.iter().for_each(snapshot_is_kept_whole);
        // The samples of versions 1 and 2 say more of a raw value's decision.
        for (now, then) in got["next"].as_array().unwrap().iter().zip(wanted["next"].as_array_mut().unwrap())
        {
            if now[1].is_boolean() && then[1].is_string() {
                *then = json!([then[0], then[1] == "warmup"]);
            }
        }
        if path.parent().is_some_and(|folder| folder.ends_with("v1")) {
            // Its estimator's margin was 1.06 throughout. Today's is from 1 to 3.4, on the same posterior.
            let rounds = [&mut got, &mut wanted].map(|account| account["next"].as_array_mut().unwrap());
            let [now, then] = rounds.map(|rounds| rounds.iter_mut().filter(|next| next[3].is_number()));
            for (now, then) in now.zip(then).filter(|(now, then)| now[3] != then[3]) {
                let [odds, old] = [&now, &then].map(|next| next[3].as_f64().map(|c| c / (1.0 - c)).unwrap());
                assert!((0.999..3.4).contains(&(1.06 * odds / old)), "{now} against {then}");
                assert!(!path.ends_with("kernel.state"), "the kernel estimator is as it was");
                (*now, *then) = (json!([now[0], now[2]]), json!([then[0], then[2]]));
            }
        }
        assert_eq!(got, wanted, "{}", path.display());
    }
}

/// A key that is loaded and stored again has all that its snapshot had.
fn snapshot_is_kept_whole(record: &StateRecord) {
    let (name, version, body) = unseal(&record.key, record.value.as_ref().unwrap()).unwrap();
    let RecordName::Snapshot(_) = name else { return };
    let again = Slot::load(stored::read_slot(version, body).unwrap()).store();
    if version == VERSION {
        assert!(postcard::to_stdvec(&again).unwrap() == body, "{name}");
    }
    // The upgrade suite checks what a forecast keeps of version 1.
    let old = Some(body).filter(|_| version == 2).map(|body| stored::decode::<v2::Slot>(body).unwrap());
    if let Some(v2::forecast::Stage::Tracking(old)) =
        old.and_then(|old| Some(old.stream?.measured?.forecast?.stage))
    {
        let stage = again.stream.and_then(|stream| Some(stream.measured?.forecast?.stage));
        let Some(current::forecast::Stage::Tracking(new)) = stage else {
            panic!("{name} has lost its forecast")
        };
        assert_eq!(
            (
                new.events,
                new.baseline.level,
                new.baseline.drift,
                new.scales.sizes.by_kind[1],
                new.ranks.bulk.counts
            ),
            (
                old.events,
                old.baseline.level,
                old.baseline.drift,
                old.scales.sizes.by_kind[1],
                old.ranks.bulk.counts
            )
        );
        assert!(new.baseline.seasons.days.indices.slots.iter().any(|slot| slot.visits() > 0));
    }
}

/// That is what a replica holds if it was down while Kafka dropped them.
#[test]
fn a_log_that_has_missed_its_tombstones_restores_the_same() {
    let chosen = ["adaptive", WITH_INDICATORS, WITH_PROBLEMS];
    for (name, variant) in VARIANTS.into_iter().filter(|(name, _)| chosen.contains(name)) {
        let settings = Settings::from_toml(&format!("test.window = 100\n{variant}")).unwrap();
        let (mut random, mut log, mut partition) = (Random(1), Vec::new(), small_partition(&settings));
        partition.adopt_settings().unwrap();
        for number in 0..ROUNDS {
            round(name, &mut partition, &mut random, number);
            log.extend(partition.checkpoint().records.into_iter().filter(|record| record.value.is_some()));
        }
        let mut restored = restore(&log, &settings).unwrap().unwrap();
        assert_eq!(account(name, &mut restored), account(name, &mut partition), "{name}");
    }
}

#[test]
#[ignore = "writes the samples of a new format version"]
fn write_samples() {
    let folder = folder().join(format!("v{VERSION}"));
    std::fs::create_dir_all(&folder).unwrap();
    for (name, variant) in VARIANTS {
        let text = |alpha| format!("test.window = 100\ntest.alpha = {alpha}\n{variant}");
        let settings = |alpha| Settings::from_toml(&text(alpha)).unwrap();
        let (mut random, mut log, mut partition) = (Random(1), Vec::new(), small_partition(&settings(0.1)));
        partition.adopt_settings().unwrap();
        for number in 0..ROUNDS {
            // Late, so that the journal still holds an entry of every kind.
            if number == ROUNDS - 3 {
                partition = shrink(restore(&log, &settings(0.05)).unwrap().unwrap());
                partition.engine.forget("key-4");
            }
            round(name, &mut partition, &mut random, number);
            partition.position.next_offset += 5;
            log.extend(partition.checkpoint().records);
        }
        let pairs: Vec<_> =
            compacted(&log).into_iter().map(|record| (record.key, record.value.unwrap())).collect();
        assert!(pairs.iter().any(|(key, _)| key == b"key/2"), "the sample has no snapshots");
        std::fs::write(folder.join(name).with_extension("state"), postcard::to_stdvec(&pairs).unwrap())
            .unwrap();
        // From the engine that never stopped, so that the test shows that nothing was left out.
        let wanted = json!({ "settings": text(0.05), "account": account(name, &mut partition) });
        std::fs::write(folder.join(name).with_extension("json"), format!("{wanted}\n")).unwrap();
        if name == WITH_INDICATORS {
            assert!(pairs.iter().any(|(key, _)| key.starts_with(b"indicators/")));
        }
        if name == WITH_PROBLEMS {
            for kind in ["scope/", "entity/", "lead/", "open/", "batch/"] {
                // The name follows the version and its own length.
                assert!(pairs.iter().any(|(_, value)| value[2..].starts_with(kind.as_bytes())), "no {kind}");
            }
        }
        if name == "adaptive" {
            let mut partition = restore(&log, &settings(0.05)).unwrap().unwrap();
            std::fs::write(folder.join("saved.state"), partition.engine.save()).unwrap();
            partition.position = Position::default();
            let wanted = json!({ "settings": text(0.05), "account": account(name, &mut partition) });
            std::fs::write(folder.join("saved.json"), format!("{wanted}\n")).unwrap();
        }
    }
}
