//! The deviation's means over the last hour or so, in which a fault that lasts stands out though no one value does.
//! Each is an EWMA control chart (Roberts, "Control chart tests based on geometric moving averages", 1959).

use super::bounds::{bounded, flushed};
use super::memory::{HOUR, Memory, Pace};
use super::scale::CLIP;
use crate::stored::current::forecast as stored;
use crate::stored::stored_as;

const MEAN: Memory = Memory { millis: 0.5 * HOUR, fewest: 6.0 };
const WINSORISED: Memory = Memory { millis: HOUR, fewest: 12.0 };
const WINDOWS_IN_A_LIFE: f64 = 16.0;

#[derive(Clone, Debug, Default)]
pub struct SlowMeans {
    /// The mean deviation. A fault's size and its duration both add to it.
    pub mean: f64,
    /// The mean of the deviations in scales, winsorised. For large ones it measures the share of time that they take,
    /// whatever their size.
    pub winsorised: f32,
}

stored_as!(SlowMeans => stored::SlowMeans { mean, winsorised });

impl SlowMeans {
    pub fn follow(&mut self, deviation: f64, scale: f64, pace: Pace) {
        self.mean += (deviation - self.mean) / MEAN.repeated(2.0 * WINDOWS_IN_A_LIFE, pace);
        if self.mean.abs() < f64::EPSILON * scale {
            self.mean = 0.0;
        }
        let clipped = (deviation / scale).clamp(-CLIP, CLIP) as f32;
        let events = WINSORISED.repeated(WINDOWS_IN_A_LIFE, pace) as f32;
        self.winsorised = flushed(self.winsorised + (clipped - self.winsorised) / events);
    }

    pub fn fits(&self) -> bool {
        bounded(&[self.mean]) && f64::from(self.winsorised.abs()) <= 2.0 * CLIP
    }
}
