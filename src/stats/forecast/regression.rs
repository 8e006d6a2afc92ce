//! The slope of one quantity on another, through the origin: least squares with exponential forgetting.

use super::bounds::flushed;
use crate::stored::current::forecast as stored;
use crate::stored::stored_as;

#[derive(Clone, Copy, Debug)]
pub struct Regression {
    covariance: f32,
    variance: f32,
}

stored_as!(Regression => stored::Regression { covariance, variance });

impl Regression {
    /// A regression that starts from a prior `slope`, which counts for as much as this many events.
    pub fn presuming(slope: f64, events: f32) -> Self {
        Self { covariance: events * slope as f32, variance: events }
    }

    /// The slope, clamped to lie from 0 to 1.
    pub fn slope(self) -> f64 {
        (self.covariance / self.variance).clamp(0.0, 1.0).into()
    }

    /// Takes in one pair, whose numbers must be of about unit size. The slope follows about `memory` events.
    pub fn learn(&mut self, cause: f64, effect: f64, memory: f64) {
        let (cause, effect, keep) = (cause as f32, effect as f32, 1.0 - 1.0 / memory as f32);
        self.covariance = flushed(keep * self.covariance + cause * effect);
        self.variance = (keep * self.variance + cause * cause).max(1.0);
    }

    /// Takes in so many `events` in which both numbers were 0.
    pub fn fade(&mut self, events: u32, memory: f64) {
        let keep = libm::exp(-f64::from(events) / memory) as f32;
        (self.covariance, self.variance) = (flushed(keep * self.covariance), (keep * self.variance).max(1.0));
    }

    pub fn fits(self) -> bool {
        self.covariance.abs() <= 1e6 && (1.0..=1e6).contains(&self.variance)
    }
}
