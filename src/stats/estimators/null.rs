//! Estimates a key's null from its own z-values, by the method of Jin and Cai (2007).
//!
//! For n values with the empirical characteristic function a(s) + i b(s), at the first s where its modulus m falls to
//! n^-0.1:
//!
//! ```text
//! mean = (a b' - a' b) / m²        variance = -(a a' + b b') / (s m²)
//! ```
//!
//! Dense signals pull that estimate far off. So a second normal is fitted to the densest peak of the values. The mean
//! is held within one standard error of the peak's, and the sd between 1 and 1.15 times the peak's. The sd is then
//! widened for the estimate's own error.

use std::collections::VecDeque;

use crate::stats::numeric::lanes::decay;
use crate::stats::numeric::normal::QUARTILE;
use crate::stats::numeric::quantile::quantile;
use crate::stats::test_settings::FEWEST_NULL_VALUES;
use crate::stored::{current as stored, stored_as};

const KEPT_VALUES: usize = 2000;
/// The sd is widened by this over the root of the number of values: about two standard errors.
const ALLOWANCE: f64 = 2.0;
/// Heavy tails can make Jin and Cai's sd this much wider than the peak's. Any more is due to signals.
const HEAVIEST_TAILS: f64 = 1.15;
/// The bound on a value's size, which keeps products of two values finite.
const LARGEST_VALUE: f64 = 1e150;

/// The normal distribution of a key's z-values under the null hypothesis.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Null {
    pub mean: f64,
    pub sd: f64,
}

stored_as!(Null => stored::Null { mean, sd });

impl Null {
    pub fn standardise(self, z: f64) -> f64 {
        ((z - self.mean) / self.sd).clamp(f64::MIN, f64::MAX)
    }

    fn is_sound(&self) -> bool {
        self.mean.is_finite() && self.sd.is_finite() && self.sd > 0.0
    }
}

/// A key's latest z-values, and the null last estimated from them.
#[derive(Clone, Debug, Default)]
pub struct RunningNull {
    values: VecDeque<f64>,
    /// How many of `values` came after the last estimate.
    fresh: u16,
    estimate: Option<Null>,
}

stored_as!(RunningNull => stored::RunningNull { values, fresh, estimate });

impl RunningNull {
    pub fn estimate(&self) -> Option<Null> {
        self.estimate
    }

    pub fn learn(&mut self, z: f64) {
        let z = z.clamp(-LARGEST_VALUE, LARGEST_VALUE);
        // A stuck source says nothing of the null, and must not push out what does.
        if self.values.back() == Some(&z) {
            return;
        }
        if self.values.len() == KEPT_VALUES {
            self.values.pop_front();
        }
        self.values.push_back(z);
        self.fresh += 1;
        if self.values.len() >= FEWEST_NULL_VALUES && usize::from(self.fresh) >= self.values.len() / 8 {
            (self.fresh, self.estimate) = (0, self.cautious_estimate().or(self.estimate));
        }
    }

    pub fn is_sound(&self) -> bool {
        (usize::from(self.fresh)..=KEPT_VALUES).contains(&self.values.len())
            && self.values.iter().all(|z| z.abs() <= LARGEST_VALUE)
            && self.estimate.as_ref().is_none_or(Null::is_sound)
    }

    /// Estimates the null from `values`. A null that is too narrow makes false discoveries, so each step errs on the
    /// wide side.
    fn cautious_estimate(&self) -> Option<Null> {
        let all = sorted(self.values.iter().copied());
        let piles = all.chunk_by(|a, b| a == b);
        let values: Vec<f64> = piles.flat_map(|pile| pile.iter().take(all.len() / 40)).copied().collect();
        let Null { mean, sd } = estimate_sorted(&values)?;
        let error = 1.0 / (values.len() as f64).sqrt();
        // Dense signals pull Jin and Cai's estimate far off, in any direction. They only widen the peak.
        let peak = highest_peak(&values).unwrap_or(Null { mean, sd });
        let mean = mean.clamp(peak.mean - error * peak.sd, peak.mean + error * peak.sd);
        let sd = sd.clamp(peak.sd, HEAVIEST_TAILS * peak.sd);
        Some(Null { mean, sd: sd * (1.0 + ALLOWANCE * error) }).filter(Null::is_sound)
    }
}

/// The normal that fits the densest part of sorted values, when each is weighted by that normal's density.
fn highest_peak(values: &[f64]) -> Option<Null> {
    /// The middle third of a normal spans this many standard deviations.
    const MIDDLE_THIRD: f64 = 0.8615;
    let thirds = values.iter().zip(&values[values.len() / 3..]);
    let (low, high) = thirds.min_by(|a, b| (a.1 - a.0).total_cmp(&(b.1 - b.0)))?;
    let mut peak =
        Some(Null { mean: 0.5 * (low + high), sd: (high - low) / MIDDLE_THIRD }).filter(Null::is_sound)?;
    for _ in 0..30 {
        let [mut total, mut first, mut second] = [0.0; 3];
        for x in values.iter().map(|&z| peak.standardise(z)).filter(|x| x.abs() < 6.0) {
            let weight = decay(0.5 * x * x);
            (total, first, second) = (total + weight, first + weight * x, second + weight * x * x);
        }
        // The weights halve a normal's variance.
        let shift = first / total;
        let stretch = (2.0 * (second / total - shift * shift)).sqrt();
        peak =
            Some(Null { mean: peak.mean + shift * peak.sd, sd: stretch * peak.sd }).filter(Null::is_sound)?;
        if shift.abs().max((stretch - 1.0).abs()) < 0.002 {
            break;
        }
    }
    Some(peak)
}

/// Jin and Cai's estimate, unless the values are too few or too much alike to have one.
pub fn jin_cai(values: &[f64]) -> Option<Null> {
    estimate_sorted(&sorted(values.iter().map(|z| z.clamp(-LARGEST_VALUE, LARGEST_VALUE))))
}

fn sorted(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<f64> = values.collect();
    values.sort_unstable_by(f64::total_cmp);
    values
}

fn estimate_sorted(values: &[f64]) -> Option<Null> {
    if values.len() < 4 {
        return None;
    }
    // In units of the quartiles, where the frequency sought is near 1 whatever the data's scale.
    let [lower, centre, upper] = [0.25, 0.5, 0.75].map(|share| quantile(values, share));
    let unit = Some((upper - lower) / (2.0 * QUARTILE)).filter(|&unit| unit > 0.0)?;
    // One huge value would swamp the derivative, to which it adds only noise.
    let scaled: Vec<f64> = values.iter().map(|z| (z - centre) / unit).filter(|x| x.abs() < 20.0).collect();
    let goal = -0.1 * libm::log(scaled.len() as f64);

    // Newton's method on ln |phi| against s^2, which is a straight line for a normal. It climbs in short
    // steps so as to find the first crossing, and bisects once that is bracketed.
    let (mut below, mut above, mut frequency) = (0.0, f64::INFINITY, 0.75);
    for _ in 0..40 {
        let (log_modulus, mean, variance) = characteristic(&scaled, frequency);
        if (log_modulus - goal).abs() < 1e-3 {
            return Some(Null { mean: centre + unit * mean, sd: unit * variance.sqrt() })
                .filter(Null::is_sound);
        }
        *(if log_modulus > goal { &mut below } else { &mut above }) = frequency;
        let newton = (frequency * frequency + 2.0 * (log_modulus - goal) / variance).sqrt();
        let furthest = above.min(frequency + 0.6);
        frequency = if below < newton && newton < furthest { newton } else { 0.5 * (below + furthest) };
    }
    None
}

/// ln |phi(s)| of the empirical characteristic function, and the mean and variance that it implies at s.
fn characteristic(values: &[f64], s: f64) -> (f64, f64, f64) {
    let [mut a, mut b, mut a_slope, mut b_slope] = [0.0; 4];
    for &x in values {
        let (sin, cos) = libm::sincos(s * x);
        (a, b, a_slope, b_slope) = (a + cos, b + sin, a_slope - x * sin, b_slope + x * cos);
    }
    let square = a * a + b * b;
    let log_modulus = libm::log(square.sqrt() / values.len() as f64);
    (log_modulus, (a * b_slope - a_slope * b) / square, -(a * a_slope + b * b_slope) / (s * square))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stats::numeric::normal::two_sided_z;

    #[test]
    fn the_estimate_recovers_a_normal_and_all_but_ignores_outliers() {
        let sizes = (0..2000).map(|rank| two_sided_z((f64::from(rank) + 0.5) / 2000.0));
        let mut values: Vec<f64> = sizes.flat_map(|z| [0.3 - 1.3 * z, 0.3 + 1.3 * z]).collect();
        let is_close =
            |null: Null, within| (null.mean - 0.3).abs() < within && (null.sd - 1.3).abs() < within;
        assert!(is_close(jin_cai(&values).unwrap(), 0.002));
        values.extend((0..200).map(|step| f64::from(step) * 0.31 - 31.0).chain([1e300]));
        assert!(is_close(jin_cai(&values).unwrap(), 0.05));
        assert_eq!(jin_cai(&[2.0; 500]), None);
    }
}
