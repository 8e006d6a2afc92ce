//! A key that has hardly moved yet. It has no noise to learn, and any move off its line is news.

use super::{Reading, WARMUP};
use crate::stored::current::forecast as stored;
use crate::stored::stored_as;

/// One spike on a flat line is two changes, and says nothing of how the key moves.
const MOST_CHANGES: u8 = 2;
/// No rank could say how surprising a first move is. This is a discovery at any usual alpha.
const MOVE_Z: f64 = 10.0;

#[derive(Clone, Debug, Default)]
pub struct Flat {
    /// The first value and the latest.
    line: Option<[f64; 2]>,
    changes: u8,
    /// The events since the last change.
    steady: u64,
    /// Whether the key has once been steady for a whole warm-up.
    known: bool,
}

stored_as!(Flat => stored::Flat { line, changes, steady, known });

impl Flat {
    pub fn is_over(&self) -> bool {
        self.changes > MOST_CHANGES
    }

    pub fn is_known(&self) -> bool {
        self.known
    }

    pub fn read(&self, value: f64) -> Reading {
        let Some([first, latest]) = self.line else { return Reading::default() };
        let is_news = self.steady >= WARMUP && differ(value, latest) && differ(value, first);
        let z = if is_news { MOVE_Z.copysign(value - latest) } else { 0.0 };
        Reading { expected: Some(latest), z: self.known.then_some(z), is_new_normal: false }
    }

    pub fn learn(&mut self, value: f64) {
        let [_, latest] = self.line.get_or_insert([value; 2]);
        if differ(value, std::mem::replace(latest, value)) {
            (self.changes, self.steady) = (self.changes + 1, 0);
        }
        self.steady = self.steady.saturating_add(1);
        self.known |= self.steady >= WARMUP;
    }

    pub fn fits(&self) -> bool {
        self.line.is_none_or(|line| super::bounded(&line))
    }
}

fn differ(one: f64, other: f64) -> bool {
    (one - other).abs() > super::rounding(other)
}
