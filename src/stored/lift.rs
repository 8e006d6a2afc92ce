//! Reads a body of any version as the current one. This is the only place that knows two versions.
//!
//! Profiles and journal chunks need no lifting: each version's include all those of the one before.

use serde::de::DeserializeOwned;

use super::{current, v1, v2};

/// `None` if the bytes are not a head of that version.
pub fn read_head(version: u8, body: &[u8]) -> Option<current::Head> {
    match version {
        1 => decode::<v1::Head>(body).map(head_from_v1),
        _ => decode(body),
    }
}

/// `None` if the bytes are not a snapshot of that version.
pub fn read_slot(_version: u8, body: &[u8]) -> Option<current::Slot> {
    decode(body)
}

fn decode<T: DeserializeOwned>(body: &[u8]) -> Option<T> {
    postcard::take_from_bytes(body).ok().filter(|(_, rest)| rest.is_empty()).map(|(value, _)| value)
}

fn head_from_v1(old: v1::Head) -> v2::Head {
    v2::Head {
        binding: old.binding,
        position: v2::Position { next_offset: old.next_offset, last: None },
        output: None,
        commits: 0,
        first_chunk: old.first_chunk,
        next_chunk: old.next_chunk,
        slots: old.slots,
        profiles: old.profiles,
        snapshot_digest: old.snapshot_digest,
        first_ledger: old.first_ledger,
        highest_ledger: old.highest_ledger,
        clock: old.clock,
    }
}
