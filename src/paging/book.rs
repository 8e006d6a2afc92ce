//! Which alerts are still to be sent to an Alertmanager. There is no I/O here, and the time is given.
//!
//! An incident from a backlog may have ended since, further on in the input. So it is held until the operator has
//! decided all that was there when it opened, and is dropped unsent if it closes by then.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::alert::{Alert, AlertLabels};

/// How long Alertmanager keeps an alert firing if it is not sent again. It must cover a restart or a takeover.
pub const LIFE: Duration = Duration::from_secs(300);
/// How long a resolution is repeated, since a request that hung may arrive after a later one.
const REPEAT_RESOLVED: Duration = Duration::from_secs(30);

/// The current alerts, each with its state.
#[derive(Default)]
pub struct Book {
    entries: BTreeMap<AlertLabels, BookedAlert>,
    /// Counts the changes that are to be sent.
    pub version: u64,
    held: usize,
}

/// An alert in the `Book`.
#[derive(Clone)]
pub struct BookedAlert {
    pub alert: Arc<Alert>,
    pub state: State,
    /// When it came into that state.
    pub since: Instant,
    /// When it began to fire, which its resolution must repeat.
    pub fired: Instant,
    partition: i32,
    version: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum State {
    /// Not sent until the backlog is cleared. `may_be_known` if Alertmanager could have it from an
    /// earlier owner or incident.
    Held {
        may_be_known: bool,
    },
    Firing,
    Resolved,
}

impl Book {
    /// Enters an alert that has opened. It fires at once if it `is_news`: so recent that the input can hold little that
    /// is later. Otherwise it is held.
    pub fn open(&mut self, partition: i32, alert: Alert, is_news: bool, now: Instant) {
        let may_be_known = self.entries.contains_key(&alert.labels);
        self.put(partition, alert, if is_news { State::Firing } else { State::Held { may_be_known } }, now);
    }

    /// Replaces the text of an open alert.
    pub fn reword(&mut self, alert: Alert) {
        if let Some(entry) =
            self.entries.get_mut(&alert.labels).filter(|entry| entry.state != State::Resolved)
        {
            self.version += 1;
            (entry.alert, entry.version) = (Arc::new(alert), self.version);
        }
    }

    pub fn close(&mut self, partition: i32, alert: Alert, now: Instant) {
        if self
            .entries
            .get(&alert.labels)
            .is_some_and(|entry| entry.state == State::Held { may_be_known: false })
        {
            self.entries.remove(&alert.labels);
            self.held -= 1;
        } else {
            self.put(partition, alert, State::Resolved, now);
        }
    }

    /// Makes these the partition's open incidents. Those that were firing go on as they were.
    pub fn restore(&mut self, partition: i32, open: Vec<Alert>, is_news: bool, now: Instant) {
        let mut open: BTreeMap<_, _> = open.into_iter().map(|alert| (alert.labels.clone(), alert)).collect();
        self.version += 1;
        for (labels, entry) in &mut self.entries {
            if entry.state != State::Resolved && open.remove(labels).is_some() {
                entry.partition = partition;
            } else if entry.state != State::Resolved && entry.partition == partition {
                (entry.state, entry.since, entry.version) = (State::Resolved, now, self.version);
            }
        }
        self.count_held();
        let state = if is_news { State::Firing } else { State::Held { may_be_known: true } };
        open.into_values().for_each(|alert| self.put(partition, alert, state, now));
    }

    /// Leaves the partition's open incidents to its next owner.
    pub fn release(&mut self, partition: i32) {
        self.entries.retain(|_, entry| entry.partition != partition || entry.state == State::Resolved);
        self.count_held();
    }

    pub fn holds_any(&self) -> bool {
        self.held > 0
    }

    /// Fires what has been held since `as_of` or before.
    pub fn let_go(&mut self, as_of: Instant, now: Instant) {
        self.version += 1;
        for entry in self.entries.values_mut() {
            if matches!(entry.state, State::Held { .. }) && entry.since <= as_of {
                (entry.state, entry.since, entry.fired, entry.version) =
                    (State::Firing, now, now, self.version);
            }
        }
        self.count_held();
    }

    /// The alerts to send: those changed since the version `delivered`, and for a `repeat`, all
    /// others that are current.
    pub fn owed(&mut self, delivered: u64, repeat: bool, now: Instant) -> Vec<BookedAlert> {
        let age = |entry: &BookedAlert| now.saturating_duration_since(entry.since);
        self.entries.retain(|_, entry| entry.state != State::Resolved || age(entry) < LIFE);
        let is_owed = |entry: &&BookedAlert| match entry.state {
            State::Held { .. } => false,
            State::Firing => repeat || entry.version > delivered,
            State::Resolved => (repeat && age(entry) < REPEAT_RESOLVED) || entry.version > delivered,
        };
        self.entries.values().filter(is_owed).cloned().collect()
    }

    fn put(&mut self, partition: i32, alert: Alert, state: State, since: Instant) {
        let is_held = |state| usize::from(matches!(state, State::Held { .. }));
        self.version += 1;
        let (labels, version) = (alert.labels.clone(), self.version);
        let fired =
            self.entries.get(&labels).filter(|_| state == State::Resolved).map_or(since, |old| old.fired);
        let old = self
            .entries
            .insert(labels, BookedAlert { alert: Arc::new(alert), state, since, fired, partition, version });
        self.held = self.held + is_held(state) - old.map_or(0, |old| is_held(old.state));
    }

    fn count_held(&mut self) {
        self.held = self.entries.values().filter(|entry| matches!(entry.state, State::Held { .. })).count();
    }
}

#[cfg(test)]
mod tests {
    use super::super::alert::Letterhead;
    use super::*;
    use crate::{Engine, Event, Evidence, Settings};

    fn alert(key: &str) -> Alert {
        let mut engine = Engine::new(&Settings::default());
        engine.decide(&Event::new(key, Evidence::Z(9.0))).unwrap();
        Letterhead { group: "g".into(), page: None }.alert(&engine.incident_changes()[0])
    }

    fn owed(book: &mut Book, delivered: u64, repeat: bool, now: Instant) -> String {
        let told = |entry: &BookedAlert| format!("{}:{:?}", entry.alert.labels["key"], entry.state);
        book.owed(delivered, repeat, now).iter().map(told).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn of_a_backlog_only_what_is_still_open_at_its_end_is_sent() {
        let (mut book, now) = (Book::default(), Instant::now());
        let later = now + Duration::from_secs(1);
        ["ended", "lasting"].into_iter().for_each(|key| book.open(0, alert(key), false, now));
        book.open(0, alert("later"), false, later);
        book.close(0, alert("ended"), later);
        assert_eq!(owed(&mut book, 0, true, later), "");
        book.let_go(now, later);
        assert_eq!((owed(&mut book, 0, true, later), book.holds_any()), ("lasting:Firing".into(), true));
    }

    #[test]
    fn a_resolution_waits_for_an_alertmanager_that_is_down_until_the_alert_has_lapsed() {
        let (mut book, now) = (Book::default(), Instant::now());
        ["a", "b"].into_iter().for_each(|key| book.open(0, alert(key), true, now));
        let delivered = book.version;
        book.close(0, alert("a"), now);
        assert_eq!(owed(&mut book, delivered, false, now + LIFE / 2), "a:Resolved");
        assert_eq!(owed(&mut book, delivered + 1, true, now + LIFE / 2), "b:Firing");
        assert_eq!(owed(&mut book, delivered, true, now + LIFE), "b:Firing");
    }

    #[test]
    fn a_restore_resolves_what_has_ended_and_a_release_resolves_nothing() {
        let (mut book, now) = (Book::default(), Instant::now());
        for (partition, key) in [(0, "ended"), (0, "goes on"), (1, "theirs")] {
            book.open(partition, alert(key), true, now);
        }
        book.restore(0, vec![alert("goes on"), alert("inherited")], false, now);
        book.release(1);
        assert_eq!(owed(&mut book, 0, true, now), "ended:Resolved goes on:Firing");
        book.close(0, alert("inherited"), now);
        assert!(owed(&mut book, 0, true, now).ends_with("inherited:Resolved") && !book.holds_any());
    }
}
