//! A lead: the state of one suspicious series, built from its clues. It can keep a problem open.

use super::spans;
use crate::span::DAY;
use crate::stats::candidate::{self, LARGEST_SIZE, SUREST};
use crate::stored::current::problems::{Clue, Lead, News, Outcome, Part, Reading, Symptom};

/// A series that is in a problem may open another if it goes this many times as far from its forecast.
const ESCALATION: f64 = 3.0;
/// It may also do so once in the other direction, if it overshoots by this share of both its baseline and its furthest
/// distance.
const OVERSHOOT: f64 = 0.25;
/// The size above which a departure is more than noise around a series' new level.
const PLAIN_SIZE: f64 = 8.0;
const RECENT_CLUES: usize = 3;

/// What a clue says of its entity's spell of trouble.
#[derive(Clone, Copy, PartialEq)]
pub enum Trend {
    Nothing,
    GoesOn,
    /// The series is back from a silence. Anomalies just after a restart are part of the same trouble.
    Returns,
}

impl Reading {
    pub(super) fn weight(&self) -> f64 {
        candidate::weight(self.log_odds, self.size)
    }

    fn distance(&self) -> f64 {
        self.values.map_or(self.size, |(value, expected)| (value - expected).abs())
    }

    /// The value, signed so that further in the fault's direction is larger.
    fn reach(&self) -> f64 {
        self.values.map_or(self.size, |(value, _)| if self.is_up == Some(false) { -value } else { value })
    }
}

impl Lead {
    /// A lead with no evidence yet.
    pub(super) fn new(partition: i32, clue: &Clue) -> Self {
        let (key, worst) = (clue.key.clone(), Reading { log_odds: -SUREST, ..Reading::default() });
        Self {
            symptom: Symptom { key, can_open: false, is_silence: false, started: clue.time, worst },
            partition,
            part: clue.part,
            step: clue.step,
            after: clue.after,
            recent: Vec::new(),
            latest: clue.time,
            furthest: 0.0,
            baseline: 0.0,
            has_reversed: false,
            has_open_incident: false,
            is_silent: false,
            has_lapsed: false,
            uncounted: 0,
            is_counted: false,
            problem: None,
            escalation: None,
            ended: clue.time,
            outcome: Outcome::Recovered,
            quiet: spans::quiet(clue.step),
            until: clue.time,
            recovered: None,
        }
    }

    /// Updates the lead with a clue of its series.
    pub(super) fn follow(&mut self, partition: i32, clue: &Clue) -> Trend {
        (self.partition, self.part, self.step, self.after) = (partition, clue.part, clue.step, clue.after);
        self.symptom.can_open = clue.part != Part::Explains;
        let (was_silent, mut trend) = (self.is_silent, Trend::Nothing);
        match clue.news {
            News::Suspicious(ref reading) if self.read(clue.time, reading) => trend = Trend::GoesOn,
            News::Opened { silent_since } => {
                self.start_over_if_given_up();
                silent_since.into_iter().for_each(|since| self.fall_silent(since, clue.time));
                (self.has_open_incident, self.is_silent, self.has_lapsed) =
                    (true, silent_since.is_some(), false);
                self.outcome = Outcome::Recovered;
            }
            News::Closed { outcome, ended } => {
                (self.has_open_incident, self.is_silent, self.has_lapsed) = (false, false, false);
                (self.is_counted, self.outcome, self.ended) =
                    (false, outcome, ended.max(self.symptom.started));
                self.until = if self.is_given_up() { clue.time } else { self.until.max(clue.time) };
                if !self.is_given_up() {
                    self.keep_after(ended);
                }
            }
            _ => {}
        }
        if was_silent && !self.is_silent { Trend::Returns } else { trend }
    }

    /// Whether it is evidence for a problem that it is not in yet.
    pub(super) fn is_fresh(&self) -> bool {
        self.symptom.can_open && (self.problem.is_none() || self.escalation.is_some())
    }

    /// Whether it is weighed together with its entity's other series.
    pub(super) fn is_pooled(&self) -> bool {
        self.part == Part::Opens && !self.is_silent
    }

    /// The problem that this lead keeps open, if any.
    pub(super) fn holds(&self) -> Option<u64> {
        self.problem.filter(|_| self.symptom.can_open && !self.is_given_up())
    }

    /// Whether the series is silent, or has had a clue in the last three steps.
    pub(super) fn is_running(&self, time: i64) -> bool {
        self.is_silent
            || self.recent.last().is_some_and(|&(latest, _)| time - latest <= spans::window(self.step))
    }

    /// The highest log odds of the last three steps.
    pub(super) fn log_odds(&self, time: i64) -> Option<f64> {
        let recent = self.recent.iter().filter(|&&(at, _)| time - at < spans::window(self.step));
        recent.map(|&(_, odds)| odds).chain(self.is_silent.then_some(SUREST)).max_by(f64::total_cmp)
    }

    /// Whether it has been wrong for its `problem.after`.
    pub(super) fn has_lasted(&self, time: i64) -> bool {
        let latest = if self.is_silent { time } else { self.latest };
        self.after == 0 || latest - self.symptom.started >= self.after
    }

    /// Makes the lead part of a problem.
    pub(super) fn claim(&mut self, problem: u64) {
        (self.problem, self.escalation, self.outcome) = (Some(problem), None, Outcome::Recovered);
        self.until = self.ended + self.quiet;
    }

    /// Releases the lead's problem, once the series has been normal for long enough. The lead stays a while, to detect
    /// flapping.
    pub(super) fn let_go(&mut self) {
        (self.problem, self.escalation, self.recovered) = (None, None, Some(self.ended));
        (self.symptom.worst.log_odds, self.until) = (-SUREST, self.ended + spans::FLAP);
        (self.has_lapsed, self.has_reversed) = (false, false);
        self.recent.clear();
    }

    /// Marks the lead's incident as no longer known to be open.
    pub(super) fn lapse(&mut self, time: i64) {
        (self.has_open_incident, self.is_silent, self.has_lapsed) = (false, false, true);
        self.until = self.until.max(time + self.quiet);
    }

    /// The event time at which the sweep must next look at this lead.
    pub(super) fn next_look(&self) -> i64 {
        match self.has_open_incident {
            true if self.is_silent && self.is_fresh() && self.after > 0 => self.symptom.started + self.after,
            true => i64::MAX,
            false => self.until,
        }
    }

    /// Whether its incident closed with no recovery. The lead then keeps no problem open, and opens none while the same
    /// fault goes on.
    fn is_given_up(&self) -> bool {
        matches!(self.outcome, Outcome::Shifted | Outcome::Forgotten)
    }

    /// Resets a lead that `is_given_up`, so that a new incident is evidence again.
    fn start_over_if_given_up(&mut self) {
        if self.is_given_up() {
            (self.problem, self.escalation, self.outcome) = (None, None, Outcome::Recovered);
            self.recent.clear();
        }
    }

    /// Takes in a suspicious point, and returns whether it counts.
    fn read(&mut self, time: i64, reading: &Reading) -> bool {
        if reading.opens_incident {
            self.start_over_if_given_up();
        }
        let is_held = self.symptom.can_open && !self.is_fresh();
        let is_alike = !self.symptom.is_silence && reading.is_up == self.symptom.worst.is_up;
        if is_held && self.is_new_fault(time, reading) {
            let is_displaced = self.has_forecast_followed(reading) || self.is_running(time);
            self.escalation = Some(if is_displaced && !self.symptom.is_silence {
                (reading.time, Outcome::Shifted)
            } else {
                (self.ended, Outcome::Recovered)
            });
            let (furthest, is_reversal) = (self.furthest, !is_alike && !self.symptom.is_silence);
            self.restart(reading);
            // Keep the furthest distance, or a series that swings would be a new fault at each turn.
            if is_reversal {
                (self.furthest, self.has_reversed) = (furthest, true);
            }
        } else if is_held && (!is_alike || reading.log_odds <= 0.0) {
            // The way back from a fault looks like a fault the other way.
            return false;
        } else if !is_held && (!self.is_running(time) || self.symptom.is_silence) {
            self.restart(reading);
        } else if !is_alike {
            if self.problem.is_some() || reading.log_odds <= self.symptom.worst.log_odds {
                return false;
            }
            self.restart(reading);
        }
        self.note(time, reading);
        true
    }

    /// Whether a series that is in a problem shows a new fault: a far worse one, a reversal, or a second level shift.
    fn is_new_fault(&self, time: i64, reading: &Reading) -> bool {
        if self.symptom.is_silence {
            return reading.is_discovery;
        }
        // A fault that is only growing just updates the problem's worst value.
        let is_later = time - self.last_clue() > spans::youth(self.step)
            || reading.time - self.symptom.started > spans::longest_spell(self.step);
        let is_far_worse =
            is_later && reading.log_odds > 0.0 && reading.distance() > ESCALATION * self.furthest;
        let is_past_baseline = |(value, _): (f64, f64)| self.away(value) < -OVERSHOOT * self.baseline.abs();
        let is_reversed = reading.is_discovery
            && !self.has_reversed
            && reading.distance() > OVERSHOOT * self.furthest
            && reading.is_up != self.symptom.worst.is_up
            && reading.values.is_some_and(is_past_baseline)
            && (!self.has_forecast_followed(reading) || reading.distance() > 2.0 * self.furthest);
        // Discoveries that go on after a shift has been accepted open no new incident.
        let has_shifted_again = self.is_given_up()
            && reading.is_discovery
            && reading.is_up == self.symptom.worst.is_up
            && reading.size > PLAIN_SIZE
            && self.has_forecast_followed(reading);
        is_far_worse || is_reversed || has_shifted_again
    }

    /// Whether the forecast has moved from the baseline by over a quarter of the fault's furthest distance.
    fn has_forecast_followed(&self, reading: &Reading) -> bool {
        reading.values.is_some_and(|(_, expected)| 4.0 * self.away(expected) > self.furthest)
    }

    /// How far a value is from the baseline, in the fault's direction.
    fn away(&self, value: f64) -> f64 {
        if self.symptom.worst.is_up == Some(false) { self.baseline - value } else { value - self.baseline }
    }

    /// Adds a point to the present run, and updates the worst value.
    fn note(&mut self, time: i64, reading: &Reading) {
        let worst = &mut self.symptom.worst;
        let (log_odds, size) = (worst.log_odds.max(reading.log_odds), worst.size.max(reading.size));
        self.furthest = self.furthest.max(reading.distance());
        // Once the forecast has followed the fault, a point no longer shows by how much.
        if reading.reach() > worst.reach() && 2.0 * reading.distance() >= self.furthest {
            worst.clone_from(reading);
        }
        (worst.log_odds, worst.size) = (log_odds, size);
        self.recent.push((time, reading.log_odds));
        self.recent.drain(..self.recent.len().saturating_sub(RECENT_CLUES));
        if reading.is_discovery {
            self.count_incident();
        }
        self.latest = self.latest.max(reading.time);
        self.ended = self.ended.max(reading.time + self.step);
        self.keep_after(time);
    }

    /// Starts a run for a silence that began at `since`.
    fn fall_silent(&mut self, since: i64, time: i64) {
        if self.symptom.is_silence && self.symptom.started == since {
            return;
        }
        let is_held = self.symptom.can_open && !self.is_fresh();
        if !is_held || !self.symptom.is_silence {
            self.escalation = self.escalation.or(is_held.then_some((since, Outcome::Silent)));
            self.restart(&Reading {
                time: since,
                log_odds: SUREST,
                size: LARGEST_SIZE,
                ..Reading::default()
            });
            self.symptom.is_silence = true;
            // Another silence would take as long to detect, so the problem waits that much longer.
            self.quiet += (time - since).clamp(0, DAY);
        }
        self.count_incident();
    }

    /// Begins a new run.
    fn restart(&mut self, reading: &Reading) {
        let symptom = &mut self.symptom;
        (symptom.is_silence, symptom.started, symptom.worst) = (false, reading.time, reading.clone());
        (self.latest, self.ended, self.is_silent) = (reading.time, reading.time, false);
        self.baseline = reading.values.map_or(0.0, |(_, expected)| expected);
        (self.furthest, self.uncounted, self.is_counted) = (0.0, 0, false);
        self.recent.clear();
        self.problem.take_if(|_| self.escalation.is_none());
        let gap = self.recovered.map(|ended| reading.time - ended).filter(|&gap| gap <= spans::FLAP);
        self.quiet = spans::quiet(self.step).max(gap.map_or(0, |gap| 2 * gap));
    }

    fn count_incident(&mut self) {
        self.uncounted += u32::from(!std::mem::replace(&mut self.is_counted, true));
    }

    fn last_clue(&self) -> i64 {
        self.recent.last().map_or(self.symptom.started, |&(time, _)| time)
    }

    /// Keeps the lead for its quiet period after `time`, or for `spans::memory` if it is in no problem that it could
    /// open.
    fn keep_after(&mut self, time: i64) {
        let is_held = self.problem.is_some() && self.symptom.can_open;
        self.until = self.until.max(time + if is_held { self.quiet } else { spans::memory(self.step) });
    }
}
