//! Reads a body of any version as the current one. This is the only place that knows two versions.
//!
//! Profiles and journal chunks need no lifting: each version's include all those of the one before.

mod v1;
mod v1_forecast;
mod v2;
mod v2_forecast;

use serde::Deserialize;

use super::current;

/// Reads a head as the current version's. `None` if the bytes are not a head of that `version`.
pub fn read_head(version: u8, body: &[u8]) -> Option<current::Head> {
    match version {
        1 => decode(body).map(v1::head).map(v2::head),
        2 => decode(body).map(v2::head),
        _ => decode(body),
    }
}

/// Reads a snapshot as the current version's. `None` if the bytes are not a snapshot of that `version`.
pub fn read_slot(version: u8, body: &[u8]) -> Option<current::Slot> {
    match version {
        1 => decode(body).map(v1::slot).map(v2::slot),
        2 => decode(body).map(v2::slot),
        _ => decode(body),
    }
}

/// Decodes postcard's format. `None` unless the bytes are exactly one value.
pub fn decode<'a, T: Deserialize<'a>>(body: &'a [u8]) -> Option<T> {
    postcard::take_from_bytes(body).ok().filter(|(_, rest)| rest.is_empty()).map(|(value, _)| value)
}
