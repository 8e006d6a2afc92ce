//! A raw key's forecast in version 3.

use serde::{Deserialize, Serialize};

use super::time::SeriesClock;
pub use crate::stored::v2::forecast::{
    FirstDay, Histogram, Kind, Last, Peak, Peaks, Ranks, Regression, Shift as LevelShift,
    Switching as ShiryaevRoberts, Total,
};

/// A bfloat16, which is the upper half of an `f32`, in little-endian order.
pub type Half = [u8; 2];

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

#[derive(Default, Serialize, Deserialize)]
pub struct Behaviour {
    pub last: Option<f64>,
    pub rises: u16,
    pub mean_rise: f32,
    pub restarts: u16,
    pub dips: u16,
    pub is_drained: bool,
    pub calm: u32,
    pub is_timestamp: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Counter {
    pub last: Option<Total>,
    pub before_drop: Option<Total>,
    pub since_drop: u8,
    pub last_rate: f64,
    pub usual_seconds: f64,
    pub intervals: u16,
    pub booted: f64,
    pub on_time: u8,
}

#[derive(Serialize, Deserialize)]
#[expect(clippy::large_enum_variant, reason = "the large one is the usual one")]
pub enum Stage {
    Seeding(Vec<f64>),
    Tracking(Tracker),
    Still(Stillness),
}

/// A series that has only ever had one value.
#[derive(Serialize, Deserialize)]
pub struct Stillness {
    pub level: f64,
    pub events: u32,
    /// The milliseconds that its events took.
    pub watched: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Tracker {
    /// The forecasting model that it last learned with. Those of versions 1 and 2 count as 2.
    pub model: u8,
    /// How many of its `events` came under that model.
    pub age: u32,
    pub events: u32,
    pub baseline: Baseline,
    pub autocorrelation: Regression,
    pub scales: Scales,
    pub hourly: Hourly,
    pub change_point: ShiryaevRoberts,
    pub slow: SlowMeans,
    pub excursion: Option<Excursion>,
    pub since_excursion: u16,
    pub extremes: Extremes,
    pub envelope: Envelope,
    pub episodes: Episodes,
    pub jobs: Jobs,
    pub shape: Shape,
    pub ranks: Ranks,
}

#[derive(Serialize, Deserialize)]
pub struct Baseline {
    pub level: f64,
    pub seasons: Seasons,
    pub first_day: Option<FirstDay>,
    pub drift: f64,
    pub recent: f64,
    pub last: Last,
    pub shift: Option<LevelShift>,
}

#[derive(Serialize, Deserialize)]
pub struct Seasons {
    /// 48 slots from midnight on the wall clock for a working day, then 48 for a day of the weekend.
    pub days: Season,
    /// 168 slots from Thursday, each with what the days leave unexplained.
    pub week: Season,
    /// 60 slots for each of `metric.periods`.
    pub periods: Vec<Season>,
}

#[derive(Serialize, Deserialize)]
pub struct Season {
    pub indices: Indices,
    pub weight: Regression,
}

#[derive(Serialize, Deserialize)]
pub struct Indices {
    #[serde(with = "packed_slots")]
    pub slots: Vec<SeasonalIndex>,
    pub open: [Visit; 2],
}

/// One slot of a season, little-endian. From the top: 19 bits of an `f32`, then 5 that hold the visits, from 0 to 8,
/// plus 9 if the last was an outlier below, or 18 if above.
#[derive(Clone, Copy, Default)]
pub struct SeasonalIndex {
    pub bytes: [u8; 3],
}

impl SeasonalIndex {
    pub fn pack(usual: f32, outlier: Option<bool>, visits: u8) -> Self {
        let rounded = usual.to_bits().wrapping_add(1 << 12) >> 13 << 13;
        let [_, low, middle, high] = rounded.to_le_bytes();
        let side = outlier.map_or(0, |is_above| if is_above { 18 } else { 9 });
        Self { bytes: [low | (side + visits.min(8)), middle, high] }
    }

    pub fn usual(self) -> f32 {
        let [low, middle, high] = self.bytes;
        f32::from_le_bytes([0, low & 0xe0, middle, high])
    }

    /// Whether the last visit was above the usual, if it was an outlier.
    pub fn outlier(self) -> Option<bool> {
        Some(self.bytes[0] & 0x1f).filter(|&state| state >= 9).map(|state| state >= 18)
    }

    pub fn visits(self) -> u8 {
        (self.bytes[0] & 0x1f) % 9
    }
}

/// Stores the slots as one string of bytes. They are half of a snapshot, and one by one would take most of its time.
mod packed_slots {
    use serde::{Deserialize, Deserializer, Serializer, de};

    use super::SeasonalIndex;

    pub fn serialize<S: Serializer>(slots: &[SeasonalIndex], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(Vec::from_iter(slots.iter().map(|slot| slot.bytes)).as_flattened())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<SeasonalIndex>, D::Error> {
        match <&[u8]>::deserialize(deserializer)?.as_chunks() {
            (slots, []) => Ok(slots.iter().map(|&bytes| SeasonalIndex { bytes }).collect()),
            _ => Err(de::Error::custom("a seasonal index is cut short")),
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Visit {
    pub slot: i32,
    pub events: u16,
    pub is_calm: bool,
    pub is_believed: bool,
    pub mean: f32,
}

#[derive(Serialize, Deserialize)]
pub struct Scales {
    pub sizes: Residuals,
    pub events: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Residuals {
    /// Difference, innovation, deviation, remainder, from the level, and drift.
    pub by_kind: [f64; 6],
}

#[derive(Serialize, Deserialize)]
pub struct Hourly {
    pub noise: [Half; 24],
    pub hour: u8,
    pub events: u16,
    pub mean: f32,
}

#[derive(Default, Serialize, Deserialize)]
pub struct SlowMeans {
    pub mean: f64,
    pub winsorised: f32,
}

#[derive(Serialize, Deserialize)]
pub struct Excursion {
    pub began: Option<i64>,
    pub events: u16,
    pub peak: f64,
    pub jump: f64,
    pub roughness: f64,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Extremes {
    /// The largest of the innovation, the deviation, the remainder and the two slow means: below, and above.
    pub highest: [[[Half; 6]; 2]; 5],
    pub open: [[f32; 2]; 5],
    pub in_block: u32,
    pub in_cluster: u32,
    pub since_fade: u32,
}

/// The range of a key's values. Each pair is the negative of the lowest value, and the highest.
#[derive(Serialize, Deserialize)]
pub struct Envelope {
    pub range: [f64; 2],
    pub last_block: [f64; 2],
    pub block: [f64; 2],
    pub in_block: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Episodes {
    /// At most 24, oldest first.
    pub kept: Vec<Episode>,
}

/// An excursion that has ended. Here and in a job, a time is in seconds on the wall clock, modulo 2^32.
#[derive(Serialize, Deserialize)]
pub struct Episode {
    pub began: u32,
    pub peak: Half,
    pub events: u16,
}

#[derive(Serialize, Deserialize)]
pub struct Jobs {
    /// At most 12.
    pub known: Vec<Job>,
    pub deadline: Option<u32>,
    pub hidden_until: u32,
    pub overdue: Option<Overdue>,
}

#[derive(Serialize, Deserialize)]
pub struct Job {
    pub began: u32,
    pub period: Period,
    pub peak: f32,
    pub events: u16,
    pub runs: u16,
    pub skipped: u8,
    /// A bit for each day of the week on which it has skipped a run. The lowest is Thursday.
    pub days_off: u8,
    pub is_proven: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Period {
    /// 0 for a calendar month. Under model 2, 1 and 2 stand for the first and second of `metric.periods`.
    pub seconds: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Overdue {
    pub peak: f32,
    pub runs: u16,
    pub events_left: u8,
}

#[derive(Serialize, Deserialize)]
pub struct Shape {
    pub quantum: f64,
    pub repeat_share: f32,
    pub tail_shares: [f32; 3],
    pub volatility: [f32; 2],
    pub volatility_spread: f32,
    pub repeats: RunLength,
    pub one_sided: RunLength,
    pub was_above: bool,
}

#[derive(Serialize, Deserialize)]
pub struct RunLength {
    pub length: u32,
    pub longest: f32,
    pub mean: f32,
    pub ended: u8,
}
