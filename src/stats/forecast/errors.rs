//! The forecast errors of one event. Each kind of fault shows best in another.

use std::ops::{Index, IndexMut};

use crate::stored::current::forecast as stored;
use crate::stored::stored_as;

#[derive(Clone, Copy)]
pub enum Error {
    /// From the last value.
    Step,
    /// From the baseline and what the last deviation foretells: the one-step forecast's error.
    Innovation,
    /// From the baseline: level, seasons and drift.
    Deviation,
    /// The mean of the last few deviations.
    Smoothed,
    /// From the mean of the last values, with no season.
    Unseasoned,
    /// From level and seasons alone.
    Residual,
    /// From the level alone.
    Level,
    /// How far the key has drifted from level and seasons.
    Drift,
}

const KINDS: usize = 8;

impl Error {
    pub const ALL: [Self; KINDS] = [
        Self::Step,
        Self::Innovation,
        Self::Deviation,
        Self::Smoothed,
        Self::Unseasoned,
        Self::Residual,
        Self::Level,
        Self::Drift,
    ];

    pub fn is_slow(self) -> bool {
        matches!(self, Self::Residual | Self::Level | Self::Drift)
    }
}

/// A number for each kind of error.
#[derive(Clone, Copy, Debug)]
pub struct Errors {
    by_kind: [f64; KINDS],
}

stored_as!(Errors => stored::Errors { by_kind });

impl Errors {
    pub fn all(number: f64) -> Self {
        Self { by_kind: [number; KINDS] }
    }

    pub fn map(&self, change: impl Fn(f64) -> f64) -> Self {
        Self { by_kind: self.by_kind.map(change) }
    }

    /// Whether each is a size of at most `limit`.
    pub fn are_within(&self, limit: f64) -> bool {
        self.by_kind.iter().all(|size| (0.0..=limit).contains(size))
    }
}

impl Index<Error> for Errors {
    type Output = f64;

    fn index(&self, error: Error) -> &f64 {
        &self.by_kind[error as usize]
    }
}

impl IndexMut<Error> for Errors {
    fn index_mut(&mut self, error: Error) -> &mut f64 {
        &mut self.by_kind[error as usize]
    }
}
