//! Kinds of value that settings have beyond TOML's own.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A position in the input.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Start {
    #[default]
    Earliest,
    Latest,
    /// The first record at or after these epoch milliseconds.
    At(i64),
}

impl TryFrom<String> for Start {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match text.as_str() {
            "earliest" => Ok(Self::Earliest),
            "latest" => Ok(Self::Latest),
            // Kafka reads negative times as "earliest" and "latest".
            _ => crate::timestamp::parse(&text).map(|millis| Self::At(millis.max(0))).ok_or_else(|| {
                format!("{text:?} is not earliest, latest or a time such as 2026-03-01T12:00:00Z")
            }),
        }
    }
}

impl From<Start> for String {
    fn from(start: Start) -> Self {
        match start {
            Start::Earliest => "earliest".into(),
            Start::Latest => "latest".into(),
            Start::At(millis) => {
                jiff::Timestamp::from_millisecond(millis).map_or(millis.to_string(), |at| at.to_string())
            }
        }
    }
}

/// One text or a list of them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "toml::Value")]
pub struct Texts(pub Vec<String>);

impl From<toml::Value> for Texts {
    fn from(value: toml::Value) -> Self {
        Self(match value {
            toml::Value::Array(items) => items.into_iter().map(text_of).collect(),
            one => vec![text_of(one)],
        })
    }
}

/// One path, a list of them, or a pattern. A command line's commas do not split it, since a column's name may have one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Texts", into = "toml::Value")]
pub struct Paths(Vec<String>);

impl Paths {
    /// The first path, or an empty one.
    pub fn first(&self) -> &str {
        self.0.first().map_or("", String::as_str)
    }

    /// All the paths if they may name more than one field, and otherwise none.
    pub fn several(&self) -> &[String] {
        if self.0.len() > 1 || self.first().contains('*') { &self.0 } else { &[] }
    }
}

impl From<Texts> for Paths {
    fn from(texts: Texts) -> Self {
        Self(texts.0.into_iter().filter(|path| !path.is_empty()).collect())
    }
}

impl From<Paths> for toml::Value {
    fn from(paths: Paths) -> Self {
        if paths.0.len() > 1 { paths.0.into() } else { paths.first().into() }
    }
}

/// `true`, `false` or `auto`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "toml::Value", into = "toml::Value")]
pub enum Switch {
    Auto,
    On,
    Off,
}

impl TryFrom<toml::Value> for Switch {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        match text_of(value).as_str() {
            "auto" => Ok(Self::Auto),
            "true" => Ok(Self::On),
            "false" => Ok(Self::Off),
            other => Err(format!("must be true, false or auto, not {other:?}")),
        }
    }
}

impl From<Switch> for toml::Value {
    fn from(switch: Switch) -> Self {
        if switch == Switch::Auto { "auto".into() } else { (switch == Switch::On).into() }
    }
}

/// Text that is never printed.
#[derive(Clone, Default, PartialEq, Deserialize)]
#[serde(from = "toml::Value")]
pub struct Secret(String);

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl From<toml::Value> for Secret {
    fn from(value: toml::Value) -> Self {
        Self(text_of(value))
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.0.is_empty() { "" } else { "(hidden)" })
    }
}

impl Serialize for Secret {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{self:?}"))
    }
}

/// A TOML value as text, with no quotes around a string.
pub fn text_of(value: toml::Value) -> String {
    match value {
        toml::Value::String(text) => text,
        other => other.to_string(),
    }
}
