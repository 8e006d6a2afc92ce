//! The names and framing of state records.

use std::fmt;

use serde::Serialize;

use crate::stats::Profile;
use crate::stored::{VERSION, append};

/// A record to write. One without a value is a tombstone.
#[derive(Clone, Debug, PartialEq)]
pub struct StateRecord {
    pub key: Vec<u8>,
    pub value: Option<Vec<u8>>,
}

/// Why stored state cannot be used.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum StateError {
    /// A record is damaged, or the records do not add up.
    #[error("the state is corrupt: {0}")]
    Corrupt(String),
    /// A later release wrote the state.
    #[error("record {record} has state format version {version}, and this release reads up to {VERSION}")]
    Newer {
        /// The name of a record that shows it.
        record: String,
        /// That record's format version.
        version: u8,
    },
    /// Settings have changed in ways that the state cannot follow.
    #[error("the stored state cannot follow these changes: {}", .0.join("; "))]
    Incompatible(Vec<String>),
}

/// What a state record holds, as its Kafka key says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordName<'a> {
    Head,
    /// A group that has written here. Each has a record of its own, so that compaction hides none.
    Owner(&'a str),
    Profile(u32),
    Snapshot(u32),
    Chunk(u64),
    /// A chunk of the indicators' log.
    Indicators(u64),
    /// A piece of the joiner's state, or an empty place for one.
    Problems(u32),
    /// A piece of what the page keeps. No other record depends on it.
    Chart(ChartId),
}

/// An excerpt's number, and that of the piece.
pub type ChartId = (u16, u8);

impl StateRecord {
    pub fn bytes(&self) -> usize {
        self.value.as_ref().map_or(0, Vec::len)
    }
}

impl<'a> RecordName<'a> {
    pub fn parse(key: &'a [u8]) -> Option<Self> {
        match str::from_utf8(key).ok()?.split_once('/') {
            None => (key == b"head").then_some(Self::Head),
            Some(("owner", group)) => Some(Self::Owner(group)),
            Some(("profile", number)) => number.parse().ok().map(Self::Profile),
            Some(("key", number)) => number.parse().ok().map(Self::Snapshot),
            Some(("journal", number)) => number.parse().ok().map(Self::Chunk),
            Some(("indicators", number)) => number.parse().ok().map(Self::Indicators),
            Some(("problems", number)) => number.parse().ok().map(Self::Problems),
            Some(("chart", numbers)) => {
                let (excerpt, piece) = numbers.split_once('/')?;
                Some(Self::Chart((excerpt.parse().ok()?, piece.parse().ok()?)))
            }
            Some(_) => None,
        }
    }

    /// Frames what `write` appends: the version, the body, then a CRC-32 of the key and those two.
    pub fn seal(self, size_hint: usize, write: impl FnOnce(&mut Vec<u8>)) -> StateRecord {
        let key = self.to_string().into_bytes();
        let mut value = Vec::with_capacity(size_hint + 5);
        value.push(VERSION);
        write(&mut value);
        value.extend(checksum(&key, &value));
        StateRecord { key, value: Some(value) }
    }

    pub fn seal_bytes(self, body: &[u8]) -> StateRecord {
        self.seal(body.len(), |value| value.extend_from_slice(body))
    }

    pub fn seal_value(self, body: &impl Serialize) -> StateRecord {
        let mut record = self.seal(4096, |value| append(body, value));
        // A checkpoint holds all its records at once, and that of a forgotten key is tiny.
        record.value.iter_mut().for_each(Vec::shrink_to_fit);
        record
    }

    /// A profile's record. It is JSON, so that a later release can give new settings their defaults.
    pub fn seal_profile(number: u32, profile: &Profile) -> StateRecord {
        Self::Profile(number).seal_bytes(&serde_json::to_vec(profile).expect("settings are plain data"))
    }

    pub fn tombstone(self) -> StateRecord {
        StateRecord { key: self.to_string().into_bytes(), value: None }
    }

    pub fn corrupt(self, fault: &str) -> StateError {
        StateError::Corrupt(format!("record {self} {fault}"))
    }
}

impl fmt::Display for RecordName<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Head => f.write_str("head"),
            Self::Owner(group) => write!(f, "owner/{group}"),
            Self::Profile(number) => write!(f, "profile/{number}"),
            Self::Snapshot(number) => write!(f, "key/{number}"),
            Self::Chunk(number) => write!(f, "journal/{number}"),
            Self::Indicators(number) => write!(f, "indicators/{number}"),
            Self::Problems(number) => write!(f, "problems/{number}"),
            Self::Chart((excerpt, piece)) => write!(f, "chart/{excerpt}/{piece}"),
        }
    }
}

/// Checks a record's frame, which is the same in every version, and returns its name, version and body.
pub fn unseal<'a>(key: &'a [u8], value: &'a [u8]) -> Result<(RecordName<'a>, u8, &'a [u8]), StateError> {
    let record = || key[..key.len().min(60)].escape_ascii().to_string();
    let sound = value.split_last_chunk().filter(|(framed, sum)| **sum == checksum(key, framed));
    match (sound.and_then(|(framed, _)| framed.split_first()), RecordName::parse(key)) {
        (Some((&version, body)), Some(name)) if (1..=VERSION).contains(&version) => Ok((name, version, body)),
        (Some((&version, _)), _) if version > VERSION => Err(StateError::Newer { record: record(), version }),
        (Some(_), _) => Err(StateError::Corrupt(format!("record {} is of no known kind", record()))),
        (None, _) => Err(StateError::Corrupt(format!("record {} fails its checksum", record()))),
    }
}

pub fn checksum(key: &[u8], framed: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key);
    hasher.update(framed);
    hasher.finalize().to_le_bytes()
}
