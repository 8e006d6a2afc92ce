//! Version 3. What it has in common with version 2 it takes from there.

pub mod chart;
pub mod forecast;
pub mod incident;
pub mod indicators;
pub mod problems;
pub mod time;

use serde::{Deserialize, Serialize};

pub use super::v2::{
    Binding, Faded, Fading, Filter, Kernel, Learner, Levels, Mark, Null, NullFit, Piles, Position, Rule,
    RunningNull, Scores, SerialTest,
};

/// The record that says which other records make up the state.
#[derive(Serialize, Deserialize)]
pub struct Head {
    pub binding: Binding,
    pub position: Position,
    /// The topic that holds the decisions. Version 1 did not say.
    pub output: Option<String>,
    /// How many heads have been written in version 2 or later.
    pub commits: u64,
    pub first_chunk: u64,
    pub next_chunk: u64,
    pub slots: u32,
    pub profiles: u32,
    /// The sum of a mark for each slot, which shows a missing or stale snapshot.
    pub snapshot_digest: u64,
    pub first_ledger: u64,
    pub highest_ledger: u64,
    pub clock: time::Clock,
    /// The chunks of the indicators' log.
    pub indicator_chunks: std::ops::Range<u64>,
    /// The sum of the hashes of the records of problems.
    pub problem_digest: u64,
    pub imported: Option<Imported>,
}

/// What imports have taught a partition.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Imported {
    /// The times of the imported points, and the number of slots after the last import. Live points that repeat those
    /// are left out.
    pub times: std::ops::Range<i64>,
    pub slots: u32,
    /// The imports' first ledger, until the operator has taken over. Nobody has seen its decisions or incidents.
    pub unpublished_ledger: Option<u64>,
    /// The latest import's source, and the times for which that has been read.
    pub read: Option<(u64, std::ops::Range<i64>)>,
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
    pub watch: Option<incident::Watch>,
}

#[derive(Serialize, Deserialize)]
pub struct Stream {
    pub seq: u64,
    pub tested: u32,
    /// Whether the ledger is charged by incident. Until then it counts every discovery, as in version 1.
    pub is_by_incident: bool,
    /// Absent while it is empty.
    pub ledger: Option<Ledger>,
    pub measured: Option<Measured>,
    pub null: Option<RunningNull>,
    pub scores: Option<Scores>,
}

#[derive(Serialize, Deserialize)]
pub struct Ledger {
    pub rule: Rule,
    pub levels: Option<Levels>,
    pub incidents: incident::Incidents,
    pub signal_rate: f64,
    /// The discoveries that the rule's own count leaves out.
    pub uncharged: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Measured {
    pub forecast: Option<forecast::Forecast>,
    pub behaviour: forecast::Behaviour,
    pub totals: Option<Totals>,
}

#[derive(Serialize, Deserialize)]
pub struct Totals {
    pub sum: f64,
    pub count: f64,
    pub clock: time::SeriesClock,
    pub has_restarted: bool,
}
