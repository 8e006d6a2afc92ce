//! Finds the selectors that a point matches, and what it contributes to each. It holds nothing but caches.

use std::borrow::Cow;
use std::sync::Arc;

use foldhash::HashMap;
use indexmap::IndexMap;
use smallvec::SmallVec;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::contribution::Contribution;
use super::group::step_from;
use super::histogram::{self, Histogram};
use crate::engine::{Content, Event, Series, Shape, TIMESTAMPS, spell_label};
use crate::promql::{BOUND_LABEL, Leaf};
use crate::settings::{Indicator, Indicators, name_in};
use crate::stats::{Evidence, ValueKind};
use crate::stored::Stored;
use crate::stored::current::indicators::{Cell, Counts, GroupName, Hash, Reading, Report};
use crate::time::{MINUTE, Sender};

/// The most metric names that are cached. They come from the input, so they need a bound.
const MAX_NAMES: usize = 100_000;
/// The age up to which a total's start time is passed on. An older one can show no restart.
const RECENT_START: i64 = 10 * MINUTE;
/// The name endings of counters that sum amounts, such as seconds, and do not count events.
const AMOUNTS: [&str; 5] = ["seconds_total", "_sum", ".sum", ".time", "seconds_total.counter"];

/// Matches points against the selectors of all indicators.
pub struct Selector {
    indicators: Arc<Indicators>,
    /// A hash of all the indicators. It is part of each target's, so that what was reporting under other settings does
    /// not make a new indicator's members look newly born.
    seed: u64,
    by_name: IndexMap<Box<str>, Box<[NameMatch]>, foldhash::fast::RandomState>,
    /// The index in `by_name` of the last name. Points come in runs of one name, and of one target.
    last_name: usize,
    last_report: Option<Report>,
    room: ContributionBuffers,
}

/// A selector that matches a metric name.
#[derive(Clone, Copy)]
struct NameMatch {
    indicator: usize,
    leaf: u8,
    part: PointPart,
    is_amount: bool,
    name_hash: u64,
}

/// What is selected of a point. A whole histogram's `count` point stands for its sum and its buckets too.
#[derive(Clone, Copy, PartialEq)]
enum PointPart {
    Itself,
    Sum,
    Buckets,
}

/// Buffers that are reused to build each contribution.
#[derive(Default)]
struct ContributionBuffers {
    key: String,
    labels: String,
    bounds: Vec<u8>,
    buckets: Vec<u8>,
}

/// A point as selectors see it.
struct SelectablePoint<'a> {
    /// The labels, sorted by name. None has an empty value.
    labels: &'a [(&'a str, Cow<'a, str>)],
    report: Report,
    age: u32,
    is_delta: bool,
}

impl Selector {
    pub fn new(indicators: &Arc<Indicators>) -> Self {
        let seed = indicators.list.iter().fold(0, |seed, one| seed ^ one.id);
        Self {
            indicators: Arc::clone(indicators),
            seed,
            by_name: IndexMap::default(),
            last_name: 0,
            last_report: None,
            room: ContributionBuffers::default(),
        }
    }

    /// Gives `each` the event's contributions, and returns its target's report. Only a raw value with a time has any.
    ///
    /// An event of no metric format has its key as a name, and any labels that its key spells besides its own.
    #[inline]
    pub fn select(&mut self, event: &Event<'_>, mut each: impl FnMut(&Contribution<'_>)) -> Option<Report> {
        let (Evidence::Value(value), Some(time)) = (event.evidence, event.timestamp) else { return None };
        let Some(series) = event.series().filter(|series| !series.name().is_empty()) else {
            return Some(self.select_plain(event, (value, time), &mut each));
        };
        let mut labels = SmallVec::<[_; 16]>::new();
        series.labels().filter(|(_, value)| !value.is_empty()).for_each(|label| labels.push(label));
        Some(self.select_series(event, (series.name(), &labels), (value, time), &mut each))
    }

    /// `select` for an event that has no series, whose name and labels are parsed from its key.
    #[cold]
    fn select_plain(
        &mut self,
        event: &Event<'_>,
        sample: (f64, i64),
        each: &mut impl FnMut(&Contribution<'_>),
    ) -> Report {
        let mut shape = Shape::of_stored(&event.key, name_in(&event.key).len() as u16);
        if shape.labels.is_empty() {
            shape.name_bytes = event.key.len() as u16;
        }
        let series = Series::new(&event.key, &shape);
        let own = event.labels.iter().flatten().map(|(name, value)| (&**name, Cow::from(&**value)));
        let mut labels: Vec<_> = own.chain(series.labels()).filter(|(_, value)| !value.is_empty()).collect();
        labels.sort_by_key(|&(name, _)| name);
        labels.dedup_by_key(|&mut (name, _)| name);
        self.select_series(event, (series.name(), &labels), sample, each)
    }

    #[inline]
    fn select_series(
        &mut self,
        event: &Event<'_>,
        (name, labels): (&str, &[(&str, Cow<'_, str>)]),
        (value, time): (f64, i64),
        each: &mut impl FnMut(&Contribution<'_>),
    ) -> Report {
        let report = self.report(labels, time);
        if self.by_name.get_index(self.last_name).is_none_or(|(last, _)| **last != *name) {
            self.last_name = self.by_name.get_index_of(name).unwrap_or_else(|| {
                if self.by_name.len() >= MAX_NAMES {
                    self.by_name.clear();
                }
                self.by_name.insert_full(name.into(), candidates(&self.indicators, name)).0
            });
        }
        let candidates = &self.by_name[self.last_name];
        let point = event.point.as_ref();
        let is_delta = point.is_some_and(|point| point.kind == ValueKind::Delta);
        let age = point
            .and_then(|point| time.checked_sub(point.start?))
            .filter(|&age| is_delta || age < RECENT_START);
        let subject = SelectablePoint {
            labels,
            report,
            age: age.and_then(|age| age.try_into().ok()).unwrap_or(0),
            is_delta,
        };
        let whole = point.and_then(|point| point.histogram.as_deref());
        for &candidate in candidates.iter() {
            let indicator = &self.indicators.list[candidate.indicator];
            let reading = match (point.map_or(Content::Value, |point| point.content), candidate.part) {
                (Content::End | Content::NothingOrEnd, _) => Reading::End,
                (Content::Nothing, PointPart::Itself) => Reading::Nothing,
                (Content::Value, PointPart::Itself) => Reading::Number(value),
                (Content::Value, PointPart::Sum) => {
                    match whole.and_then(|whole| whole.sum).filter(|sum| sum.is_finite()) {
                        Some(sum) => Reading::Number(sum),
                        None => continue,
                    }
                }
                (Content::Value, PointPart::Buckets) => {
                    if let Some(buckets) = whole.and_then(|whole| whole.buckets.as_ref()) {
                        self.room.contribute_buckets(indicator, candidate, &subject, (value, buckets), each);
                    }
                    continue;
                }
                _ => continue,
            };
            self.room.bounds.clear();
            self.room.contribute(indicator, candidate, &subject, reading, each);
        }
        report
    }

    /// The point's target, sender and time. A target is what one scrape or one export comes from. With no label to name
    /// one, all series have the same.
    #[inline]
    fn report(&mut self, labels: &[(&str, Cow<'_, str>)], time: i64) -> Report {
        let naming = || labels.iter().filter(|(name, _)| names_a_target(name));
        let mix = |hash: u64, (name, value): &(&str, Cow<'_, str>)| {
            xxh3_64_with_seed(value.as_bytes(), hash ^ name.len() as u64)
        };
        let target = naming().fold(self.seed, mix).to_le_bytes();
        let last = self.last_report.filter(|last| last.target == target).map(|last| last.sender);
        let sender = last.unwrap_or_else(|| {
            Sender::of("", naming().map(|(name, value)| (*name, value))).store().to_le_bytes()
        });
        *self.last_report.insert(Report { target, sender, time })
    }
}

#[inline]
fn names_a_target(label: &str) -> bool {
    Sender::is_named_by(label)
        || matches!(
            label,
            "job"
                | "service.name"
                | "service_name"
                | "service_instance_id"
                | "k8s.pod.uid"
                | "container.id"
                | "process.pid"
        )
}

/// Whether any selector matches the name, whatever the labels.
pub fn selects_name(indicators: &Indicators, name: &str) -> bool {
    !candidates(indicators, name).is_empty()
}

/// The selectors that match a name. A `.count` also stands for its histogram's `.sum` and `.bucket`.
fn candidates(indicators: &Indicators, name: &str) -> Box<[NameMatch]> {
    let mut names = vec![(PointPart::Itself, name.to_owned())];
    if let Some(whole) = name.strip_suffix(".count") {
        names.extend([
            (PointPart::Sum, format!("{whole}.sum")),
            (PointPart::Buckets, format!("{whole}.bucket")),
        ]);
    }
    let mut found = Vec::new();
    for (indicator, one) in indicators.list.iter().enumerate() {
        for (leaf, selector) in (0..).zip(&one.expression.leaves) {
            for (part, name) in
                names.iter().filter(|(_, name)| selector.names.iter().all(|one| one.is_match(name)))
            {
                let is_amount = AMOUNTS.iter().any(|ending| name.ends_with(ending));
                found.push(NameMatch {
                    indicator,
                    leaf,
                    part: *part,
                    is_amount,
                    name_hash: xxh3_64(name.as_bytes()),
                });
            }
        }
    }
    found.into()
}

impl ContributionBuffers {
    fn contribute_buckets(
        &mut self,
        indicator: &Indicator,
        candidate: NameMatch,
        subject: &SelectablePoint<'_>,
        (count, buckets): (f64, &crate::engine::Buckets),
        each: &mut impl FnMut(&Contribution<'_>),
    ) {
        let (leaf, mut bytes) =
            (&indicator.expression.leaves[usize::from(candidate.leaf)], std::mem::take(&mut self.buckets));
        self.bounds.clear();
        bytes.clear();
        let is_sound = histogram::pack(buckets, &mut self.bounds, &mut bytes);
        if is_sound && is_of_whole_histograms(leaf) {
            self.contribute(indicator, candidate, subject, Reading::Histogram(count, &bytes), each);
        } else if is_sound {
            // Each bucket is then a series of its own, as in Prometheus.
            let bounds =
                Vec::from_iter(self.bounds.as_chunks().0.iter().map(|&bytes| f64::from_le_bytes(bytes)));
            let Histogram { buckets, total } = Histogram::unpack(&bounds, &bytes);
            for (bound, count) in buckets.into_iter().chain([(f64::INFINITY, total)]) {
                let mut labels =
                    Vec::from_iter(subject.labels.iter().filter(|(name, _)| *name != BOUND_LABEL).cloned());
                let text = if bound.is_finite() { bound.to_string() } else { "+Inf".into() };
                labels.insert(
                    labels.partition_point(|&(name, _)| name < BOUND_LABEL),
                    (BOUND_LABEL, text.into()),
                );
                self.bounds.clear();
                self.contribute(
                    indicator,
                    candidate,
                    &SelectablePoint { labels: &labels, ..*subject },
                    Reading::Number(count),
                    each,
                );
            }
        }
        self.buckets = bytes;
    }

    /// Gives `each` the point's contribution to one selector, if its labels match. `self.bounds` must hold the bounds
    /// of a whole histogram, and otherwise be empty.
    #[inline]
    fn contribute(
        &mut self,
        indicator: &Indicator,
        candidate: NameMatch,
        subject: &SelectablePoint<'_>,
        reading: Reading<'_>,
        each: &mut impl FnMut(&Contribution<'_>),
    ) {
        let leaf = &indicator.expression.leaves[usize::from(candidate.leaf)];
        let value_of = |wanted: &str| {
            subject.labels.iter().find(|(name, _)| *name == wanted).map_or("", |(_, value)| value)
        };
        if !leaf.labels.iter().all(|matcher| matcher.is_match(value_of(&matcher.name))) {
            return;
        }
        let is_one_bucket =
            leaf.is_of_buckets && !(candidate.part == PointPart::Buckets && is_of_whole_histograms(leaf));
        if is_one_bucket {
            let Some(bound) = value_of(BOUND_LABEL).parse::<f64>().ok().filter(|bound| !bound.is_nan())
            else {
                return;
            };
            self.bounds.extend((bound + 0.0).to_le_bytes());
        }
        indicator.name.clone_into(&mut self.key);
        self.labels.clear();
        let mut series = candidate.name_hash;
        for (name, value) in
            subject.labels.iter().filter(|(name, _)| !leaf.is_of_buckets || *name != BOUND_LABEL)
        {
            series = xxh3_64_with_seed(value.as_bytes(), xxh3_64_with_seed(name.as_bytes(), series));
            let (text, start) = match leaf.own_labels.keeps(name) {
                true if leaf.result_labels.keeps(name) => (&mut self.key, indicator.name.len()),
                true => (&mut self.labels, 0),
                false => continue,
            };
            text.push(if text.len() == start { '{' } else { ',' });
            spell_label(name, value, text);
        }
        for (text, start) in [(&mut self.key, indicator.name.len()), (&mut self.labels, 0)] {
            text.extend((text.len() > start).then_some('}'));
        }
        let (range, labels) = (leaf.window.map_or(0, |window| window.millis as u32), &self.labels);
        let mut report = subject.report;
        // Deltas may come a thousand times a second, so their times are rounded up to the second, and they add up.
        if subject.is_delta
            && subject.age == 0
            && matches!(reading, Reading::Number(_))
            && indicator.step.is_multiple_of(1000)
        {
            report.time = step_from(report.time, 1000).min(TIMESTAMPS.end - 1);
        }
        each(&Contribution {
            group: GroupName { indicator: indicator.id.to_le_bytes(), step: indicator.step, key: &self.key },
            cell: Cell { leaf: candidate.leaf, range, labels, bounds: &self.bounds, is_one_bucket },
            report,
            series,
            counts: Counts { deltas: subject.is_delta, amounts: candidate.is_amount },
            age: subject.age,
            reading,
        });
    }
}

fn is_of_whole_histograms(leaf: &Leaf) -> bool {
    leaf.is_of_buckets && leaf.labels.iter().all(|matcher| matcher.name != BOUND_LABEL)
}

/// Thins reports to each target's first in a minute. Passing one on again does no harm, so this is not stored.
#[derive(Default)]
pub struct Reports {
    /// For each target, the time of the last report that was passed on.
    passed: HashMap<Hash, i64>,
    last: Option<Report>,
    /// The size at which idle targets are dropped.
    full: usize,
}

impl Reports {
    #[inline]
    pub fn is_news(&mut self, report: Report) -> bool {
        if self.last.replace(report) == Some(report) {
            return false;
        }
        let is_covered =
            |&time: &i64| time <= report.time && time.div_euclid(MINUTE) == report.time.div_euclid(MINUTE);
        if self.passed.get(&report.target).is_some_and(is_covered) {
            return false;
        }
        if self.passed.len() >= self.full {
            self.passed.retain(|_, time| time.abs_diff(report.time) <= 2 * MINUTE as u64);
            self.full = 2 * self.passed.len() + 1000;
        }
        self.passed.insert(report.target, report.time);
        true
    }
}
