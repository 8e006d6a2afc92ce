//! When an incident becomes the new normal, and when the key goes back to the old one.

use crate::stored::current::forecast as stored;
use crate::stored::stored_as;

/// Learning pauses after a discovery, until this many events have passed without another.
const PAUSE_EVENTS: u64 = 3;
/// After this many events of one pause, the key's new place is its normal.
const PATIENCE: u32 = 48;
/// For this many events after that, a return to the old level is no anomaly.
const RETURN_EVENTS: u32 = 600;
const OFFSET_EVENTS: f64 = 8.0;

#[derive(Clone, Debug, Default)]
pub struct Shift {
    /// The events for which discoveries have kept coming.
    events: u32,
    /// The mean of the last few deviations.
    offset: f64,
    way_back: f64,
    way_back_events: u32,
}

stored_as!(Shift => stored::Shift { events, offset, way_back, way_back_events });

impl Shift {
    /// Whether an event so long after a discovery is kept from training the forecast.
    pub fn pauses(&self, since_discovery: Option<u64>) -> bool {
        in_incident(since_discovery) && self.events < PATIENCE
    }

    /// How far the baseline should move, if a key at `deviation` has gone back to its other level.
    pub fn returned(&mut self, deviation: f64, spread: f64) -> Option<f64> {
        self.way_back_events = self.way_back_events.checked_sub(1)?;
        let back = self.way_back;
        (deviation.abs() > 4.0 * spread && (deviation - back).abs() < 0.4 * back.abs()).then(|| {
            self.way_back = -back;
            back
        })
    }

    /// How far the baseline should move, if the incident has now lasted long enough.
    pub fn follow(&mut self, deviation: f64, since_discovery: Option<u64>) -> Option<f64> {
        self.offset += (deviation - self.offset) / OFFSET_EVENTS;
        self.events = if in_incident(since_discovery) { self.events.saturating_add(1) } else { 0 };
        (self.events > 0 && self.events.is_multiple_of(PATIENCE)).then(|| {
            (self.way_back, self.way_back_events) = (-self.offset, RETURN_EVENTS);
            std::mem::take(&mut self.offset)
        })
    }

    pub fn fits(&self) -> bool {
        super::bounded(&[self.offset, self.way_back])
    }
}

fn in_incident(since_discovery: Option<u64>) -> bool {
    since_discovery.is_some_and(|events| events <= PAUSE_EVENTS)
}
