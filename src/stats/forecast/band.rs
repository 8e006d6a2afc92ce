//! The band around a forecast in which a value is ordinary. It describes, and decides nothing.

use super::bounds::rounding;
use super::doubt::Doubt;
use super::min_change::MinChange;
use super::residuals::Residual::{Deviation, Innovation};
use super::tracker::{Comparison, Tracker};
use crate::stored::current::incident as stored;
use crate::stored::stored_as;

/// The share of a key's past residuals that lies beyond each edge of the band.
const TAIL_SHARE: f64 = 0.0025;
/// The least distance from the forecast to an edge, in scales. It is 3.2 standard deviations of normal noise.
const LEAST_SCALES: f64 = 4.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Band {
    pub lower: f64,
    pub upper: f64,
}

stored_as!(Band => stored::Band { lower, upper });

impl Band {
    /// The band of a series that has always been at `level`.
    pub(super) fn of_still(level: f64, least: MinChange) -> Self {
        let width = (LEAST_SCALES * rounding(level)).max(least.around(level));
        Self {
            lower: (level - width).max(if level < 0.0 { f64::MIN } else { 0.0 }),
            upper: (level + width).min(f64::MAX),
        }
    }

    /// The band around one event's forecast. It also holds the changes that could not be a discovery: those under
    /// `least`, or within the value's `doubt`.
    pub(super) fn of(key: &Tracker, seen: &Comparison, least: MinChange, doubt: Option<&Doubt>) -> Self {
        // An indicator's value, and the first value after a gap, are forecast without the AR(1) term.
        let residual = if doubt.is_some() || seen.point.follows_gap { Deviation } else { Innovation };
        let scale = key.hourly.factor(seen.hour) * key.scales.of(residual).max(seen.rounding);
        let unit = (scale + key.shape.quantum / 4.0) / seen.point.precision;
        let (least, scores) = (least.around(seen.expected), key.ranks.extent(TAIL_SHARE, LEAST_SCALES));
        let [below, above] = [0, 1].map(|side| {
            let width = (unit * scores[side]).max(least);
            doubt.map_or(width, |doubt| doubt.widen(width, side == 0))
        });
        let (mut low, mut high) = (seen.expected, seen.expected);
        if seen.is_job {
            // A job's run is ordinary all the way from the baseline to its peak.
            for reached in [seen.point.value, seen.point.value - seen.residuals[Deviation]] {
                (low, high) = (low.min(reached), high.max(reached));
            }
        }
        let floor = if key.envelope.has_been_negative() { f64::MIN } else { low.min(0.0) };
        Self { lower: (low - below).max(floor), upper: (high + above).min(f64::MAX) }
    }
}
