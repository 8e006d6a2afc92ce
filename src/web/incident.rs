//! What is remembered of an incident, however few of its points are.

use compact_str::CompactString;

use super::point::ChartPoint;
use super::views::IncidentRow;
use crate::engine::{self, IncidentKind};
use crate::stats::Basis;

#[derive(Clone, Debug)]
pub struct RememberedIncident {
    /// The incident's number, as in its decisions' field `incident`.
    pub number: u64,
    /// The id of the event that began it.
    pub id: Option<CompactString>,
    pub kind: IncidentKind,
    /// How it ended. `None` while it is open, and in a report, since decisions do not say.
    pub outcome: Option<engine::Outcome>,
    discoveries: u64,
    first: ChartPoint,
    peak: ChartPoint,
    last: ChartPoint,
}

impl RememberedIncident {
    pub fn new(number: u64, id: Option<CompactString>, point: ChartPoint) -> Self {
        Self {
            number,
            id,
            kind: IncidentKind::Anomaly,
            outcome: None,
            discoveries: 1,
            first: point,
            peak: point,
            last: point,
        }
    }

    /// Makes one from the engine's incident, which has only the worst point in full.
    pub fn of(incident: &engine::Incident) -> Self {
        let first = ChartPoint::bare(incident.number, incident.started);
        let peak =
            incident.worst.as_ref().map_or(first, |worst| ChartPoint::of_worst(worst, incident.number));
        let last = incident.last_found.filter(|&(seq, _)| seq >= first.seq);
        let last = last.map_or(first, |(seq, time)| ChartPoint::bare(seq, time));
        Self {
            kind: incident.kind,
            discoveries: incident.discoveries,
            first,
            last,
            ..Self::new(incident.number, None, peak)
        }
    }

    pub fn join(&mut self, point: ChartPoint, is_worst: bool) {
        self.discoveries += 1;
        if point.seq < self.first.seq {
            self.first = point;
        }
        if point.seq > self.last.seq {
            self.last = point;
        }
        if is_worst {
            self.peak = point;
        }
    }

    /// The first, the worst and the last discovery, as far as they are known.
    pub fn landmarks(&self) -> impl Iterator<Item = ChartPoint> + use<> {
        [self.first, self.peak, self.last].into_iter().filter(ChartPoint::is_discovery)
    }

    pub fn row(&self, key: &str, ledger: u64, ongoing: bool) -> IncidentRow {
        IncidentRow {
            key: key.into(),
            ledger,
            incident: self.number,
            kind: self.kind.name().into(),
            outcome: self.outcome.map(|outcome| outcome.name().into()),
            id: self.id.clone(),
            start: self.first.time.millis(),
            end: self.last.time.millis(),
            last_seq: self.last.seq,
            discoveries: self.discoveries,
            ongoing,
            // The basis is left out, since it would not be known after a restore.
            peak: Some(ChartPoint { basis: Basis::Fields, ..self.peak }).filter(ChartPoint::is_discovery),
        }
    }
}
