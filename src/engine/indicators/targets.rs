//! Since when each target has been reporting. That tells a newly created counter from one that is only new to us.
//!
//! Every partition knows every target, so an entry is small: its times are tenths of a second, and wrap.

use foldhash::HashMap;

use crate::stored::current::indicators::{Hash, Report};

/// The longest pause within a target's run of reports.
const LONGEST_PAUSE: i32 = 15 * 600;
/// How far apart the times of one scrape's points may be.
const ONE_SCRAPE: i32 = 5;
/// The longest run. The start of a longer one is moved up, so that the difference never wraps.
const LONGEST_RUN: i32 = 30 * 24 * 36_000;

/// For each target, the first and the last time of its latest run of reports.
#[derive(Debug, Default)]
pub struct Targets(pub HashMap<Hash, (u32, u32)>);

fn tenths(time: i64) -> u32 {
    time.div_euclid(100) as u32
}

fn since(earlier: u32, later: u32) -> i32 {
    later.wrapping_sub(earlier).cast_signed()
}

impl Targets {
    /// Notes a report, and returns the target's run.
    pub fn hear(&mut self, report: Report) -> (u32, u32) {
        let time = tenths(report.time);
        let (first, last) = self.0.entry(report.target).or_insert((time, time));
        if since(*last, time) > LONGEST_PAUSE || since(time, *first) > LONGEST_PAUSE {
            (*first, *last) = (time, time);
        } else if since(*last, time) > 0 {
            (*first, *last) = (time.wrapping_sub(since(*first, time).min(LONGEST_RUN).cast_unsigned()), time);
        } else if since(time, *first) > 0 {
            *first = time;
        }
        (*first, *last)
    }

    /// Whether the target had been reporting before the scrape at `time`, with no long pause since.
    pub fn was_reporting(&self, target: Hash, time: i64) -> bool {
        let time = tenths(time);
        self.0.get(&target).is_some_and(|&(first, last)| {
            since(first, time) > ONE_SCRAPE && since(last, time) <= LONGEST_PAUSE
        })
    }

    pub fn drop_idle(&mut self, before: i64) {
        self.0.retain(|_, (_, last)| since(tenths(before), *last) >= 0);
        self.0.shrink_to_fit();
    }
}
