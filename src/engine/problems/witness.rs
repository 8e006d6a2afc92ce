//! Turns an engine's decisions and incidents into clues. It has no state, so a restore need not know of it.

use std::collections::HashSet;
use std::sync::Arc;

use super::merge::LONGEST_STEP;
use super::naming;
use crate::engine::{Decision, Engine, Event, Incident, IncidentKind, Label, Outcome};
use crate::settings::{Openers, ProblemGrouping, Settings, name_in};
use crate::stats::{Evidence, MinChange, Plan, Stream, candidate};
use crate::stored::current::problems::{self as stored, Clue, News, Part, Reading};
use crate::time::MINUTE;

/// The Clfdr under which a series that can open a problem gives a clue. That is log odds of -1.
const WEAKEST_CLUE: f64 = 0.73;
/// The same for a series that can only explain.
pub const WEAKEST_EXPLANATION: f64 = 0.5;
/// The size under which a point is too near its forecast to show its fault's direction.
const NEAR_FORECAST: f64 = 5.0;
/// A series sends `News::Present` once in its first so many points, which is before it can alarm, and then once in
/// every `ROLL_CALL`.
const FIRST_ROLL_CALL: u64 = 128;
const ROLL_CALL: u64 = 512;
/// A point's own time is believed up to this far behind its partition's.
const FURTHEST_BEHIND: i64 = 15 * MINUTE;

/// Collects the clues of an engine's decisions and incidents.
pub struct Witness {
    pub(super) grouping: Arc<ProblemGrouping>,
    indicators: HashSet<String>,
    /// Whether an entity's series are pooled, as when every series can open a problem.
    pools: bool,
    /// Whether any key has a `problem.after`.
    waits: bool,
    pub clues: Vec<Clue>,
    /// The suspicious points that had no time, and those that were too far behind for theirs to be believed.
    pub untimed: u64,
    pub misplaced: u64,
}

impl Witness {
    /// `None` if problems are off.
    pub fn new(settings: &Settings) -> Option<Self> {
        let grouping = Arc::clone(settings.problems.as_ref()?);
        Some(Self {
            pools: matches!(grouping.openers, Openers::All),
            grouping,
            indicators: settings.indicators.list.iter().map(|one| one.name.clone()).collect(),
            waits: settings.plans.iter().any(|plan| plan.profile.problem.after.0 > 0),
            clues: Vec::new(),
            untimed: 0,
            misplaced: 0,
        })
    }

    /// Notes a clue if the decision is suspicious, or its series is due to say that it exists.
    #[inline(always)]
    pub fn decided(&mut self, engine: &Engine, event: &Event<'_>, decision: &Decision) {
        let verdict = &decision.verdict;
        let every = if verdict.seq <= FIRST_ROLL_CALL { FIRST_ROLL_CALL } else { ROLL_CALL };
        let is_called = self.pools && (verdict.seq + u64::from(decision.slot)) & (every - 1) == 0;
        if is_called
            || verdict.clfdr.map_or(verdict.discovery(), |clfdr| clfdr < WEAKEST_CLUE)
            || (self.waits && lasting_clfdr(engine, decision.slot).is_some())
        {
            self.note_point(engine, event, decision, is_called);
        }
    }

    /// Notes the incidents that the engine's last event opened or closed.
    #[inline(always)]
    pub fn incidents_changed(&mut self, engine: &Engine) {
        engine.incident_changes().iter().for_each(|incident| self.note_incident(engine, incident));
    }

    #[inline(never)]
    pub fn note_incident(&mut self, engine: &Engine, incident: &Incident) {
        let part = self.part(&incident.key);
        let is_silence = incident.kind == IncidentKind::Silence;
        let Some(started) = incident.started.filter(|_| part != Part::Explains || is_silence) else { return };
        let time = engine.now().map_or(started, |now| now.max(engine.known_at(incident.slot)));
        let news = match incident.outcome {
            None => News::Opened { silent_since: is_silence.then_some(started) },
            // An indicator's silence is ended by old steps that could close only now, so it ends now.
            Some(Outcome::Recovered) if is_silence => {
                News::Closed { outcome: stored::Outcome::Recovered, ended: time }
            }
            Some(outcome) => News::Closed {
                outcome: outcome.into(),
                ended: incident.ended.map_or(time, |ended| ended.min(time)),
            },
        };
        let labels = incident.label_list().unwrap_or_else(|| naming::labels_in(&incident.key));
        self.add(engine, incident.slot, (&incident.key, &labels), (part, news), (time, None));
    }

    #[inline(never)]
    fn note_point(&mut self, engine: &Engine, event: &Event<'_>, decision: &Decision, is_called: bool) {
        let (slot, verdict, part) = (&engine.keys[decision.slot], &decision.verdict, self.part(&event.key));
        let plan = &engine.profiles[slot.profile as usize];
        let Some(own_time) = event.timestamp else {
            self.untimed += u64::from(verdict.discovery());
            return;
        };
        // A procedure with no Clfdr holds the false share of its discoveries under alpha.
        let own =
            verdict.clfdr.unwrap_or(if verdict.discovery() { plan.profile.test.alpha / 2.0 } else { 1.0 });
        let clfdr = lasting_clfdr(engine, decision.slot).map_or(own, |lasting| lasting.min(own));
        let news = if clfdr < if part == Part::Explains { WEAKEST_EXPLANATION } else { WEAKEST_CLUE } {
            self.misplaced += u64::from(verdict.discovery() && own_time < slot.last_seen - FURTHEST_BEHIND);
            let time = own_time.clamp(slot.last_seen - FURTHEST_BEHIND, slot.last_seen);
            let mut reading = reading(event, decision, plan, slot.stream.as_ref());
            (reading.time, reading.log_odds) = (time, candidate::log_odds(clfdr));
            // Once the forecast has followed a fault, points lie on both sides of it.
            let course = slot.stream.as_ref().and_then(Stream::course).filter(|course| course.is_wrong);
            if let Some(course) = course.filter(|_| reading.values.is_some() && reading.size < NEAR_FORECAST)
            {
                reading.is_up = course.peak.is_up;
            }
            News::Suspicious(reading)
        } else if is_called && part == Part::Opens {
            News::Present
        } else {
            return;
        };
        let wait = Some(slot.last_seen - decision.seen_before).filter(|&wait| wait > 0 && verdict.seq > 1);
        let labels = event.labels().unwrap_or_else(|| naming::labels_in(&event.key).into());
        self.add(
            engine,
            decision.slot,
            (&event.key, &labels),
            (part, news),
            (engine.known_at(decision.slot), wait),
        );
    }

    /// Adds a clue. `wait` is the time since the key's last event, which is all that is known of some keys' step.
    fn add(
        &mut self,
        engine: &Engine,
        slot: u32,
        (key, labels): (&str, &[Label<'_>]),
        (part, news): (Part, News),
        (time, wait): (i64, Option<i64>),
    ) {
        let (slot, is_indicator) = (&engine.keys[slot], self.indicators.contains(name_in(key)));
        let named = naming::entity(&self.grouping, key, is_indicator, labels);
        let own = || (part != Part::Explains).then(|| (naming::bounded(key), false));
        let Some((entity, is_host)) = named.or_else(own) else { return };
        let stream = slot.stream.as_ref();
        let usual = stream.and_then(Stream::clock).map(|clock| clock.step() as i64).filter(|&step| step > 0);
        let step = usual.or(wait).or_else(|| stream?.course()?.step).unwrap_or(MINUTE);
        self.clues.push(Clue {
            scope: naming::scope(&self.grouping, labels),
            entity,
            is_of_host: is_host && !self.pools,
            key: key.into(),
            part,
            time,
            step: step.clamp(1, LONGEST_STEP),
            after: engine.profiles[slot.wanted_profile as usize].profile.problem.after.0,
            news,
        });
    }

    /// The key's role in problems: it opens one alone, opens one when pooled, or only explains.
    pub(super) fn part(&self, key: &str) -> Part {
        let is_indicator = || self.indicators.contains(name_in(key));
        match &self.grouping.openers {
            Openers::Indicators | Openers::All if is_indicator() => Part::OpensAlone,
            Openers::All => Part::Opens,
            Openers::Matching(patterns) if patterns.iter().any(|pattern| pattern.matches(key)) => {
                Part::OpensAlone
            }
            _ => Part::Explains,
        }
    }
}

/// For a key with a `problem.after` that is still wrong, the Clfdr of its incident. Its forecast soon follows a fault,
/// so its own points stop showing that the fault lasts.
fn lasting_clfdr(engine: &Engine, slot: u32) -> Option<f64> {
    let slot = &engine.keys[slot];
    let course = slot.stream.as_ref()?.course().filter(|course| course.is_wrong)?;
    course.peak.clfdr.filter(|_| engine.profiles[slot.profile as usize].profile.problem.after.0 > 0)
}

/// A decision as a `Reading`. The caller fills in the time and the log odds.
fn reading(event: &Event<'_>, decision: &Decision, plan: &Plan, stream: Option<&Stream>) -> Reading {
    let (verdict, is_rate) = (&decision.verdict, stream.is_some_and(Stream::tests_rate));
    let mut reading = Reading {
        is_discovery: verdict.discovery(),
        opens_incident: verdict.incident_start(),
        is_rate,
        ..Reading::default()
    };
    let Some(gap) = verdict.gap else {
        reading.size = verdict.z.map_or(1.0, f64::abs).min(candidate::LARGEST_SIZE);
        reading.is_up = verdict.z.filter(|_| matches!(event.evidence, Evidence::Z(_))).map(|z| z > 0.0);
        return reading;
    };
    let expected = gap.tested - gap.change;
    // A series that hardly moves has next to no scale of its own.
    let least =
        if let MinChange::Amount(amount) = plan.profile.metric.min_change { amount / 10.0 } else { 0.0 };
    let size = gap.change.abs() / (gap.scale + 0.01 * expected.abs() + least);
    reading.size = if size.is_nan() { 0.0 } else { size.min(candidate::LARGEST_SIZE) };
    reading.is_up = Some(gap.change >= 0.0);
    reading.values =
        Some((gap.tested, if is_rate && gap.tested >= 0.0 { expected.max(0.0) } else { expected }));
    reading.unit = event.point.as_ref().map(|point| point.unit.as_str().into()).unwrap_or_default();
    reading
}

impl From<Outcome> for stored::Outcome {
    fn from(outcome: Outcome) -> Self {
        match outcome {
            Outcome::Recovered => Self::Recovered,
            Outcome::Shifted => Self::Shifted,
            Outcome::Silent => Self::Silent,
            Outcome::Forgotten => Self::Forgotten,
        }
    }
}

impl From<stored::Outcome> for Outcome {
    fn from(outcome: stored::Outcome) -> Self {
        match outcome {
            stored::Outcome::Recovered => Self::Recovered,
            stored::Outcome::Shifted => Self::Shifted,
            stored::Outcome::Silent => Self::Silent,
            stored::Outcome::Forgotten => Self::Forgotten,
        }
    }
}
