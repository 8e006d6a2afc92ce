//! The `problem.*` settings that a key can have of its own.

use serde::{Deserialize, Serialize};

use crate::span::{DAY, Span};

/// The `problem.*` settings of one key.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct OpenerSettings {
    pub after: Delay,
}

/// A length of time that may be 0, in milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Delay(pub i64);

impl TryFrom<String> for Delay {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if matches!(text.strip_prefix('0'), Some("" | "ms" | "s" | "m" | "h" | "d")) {
            return Ok(Self(0));
        }
        let millis = Span::try_from(text)?.millis().filter(|&millis| millis <= DAY);
        millis.map(Self).ok_or_else(|| "must be from 0s to 1d".into())
    }
}

impl From<Delay> for String {
    fn from(Delay(millis): Delay) -> Self {
        if millis == 0 { "0s".into() } else { Span::from_millis(millis).into() }
    }
}
