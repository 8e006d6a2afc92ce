//! The lengths of time that problems go by, in milliseconds. Each follows from a series' step.

use crate::stats::QUIET_EVENTS;
use crate::time::MINUTE;

/// The window within which clues are one run, and count towards one candidate.
pub fn window(step: i64) -> i64 {
    3 * step
}

/// How long a series must be wrong to be more than a blip.
pub fn blip(step: i64) -> i64 {
    5 * step
}

/// How long a problem is young: faults that start this close together have one cause. That allows for staggered
/// scrapes, and for a fault to reach callers.
pub fn youth(step: i64) -> i64 {
    (MINUTE + 2 * step).min(15 * MINUTE)
}

/// The longest pause within one spell of an entity's trouble.
pub fn pause(step: i64) -> i64 {
    (5 * step).max(2 * MINUTE)
}

/// The age of a spell after which series that were wrong all along no longer prolong it.
pub fn longest_spell(step: i64) -> i64 {
    (12 * step).max(10 * MINUTE)
}

/// How long a series in a problem must be normal to count as recovered, as in an incident.
pub fn quiet(step: i64) -> i64 {
    (i64::from(QUIET_EVENTS) * step).max(MINUTE)
}

/// A series that is wrong again within this time of a problem that has closed is flapping.
pub const FLAP: i64 = 10 * MINUTE;

/// How long a lead that is in no problem is kept.
pub fn memory(step: i64) -> i64 {
    (10 * step).max(3 * MINUTE)
}

/// How long after a clue a series counts among its entity's. A live series gives a clue at least four times as often.
pub fn presence(step: i64) -> i64 {
    2048 * step
}
