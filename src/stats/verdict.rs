//! What goes into a test, and what comes out.

use super::forecast::Band;
use super::test_settings::Alternative;
use crate::stats::numeric::normal::QUARTILE;
use crate::stored::current::incident as stored;
use crate::stored::stored_as;

/// What an event says about its hypothesis.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Evidence {
    /// The known chance that the hypothesis is null: the paper's oracle rule.
    Clfdr(f64),
    /// A z-value.
    Z(f64),
    /// A p-value.
    P(f64),
    /// A raw measurement, tested against a forecast from the key's past.
    Value(f64),
    /// An e-value: a number from 0 up, whose mean under the null is at most 1.
    E(f64),
}

impl Evidence {
    /// The name of the event field that carries this kind.
    pub(crate) fn field(self) -> &'static str {
        match self {
            Self::Clfdr(_) => "clfdr",
            Self::Z(_) => "z",
            Self::P(_) => "p",
            Self::Value(_) => "value",
            Self::E(_) => "e",
        }
    }

    /// The number that stands for this kind in stored state.
    pub(crate) fn code(self) -> u8 {
        match self {
            Self::Clfdr(_) => 0,
            Self::Z(_) => 1,
            Self::P(_) => 2,
            Self::Value(_) => 3,
            Self::E(_) => 4,
        }
    }

    pub(crate) fn from_code(code: u8, number: f64) -> Option<Self> {
        Some([Self::Clfdr, Self::Z, Self::P, Self::Value, Self::E].get(usize::from(code))?(number))
    }

    pub(crate) fn number(self) -> f64 {
        let (Self::Clfdr(number) | Self::Z(number) | Self::P(number) | Self::Value(number) | Self::E(number)) =
            self;
        number
    }
}

/// A z-value on the standard null, as an estimator takes it.
#[derive(Clone, Copy, Debug)]
pub struct Score {
    pub z: f64,
    /// The side that is tested. Absent for the |z| of a p-value, which has no direction.
    pub alternative: Option<Alternative>,
}

impl Score {
    /// Whether it lies among the null's middle half, or on the side that is not tested.
    pub fn is_unremarkable(self) -> bool {
        self.alternative.map_or(self.z, |alternative| alternative.reach(self.z)) < QUARTILE
    }

    pub fn is_on_wrong_side(self) -> bool {
        self.alternative.is_some_and(|alternative| alternative.reach(self.z) < 0.0)
    }
}

/// What an estimator makes of an event.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub clfdr: f64,
    pub signal_rate: f64,
}

/// Why an event was or was not a discovery.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Reason {
    Discovery,
    AboveBarrier,
    OverCapacity,
    AboveLevel,
    #[default]
    Warmup,
}

impl Reason {
    pub fn name(self) -> &'static str {
        match self {
            Self::Discovery => "discovery",
            Self::AboveBarrier => "above_barrier",
            Self::OverCapacity => "over_capacity",
            Self::AboveLevel => "above_level",
            Self::Warmup => "warmup",
        }
    }
}

/// What a decision rested on, where its fields do not show that. It lets the page say why.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Basis {
    /// The fields tell all that is known.
    #[default]
    Fields,
    /// A raw value that holds no evidence: a copy, or a total with no interval before it.
    NoEvidence,
    /// Nothing about it stood out, so it was not classified.
    Ordinary,
    /// It is part of a scheduled job's run.
    Job,
    /// Similar values have come on several days.
    Routine,
    /// It is on the side that `test.alternative` leaves out.
    OtherSide,
    /// Its change is under `metric.min_change`.
    SmallChange,
    /// Too few events, or a gap in them, may explain an indicator's change.
    Doubt,
    Classifier,
    /// The size of its departure gave a lower Clfdr than the classifier did.
    Size,
    /// Its z-value, which comes from its rank, was tested like any other.
    Rank,
    /// A z-value that its key gives far too often to be a signal.
    Pile,
}

/// A counter's rate a second, over the `interval` of so many seconds that ends at its point.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rate {
    pub per_second: f64,
    pub interval: f64,
}

stored_as!(Rate => stored::Rate { per_second, interval });

/// One key's ledger, as a decision shows it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Balance {
    pub capacity: f64,
    pub discoveries: u64,
    pub estimated_fdr: Option<f64>,
}

/// The statistical part of a decision. Every number is finite; one that does not apply is `None`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Verdict {
    pub seq: u64,
    pub reason: Reason,
    pub procedure: &'static str,
    pub z: Option<f64>,
    pub p: Option<f64>,
    pub e: Option<f64>,
    pub value: Option<f64>,
    pub expected: Option<f64>,
    pub band: Option<Band>,
    pub rate: Option<Rate>,
    pub clfdr: Option<f64>,
    pub signal_rate: Option<f64>,
    pub barrier: Option<f64>,
    pub capacity: Option<f64>,
    pub discoveries: Option<u64>,
    pub estimated_fdr: Option<f64>,
    pub level: Option<f64>,
    pub incident: Option<u64>,
    /// Whether the key's z-values are clearly not those of its null. Metrics and the page show this; records do not.
    pub null_misfits: bool,
    /// Whether the ledger counted incidents and not discoveries. The journal keeps this; records do not.
    pub is_by_incident: bool,
    /// Whether this is a raw value whose time is behind its key's clock.
    pub is_late: bool,
    /// Whether this is a raw value whose key is tested by its rate, even if this point has no rate.
    pub is_counted: bool,
    /// Whether this is a discovery, and its incident's worst so far.
    pub is_worst: bool,
    pub basis: Basis,
    /// The distance from the forecast, for a raw value that was tested.
    pub gap: Option<Gap>,
}

/// How a raw value stood to its forecast. For a counter, all are rates a second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Gap {
    pub tested: f64,
    /// The residual, which is `tested` less its forecast, and the usual size of a residual.
    pub change: f64,
    pub scale: f64,
}

impl Verdict {
    pub fn discovery(&self) -> bool {
        self.reason == Reason::Discovery
    }

    pub fn incident_start(&self) -> bool {
        self.incident == Some(self.seq)
    }

    /// Copies the ledger's balance into the verdict.
    #[inline]
    pub(super) fn show(&mut self, balance: Balance) {
        self.capacity = Some(balance.capacity);
        self.discoveries = Some(balance.discoveries);
        self.estimated_fdr = balance.estimated_fdr;
    }
}
