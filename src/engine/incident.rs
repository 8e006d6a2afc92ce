//! An incident, as its two records give it: one when it opens, and one when it closes.

use super::{Label, Labels, Series, Shape};
use crate::stats::{IncidentPeak, Worst};
use crate::stored::current::incident as stored;
use crate::stored::stored_as;

/// A stretch in which a key was wrong or silent. Each method gives the incident record's field of the same name.
#[derive(Clone, Debug, PartialEq)]
pub struct Incident {
    pub(crate) key: String,
    pub(crate) naming: Naming,
    pub(crate) ledger: u64,
    pub(crate) number: u64,
    pub(crate) kind: IncidentKind,
    /// How it ended. Absent while it is open.
    pub(crate) outcome: Option<Outcome>,
    pub(crate) started: Option<i64>,
    pub(crate) ended: Option<i64>,
    /// Its surest and its worst discovery. Both are absent for a silence.
    pub(crate) peak: Option<IncidentPeak>,
    pub(crate) worst: Option<Box<Worst>>,
    pub(crate) discoveries: u64,
    /// The `seq` and the time of its latest discovery.
    pub(crate) last_found: Option<(u64, Option<i64>)>,
    /// The key's index in its engine, as in a decision.
    pub(crate) slot: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum IncidentKind {
    Anomaly,
    Silence,
}

/// How an incident ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Recovered,
    /// The key never came back from its anomaly or its silence, and `incident.accept_after` has passed.
    Shifted,
    /// The key stopped.
    Silent,
    Forgotten,
}

/// The metric name and the labels that an event gives its key.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Naming {
    /// For a series, whose labels are in its key: the length of the metric's name.
    pub name_bytes: Option<u16>,
    pub labels: Option<Vec<(String, String)>>,
}

stored_as!(Naming => stored::Naming { name_bytes, labels });

impl Incident {
    /// The key that the incident is about.
    pub fn key(&self) -> &str {
        &self.key
    }

    /// The key's ledger when it opened.
    pub fn ledger(&self) -> u64 {
        self.ledger
    }

    /// The incident's number. With the key, the ledger and the kind, this identifies it for good.
    pub fn incident(&self) -> u64 {
        self.number
    }

    /// The incident's kind: `anomaly` or `silence`. Later releases may add more.
    pub fn kind(&self) -> &'static str {
        self.kind.name()
    }

    /// How it ended: `recovered`, `shifted`, `silent` or `forgotten`, or `None` while it is open. Later releases may
    /// add more.
    pub fn outcome(&self) -> Option<&'static str> {
        self.outcome.map(Outcome::name)
    }

    /// When it began, in epoch milliseconds.
    pub fn started(&self) -> Option<i64> {
        self.started
    }

    /// When it ended, in epoch milliseconds.
    pub fn ended(&self) -> Option<i64> {
        self.ended
    }

    /// `up` or `down`, if the evidence has a direction.
    pub fn direction(&self) -> Option<&'static str> {
        Some(if self.peak?.is_up? { "up" } else { "down" })
    }

    /// The raw value of its strongest discovery.
    pub fn value(&self) -> Option<f64> {
        self.peak?.value
    }

    /// What was forecast for that value.
    pub fn expected(&self) -> Option<f64> {
        self.peak?.expected
    }

    /// The Clfdr of its strongest discovery.
    pub fn clfdr(&self) -> Option<f64> {
        self.peak?.clfdr
    }

    /// How many discoveries it has had.
    pub fn discoveries(&self) -> u64 {
        self.discoveries
    }

    pub(crate) fn label_list(&self) -> Option<Labels<'_>> {
        fn borrowed((name, value): &(String, String)) -> Label<'_> {
            (name.into(), value.into())
        }
        match self.naming.name_bytes {
            Some(name_bytes) => {
                Some(Series::new(&self.key, &Shape::of_stored(&self.key, name_bytes)).label_list())
            }
            None => Some(self.naming.labels.as_ref()?.iter().map(borrowed).collect()),
        }
    }

    /// The metric's name, if the key is a series.
    pub(crate) fn metric(&self) -> Option<&str> {
        self.key.get(..self.naming.name_bytes?.into())
    }

    pub(crate) fn state(&self) -> &'static str {
        if self.outcome.is_some() { "closed" } else { "open" }
    }
}

impl IncidentKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Anomaly => "anomaly",
            Self::Silence => "silence",
        }
    }
}

impl Outcome {
    pub fn name(self) -> &'static str {
        match self {
            Self::Recovered => "recovered",
            Self::Shifted => "shifted",
            Self::Silent => "silent",
            Self::Forgotten => "forgotten",
        }
    }
}
