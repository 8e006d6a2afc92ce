//! When a job is due. All times are seconds on the key's wall clock, modulo 2^32.

use jiff::Timestamp;
use jiff::tz::Offset;

use crate::stored::current::forecast as stored;
use crate::stored::stored_as;

const HOUR: u32 = 3600;
pub const DAY: u32 = 24 * HOUR;

/// The time from one run to the next.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Period {
    /// 0 for a calendar month.
    pub seconds: u32,
}

stored_as!(Period => stored::Period { seconds });

impl Period {
    /// The common periods, for which two runs are enough to show a job.
    pub const USUAL: [Self; 4] =
        [Self { seconds: HOUR }, Self { seconds: DAY }, Self { seconds: 7 * DAY }, Self::MONTH];
    pub const MONTH: Self = Self { seconds: 0 };

    /// How early or late a run may be. Schedulers jitter, and a run may fall on either side of a reading.
    pub fn slack(self, step: u32) -> u32 {
        (self.seconds / 48).min(HOUR / 2).max(step.saturating_add(step / 5)).min(self.seconds / 8)
    }

    /// How many periods after `earlier` a run at `later` is, if it is on time.
    pub fn count(self, earlier: u32, later: u32, step: u32) -> Option<u32> {
        let apart = later.wrapping_sub(earlier);
        if self == Self::MONTH {
            return is_a_month_apart(earlier, later, step).then_some(1);
        }
        let periods = apart.checked_add(self.seconds / 2)? / self.seconds;
        let is_on_time = apart.abs_diff(periods * self.seconds) <= self.slack(step);
        (periods > 0 && step <= self.seconds / 4 && is_on_time).then_some(periods)
    }
}

/// Whether two times are the same time of day, as far from the start or from the end of their months.
fn is_a_month_apart(earlier: u32, later: u32, step: u32) -> bool {
    let days = |wall: u32| {
        let date = Offset::UTC.to_datetime(Timestamp::from_second(wall.into()).ok()?).date();
        Some((date.day(), date.days_in_month() - date.day()))
    };
    let apart = later.wrapping_sub(earlier);
    (27 * DAY..32 * DAY).contains(&apart)
        && (apart % DAY).min(DAY - apart % DAY) <= HOUR.max(step)
        && days(earlier).zip(days(later)).is_some_and(|(one, other)| one.0 == other.0 || one.1 == other.1)
}
