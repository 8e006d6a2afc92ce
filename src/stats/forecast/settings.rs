//! The `metric.*` settings, and what keys under the same settings share.

use jiff::Timestamp;
use jiff::tz::{TimeZone, TimeZoneDatabase};
use serde::{Deserialize, Serialize};

use super::episodes::{self, Episode};
use super::kind::MetricKind;
use super::min_change::MinChange;
use super::schedule::Period;
use super::seasons::PERIOD_BYTES;
use super::tracker::Tracker;
use crate::span::Span;

/// The most seasons that `metric.periods` may name. Each adds 0.2 KB to a key.
const MAX_PERIODS: usize = 2;

/// The `metric.*` settings.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MetricSettings {
    pub kind: MetricKind,
    pub timezone: String,
    /// Seasons to look for besides the day and the week.
    #[serde(deserialize_with = "list_or_text")]
    pub periods: Vec<String>,
    pub min_change: MinChange,
}

impl Default for MetricSettings {
    fn default() -> Self {
        Self {
            kind: MetricKind::Auto,
            timezone: "UTC".into(),
            periods: Vec::new(),
            min_change: MinChange::Amount(0.0),
        }
    }
}

/// What all keys under the same settings share.
#[derive(Debug)]
pub struct ForecastModel {
    /// `metric.periods`, in milliseconds.
    pub(super) periods: Vec<i64>,
    /// `metric.periods`, as the periods of jobs.
    pub(super) schedules: Vec<Period>,
    pub(super) min_change: MinChange,
    zone: TimeZone,
}

impl ForecastModel {
    pub fn new(metric: &MetricSettings) -> Result<Self, String> {
        // The host's own database may differ from that of the host which restores the key.
        let zone = TimeZoneDatabase::bundled().get(&metric.timezone).ok().filter(|zone| !zone.is_unknown());
        let zone = zone.ok_or_else(|| {
            format!("metric.timezone is {:?}, but must be an IANA zone such as Europe/Paris", metric.timezone)
        })?;
        if metric.periods.len() > MAX_PERIODS {
            return Err(format!("metric.periods takes at most {MAX_PERIODS} periods"));
        }
        let periods: Vec<_> =
            metric.periods.iter().map(|text| period_millis(text)).collect::<Result<_, _>>()?;
        let schedules = periods.iter().map(|millis| Period { seconds: (millis / 1000) as u32 }).collect();
        Ok(Self { periods, schedules, min_change: metric.min_change, zone })
    }

    /// About how many bytes a series' tracker takes, with all the episodes that it keeps.
    pub fn tracker_bytes(&self) -> usize {
        size_of::<Tracker>() + size_of::<Episode>() * episodes::KEPT + PERIOD_BYTES * self.periods.len()
    }

    /// What the zone's wall clock shows at `time`, in milliseconds since it showed 1970.
    pub(super) fn wall_clock(&self, time: i64) -> i64 {
        let offset = Timestamp::from_millisecond(time).map_or(0, |at| self.zone.to_offset(at).seconds());
        time + 1000 * i64::from(offset)
    }
}

fn period_millis(text: &str) -> Result<i64, String> {
    match Span::try_from(text.to_owned()).map(Span::millis) {
        Ok(Some(millis @ 1000..=31_622_400_000)) => Ok(millis),
        _ => Err(format!("metric.periods has {text:?}, but a period is from 1s to 366d, such as 90m or 14d")),
    }
}

/// Takes `["1h", "14d"]`, and `1h,14d` as a command line spells it.
fn list_or_text<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected periods such as [\"90m\", \"14d\"]")]
    enum ListOrText {
        List(Vec<String>),
        Text(String),
    }
    Ok(match ListOrText::deserialize(deserializer)? {
        ListOrText::List(list) => list,
        ListOrText::Text(text) => text.split_terminator(',').map(|period| period.trim().to_owned()).collect(),
    })
}
