//! A raw key's forecast in version 2.

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct Forecast {
    pub kind: Kind,
    pub clock: Clock,
    pub counter: Counter,
    pub last_value: f64,
    pub wild_run: u8,
    pub stage: Stage,
}

#[derive(Serialize, Deserialize)]
pub enum Kind {
    Gauge,
    Counter,
    Delta,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Behaviour {
    pub last: Option<f64>,
    pub last_time: Option<i64>,
    pub rises: u16,
    pub restarts: u16,
    pub dips: u16,
}

#[derive(Serialize, Deserialize)]
pub struct Clock {
    pub latest: Option<i64>,
    pub waits: [f32; 8],
    pub leap: [i64; 2],
    pub since_leap: u16,
    pub late_run: u16,
}

#[derive(Serialize, Deserialize)]
pub struct Counter {
    pub last: Option<Total>,
    pub before_drop: Option<Total>,
    pub since_drop: u8,
    pub last_rate: f64,
    pub usual_seconds: f64,
    pub intervals: u16,
}

#[derive(Serialize, Deserialize)]
pub struct Total {
    pub value: f64,
    pub time: Option<i64>,
}

#[derive(Serialize, Deserialize)]
#[expect(clippy::large_enum_variant, reason = "the large one is the usual one")]
pub enum Stage {
    Seeding(Vec<f64>),
    Tracking(Tracker),
}

#[derive(Serialize, Deserialize)]
pub struct Tracker {
    pub events: u32,
    pub baseline: Baseline,
    pub autocorrelation: Regression,
    pub scales: Scales,
    pub switching: Switching,
    pub excursion: Option<Excursion>,
    pub since_excursion: u16,
    pub extremes: Extremes,
    pub episodes: Episodes,
    pub habits: Habits,
    pub ranks: Ranks,
}

#[derive(Serialize, Deserialize)]
pub struct Baseline {
    pub level: f64,
    pub seasons: Seasons,
    pub first_day: Option<FirstDay>,
    pub drift: f64,
    pub recent: f64,
    pub unseasoned: f64,
    pub last: Last,
    pub shift: Option<Shift>,
}

#[derive(Serialize, Deserialize)]
pub struct FirstDay {
    pub origin: f64,
    pub elapsed: f64,
}

#[derive(Serialize, Deserialize)]
pub struct Last {
    pub value: f64,
    pub deviation: f64,
    pub season: f64,
    /// Four bits, from the highest: a day's season was used, its own kind of day's, the week's; it was a weekend.
    pub source: u8,
}

#[derive(Serialize, Deserialize)]
pub struct Shift {
    pub by: f64,
    pub events: u32,
    pub is_in_level: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Seasons {
    /// 48 slots from midnight on the wall clock for a working day, then 48 for a day of the weekend.
    pub days: Season,
    /// 336 slots from Thursday, each with the day's season in it.
    pub week: Season,
    /// 60 slots for each of `metric.periods`.
    pub periods: Vec<Season>,
}

#[derive(Serialize, Deserialize)]
pub struct Season {
    pub profile: Profile,
    pub weight: Regression,
}

#[derive(Serialize, Deserialize)]
pub struct Regression {
    pub covariance: f32,
    pub variance: f32,
}

#[derive(Serialize, Deserialize)]
pub struct Profile {
    #[serde(with = "packed_slots")]
    pub slots: Vec<Slot>,
    pub open: [Visit; 2],
}

/// A seasonal index. From the top: 24 bits of an `f32`, 2 unused, "an outlier came last", "it was above", and 4 of
/// visits.
pub struct Slot {
    pub bits: u32,
}

/// Stores the slots as one string of little-endian bytes. They are half of a snapshot, and one by one would take most
/// of its time.
mod packed_slots {
    use serde::{Deserialize, Deserializer, Serializer, de};

    use super::Slot;

    pub fn serialize<S: Serializer>(slots: &[Slot], serializer: S) -> Result<S::Ok, S::Error> {
        let words: Vec<_> = slots.iter().map(|slot| slot.bits.to_le_bytes()).collect();
        serializer.serialize_bytes(words.as_flattened())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Slot>, D::Error> {
        match <&[u8]>::deserialize(deserializer)?.as_chunks() {
            (words, []) => Ok(words.iter().map(|&word| Slot { bits: u32::from_le_bytes(word) }).collect()),
            _ => Err(de::Error::custom("a slot is cut short")),
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Visit {
    pub slot: i32,
    pub events: u16,
    pub is_calm: bool,
    pub mean: f32,
    pub prior: Option<f32>,
}

#[derive(Serialize, Deserialize)]
pub struct Scales {
    pub sizes: Errors,
    pub squares: Errors,
    pub events: u32,
    pub hourly: [f32; 24],
    pub hourly_peaks: [f32; 24],
    pub open_peak: f32,
    pub open_hour: u8,
}

#[derive(Serialize, Deserialize)]
pub struct Errors {
    /// Step, innovation, deviation, smoothed, unseasoned, residual, level and drift.
    pub by_kind: [f64; 8],
}

#[derive(Default, Serialize, Deserialize)]
pub struct Switching {
    pub odds: [[f32; 8]; 2],
    pub last: f32,
}

#[derive(Serialize, Deserialize)]
pub struct Excursion {
    pub began: Option<i64>,
    pub events: u8,
    pub peak: f64,
    pub jump: f64,
    pub mean: f64,
    pub roughness: f64,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Extremes {
    /// The largest innovation, deviation, smoothed, unseasoned and level errors: below, and above.
    pub highest: [[[f32; 6]; 2]; 5],
    pub open: [[f32; 2]; 5],
    pub open_events: u16,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Episodes {
    /// At most 24.
    pub kept: Vec<Episode>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Episode {
    /// Seconds on the wall clock.
    pub began: u32,
    pub ended: u32,
    pub peak: f32,
    pub events: u8,
    /// From 0: hourly, daily, weekly, monthly, then each of `metric.periods`.
    pub schedule: u8,
    pub repeats: u8,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Habits {
    pub quantum: f64,
    pub zero_share: f32,
    pub repeat_share: f32,
    /// The shares of innovations past 3, 5 and 10 scales.
    pub tail_shares: [f32; 3],
    pub excursion_rate: f32,
    pub excursion_share: f32,
    pub volatility: [f32; 2],
    pub volatility_spread: f32,
    pub repeats: Run,
    pub one_sided: Run,
    pub was_above: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Run {
    pub length: u32,
    pub longest: f32,
}

#[derive(Serialize, Deserialize)]
pub struct Ranks {
    pub bulk: Histogram,
    pub tails: [Peaks; 2],
}

#[derive(Serialize, Deserialize)]
pub struct Histogram {
    pub counts: [[u16; 32]; 2],
}

#[derive(Serialize, Deserialize)]
pub struct Peaks {
    pub peaks: [Peak; 12],
    pub count: u8,
    pub events: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Peak {
    pub height: f32,
    pub born: u32,
}
