//! Evidence that builds up over several events, none of which is remarkable alone.
//!
//! Ordinary errors are independent, so their ranks are too, whatever their distribution. Two fading
//! sums of the ranks show when that ends.

use crate::stats::normal;
use crate::stored::current::forecast as stored;
use crate::stored::stored_as;

/// What each sum keeps from one event to the next.
const UNREST_KEEP: f64 = 0.85;
const LEAN_KEEP: f64 = 0.9;
/// A sum's surprise is its log tail in noise, plus a base. The bases were fitted as a record's was.
const UNREST_BASE: f64 = 0.3;
const UNREST_SLOPE: f64 = 1.3;
const LEAN_BASE: f64 = 4.1;
/// A sum is much the same from one event to the next, and SAST would take each for fresh evidence.
/// So it says nothing until it is enough for a discovery by itself, at a z of 5.2,
const LEAST_SURPRISE: f64 = 15.5;
/// and is then cut back to this share of that, so that further events have to bear it out.
const SPENT: f64 = 0.7;
const MOST_UNREST: f64 = 13.0;
const MOST_LEAN: f64 = 4.8;
/// Only an event with at least this z takes part in a run.
const LEAST_Z: f64 = 1.5;
/// A restless stretch in which the key is nowhere unusual is no fault. A run loses this much surprise
/// for each unit by which the z of the key's distance from its baseline falls short of `FAR_Z`.
const NEARNESS_COST: f64 = 3.0;
const FAR_Z: f64 = 2.5;

#[derive(Clone, Copy, Debug, Default)]
pub struct Runs {
    /// How much larger the errors have been than is usual: Fisher's sum, less its mean.
    unrest: f64,
    /// How far they have kept to one side: Stouffer's sum, with variance 1.
    lean: f64,
    latest_z: f64,
}

stored_as!(Runs => stored::Runs { unrest, lean, latest_z });

impl Runs {
    /// The runs with one more error in them, which has these shares of earlier errors below and above it.
    pub fn after(self, [below, above]: [f64; 2]) -> Self {
        let Self { unrest, lean, .. } = self;
        let p = 2.0 * below.min(above);
        let z = normal::two_sided_z(p).copysign(below - above);
        Self {
            unrest: (UNREST_KEEP * unrest - libm::log(p) - 1.0).max(0.0),
            lean: LEAN_KEEP * lean + (1.0 - LEAN_KEEP * LEAN_KEEP).sqrt() * z,
            latest_z: z,
        }
    }

    /// Minus the log of a p-value, if the latest event completes a run on the side of `sign`.
    pub fn surprise(self, sign: f64, distance_z: impl FnOnce() -> f64) -> Option<f64> {
        let lean = (sign * self.lean).max(0.0);
        let is_enough = |surprise: &f64| *surprise >= LEAST_SURPRISE;
        Some((UNREST_BASE + UNREST_SLOPE * self.unrest).max(LEAN_BASE + 0.5 * lean * lean))
            .filter(|surprise| sign * self.latest_z >= LEAST_Z && is_enough(surprise))
            .map(|surprise| surprise - NEARNESS_COST * (FAR_Z - distance_z().abs()).max(0.0))
            .filter(is_enough)
    }

    pub fn fits(self) -> bool {
        [self.unrest, self.lean, self.latest_z].iter().all(|sum| sum.abs() <= 100.0)
    }

    /// What goes on to the next event.
    pub fn carried(self, was_evidence: bool) -> Self {
        let share = if was_evidence { SPENT } else { 1.0 };
        let (unrest, lean) = (self.unrest.min(MOST_UNREST), self.lean.clamp(-MOST_LEAN, MOST_LEAN));
        Self { unrest: share * unrest, lean: share * lean, ..self }
    }
}
