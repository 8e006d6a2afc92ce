//! Whether a group's next step can close: counts of how its members stand to it.
//!
//! A step is complete when no member owes it a sample, and one has gone on past it. Members that owe are given up
//! once the others have gone on for the wait. One wrong clock must not bring that about, so either most members are
//! that far, or one has been seen to go all the way.

use super::member::{Member, MemberStanding};

/// The milliseconds by which a new member's first sample may follow the others of its time.
const GRACE: i64 = 10_000;
/// The wait is this many times as long for members that may be about to flush a backlog.
const BACKLOG_WAITS: i64 = 10;

#[derive(Clone, Copy, Debug, Default)]
pub struct StepTally {
    time: i64,
    grace: i64,
    wait: i64,
    expected: i32,
    owing: i32,
    /// The members that have gone past the step by the grace, and by the wait.
    past: i32,
    far: i32,
    /// The members that began within the wait of the step or after it, as in a deploy.
    newcomers: i32,
    /// The highest `Member::progress` of any member.
    progress: [u32; 2],
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Readiness {
    Open,
    Complete,
    /// Members owe it samples, and have been waited for.
    Overdue,
}

impl StepTally {
    pub fn new(time: i64, step: i64, wait: i64) -> Self {
        Self { time, grace: GRACE.min(step).min(wait), wait, ..Self::default() }
    }

    /// Counts a member in with a `sign` of 1, and out with -1.
    #[inline]
    pub fn count(&mut self, member: &Member, sign: i32) {
        let add = |count: &mut i32, holds: bool| *count += sign * i32::from(holds);
        let is_past = member.reached >= self.time + self.grace;
        add(&mut self.expected, member.standing != MemberStanding::Away || is_past);
        add(&mut self.owing, member.standing == MemberStanding::Owing);
        add(&mut self.past, is_past);
        add(&mut self.far, member.reached >= self.time + self.wait);
        add(&mut self.newcomers, is_past && member.since > self.time - self.wait);
        self.progress = [0, 1].map(|kind| self.progress[kind].max(member.progress[kind]));
    }

    /// Whether the step can close. A group's first step always waits, since its members are not known yet.
    #[inline]
    pub fn readiness(&self, is_first: bool) -> Readiness {
        if self.past == 0 || (is_first && self.far == 0) {
            return Readiness::Open;
        }
        if self.owing == 0 {
            return Readiness::Complete;
        }
        // If most are missing and none has taken their place, the rest may be only the first to flush a backlog.
        let is_routine = self.newcomers > 0 || 2 * self.owing < self.expected;
        let patience = if is_routine { self.wait } else { BACKLOG_WAITS * self.wait };
        let [all, live] = self.progress.map(i64::from);
        let has_gone_on = self.far > 0 && (all >= patience || live >= self.wait);
        if has_gone_on || 2 * self.far > self.expected { Readiness::Overdue } else { Readiness::Open }
    }
}
