//! What the classifier is told of an event. All are ratios or times, so units do not matter.
//!
//! A change here or in what feeds it needs a new fit: see `model/README.md`.

use super::WARMUP;
use super::episodes::Precedents;
use super::extremes::Tracked;
use super::memory::{DAY, HOUR, MINUTE};
use super::residuals::Residual::{self, *};
use super::tracker::{Comparison, Tracker};

/// The cap on a feature. Some ratios need one, such as that of the first move on a flat line.
const LIMIT: f64 = 1e4;
/// The screen passes an event to the classifier past this many scales, 4 standard deviations of normal noise.
const SCREEN_SCALES: f64 = 5.0;
/// The screen also passes these odds of a shift, this volatility, or this multiple of what the key has done before.
const SCREEN_ODDS: f32 = 3.0;
const SCREEN_VOLATILITY: f32 = 2.3;
const SCREEN_RECORD: f64 = 1.5;
/// An excursion is routine once its like has come on this many days, if it is no longer than this.
const ROUTINE_DAYS: u8 = 3;
const LONGEST_ROUTINE: f64 = 20.0 * MINUTE;

/// What more of a feature does to the chance of a fault, all else being equal. The fit is held to it.
#[derive(Clone, Copy)]
pub enum Monotonicity {
    Lowers = -1,
    Either = 0,
    Raises = 1,
}

macro_rules! features {
    (|$view:ident| $($name:literal $effect:ident $value:expr;)*) => {
        pub const FEATURES: &[(&str, Monotonicity)] = &[$(($name, Monotonicity::$effect)),*];

        fn measure($view: &FeatureInputs<'_>) -> Features {
            [$((f64::from($value)).min(LIMIT) as f32),*]
        }
    };
}

pub type Features = [f32; FEATURES.len()];

features! { |it|
    "innovation" Either it.scaled(Innovation);
    "deviation" Raises it.scaled(Deviation);
    "remainder" Raises it.scaled(Remainder);
    "level" Raises it.scaled(FromLevel);
    "drift" Either it.scaled(Drift);
    "shift_odds" Either it.key.change_point.odds()[0].sqrt().sqrt();
    "shift_odds_over_small" Either (it.key.change_point.odds()[0] / (1.0 + it.key.change_point.odds()[1])).sqrt().sqrt();
    "innovation_over_1st" Either it.over_extreme(Tracked::Innovation, 0);
    "innovation_over_3rd" Either it.over_extreme(Tracked::Innovation, 2);
    "innovation_over_6th" Either it.over_extreme(Tracked::Innovation, 5);
    "deviation_over_1st" Raises it.over_extreme(Tracked::Deviation, 0);
    "deviation_over_3rd" Raises it.over_extreme(Tracked::Deviation, 2);
    "deviation_over_6th" Raises it.over_extreme(Tracked::Deviation, 5);
    "remainder_over_1st" Raises it.over_extreme(Tracked::Remainder, 0);
    "remainder_over_3rd" Raises it.over_extreme(Tracked::Remainder, 2);
    "slow_mean" Raises it.ratio(it.slow(Tracked::SlowMean), it.seen.scales[Deviation]);
    "slow_mean_over_1st" Raises it.over_extreme(Tracked::SlowMean, 0);
    "slow_mean_over_3rd" Raises it.over_extreme(Tracked::SlowMean, 2);
    "slow_mean_over_6th" Raises it.over_extreme(Tracked::SlowMean, 5);
    "winsorised" Raises it.slow(Tracked::Winsorised).abs();
    "winsorised_over_1st" Raises it.over_extreme(Tracked::Winsorised, 0);
    "winsorised_over_3rd" Raises it.over_extreme(Tracked::Winsorised, 2);
    "envelope_excess" Raises it.beyond_envelope();
    "envelope_excess_in_scales" Raises it.ratio(it.key.envelope.excess(it.seen.point.value), it.seen.scales[Deviation]);
    "deviation_for_the_hour" Raises it.scaled(Deviation) / it.key.hourly.noise(it.seen.hour).max(0.02);
    "noise_of_the_hour" Either it.key.hourly.noise(it.seen.hour);
    "share_of_forecast" Raises it.ratio(it.deviation, it.seen.point.value - it.deviation);
    "remainder_share_of_level" Either it.ratio(it.seen.residuals[Remainder], it.key.baseline.level());
    "quanta" Raises it.ratio(it.deviation, it.key.shape.quantum).min(30.0);
    "excursion_events" Raises it.excursion_events();
    "excursion_minutes" Raises it.seen.pace.time_of(it.excursion_events()) / MINUTE;
    "excursion_jump" Either it.key.excursion().map_or(0.0, |one| it.ratio(one.jump, it.seen.scales[Innovation]));
    "excursion_jump_over_3rd" Either it.key.excursion().map_or(0.0, |one| it.ratio(one.jump, it.key.extremes.on_side_of(Tracked::Innovation, one.peak, 2)));
    "excursion_held" Either it.key.excursion().map_or(0.0, |one| it.ratio(it.deviation, one.peak));
    "precedents" Lowers it.precedents.count;
    "precedents_as_long" Lowers it.precedents.as_long;
    "precedent_rate" Lowers f64::from(it.precedents.count) / f64::from(it.key.events.min(20_000));
    "hours_since_precedent" Either it.precedents.since.map_or(LIMIT, |seconds| 1000.0 * f64::from(seconds) / HOUR);
    "over_longest_precedent" Raises it.excursion_events() / f64::from(it.precedents.longest[0].max(1));
    "over_2nd_longest_precedent" Raises it.excursion_events() / f64::from(it.precedents.longest[1].max(1));
    "overdue_runs" Raises it.key.jobs.overdue().map_or(0, |overdue| overdue.runs);
    "overdue_size" Raises it.key.jobs.overdue().map_or(0.0, |overdue| it.ratio(overdue.peak.into(), it.seen.scales[Deviation]));
    "volatility" Either it.key.shape.volatility[0];
    "slow_volatility" Either it.key.shape.volatility[1];
    "volatility_surprise" Either (it.key.shape.volatility[0] - 1.0) / (it.key.shape.volatility_spread + 0.01);
    "slow_volatility_surprise" Either (it.key.shape.volatility[1] - 1.0) / (it.key.shape.volatility_spread + 0.01);
    "repeats" Raises it.odd_repeats().min(1.0) * f64::from(it.key.shape.repeats.length);
    "repeats_over_longest" Raises it.odd_repeats();
    "repeats_regularity" Either it.key.shape.repeats.regularity();
    "repeats_ended" Either it.key.shape.repeats.ended;
    "one_sided_over_longest" Raises it.odd_side();
    "falls_to_zero" Raises if it.seen.point.value == 0.0 { it.scaled(Deviation) } else { 0.0 };
    "is_down" Either it.deviation < 0.0;
    "repeat_share" Either it.key.shape.repeat_share;
    "share_past_3" Either it.key.shape.tail_shares[0];
    "share_past_5" Either it.key.shape.tail_shares[1];
    "share_past_10" Either it.key.shape.tail_shares[2];
    "volatility_spread" Either it.key.shape.volatility_spread;
    "autocorrelation" Either it.key.autocorrelation.slope();
    "noise_share_of_level" Either it.ratio(it.seen.scales[Innovation], it.key.baseline.level());
    "season_gain" Either it.ratio(it.seen.scales[FromLevel], it.seen.scales[Remainder]);
    "wander" Either it.ratio(it.seen.scales[Remainder], it.seen.scales[Deviation]);
    "knows_day" Either it.seen.seasonal.knows_day;
    "knows_week" Either it.seen.seasonal.knows_week;
    "season_is_proven" Either it.seen.seasonal.is_proven;
    "since_excursion" Either it.key.since_excursion.min(1000);
    "since_shift" Either it.key.baseline.since_shift().map_or(600, |events| events.min(600));
    // Faults come by the hour and not by the event, so a slow key's event is likelier to hold one.
    "minutes_a_step" Raises it.seen.pace.time_of(1) / MINUTE;
    "age" Either it.seen.pace.age.min(10_000) / 10;
    "age_in_days" Either (it.seen.pace.time_of(it.seen.pace.age) / DAY).min(14.0);
}

/// What the features of one event are computed from.
struct FeatureInputs<'a> {
    key: &'a Tracker,
    seen: &'a Comparison,
    deviation: f64,
    precedents: Precedents,
}

/// The screen: whether an event is unusual enough to need the classifier. Most are not.
#[inline]
pub fn stands_out(key: &Tracker, seen: &Comparison) -> bool {
    let it = FeatureInputs::of(key, seen);
    let stands_out = |kind: Residual| {
        // A drift that is lost in the noise is of no interest, however steady the key has been.
        let least = if matches!(kind, Drift) { seen.scales[Deviation] } else { 0.0 };
        seen.residuals[kind].abs() > SCREEN_SCALES * seen.scales[kind].max(least)
    };
    let passes = Residual::ALL.into_iter().any(stands_out)
        || key.excursion().is_some()
        || key.jobs.overdue().is_some()
        || key.change_point.odds()[0] > SCREEN_ODDS
        || key.shape.volatility[0] > SCREEN_VOLATILITY
        || it.odd_repeats() > if key.shape.is_lively() { 2.0 * SCREEN_RECORD } else { SCREEN_RECORD }
        || it.odd_side() > 2.0 * SCREEN_RECORD
        || it.over_extreme(Tracked::SlowMean, 1) > SCREEN_RECORD
        || it.over_extreme(Tracked::Winsorised, 1) > SCREEN_RECORD
        || it.scaled(Deviation) > 2.0 * SCREEN_SCALES * key.hourly.factor(seen.hour)
        || (seen.seasonal.knows_day && it.beyond_envelope() > 0.25);
    passes && !seen.is_job
}

/// The event's features, or `None` in an excursion that is part of the key's routine.
pub fn of(key: &Tracker, seen: &Comparison) -> Option<Features> {
    let precedents = key.excursion().map(|one| key.episodes.precedents(one, key.start_of(one, seen.pace)));
    let it = FeatureInputs { precedents: precedents.unwrap_or_default(), ..FeatureInputs::of(key, seen) };
    (!it.is_routine()).then(|| measure(&it))
}

/// Positive if the key is above where it should be, even while the forecast follows a leak.
pub fn direction(key: &Tracker, seen: &Comparison) -> f64 {
    let scaled = [Deviation, Remainder].map(|kind| seen.residuals[kind] / seen.scales[kind]);
    match key.jobs.overdue() {
        Some(overdue) => (-overdue.peak).into(),
        None if scaled[1].abs() > scaled[0].abs() => scaled[1],
        None => scaled[0],
    }
}

impl<'a> FeatureInputs<'a> {
    fn of(key: &'a Tracker, seen: &'a Comparison) -> Self {
        Self { key, seen, deviation: seen.residuals[Deviation], precedents: Precedents::default() }
    }

    fn ratio(&self, size: f64, to: f64) -> f64 {
        size.abs() / to.abs().max(self.seen.rounding)
    }

    fn scaled(&self, kind: Residual) -> f64 {
        self.ratio(self.seen.residuals[kind], self.seen.scales[kind])
    }

    /// Whether the excursion is one that the key has often had. A fall is an outage however often it comes, but for one
    /// step such as a failed probe. And a key with bumps of every size has no routine: its tail is heavy, which the
    /// classifier allows for.
    fn is_routine(&self) -> bool {
        let (shape, days) = (&self.key.shape, self.precedents.routine_days);
        let is_one_step = self.excursion_events() == 1.0 && self.deviation.abs() < 1.5 * shape.quantum;
        let has_proved =
            if is_one_step { days >= ROUTINE_DAYS - 1 } else { days >= ROUTINE_DAYS && self.deviation > 0.0 };
        has_proved
            && shape.has_gap_in_tail()
            && self.seen.pace.time_of(self.excursion_events() - 1.0) <= LONGEST_ROUTINE
            && self.over_extreme(Tracked::SlowMean, 0) < SCREEN_RECORD
    }

    fn excursion_events(&self) -> f64 {
        self.key.excursion().map_or(0, |excursion| excursion.events).into()
    }

    /// One of the slow means, or 0 unless the event itself adds to it, since a slow mean trails a fault.
    #[inline]
    fn slow(&self, tracked: Tracked) -> f64 {
        let mean = self.key.tracked(&self.seen.residuals)[tracked as usize];
        let adds = self.deviation * self.key.slow.mean.signum() > self.key.slow.mean.abs() / 2.0;
        if adds && (mean > 0.0) == (self.deviation > 0.0) && self.seen.pace.age >= WARMUP {
            mean
        } else {
            0.0
        }
    }

    /// The ratio of `tracked` to the key's largest of that kind and sign, or to a smaller one by `rank`.
    #[inline]
    fn over_extreme(&self, tracked: Tracked, rank: usize) -> f64 {
        let scaled = |kind| (self.seen.residuals[kind], self.seen.scales[kind]);
        let (size, least) = match tracked {
            Tracked::Innovation => scaled(Innovation),
            Tracked::Deviation => scaled(Deviation),
            Tracked::Remainder => scaled(Remainder),
            Tracked::SlowMean => (self.slow(tracked), self.seen.scales[Deviation] / 8.0),
            Tracked::Winsorised => (self.slow(tracked), 1.0 / 8.0),
        };
        size.abs() / self.key.extremes.on_side_of(tracked, size, rank).max(least)
    }

    fn beyond_envelope(&self) -> f64 {
        let width = self.key.envelope.width().max(self.seen.scales[Deviation]);
        self.ratio(self.key.envelope.excess(self.seen.point.value), width)
    }

    /// The present run on one side of the level, over the longest before it.
    fn odd_side(&self) -> f64 {
        if self.key.shape.is_lively() { self.key.shape.one_sided.over_longest().into() } else { 0.0 }
    }

    /// The ratio of the present run of one value to the longest before it. For a key that seldom moves it counts only
    /// after five runs, and only up to a point: past that, the key has simply stopped moving.
    fn odd_repeats(&self) -> f64 {
        let (shape, odd) = (&self.key.shape, self.key.shape.repeats.over_longest().into());
        if shape.is_lively() || (shape.repeats.ended >= 5 && odd < 4.0) { odd } else { 0.0 }
    }
}
