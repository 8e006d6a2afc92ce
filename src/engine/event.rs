//! Events, their bounds, and why one may be refused.

use std::borrow::Cow;

use super::point::{Content, Point};
use super::series::{Label, Labels, MAX_SERIES_KEY_BYTES, Series};
use crate::stats::Evidence;
use crate::time::Sender;

const MAX_KEY_BYTES: usize = 1024;
const MAX_ID_BYTES: usize = 1024;
pub const MAX_LABELS: usize = 256;
const MAX_LABEL_BYTES: usize = 64 * 1024;
/// Epoch milliseconds of the years 1 to 9999.
pub const TIMESTAMPS: std::ops::Range<i64> = -62_135_596_800_000..253_402_207_200_000;

/// One hypothesis to decide.
#[derive(Clone, Debug, PartialEq)]
pub struct Event<'a> {
    pub(crate) key: Cow<'a, str>,
    pub(crate) evidence: Evidence,
    pub(crate) timestamp: Option<i64>,
    pub(crate) id: Option<Cow<'a, str>>,
    pub(crate) labels: Option<Labels<'a>>,
    /// Set for a point of a metric format, whose labels are in its key, and for a sign of life.
    pub(crate) point: Option<Point>,
}

impl<'a> Event<'a> {
    /// An event of the stream that `key` names.
    pub fn new(key: impl Into<Cow<'a, str>>, evidence: Evidence) -> Self {
        Self { key: key.into(), evidence, timestamp: None, id: None, labels: None, point: None }
    }

    /// Sets the event's time, in epoch milliseconds.
    #[must_use]
    pub fn at(self, timestamp: i64) -> Self {
        Self { timestamp: Some(timestamp), ..self }
    }

    /// The bytes of the user's own text that a decision echoes.
    pub(crate) fn text_bytes(&self) -> usize {
        self.key.len() + self.id.as_ref().map_or(0, |id| id.len()) + self.label_bytes()
    }

    #[inline]
    pub(crate) fn series(&self) -> Option<Series<'_, '_>> {
        Some(Series::new(&self.key, &self.point.as_ref()?.shape))
    }

    /// Whether there is a number to decide. A point without one only says whether its series lives, and gets no
    /// decision and no `source.index`.
    #[inline]
    pub(crate) fn has_value(&self) -> bool {
        self.point.as_ref().is_none_or(|point| point.content.has_value())
    }

    pub(crate) fn labels(&self) -> Option<Cow<'_, [Label<'_>]>> {
        match self.series() {
            Some(series) => Some(series.label_list().into()),
            None => self.labels.as_deref().map(Cow::Borrowed),
        }
    }

    pub(crate) fn sender(&self) -> Sender {
        match &self.labels {
            Some(labels) => Sender::of(&self.key, labels.iter().map(|(name, value)| (&**name, value))),
            None => Sender::of(&self.key, self.series().into_iter().flat_map(Series::labels)),
        }
    }

    /// Takes the key's buffer for reuse, if the event owns it. An event is too large to move just for that.
    #[inline]
    pub(crate) fn take_key_memory(&mut self) -> Option<String> {
        matches!(self.key, Cow::Owned(_)).then(|| std::mem::take(&mut self.key).into_owned())
    }

    pub(crate) fn into_owned(self) -> Event<'static> {
        let owned = |text: Cow<'_, str>| Cow::Owned(text.into_owned());
        let labels = self
            .labels
            .map(|labels| labels.into_iter().map(|(name, value)| (owned(name), owned(value))).collect());
        Event {
            key: owned(self.key),
            id: self.id.map(owned),
            labels,
            evidence: self.evidence,
            timestamp: self.timestamp,
            point: self.point,
        }
    }

    #[inline(always)]
    pub(crate) fn validate(&self) -> Result<(), Refusal> {
        let (field, number) = (self.evidence.field(), self.evidence.number());
        let is_chance = matches!(self.evidence, Evidence::Clfdr(_) | Evidence::P(_));
        if number.is_nan() {
            return Err(Cause::MissingEvidence.because(format!("{field} is NaN")));
        }
        if is_chance && !(0.0..=1.0).contains(&number) {
            return Err(Cause::OutOfRange.because(format!("{field} is {number:?}, but must be from 0 to 1")));
        }
        if matches!(self.evidence, Evidence::E(e) if e < 0.0) {
            return Err(Cause::OutOfRange.because(format!("e is {number:?}, but must be at least 0")));
        }
        if number.is_infinite() {
            return Err(Cause::OutOfRange.because(format!("{field} is {number}, but must be finite")));
        }
        if let Some(timestamp) = self.timestamp.filter(|timestamp| !TIMESTAMPS.contains(timestamp)) {
            return Err(
                Cause::OutOfRange.because(format!("timestamp {timestamp} is not in the years 1 to 9999"))
            );
        }
        let sizes = [
            (
                "bytes of key",
                self.key.len(),
                if self.point.is_some() { MAX_SERIES_KEY_BYTES } else { MAX_KEY_BYTES },
            ),
            ("bytes of id", self.id.as_ref().map_or(0, |id| id.len()), MAX_ID_BYTES),
            ("labels", self.labels.as_ref().map_or(0, Vec::len), MAX_LABELS),
            ("bytes of labels", self.label_bytes(), MAX_LABEL_BYTES),
        ];
        match sizes.into_iter().find(|(_, size, limit)| size > limit) {
            Some((what, size, limit)) => {
                Err(Cause::TooLarge.because(format!("{size} {what}; the limit is {limit}")))
            }
            None => Ok(()),
        }
    }

    /// Attaches a sign of life to the event's refusal, if all that is wrong is a NaN or an infinity.
    #[cold]
    pub(crate) fn refused_with(self, refusal: Refusal) -> Refusal {
        let is_no_number = !self.evidence.number().is_finite();
        let mut sign = Event { evidence: Evidence::Value(0.0), id: None, ..self };
        if !is_no_number || sign.validate().is_err() {
            return refusal;
        }
        sign.point = Some(Point { content: Content::Nothing, ..Point::default() });
        Refusal { sign_of_life: Some(Box::new(sign.into_owned())), ..refusal }
    }

    fn label_bytes(&self) -> usize {
        self.labels.iter().flatten().map(|(name, value)| name.len() + value.len()).sum()
    }
}

/// An event was not decided, and left its key's state as it was.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{detail}")]
pub struct Refusal {
    pub(crate) cause: Cause,
    detail: String,
    /// An event with no value, which the engine should get in its place.
    pub(crate) sign_of_life: Option<Box<Event<'static>>>,
}

impl Refusal {
    /// The kind of fault, as dead letters and metrics name it: `out_of_range`, say.
    pub fn cause(&self) -> &'static str {
        self.cause.name()
    }

    /// A copy without the sign of life.
    pub(crate) fn without_sign(&self) -> Self {
        self.cause.because(&self.detail)
    }
}

/// Why an event was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// The record is not an event in the expected format.
    Unreadable,
    /// The evidence is absent, empty, null or NaN.
    MissingEvidence,
    /// A field holds something of the wrong kind.
    InvalidField,
    /// A number lies outside what its field allows.
    OutOfRange,
    /// The record, a field or the decision is past a size bound.
    TooLarge,
    /// The event's key is new, and `state.max_keys` or `state.max_memory` is reached.
    TooManyKeys,
}

impl Cause {
    pub const ALL: [Self; 6] = [
        Self::Unreadable,
        Self::MissingEvidence,
        Self::InvalidField,
        Self::OutOfRange,
        Self::TooLarge,
        Self::TooManyKeys,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Unreadable => "unreadable",
            Self::MissingEvidence => "missing_evidence",
            Self::InvalidField => "invalid_field",
            Self::OutOfRange => "out_of_range",
            Self::TooLarge => "too_large",
            Self::TooManyKeys => "too_many_keys",
        }
    }

    #[cold]
    pub fn because(self, detail: impl Into<String>) -> Refusal {
        Refusal { cause: self, detail: detail.into(), sign_of_life: None }
    }
}
