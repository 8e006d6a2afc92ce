//! One decision as the page draws it.

use serde::{Deserialize, Serialize};

use crate::stats::{Basis, Reason, Verdict, Worst};

/// One decision on a chart. A number that does not apply is NaN, which takes half the room of an `Option`.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(into = "PointJson", from = "PointJson")]
pub struct ChartPoint {
    pub seq: u64,
    pub time: Time,
    pub value: f64,
    pub expected: f64,
    /// The value and its forecast as rates a second, for a key that is tested by its rate.
    pub rate: f32,
    pub expected_rate: f32,
    /// How far the band reaches from the forecast, in the terms of what is tested.
    pub below: f32,
    pub above: f32,
    pub z: f32,
    pub p: f32,
    pub e: f32,
    pub clfdr: f32,
    pub signal_rate: f32,
    pub barrier: f32,
    pub level: f32,
    pub capacity: f32,
    /// How many events just before it were left out by thinning. `u16::MAX` stands for all earlier ones.
    pub skipped: u16,
    pub why: Why,
    pub basis: Basis,
    /// Whether its key is tested by its rate, even if this point has none.
    pub is_counted: bool,
    /// Whether it is a discovery in an incident that was open already.
    pub continues: bool,
    /// Whether only its height and its band were kept.
    pub is_brief: bool,
}

/// An event's timestamp, if it has one. No timestamp comes before all others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(i64);

/// A decision's `reason`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Why {
    Discovery,
    AboveBarrier,
    OverCapacity,
    AboveLevel,
    Warmup,
    /// A reason that this release does not know.
    #[default]
    #[serde(other)]
    Other,
}

/// Each basis, and its name in JSON. Its position is stored.
pub const BASES: [(Basis, &str); 12] = [
    (Basis::Fields, ""),
    (Basis::NoEvidence, "no_evidence"),
    (Basis::Ordinary, "ordinary"),
    (Basis::Job, "job"),
    (Basis::Routine, "routine"),
    (Basis::OtherSide, "other_side"),
    (Basis::SmallChange, "small_change"),
    (Basis::Doubt, "doubt"),
    (Basis::Classifier, "classifier"),
    (Basis::Size, "size"),
    (Basis::Rank, "rank"),
    (Basis::Pile, "pile"),
];

impl ChartPoint {
    #[inline]
    pub fn new(verdict: &Verdict, timestamp: Option<i64>) -> Self {
        let (value, expected) = (verdict.value.unwrap_or(f64::NAN), verdict.expected.unwrap_or(f64::NAN));
        let interval = verdict.rate.map_or(1.0, |rate| rate.interval);
        Self {
            seq: verdict.seq,
            time: Time::new(timestamp),
            value,
            expected,
            rate: narrow(verdict.rate.map(|rate| rate.per_second)),
            expected_rate: narrow(verdict.rate.map(|rate| rate.per_second + (expected - value) / interval)),
            below: narrow(verdict.band.map(|band| (expected - band.lower) / interval)),
            above: narrow(verdict.band.map(|band| (band.upper - expected) / interval)),
            z: narrow(verdict.z),
            p: narrow(verdict.p),
            e: narrow(verdict.e),
            clfdr: narrow(verdict.clfdr),
            signal_rate: narrow(verdict.signal_rate),
            barrier: narrow(verdict.barrier),
            level: narrow(verdict.level),
            capacity: narrow(verdict.capacity),
            skipped: 0,
            why: Why::named(verdict.reason.name()),
            basis: verdict.basis,
            is_counted: verdict.is_counted || verdict.rate.is_some(),
            continues: verdict.incident.is_some_and(|first| first != verdict.seq),
            is_brief: false,
        }
    }

    pub fn of_worst(worst: &Worst, incident: u64) -> Self {
        Self::new(
            &Verdict { reason: Reason::Discovery, incident: Some(incident), ..worst.verdict() },
            worst.time,
        )
    }

    /// The point of an event of which only the `seq` and the time are known.
    pub fn bare(seq: u64, timestamp: Option<i64>) -> Self {
        Self { why: Why::Other, ..Self::new(&Verdict { seq, ..Verdict::default() }, timestamp) }
    }

    /// The point with only the fields that a problem's charts draw.
    pub fn outline(self) -> Self {
        let Self { rate, expected_rate, below, above, skipped, why, is_counted, .. } = self;
        let bare = Self { skipped, why, is_counted, ..Self::bare(self.seq, self.time.millis()) };
        match self {
            _ if is_counted => Self { rate, expected_rate, below, above, ..bare },
            Self { value, expected, .. } if !value.is_nan() => Self { value, expected, below, above, ..bare },
            Self { z, .. } if !z.is_nan() => Self { z, ..bare },
            Self { clfdr, .. } => Self { clfdr, ..bare },
        }
    }

    pub fn is_discovery(&self) -> bool {
        self.why == Why::Discovery
    }

    /// What the key's first chart shows, and the forecast of that.
    #[inline]
    pub fn tested(&self) -> (f64, f64) {
        match self {
            Self { is_counted: true, .. } => (self.rate.into(), self.expected_rate.into()),
            Self { value, .. } if !value.is_nan() => (self.value, self.expected),
            Self { z, .. } => (if z.is_nan() { self.clfdr } else { *z }.into(), f64::NAN),
        }
    }

    pub fn height(&self) -> f64 {
        let (tested, _) = self.tested();
        if tested.is_nan() { 0.0 } else { tested }
    }

    /// The first `seq` that it stands for.
    pub fn covers_from(&self) -> u64 {
        if self.skipped == u16::MAX { 0 } else { self.seq.saturating_sub(self.skipped.into()) }
    }

    pub fn cover_from(&mut self, seq: u64) {
        self.skipped = self.seq.saturating_sub(seq).try_into().unwrap_or(u16::MAX).max(self.skipped);
    }
}

#[inline]
pub fn narrow(number: Option<f64>) -> f32 {
    number.unwrap_or(f64::NAN) as f32
}

macro_rules! json_with_numbers {
    ($($name:ident: $kind:ty),*) => {
        /// A point as the routes give it. What does not apply is left out.
        #[derive(Default, Serialize, Deserialize)]
        #[serde(default)]
        struct PointJson {
            seq: u64,
            reason: Why,
            $(#[serde(skip_serializing_if = "Option::is_none")] $name: Option<$kind>,)*
        }
    };
}

json_with_numbers! {
    timestamp: i64, value: f64, expected: f64, lower: f64, upper: f64,
    rate: f32, expected_rate: f32, lower_rate: f32, upper_rate: f32,
    z: f32, p: f32, e: f32, clfdr: f32, signal_rate: f32, barrier: f32, level: f32, capacity: f32,
    skipped: u16, basis: std::borrow::Cow<'static, str>, counted: bool, continues: bool, brief: bool
}

impl From<ChartPoint> for PointJson {
    fn from(point: ChartPoint) -> Self {
        // A huge number became infinite when it was narrowed, and JSON has no infinity.
        let single = |number: f32| (!number.is_nan()).then(|| number.clamp(f32::MIN, f32::MAX));
        let double = |number: f64| (!number.is_nan()).then(|| number.clamp(f64::MIN, f64::MAX));
        let edge = |reach: f32| double(point.expected + f64::from(reach)).filter(|_| !point.is_counted);
        let basis = BASES[1..].iter().find(|(basis, _)| *basis == point.basis);
        Self {
            seq: point.seq,
            reason: point.why,
            timestamp: point.time.millis(),
            value: double(point.value),
            expected: double(point.expected),
            lower: edge(-point.below),
            upper: edge(point.above),
            rate: single(point.rate),
            expected_rate: single(point.expected_rate),
            lower_rate: single(point.expected_rate - point.below),
            upper_rate: single(point.expected_rate + point.above),
            z: single(point.z),
            p: single(point.p),
            e: single(point.e),
            clfdr: single(point.clfdr),
            signal_rate: single(point.signal_rate),
            barrier: single(point.barrier),
            level: single(point.level),
            capacity: single(point.capacity),
            skipped: Some(point.skipped).filter(|&skipped| skipped > 0),
            basis: basis.map(|&(_, name)| name.into()),
            counted: point.is_counted.then_some(true),
            continues: point.continues.then_some(true),
            brief: point.is_brief.then_some(true),
        }
    }
}

impl From<PointJson> for ChartPoint {
    fn from(json: PointJson) -> Self {
        let single = |number: Option<f32>| number.unwrap_or(f32::NAN);
        let reach = |edge: Option<f64>, of_rate: Option<f32>| match edge.zip(json.expected) {
            Some((edge, expected)) => (edge - expected).abs() as f32,
            None => (single(of_rate) - single(json.expected_rate)).abs(),
        };
        let basis = BASES.iter().find(|(_, name)| json.basis.as_deref() == Some(name));
        Self {
            seq: json.seq,
            time: Time::new(json.timestamp),
            value: json.value.unwrap_or(f64::NAN),
            expected: json.expected.unwrap_or(f64::NAN),
            rate: single(json.rate),
            expected_rate: single(json.expected_rate),
            below: reach(json.lower, json.lower_rate),
            above: reach(json.upper, json.upper_rate),
            z: single(json.z),
            p: single(json.p),
            e: single(json.e),
            clfdr: single(json.clfdr),
            signal_rate: single(json.signal_rate),
            barrier: single(json.barrier),
            level: single(json.level),
            capacity: single(json.capacity),
            skipped: json.skipped.unwrap_or(0),
            why: json.reason,
            basis: basis.map_or(Basis::Fields, |&(basis, _)| basis),
            is_counted: json.counted.is_some(),
            continues: json.continues.is_some(),
            is_brief: json.brief.is_some(),
        }
    }
}

impl Time {
    pub const NONE: Self = Self(i64::MIN);

    pub fn new(timestamp: Option<i64>) -> Self {
        timestamp.map_or(Self::NONE, Self)
    }

    pub fn millis(self) -> Option<i64> {
        (self != Self::NONE).then_some(self.0)
    }
}

impl Why {
    /// All the reasons. Their positions are stored, so the order must not change.
    pub const ALL: [Self; 6] = [
        Self::Discovery,
        Self::AboveBarrier,
        Self::OverCapacity,
        Self::AboveLevel,
        Self::Warmup,
        Self::Other,
    ];

    #[inline]
    pub fn named(name: &str) -> Self {
        match name {
            "discovery" => Self::Discovery,
            "above_barrier" => Self::AboveBarrier,
            "over_capacity" => Self::OverCapacity,
            "above_level" => Self::AboveLevel,
            "warmup" => Self::Warmup,
            _ => Self::Other,
        }
    }
}

/// Puts points from several sources in order, each once, from the first source that has it whole. Afterwards a point
/// has skipped either all the events since the last, or none: then any that lie between are missing.
pub fn merge(mut points: Vec<ChartPoint>) -> Vec<ChartPoint> {
    points.sort_by_key(|point| (point.seq, point.is_brief));
    points.dedup_by(|copy, kept| {
        kept.skipped = kept.skipped.max(if copy.seq == kept.seq { copy.skipped } else { 0 });
        copy.seq == kept.seq
    });
    let mut covered = u64::MAX;
    for at in (0..points.len()).rev() {
        covered = covered.min(points[at].covers_from());
        let after_last = at.checked_sub(1).map_or(covered.max(1), |last| points[last].seq + 1);
        points[at].skipped = 0;
        if covered <= after_last {
            points[at].cover_from(after_last);
        }
    }
    points
}
