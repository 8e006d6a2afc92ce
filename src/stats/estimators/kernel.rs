//! The paper's estimator (section 3.1): a time-weighted kernel density, and a screened signal rate.
//!
//! Each of the key's previous `test.window` - 1 z-values has a weight w, Gaussian in its age with sd
//! `test.kernel.time_bandwidth`:
//!
//! ```text
//! f(z)  = sum(w K((z - z_i) / h)) / (h sum(w))
//! rate  = max(0, 1 - sum(w where p_i > tau) / ((1 - tau) sum(w)))
//! Clfdr = min(1, (1 - rate) f0(z) / f(z))
//! ```
//!
//! K is the normal density and h is Silverman's bandwidth. tau is the largest p-value that Benjamini and Hochberg's
//! rule at 0.5 rejects in the window, or 0.5 if it rejects none. Both h and tau are renewed every `test.kernel.refresh`
//! events. A p-value gets a sign from a hash of its key and `seq`.
//!
//! The guards are the constants below, and two more. The sum's largest term is left out, or one earlier outlier would
//! make the next look like a signal. And a pile, or |z| under 0.674, gets a Clfdr of 1.

use std::f64::consts::TAU;

use statrs::statistics::Statistics;

use crate::stats::numeric::lanes::{Lanes, Vectorised, decay, each, sum};
use crate::stats::numeric::normal;
use crate::stats::numeric::quantile::quantile;
use crate::stats::test_settings::{Estimator, TestSettings};
use crate::stats::verdict::Estimate;
use crate::stored::{current as stored, stored_as};

/// BH at this level chooses tau.
const SCREENING_LEVEL: f64 = 0.5;
/// The bound on |z| without the guards, which keeps sums of squares finite.
const LARGEST_Z: f64 = 1e100;

// The guards.
const LARGEST_GUARDED_Z: f64 = 12.0;
/// The weight and the sd of a centred normal that is added to the density, so that a first spike is found.
const FLOOR_WEIGHT: f64 = 1e-4;
const FLOOR_SD: f64 = 8.0;
/// The smallest bandwidth, so that a pile of equal values does not make the density a spike.
const LEAST_BANDWIDTH: f64 = 0.2;
/// The highest signal rate, so that a window with no large p-value does not make every later event a certain signal.
const HIGHEST_RATE: f64 = 0.9;
/// The odds of the null are multiplied by this, because the density lags behind a falling rate.
const MARGIN: f64 = 1.5;

#[derive(Debug)]
pub struct KernelParams {
    /// The time weights of a full window, oldest first.
    weights: Vec<f64>,
    refresh: u32,
    guards: bool,
}

impl KernelParams {
    pub fn new(test: &TestSettings) -> Self {
        let weight = |distance: u32| {
            let widths = f64::from(distance) / test.kernel.time_bandwidth;
            // Smaller weights change nothing, and would make denormal products.
            if widths < 12.0 { libm::exp(-0.5 * widths * widths) } else { 0.0 }
        };
        let window = if test.estimator == Estimator::Kernel { test.window } else { 0 };
        let weights = (1..window).rev().map(weight).collect();
        Self { weights, refresh: test.kernel.refresh, guards: test.kernel.guards }
    }
}

/// The kernel estimator's state for one key.
#[derive(Clone, Debug)]
pub struct Kernel {
    /// The previous `test.window` - 1 z-values, oldest first. A ring would make the order of sums depend on restores.
    past: Vec<f64>,
    /// Events since `bandwidth` and `cut` were computed.
    age: u32,
    bandwidth: f64,
    /// The |z| whose p-value is tau.
    cut: f64,
}

stored_as!(Kernel => stored::Kernel { past, age, bandwidth, cut });

impl Kernel {
    pub fn new() -> Self {
        Self { past: Vec::new(), age: u32::MAX, bandwidth: 1.0, cut: normal::QUARTILE }
    }

    pub fn estimate(&mut self, params: &KernelParams, z: f64) -> Estimate {
        let count = self.past.len();
        let outgrown = count < params.weights.len() && self.age as usize >= count / 2;
        if count >= 2 && (self.age >= params.refresh || outgrown) {
            self.refresh();
        }
        let z = bounded(params, z);
        let bandwidth = if params.guards { self.bandwidth.max(LEAST_BANDWIDTH) } else { self.bandwidth };
        let weights = &params.weights[params.weights.len() - count..];
        let sums = Weigh { past: &self.past, weights, z, bandwidth, cut: self.cut }.run_widest();
        let weight = sums.weight.max(f64::MIN_POSITIVE);
        let tau = normal::two_sided_p(self.cut);
        let rate = if count == 0 { 0.0 } else { (1.0 - sums.screened / weight / (1.0 - tau)).max(0.0) };
        let density = |kernels: f64| kernels / weight / bandwidth / TAU.sqrt();
        if !params.guards {
            // With no density at all the quotient is infinite or NaN, and `min` gives 1 for both.
            let clfdr = ((1.0 - rate) * centred_normal(z, 1.0) / density(sums.kernels)).min(1.0);
            return Estimate { clfdr, signal_rate: rate };
        }
        let rate = rate.min(HIGHEST_RATE);
        // One earlier outlier close by is no evidence of signals, so the largest term is left out.
        let density = density(sums.kernels - sums.largest) + FLOOR_WEIGHT * centred_normal(z, FLOOR_SD);
        let clfdr = ((1.0 - rate) * centred_normal(z, 1.0) / density).min(1.0);
        Estimate { clfdr: MARGIN * clfdr / (1.0 + (MARGIN - 1.0) * clfdr), signal_rate: rate }
    }

    pub fn learn(&mut self, params: &KernelParams, z: f64) {
        if self.past.len() == params.weights.len() {
            self.past.remove(0);
        }
        self.past.push(bounded(params, z));
        self.age = self.age.saturating_add(1);
    }

    /// Whether restored state is valid under these parameters.
    pub fn fits(&self, params: &KernelParams) -> bool {
        self.past.len() <= params.weights.len()
            && self.past.iter().all(|z| z.abs() <= LARGEST_Z)
            && self.bandwidth.is_normal()
            && self.bandwidth > 0.0
            && (0.5..=LARGEST_Z).contains(&self.cut)
    }

    /// Computes the bandwidth and the screening cut again.
    fn refresh(&mut self) {
        let mut sorted = self.past.clone();
        sorted.sort_unstable_by(f64::total_cmp);
        let count = sorted.len() as f64;

        // Silverman's rule, with the fallbacks of R's `bw.nrd0`.
        let sd = sorted.iter().std_dev();
        let spread = sd.min((quantile(&sorted, 0.75) - quantile(&sorted, 0.25)) / 1.34);
        let spread = [spread, sd, self.past[0].abs()].into_iter().find(|&spread| spread > 1e-100);
        self.bandwidth = 0.9 * spread.unwrap_or(1.0) * libm::pow(count, -0.2);

        // BH, from the largest p-value that it could reject down to the smallest.
        let mut sizes: Vec<f64> = sorted.iter().map(|z| z.abs()).filter(|&z| z >= normal::QUARTILE).collect();
        sizes.sort_by(|a, b| b.total_cmp(a));
        let rejected = |&(rank, &z): &(usize, &f64)| {
            normal::two_sided_p(z) <= SCREENING_LEVEL * (rank + 1) as f64 / count
        };
        self.cut = sizes.iter().enumerate().rfind(rejected).map_or(normal::QUARTILE, |(_, &z)| z);
        self.age = 0;
    }
}

fn bounded(params: &KernelParams, z: f64) -> f64 {
    let largest = if params.guards { LARGEST_GUARDED_Z } else { LARGEST_Z };
    z.clamp(-largest, largest)
}

fn centred_normal(z: f64, sd: f64) -> f64 {
    libm::exp(-0.5 * (z / sd) * (z / sd)) / (sd * TAU.sqrt())
}

/// The inputs from which `Sums` are computed.
#[derive(Clone, Copy)]
struct Weigh<'a> {
    past: &'a [f64],
    weights: &'a [f64],
    z: f64,
    bandwidth: f64,
    cut: f64,
}

/// Time-weighted sums over the window.
#[derive(Debug, PartialEq)]
struct Sums {
    weight: f64,
    /// The weight of the p-values above tau.
    screened: f64,
    kernels: f64,
    /// The largest term of `kernels`.
    largest: f64,
}

impl Vectorised for Weigh<'_> {
    type Output = Sums;

    #[inline(always)]
    fn run<L: Lanes>(self) -> Sums {
        const BATCH: usize = 64;
        let scale = std::f64::consts::FRAC_1_SQRT_2 / self.bandwidth;
        let [mut weight, mut screened, mut kernels, mut largest] = [[0.0; 8]; 4];
        for (past, weights) in self.past.chunks(BATCH).zip(self.weights.chunks(BATCH)) {
            // Terms first and sums after: each loop alone is simple enough to be vectorised.
            let [mut all, mut kept, mut terms] = [[0.0; BATCH]; 3];
            let count = past.len().min(weights.len()).min(BATCH);
            for i in 0..count {
                let distance = (past[i] - self.z) * scale;
                all[i] = weights[i];
                kept[i] = if past[i].abs() < self.cut { weights[i] } else { 0.0 };
                terms[i] = weights[i] * decay(distance * distance);
            }
            for at in (0..BATCH).step_by(8) {
                weight = each(|i| weight[i] + all[at + i]);
                screened = each(|i| screened[i] + kept[at + i]);
                kernels = each(|i| kernels[i] + terms[at + i]);
                largest = each(|i| if terms[at + i] > largest[i] { terms[at + i] } else { largest[i] });
            }
        }
        let largest = largest.into_iter().fold(0.0, f64::max);
        Sums { weight: sum(weight), screened: sum(screened), kernels: sum(kernels), largest }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::stats::numeric::lanes::Portable;

    proptest! {
        #[test]
        fn the_vector_path_gives_the_portable_bits(
            window in prop::collection::vec((-12.0..12.0, 0.0..1.0), 0..200),
            z in -12.0..12.0,
            bandwidth in 0.01..2.0,
        ) {
            let (past, weights): (Vec<f64>, Vec<f64>) = window.into_iter().unzip();
            let work = Weigh { past: &past, weights: &weights, z, bandwidth, cut: 2.0 };
            prop_assert_eq!(work.run_widest(), work.run::<Portable>());
        }
    }
}
