//! An incident's worst discovery: the one furthest from where it should have been.
//!
//! The surest discovery is often another, since a Clfdr goes on falling as a fault lasts.

use super::forecast::Band;
use super::verdict::{Rate, Verdict};
use crate::stored::current::incident as stored;
use crate::stored::stored_as;

/// How many times as far a value on the other side of its forecast must be, to be worse. The way back from a fault that
/// the forecast has followed is about as far as the fault was.
const OTHER_SIDE: f64 = 2.0;

/// The fields of the worst discovery's decision.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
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

stored_as!(Worst => stored::Worst { seq, time, value, expected, band, rate, z, p, e, clfdr, signal_rate, barrier, level, capacity });

impl Worst {
    pub fn of(verdict: &Verdict, time: Option<i64>) -> Self {
        let Verdict { seq, value, expected, band, rate, z, p, e, .. } = *verdict;
        let Verdict { clfdr, signal_rate, barrier, level, capacity, .. } = *verdict;
        Self { seq, time, value, expected, band, rate, z, p, e, clfdr, signal_rate, barrier, level, capacity }
    }

    /// A verdict with these fields, and no others.
    pub fn verdict(&self) -> Verdict {
        let Self { seq, value, expected, band, rate, z, p, e, .. } = *self;
        let Self { clfdr, signal_rate, barrier, level, capacity, .. } = *self;
        let evidence = Verdict { seq, value, expected, band, rate, z, p, e, ..Verdict::default() };
        Verdict { clfdr, signal_rate, barrier, level, capacity, ..evidence }
    }

    pub fn is_worse_than(&self, earlier: &Self) -> bool {
        if let Some((ours, theirs)) = self.error().zip(earlier.error()) {
            let margin = if (ours < 0.0) == (theirs < 0.0) { 1.0 } else { OTHER_SIDE };
            return ours.abs() > margin * theirs.abs();
        }
        let size = |one: &Self| (one.z.map(f64::abs), one.p.or(one.clfdr).map(|chance| -chance));
        size(self) > size(earlier)
    }

    /// The residual: a raw value less its forecast. For a counter it is a rate a second, so that a long interval is no
    /// worse.
    fn error(&self) -> Option<f64> {
        Some((self.value? - self.expected?) / self.rate.map_or(1.0, |rate| rate.interval))
    }
}
