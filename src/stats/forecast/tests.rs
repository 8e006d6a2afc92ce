use proptest::prelude::*;

use super::*;

const KINDS: [SeriesKind; 3] = [SeriesKind::Gauge, SeriesKind::Counter, SeriesKind::Delta];
const STEP: i64 = 300_000;
const WEEK_EVENTS: i64 = 2016;

/// The model with the most state.
fn model() -> ForecastModel {
    let periods = vec!["90m".into(), "14d".into()];
    ForecastModel::new(&MetricSettings {
        timezone: "America/New_York".into(),
        periods,
        ..MetricSettings::default()
    })
    .unwrap()
}

/// A daily wave with noise, and now and then a fault that lasts.
fn observe(forecast: &mut Forecast, model: &ForecastModel, event: i64) -> String {
    let fault = if (2500..2570).contains(&(event % 3000)) { 30.0 } else { 0.0 };
    let value = 20.0 * libm::sin(event as f64 / 45.8366) + libm::sin((event * event) as f64) + fault;
    let value = if forecast.kind() == SeriesKind::Counter { 100.0 * event as f64 + value } else { value };
    let mut features = None;
    let reading = forecast.observe(
        model,
        value,
        Timing::at(Some(1_767_225_600_000 + event * STEP)),
        WantedScores::All(&mut features),
    );
    format!("{:?}", (reading.expected, reading.surprise.map(|surprise| surprise.z), features))
}

fn stored(forecast: &Forecast) -> Vec<u8> {
    postcard::to_stdvec(&forecast.store()).unwrap()
}

#[test]
fn a_forecast_stays_within_2_5_kb_however_old() {
    let (model, mut forecast) =
        (ForecastModel::new(&MetricSettings::default()).unwrap(), Forecast::new(SeriesKind::Gauge));
    for event in 0..60_000 {
        observe(&mut forecast, &model, event);
        assert!(event % 500 > 0 || stored(&forecast).len() <= 2400, "{} bytes", stored(&forecast).len());
    }
}

/// The allocator rounds a block up to one of its sizes. Those after these two are 256 and 2,048.
#[test]
fn a_key_fits_the_allocators_sizes() {
    let sizes = (size_of::<crate::stats::measured::Measured>(), size_of::<Tracker>());
    assert!(sizes.0 <= 224 && sizes.1 <= 1792, "{sizes:?}");
}

#[test]
fn a_series_that_wakes_is_judged_as_if_it_had_always_had_a_tracker() {
    let plain = || ForecastModel::new(&MetricSettings::default()).unwrap();
    let cases = [
        (Some(15_000), 100),
        (Some(15_000), 3000),
        (Some(60_000), 1600),
        (Some(60_000), 13_000),
        (Some(STEP), 9000),
        (Some(12 * STEP), 400),
        (None, 700),
    ];
    for ((step, still_events), model) in cases.into_iter().flat_map(|case| [(case, plain()), (case, model())])
    {
        let (mut lazy, mut eager) = (Forecast::new(SeriesKind::Gauge), Forecast::new(SeriesKind::Gauge));
        for event in 0..still_events + 24 {
            if event == SEEDS as i64 {
                eager.stage = ForecastPhase::Tracking(Box::new(Tracker::new(&model, 64.0, 0.0)));
            }
            assert_eq!(lazy.has_tracker(), event > still_events);
            let value = if (still_events..still_events + 20).contains(&event) {
                70.0 + (event % 3) as f64
            } else {
                64.0
            };
            let timing = Timing::at(step.map(|step| 1_767_225_600_000 + event * step));
            let [(one, ours), (other, theirs)] = [&mut lazy, &mut eager].map(|forecast| {
                let mut features = None;
                (forecast.observe(&model, value, timing, WantedScores::All(&mut features)), features)
            });
            let case = format!("at event {event} of a step of {step:?}");
            let [z, eager_z] = [one, other].map(|it| it.surprise.map(|surprise| surprise.z));
            assert!(
                z.is_some() == eager_z.is_some() && (z.unwrap_or(0.0) - eager_z.unwrap_or(0.0)).abs() < 0.05,
                "{case}"
            );
            assert!((one.expected.unwrap_or(0.0) - other.expected.unwrap_or(0.0)).abs() < 1e-3, "{case}");
            if event < still_events {
                let is_narrow =
                    |band: Band| band.lower < 64.0 && 64.0 < band.upper && band.upper - band.lower < 1e-9;
                assert_eq!(one.band.map(is_narrow), other.band.map(|_| true), "{case}");
                assert!(z.is_none_or(|z| z == 0.0), "{case}");
            } else if event < still_events + 8 {
                assert_eq!(ours.is_some(), theirs.is_some(), "{case}");
                for ((name, _), (ours, theirs)) in
                    FEATURES.iter().zip(ours.into_iter().flatten().zip(theirs.into_iter().flatten()))
                {
                    assert!(
                        (ours - theirs).abs() <= 0.05 * theirs.abs().max(1.0),
                        "{name} {case}: {ours} and {theirs}"
                    );
                }
            }
        }
        assert!(lazy.fits(&model));
    }
}

#[test]
fn a_point_that_teaches_nothing_is_judged_and_leaves_a_series_still() {
    let (model, mut forecast) = (model(), Forecast::new(SeriesKind::Gauge));
    let mut z_at = |event: i64, value| {
        let timing = Timing::at(Some(1_767_225_600_000 + event * STEP));
        let z = forecast.observe(&model, value, timing, WantedScores::Z).surprise.map(|surprise| surprise.z);
        (z, forecast.has_tracker())
    };
    (0..600).for_each(|event| _ = z_at(event, 5.0));
    assert!(
        matches!(z_at(597, 6.0), (Some(3.0..), false)) && matches!(z_at(2000, 6.0), (Some(3.0..), false))
    );
}

#[test]
fn a_restored_forecast_goes_on_exactly() {
    for kind in KINDS {
        let (model, mut kept, mut restored) = (model(), Forecast::new(kind), Forecast::new(kind));
        for event in 0..2 * WEEK_EVENTS {
            if event < 10 || event % 13 == 0 {
                restored = Forecast::load(postcard::from_bytes(&stored(&restored)).unwrap());
                assert!(restored.fits(&model));
            }
            let [one, other] = [&mut kept, &mut restored].map(|it| observe(it, &model, event));
            assert_eq!(one, other, "at event {event}");
        }
        assert_eq!(stored(&kept), stored(&restored));
    }
}

#[test]
fn state_of_other_periods_does_not_fit() {
    let plain = ForecastModel::new(&MetricSettings::default()).unwrap();
    let mut forecast = Forecast::new(SeriesKind::Gauge);
    (0..20).for_each(|event| drop(observe(&mut forecast, &plain, event)));
    assert!(forecast.fits(&plain) && !forecast.fits(&model()));
}

fn extreme_value() -> impl Strategy<Value = f64> {
    let edges = vec![0.0, 1.0, 5e-324, -1e-300, 1e38, 1e150, f64::MAX, f64::MIN];
    prop_oneof![prop::sample::select(edges), prop::num::f64::NORMAL]
}

/// The milliseconds between a stretch's events, and the jump before it.
fn extreme_pace() -> impl Strategy<Value = (Option<i64>, i64)> {
    let steps = vec![None, Some(0), Some(1), Some(STEP), Some(-STEP), Some(12 * STEP), Some(1 << 40)];
    (prop::sample::select(steps), prop_oneof![4 => Just(0), 1 => any::<i64>()])
}

proptest! {
    #[test]
    fn extreme_input_gives_finite_readings_and_state_that_can_be_restored(
        kind in prop::sample::select(KINDS.to_vec()),
        stretches in prop::collection::vec(
            ([extreme_value(), extreme_value()], extreme_pace(), prop_oneof![1..4, 1..400]),
            1..12,
        ),
    ) {
        let model = model();
        let (mut forecast, mut time) = (Forecast::new(kind), 0_i64);
        for ([level, swing], (step, jump), events) in stretches {
            time = time.saturating_add(jump);
            for event in 0..events {
                time = time.saturating_add(step.unwrap_or(0));
                let value = (level + swing * libm::sin(f64::from(event))).clamp(f64::MIN, f64::MAX);
                let mut features = None;
                let Assessment { expected, surprise, .. } = forecast.observe(&model, value, Timing::at(step.map(|_| time)), WantedScores::All(&mut features));
                let z = surprise.map(|surprise| surprise.z);
                prop_assert!(expected.into_iter().chain(z).all(f64::is_finite), "{expected:?}, {z:?}");
                prop_assert!(features.iter().flatten().all(|feature| feature.is_finite()), "{features:?}");
            }
            prop_assert!(forecast.fits(&model), "{forecast:?}");
        }
    }
}
