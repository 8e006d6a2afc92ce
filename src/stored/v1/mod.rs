//! Version 1. It is released, so nothing here may change: the order of fields is the layout.

pub mod forecast;

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct Head {
    pub binding: Binding,
    pub next_offset: i64,
    pub first_chunk: u64,
    pub next_chunk: u64,
    pub slots: u32,
    pub profiles: u32,
    pub snapshot_digest: u64,
    pub first_ledger: u64,
    pub highest_ledger: u64,
    pub clock: IdleClock,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Binding {
    pub topic: String,
    pub topic_id: u128,
    pub partitions: i32,
}

#[derive(Serialize, Deserialize)]
pub struct IdleClock {
    pub now: Option<i64>,
    pub started: i64,
    pub swept: i64,
    pub recent: [i64; 8],
    pub observed: u64,
}

/// A snapshot.
#[derive(Serialize, Deserialize)]
pub struct Slot {
    pub name: String,
    pub ledger: u64,
    pub last_seen: i64,
    pub profile: u32,
    pub covers: u64,
    pub stream: Option<Stream>,
}

#[derive(Serialize, Deserialize)]
pub struct Stream {
    pub seq: u64,
    pub tested: u32,
    pub rule: Rule,
    pub levels: Option<Levels>,
    pub incidents: Incidents,
    pub forecast: Option<forecast::Forecast>,
    pub null: Option<RunningNull>,
    pub null_fit: NullFit,
    pub learner: Learner,
}

#[derive(Serialize, Deserialize)]
pub struct Rule {
    pub clock: u32,
    pub barrier: f64,
    pub discoveries: u64,
    /// In units of 1e-15.
    pub spent: u128,
    /// The clock and the Clfdr of each recent event under the ceiling.
    pub window: Option<Vec<(u32, f64)>>,
}

#[derive(Serialize, Deserialize)]
pub struct Levels {
    pub clock: u64,
    pub discoveries: u64,
    pub found_at: Vec<u64>,
}

#[derive(Serialize, Deserialize)]
pub struct Incidents {
    pub latest: Option<(u64, u64)>,
}

#[derive(Serialize, Deserialize)]
pub struct RunningNull {
    pub values: Vec<f64>,
    pub fresh: u16,
    pub estimate: Option<Null>,
}

#[derive(Serialize, Deserialize)]
pub struct Null {
    pub mean: f64,
    pub sd: f64,
}

#[derive(Serialize, Deserialize)]
pub struct NullFit {
    pub seen: u16,
    pub sides: [[u16; 2]; 2],
    pub misfits: bool,
}

#[derive(Serialize, Deserialize)]
#[expect(clippy::large_enum_variant, reason = "the large one is the usual one")]
pub enum Learner {
    Adaptive(Filter),
    Kernel(Kernel),
    None,
}

#[derive(Serialize, Deserialize)]
pub struct Filter {
    pub rates: [[f32; 16]; 7],
    pub shapes: [[f32; 24]; 2],
    pub leans: [f32; 8],
}

#[derive(Serialize, Deserialize)]
pub struct Kernel {
    pub past: Vec<f64>,
    pub age: u32,
    pub bandwidth: f64,
    pub cut: f64,
}
