//! The band in which a value is ordinary.

use rand_distr::{Poisson, StudentT};

use super::*;

fn share_outside(settings: &str, rows: &[Row]) -> f64 {
    let decisions = decide(settings, rows);
    assert!(decisions[..150].iter().all(|one| one.lower().is_none()), "a key that is learning has no band");
    let outside = |(decision, &(_, value)): (&Decision, &Row)| {
        let [lower, expected, upper] =
            [decision.lower(), decision.expected(), decision.upper()].map(Option::unwrap);
        assert!(lower <= expected && expected <= upper, "{lower}, {expected}, {upper}");
        f64::from(value < lower || value > upper)
    };
    decisions.iter().zip(rows).skip(200).map(outside).sum::<f64>() / (rows.len() - 200) as f64
}

#[test]
fn it_holds_nearly_all_of_a_sound_key_whatever_its_noise() {
    let (random, rows) = (|| Pcg64Mcg::seed_from_u64(3), 20 * DAY_ROWS);
    let wandering =
        normals(1).scan(0.0, |level, noise| Some(std::mem::replace(level, 0.95 * *level + noise)));
    let heavy = random().sample_iter(StudentT::new(2.5).unwrap());
    let total =
        normals(2).scan(0.0, |total, noise| Some(std::mem::replace(total, *total + 3000.0 + 100.0 * noise)));
    for (name, rows) in [
        ("seasonal", noisy(1, 20, |time| 50.0 + 20.0 * (TAU * time as f64 / DAY as f64).sin())),
        ("wandering", spaced(Some(STEP), wandering.take(rows))),
        ("heavy", spaced(Some(STEP), heavy.take(rows))),
        ("skewed", spaced(Some(STEP), normals(4).map(f64::exp).take(rows))),
        ("sparse", spaced(Some(STEP), random().sample_iter(Poisson::new(0.1).unwrap()).take(rows))),
        ("counter", spaced(Some(STEP), total.take(rows))),
    ] {
        let share = share_outside(if name == "counter" { "metric.kind = 'counter'" } else { "" }, &rows);
        assert!(share < 0.015, "{name}: {share}");
    }
}

#[test]
fn it_is_narrow_enough_to_show_a_fault_and_no_wider_after_one() {
    let mut rows = noisy(5, 2, |_| 100.0);
    rows[240..250].iter_mut().for_each(|row| row.1 += 8.0);
    let decisions = decide("", &rows);
    assert!((240..250).all(|row| Some(rows[row].1) > decisions[row].upper()));
    for row in [239, 245, 260] {
        let width = decisions[row].upper().unwrap() - decisions[row].lower().unwrap();
        assert!((5.5..8.5).contains(&width), "{width} at {row}");
    }
}

#[test]
fn it_holds_the_least_change_and_stops_at_0_for_a_key_that_does() {
    let last = |settings, rows: &[Row]| {
        decide(settings, rows).pop().map(|one| (one.lower().unwrap(), one.upper().unwrap()))
    };
    let (lower, upper) = last("metric.min_change = '20%'", &noisy(6, 2, |_| 100.0)).unwrap();
    assert!((lower - 80.0).abs() < 1.0 && (upper - 120.0).abs() < 1.0, "{lower}, {upper}");
    assert_eq!(last("", &spaced(Some(STEP), normals(7).map(f64::abs).take(500))).unwrap().0, 0.0);
}
