//! Whether a partition has room for a key: under `state.max_keys`, and under the instance's `state.max_memory`.

use super::memory::Claim;
use super::{Cause, Content, Engine, Event, Refusal};
use crate::stats::{Evidence, Stream};

impl Engine {
    /// Whether a new key would be refused, so that idle ones should be evicted without delay.
    pub(super) fn is_full(&self) -> bool {
        self.keys.live() >= self.max_keys || self.memory.is_spent()
    }

    /// Finds room for the event's key, which is new and will be under this `profile`.
    #[cold]
    pub(super) fn make_room(&mut self, event: &Event<'_>, profile: u32) -> Result<(), Refusal> {
        if self.is_full() {
            // The event's time may evict idle keys. If all the known keys have stopped, no other event would.
            self.tell_clock(event.sender(), event.timestamp.filter(|_| !self.is_computing));
        }
        if self.keys.live() >= self.max_keys {
            let why = format!("the key is new, and state.max_keys ({}) is reached", self.max_keys);
            return Err(Cause::TooManyKeys.because(why));
        }
        // Both are upkeep: what evicted keys have freed may still be resident, and indicators' keys are what pages.
        let has_vacancy = self.memory.note_keys(self.keys.live());
        let claim = if has_vacancy || self.is_computing { Claim::Upkeep } else { Claim::Growth };
        let bytes = Stream::grown_bytes(&self.profiles[profile as usize], event.evidence);
        if self.memory.claim_key(&event.key, bytes, claim) {
            Ok(())
        } else {
            Err(self.memory.refusal("the key is new"))
        }
    }

    /// Finds room for a known key's forecast, if the event is its first move.
    #[inline(never)]
    pub(super) fn make_room_to_move(&mut self, number: u32, event: &Event<'_>) -> Result<(), Refusal> {
        let (slot, Evidence::Value(value)) = (&self.keys[number], event.evidence) else { return Ok(()) };
        let is_total = event.point.as_ref().is_some_and(|point| matches!(point.content, Content::Sum { .. }));
        let stream = slot.stream.as_ref().filter(|_| !is_total);
        match stream.and_then(|stream| stream.growth_by(&self.profiles[slot.profile as usize], value)) {
            Some(bytes) if !self.memory.claim(bytes, Claim::Upkeep) => {
                Err(self.memory.refusal("the series needs a forecast, as it moves for the first time"))
            }
            _ => Ok(()),
        }
    }
}
