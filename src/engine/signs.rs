//! Points with no value, which only say that their series is alive or has ended. They create no key.

use super::state::JournalEntry;
use super::{Content, Engine, Event, Outcome};
use crate::stats::Stream;

impl Engine {
    /// Handles a point with no value, if its key is known.
    #[inline(never)]
    pub(super) fn take_sign_of_life(&mut self, event: &Event<'_>, guess: Option<u32>) {
        self.incident_changes.clear();
        let Some(number) = self.keys.confirm(&event.key, guess).filter(|_| event.validate().is_ok()) else {
            return;
        };
        let Some(stream) = &self.keys[number].stream else { return };
        let latest = stream.clock().and_then(|clock| clock.latest());
        let since_value = event.timestamp.zip(latest).map(|(time, latest)| time.saturating_sub(latest));
        // A point that is resent or out of order says nothing of the time after it.
        if since_value.is_some_and(|since| since < 0) {
            return;
        }
        match event.point.as_ref().map(|point| point.content) {
            Some(Content::End) => return self.end_series(number),
            Some(Content::NothingOrEnd) => self.suspect_end(number, since_value.unwrap_or(0)),
            _ => {}
        }
        self.hear(number, event.timestamp);
        let last_seen = self.timing(number, event).seen.unwrap_or(0);
        self.record(number, &JournalEntry::Heard { last_seen });
        self.go_without_value(number, event);
    }

    fn end_series(&mut self, number: u32) {
        let course = self.keys[number].stream.as_ref().and_then(Stream::course);
        let stopped = course.and_then(|course| course.time);
        self.stop_watching(number);
        self.close(number, Outcome::Silent, stopped);
    }

    /// Handles a NaN that may be a stale marker, by not watching the key for silence. A real marker takes the place of
    /// the next sample, and nothing follows it. So a second NaN shows that the first was none.
    fn suspect_end(&mut self, number: u32, since_value: i64) {
        let limit = self.limit_of(number);
        let slot = &mut self.keys[number];
        let step = slot.stream.as_ref().and_then(Stream::clock).map_or(0.0, |clock| clock.step());
        // Past the limit, a silence may already have used the number that the next silence would get.
        let Some(watch) = slot.watch.as_mut().filter(|_| Some(since_value) <= limit) else { return };
        let is_armed = since_value as f64 > 1.5 * step && !watch.open.is_some_and(|open| open.is_silence);
        if std::mem::replace(&mut watch.is_armed, is_armed) != is_armed {
            self.save_watch(number);
        }
    }
}
