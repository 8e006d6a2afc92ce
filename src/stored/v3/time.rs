//! Event time in version 3. Times are epoch milliseconds, and a sender is its hash.

use serde::{Deserialize, Serialize};

use super::incident::Lulls;

#[derive(Serialize, Deserialize)]
pub struct Clock {
    pub now: Option<i64>,
    pub started: i64,
    pub swept: i64,
    pub feeds: Vec<Feed>,
    pub lulls: Vec<Lulls>,
}

#[derive(Serialize, Deserialize)]
pub struct Feed {
    pub watermark: Watermark,
    pub lead_when_heard: Option<i64>,
    pub lead_when_drained: Option<i64>,
    pub carried: Option<i64>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Watermark {
    pub now: Option<i64>,
    pub strides: [f32; 8],
    pub last: Option<(u32, i64)>,
    pub reports: u8,
    pub round: Roll,
    pub earlier: [Roll; 2],
    pub senders: u64,
    pub term: Roll,
    pub term_began: i64,
    pub term_rounds: u8,
    pub laps: u8,
    pub ahead: Roll,
    pub lap: i64,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Roll {
    /// Each sender and its time, as differences from the pair before.
    pub differences: Vec<(u32, i64)>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct SeriesClock {
    pub latest: Option<i64>,
    pub waits: [f32; 8],
    pub leap: [i64; 2],
    pub since_leap: u16,
    pub late_run: u32,
    pub late_since: i64,
}
