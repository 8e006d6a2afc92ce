//! The indicators' state in version 3: a log of entries. Times are epoch milliseconds, and lengths milliseconds.
//!
//! Hashes are arrays of little-endian bytes, which take less room than postcard's numbers.

use serde::{Deserialize, Serialize};

pub type Hash = [u8; 8];

#[derive(Serialize, Deserialize)]
pub enum Entry<'a> {
    /// A member's new sample.
    Sample(#[serde(borrow)] Contribution<'a>, Arrival),
    /// A target, and the first and last times of its latest run of reports.
    Target(Hash, u32, u32),
    /// The targets whose last report was before this time are gone.
    TargetsDropped(i64),
    /// A group as it stands, without its members.
    Group(&'a str, Header),
    /// A member of the group that the last `Group` named, whole.
    Member(Member<'a>),
    /// The group that the last `Group` named has closed the step at this time, and has or has not given up on members.
    Closed(i64, bool),
    /// The group that the last `Group` named is gone.
    Freed,
    Clock(Clock),
    /// Each indicator's name and id.
    Roster(Vec<(&'a str, u64)>),
}

/// A sample on its way to a group, here and in the repartition topic. An absent part is that of the last sample.
#[derive(Serialize, Deserialize)]
pub struct Contribution<'a> {
    #[serde(borrow)]
    pub group: Option<GroupName<'a>>,
    pub cell: Option<Cell<'a>>,
    pub report: Option<Report>,
    pub series: Hash,
    pub counts: Counts,
    /// How long before its time it began to be counted, or 0.
    pub age: u32,
    pub reading: Reading<'a>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct GroupName<'a> {
    pub indicator: Hash,
    pub step: u32,
    /// The key of the series that the group computes.
    pub key: &'a str,
}

/// The members of one selector whose values are aggregated first.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Cell<'a> {
    pub leaf: u8,
    /// The range of the selector, or 0.
    pub range: u32,
    /// The labels that are kept for now, and are not the group's. They are spelt as in a key.
    pub labels: &'a str,
    /// Little-endian doubles: a bucket's `le`, or the bounds of a whole histogram.
    pub bounds: &'a [u8],
    pub is_one_bucket: bool,
}

/// Word that a target has reported at some time.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub target: Hash,
    pub sender: [u8; 4],
    pub time: i64,
}

/// What a series counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Counts {
    /// Whether each sample is the amount of one interval, and not a total.
    pub deltas: bool,
    /// Whether it counts seconds or the sum of observations, and not events.
    pub amounts: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Reading<'a> {
    Number(f64),
    /// The number of observations, and the bytes of their `Buckets`.
    Histogram(f64, &'a [u8]),
    /// The series is alive, and has no value.
    Nothing,
    End,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Buckets {
    /// A count for each of the cell's bounds, and one above them.
    Explicit(Vec<u64>),
    /// As in OTLP. Each side has its offset.
    Exponential { scale: i32, zeros: u64, positive: (i32, Vec<u64>), negative: (i32, Vec<u64>) },
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Arrival {
    /// Its time was near the wall clock's.
    Live,
    Historic,
}

/// A group's state, apart from its members.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Header {
    pub indicator: u64,
    pub step: u32,
    /// The step to close next, and whether any has been.
    pub next: i64,
    pub has_closed: bool,
    /// `Clock::elapsed` at its last sample.
    pub heard: i64,
    /// What is added to the wait for members that lag, and until which step.
    pub lag: i64,
    pub lag_until: i64,
    /// By how many the recent samples for closed steps outnumber the others.
    pub late_run: u32,
    /// The mean number of events behind its values, and how many values that is of.
    pub usual_events: f64,
    pub values: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Member<'a> {
    #[serde(borrow)]
    pub cell: Option<Cell<'a>>,
    pub series: Hash,
    pub target: Hash,
    pub counts: Counts,
    pub birth: Birth,
    pub since: i64,
    pub reached: i64,
    pub interval: u32,
    pub progress: [u32; 2],
    pub is_excused: bool,
    pub is_regular: bool,
    /// The time of the first sample, and all their bytes, as `engine/indicators/samples.rs` lays them out.
    pub samples: (i64, &'a [u8]),
}

/// Whether a new member's total is known to have started from 0.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Birth {
    /// No step has seen the member yet.
    Unjudged,
    /// It was 0 before its first sample.
    FromZero,
    Unknown,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Clock {
    /// The event time that has passed in the partition, less its leaps.
    pub elapsed: i64,
    /// `elapsed` when idle targets were last dropped.
    pub swept: i64,
}
