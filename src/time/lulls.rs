//! Lulls: stretches that the watermark leapt over.
//!
//! In a lull, all senders stopped together or held their points back. Neither makes a key silent, so the wait for each
//! key starts again.

use crate::stored::current::incident as stored;
use crate::stored::stored_as;

/// Tracks the watermark's leaps of over half of one silence limit.
#[derive(Clone, Copy, Debug)]
pub struct Lulls {
    pub limit: i64,
    last_ended: i64,
    /// The end of the last lull that started the waits again. No wait counts from before it.
    pub resumed: i64,
}

stored_as!(Lulls => stored::Lulls { limit, last_ended, resumed });

impl Lulls {
    pub fn new(limit: i64) -> Self {
        Self { limit, last_ended: i64::MIN, resumed: i64::MIN }
    }

    /// Notes a move of the watermark.
    pub fn pass(&mut self, before: i64, now: i64) {
        let leap = now.saturating_sub(before);
        if leap > self.limit / 2 {
            // Keys that all report at once make such a leap at every step.
            let is_rhythm = leap <= self.limit && before.abs_diff(self.last_ended) <= self.limit as u64;
            self.last_ended = now;
            self.resumed = if is_rhythm { self.resumed } else { self.resumed.max(now) };
        }
    }
}
