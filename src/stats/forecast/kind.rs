//! Whether a key is a gauge, a running total or an amount for each interval.

use serde::{Deserialize, Serialize};

use super::bounds::narrow;
use super::memory::{DAY, HOUR};
use crate::stored::current::forecast as stored;
use crate::stored::{Stored, stored_as};

/// A key that has risen this often and never dipped is a total. Noise does that once in 300,000 keys.
const RISES_OF_A_TOTAL: u16 = 8;
/// A key that has dipped this often, and in more than one change of `RARE`, is a gauge. Rarer dips may be two scrapers
/// that disagree.
const DIPS_OF_A_GAUGE: u16 = 3;
const RARE: u16 = 20;
/// A total rises at least this many times between restarts, on average.
const RISES_A_RESTART: u16 = 4;
/// A first value up to this long before its own event is taken for a timestamp.
const OLDEST_TIMESTAMP: f64 = 35.0 * DAY;

/// The setting `metric.kind`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MetricKind {
    Auto,
    Gauge,
    Counter,
    Delta,
}

/// How a key's values are read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SeriesKind {
    Gauge,
    /// A running total, whose rate is tested.
    Counter,
    /// An amount for one interval, whose rate is tested.
    Delta,
}

/// What the input says of a value. The order is stored, in the journal and in the repartition topic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum ValueKind {
    #[default]
    Gauge,
    Counter,
    Delta,
    /// A histogram's mean over an interval, which no setting makes a total.
    Mean,
    /// A value of a format that has no types.
    Untyped,
    /// An untyped value with a name such as `requests_total`.
    NamedAsTotal,
    /// An untyped value with a name that ends in `_count`, as those of some gauges do too.
    NamedAsCount,
}

impl ValueKind {
    pub const ALL: [Self; 7] = [
        Self::Gauge,
        Self::Counter,
        Self::Delta,
        Self::Mean,
        Self::Untyped,
        Self::NamedAsTotal,
        Self::NamedAsCount,
    ];
}

/// How a key of no stated kind has moved.
#[derive(Clone, Debug, Default)]
pub struct Behaviour {
    last: Option<f64>,
    rises: u16,
    mean_rise: f32,
    /// Falls to under half the last value, and smaller ones.
    restarts: u16,
    dips: u16,
    /// Whether it has dipped by far more than it rises at a step, as a disk does that is cleaned.
    is_drained: bool,
    /// The events for which it stood still before it first rose, less those since. A total rises at the pace that
    /// it always had, and a leak begins after a calm.
    calm: u32,
    /// Whether it holds the time of something, such as the last backup.
    is_timestamp: bool,
}

stored_as!(Behaviour => stored::Behaviour { last, rises, mean_rise, restarts, dips, is_drained, calm, is_timestamp });

impl Behaviour {
    /// Takes in a reading, and says how to read the key now. `so_far` is how it has been read. `reading` is a value and
    /// its time. The caller leaves out a late one, since that of a total would look like a dip.
    pub fn kind(
        &mut self,
        setting: MetricKind,
        said: ValueKind,
        so_far: Option<SeriesKind>,
        reading: Option<(f64, Option<i64>)>,
        is_in_incident: bool,
    ) -> SeriesKind {
        match (setting, said) {
            (_, ValueKind::Mean) | (MetricKind::Gauge, _) => return SeriesKind::Gauge,
            (MetricKind::Counter, _) | (MetricKind::Auto, ValueKind::Counter) => return SeriesKind::Counter,
            (MetricKind::Delta, _) | (MetricKind::Auto, ValueKind::Delta) => return SeriesKind::Delta,
            (MetricKind::Auto, _) => {}
        }
        if so_far.is_none() {
            self.is_timestamp = reading.is_some_and(|(value, time)| is_a_recent_time(value, time));
        }
        if said == ValueKind::Gauge && !self.is_timestamp {
            return SeriesKind::Gauge;
        }
        let value = reading.map(|(value, _)| value);
        // Such as a count of disks. A total that restarts has moved before, or starts from 0.
        let is_count_of_things = said == ValueKind::NamedAsCount
            && self.rises == 0
            && value.zip(self.last).is_some_and(|(value, last)| 0.0 < value && value < last);
        value.into_iter().for_each(|value| self.follow(value));
        if is_in_incident {
            // The incident has reported the leak, so it need not be told from a total any more.
            self.calm = 0;
        }
        let is_named_as_total = matches!(said, ValueKind::NamedAsTotal | ValueKind::NamedAsCount);
        let is_total = match so_far {
            // A new kind warms up afresh, which would pass for the incident's end.
            Some(kind) if is_in_incident && kind != SeriesKind::Delta => return kind,
            _ if self.is_timestamp => {
                self.is_timestamp = self.dips == 0 && self.restarts == 0;
                self.is_timestamp
            }
            _ if is_count_of_things => false,
            None => is_named_as_total,
            Some(SeriesKind::Counter) => !self.falls_like_a_gauge(is_named_as_total),
            Some(_) => self.rises_like_a_total(),
        };
        if is_total { SeriesKind::Counter } else { SeriesKind::Gauge }
    }

    fn rises_like_a_total(&self) -> bool {
        let needed = RISES_OF_A_TOTAL.saturating_mul(self.restarts.saturating_add(1));
        self.dips == 0 && self.calm == 0 && self.rises >= needed
    }

    fn falls_like_a_gauge(&self, is_named_as_total: bool) -> bool {
        let dips_often = self.dips >= DIPS_OF_A_GAUGE && self.dips.saturating_mul(RARE) > self.rises;
        let restarts_often = self.restarts.saturating_mul(RISES_A_RESTART) > self.rises;
        dips_often
            || (self.is_drained && !is_named_as_total)
            || (restarts_often && self.restarts > DIPS_OF_A_GAUGE)
    }

    fn follow(&mut self, value: f64) {
        let Some(last) = self.last.replace(value) else { return };
        let has_only_stood = self.rises == 0 && value == last && value != 0.0;
        self.calm = if has_only_stood { self.calm.saturating_add(1) } else { self.calm.saturating_sub(1) };
        let count = if value < 0.0 || (last / 2.0..last).contains(&value) {
            self.is_drained |=
                self.mean_rise > 0.0 && last - value > f64::from(RARE) * f64::from(self.mean_rise);
            &mut self.dips
        } else if value < last {
            &mut self.restarts
        } else if value > last {
            let rises = self.rises.min(RARE) + 1;
            self.mean_rise += (narrow(value - last) - self.mean_rise) / f32::from(rises);
            &mut self.rises
        } else {
            return;
        };
        *count = count.saturating_add(1);
        if *count == u16::MAX {
            (self.rises, self.restarts, self.dips) =
                (self.rises / 2, self.restarts / 2, self.dips.div_ceil(2));
        }
    }
}

/// Whether `value` is a time not long before the event's own, in seconds or milliseconds since 1970.
fn is_a_recent_time(value: f64, time: Option<i64>) -> bool {
    // Made-up data may begin in 1970, where any small number would pass.
    let Some(time) = time.map(|time| time as f64).filter(|&time| time > 100.0 * OLDEST_TIMESTAMP) else {
        return false;
    };
    [value, 1000.0 * value].iter().any(|millis| (time - OLDEST_TIMESTAMP..time + HOUR).contains(millis))
}

impl Stored for SeriesKind {
    type Form = stored::Kind;

    fn store(&self) -> Self::Form {
        match self {
            Self::Gauge => stored::Kind::Gauge,
            Self::Counter => stored::Kind::Counter,
            Self::Delta => stored::Kind::Delta,
        }
    }

    fn load(form: Self::Form) -> Self {
        match form {
            stored::Kind::Gauge => Self::Gauge,
            stored::Kind::Counter => Self::Counter,
            stored::Kind::Delta => Self::Delta,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn last_kind(said: ValueKind, values: impl Iterator<Item = f64>) -> Option<SeriesKind> {
        let mut behaviour = Behaviour::default();
        values.fold(None, |kind, value| {
            Some(behaviour.kind(MetricKind::Auto, said, kind, Some((value, None)), false))
        })
    }

    #[test]
    fn behaviour_overrules_a_name() {
        let series = |value: fn(f64) -> f64| (0..200).map(move |row| value(row.into()));
        for said in [ValueKind::Untyped, ValueKind::NamedAsTotal] {
            assert_eq!(last_kind(said, series(|row| row % 70.0)), Some(SeriesKind::Counter));
            assert_eq!(last_kind(said, series(|row| (row / 15.0).floor())), Some(SeriesKind::Counter));
            assert_eq!(last_kind(said, series(|row| 9.0 + libm::sin(row * row))), Some(SeriesKind::Gauge));
            assert_eq!(last_kind(said, series(|row| 9.0 + libm::sin(row / 20.0))), Some(SeriesKind::Gauge));
            assert_eq!(last_kind(said, series(|row| row % 2.0)), Some(SeriesKind::Gauge));
        }
        assert_eq!(last_kind(ValueKind::Untyped, series(|_| 5.0)), Some(SeriesKind::Gauge));
        assert_eq!(last_kind(ValueKind::NamedAsTotal, series(|_| 5.0)), Some(SeriesKind::Counter));
    }

    #[test]
    fn a_leak_a_cleaned_disk_and_a_count_of_things_are_gauges() {
        let series = |value: fn(f64) -> f64| (0..400).map(move |row| value(row.into()));
        assert_eq!(
            last_kind(ValueKind::Untyped, series(|row| (row - 260.0).max(40.0))),
            Some(SeriesKind::Gauge)
        );
        assert_eq!(
            last_kind(ValueKind::Untyped, series(|row| 70.0 + row % 300.0 / 20.0)),
            Some(SeriesKind::Gauge)
        );
        let disks = |row| if row < 300.0 { 12.0 } else { 3.0 };
        assert_eq!(last_kind(ValueKind::NamedAsCount, series(disks)), Some(SeriesKind::Gauge));
        assert_eq!(last_kind(ValueKind::NamedAsCount, series(|row| row % 300.0)), Some(SeriesKind::Counter));
    }

    #[test]
    fn a_kind_does_not_change_in_an_incident() {
        let mut behaviour = Behaviour::default();
        let mut next = |value: i32, is_in_incident| {
            let reading = Some((value.into(), None));
            behaviour.kind(
                MetricKind::Auto,
                ValueKind::Untyped,
                Some(SeriesKind::Gauge),
                reading,
                is_in_incident,
            )
        };
        assert!((0..50).all(|value| next(value, true) == SeriesKind::Gauge));
        assert_eq!(next(50, false), SeriesKind::Counter);
    }
}
