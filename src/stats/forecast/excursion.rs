//! An excursion: a run of events far from the baseline. While one lasts, the baseline learns nothing.

use super::bounds::bounded;
use super::memory::{HOUR, Memory, Pace};
use super::residuals::{Residual, Residuals};
use crate::stored::current::forecast as stored;
use crate::stored::stored_as;

/// An excursion begins this many scales from the baseline, which normal noise reaches once in 3,000 events.
const BEGINS: f64 = 4.5;
/// An excursion also begins with an innovation of `JUMP` scales. It ends within `ENDS` scales of the baseline.
const JUMP: f64 = 7.0;
const ENDS: f64 = 2.0;
/// An excursion that lasts this long is a level shift, and the new level becomes the baseline.
const LONGEST: Memory = Memory { millis: 1.5 * HOUR, fewest: 24.0 };

#[derive(Clone, Copy, Debug)]
pub struct Excursion {
    /// When it began, in milliseconds on the key's wall clock.
    pub began: Option<i64>,
    pub events: u16,
    /// The largest deviation, with its sign.
    pub peak: f64,
    /// The largest innovation away from the baseline.
    pub jump: f64,
    /// The mean size of the first differences, but for the one with which it began.
    pub roughness: f64,
}

stored_as!(Excursion => stored::Excursion { began, events, peak, jump, roughness });

impl Excursion {
    pub fn begun_by(residuals: &Residuals, scales: &Residuals, wall: Option<i64>) -> Option<Self> {
        let peak = residuals[Residual::Deviation];
        let jumped = residuals[Residual::Innovation] * peak.signum() > JUMP * scales[Residual::Innovation];
        let is_far = peak.abs() > if jumped { ENDS } else { BEGINS } * scales[Residual::Deviation];
        is_far.then_some(Self { began: wall, events: 0, peak, jump: 0.0, roughness: 0.0 })
    }

    pub fn is_ended_by(&self, residuals: &Residuals, scales: &Residuals) -> bool {
        residuals[Residual::Deviation] * self.peak.signum() < ENDS * scales[Residual::Deviation]
    }

    /// Whether one step made at least half of its peak.
    pub fn is_sudden(&self) -> bool {
        self.jump >= self.peak.abs() / 2.0
    }

    pub fn is_level_shift(&self, pace: Pace) -> bool {
        self.events == u16::MAX || f64::from(self.events) >= LONGEST.repeated(4.0, pace)
    }

    pub fn extend(&mut self, residuals: &Residuals) {
        let (deviation, sign) = (residuals[Residual::Deviation], self.peak.signum());
        if self.events > 0 {
            self.roughness +=
                (residuals[Residual::Difference].abs() - self.roughness) / f64::from(self.events);
        }
        self.events += 1;
        self.peak = sign * self.peak.abs().max(deviation.abs());
        self.jump = self.jump.max(sign * residuals[Residual::Innovation]);
    }

    pub fn fits(&self) -> bool {
        self.events < u16::MAX
            && self.began.is_none_or(|wall| wall.unsigned_abs() <= 1 << 51)
            && bounded(&[self.peak, self.jump, self.roughness])
    }
}
