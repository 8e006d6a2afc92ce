//! Joins discoveries that lie close together, so that a burst pages once.

use crate::stored::{current as stored, stored_as};

/// An incident ends once this many events in a row are not discoveries.
const QUIET_EVENTS: u64 = 30;

#[derive(Clone, Debug, Default)]
pub struct Incidents {
    /// The `seq` of the latest incident's first and last discoveries.
    latest: Option<(u64, u64)>,
}

stored_as!(Incidents => stored::Incidents { latest });

impl Incidents {
    /// Whether a discovery at `seq` would continue an incident.
    pub fn is_open(&self, seq: u64) -> bool {
        self.latest.is_some_and(|(_, last)| seq.saturating_sub(last) <= QUIET_EVENTS)
    }

    /// Returns the incident that the discovery at `seq` belongs to.
    pub fn join(&mut self, seq: u64) -> u64 {
        let first = self.latest.filter(|_| self.is_open(seq)).map_or(seq, |(first, _)| first);
        self.latest = Some((first, seq));
        first
    }
}
