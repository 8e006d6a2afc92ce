//! The range that a key's values have kept to, such as the mark at which a disk is always cleaned.

use super::bounds::bounded;
use super::memory::{DAY, Memory, Pace};
use crate::stored::current::forecast as stored;
use crate::stored::stored_as;

/// The length of a block. A value widens the range only after one or two blocks, so that a ramp is judged by what came
/// before it.
const BLOCK: Memory = Memory { millis: DAY, fewest: 48.0 };
const BLOCKS_IN_A_LIFE: f64 = 6.0;
/// At each block, each end of the range gives up this share of its distance from the block's own.
const FADE: f64 = 0.05;
/// The smallest level shift that widens the range at once, as a share of it. A smaller one may be one step of a ramp.
const LEAST_SHIFT: f64 = 0.25;

/// The range, and the extremes of the last two blocks. Each pair is the negative of the lowest value, and the highest.
#[derive(Clone, Debug)]
pub struct Envelope {
    range: [f64; 2],
    last_block: [f64; 2],
    block: [f64; 2],
    in_block: u32,
}

stored_as!(Envelope => stored::Envelope { range, last_block, block, in_block });

impl Envelope {
    pub fn new(value: f64) -> Self {
        let point = [-value, value];
        Self { range: point, last_block: point, block: point, in_block: 0 }
    }

    /// How far `value` is outside the range, or 0.
    pub fn excess(&self, value: f64) -> f64 {
        (-value - self.range[0]).max(value - self.range[1]).max(0.0)
    }

    pub fn has_been_negative(&self) -> bool {
        self.range[0].max(self.last_block[0]).max(self.block[0]) > 0.0
    }

    pub fn width(&self) -> f64 {
        self.range[0] + self.range[1]
    }

    /// Widens the range at once, for a level `shift` that has been accepted.
    pub fn admit(&mut self, value: f64, shift: f64) {
        if shift.abs() > LEAST_SHIFT * self.width() {
            self.range = [self.range[0].max(-value), self.range[1].max(value)];
        }
    }

    pub fn learn(&mut self, value: f64, pace: Pace) {
        if f64::from(self.in_block) >= BLOCK.repeated(BLOCKS_IN_A_LIFE, pace) {
            for (end, reached) in self.range.iter_mut().zip(self.last_block) {
                *end = reached.max(*end + FADE * (reached - *end));
            }
            (self.last_block, self.block, self.in_block) = (self.block, [-value, value], 0);
        }
        self.block = [self.block[0].max(-value), self.block[1].max(value)];
        self.in_block = self.in_block.saturating_add(1);
    }

    pub fn fits(&self) -> bool {
        bounded([self.range, self.last_block, self.block].as_flattened())
    }
}
