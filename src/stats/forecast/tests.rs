use proptest::prelude::*;

use super::settings::MetricKind;
use super::*;
use crate::stored::Stored;

const STEP: i64 = 300_000;
const WEEK_EVENTS: i64 = 2016;

/// The model with the most state.
fn model(kind: MetricKind) -> ForecastModel {
    let periods = vec!["90m".into(), "14d".into()];
    ForecastModel::new(&MetricSettings { kind, timezone: "America/New_York".into(), periods }).unwrap()
}

/// A daily wave with noise, and now and then an incident that lasts.
fn measurement(event: i64) -> Measurement {
    let mut grain = Grain::default();
    [0.0, 1.0].into_iter().for_each(|value| grain.learn(value));
    let into_incident = (event % 3000 - 2500).try_into().ok().filter(|&events: &u64| events < 70);
    let value = 20.0 * libm::sin(event as f64 / 45.8366) + grain.dither(event as u64);
    Measurement {
        value: value + into_incident.map_or(0.0, |_| 30.0),
        timestamp: Some(1_767_225_600_000 + event * STEP),
        since_discovery: into_incident.map(|_| 1),
    }
}

fn stored(forecast: &Forecast) -> Vec<u8> {
    postcard::to_stdvec(&forecast.store()).unwrap()
}

fn bits(reading: Reading) -> [Option<u64>; 2] {
    [reading.expected, reading.z].map(|number| number.map(f64::to_bits))
}

#[test]
fn state_does_not_grow_after_the_first_week() {
    let model = model(MetricKind::Gauge);
    let mut forecast = Forecast::new(&model);
    let mut after_a_week = 0;
    for event in 0..110_000 {
        forecast.observe(&model, measurement(event));
        if event == WEEK_EVENTS {
            after_a_week = stored(&forecast).len();
        }
        if event > WEEK_EVENTS && event % 500 == 0 {
            assert!(stored(&forecast).len() <= after_a_week, "at event {event}");
        }
    }
    // The rest of 16 KB is for the estimator and the rule's window.
    assert!(after_a_week <= 10_000, "{after_a_week} bytes");
}

#[test]
fn a_restored_forecast_goes_on_exactly() {
    for model in [MetricKind::Gauge, MetricKind::Counter].map(model) {
        let (mut kept, mut restored) = (Forecast::new(&model), Forecast::new(&model));
        for event in 0..2 * WEEK_EVENTS {
            if event < 10 || event % 13 == 0 {
                restored = Forecast::load(postcard::from_bytes(&stored(&restored)).unwrap());
                assert!(restored.fits(&model));
            }
            let [one, other] = [&mut kept, &mut restored].map(|it| it.observe(&model, measurement(event)));
            assert_eq!(bits(one), bits(other), "at event {event}");
        }
        assert_eq!(stored(&kept), stored(&restored));
    }
}

#[test]
fn state_of_other_periods_does_not_fit() {
    let plain = ForecastModel::new(&MetricSettings::default()).unwrap();
    assert!(!Forecast::new(&plain).fits(&model(MetricKind::Gauge)));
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
        kind in prop::sample::select(vec![MetricKind::Gauge, MetricKind::Counter]),
        stretches in prop::collection::vec(
            ([extreme_value(), extreme_value()], extreme_pace(), prop_oneof![1..4, 1..400], any::<bool>()),
            1..12,
        ),
    ) {
        let model = model(kind);
        let (mut forecast, mut time) = (Forecast::new(&model), 0_i64);
        for ([level, swing], (step, jump), events, in_incident) in stretches {
            time = time.saturating_add(jump);
            for event in 0..events {
                time = time.saturating_add(step.unwrap_or(0));
                let value = (level + swing * libm::sin(f64::from(event))).clamp(f64::MIN, f64::MAX);
                let (timestamp, since_discovery) = (step.map(|_| time), in_incident.then_some(1));
                let Reading { expected, z, .. } = forecast.observe(&model, Measurement { value, timestamp, since_discovery });
                prop_assert!(expected.into_iter().chain(z).all(f64::is_finite), "{expected:?}, {z:?}");
            }
            prop_assert!(forecast.fits(&model), "{forecast:?}");
        }
    }
}
