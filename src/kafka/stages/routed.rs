//! The kinds of record in the repartition topic. The last header of each says which it is.
//!
//! Such records outlive an upgrade. So a change of layout takes a new header, and the old ones are still read.

use serde::{Deserialize, Serialize};

use super::pack::Version;
use crate::format::{Incoming, Source};

const PACK_V1: &str = "sast.events.v1";
pub const PACK: &str = "sast.events.v2";
pub const COPY: &str = "sast.origin.v1";
pub const DRAINED: &str = "sast.drained.v1";

pub enum Routed<'a> {
    /// Decoded events and samples, packed together.
    Pack(Version, &'a [u8]),
    /// A copy of a record of the input.
    Copy,
    /// The router of this number has sent all that its partitions held.
    Drained(u16),
    /// A kind that a later release wrote, with its header's name.
    Unknown(&'a str),
}

/// The fields of an input record that its copy in the repartition topic would otherwise lose.
#[derive(Serialize, Deserialize)]
pub struct Origin<'a> {
    pub partition: i32,
    pub offset: i64,
    pub timestamp: Option<i64>,
    #[serde(borrow)]
    pub key: Option<&'a [u8]>,
}

impl<'a> Routed<'a> {
    /// Finds a record's kind, and removes that header. A copy and its `source` get the input record's fields back.
    #[inline]
    pub fn of(record: &mut Incoming<'a>, source: &mut Source<'_>) -> Self {
        let value = record.value.unwrap_or_default();
        match record.headers.pop_if(|(name, _)| name.starts_with("sast.")) {
            Some((PACK, _)) => Self::Pack(Version::Two, value),
            Some((PACK_V1, _)) => Self::Pack(Version::One, value),
            Some((DRAINED, _)) => Self::Drained(postcard::from_bytes(value).unwrap_or_default()),
            Some((COPY, bytes)) => {
                if let Ok(origin) = postcard::from_bytes::<Origin<'a>>(bytes.unwrap_or_default()) {
                    (source.partition, source.offset) = (origin.partition, origin.offset);
                    (record.key, record.timestamp) = (origin.key, origin.timestamp);
                }
                Self::Copy
            }
            Some((name, _)) => Self::Unknown(name),
            None => Self::Copy,
        }
    }
}
