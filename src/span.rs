//! Lengths of time, as settings spell them. `jiff` parses them; this adds `off`, and prints each in a single unit.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A day, in milliseconds.
pub const DAY: i64 = 86_400_000;

/// A length of time such as `100ms` or `90d`, or `off`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Span(Option<i64>);

impl Span {
    pub const OFF: Self = Self(None);

    pub const fn from_millis(millis: i64) -> Self {
        Self(Some(millis))
    }

    pub fn millis(self) -> Option<i64> {
        self.0
    }

    pub fn duration(self) -> Duration {
        self.0.map_or(Duration::MAX, |millis| Duration::from_millis(millis.unsigned_abs()))
    }
}

impl TryFrom<String> for Span {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if text == "off" {
            return Ok(Self(None));
        }
        let duration = text
            .parse::<jiff::Span>()
            .and_then(|span| span.to_duration(jiff::SpanRelativeTo::days_are_24_hours()));
        match duration.map(|duration| duration.as_millis() as i64) {
            Ok(millis) if millis > 0 => Ok(Self(Some(millis))),
            _ => Err(format!("{text:?} is not a length of time such as 100ms, 5s, 12h or 90d")),
        }
    }
}

impl From<Span> for String {
    fn from(span: Span) -> Self {
        let Some(millis) = span.0 else { return "off".into() };
        let units = [(86_400_000, "d"), (3_600_000, "h"), (60_000, "m"), (1000, "s")];
        let (size, unit) = units.into_iter().find(|(size, _)| millis % size == 0).unwrap_or((1, "ms"));
        format!("{}{unit}", millis / size)
    }
}
