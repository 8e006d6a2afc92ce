//! From a point of any format to an event: its series' key, and the bounds on one record.

use std::sync::Arc;

use smallvec::SmallVec;

use super::scopes;
use super::shared::{SharedLabels, is_bad_name, label_bytes};
pub use crate::engine::Label;
use crate::engine::{
    Buckets, Cause, Content, Event, MAX_LABELS, MAX_SERIES_KEY_BYTES, Point, Refusal, Shape, Unit,
    WholeHistogram,
};
use crate::format::item::Items;
use crate::format::selection::Selection;
use crate::stats::{Evidence, ValueKind};

/// The outcome of reading. An error refuses the whole record; `Points::refuse` refuses a single point.
pub type ReadResult = Result<(), Refusal>;

/// What names a series. The name's parts are joined with dots. Of two labels with one name, the later wins.
#[derive(Clone, Copy)]
pub struct SeriesName<'a> {
    pub parts: &'a [&'a str],
    pub shared: &'a SharedLabels<'a>,
    pub labels: &'a [Label<'a>],
}

/// A number as it was read, which may have failed, and its time.
pub struct ParsedSample {
    pub value: Result<Option<f64>, Refusal>,
    pub time: Result<Option<i64>, Refusal>,
    pub kind: ValueKind,
}

/// The number and the sum of a histogram's or a summary's observations.
pub struct Observations {
    pub count: f64,
    pub sum: Option<f64>,
    pub time: Result<Option<i64>, Refusal>,
    pub is_cumulative: bool,
    pub buckets: Option<Buckets>,
}

/// Takes a record's points from a format's reader, and appends them to its items as events.
pub struct Points<'p, 'a> {
    selection: &'p Selection,
    record_time: Option<i64>,
    items: &'p mut Items<'a>,
    /// The instrumentation scope, start time and unit of the next points, where the format gives them.
    pub scope: Option<Arc<str>>,
    pub start: Option<i64>,
    pub unit: Unit,
}

/// The kind of value that a series' name suggests, for a format that has no types.
pub fn kind_of_name(name: &str) -> ValueKind {
    name.rsplit_once('.')
        .map_or_else(|| kind_of_word(name), |(measurement, field)| kind_of_field(measurement, field))
}

/// The kind that a measurement and a field suggest. Telegraf's Prometheus input names the field by the metric's type,
/// or `value` if it has none.
fn kind_of_field(measurement: &str, field: &str) -> ValueKind {
    match field {
        "counter" => ValueKind::NamedAsTotal,
        "gauge" => ValueKind::Gauge,
        "value" => kind_of_word(measurement),
        _ => kind_of_word(field),
    }
}

fn kind_of_word(name: &str) -> ValueKind {
    match name.rsplit_once('_') {
        Some((_, "total" | "sum" | "bucket")) => ValueKind::NamedAsTotal,
        Some((_, "count")) => ValueKind::NamedAsCount,
        _ => ValueKind::Untyped,
    }
}

impl<'a> SeriesName<'a> {
    pub fn new(parts: &'a [&'a str], labels: &'a [Label<'a>]) -> Self {
        static NONE: SharedLabels<'_> = SharedLabels::NONE;
        Self { parts, shared: &NONE, labels }
    }

    pub fn kind(self) -> ValueKind {
        match *self.parts {
            [measurement, field] => kind_of_field(measurement, field),
            _ => kind_of_name(self.parts.last().unwrap_or(&"")),
        }
    }
}

impl<'p, 'a> Points<'p, 'a> {
    pub fn new(selection: &'p Selection, record_time: Option<i64>, items: &'p mut Items<'a>) -> Self {
        Self { selection, record_time, items, scope: None, start: None, unit: Unit::default() }
    }

    pub fn share<'l>(&self, labels: &'l [Label<'l>]) -> SharedLabels<'l> {
        SharedLabels::new(labels, self.selection)
    }

    pub fn refuse(&mut self, refusal: Refusal) -> ReadResult {
        self.items.push(Err(refusal))
    }

    /// Adds a point. One whose value is not finite only shows that its series is alive.
    pub fn sample(&mut self, name: SeriesName<'_>, sample: ParsedSample) -> ReadResult {
        self.add(name, "", sample, Content::Value, None)
    }

    /// Adds a point with no value, such as a stale marker, to the series with this suffix.
    /// `content` says what it means.
    pub fn sign(
        &mut self,
        name: SeriesName<'_>,
        suffix: &str,
        time: Result<Option<i64>, Refusal>,
        content: Content,
    ) -> ReadResult {
        self.add(
            name,
            suffix,
            ParsedSample { value: Ok(Some(0.0)), time, kind: ValueKind::Gauge },
            content,
            None,
        )
    }

    /// Adds a histogram or a summary, as the two series `name.count` and `name.mean`.
    pub fn observations(&mut self, name: SeriesName<'_>, observed: Observations) -> ReadResult {
        let Observations { count, sum, time, is_cumulative, buckets } = observed;
        let kind = if is_cumulative { ValueKind::Counter } else { ValueKind::Delta };
        let sample = ParsedSample { value: Ok(Some(count)), time: time.clone(), kind };
        self.add(name, "count", sample, Content::Value, Some(Box::new(WholeHistogram { sum, buckets })))?;
        // For a cumulative one, the engine takes the mean from the change in its totals.
        let (mean, content) = match sum {
            Some(_) if !count.is_finite() => (Some(f64::NAN), Content::Value),
            Some(sum) if is_cumulative => (Some(sum), Content::Sum { count }),
            Some(sum) => (Some(sum / count), Content::Value),
            None => ((count == 0.0).then_some(f64::NAN), Content::Value),
        };
        self.add(name, "mean", ParsedSample { value: Ok(mean), time, kind: ValueKind::Mean }, content, None)
    }

    pub fn finish(&mut self) -> ReadResult {
        self.items.refuse_if_all_unreadable()
    }

    /// Reads one OTLP resource with several scopes.
    pub fn of_several_scopes(&mut self, read: impl FnOnce(&mut Self) -> ReadResult) -> ReadResult {
        let first = self.items.len();
        let outcome = read(self);
        if self.selection.keeps_label(scopes::LABEL) {
            scopes::tell_apart(self.items, first);
        }
        outcome
    }

    #[inline]
    fn add(
        &mut self,
        name: SeriesName<'_>,
        suffix: &str,
        sample: ParsedSample,
        content: Content,
        histogram: Option<Box<WholeHistogram>>,
    ) -> ReadResult {
        let (value, content) = match sample.value {
            Ok(None) => return self.items.pass_over(),
            Ok(Some(value)) if !value.is_finite() => (Ok(0.0), Content::Nothing),
            value => (value.map(Option::unwrap_or_default), content),
        };
        let (key, shape) = match self.key(name, suffix) {
            Ok((key, _)) if !self.selection.includes(&key) => return self.leave_out(content, None),
            Ok(named) => named,
            Err(refusal) => return self.leave_out(content, Some(refusal)),
        };
        let (time, value) = match (sample.time, value) {
            (Ok(time), Ok(value)) => (time, value),
            (Err(refusal), _) | (_, Err(refusal)) => {
                return self.leave_out(content, self.selection.needs(&key).then_some(refusal));
            }
        };
        // The event is large, so it is built last and moved once.
        let (kind, start, scope) = (sample.kind, self.start, self.scope.clone());
        // A histogram's unit is that of its observations, and not of their number.
        let unit = if suffix == "count" { Unit::default() } else { self.unit };
        let event = Event {
            key: key.into(),
            evidence: Evidence::Value(value),
            timestamp: time.or(self.record_time),
            id: None,
            labels: None,
            point: Some(Point { shape, kind, content, start, unit, scope, histogram }),
        };
        match event.validate() {
            Ok(()) => self.items.push(Ok(Some(event))),
            Err(refusal) => self.leave_out(content, self.selection.needs(&event.key).then_some(refusal)),
        }
    }

    /// Records a point as refused, or with no `refusal` as filtered. A point with no value gives no item.
    fn leave_out(&mut self, content: Content, refusal: Option<Refusal>) -> ReadResult {
        if content.has_value() {
            self.items.push(refusal.map_or(Ok(None), Err))
        } else {
            self.items.pass_over()
        }
    }

    fn key(&mut self, name: SeriesName<'_>, suffix: &str) -> Result<(String, Shape), Refusal> {
        let too_large =
            |what: String| Cause::TooLarge.because(format!("{what}; leave some out with input.drop_labels"));
        if name.labels.len().max(name.shared.count) > MAX_LABELS {
            return Err(Cause::TooLarge.because(format!("the series has over {MAX_LABELS} labels")));
        }
        let all = name.labels.iter().map(|(name, value)| (&**name, &**value));
        let mut labels: SmallVec<[_; 16]> =
            all.filter(|(name, _)| self.selection.keeps_label(name)).collect();
        let parts = || name.parts.iter().chain([&suffix]).filter(|part| !part.is_empty());
        let bytes = parts().map(|part| part.len() + 1).sum::<usize>()
            + name.shared.bytes
            + labels.iter().map(label_bytes).sum::<usize>();
        if bytes > MAX_SERIES_KEY_BYTES {
            return Err(too_large(format!(
                "the series' name and labels take {bytes} bytes, and the limit is {MAX_SERIES_KEY_BYTES}"
            )));
        }
        if name.parts.iter().all(|part| part.is_empty()) {
            return Err(Cause::InvalidField.because("the series has no name"));
        }
        if name.shared.has_bad_name || labels.iter().any(is_bad_name) {
            return Err(Cause::InvalidField.because("a label's name holds =\""));
        }
        let mut key = self.items.spare_key(bytes);
        for part in parts() {
            if !key.is_empty() {
                key.push('.');
            }
            key.push_str(part);
        }
        let shape = name.shared.spell_with(&mut labels, &mut key);
        Ok((key, shape))
    }
}
