//! Watches whether the centre of a key's z-values has the shape of its null, and whether they are independent.
//!
//! On each side of 0 it compares the count in the shoulder with that in the core. Signals add to a
//! shoulder, mostly on one side, so the side with the lighter shoulder speaks for the null.

use super::serial::SerialTest;
use crate::stats::verdict::Score;
use crate::stored::{current as stored, stored_as};

const CORE_EDGE: f64 = 0.7;
const SHOULDER_EDGE: f64 = 2.0;
/// The shoulder's share of core and shoulder together, under the standard normal.
const NULL_SHARE: f64 = 0.4593;
/// A difference in share that is no misfit however sure we are of it.
const TOLERANCE: f64 = 0.015;
/// At this many events all counts are halved, so that the past fades.
const MEMORY: u16 = 8192;
const JUDGE_EVERY: u16 = 64;

#[derive(Clone, Debug, Default)]
pub struct NullFit {
    seen: u16,
    /// For each side, the counts in the core and in the shoulder.
    sides: [[u16; 2]; 2],
    misfits: bool,
    last: Option<f32>,
    serial: SerialTest,
}

stored_as!(NullFit => stored::NullFit { seen, sides, misfits, last, serial });

impl NullFit {
    #[inline]
    pub fn observe(&mut self, score: Score, needs_independence: bool) {
        if let Some(last) = self.last.replace(score.z as f32).filter(|_| needs_independence) {
            self.serial.observe(last, score);
        }
        let signed = score.alternative.is_some();
        let side = if signed { score.z > 0.0 } else { self.seen.is_multiple_of(2) };
        let size = score.z.abs();
        self.sides[usize::from(side)][usize::from(size >= CORE_EDGE)] += u16::from(size < SHOULDER_EDGE);
        self.seen += 1;
        if self.seen.is_multiple_of(JUDGE_EVERY) {
            self.misfits = self.judge(signed);
        }
        if self.seen == MEMORY {
            (self.seen, self.sides) = (MEMORY / 2, self.sides.map(|side| side.map(|count| count / 2)));
        }
    }

    /// Whether the z-values clearly do not fit the null, or are correlated.
    pub fn misfits(&self) -> bool {
        self.misfits || self.serial.is_correlated()
    }

    pub fn is_sound(&self) -> bool {
        self.seen < MEMORY && self.central() <= self.seen.into() && self.serial.is_sound()
    }

    fn central(&self) -> u32 {
        self.sides.as_flattened().iter().copied().map(u32::from).sum()
    }

    /// Whether the counts misfit the null: too wide, off centre, or nearly absent from the centre.
    fn judge(&self, signed: bool) -> bool {
        // For each side: how far its shoulder is over the null's, and the standard error of that.
        let sides = self.sides.map(|[core, shoulder]| {
            let count = f64::from(core + shoulder).max(1.0);
            (f64::from(shoulder) / count - NULL_SHARE, 0.5 / count.sqrt())
        });
        // Both sides have to agree on the first, so each needs fewer standard errors.
        let too_wide = sides.iter().all(|(excess, error)| *excess > TOLERANCE + 2.5 * error);
        // P-values that are too large are conservative, and do no harm.
        let off_centre = signed && sides.iter().any(|(excess, error)| -excess > TOLERANCE + 4.0 * error);
        let absent = self.seen >= 1000 && self.central() < u32::from(self.seen) / 10;
        too_wide || off_centre || absent
    }
}
