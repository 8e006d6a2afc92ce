//! What a raw key's ledger counts, and the settings that bear on it.

use super::*;

const RISE: usize = 2000;
const FALL: usize = 3000;

fn rise_and_fall() -> Vec<Row> {
    moved(moved(noisy(1, 12, |_| 1000.0), RISE, 20, 60.0), FALL, 20, -30.0)
}

#[test]
fn only_the_opening_of_an_incident_is_charged() {
    let decisions = decide("", &rise_and_fall());
    let openings = decisions.iter().filter(|one| one.incident_start());
    let charged: Vec<f64> = openings.map(|one| one.clfdr().unwrap()).collect();
    let (last, discoveries) = (decisions[decisions.len() - 1], rows_where(&decisions, Decision::discovery));
    assert!(charged.len() == 2 && (38..=44).contains(&discoveries.len()), "{charged:?}, {discoveries:?}");
    assert_eq!(last.discoveries(), Some(discoveries.len() as u64));
    assert!((last.estimated_fdr().unwrap() - (charged[0] + charged[1]) / 2.0).abs() < 1e-12);
    assert!((last.capacity().unwrap() - (0.1 - charged[0] - charged[1])).abs() < 1e-12);
    assert!((last.signal_rate().unwrap() - 40.0 / 3300.0).abs() < 0.002);
    assert!(decisions.iter().filter(|one| one.discovery()).all(|one| one.clfdr() < one.barrier()));
}

#[test]
fn alpha_changes_no_forecast() {
    let forecasts = |settings| {
        Vec::from_iter(decide(settings, &rise_and_fall()).iter().map(|one| (one.expected(), one.clfdr())))
    };
    assert_eq!(forecasts("test.alpha = 0.001"), forecasts("test.alpha = 0.3"));
}

#[test]
fn the_side_and_the_least_change_hold_under_every_procedure() {
    let filters: [(&str, &[usize]); 6] = [
        ("", &[RISE, FALL]),
        ("test.alternative = 'greater'", &[RISE]),
        ("test.alternative = 'less'", &[FALL]),
        ("metric.min_change = 40", &[RISE]),
        ("metric.min_change = '4%'", &[RISE]),
        ("metric.min_change = '10%'", &[]),
    ];
    for method in ["", "test.procedure = 'lord'", "test.estimator = 'kernel'", "test.null.sd = 1.1"] {
        for (filter, wanted) in filters {
            let found = incidents(&format!("{method}\n{filter}"), &rise_and_fall());
            assert!(are_at(&found, wanted), "{method}, {filter}: {found:?}");
        }
    }
}

#[test]
fn a_least_change_is_an_amount_or_a_share() {
    for wrong in ["-1", "'much'", "'%'", "'nan'", "true"] {
        let error = Settings::from_toml(&format!("metric.min_change = {wrong}")).unwrap_err().to_string();
        assert!(error.contains("metric.min_change") && error.contains("2%"), "{error}");
    }
}
