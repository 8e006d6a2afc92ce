//! Whether a key is a gauge, a running total or an amount for each interval.

use serde::{Deserialize, Serialize};

use crate::stored::current::forecast as stored;
use crate::stored::{Stored, stored_as};

/// A key that has risen this often and never dipped is a total. Noise does that once in 300,000 keys.
const RISES_OF_A_TOTAL: u16 = 8;
/// One that has dipped this often, and in over one change of `RARE`, is not. Two scrapers may disagree rarely.
const DIPS_OF_A_GAUGE: u16 = 3;
const RARE: u16 = 20;
/// A total rises at least this many times between restarts, on average.
const RISES_A_RESTART: u16 = 4;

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
pub enum Kind {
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
    /// Its format has no types.
    Untyped,
    /// The same, with a name such as `requests_total`.
    NamedAsTotal,
}

impl ValueKind {
    pub const ALL: [Self; 6] =
        [Self::Gauge, Self::Counter, Self::Delta, Self::Mean, Self::Untyped, Self::NamedAsTotal];
}

/// How an untyped key has moved.
#[derive(Clone, Debug, Default)]
pub struct Behaviour {
    last: Option<f64>,
    has_risen: bool,
    rises: u16,
    /// Falls to under half the last value, and smaller ones.
    restarts: u16,
    dips: u16,
}

stored_as!(Behaviour => stored::Behaviour { last, has_risen, rises, restarts, dips });

impl Behaviour {
    /// `so_far` is how the key has been read. A late `value` is left out, since that of a total would look like a dip.
    pub fn kind(
        &mut self,
        setting: MetricKind,
        said: ValueKind,
        so_far: Option<Kind>,
        value: Option<f64>,
        is_in_incident: bool,
    ) -> Kind {
        match (setting, said) {
            (_, ValueKind::Mean) | (MetricKind::Gauge, _) | (MetricKind::Auto, ValueKind::Gauge) => {
                return Kind::Gauge;
            }
            (MetricKind::Counter, _) | (MetricKind::Auto, ValueKind::Counter) => return Kind::Counter,
            (MetricKind::Delta, _) | (MetricKind::Auto, ValueKind::Delta) => return Kind::Delta,
            (MetricKind::Auto, ValueKind::Untyped | ValueKind::NamedAsTotal) => value
                .into_iter()
                .for_each(|value| self.follow(value, is_in_incident && so_far == Some(Kind::Gauge))),
        }
        let restarts_often = self.restarts.saturating_mul(RISES_A_RESTART) > self.rises;
        let is_total = if so_far.map_or(said == ValueKind::NamedAsTotal, |kind| kind == Kind::Counter) {
            let dips_often = self.dips >= DIPS_OF_A_GAUGE && self.dips.saturating_mul(RARE) > self.rises;
            !(dips_often || (restarts_often && self.restarts > DIPS_OF_A_GAUGE))
        } else {
            self.dips == 0 && self.rises >= RISES_OF_A_TOTAL.saturating_mul(self.restarts.saturating_add(1))
        };
        if is_total { Kind::Counter } else { Kind::Gauge }
    }

    fn follow(&mut self, value: f64, is_wrong_as_a_gauge: bool) {
        let had_risen = std::mem::replace(&mut self.has_risen, self.last.is_some_and(|last| value > last));
        let count = match self.last.replace(value) {
            _ if value < 0.0 => &mut self.dips,
            // A queue that grows without end must not pass for a total, which would end its incident.
            _ if had_risen && self.has_risen && is_wrong_as_a_gauge => return,
            Some(last) if value > last => &mut self.rises,
            Some(last) if value < last / 2.0 => &mut self.restarts,
            Some(last) if value < last => &mut self.dips,
            _ => return,
        };
        *count = count.saturating_add(1);
        if *count == u16::MAX {
            (self.rises, self.restarts, self.dips) =
                (self.rises / 2, self.restarts / 2, self.dips.div_ceil(2));
        }
    }
}

impl Stored for Kind {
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

    fn last_kind(said: ValueKind, values: impl Iterator<Item = f64>) -> Option<Kind> {
        let mut behaviour = Behaviour::default();
        values
            .fold(None, |kind, value| Some(behaviour.kind(MetricKind::Auto, said, kind, Some(value), false)))
    }

    #[test]
    fn behaviour_overrules_a_name() {
        let series = |value: fn(f64) -> f64| (0..200).map(move |row| value(row.into()));
        for said in [ValueKind::Untyped, ValueKind::NamedAsTotal] {
            assert_eq!(last_kind(said, series(|row| row % 70.0)), Some(Kind::Counter));
            assert_eq!(last_kind(said, series(|row| (row / 15.0).floor())), Some(Kind::Counter));
            assert_eq!(last_kind(said, series(|row| 9.0 + libm::sin(row * row))), Some(Kind::Gauge));
            assert_eq!(last_kind(said, series(|row| 9.0 + libm::sin(row / 20.0))), Some(Kind::Gauge));
            assert_eq!(last_kind(said, series(|row| row % 2.0)), Some(Kind::Gauge));
        }
        assert_eq!(last_kind(ValueKind::Untyped, series(|_| 5.0)), Some(Kind::Gauge));
        assert_eq!(last_kind(ValueKind::NamedAsTotal, series(|_| 5.0)), Some(Kind::Counter));
    }
}
