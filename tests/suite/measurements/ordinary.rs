//! Noise of every kind, which must page nobody.

use rand_distr::{LogNormal, Poisson, StudentT};

use super::*;

/// Holds 32 keys of 10,000 events, at four sampling steps, to 1 incident in 10,000 tested events.
fn assert_ordinary(name: &str, draw: impl Fn(&mut Pcg64Mcg, f64) -> f64) {
    let (mut z, mut count) = (Vec::new(), 0);
    let steps = [None, Some(10_000), Some(STEP), Some(HOUR)];
    for (seed, step) in (0..32).zip(steps.into_iter().cycle()) {
        let mut random = Pcg64Mcg::seed_from_u64(seed);
        let values = std::iter::successors(Some(0.0), |&last| Some(draw(&mut random, last)));
        let decisions = decide("", &spaced(step, values.take(10_000)));
        count += rows_where(&decisions, Decision::incident_start).len();
        z.extend(decisions.iter().filter_map(Decision::z));
    }
    assert!(z.len() > 300_000 && count * 10_000 <= z.len(), "{name}: {count} incidents in {}", z.len());
    let mean = |of: &dyn Fn(&[f64]) -> f64| z.windows(2).map(of).sum::<f64>() / z.len() as f64;
    let moments = [mean(&|z| z[0]), mean(&|z| z[0] * z[0]) - 1.0, mean(&|z| z[0] * z[1])];
    assert!(moments.iter().all(|off| off.abs() < 0.1), "{name}: z is not white and standard: {moments:?}");
}

#[test]
fn a_key_says_warmup_while_it_learns() {
    let decisions = decide("", &noisy(1, 2, daily));
    let learning = rows_where(&decisions, |decision| decision.reason() == "warmup");
    assert_eq!(learning, Vec::from_iter(0..150));
}

#[test]
fn an_occasional_one_or_two_among_zeros_is_no_stream_of_alarms() {
    let count = |chance: f64| {
        move |random: &mut Pcg64Mcg, _| {
            f64::from(random.random_bool(chance)) * f64::from(random.random_range(1..=2))
        }
    };
    assert_ordinary("one in twenty", count(0.05));
    // After 150 zeros the first two counts are news, and so is the first count of 2.
    for seed in 0..10 {
        let mut random = Pcg64Mcg::seed_from_u64(seed);
        let rows = spaced(Some(MINUTE), (0..10_000).map(|_| count(0.004)(&mut random, 0.0)));
        let starts = incidents("", &rows);
        let first_two = rows.iter().position(|row| row.1 == 2.0).unwrap();
        assert!(starts.iter().filter(|&&row| row != first_two).count() <= 2, "seed {seed}: {starts:?}");
    }
}

#[test]
fn autocorrelated_noise_is_ordinary() {
    assert_ordinary("AR(1)", |random, last| 0.95 * last + random.sample::<f64, _>(StandardNormal));
}

#[test]
fn heavy_tails_are_ordinary() {
    assert_ordinary("t", |random, _| random.sample(StudentT::new(3.0).unwrap()));
}

#[test]
fn skew_is_ordinary() {
    assert_ordinary("log-normal", |random, _| random.sample(LogNormal::new(0.0, 1.0).unwrap()));
}

#[test]
fn counts_are_ordinary() {
    for mean in [0.5, 4.0, 60.0] {
        assert_ordinary("Poisson", |random, _| random.sample(Poisson::new(mean).unwrap()));
    }
}

#[test]
fn a_tiny_move_of_a_large_amount_is_no_incident_and_a_small_bump_seldom() {
    let disk = (0..8000).map(|row| 5e11 + f64::from(4096 * (row / 371)));
    assert_eq!(incidents("", &spaced(Some(STEP), disk)), [0; 0]);
    let bumps = (0..30).map(|seed| incidents("", &moved(noisy(seed, 20, |_| 100.0), 5000, 30, 2.0)));
    assert!(bumps.flatten().count() <= 3);
}

#[test]
fn a_still_key_that_begins_to_move_learns_its_noise() {
    let values = normals(1).zip(0..4000).map(|(draw, row)| if row < 2000 { 50.0 } else { 50.0 + draw });
    let found = incidents("", &moved(spaced(Some(MINUTE), values), 3500, 5, 25.0));
    assert!(are_at(&found[found.partition_point(|&row| row < 2200)..], &[3500]), "{found:?}");
}
