//! A raw key's forecast in version 1.

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct Forecast {
    #[serde(with = "postcard::fixint::le")]
    pub events: u64,
    pub clock: Clock,
    pub counter: Counter,
    pub flat: Flat,
    pub grain: Grain,
    pub baseline: Baseline,
    pub noise: Noise,
    pub errors: Ranks,
    pub deviations: Ranks,
    pub steady_errors: Histogram,
    pub records: Records,
    pub runs: Runs,
    pub shift: Shift,
    pub recent_z: f64,
}

#[derive(Serialize, Deserialize)]
pub struct Clock {
    pub latest: Option<i64>,
    pub leap: Option<i64>,
    pub late_run: u8,
    /// The usual milliseconds between events, or 0.
    pub step: f64,
}

#[derive(Serialize, Deserialize)]
pub struct Counter {
    pub reading: Option<f64>,
}

#[derive(Serialize, Deserialize)]
pub struct Flat {
    /// The first value and the latest.
    pub line: Option<[f64; 2]>,
    /// Up to 2, the key is flat and the rest of its forecast has learned nothing.
    pub changes: u8,
    /// Events since the last change.
    #[serde(with = "postcard::fixint::le")]
    pub steady: u64,
    /// Whether its warm-up is over.
    pub known: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Grain {
    pub previous: Option<f64>,
    /// The quantisation step.
    pub smallest: f64,
}

#[derive(Serialize, Deserialize)]
pub struct Baseline {
    pub level: f64,
    pub trend: f64,
    #[serde(with = "postcard::fixint::le")]
    pub events: u32,
    pub first_day: Option<FirstDay>,
    /// 48 slots from midnight on the wall clock, as distances from the level.
    pub day: Profile,
    pub daily_range: f64,
    /// The day again, in 288 slots.
    pub detail: Profile,
    /// 336 slots from Thursday, each with the day's season in it.
    pub week: Profile,
    /// 60 slots for each of `metric.periods`.
    pub others: Vec<Profile>,
    /// The weights of the day, its detail, the week and the others.
    pub seasons: Blend<5>,
    pub first_weekend: FirstWeekend,
}

#[derive(Serialize, Deserialize)]
pub struct FirstDay {
    /// What the profiles are measured from, until a day has passed.
    pub origin: f64,
    pub elapsed: f64,
}

#[derive(Serialize, Deserialize)]
pub enum FirstWeekend {
    Ahead,
    Unmeasured,
    Measured { offset: f64, shown: f64 },
    Over,
}

#[derive(Serialize, Deserialize)]
pub struct Profile {
    pub slots: Vec<Slot>,
    pub open: [Visit; 2],
}

#[derive(Serialize, Deserialize)]
pub struct Slot {
    pub usual: f32,
    pub previous: f32,
    pub visits: u8,
}

#[derive(Serialize, Deserialize)]
pub struct Visit {
    #[serde(with = "postcard::fixint::le")]
    pub slot: i64,
    #[serde(with = "postcard::fixint::le")]
    pub events: u32,
    pub mean: f64,
    pub prior: f64,
}

#[derive(Serialize, Deserialize)]
#[serde(
    bound = "[f64; N]: Serialize + serde::de::DeserializeOwned, [[f64; N]; N]: Serialize + serde::de::DeserializeOwned"
)]
pub struct Blend<const N: usize> {
    pub weights: [f64; N],
    pub products: [[f64; N]; N],
    pub targets: [f64; N],
}

#[derive(Serialize, Deserialize)]
pub struct Noise {
    #[serde(with = "postcard::fixint::le")]
    pub events: u32,
    /// The last distance from the baseline, and the means of the last 3 and 12.
    pub recent: [f64; 3],
    pub centre: f64,
    pub drift: f64,
    pub memory: Blend<4>,
    /// The mean distance from the centre.
    pub spread: f64,
    /// The mean size of the one-step error.
    pub size: f64,
    pub recent_sizes: [f64; 2],
    pub hourly: Profile,
    pub sizing: Blend<4>,
}

#[derive(Serialize, Deserialize)]
pub struct Ranks {
    pub bulk: Histogram,
    /// Below, and above.
    pub tails: [Peaks; 2],
}

#[derive(Serialize, Deserialize)]
pub struct Histogram {
    /// A score `s` lies in bin `32 (1 + s / (2 + |s|))`.
    pub counts: [[Count; 32]; 2],
}

#[derive(Serialize, Deserialize)]
pub struct Count(#[serde(with = "postcard::fixint::le")] pub u16);

#[derive(Serialize, Deserialize)]
pub struct Peaks {
    /// Highest first.
    pub peaks: [Peak; 12],
    pub count: u8,
    #[serde(with = "postcard::fixint::le")]
    pub events: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Peak {
    pub height: f64,
    #[serde(with = "postcard::fixint::le")]
    pub born: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Records {
    /// The peaks of the negated values, and of the values.
    pub sides: [Peaks; 2],
}

#[derive(Serialize, Deserialize)]
pub struct Runs {
    pub unrest: f64,
    pub lean: f64,
    pub latest_z: f64,
}

#[derive(Serialize, Deserialize)]
pub struct Shift {
    #[serde(with = "postcard::fixint::le")]
    pub events: u32,
    pub offset: f64,
    pub way_back: f64,
    #[serde(with = "postcard::fixint::le")]
    pub way_back_events: u32,
}
