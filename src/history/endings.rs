//! Finds where series have ended. A query leaves out stale markers, and without them each pod that was replaced would
//! be a silence, and a page.
//!
//! A series that misses a sample may have ended. If so, Prometheus stops giving its last value at once, and not after
//! five minutes. So one more query tells.

use crate::time::MINUTE;

/// The step of that query.
pub const PROBE_STEP: i64 = 2 * MINUTE;
/// The longest interval between samples at which an end is looked for. For a slower series the query's next step may
/// come too late to tell.
const LONGEST_INTERVAL: i64 = 2 * MINUTE;

/// The time of a series' latest sample, and the two intervals before it.
#[derive(Clone, Copy, Default)]
pub struct Trail {
    pub last: Option<i64>,
    waits: [Option<i64>; 2],
}

/// A sample that did not come.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Lapse {
    /// When it was due, which is where a stale marker would stand.
    pub due: i64,
    /// When it was plain that it would not come.
    pub plain: i64,
}

impl Trail {
    /// The lapse after the latest sample, if it became plain in `from..before`.
    pub fn lapse(&self, from: i64, before: i64) -> Option<Lapse> {
        let interval = self.waits.into_iter().flatten().min().filter(|&wait| wait <= LONGEST_INTERVAL)?;
        let due = self.last? + interval;
        Some(Lapse { due: due.max(from), plain: due + interval / 2 })
            .filter(|lapse| (from..before).contains(&lapse.plain))
    }

    pub fn follow(&mut self, time: i64) {
        self.waits = [self.last.replace(time).map(|last| time - last), self.waits[0]];
    }
}

impl Lapse {
    /// The first step of the query that can tell whether the series has ended.
    pub fn probe(self) -> i64 {
        (self.plain + PROBE_STEP - 1).div_euclid(PROBE_STEP) * PROBE_STEP
    }
}
