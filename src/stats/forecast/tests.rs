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
    // The seasons' slots, and as many episodes as are kept. Few keys have jobs, of 20 bytes each.
    let apart = size_of::<indices::SeasonalIndex>() * (2 * 48 + 168) + size_of::<episodes::Episode>() * 24;
    assert!(size_of::<Forecast>() + apart <= 2400, "{} bytes", size_of::<Forecast>());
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
