//! One value of a user's record, in any format.

use std::borrow::Cow;

use crate::engine::{Labels, TIMESTAMPS};

/// What a record holds at one path.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Field<'a> {
    /// Absent or null.
    #[default]
    Missing,
    /// Text, or a number or boolean as it was spelt.
    Text(Cow<'a, str>),
    /// An object or map, with its values as text.
    Map(Labels<'a>),
    Whole(i64),
    Number(f64),
    /// An instant, in ticks of a known length since the epoch.
    Time {
        ticks: i64,
        per_milli: i64,
    },
}

impl<'a> Field<'a> {
    /// The bytes of text that a copy of the field may allocate.
    pub fn owned_bytes(&self) -> usize {
        match self {
            Self::Text(text) => text.len(),
            Self::Map(entries) => entries.iter().map(|(name, value)| name.len() + value.len()).sum(),
            _ => 0,
        }
    }

    /// The text of one value. `None` for a map, and for nothing.
    pub fn text(&self) -> Option<Cow<'a, str>> {
        Some(match *self {
            Self::Missing | Self::Map(_) => return None,
            Self::Text(ref text) => text.clone(),
            Self::Whole(number) => itoa::Buffer::new().format(number).to_owned().into(),
            Self::Number(number) => zmij::Buffer::new().format(number).to_owned().into(),
            Self::Time { ticks, per_milli } => {
                let nanos = i128::from(ticks) * i128::from(1_000_000 / per_milli);
                let is_known = TIMESTAMPS.contains(&ticks.div_euclid(per_milli));
                let instant = is_known.then(|| jiff::Timestamp::from_nanosecond(nanos).ok()).flatten();
                instant.map_or_else(|| ticks.to_string(), |instant| instant.to_string()).into()
            }
        })
    }
}
