//! The Clfdr of an indicator's large departure from its baseline, by a two-groups model.
//!
//! A range spreads a sudden fault over several steps, and the classifier takes a ramp for the start of a season. So an
//! indicator is also judged by the size of its departure alone. Under the null, that is Student's t, as wide as the
//! key's own past. In a fault, it is as likely to be of one order of magnitude as of the next.

use std::f64::consts::FRAC_PI_2;

use super::errors::Error;
use super::tracker::{Comparison, Tracker};

/// A smaller share of the baseline is left to the classifier.
const LEAST_SHARE: f64 = 0.25;
const DEGREES_OF_FREEDOM: f64 = 10.0;
/// The density at 0 of that t, scaled to a variance of 1.
const NULL_PEAK: f64 = 0.435;
/// The key's largest earlier departure on the same side counts as at most this many standard deviations.
const LARGEST_PRECEDENT: f64 = 2.5;
/// A range spreads one blip over four steps. A departure that outlasts this is excused only by what has happened three
/// times at half its size, or one outage would hide the next.
const BLIP_STEPS: u8 = 4;
const ROUTINE: usize = 3;
/// The prior share of steps that are in a fault: a minute and a half in a day.
const FAULT_SHARE: f64 = 0.001;
/// Faults' sizes span a factor of 100, and this is its logarithm.
const LOG_SPAN: f64 = 4.6;
/// The position of the deviation in `extremes::TRACKED`.
const DEVIATION: usize = 1;

pub fn clfdr(key: &Tracker, seen: &Comparison) -> f64 {
    let deviation = seen.errors[Error::Deviation];
    if seen.is_job || deviation.abs() < LEAST_SHARE * (seen.point.value - deviation).abs() {
        return 1.0;
    }
    // A scale is a mean of absolute values.
    let noise =
        FRAC_PI_2.sqrt() * seen.scales[Error::Deviation] * key.scales.hourly_factor(seen.hour).max(1.0);
    let has_lasted = key.excursion.is_some_and(|excursion| excursion.events > BLIP_STEPS);
    let precedents = key.extremes.on_side_of(DEVIATION, deviation);
    let precedent = if has_lasted { precedents[0].min(2.0 * precedents[ROUTINE - 1]) } else { precedents[0] };
    let spread = noise.max(precedent / LARGEST_PRECEDENT);
    let size = (deviation.abs() / spread).min(1e6);
    let null = NULL_PEAK
        * libm::pow(1.0 + size * size / (DEGREES_OF_FREEDOM - 2.0), -(DEGREES_OF_FREEDOM + 1.0) / 2.0);
    null / (null + FAULT_SHARE / (size.max(1.0) * LOG_SPAN))
}
