//! Event time: which timestamps to believe. `README.md` in this folder has the rules.
//!
//! Each event has a `sender`. A `watermark` is the time that the senders have reached together, and a partition's
//! `clock` measures silence and idleness by it. A `series_clock` says whether one series' point is late.

mod clock;
mod lulls;
mod roll;
mod sender;
mod series_clock;
mod steps;
#[cfg(test)]
mod tests;
mod watermark;

pub use clock::{Advance, Outlook, PartitionClock};
pub use sender::{RESOURCE_PREFIX, Sender};
pub use series_clock::{Arrival, SeriesClock, TIME_LIMIT};

pub const MINUTE: i64 = 60_000;

/// An event's times, in epoch milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Timing {
    pub time: Option<i64>,
    /// When the total or the amount began to be counted, if that is news to its series.
    pub start: Option<i64>,
    /// When the partition takes the key to have been seen, which for a late event is the watermark.
    pub seen: Option<i64>,
}

impl Timing {
    pub fn at(time: Option<i64>) -> Self {
        Self { time, ..Self::default() }
    }

    /// Whether a total began anew after its `latest` point. A source that says so at every point is not believed, so
    /// `said_so` keeps whether the last point did.
    pub fn is_restart(&self, latest: Option<i64>, said_so: &mut bool) -> bool {
        let says_so = latest.is_some() && self.start > latest;
        !std::mem::replace(said_so, says_so) && says_so
    }
}
