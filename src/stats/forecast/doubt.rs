//! How far a computed value may be from the truth, and what follows for its test.

use serde::{Deserialize, Serialize};

/// The uncertainty of an indicator's value. Each pair is how much lower and how much higher the truth may be. The
/// layout is stored, in the journal.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Doubt {
    /// The uncertainty from time that no samples cover, as when a pod is replaced.
    gap: [f32; 2],
    /// The sampling error of a value that rests on few events.
    chance: [f32; 2],
    /// The share of the residual to learn from, if sampling error explains that residual.
    precision: f32,
}

impl Default for Doubt {
    fn default() -> Self {
        Self { gap: [0.0; 2], chance: [0.0; 2], precision: 1.0 }
    }
}

impl Doubt {
    pub fn new(gap: [f64; 2], chance: [f64; 2], precision: f64) -> Self {
        let [gap, chance] = [gap, chance].map(|pair| pair.map(|size| size.max(0.0) as f32));
        Self { gap, chance, precision: if precision >= 0.0 { precision.min(1.0) as f32 } else { 1.0 } }
    }

    pub fn is_sound(&self) -> bool {
        self.gap.iter().chain(&self.chance).all(|&size| size >= 0.0) && (0.0..=1.0).contains(&self.precision)
    }

    /// What is left of a value's distance above its forecast, once the gap has explained what it can.
    pub(super) fn unexplained(&self, change: f64) -> f64 {
        (change.abs() - f64::from(self.gap[usize::from(change < 0.0)])).max(0.0).copysign(change)
    }

    /// Whether the truth may well be the forecast.
    pub(super) fn explains(&self, change: f64) -> bool {
        let chance = f64::from(self.chance[usize::from(change < 0.0)]);
        change != 0.0 && self.unexplained(change).abs() <= chance
    }

    /// How far a value may be `below` or above its forecast, if the truth may be `width` from that.
    pub(super) fn widen(&self, width: f64, below: bool) -> f64 {
        f64::from(self.gap[usize::from(below)]) + width.max(self.chance[usize::from(below)].into())
    }

    /// The change that is judged and learned from.
    pub(super) fn believed(&self, change: f64) -> f64 {
        self.unexplained(change) * if self.explains(change) { self.precision.into() } else { 1.0 }
    }
}
