//! The Clfdr of a large departure from the baseline, by its size alone. It is used where it is under the classifier's.
//!
//! A range spreads a sudden fault over several steps, and the classifier takes a ramp for the start of a season. So an
//! indicator is also judged by a two-groups model. Under the null, that is Student's t, as wide as the
//! key's own past. In a fault, it is as likely to be of one order of magnitude as of the next.

use std::f64::consts::FRAC_PI_2;

use super::extremes::Tracked;
use super::residuals::Residual;
use super::tracker::{Comparison, Tracker};

/// The smallest departure that is judged here, as a share of the baseline. Smaller ones are left to the classifier.
const LEAST_SHARE: f64 = 0.25;
const DEGREES_OF_FREEDOM: f64 = 10.0;
/// The density at 0 of that t, scaled to a variance of 1.
const NULL_PEAK: f64 = 0.435;
/// The key's largest earlier departure on the same side counts as at most this many standard deviations.
const LARGEST_PRECEDENT: f64 = 2.5;
/// A range spreads one blip over four steps. A departure that outlasts this is excused only by what has happened three
/// times at half its size, or one outage would hide the next.
const BLIP_STEPS: u16 = 4;
const ROUTINE: usize = 3;
/// The prior share of steps that are in a fault: a minute and a half in a day.
const FAULT_SHARE: f64 = 0.001;
/// Faults' sizes span a factor of 100, and this is its logarithm.
const LOG_SPAN: f64 = 4.6;
/// Up to this multiple of its record, a departure may well be a key's own tail.
const RECORD_MARGIN: f64 = 4.0;
/// The lowest Clfdr that `past_record` gives. Size alone never shows that a change does harm, so this is no lower than
/// the classifier's.
const SUREST: f64 = 3e-4;

/// The Clfdr of a steady key's deviation that is far past its record. Trees cannot tell sizes apart beyond those that
/// they were fitted to. But under a Pareto tail of index 3, which is a heavy one, the chance of a multiple of the
/// record falls as its cube.
pub fn past_record(key: &Tracker, seen: &Comparison) -> Option<f64> {
    let deviation = large_deviation(seen).filter(|_| key.excursion().is_some() && key.shape.is_steady())?;
    let record = key.extremes.on_side_of(Tracked::Deviation, deviation, 0);
    let share = RECORD_MARGIN * record.max(key.shape.quantum) / deviation.abs();
    // A key that has never strayed has no tail to go by.
    (record > seen.scales[Residual::Deviation] && share < 1.0).then(|| (share * share * share).max(SUREST))
}

/// The event's deviation, if it is at least `LEAST_SHARE` of the baseline and no part of a job.
fn large_deviation(seen: &Comparison) -> Option<f64> {
    let deviation = seen.residuals[Residual::Deviation];
    (!seen.is_job && deviation.abs() >= LEAST_SHARE * (seen.point.value - deviation).abs())
        .then_some(deviation)
}

/// The Clfdr of an indicator's deviation under the two-groups model.
pub fn of_indicator(key: &Tracker, seen: &Comparison) -> f64 {
    let Some(deviation) = large_deviation(seen) else { return 1.0 };
    // A scale is a mean of absolute values.
    let noise = FRAC_PI_2.sqrt() * seen.scales[Residual::Deviation] * key.hourly.factor(seen.hour).max(1.0);
    let has_lasted = key.excursion().is_some_and(|excursion| excursion.events > BLIP_STEPS);
    let [largest, routine] =
        [0, ROUTINE - 1].map(|rank| key.extremes.on_side_of(Tracked::Deviation, deviation, rank));
    let precedent = if has_lasted { largest.min(2.0 * routine) } else { largest };
    let spread = noise.max(precedent / LARGEST_PRECEDENT);
    let size = (deviation.abs() / spread).min(1e6);
    let null = NULL_PEAK
        * libm::pow(1.0 + size * size / (DEGREES_OF_FREEDOM - 2.0), -(DEGREES_OF_FREEDOM + 1.0) / 2.0);
    null / (null + FAULT_SHARE / (size.max(1.0) * LOG_SPAN))
}
