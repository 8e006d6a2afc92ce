use proptest::prelude::*;

use super::*;
use crate::stats::Profile;
use crate::stats::estimators::learner::coin;
use crate::stored::Stored;

const SETTINGS: [&str; 14] = [
    "",
    "warmup = 30\nalternative = 'less'",
    "estimator = 'kernel'\nwarmup = 30\nkernel.refresh = 7",
    "estimator = 'kernel'\nwarmup = 0\nmax_clfdr = 1\nkernel.guards = false",
    "null.estimate = true\nwarmup = 100",
    "procedure = 'lond'",
    "procedure = 'lord'",
    "procedure = 'saffron'",
    "procedure = 'addis'",
    "procedure = 'e-lond'",
    "procedure = 'addis-spending'",
    "memory = 10",
    "memory = 10\nprocedure = 'addis'",
    "memory = 50\nprocedure = 'e-lond'",
];

fn plan(settings: &str) -> Plan {
    let test = toml::from_str(&format!("window = 40\n{settings}")).unwrap();
    Plan::new(Profile { test, ..Profile::default() }).unwrap()
}

fn observation(evidence: Evidence) -> Observation<'static> {
    Observation::new("key", evidence, None)
}

fn bytes(stream: &Stream) -> Vec<u8> {
    postcard::to_stdvec(&stream.store()).unwrap()
}

fn events() -> impl Strategy<Value = Vec<Evidence>> {
    let evidence = prop_oneof![
        8 => (-2.0..2.0).prop_map(Evidence::Z),
        4 => (-7.0..7.0).prop_map(Evidence::Z),
        1 => prop::sample::select(&[0.0, 1e-300, f64::MIN, f64::MAX]).prop_map(Evidence::Z),
        3 => (0.0..=1.0_f64).prop_map(|uniform| Evidence::P(uniform.powi(8))),
        1 => prop::sample::select(&[0.0, 0.7, 9.0, 1e6, f64::MAX]).prop_map(Evidence::E),
    ];
    prop::collection::vec(evidence, 1..250)
}

/// Standard normal values, the same for each seed on every host.
fn noise(seed: &str) -> impl Iterator<Item = f64> {
    let uniform =
        move |at: u64| (0..30).fold(0.5, |sum, bit| 0.5 * (sum + f64::from(coin((seed, at * 32 + bit)))));
    (0..)
        .map(move |at| normal::two_sided_z(uniform(at)) * if coin((seed, at * 32 + 31)) { 1.0 } else { -1.0 })
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(40))]

    #[test]
    fn state_restored_or_redone_at_every_event_decides_alike(events in events()) {
        for plan in SETTINGS.map(plan) {
            let [mut kept, mut restored, mut redone] = [(); 3].map(|()| Stream::default());
            for observation in events.iter().copied().map(observation) {
                let verdict = kept.decide(&plan, observation);
                prop_assert_eq!(restored.decide(&plan, observation), verdict);
                redone.redo(&plan, observation, Recorded::of(&verdict, &plan));
                let saved = bytes(&restored);
                prop_assert_eq!(&bytes(&redone), &saved);
                restored = Stream::load(postcard::from_bytes(&saved).unwrap());
                prop_assert!(restored.fits(&plan));
            }
        }
    }

    #[test]
    fn damaged_state_is_refused_or_harmless(
        events in events(),
        damage in prop::collection::vec((any::<prop::sample::Index>(), prop_oneof![Just(0xff), Just(0x7f), any::<u8>()]), 30),
    ) {
        for plan in SETTINGS.map(plan) {
            let mut stream = Stream::default();
            events.iter().for_each(|&evidence| _ = stream.decide(&plan, observation(evidence)));
            for &(at, byte) in &damage {
                let mut saved = bytes(&stream);
                *at.get_mut(&mut saved) = byte;
                let Some(mut damaged) = postcard::from_bytes(&saved).ok().map(Stream::load).filter(|state| state.fits(&plan)) else { continue };
                for &evidence in events.iter().take(45) {
                    let Verdict { clfdr, signal_rate, level, capacity, .. } = damaged.decide(&plan, observation(evidence));
                    prop_assert!([clfdr, signal_rate, level, capacity].into_iter().flatten().all(f64::is_finite));
                }
            }
        }
    }
}

#[test]
fn state_fits_only_its_own_kind_of_plan() {
    let plans = ["", "estimator = 'kernel'", "procedure = 'lord'"].map(plan);
    for (made, used) in (0..3).flat_map(|made| (0..3).map(move |used| (made, used))) {
        let mut stream = Stream::default();
        stream.decide(&plans[made], observation(Evidence::Z(1.0)));
        assert_eq!(stream.fits(&plans[used]), made == used);
    }
}

#[test]
fn a_new_ledger_is_empty_and_keeps_what_was_learned() {
    for settings in ["", "procedure = 'lord'"] {
        let (old, new) = (plan(settings), plan(&format!("{settings}\nalpha = 0.01")));
        let mut stream = Stream::default();
        noise("a").take(100).for_each(|z| _ = stream.decide(&old, observation(Evidence::Z(z + 5.0))));
        assert!(stream.standing(&old).discoveries > Some(50));
        stream.open_ledger(&old, &new);
        let next = stream.decide(&new, observation(Evidence::Z(0.0)));
        assert_eq!((next.seq, next.discoveries), (101, Some(0)));
        assert_eq!(next.level, Stream::default().standing(&new).level);
        assert!(next.signal_rate.is_none_or(|rate| rate > 0.8));
    }
}

#[test]
fn a_wrong_null_is_reported_and_signals_are_not() {
    let (plan, noise) = (plan(""), noise("b").take(20_000).collect::<Vec<_>>());
    let misfits = |bend: fn(usize, f64) -> f64| {
        let mut stream = Stream::default();
        let reports = |&(t, &z): &(usize, &f64)| {
            stream.decide(&plan, observation(Evidence::Z(bend(t, z)))).null_misfits
        };
        noise.iter().enumerate().filter(reports).count()
    };
    assert_eq!(misfits(|_, z| z), 0);
    assert_eq!(misfits(|t, z| if t % 1000 < 200 && t % 5 > 0 { z + 2.0 } else { z }), 0);
    assert_eq!(misfits(|t, z| if t % 4 == 0 { z - 2.5 } else { z }), 0);
    let wrong: [fn(usize, f64) -> f64; 6] = [
        |_, z| 1.25 * z,
        |_, z| 0.7 * z,
        |_, z| z + 0.4,
        |_, z| 100.0 * z,
        |_, z| z + 20.0,
        |_, z| 0.6 * z + 0.12 * z.powi(3),
    ];
    let counts = wrong.map(misfits);
    assert!(counts.iter().all(|&count| count > 10_000), "{counts:?}");
}

#[test]
fn correlated_evidence_is_reported_unless_the_procedure_allows_it() {
    let is_marked = |settings: &str, correlation: f64, events: usize, is_signed: bool| {
        let (plan, fresh) = (plan(settings), (1.0 - correlation * correlation).sqrt());
        let (mut stream, mut z) = (Stream::default(), 1.0);
        for noise in noise("f").take(events) {
            z = correlation * z + fresh * noise;
            let evidence = if is_signed { Evidence::Z(z) } else { Evidence::P(normal::two_sided_p(z)) };
            stream.decide(&plan, observation(evidence));
        }
        stream.null_misfits()
    };
    assert!(
        is_marked("", 0.99, 40, true) && is_marked("", 0.6, 2000, true) && is_marked("", 0.9, 2000, false)
    );
    assert!(!is_marked("", 0.1, 9000, true) && !is_marked("", 0.0, 9000, false));
    assert!(!is_marked("procedure = 'e-lond'", 0.6, 2000, true));
}

#[test]
fn a_key_is_small() {
    let mut stream = Stream::default();
    stream.decide(&plan(""), observation(Evidence::Z(1.0)));
    assert!(
        size_of::<Stream>() + size_of::<Ledger>() + size_of::<Scores>() <= 940 && bytes(&stream).len() <= 780
    );

    let mut still = Stream::default();
    (0..5000).for_each(|row| {
        _ = still.decide(&plan(""), Observation { evidence: Evidence::Value(7.0), ..raw(row, 0.0) })
    });
    assert!(still.ledger.is_none() && bytes(&still).len() < 140, "{} bytes", bytes(&still).len());
}

fn raw(row: usize, noise: f64) -> Observation<'static> {
    let fault = if (300..310).contains(&(row % 400)) { 30.0 } else { 0.0 };
    Observation {
        doubt: None,
        timing: Timing::at(Some(row as i64 * 600_000)),
        ..observation(Evidence::Value(100.0 + noise + fault))
    }
}

#[test]
fn a_raw_key_redone_from_its_journal_is_the_same() {
    for plan in SETTINGS.map(plan) {
        let (mut kept, mut redone) = (Stream::default(), Stream::default());
        for (row, noise) in noise("c").take(1200).enumerate() {
            let verdict = kept.decide(&plan, raw(row, noise));
            redone.redo(&plan, raw(row, noise), Recorded::of(&verdict, &plan));
        }
        assert!(bytes(&kept) == bytes(&redone), "{:?}", plan.profile);
        assert!(!plan.classifies || bytes(&kept).len() < 4000, "{} bytes", bytes(&kept).len());
    }
}

#[test]
fn a_ledger_of_points_becomes_one_incident_and_keeps_its_count() {
    let (plan, mut noise) = (plan(""), noise("d").enumerate());
    let mut stream = Stream::default();
    for (row, noise) in noise.by_ref().take(200) {
        // As the first release published them, and some before today's forecast would be ready.
        let discovery = (145..155).contains(&row);
        stream.redo(
            &plan,
            raw(row, noise),
            Recorded { clfdr: discovery.then_some(0.01), discovery, is_by_incident: false },
        );
    }
    let ledger = |verdict: Verdict| (verdict.discoveries, verdict.capacity, verdict.estimated_fdr);
    assert_eq!(ledger(stream.standing(&plan)), (Some(10), Some(0.4), Some(0.01)));
    assert_eq!(ledger(stream.decide(&plan, raw(200, 0.0))), (Some(10), Some(0.04), Some(0.01)));
}

#[test]
fn a_damaged_forecast_is_refused_or_harmless() {
    let (plan, noise) = (plan(""), noise("e").take(720).collect::<Vec<_>>());
    let mut stream = Stream::default();
    (0..705).for_each(|row| _ = stream.decide(&plan, raw(row, noise[row])));
    let sound = bytes(&stream);
    for (at, byte) in (0..sound.len()).flat_map(|at| [(at, 0), (at, 0x7f), (at, 0xff)]) {
        let mut saved = sound.clone();
        saved[at] = byte;
        let loaded = postcard::from_bytes(&saved).ok().map(Stream::load);
        let Some(mut damaged) = loaded.filter(|state| state.fits(&plan)) else { continue };
        for (row, &noise) in noise.iter().enumerate().skip(705) {
            let Verdict { clfdr, z, expected, .. } = damaged.decide(&plan, raw(row, noise));
            assert!([clfdr, z, expected].into_iter().flatten().all(f64::is_finite), "{byte} at {at}");
        }
    }
}
