//! Opens and closes a key's incidents. Its `Course` says what the statistics found, and its `Watch` what has been
//! published.
//!
//! A key has at most one open incident, and every change is journalled before the event's decision is returned.

use super::incident::{Incident, IncidentKind, Naming, Outcome};
use super::state::JournalEntry;
use super::watch::Opening;
use super::{Engine, Event};
use crate::stats::{Phase, Stream};
use crate::stored::Stored;

impl Engine {
    /// The incidents that the last event opened or closed, in order. They may be of other keys, which its
    /// time has shown to be silent.
    #[inline]
    pub fn incident_changes(&self) -> &[Incident] {
        &self.incident_changes
    }

    /// The incidents that are open now.
    pub fn open_incidents(&self) -> impl Iterator<Item = Incident> {
        self.keys.iter().filter_map(|(number, _)| self.incident(number))
    }

    /// Closes every open incident, for when the state is to be dropped.
    pub(crate) fn abandon_incidents(&mut self) {
        (0..self.keys.slots()).for_each(|number| self.close(number, Outcome::Forgotten, self.clock.now()));
    }

    /// Stops watching each key for silence until its next event, for when keys may have moved to other partitions.
    pub(crate) fn disarm(&mut self) {
        (0..self.keys.slots()).for_each(|number| self.stop_watching(number));
    }

    pub(super) fn stop_watching(&mut self, number: u32) {
        let Some(watch) = &mut self.keys[number].watch else { return };
        watch.is_armed = false;
        if watch.open.is_some_and(|open| open.is_silence) {
            self.close(number, Outcome::Forgotten, self.clock.now());
        } else {
            self.save_watch(number);
        }
    }

    /// Closes an incident that a key's new event ends: a silence, or an anomaly from before a long gap. Call it before
    /// the event is decided.
    pub(super) fn hear(&mut self, number: u32, time: Option<i64>) {
        let slot = &self.keys[number];
        let Some(open) = slot.watch.as_ref().and_then(|watch| watch.open) else { return };
        let plan = &self.profiles[slot.profile as usize];
        match slot.stream.as_ref().and_then(Stream::course) {
            _ if open.is_silence => self.close(number, Outcome::Recovered, time.or(self.clock.now())),
            Some(course) if course.is_broken_off_by(plan, time) => {
                self.close(number, Outcome::Silent, course.time)
            }
            _ => {}
        }
    }

    /// Opens or closes a key's incident after its event is decided, and updates its watch. `seen_before` is the time of
    /// the key's previous event.
    #[inline(never)]
    pub(super) fn watch(&mut self, number: u32, event: &Event<'_>, seen_before: i64) {
        if let Some((outcome, time)) = self.ending(number) {
            self.close(number, outcome, time);
        }
        let budget = self.journal.as_ref().map_or(usize::MAX, |journal| journal.text_bytes);
        let slot = &mut self.keys[number];
        let Some(stream) = &slot.stream else { return };
        let plan = &self.profiles[slot.profile as usize];
        let is_armed = plan.profile.incident.silence.millis().is_some() && !stream.is_warming_up(plan);
        let course = stream.course().filter(|course| course.phase == Phase::Open && !course.is_over());
        let is_open = slot.watch.as_ref().is_some_and(|watch| watch.open.is_some());
        let opening = course.filter(|course| course.is_wrong && !is_open);
        if !is_armed && course.is_none() {
            if slot.watch.take().is_some() {
                self.save_watch(number);
            }
            return;
        }
        let watch = slot.watch.get_or_insert_default();
        let mut has_changed = std::mem::replace(&mut watch.is_armed, is_armed) != is_armed;
        if !is_open && !watch.naming.is_of(event, budget) {
            (watch.naming, has_changed) = (Naming::of(event, budget), true);
        }
        let Some(course) = opening else {
            if has_changed {
                self.save_watch(number);
            }
            return;
        };
        // If this course's incident was closed by a silence, its number is already used.
        let is_taken = watch.course.replace(course.number) == Some(course.number);
        let opening = Opening {
            is_silence: false,
            ledger: slot.ledger,
            number: if is_taken { stream.seq() } else { course.number },
            started: event.timestamp,
            step: Some(slot.last_seen.saturating_sub(seen_before))
                .filter(|&wait| wait > 0 && stream.seq() > 1),
        };
        self.open_incident(number, opening);
    }

    /// How and when the key's open anomaly has ended, if its last event ended it.
    fn ending(&self, number: u32) -> Option<(Outcome, Option<i64>)> {
        let slot = &self.keys[number];
        let watch = slot.watch.as_ref().filter(|watch| watch.open.is_some())?;
        match slot.stream.as_ref()?.course().filter(|course| Some(course.number) == watch.course) {
            Some(course) if course.is_over() => Some((Outcome::Recovered, course.quiet_since)),
            Some(course) => match course.phase {
                Phase::Open => None,
                Phase::Accepted => Some((Outcome::Shifted, course.time)),
                Phase::BrokenOff => Some((Outcome::Silent, course.time)),
            },
            None => Some((Outcome::Recovered, self.clock.now())),
        }
    }

    pub(super) fn open_incident(&mut self, number: u32, opening: Opening) {
        self.keys[number].watch.get_or_insert_default().open = Some(opening);
        if !opening.is_silence {
            self.silences.anomalies.insert(number);
        }
        self.incident_changes.extend(self.incident(number));
        self.save_watch(number);
    }

    /// Closes the key's open incident, if it has one.
    pub(super) fn close(&mut self, number: u32, outcome: Outcome, ended: Option<i64>) {
        let Some(incident) = self.incident(number) else { return };
        // Timestamps need not be in order.
        let ended = ended.max(incident.started);
        self.incident_changes.push(Incident { outcome: Some(outcome), ended, ..incident });
        self.keys[number].watch.iter_mut().for_each(|watch| watch.open = None);
        self.silences.anomalies.remove(&number);
        self.save_watch(number);
    }

    fn incident(&self, number: u32) -> Option<Incident> {
        let slot = &self.keys[number];
        let watch = slot.watch.as_ref()?;
        let open = watch.open?;
        let course = slot.stream.as_ref()?.course().filter(|_| !open.is_silence);
        Some(Incident {
            key: slot.name.to_string(),
            naming: watch.naming.clone(),
            ledger: open.ledger,
            number: open.number,
            kind: if open.is_silence { IncidentKind::Silence } else { IncidentKind::Anomaly },
            outcome: None,
            started: open.started,
            ended: None,
            peak: course.map(|course| course.peak),
            worst: course.map(|course| Box::new(course.worst)),
            discoveries: course.map_or(0, |course| course.discoveries),
            last_found: course.map(|course| (course.found_seq, course.found_time)),
            slot: number,
        })
    }

    /// Writes the key's watch to the journal.
    pub(super) fn save_watch(&mut self, number: u32) {
        if let Some(journal) = &mut self.journal {
            let slot = &mut self.keys[number];
            let watch = postcard::to_stdvec(&slot.watch.store()).expect("a watch is plain data");
            journal.append(number, slot, &JournalEntry::Watched { watch: &watch });
        }
    }
}
