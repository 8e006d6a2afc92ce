//! A watch: what has been published of a key's incidents.
//!
//! Each change to it is journalled whole. So an incident has one open record and at most one close, even if a later
//! release computes its course differently.

use super::event::Event;
use super::incident::Naming;
use crate::stored::current::incident as stored;
use crate::stored::{Stored, decode, stored_as};

/// The bytes that a label takes in the journal besides its text.
const LABEL_LENGTHS: usize = 6;

#[derive(Clone, Debug, Default)]
pub struct Watch {
    /// The key's name and labels. They do not change while an incident is open, since an alert is known by its labels.
    pub(super) naming: Naming,
    /// Whether the key is watched for silence: it has had an event under `incident.silence` since its warm-up, and has
    /// not ended.
    pub(super) is_armed: bool,
    /// The number of the key's course, once that has had an open record.
    pub(super) course: Option<u64>,
    /// The open incident. A key has one at most.
    pub(super) open: Option<Opening>,
}

stored_as!(Watch => stored::Watch { naming, is_armed, course, open });

/// The fields of an incident that are fixed when it opens.
#[derive(Clone, Copy, Debug)]
pub struct Opening {
    pub is_silence: bool,
    pub ledger: u64,
    pub number: u64,
    pub started: Option<i64>,
    /// The time between the event that opened it and the one before.
    pub step: Option<i64>,
}

stored_as!(Opening => stored::Opening { is_silence, ledger, number, started, step });

/// Decodes the watch in a journal entry. `None` if the bytes are not one.
pub(super) fn read(bytes: &[u8]) -> Option<Option<Box<Watch>>> {
    decode(bytes).map(Stored::load)
}

impl Naming {
    pub(super) fn of(event: &Event<'_>, budget: usize) -> Self {
        let labels =
            kept_labels(event, budget).map(|kept| kept.map(|(name, value)| (name.into(), value.into())));
        Self {
            name_bytes: event.point.as_ref().map(|point| point.shape.name_bytes),
            labels: labels.map(Iterator::collect),
        }
    }

    pub(super) fn is_of(&self, event: &Event<'_>, budget: usize) -> bool {
        self.name_bytes == event.point.as_ref().map(|point| point.shape.name_bytes)
            && match (&self.labels, kept_labels(event, budget)) {
                (Some(ours), Some(theirs)) => theirs.eq(ours.iter().map(|(name, value)| (&**name, &**value))),
                (ours, theirs) => ours.is_none() && theirs.is_none(),
            }
    }
}

/// The event's labels that fit in `budget` bytes. That is all of them, unless the state topic takes only very small
/// records.
fn kept_labels<'a>(
    event: &'a Event<'_>,
    mut budget: usize,
) -> Option<impl Iterator<Item = (&'a str, &'a str)>> {
    let labels = event.labels.as_ref()?.iter().map(|(name, value)| (&**name, &**value));
    Some(labels.filter(move |(name, value)| {
        budget.checked_sub(name.len() + value.len() + LABEL_LENGTHS).inspect(|&left| budget = left).is_some()
    }))
}
