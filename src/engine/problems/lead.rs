//! A lead: the run of one series' clues, and its hold on a problem.

use super::spans;
use crate::stats::candidate::{self, LARGEST_SIZE, SUREST};
use crate::stored::current::problems::{Clue, Lead, News, Outcome, Part, Reading, Symptom};

/// A series in a problem may open another if, after a pause, it goes this many times as far from its forecast.
const ESCALATION: f64 = 3.0;
const RECENT_CLUES: usize = 3;

impl Reading {
    pub(super) fn weight(&self) -> f64 {
        candidate::weight(self.log_odds, self.size)
    }

    fn distance(&self) -> f64 {
        self.values.map_or(self.size, |(value, expected)| (value - expected).abs())
    }

    /// How far it lies in its direction.
    fn reach(&self) -> f64 {
        self.values.map_or(self.size, |(value, _)| if self.is_up == Some(false) { -value } else { value })
    }
}

impl Lead {
    /// One with no evidence yet.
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
            has_open_incident: false,
            has_lapsed: false,
            uncounted: 0,
            is_counted: false,
            problem: None,
            has_escalated: false,
            ended: clue.time,
            outcome: Outcome::Recovered,
            quiet: spans::quiet(clue.step),
            until: clue.time,
            recovered: None,
        }
    }

    /// Says whether the clue shows its series to be wrong as before.
    pub(super) fn follow(&mut self, partition: i32, clue: &Clue) -> bool {
        (self.partition, self.part, self.step, self.after) = (partition, clue.part, clue.step, clue.after);
        self.symptom.can_open = clue.part != Part::Explains;
        match clue.news {
            News::Suspicious(ref reading) => return self.read(clue.time, reading),
            News::Opened { silent_since } => {
                silent_since.into_iter().for_each(|since| self.fall_silent(since));
                (self.has_open_incident, self.has_lapsed, self.outcome) = (true, false, Outcome::Recovered);
            }
            News::Closed { outcome, ended } => {
                (self.has_open_incident, self.is_counted, self.outcome) = (false, false, outcome);
                self.has_lapsed = false;
                self.ended = ended.max(self.symptom.started);
                self.until = if self.is_given_up() { clue.time } else { self.until.max(clue.time) };
                if !self.is_given_up() {
                    self.keep_after(ended);
                }
            }
            News::Present | News::Lapsed => {}
        }
        false
    }

    /// Whether it is evidence for a problem that it is not in yet.
    pub(super) fn is_fresh(&self) -> bool {
        self.symptom.can_open && (self.problem.is_none() || self.has_escalated)
    }

    /// Whether it keeps its problem open.
    pub(super) fn holds(&self) -> Option<u64> {
        self.problem.filter(|_| self.symptom.can_open && !self.is_given_up())
    }

    pub(super) fn is_silent(&self) -> bool {
        self.symptom.is_silence && self.has_open_incident
    }

    pub(super) fn is_running(&self, time: i64) -> bool {
        self.is_silent()
            || self.recent.last().is_some_and(|&(latest, _)| time - latest <= spans::window(self.step))
    }

    /// The highest of its last three steps.
    pub(super) fn log_odds(&self, time: i64) -> Option<f64> {
        let recent = self.recent.iter().filter(|&&(at, _)| time - at < spans::window(self.step));
        recent.map(|&(_, odds)| odds).chain(self.is_silent().then_some(SUREST)).max_by(f64::total_cmp)
    }

    /// Whether it has been wrong for its `problem.after`.
    pub(super) fn has_lasted(&self, time: i64) -> bool {
        let latest = if self.is_silent() { time } else { self.latest };
        self.after == 0 || latest - self.symptom.started >= self.after
    }

    pub(super) fn claim(&mut self, problem: u64) {
        (self.problem, self.has_escalated, self.outcome) = (Some(problem), false, Outcome::Recovered);
        self.keep_after(self.ended);
    }

    /// It has been right for long enough. It is kept a little, to see whether it flaps.
    pub(super) fn let_go(&mut self) {
        (self.problem, self.has_escalated, self.recovered) = (None, false, Some(self.ended));
        (self.symptom.worst.log_odds, self.until) = (-SUREST, self.ended + spans::FLAP);
        self.has_lapsed = false;
        self.recent.clear();
    }

    /// Its incident is no longer known to be open.
    pub(super) fn lapse(&mut self, time: i64) {
        (self.has_open_incident, self.has_lapsed) = (false, true);
        self.until = self.until.max(time + self.quiet);
    }

    /// When the passage of time next bears on it.
    pub(super) fn next_look(&self) -> i64 {
        match self.has_open_incident {
            true if self.is_silent() && self.is_fresh() && self.after > 0 => {
                self.symptom.started + self.after
            }
            true => i64::MAX,
            false => self.until,
        }
    }

    /// Whether its incident has ended with no return. It then holds no problem, yet opens none while it goes on.
    fn is_given_up(&self) -> bool {
        matches!(self.outcome, Outcome::Shifted | Outcome::Forgotten)
    }

    fn read(&mut self, time: i64, reading: &Reading) -> bool {
        let is_held = self.problem.is_some() && !self.is_fresh() && self.symptom.can_open;
        let is_alike = !self.symptom.is_silence && reading.is_up == self.symptom.worst.is_up;
        let is_far_worse = reading.log_odds > 0.0
            && reading.distance() > ESCALATION * self.furthest
            && time - self.last_clue() > spans::youth(self.step);
        if is_held && is_far_worse && !self.symptom.is_silence {
            self.has_escalated = true;
            self.restart(reading);
        } else if is_held && !is_alike {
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
        if is_held && !self.has_escalated && reading.log_odds <= 0.0 {
            return false;
        }
        self.note(time, reading);
        true
    }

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

    fn fall_silent(&mut self, since: i64) {
        if self.symptom.is_silence && self.symptom.started == since {
            return;
        }
        let is_held = self.problem.is_some() && self.symptom.can_open;
        let has_paused = !self.symptom.is_silence && since - self.last_clue() > spans::youth(self.step);
        if !is_held || has_paused || self.is_given_up() {
            self.has_escalated = is_held;
            self.restart(&Reading {
                time: since,
                log_odds: SUREST,
                size: LARGEST_SIZE,
                ..Reading::default()
            });
            self.symptom.is_silence = true;
        }
        self.count_incident();
    }

    /// Begins a new run.
    fn restart(&mut self, reading: &Reading) {
        let symptom = &mut self.symptom;
        (symptom.is_silence, symptom.started, symptom.worst) = (false, reading.time, reading.clone());
        (self.latest, self.ended) = (reading.time, reading.time);
        (self.furthest, self.uncounted, self.is_counted) = (0.0, 0, false);
        self.recent.clear();
        self.problem.take_if(|_| !self.has_escalated);
        let gap = self.recovered.map(|ended| reading.time - ended).filter(|&gap| gap <= spans::FLAP);
        self.quiet = spans::quiet(self.step).max(gap.map_or(0, |gap| 2 * gap));
    }

    fn count_incident(&mut self) {
        self.uncounted += u32::from(!std::mem::replace(&mut self.is_counted, true));
    }

    fn last_clue(&self) -> i64 {
        self.recent.last().map_or(self.symptom.started, |&(time, _)| time)
    }

    fn keep_after(&mut self, time: i64) {
        let is_held = self.problem.is_some() && self.symptom.can_open;
        self.until = self.until.max(time + if is_held { self.quiet } else { spans::memory(self.step) });
    }
}
