//! Finds the keys that have stopped, by the partition's event time. So a backlog or an outage of ours silences nobody.

use std::collections::BTreeSet;

use super::incident::Outcome;
use super::keys::Keys;
use super::watch::Opening;
use super::{Engine, Event};
use crate::settings::Plans;
use crate::span::DAY;
use crate::stats::{QUIET_EVENTS, Stream};
use crate::time::{Advance, MINUTE};

/// The shortest wait before a key with an open anomaly counts as stopped, if `incident.silence` is off. The wait is
/// otherwise `QUIET_EVENTS` steps.
const SHORTEST_STOP: i64 = 15 * MINUTE;
/// That wait, for a key whose step is unknown.
const UNKNOWN_STOP: i64 = DAY;
/// Keys are looked over at most this many times in the shortest `incident.silence`.
const SWEEPS_PER_LIMIT: i64 = 8;
/// The most incidents that one sweep opens or closes. The rest wait for the next, which bounds a transaction's size.
pub const MAX_INCIDENT_CHANGES: usize = 20_000;

/// Caches that let the engine skip sweeps for silence. None of it is stored.
#[derive(Debug)]
pub struct Silences {
    /// The keys with an open anomaly.
    pub anomalies: BTreeSet<u32>,
    shortest_limit: Option<i64>,
    /// No silence opens or ends before this time.
    due: i64,
}

impl Silences {
    pub fn new(plans: &Plans) -> Self {
        Self { anomalies: BTreeSet::new(), shortest_limit: settings_of(plans).min(), due: i64::MIN }
    }

    /// Every distinct time limit that a key's silence is measured against.
    pub fn limits(plans: &Plans) -> impl Iterator<Item = i64> {
        settings_of(plans).chain([SHORTEST_STOP]).collect::<BTreeSet<_>>().into_iter()
    }

    pub fn restore(&mut self, keys: &Keys) {
        let open = keys.iter().filter_map(|(number, slot)| Some((number, slot.watch.as_ref()?.open?)));
        self.anomalies = open.filter(|(_, open)| !open.is_silence).map(|(number, _)| number).collect();
    }
}

fn settings_of(plans: &Plans) -> impl Iterator<Item = i64> {
    plans.iter().filter_map(|plan| plan.profile.incident.silence.millis())
}

impl Engine {
    /// Opens and closes the incidents of keys that have stopped. Sweeps fall on round times, so a restore does not move
    /// them.
    pub(super) fn sweep_for_silence(&mut self, Advance { before, now }: Advance) {
        let crosses = |interval: i64| before.div_euclid(interval) != now.div_euclid(interval);
        let limit = self.silences.shortest_limit;
        if now > self.silences.due && crosses(limit.map_or(MINUTE, |limit| limit / SWEEPS_PER_LIMIT + 1)) {
            self.silences.due = limit.map_or(i64::MAX, |limit| now.saturating_add(limit));
            (0..self.keys.slots()).for_each(|number| self.look_for_silence(number, now));
        }
        if crosses(MINUTE) {
            let stopped = self
                .silences
                .anomalies
                .iter()
                .filter_map(|&number| Some((number, self.stop_of(number, now)?)));
            for (number, time) in stopped.take(MAX_INCIDENT_CHANGES).collect::<Vec<_>>() {
                self.close(number, Outcome::Silent, time);
            }
        }
    }

    /// `incident.silence`, as today's settings give it for the key.
    pub(super) fn limit_of(&self, number: u32) -> Option<i64> {
        self.profiles[self.keys[number].wanted_profile as usize].profile.incident.silence.millis()
    }

    /// Opens the key's silence if it is overdue, or closes one that has lasted past `incident.accept_after`.
    fn look_for_silence(&mut self, number: u32, now: i64) {
        let slot = &self.keys[number];
        let Some((watch, stream)) = slot.watch.as_ref().zip(slot.stream.as_ref()) else { return };
        let Some(limit) = self.limit_of(number) else {
            if watch.open.is_some_and(|open| open.is_silence) {
                self.close(number, Outcome::Forgotten, Some(now));
            }
            return;
        };
        let plan = &self.profiles[slot.wanted_profile as usize];
        let silence = watch.open.filter(|open| open.is_silence);
        let deadline = match (silence, plan.profile.incident.accept_after.millis()) {
            // A silence stays open for at least as long as it took to detect.
            (Some(_), Some(after)) => slot.last_seen.saturating_add(after.max(limit.saturating_mul(2))),
            (None, _) if watch.is_armed && !stream.is_warming_up(plan) => {
                self.clock.waited_since(limit, slot.last_seen).saturating_add(limit)
            }
            _ => return,
        };
        if deadline >= now || self.incident_changes.len() >= MAX_INCIDENT_CHANGES {
            self.silences.due = self.silences.due.min(deadline);
            return;
        }
        if silence.is_some() {
            return self.close(number, Outcome::Shifted, Some(deadline));
        }
        self.silences.due = now;
        let (ledger, started) = (slot.ledger, Some(slot.last_seen));
        let opening = Opening { is_silence: true, ledger, number: stream.seq(), started, step: None };
        self.close(number, Outcome::Silent, stream.course().and_then(|course| course.time));
        // The key is disarmed until its next decision, since that gives the next silence its number.
        self.keys[number].watch.iter_mut().for_each(|watch| watch.is_armed = false);
        self.open_incident(number, opening);
    }

    /// The time of its last event, if a key with an open anomaly has stopped and is not watched for silence.
    fn stop_of(&self, number: u32, now: i64) -> Option<Option<i64>> {
        let slot = &self.keys[number];
        slot.watch.as_ref().filter(|watch| !watch.is_armed || self.limit_of(number).is_none())?;
        let step = self.step_of_anomaly(number);
        // To a slow key's partition, a leap of minutes is an ordinary step.
        let is_slow = step.is_some_and(|step| step > SHORTEST_STOP);
        let since =
            if is_slow { slot.last_seen } else { self.clock.waited_since(SHORTEST_STOP, slot.last_seen) };
        (now.saturating_sub(since) > patience(step)).then(|| slot.stream.as_ref()?.course()?.time)
    }

    /// Handles a point that gave nothing to decide. Its key is alive, but an anomaly must not stay open on that alone.
    pub(super) fn go_without_value(&mut self, number: u32, event: &Event<'_>) {
        if self.silences.anomalies.contains(&number) {
            let last =
                self.keys[number].stream.as_ref().and_then(Stream::course).and_then(|course| course.time);
            let waited = event.timestamp.zip(last).map_or(0, |(time, last)| time.saturating_sub(last));
            if waited > patience(self.step_of_anomaly(number)) {
                self.close(number, Outcome::Silent, last);
            }
        }
        self.report_time(number, event);
    }

    fn step_of_anomaly(&self, number: u32) -> Option<i64> {
        let slot = &self.keys[number];
        let course = slot.stream.as_ref().and_then(Stream::course);
        course.and_then(|course| course.step).or_else(|| slot.watch.as_ref()?.open?.step)
    }
}

/// How long a key with an open anomaly may go without a value before it counts as stopped.
fn patience(step: Option<i64>) -> i64 {
    step.map_or(UNKNOWN_STOP, |step| step.saturating_mul(QUIET_EVENTS.into())).max(SHORTEST_STOP)
}
