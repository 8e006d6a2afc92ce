//! The smallest step in which a key moves: 1 for a count.

use crate::stored::current::forecast as stored;
use crate::stored::stored_as;

#[derive(Clone, Debug, Default)]
pub struct Grain {
    previous: Option<f64>,
    /// 0 until the key has moved.
    smallest: f64,
}

stored_as!(Grain => stored::Grain { previous, smallest });

impl Grain {
    pub fn size(&self) -> f64 {
        self.smallest
    }

    /// Spreads an event evenly over its grain, to break the ties among counts. It is the same on every host.
    pub fn dither(&self, event: u64) -> f64 {
        let mut bits = event.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        for _ in 0..2 {
            bits = (bits ^ (bits >> 31)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        }
        self.size() * (f64::from((bits >> 32) as u32) / 4_294_967_296.0 - 0.5)
    }

    pub fn learn(&mut self, value: f64) {
        let change = self.previous.replace(value).map_or(0.0, |previous| (value - previous).abs());
        if change > super::rounding(value) && (self.smallest == 0.0 || change < self.smallest) {
            self.smallest = change;
        }
    }

    pub fn fits(&self) -> bool {
        super::bounded(&[self.previous.unwrap_or(0.0), self.smallest]) && self.smallest >= 0.0
    }
}
