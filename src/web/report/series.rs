//! What a report has of one key in one ledger.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use compact_str::CompactString;
use serde::Serialize;

use super::records::ReportedDecision;
use crate::stats::Worst;
use crate::web::incident::RememberedIncident;
use crate::web::point::{self, ChartPoint, Time};
use crate::web::thin::thin;
use crate::web::views::{KeyRow, label_text};

/// A problem's chart has this many points from before it and from after.
const AROUND_PROBLEM: usize = 60;

pub struct KeyReport {
    pub points: Vec<ChartPoint>,
    /// Outlines of the points around its problems, which are thinned less than the others.
    close_ups: Vec<ChartPoint>,
    /// The number of problems that chart it.
    pub charts: usize,
    pub incidents: BTreeMap<u64, (RememberedIncident, Worst)>,
    /// The labels of its first decision, unless they are in its key.
    labels: String,
    events: u64,
    pub discoveries: u64,
    pub is_counted: bool,
    /// This and the next two are of the decision with the highest `seq`.
    seq: u64,
    time: Time,
    pub estimated_fdr: Option<f64>,
}

/// A key as the report's JSON lists it.
#[derive(Serialize)]
pub struct Listed {
    #[serde(flatten)]
    summary: KeyRow,
    #[serde(skip_serializing_if = "String::is_empty")]
    labels: String,
    events: u64,
    points: Vec<ChartPoint>,
}

impl KeyReport {
    pub fn new(first: &ReportedDecision) -> Self {
        let labels = first.labels.iter().filter(|_| !first.key.ends_with('}')).flat_map(|labels| &labels.0);
        let labels =
            Vec::from_iter(labels.map(|(name, value)| (name.as_str().into(), value.as_str().into())));
        Self {
            points: Vec::with_capacity(1),
            close_ups: Vec::new(),
            charts: 0,
            incidents: BTreeMap::new(),
            labels: label_text(&labels),
            events: 0,
            discoveries: 0,
            is_counted: false,
            seq: 0,
            time: Time::NONE,
            estimated_fdr: None,
        }
    }

    pub fn add(&mut self, record: &ReportedDecision) {
        let mut point = record.point();
        // A total with no interval before it has no rate and no forecast.
        point.is_counted |= self.is_counted && !point.value.is_nan() && point.expected.is_nan();
        self.points.push(point);
        self.events += 1;
        if point.seq >= self.seq {
            (self.seq, self.time, self.is_counted) = (point.seq, point.time, point.is_counted);
            self.estimated_fdr = record.estimated_fdr;
        }
        if !record.discovery {
            return;
        }
        self.discoveries += 1;
        let (number, found) =
            (record.incident.unwrap_or(point.seq), Worst::of(&record.verdict(), record.timestamp));
        let incident = self.incidents.entry(number).and_modify(|(incident, worst)| {
            let is_worst = found.is_worse_than(worst);
            incident.join(point, is_worst);
            *worst = if is_worst { found } else { *worst };
        });
        let (incident, _) = incident.or_insert_with(|| (RememberedIncident::new(number, None, point), found));
        if number == point.seq {
            incident.id.clone_from(&record.id);
        }
    }

    /// Keeps up to `most` points of a span of time and its surroundings, whatever is thinned later.
    pub fn keep_close_up(&mut self, span: &RangeInclusive<i64>, most: usize) {
        self.points.sort_by_key(|point| point.seq);
        let [first, last] = [*span.start(), span.end().saturating_add(1)]
            .map(|time| self.points.partition_point(|point| point.time.millis() < Some(time)));
        let places =
            first.min(last).saturating_sub(AROUND_PROBLEM)..self.points.len().min(last + AROUND_PROBLEM);
        let mut points = self.points[places]
            .iter()
            .map(|point| ChartPoint { is_brief: true, ..point.outline() })
            .collect();
        thin(&mut points, most);
        self.close_ups.extend(points);
    }

    /// Thins the close-ups to `most` points for each chart. A point may have been kept more than once.
    pub fn thin_close_ups(&mut self, most: usize) {
        if self.close_ups.len() > most * self.charts {
            self.close_ups.sort_by_key(|point| (point.seq, point.skipped));
            self.close_ups.dedup_by_key(|point| point.seq);
            thin(&mut self.close_ups, most * self.charts.max(1));
        }
    }

    /// Whether it is listed before the quiet keys.
    pub fn is_of_interest(&self) -> bool {
        self.discoveries > 0 || !self.close_ups.is_empty()
    }

    pub fn listed(mut self, key: CompactString, ledger: u64) -> Listed {
        self.points.extend(self.incidents.values().flat_map(|(incident, _)| incident.landmarks()));
        self.points.append(&mut self.close_ups);
        let summary = KeyRow {
            key,
            ledger,
            seq: self.seq,
            timestamp: self.time.millis(),
            discoveries: self.discoveries,
            estimated_fdr: self.estimated_fdr.map(|fdr| fdr as f32),
            alarming: false,
            warming_up: false,
            null_misfits: false,
        };
        Listed { summary, labels: self.labels, events: self.events, points: point::merge(self.points) }
    }
}
