//! Problems: the records of the evidence topic, and of the state that joins them. Times are epoch milliseconds.

use serde::{Deserialize, Serialize};

/// The labels of `problem.within` that a series has.
pub type ScopeLabels = Vec<(String, String)>;

/// What a partition tells the joiner: a record of the evidence topic.
#[derive(Serialize, Deserialize)]
pub struct Bulletin {
    pub partition: i32,
    /// The partition's watermark. Absent if it has none, or has nothing new to say of it.
    pub watermark: Option<i64>,
    /// Whether it had next to nothing left to read. It says so at most once a second.
    pub is_caught_up: bool,
    /// Whether it has just been restored. Its clues then tell of each open incident again.
    pub is_restored: bool,
    pub clues: Vec<Clue>,
}

/// Something that has happened to one series.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Clue {
    pub scope: ScopeLabels,
    pub entity: String,
    pub is_of_host: bool,
    pub key: String,
    pub part: Part,
    /// The event time by which it could be known.
    pub time: i64,
    /// The series' step, and its `problem.after`.
    pub step: i64,
    pub after: i64,
    pub news: News,
}

/// What a series can do for a problem.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Part {
    Explains,
    /// Together with its entity's other series.
    Opens,
    OpensAlone,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum News {
    /// The series exists.
    Present,
    Suspicious(Reading),
    /// An incident is open. A silence has the time of its last event.
    Opened {
        silent_since: Option<i64>,
    },
    Closed {
        outcome: Outcome,
        ended: i64,
    },
    /// The partition's incidents count as open only if they are told of again. This news is of no one series.
    Lapsed,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Outcome {
    Recovered,
    Shifted,
    Silent,
    Forgotten,
}

/// A point that may be a fault.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Reading {
    /// Its own time, which may be before the clue's.
    pub time: i64,
    pub log_odds: f64,
    /// Its distance from the forecast, in the series' usual distances.
    pub size: f64,
    pub is_discovery: bool,
    pub opens_incident: bool,
    pub is_up: Option<bool>,
    /// A raw value and its forecast.
    pub values: Option<(f64, f64)>,
    pub is_rate: bool,
    pub unit: String,
}

/// A bulletin's clues that wait for other partitions.
#[derive(Debug, Serialize, Deserialize)]
pub struct Batch {
    /// Its place among the bulletins.
    pub arrival: u64,
    pub partition: i32,
    pub clues: Vec<Clue>,
}

/// The entities that have one value of `problem.within`.
#[derive(Default, Serialize, Deserialize)]
pub struct Scope {
    pub labels: ScopeLabels,
    pub ledger: Ledger,
    pub near_misses: NearMisses,
    /// The times that an entity's explaining series went clearly wrong, with no problem to explain.
    pub stirrings: NearMisses,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Ledger {
    /// A hash of the settings that it is under.
    pub terms: u64,
    pub rule: Option<super::Rule>,
}

/// A fading count of the candidates that came to nothing.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct NearMisses {
    pub count: f64,
    pub latest: i64,
    /// Whether the latest is still to be counted.
    pub is_pending: bool,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Entity {
    pub name: String,
    pub is_host: bool,
    /// Up to three of its series that can open a problem together: each key's hash, and until when it counts.
    pub openers: Vec<(u64, i64)>,
    pub near_misses: NearMisses,
    /// The problems that it is in, and whether it is affected in each, or only a suspect.
    pub problems: Vec<(u64, bool)>,
    pub spell: Option<Spell>,
}

/// An entity's latest stretch of trouble.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Spell {
    pub problem: u64,
    pub began: i64,
    pub latest: i64,
}

/// A series that is suspicious, or lately was.
#[derive(Debug, Serialize, Deserialize)]
pub struct Lead {
    pub symptom: Symptom,
    pub partition: i32,
    pub part: Part,
    pub step: i64,
    pub after: i64,
    /// The times and the log odds of its last three clues, oldest first.
    pub recent: Vec<(i64, f64)>,
    /// The own time of its latest point.
    pub latest: i64,
    /// Its furthest distance from the forecast.
    pub furthest: f64,
    /// The forecast when its run began.
    pub baseline: f64,
    /// Whether it has gone wrong both ways since it was last right for long.
    pub has_reversed: bool,
    pub has_open_incident: bool,
    /// Whether the open incident is a silence.
    pub is_silent: bool,
    /// Whether that incident was not told of again after a restore.
    pub has_lapsed: bool,
    /// Its incidents that no problem has counted yet, and whether the present one is among all those.
    pub uncounted: u32,
    pub is_counted: bool,
    /// The problem that it is part of.
    pub problem: Option<u64>,
    /// If it has since gone wrong anew, and so may open another: how it ended in that one.
    pub escalation: Option<(i64, Outcome)>,
    /// When it was last wrong, and how it ended.
    pub ended: i64,
    pub outcome: Outcome,
    /// How long it must be right before its problem can close.
    pub quiet: i64,
    /// When it is next to be looked at, unless its incident is open.
    pub until: i64,
    /// When it was last wrong in a problem that has closed.
    pub recovered: Option<i64>,
}

/// How a series shows a fault.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Symptom {
    pub key: String,
    pub can_open: bool,
    pub is_silence: bool,
    pub started: i64,
    /// Its worst point, but with the highest log odds and size of any.
    pub worst: Reading,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Suspect {
    pub entity: String,
    pub is_host: bool,
    /// The most telling first.
    pub series: Vec<Symptom>,
}

/// The candidate that the ledger took, which opened a problem.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Trigger {
    pub at: i64,
    pub entity: String,
    /// Its most suspicious series.
    pub key: String,
    pub is_silence: bool,
    /// Whether that was weighed together with the entity's other series.
    pub is_pooled: bool,
    /// The ledger's alpha.
    pub alpha: f64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Problem {
    pub name: String,
    pub labels: ScopeLabels,
    /// The entity that it opened with.
    pub opener: String,
    pub trigger: Trigger,
    /// Whether it has had an `updated` record.
    pub is_updated: bool,
    pub at: i64,
    pub started: i64,
    /// The step of the series that opened it.
    pub step: i64,
    /// Until when it takes entities, and the latest that this can become.
    pub young_until: i64,
    pub young_at_most: i64,
    /// Of the series that have let go of it, the last one's end and outcome.
    pub ending: Option<(i64, Outcome)>,
    pub suspects: Vec<Suspect>,
    pub entities: u64,
    /// The entities that have a series which could have opened it.
    pub affected: u64,
    pub incidents: u64,
    pub clfdr: f64,
    pub capacity: f64,
    pub estimated_fdr: f64,
}
