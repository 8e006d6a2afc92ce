//! A raw key's forecast in version 3.

use serde::{Deserialize, Serialize};

use super::time::SeriesClock;
pub use crate::stored::v2::forecast::*;

#[derive(Serialize, Deserialize)]
pub struct Forecast {
    pub kind: Kind,
    pub clock: SeriesClock,
    pub counter: Counter,
    pub last_value: f64,
    pub wild_run: u8,
    pub has_restarted: bool,
    pub stage: Stage,
}

#[derive(Serialize, Deserialize)]
pub struct Behaviour {
    pub last: Option<f64>,
    pub has_risen: bool,
    pub rises: u16,
    pub restarts: u16,
    pub dips: u16,
}
