//! A key's incidents in version 3, which adds the worst discovery. Times are epoch milliseconds.

use serde::{Deserialize, Serialize};

pub use crate::stored::v2::incident::{Displacement, Lulls, Naming, Opening, Peak, Phase, Watch};

#[derive(Serialize, Deserialize)]
pub struct Incidents {
    pub latest: Option<(u64, u64)>,
    pub course: Option<Course>,
}

#[derive(Serialize, Deserialize)]
pub struct Course {
    pub number: u64,
    pub phase: Phase,
    pub discoveries: u64,
    pub peak: Peak,
    pub worst: Worst,
    pub found_seq: u64,
    pub found_time: Option<i64>,
    pub is_wrong: bool,
    pub quiet: u8,
    pub quiet_since: Option<i64>,
    pub time: Option<i64>,
    pub step: Option<i64>,
    pub latest: Option<i64>,
    pub lasted: i64,
    pub displacement: Displacement,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Worst {
    pub seq: u64,
    pub time: Option<i64>,
    pub value: Option<f64>,
    pub expected: Option<f64>,
    pub band: Option<Band>,
    pub rate: Option<Rate>,
    pub z: Option<f64>,
    pub p: Option<f64>,
    pub e: Option<f64>,
    pub clfdr: Option<f64>,
    pub signal_rate: Option<f64>,
    pub barrier: Option<f64>,
    pub level: Option<f64>,
    pub capacity: Option<f64>,
}

#[derive(Serialize, Deserialize)]
pub struct Band {
    pub lower: f64,
    pub upper: f64,
}

#[derive(Serialize, Deserialize)]
pub struct Rate {
    pub per_second: f64,
    pub interval: f64,
}
