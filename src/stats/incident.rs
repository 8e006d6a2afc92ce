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
    /// How many events before `seq` the last discovery was.
    pub fn since_discovery(&self, seq: u64) -> Option<u64> {
        self.latest.map(|(_, last)| seq.saturating_sub(last))
    }

    /// Returns the incident that the discovery at `seq` belongs to.
    pub fn join(&mut self, seq: u64) -> u64 {
        let open = self.latest.filter(|&(_, last)| seq.saturating_sub(last) <= QUIET_EVENTS);
        let first = open.map_or(seq, |(first, _)| first);
        self.latest = Some((first, seq));
        first
    }
}
