//! Notices a pile of equal z-values of no great size, as a stuck source or a default value gives.
//!
//! To a density estimate such a pile is far more likely than the null allows, so it would pass for signals. The
//! search is Misra and Gries's for frequent items, with a few counters that fade.

use crate::stats::numeric::normal::QUARTILE;
use crate::stored::{current as stored, stored_as};

/// The range of |z| in which piles are looked for. Smaller values are never discoveries, and larger ones (p under 0.02)
/// are evidence however often they come.
const SIZES: std::ops::Range<f64> = QUARTILE..2.3;
const EQUAL_WITHIN: f32 = 1e-3;
/// What a counter gains for its own value. It loses 1 for each other, so a pile is any value with over a ninth of those
/// in `SIZES`.
const GAIN: u8 = 8;
const PILE: u8 = 2 * GAIN + 1;
const MOST: u8 = 5 * GAIN;

#[derive(Clone, Debug, Default)]
pub struct Piles {
    sizes: [f32; 4],
    counts: [u8; 4],
}

stored_as!(Piles => stored::Piles { sizes, counts });

impl Piles {
    /// Takes in a z-value, and says whether it belongs to a pile.
    #[inline]
    pub fn observe(&mut self, z: f64) -> bool {
        if !SIZES.contains(&z.abs()) {
            return false;
        }
        let (size, mut matched) = (z.abs() as f32, 0);
        for (known, count) in self.sizes.iter().zip(&mut self.counts) {
            let is_equal = (known - size).abs() < EQUAL_WITHIN;
            *count = if is_equal { count.saturating_add(GAIN).min(MOST) } else { count.saturating_sub(1) };
            matched = matched.max(if is_equal { *count } else { 0 });
        }
        if matched == 0
            && let Some(free) = self.counts.iter().position(|&count| count == 0)
        {
            (self.sizes[free], self.counts[free]) = (size, GAIN);
        }
        matched >= PILE
    }
}
