//! The indicators' state through crashes, and through changes of their settings.

use std::collections::BTreeSet;

use super::*;
use crate::engine::indicators::{Reports, Selector};
use crate::engine::{Buckets, Content, Outcome, Point, WholeHistogram, spell_labels};
use crate::stats::{ValueKind, Verdict};

const START: i64 = 1_767_225_600_000;
pub const SETTINGS: &str = r#"indicators.step = '30s'
incident.silence = '10m'
indicator = [
    { name = 'ratio', expr = 'sum by (zone) (rate(calls{code="500"}[2m])) / sum by (zone) (rate(calls[2m]))' },
    { name = 'p90', expr = 'histogram_quantile(0.9, sum by (le) (rate({"took.bucket"}[1m])))' },
    { name = 'queue', expr = 'max by (pod) (depth / 2)' },
]"#;

pub type IndicatorVerdicts = Vec<(String, Option<i64>, Verdict)>;

/// One scrape of six pods, each of which is replaced now and then. Some points are missed, and some are late.
pub fn scrape(round: i64, random: &mut Random) -> Vec<Event<'static>> {
    let mut events = Vec::new();
    for place in 0..6 {
        let (life, age) = ((round + 70 * place) / 420, (round + 70 * place) % 420);
        let (pod, zone) = (format!("p{place}-{life}"), format!("z{}", place % 2));
        let time = START + 15_000 * (round - if random.one_in(150) { 12 } else { 0 }) + place;
        let mut add = |name: &str, code, value: u64, point: Point| {
            let mut key = name.to_owned();
            let shape = spell_labels(&mut [("pod", &pod), ("zone", &zone), ("code", code)], &mut key);
            let content = if age == 419 && place % 2 == 0 { Content::End } else { Content::Value };
            let point = Some(Point { shape, content, ..point });
            events.push(Event { point, ..Event::new(key, Evidence::Value(value as f64)).at(time) });
        };
        if random.one_in(60) {
            continue;
        }
        add("calls", "200", 500 * age as u64 + random.below(100), Point::default());
        if age > 300 {
            add("calls", "500", (5 << (3 * life)) * (age as u64 - 300).min(20), Point::default());
        }
        add("depth", "", 40 + random.below(9), Point::default());
        let counts = vec![random.below(50), random.below(9), random.below(2)];
        let (count, buckets) =
            (counts.iter().sum(), Some(Buckets::Explicit { bounds: vec![1.0, 2.0 + place as f64], counts }));
        let histogram = Some(Box::new(WholeHistogram { sum: None, buckets }));
        add(
            "took.count",
            "",
            count,
            Point { kind: ValueKind::Delta, start: Some(time - 15_000), histogram, ..Point::default() },
        );
    }
    events
}

/// As a router and a decider would, with nothing but indicators decided.
pub fn feed(partition: &mut Partition, settings: &Settings, events: &[Event<'_>]) -> IndicatorVerdicts {
    let (engine, mut selector, mut reports) =
        (&mut partition.engine, Selector::new(&settings.indicators), Reports::default());
    let mut decided = Vec::new();
    for event in events {
        let report = selector.select(event, |one| _ = engine.contribute(one));
        report
            .into_iter()
            .filter(|&report| reports.is_news(report))
            .for_each(|report| engine.take_report(report));
        while let Some(computed) = engine.next_computed() {
            let decision = engine.take_computed(&computed).unwrap();
            decided.extend(
                decision.map(|one| (computed.event.key.to_string(), computed.event.timestamp, one.verdict)),
            );
        }
    }
    decided.sort_by(|one, other| one.0.cmp(&other.0));
    decided
}

pub fn start(settings: &Settings) -> Partition {
    let mut partition = small_partition(settings);
    partition.adopt_settings().unwrap();
    partition.limit_records_to(6000);
    partition
}

fn log_bytes(log: &[StateRecord]) -> usize {
    compacted(log)
        .iter()
        .filter(|record| record.key.starts_with(b"indicators/"))
        .map(StateRecord::bytes)
        .sum()
}

#[test]
fn no_restore_changes_a_value_and_the_log_stays_short() {
    let settings = Settings::from_toml(SETTINGS).unwrap();
    for seed in 0..4 {
        let (mut random, mut steady, mut crashing, mut log) =
            (Random(seed), start(&settings), start(&settings), Vec::new());
        let (mut decisions, mut discoveries) = (0, 0);
        for round in 0..1200 {
            let events = scrape(round, &mut random);
            let (first, second) = events.split_at(random.below(events.len() as u64 + 1) as usize);
            for events in [first, second] {
                let wanted = feed(&mut steady, &settings, events);
                assert_eq!(feed(&mut crashing, &settings, events), wanted, "seed {seed}, round {round}");
                decisions += wanted.len();
                discoveries += wanted.iter().filter(|(.., verdict)| verdict.discovery()).count();
                log.extend(crashing.checkpoint().records);
                if random.one_in(if round % 200 < 50 { 3 } else { 40 }) {
                    log = compacted(&log);
                    crashing = shrink(restore(&log, &settings).unwrap().unwrap());
                    crashing.limit_records_to(6000);
                    assert_eq!(crashing.engine.indicator_size(), steady.engine.indicator_size());
                }
            }
        }
        assert!(decisions > 5000 && discoveries > 0, "{decisions} decisions, {discoveries} discoveries");
        assert!(log_bytes(&log) < 60_000, "{} bytes", log_bytes(&log));
    }
}

#[test]
fn a_changed_expression_starts_a_new_series_and_a_removed_one_frees_its_state() {
    let (settings, mut random) = (Settings::from_toml(SETTINGS).unwrap(), Random(1));
    let mut partition = start(&settings);
    (0..530).for_each(|round| drop(feed(&mut partition, &settings, &scrape(round, &mut random))));
    let (mut log, open) = (partition.checkpoint().records, Vec::from_iter(partition.engine.open_incidents()));
    let names = |partition: &Partition| {
        BTreeSet::from_iter(
            partition.engine.standings().map(|one| crate::settings::name_in(one.key).to_owned()),
        )
    };

    let text =
        SETTINGS.replace("0.9", "0.95").replace("by (zone)", "by(zone)").replace("{ name = 'queue'", "# ");
    let changed = Settings::from_toml(&text).unwrap();
    let mut partition = restore(&log, &changed).unwrap().unwrap();
    assert_eq!((names(&partition), partition.engine.indicator_size().0), (["ratio".into()].into(), 2));
    let later = Vec::from_iter(
        (530..550).flat_map(|round| feed(&mut partition, &changed, &scrape(round, &mut random))),
    );
    let first = |name: &str| later.iter().find(|(key, ..)| key.starts_with(name)).unwrap().2.seq;
    assert!(first("p90") == 1 && first("ratio") > 250);

    let mut partition = restore(&log, &Settings::default()).unwrap().unwrap();
    assert!(!open.is_empty() && partition.retired.len() == open.len());
    assert!(partition.retired.iter().all(|one| one.outcome == Some(Outcome::Forgotten)));
    log.extend(partition.checkpoint().records);
    assert_eq!((log_bytes(&log), partition.engine.key_count()), (0, 0));
}

#[test]
fn a_missing_chunk_is_corruption() {
    let settings = Settings::from_toml(SETTINGS).unwrap();
    let mut partition = start(&settings);
    feed(&mut partition, &settings, &scrape(0, &mut Random(1)));
    let mut log = partition.checkpoint().records;
    log.retain(|record| record.key != b"indicators/0");
    assert!(
        matches!(restore(&log, &settings), Err(StateError::Corrupt(why)) if why.contains("indicators/0"))
    );
}
