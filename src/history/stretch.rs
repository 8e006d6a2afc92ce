//! Events stored compactly: each series once, and for each sample a time and a number.

use std::borrow::Cow;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::engine::{Content, Event, Point, Shape, Unit, WholeHistogram};
use crate::stats::{Evidence, ValueKind};

/// Consecutive samples of a history, in time order.
pub struct Stretch {
    /// A template event for each series. Its samples differ from it only in time and number, unless they say otherwise.
    pub series: Arc<Vec<Event<'static>>>,
    pub(super) samples: Vec<HistorySample>,
    /// All samples before this time have now come.
    pub reached: i64,
}

/// One event, as its difference from its series' template.
#[derive(Serialize, Deserialize)]
pub struct HistorySample {
    pub time: i64,
    /// A place in `Stretch::series`.
    pub series: u32,
    pub number: f64,
    pub difference: Option<Box<SampleOverrides>>,
}

/// How a sample is unlike its series' event.
#[derive(Serialize, Deserialize)]
pub enum SampleOverrides {
    Content(Content),
    /// Any other difference. It holds the whole event but for its key.
    Event {
        evidence: u8,
        id: Option<String>,
        labels: Option<Vec<(String, String)>>,
        point: Option<PlainPoint>,
    },
}

/// A `Point` in a form that can be written to the temporary file.
#[derive(Serialize, Deserialize)]
pub struct PlainPoint {
    shape: Shape,
    kind: ValueKind,
    content: Content,
    start: Option<i64>,
    unit: String,
    scope: Option<String>,
    histogram: Option<Box<WholeHistogram>>,
}

impl Stretch {
    pub fn len(&self) -> usize {
        self.samples.len()
    }

    /// The times of its first and its last sample.
    pub fn times(&self) -> Option<[i64; 2]> {
        Some([self.samples.first()?.time, self.samples.last()?.time])
    }

    /// The samples as events, each of which has a timestamp.
    pub fn events(&self) -> impl Iterator<Item = Event<'_>> {
        self.samples.iter().map(|sample| sample.event(&self.series[sample.series as usize]))
    }
}

impl HistorySample {
    /// The sample for an event. `usual` is the template at the index `series`.
    pub fn of(event: &Event<'_>, time: i64, series: u32, usual: &Event<'_>) -> Self {
        let is_usual = event.evidence.code() == usual.evidence.code()
            && (&event.id, &event.labels, &event.point) == (&usual.id, &usual.labels, &usual.point);
        let difference = || SampleOverrides::Event {
            evidence: event.evidence.code(),
            id: event.id.as_deref().map(String::from),
            labels: event
                .labels
                .as_ref()
                .map(|all| all.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect()),
            point: event.point.clone().map(
                |Point { shape, kind, content, start, unit, scope, histogram }| {
                    let (unit, scope) = (unit.as_str().into(), scope.as_deref().map(String::from));
                    PlainPoint { shape, kind, content, start, unit, scope, histogram }
                },
            ),
        };
        Self {
            time,
            series,
            number: event.evidence.number(),
            difference: (!is_usual).then(|| difference().into()),
        }
    }

    /// A sample with no value, which only says that its series is alive or has ended.
    pub fn sign(time: i64, series: u32, content: Content) -> Self {
        Self { time, series, number: 0.0, difference: Some(SampleOverrides::Content(content).into()) }
    }

    #[inline]
    fn event<'a>(&'a self, usual: &'a Event<'static>) -> Event<'a> {
        let with = |code| {
            Event::new(&*usual.key, Evidence::from_code(code, self.number).expect("it was an event's"))
                .at(self.time)
        };
        let pair = |name: &'a str, value: &'a str| (Cow::from(name), Cow::from(value));
        match self.difference.as_deref() {
            None => Event {
                id: usual.id.as_deref().map(Cow::from),
                labels: usual
                    .labels
                    .as_ref()
                    .map(|all| all.iter().map(|(name, value)| pair(name, value)).collect()),
                point: usual.point.clone(),
                ..with(usual.evidence.code())
            },
            Some(&SampleOverrides::Content(content)) => Event {
                point: usual.point.clone().map(|point| Point { content, ..point }),
                ..with(usual.evidence.code())
            },
            Some(SampleOverrides::Event { evidence, id, labels, point }) => Event {
                id: id.as_deref().map(Cow::from),
                labels: labels
                    .as_ref()
                    .map(|all| all.iter().map(|(name, value)| pair(name, value)).collect()),
                point: point.as_ref().map(|plain| Point {
                    shape: plain.shape.clone(),
                    unit: Unit::new(plain.unit.as_bytes()),
                    scope: plain.scope.as_deref().map(Arc::from),
                    histogram: plain.histogram.clone(),
                    ..Point {
                        kind: plain.kind,
                        content: plain.content,
                        start: plain.start,
                        ..Point::default()
                    }
                }),
                ..with(*evidence)
            },
        }
    }
}
