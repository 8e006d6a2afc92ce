//! The joiner, on clues that are made by hand. `tests/suite/problems` goes from points to records.

use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::*;
use crate::stored::current::problems::{Outcome, Reading};
use crate::time::MINUTE;

const STEP: i64 = 10_000;

struct JoinerFixture {
    joiner: Joiner,
    now: Instant,
}

fn settings() -> Settings {
    Settings::from_toml("problem.by = ['host']").unwrap()
}

fn clue(entity: &str, time: i64, news: News) -> Clue {
    let (entity, key) = (entity.to_owned(), format!("load{{host=\"{entity}\"}}"));
    Clue {
        scope: Vec::new(),
        entity,
        is_of_host: false,
        key,
        part: Part::OpensAlone,
        time,
        step: STEP,
        after: 0,
        news,
    }
}

fn wrong(entity: &str, time: i64, log_odds: f64) -> Clue {
    let (is_up, values) = (Some(true), Some((9.0, 1.0)));
    clue(
        entity,
        time,
        News::Suspicious(Reading { time, log_odds, size: 20.0, is_up, values, ..Reading::default() }),
    )
}

fn opened(entity: &str, time: i64) -> Clue {
    clue(entity, time, News::Opened { silent_since: None })
}

fn bulletin(partition: i32, watermark: i64, clues: Vec<Clue>) -> Bulletin {
    Bulletin { partition, watermark: Some(watermark), is_caught_up: false, is_restored: false, clues }
}

impl JoinerFixture {
    fn new(partitions: usize) -> Self {
        let mut bench = Self { joiner: Joiner::new(&settings()), now: Instant::now() };
        bench.joiner.expect_partitions(partitions, bench.now);
        bench
    }

    /// A second later. Gives the turns that have records, each with its number of entities.
    fn hear(&mut self, bulletin: Bulletin) -> Vec<(Turn, u64)> {
        self.now += Duration::from_secs(1);
        assert!(self.joiner.receive(bulletin, self.now));
        let turns = self.joiner.advance(self.now).into_iter().filter(|(turn, _)| *turn != Turn::Reworded);
        turns.map(|(turn, problem)| (turn, problem.entities)).collect()
    }

    fn caught_up(&mut self, partition: i32, watermark: i64) -> Vec<(Turn, u64)> {
        self.hear(Bulletin { is_caught_up: true, ..bulletin(partition, watermark, Vec::new()) })
    }
}

#[test]
fn in_a_backlog_a_clue_waits_for_the_partitions_that_are_behind() {
    let mut bench = JoinerFixture::new(2);
    assert_eq!(bench.hear(bulletin(0, 600 * MINUTE, vec![wrong("a", MINUTE, 9.0)])), []);
    assert_eq!(bench.hear(bulletin(1, 0, vec![wrong("b", MINUTE, 9.0)])), []);
    assert_eq!(bench.hear(bulletin(1, 600 * MINUTE, Vec::new())), [(Turn::Open, 2), (Turn::Closed, 2)]);
}

#[test]
fn a_live_clue_waits_for_no_watermark() {
    let mut bench = JoinerFixture::new(2);
    assert_eq!(bench.hear(bulletin(0, 0, vec![wrong("a", MINUTE, 9.0)])), []);
    assert_eq!([0, 1, 0].map(|partition| bench.caught_up(partition, 0).len()), [0; 3]);
    assert_eq!(bench.caught_up(1, 0), [(Turn::Open, 1)]);
}

#[test]
fn a_partition_holds_pages_back_for_10_seconds_if_silent_and_once_for_30_if_slow() {
    let mut bench = JoinerFixture::new(2);
    bench.hear(bulletin(0, 0, vec![wrong("a", MINUTE, 9.0)]));
    assert_eq!((2..).find(|_| !bench.caught_up(0, 0).is_empty()), Some(11));

    let mut bench = JoinerFixture::new(2);
    let mut seconds_to_page = |entity, time| {
        bench.hear(bulletin(0, time, vec![wrong(entity, time, 9.0), opened(entity, time)]));
        2 * (1..)
            .find(|_| bench.caught_up(0, time).len() + bench.hear(bulletin(1, 0, Vec::new())).len() > 0)
            .unwrap()
    };
    assert_eq!([seconds_to_page("a", MINUTE), seconds_to_page("b", 60 * MINUTE)], [30, 4]);
    // Its evidence is late, and joins the problem that was young at its time.
    assert_eq!(bench.hear(bulletin(1, 2 * MINUTE, vec![wrong("c", MINUTE, 9.0)])), [(Turn::Updated, 2)]);
}

#[test]
fn a_dead_partition_closes_nothing_and_an_idle_one_takes_the_others_time() {
    let mut bench = JoinerFixture::new(2);
    bench.hear(bulletin(1, 2 * MINUTE, vec![wrong("a", MINUTE, 9.0)]));
    assert_eq!(bench.caught_up(0, 2 * MINUTE), [(Turn::Open, 1)]);
    assert!((3..100).all(|minute| bench.caught_up(0, minute * MINUTE).is_empty()));
    assert_eq!(bench.caught_up(1, 2 * MINUTE), [(Turn::Closed, 1)]);
}

#[test]
fn after_a_restore_only_the_incidents_that_are_told_of_again_hold_a_problem() {
    for (again, wanted) in [(vec![opened("a", 90 * MINUTE)], None), (Vec::new(), Some(Outcome::Forgotten))] {
        let mut bench = JoinerFixture::new(1);
        let first = vec![wrong("a", MINUTE, 9.0), opened("a", MINUTE)];
        assert_eq!(bench.hear(bulletin(0, 90 * MINUTE, first)), [(Turn::Open, 1)]);
        bench.hear(Bulletin { is_restored: true, ..bulletin(0, 90 * MINUTE, again) });
        assert!(bench.joiner.receive(bulletin(0, 200 * MINUTE, Vec::new()), bench.now));
        let closed = bench.joiner.advance(bench.now).pop();
        assert_eq!(closed.and_then(|(_, problem)| problem.ending).map(|(_, outcome)| outcome), wanted);
    }
}

#[test]
fn a_shift_that_goes_on_closes_its_problem_and_opens_no_other() {
    let mut bench = JoinerFixture::new(1);
    bench.hear(bulletin(0, MINUTE, vec![wrong("a", 0, 9.0), opened("a", 0)]));
    let shifted = clue("a", 2 * MINUTE, News::Closed { outcome: Outcome::Shifted, ended: 2 * MINUTE });
    let going_on = (12..600).map(|step| wrong("a", step * STEP, 9.0));
    assert!(
        bench
            .joiner
            .receive(bulletin(0, 200 * MINUTE, [shifted].into_iter().chain(going_on).collect()), bench.now)
    );
    let turns =
        bench.joiner.advance(bench.now).into_iter().map(|(turn, one)| (turn, one.ending.map(|(_, how)| how)));
    assert_eq!(Vec::from_iter(turns), [(Turn::Closed, Some(Outcome::Shifted))]);
}

#[test]
fn a_problem_of_a_fast_series_closes_a_minute_after_its_end() {
    let mut bench = JoinerFixture::new(1);
    let clues = vec![Clue { step: 1000, ..wrong("a", 0, 9.0) }];
    assert_eq!(bench.hear(bulletin(0, MINUTE, clues)), [(Turn::Open, 1)]);
    assert_eq!(bench.hear(bulletin(0, MINUTE + 1000, Vec::new())), [(Turn::Closed, 1)]);
}

#[test]
fn an_entity_whose_series_were_right_again_before_the_problem_is_not_counted() {
    for (time, entities) in [(0, 1), (4 * STEP, 2)] {
        let explainer =
            |number| Clue { key: format!("m{number}"), part: Part::Explains, ..wrong("b", time, 9.0) };
        let clues = (0..3).map(explainer).chain([wrong("a", 5 * STEP, 9.0)]).collect();
        assert_eq!(JoinerFixture::new(1).hear(bulletin(0, MINUTE, clues)), [(Turn::Open, entities)]);
    }
}

#[test]
fn a_second_shift_after_an_accepted_one_pages_but_a_wobble_does_not() {
    for (opens_incident, size, pages) in [(true, 4.0, 1), (false, 20.0, 1), (false, 4.0, 0)] {
        let mut bench = JoinerFixture::new(1);
        let shifted = clue("a", 4 * MINUTE, News::Closed { outcome: Outcome::Shifted, ended: 4 * MINUTE });
        bench.hear(bulletin(0, 5 * MINUTE, vec![wrong("a", 0, 9.0), opened("a", 0), shifted]));
        let (time, is_up, values) = (6 * MINUTE, Some(true), Some((17.0, 9.0)));
        let reading = Reading {
            time,
            log_odds: 9.0,
            size,
            is_discovery: true,
            opens_incident,
            is_up,
            values,
            ..Reading::default()
        };
        let turns = bench.hear(bulletin(0, 7 * MINUTE, vec![clue("a", time, News::Suspicious(reading))]));
        assert_eq!(turns, vec![(Turn::Open, 1); pages], "{opens_incident} {size}");
    }
}

#[test]
fn a_series_that_swings_both_ways_pages_once_for_each() {
    let (mut bench, mut pages) = (JoinerFixture::new(1), 0);
    for turn in 0..20 {
        let (time, value) = (turn * 4 * MINUTE, [30.0, 0.0][turn as usize % 2]);
        let (is_up, values) = (Some(value > 10.0), Some((value, 10.0)));
        let reading = Reading {
            time,
            log_odds: 9.0,
            size: 20.0,
            is_discovery: true,
            is_up,
            values,
            ..Reading::default()
        };
        let clues = vec![clue("a", time, News::Suspicious(reading)), opened("a", time)];
        pages += bench
            .hear(bulletin(0, time + MINUTE, clues))
            .iter()
            .filter(|(turn, _)| *turn == Turn::Open)
            .count();
    }
    assert_eq!(pages, 2);
}

#[test]
fn which_entity_is_judged_first_does_not_depend_on_the_evidence() {
    let clfdr_of_opening = |odds: [f64; 2], is_reversed: bool| {
        let (mut bench, mut clues) =
            (JoinerFixture::new(1), vec![wrong("a", 0, odds[0]), wrong("b", 0, odds[1])]);
        if is_reversed {
            clues.reverse();
        }
        bench.hear(bulletin(0, MINUTE, clues));
        bench.joiner.open_problems().next().unwrap().clfdr
    };
    let [one, swapped] =
        [[4.0, 9.0], [9.0, 4.0]].map(|odds| [false, true].map(|order| clfdr_of_opening(odds, order)));
    assert!(one[0] == one[1] && swapped[0] == swapped[1]);
    assert_eq!(one[0].max(swapped[0]), candidate::clfdr_of(4.0), "the ledger is not always given the best");
}

#[test]
fn a_bulletin_that_makes_no_sense_changes_nothing() {
    let mut bench = JoinerFixture::new(1);
    for bad in [
        bulletin(1, 0, Vec::new()),
        bulletin(0, i64::MAX, Vec::new()),
        bulletin(0, 0, vec![wrong("a", 0, f64::NAN)]),
        bulletin(0, 0, vec![Clue { step: 0, ..wrong("a", 0, 9.0) }]),
    ] {
        assert!(!bench.joiner.receive(bad, bench.now));
    }
    assert_eq!(bench.joiner.unsaved(), 0);
}

/// Clues of every kind, for a few entities.
fn random_bulletin(random: &mut Pcg64Mcg, time: i64) -> Bulletin {
    let count = if random.random_ratio(1, 6) { random.random_range(1..5) } else { 0 };
    let clues = (0..count).map(|_| {
        let entity = format!("h{}", random.random_range(0..6));
        let mut clue = match random.random_range(0..8) {
            0 => opened(&entity, time),
            1 => clue(&entity, time, News::Opened { silent_since: Some(time - MINUTE) }),
            2..5 => clue(&entity, time, News::Closed { outcome: Outcome::Recovered, ended: time - MINUTE }),
            _ => wrong(&entity, time, random.random_range(-1.0..9.0)),
        };
        let series = random.random_range(0..3);
        (clue.key, clue.part) =
            (format!("{series}{}", clue.key), [Part::Explains, Part::Opens, Part::OpensAlone][series]);
        clue
    });
    bulletin(0, time, clues.collect())
}

#[test]
fn a_joiner_that_is_restored_at_any_moment_does_as_one_that_never_stops() {
    let (mut steady, mut restarted, mut stored) =
        (JoinerFixture::new(1), JoinerFixture::new(1), BTreeMap::new());
    let (mut randoms, mut chance) = ([1; 2].map(Pcg64Mcg::seed_from_u64), Pcg64Mcg::seed_from_u64(2));
    let mut states = BTreeMap::<String, Vec<Turn>>::new();
    let mut most_in_use = 0;
    for step in 0..6000 {
        let [wanted, got] = [(&mut steady, 0), (&mut restarted, 1)].map(|(bench, which)| {
            assert!(bench.joiner.receive(random_bulletin(&mut randoms[which], step * 3 * STEP), bench.now));
            bench.joiner.advance(bench.now)
        });
        assert_eq!(got, wanted, "step {step}");
        got.into_iter().for_each(|(turn, problem)| states.entry(problem.name).or_default().push(turn));
        // So small that each item takes several records.
        let (changes, digest) = restarted.joiner.checkpoint(40);
        stored.extend(changes);
        most_in_use = most_in_use.max(stored.values().filter(|body| !body.is_empty()).count());
        if chance.random_ratio(1, 10) {
            restarted.joiner = Joiner::new(&settings());
            restarted.joiner.load(&stored, digest).unwrap();
            restarted.joiner.expect_partitions(1, restarted.now);
            let mut lacking = stored.clone();
            if let Some((&number, _)) = stored.iter().rfind(|(_, body)| !body.is_empty()) {
                lacking.remove(&number);
                assert!(Joiner::new(&settings()).load(&lacking, digest).is_none(), "one is missing");
                lacking.insert(number, Vec::new());
                assert!(Joiner::new(&settings()).load(&lacking, digest).is_none(), "one is empty");
            }
        }
    }
    assert!(stored.len() < 2 * most_in_use, "{} records for {most_in_use} pieces", stored.len());
    assert!(states.len() > 50, "only {} problems", states.len());
    for turns in states.values() {
        let inner = turns[1..].strip_suffix(&[Turn::Closed]).unwrap_or(&turns[1..]);
        assert!(
            turns[0] == Turn::Open && !inner.contains(&Turn::Open) && !inner.contains(&Turn::Closed),
            "{turns:?}"
        );
    }
}
