//! Evidence that a key has gone where it has not been.
//!
//! A record alone is common. It counts by its margin, held against how far apart the key's earlier
//! peaks lie, so that a key with heavy tails needs a wide one.

use super::peaks::Peaks;
use super::score;
use crate::stored::current::forecast as stored;
use crate::stored::stored_as;

/// A record's surprise is `BASE + ln(events) + POWER ln(1 + margin / scatter)`: the form of a
/// generalised Pareto tail. Both were fitted on labelled series, under a cap on false alarms in noise.
const BASE: f64 = -3.4;
const POWER: f64 = 6.5;
/// A longer past makes a record no more surprising, since real keys change.
const LONGEST_PAST: f64 = 4000.0;
/// One wild value widens the range by at most this many times its width.
const WIDENING: f64 = 10.0;

#[derive(Clone, Debug, Default)]
pub struct Records {
    /// Of the negated values, and of the values.
    sides: [Peaks; 2],
}

stored_as!(Records => stored::Records { sides });

impl Records {
    /// Minus the log of a p-value, if `value` is more than `slack` past the record on the side of `sign`.
    pub fn surprise(&self, value: f64, sign: f64, slack: f64) -> Option<f64> {
        let side = &self.sides[usize::from(sign > 0.0)];
        let margin = sign * value - side.highest()? - slack;
        (margin > 0.0).then(|| {
            let scatter = self.sides.iter().map(Peaks::mean_excess).sum::<f64>() + slack;
            BASE + libm::log(side.events().min(LONGEST_PAST)) + POWER * libm::log1p(score(margin, scatter))
        })
    }

    pub fn learn(&mut self, value: f64) {
        let range: f64 = self.sides.iter().filter_map(Peaks::highest).sum();
        let step = if range > 0.0 { WIDENING * range } else { f64::INFINITY };
        self.sides[0].learn(-value, |_| step);
        self.sides[1].learn(value, |_| step);
    }

    pub fn fits(&self) -> bool {
        self.sides.iter().all(Peaks::fits)
    }
}
