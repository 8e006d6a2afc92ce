//! The points that the page keeps of a suspicious key. No decision depends on them.

use serde::{Deserialize, Serialize};

/// A piece of an excerpt: a record of the state topic.
#[derive(Serialize, Deserialize)]
pub struct Chunk {
    pub slot: u32,
    /// The XXH3 of its key.
    pub key: u64,
    pub ledger: u32,
    pub points: Vec<Point>,
}

/// One point of a chart. A number that does not apply is NaN.
#[derive(Serialize, Deserialize)]
pub struct Point {
    pub seq: u64,
    pub time: Option<i64>,
    pub value: f64,
    pub expected: f64,
    /// The rate and its forecast; the band's reach below and above; z, p, e and the Clfdr; the signal rate, the
    /// barrier, the level and the capacity.
    pub numbers: [f32; 12],
    pub skipped: u16,
    /// Positions in `Why::ALL` and in `BASES`, in `web/point.rs`.
    pub reason: u8,
    pub basis: u8,
    pub is_counted: bool,
    pub continues: bool,
    pub is_brief: bool,
}
