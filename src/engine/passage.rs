//! The passage of event time in a partition: what events tell its clock, and the keys that go idle.

use super::silence::MAX_INCIDENT_CHANGES;
use super::{Engine, Event};
use crate::time::{Advance, Sender, Timing};

impl Engine {
    /// The partition's event time.
    pub(crate) fn now(&self) -> Option<i64> {
        self.clock.now()
    }

    /// The event time by which the engine could know what it now knows of a key. That is later than the key's own for
    /// an indicator, whose step is closed by the samples of the next, and for a silence.
    pub(super) fn known_at(&self, number: u32) -> i64 {
        let seen = self.keys[number].last_seen;
        self.heard.map_or(seen, |heard| self.clock.seen_at(self.feed, Some(heard), seen)).max(seen)
    }

    /// Tells the engine the wall clock's time. An engine that is never told goes by its events alone.
    pub(crate) fn set_wall_clock(&mut self, now: i64) {
        self.clock.set_wall_clock(now);
    }

    /// Says that events come from so many `feeds`, and the next ones from this one.
    #[inline]
    pub(crate) fn listen_to(&mut self, feed: usize, feeds: usize) {
        self.clock.set_feeds(feeds);
        self.feed = if feeds == 1 { 0 } else { feed % feeds };
    }

    /// Says that the present feed has no more events for now. Like an event, this may change incidents.
    pub(crate) fn drain_feed(&mut self) {
        self.incident_changes.clear();
        if let Some(advance) = self.clock.drain(self.feed) {
            self.pass_time(advance);
        }
    }

    /// The event's timestamp, its start time if that is new, and when it counts as seen.
    #[inline(always)]
    pub(super) fn timing(&self, number: u32, event: &Event<'_>) -> Timing {
        let (slot, time) = (&self.keys[number], event.timestamp);
        // A total's start is the same in point after point, and would only fill the journal.
        let is_news = |&start: &i64| {
            Some(start) < time
                && Some(start) >= slot.stream.as_ref().and_then(|stream| stream.clock()?.latest())
        };
        let start = event.point.as_ref().and_then(|point| point.start).filter(is_news);
        Timing { time, start, seen: Some(self.clock.seen_at(self.feed, time, slot.last_seen)) }
    }

    /// Tells the clock of an event of this key.
    #[inline(always)]
    pub(super) fn report_time(&mut self, number: u32, event: &Event<'_>) {
        if self.is_computing {
            return;
        }
        let sender = match event.labels {
            Some(_) => event.sender(),
            None => *self.keys[number].sender.get_or_insert_with(|| event.sender()),
        };
        self.tell_clock(sender, event.timestamp);
    }

    #[inline(always)]
    pub(super) fn tell_clock(&mut self, sender: Sender, time: Option<i64>) {
        self.heard = time;
        if let Some(advance) = self.clock.hear(self.feed, sender, time) {
            self.pass_time(advance);
        }
    }

    /// Acts on a move of the watermark: closes indicators' steps, looks for silences, and evicts idle keys.
    #[inline(never)]
    fn pass_time(&mut self, advance: Advance) {
        self.indicators.pass_time(advance, self.clock.outlook());
        self.sweep_for_silence(advance);
        let Some(cutoff) = self.clock.idle_before(advance, self.is_full()) else { return };
        if !self.clock.has_run_since(cutoff) {
            return self.clock.note_sweep();
        }
        for number in 0..self.keys.slots() {
            if self.keys[number].stream.is_some() && self.keys[number].last_seen < cutoff {
                if self.incident_changes.len() >= MAX_INCIDENT_CHANGES {
                    return;
                }
                self.drop_key(number);
            }
        }
        self.clock.note_sweep();
    }
}
