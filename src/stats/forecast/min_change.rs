//! The setting `metric.min_change`.

use serde::{Deserialize, Serialize};
use serde_json::Value;

/// The least distance from the forecast that can be a discovery.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
pub enum MinChange {
    Amount(f64),
    Percent(f64),
}

impl MinChange {
    /// The least change as an amount, for this `forecast`.
    pub fn around(self, forecast: f64) -> f64 {
        match self {
            Self::Amount(amount) => amount,
            Self::Percent(percent) => percent / 100.0 * forecast.abs(),
        }
    }

    pub fn is_reached(self, change: f64, forecast: f64) -> bool {
        match self {
            Self::Amount(amount) => change.abs() >= amount,
            Self::Percent(percent) => 100.0 * change.abs() >= percent * forecast.abs(),
        }
    }
}

impl TryFrom<Value> for MinChange {
    type Error = String;

    /// Parses an amount or a percentage. The command line gives a number as text.
    fn try_from(value: Value) -> Result<Self, String> {
        let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        let size = |text: &str| text.trim().parse().ok().filter(|size| (0.0..f64::INFINITY).contains(size));
        let parsed = match text.trim_end().strip_suffix('%') {
            Some(percent) => size(percent).map(Self::Percent),
            None => size(&text).map(Self::Amount),
        };
        parsed.ok_or_else(|| {
            format!("must be 0 or more: an amount such as 5, or a share such as 2%, not {text}")
        })
    }
}

impl From<MinChange> for Value {
    fn from(least: MinChange) -> Self {
        match least {
            MinChange::Amount(amount) => amount.into(),
            MinChange::Percent(percent) => format!("{percent}%").into(),
        }
    }
}
