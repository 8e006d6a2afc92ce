//! Tests whether successive z-values are far closer than independent ones would be.
//!
//! The statistic is von Neumann's ratio: the mean square of the successive differences, over twice the variance.
//! The variance is taken about 0 and held to the null's, so a burst of independent signals does not lower it.

use crate::stats::verdict::Score;
use crate::stored::{current as stored, stored_as};

/// The bound on the |z| that is used. Larger values are signals, and say nothing of the null's noise.
const LARGEST_Z: f32 = 4.0;
/// The variance of |z|, which is all that a p-value shows.
const UNSIGNED_VARIANCE: f32 = 0.363;
/// The ratio at a lag-one correlation of 0.3. Less than that is not reported, however sure we are of it.
const TOLERATED_RATIO: f64 = 0.7;
const STANDARD_ERRORS: f64 = 5.5;
const FEWEST_PAIRS: u16 = 24;
/// At this many pairs the sums are halved, so that the past fades.
const MEMORY: u16 = 4096;

#[derive(Clone, Debug, Default)]
pub struct SerialTest {
    pairs: u16,
    differences: f32,
    squares: f32,
    is_correlated: bool,
}

stored_as!(SerialTest => stored::SerialTest { pairs, differences, squares, is_correlated });

impl SerialTest {
    /// Takes a pair of successive z-values. `last` is the key's previous one.
    #[inline]
    pub fn observe(&mut self, last: f32, score: Score) {
        let z = score.z as f32;
        if !(z.abs() < LARGEST_Z && last.abs() < LARGEST_Z) {
            return;
        }
        let scale = if score.alternative.is_some() { 0.5 } else { 0.5 / UNSIGNED_VARIANCE };
        self.differences += scale * (z - last) * (z - last);
        self.squares += 0.5 * (z * z + last * last);
        self.pairs += 1;
        if self.pairs.is_multiple_of(if self.pairs < 64 { 8 } else { 64 }) && self.pairs >= FEWEST_PAIRS {
            self.judge();
        }
    }

    pub fn is_correlated(&self) -> bool {
        self.is_correlated
    }

    pub fn is_sound(&self) -> bool {
        self.pairs < MEMORY
    }

    #[cold]
    fn judge(&mut self) {
        let pairs = f64::from(self.pairs);
        let bound = TOLERATED_RATIO * libm::exp(-STANDARD_ERRORS * (3.0 / pairs).sqrt());
        self.is_correlated = f64::from(self.differences) < bound * f64::from(self.squares).min(pairs);
        if self.pairs == MEMORY {
            self.pairs /= 2;
            (self.differences, self.squares) = (0.5 * self.differences, 0.5 * self.squares);
        }
    }
}
