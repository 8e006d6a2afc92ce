//! The pages of one replay: its problems, or with problems off, its incidents.

use std::collections::{HashMap, HashSet};

use serde::Serialize;
use serde_json::{Value, json};

use crate::cli::replay::Sink;
use crate::engine::problems::{Problem, Turn};
use crate::engine::{Decision, Event, Incident};
use crate::format::incident::IncidentRecord;
use crate::format::problem::ProblemRecord;
use crate::settings::{Openers, Settings, name_in};
use crate::span::DAY;
use crate::stats::Reason;
use crate::time::MINUTE;
use crate::web::Report;

/// Collects the pages of a replay under one alpha.
#[derive(Default)]
pub struct Trial {
    pub alpha: f64,
    pub has_problems: bool,
    /// The names of the indicators, if only they can page.
    openers: Option<HashSet<String>>,
    /// The time of the first point that could have paged, since its key had warmed up.
    pub ready: Option<i64>,
    pub pages: Vec<Page>,
    /// By its name, the place of each page that is open.
    open: HashMap<String, usize>,
    pub report: Option<Report>,
}

/// One alert that would have been sent.
#[derive(Serialize)]
pub struct Page {
    /// When it would have been sent.
    pub at: i64,
    /// The first suspect then, or the incident's key.
    pub entity: String,
    /// The summary, as it would have been sent.
    pub summary: String,
    /// The latest record of its problem or its incident.
    pub record: Value,
    /// The milliseconds between the points that showed it.
    #[serde(skip)]
    pub step: i64,
    /// The indexes of the faults that it matches.
    pub faults: Vec<usize>,
}

impl Trial {
    pub fn new(settings: &Settings, has_report: bool) -> Self {
        let by_indicators =
            settings.problems.as_ref().filter(|one| matches!(one.openers, Openers::Indicators));
        Self {
            alpha: settings.plans.usual().profile.test.alpha,
            has_problems: settings.problems.is_some(),
            openers: by_indicators
                .map(|_| settings.indicators.list.iter().map(|one| one.name.clone()).collect()),
            report: has_report.then(Report::default),
            ..Self::default()
        }
    }

    fn open(&mut self, name: String, page: Page) {
        self.open.insert(name, self.pages.len());
        self.pages.push(page);
    }

    fn update(&mut self, name: &str, record: Value, is_last: bool) {
        let place = if is_last { self.open.remove(name) } else { self.open.get(name).copied() };
        place.inspect(|&place| self.pages[place].record = record);
    }
}

impl Sink for Trial {
    #[inline]
    fn decided(&mut self, event: &Event<'_>, decision: &Decision) {
        if self.ready.is_none()
            && decision.verdict.reason != Reason::Warmup
            && self.openers.as_ref().is_none_or(|names| names.contains(name_in(&event.key)))
        {
            self.ready = event.timestamp;
        }
        if decision.incident_start()
            && let Some((&place, time)) =
                self.open.get(&*event.key).filter(|_| !self.has_problems).zip(event.timestamp)
            && decision.seq() > 1
            && time > decision.seen_before
        {
            self.pages[place].step = (time - decision.seen_before).min(DAY);
        }
        self.report.iter_mut().for_each(|report| report.add_decided(event, decision));
    }

    fn incident_changed(&mut self, incident: &Incident, now: Option<i64>) {
        if self.has_problems {
            return;
        }
        let (record, entity) = (json!(IncidentRecord::of(incident)), incident.key.clone());
        if incident.outcome.is_some() {
            return self.update(&entity, record, true);
        }
        let (at, summary) = (incident.started.max(now).unwrap_or(0), crate::paging::summary(incident));
        self.open(entity.clone(), Page { at, entity, summary, record, step: MINUTE, faults: Vec::new() });
    }

    fn problem_changed(&mut self, turn: Turn, problem: &Problem) {
        let Some(record) = ProblemRecord::of(turn, problem) else { return };
        self.report.iter_mut().for_each(|report| report.add_problem(turn, problem));
        let (summary, record) = (record.summary.clone(), json!(record));
        if turn != Turn::Open {
            return self.update(&problem.name, record, turn == Turn::Closed);
        }
        let (at, entity, step) = (problem.at, problem.opener.clone(), problem.step);
        self.open(problem.name.clone(), Page { at, entity, summary, record, step, faults: Vec::new() });
    }
}
