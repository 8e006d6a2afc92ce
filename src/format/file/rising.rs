//! Notices a series that only rises and is read as a gauge, as a running total in a table is.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use indexmap::IndexMap;

use super::messages::quoted;
use crate::engine::Event;
use crate::format::selection::Selection;
use crate::settings::Settings;
use crate::stats::{Evidence, MetricSettings, ValueKind};

/// How many keys are watched. It bounds the memory.
const WATCHED_KEYS: usize = 20_000;
/// How many rises with no fall bring a warning. A gauge seldom climbs for so long.
const RISES: u32 = 30;
const NAMED_KEYS: usize = 3;
/// A value this near to its own time, in milliseconds, is a timestamp. The engine has a rule for those.
const NEAR_ITS_TIME: f64 = 40.0 * 86_400_000.0;

/// Watches a file's gauges for those that never fall.
pub struct Rising<'s> {
    settings: &'s Settings,
    selection: Selection,
    /// Each watched series, by its key's hash. `None` once it has fallen, or if it could never bring a warning.
    trends: IndexMap<u64, Option<RisingSeries>, FixedState>,
}

struct RisingSeries {
    quoted_key: String,
    last: (f64, Option<i64>),
    rises: u32,
}

impl<'s> Rising<'s> {
    pub fn new(settings: &'s Settings) -> Self {
        Self { settings, selection: Selection::new(&settings.input), trends: IndexMap::default() }
    }

    #[inline]
    pub fn observe(&mut self, event: &Event<'_>) {
        // The engine itself makes a counter of a series that has no type.
        let is_gauge = event.point.as_ref().is_none_or(|point| point.kind == ValueKind::Gauge);
        let (Evidence::Value(value), true) = (event.evidence, is_gauge && event.has_value()) else { return };
        let hash = FixedState::default().hash_one(&event.key);
        let Some(slot) = self.trends.get_mut(&hash) else {
            if self.trends.len() < WATCHED_KEYS {
                self.trends.insert(hash, self.first(event, value));
            }
            return;
        };
        let Some(trend) = slot else { return };
        let (last, last_time) = std::mem::replace(&mut trend.last, (value, event.timestamp));
        // A file may have its newest rows first.
        let is_earlier = event.timestamp.zip(last_time).is_some_and(|(time, last_time)| time < last_time);
        let rise = if is_earlier { last - value } else { value - last };
        trend.rises = trend.rises.saturating_add((rise > 0.0).into());
        if rise < 0.0 || value < 0.0 {
            *slot = None;
        }
    }

    fn first(&self, event: &Event<'_>, value: f64) -> Option<RisingSeries> {
        let plans = &self.settings.plans;
        let kind = plans.iter().nth(plans.position(&event.key))?.profile.metric.kind;
        let is_near = |time: i64| {
            value > 1e9
                && [value, 1000.0 * value].iter().any(|millis| (millis - time as f64).abs() < NEAR_ITS_TIME)
        };
        // The default is `auto`. Any other kind is the user's choice.
        let is_in_question = kind == MetricSettings::default().kind
            && self.selection.decides(&event.key)
            && value >= 0.0
            && !event.timestamp.is_some_and(is_near);
        is_in_question.then(|| RisingSeries {
            quoted_key: quoted(&event.key),
            last: (value, event.timestamp),
            rises: 0,
        })
    }

    /// Warns of the series that only rose. Call it at the end of the file, since until then any may still fall.
    pub fn warn(&self) {
        let risen = self.trends.values().flatten().filter(|trend| trend.rises >= RISES);
        let keys: Vec<_> = risen.map(|trend| trend.quoted_key.as_str()).collect();
        if !keys.is_empty() {
            tracing::warn!(
                "{} series only rose, but are read as gauges: {}{}. If they are running totals, have their rates \
                 tested with --set metric.kind=counter, or with an [[override]] for their keys",
                keys.len(),
                keys[..keys.len().min(NAMED_KEYS)].join(", "),
                if keys.len() > NAMED_KEYS { " and others" } else { "" }
            );
        }
    }
}
