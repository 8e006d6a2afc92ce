//! Notices p-values of exactly 0 that are only the lowest point of a grid, as a permutation test's are.
//!
//! A 0 is taken for certain evidence, but on a grid of 1 / m one null in m + 1 has it (Phipson and Smyth,
//! "Permutation p-values should never be zero", 2010).

/// The finest plausible grid: no test has more permutations. A 0 beside smaller p-values has only underflowed.
const FINEST_GRID: f64 = 1e-9;

#[derive(Default)]
pub struct ZeroCheck {
    zeros: u64,
    /// The smallest p-value above 0, and how often it came.
    smallest: Option<(f64, u64)>,
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error(
    "{zeros} p-values are exactly 0 and the next is {next}, as with a permutation test or rounding. A null test can \
     then have a 0 too, and each is taken for certain, so the FDR is not assured. With b of m permutations as \
     extreme as the data, send (b + 1) / (m + 1); if they were rounded, send more digits"
)]
pub struct CoarseZeros {
    zeros: u64,
    next: f64,
}

impl ZeroCheck {
    pub fn observe(&mut self, p: f64) {
        match &mut self.smallest {
            _ if p == 0.0 => self.zeros += 1,
            Some((smallest, count)) if p >= *smallest => *count += u64::from(p == *smallest),
            other => *other = Some((p, 1)),
        }
    }

    pub fn fault(&self) -> Option<CoarseZeros> {
        let (next, count) = self.smallest.filter(|&(next, _)| self.zeros > 0 && next >= FINEST_GRID)?;
        let is_round = (next.recip() - next.recip().round()).abs() < 1e-6;
        (count > 1 || is_round).then_some(CoarseZeros { zeros: self.zeros, next })
    }
}
