//! Whether a partition has room for a key: under `state.max_keys`, and under the instance's `state.max_memory`.

use super::memory::Claim;
use super::{Cause, Engine, Event, Refusal};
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

    /// Finds room for a known key's forecast, if the event is its first move. If there is none, the event still shows
    /// that the key is alive.
    #[inline(never)]
    pub(super) fn make_room_to_move(&mut self, number: u32, event: &Event<'_>) -> Result<(), Refusal> {
        let (slot, Evidence::Value(value)) = (&self.keys[number], event.evidence) else { return Ok(()) };
        let plan = &self.profiles[slot.profile as usize];
        let growth = slot.stream.as_ref().and_then(|stream| stream.growth_by(plan, value));
        if growth.is_none_or(|bytes| self.memory.claim(bytes, Claim::Upkeep)) {
            return Ok(());
        }
        self.take_sign_of_life(event, Some(number));
        Err(self.memory.refusal("the series needs a forecast, as it moves for the first time"))
    }
}
