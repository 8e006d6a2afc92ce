//! One row after another through the engine and the indicators, as a router and a decider would take them.

use super::problems::ReplayProblems;
use super::tally::ReplayTally;
use crate::cli::failure::{Failure, note};
use crate::engine::indicators::{Reports, Survey};
use crate::engine::problems::{Problem, Turn};
use crate::engine::{Decision, Engine, Event, Incident, Refusal};
use crate::format::{Feeder, Item};
use crate::settings::{Settings, name_in};

/// How many of the first events are all surveyed. A later one is only if it brings news, since to survey all would take
/// more memory than the indicators do.
const SURVEYED_EVENTS: u64 = 50_000;

/// Receives the decisions, incidents and problems of a replay.
pub trait Sink {
    fn decided(&mut self, event: &Event<'_>, decision: &Decision);
    /// An incident has opened or closed, when the event time was `now`.
    fn incident_changed(&mut self, incident: &Incident, now: Option<i64>);
    fn problem_changed(&mut self, turn: Turn, problem: &Problem);
}

/// Runs rows through one engine, and gives the results to a `Sink`.
pub struct Replayer<S> {
    engine: Engine,
    indicators: Option<Feeding>,
    output: ReplayOutput<S>,
}

/// What feeds the indicators in a replay.
struct Feeding {
    feeder: Feeder,
    reports: Reports,
    survey: Survey,
    events: u64,
}

struct ReplayOutput<S> {
    sink: S,
    problems: Option<ReplayProblems>,
    line_number: u64,
    tally: ReplayTally,
}

impl<S: Sink> Replayer<S> {
    /// Makes a replayer. It joins problems only if the settings have them on, and they are wanted.
    pub fn new(settings: &Settings, wants_problems: bool, sink: S) -> Self {
        let feeding = |feeder| Feeding {
            feeder,
            reports: Reports::default(),
            survey: Survey::new(&settings.indicators),
            events: 0,
        };
        let problems = ReplayProblems::new(settings).filter(|_| wants_problems);
        let output = ReplayOutput { sink, problems, line_number: 0, tally: ReplayTally::default() };
        Self { engine: Engine::new(settings), indicators: Feeder::new(settings).map(feeding), output }
    }

    pub fn take(&mut self, line_number: u64, row: Item<'_>, wall_clock: i64) -> &mut S {
        self.engine.set_wall_clock(wall_clock);
        self.output.line_number = line_number;
        match row {
            Ok(Some(event)) => self.take_event(&event),
            Ok(None) => self.output.tally.filtered += 1,
            Err(refusal) => {
                refusal.sign_of_life.iter().for_each(|sign| self.take_event(sign));
                self.output.tally.refuse(line_number, &refusal);
            }
        }
        if let Some(turns) = self.output.problems.as_mut().map(|problems| problems.advance(self.engine.now()))
        {
            self.output.write_problems(&turns);
        }
        &mut self.output.sink
    }

    /// Gives the sink what waited for later rows.
    pub fn finish(&mut self) -> &mut S {
        let turns = self.output.problems.as_mut().map(ReplayProblems::finish);
        self.output.write_problems(&turns.unwrap_or_default());
        &mut self.output.sink
    }

    pub fn report(&self) -> Result<(), Failure> {
        let remarks = self.indicators.iter().flat_map(|indicators| indicators.survey.remarks());
        remarks
            .filter(|&(_, is_warning)| is_warning)
            .for_each(|(text, _)| note(format_args!("warning: {text}")));
        self.output.tally.report()?;
        self.output.problems.as_ref().map_or(Ok(()), ReplayProblems::report)
    }

    fn take_event(&mut self, event: &Event<'_>) {
        let Self { engine, indicators, output } = self;
        if indicators.as_mut().is_none_or(|indicators| indicators.feed(event, engine, output)) {
            let taken = engine.take(event, None);
            output.write(engine, event, &taken);
            output.write_computed(engine);
        } else {
            output.tally.fed_only += u64::from(event.has_value());
        }
    }
}

impl Feeding {
    /// Feeds an event to the indicators, and returns whether it is to be decided too.
    fn feed(&mut self, event: &Event<'_>, engine: &mut Engine, output: &mut ReplayOutput<impl Sink>) -> bool {
        self.events += 1;
        let mut is_surveyed = self.events <= SURVEYED_EVENTS;
        let report = self.feeder.feed(event, |contribution| {
            is_surveyed |= self.survey.is_news(contribution);
            if let Err(miss) = engine.contribute(contribution) {
                output.tally.miss(name_in(contribution.group.key), miss);
            }
            output.write_incidents(engine);
            output.write_computed(engine);
        });
        if is_surveyed && event.has_value() {
            self.survey.observe(event);
        }
        if let Some(report) = report.filter(|&report| self.reports.is_news(report)) {
            engine.take_report(report);
            output.write_incidents(engine);
            output.write_computed(engine);
        }
        self.feeder.is_decided(event)
    }
}

impl<S: Sink> ReplayOutput<S> {
    fn write(&mut self, engine: &Engine, event: &Event<'_>, taken: &Result<Option<Decision>, Refusal>) {
        self.write_incidents(engine);
        match taken {
            Ok(Some(decision)) => {
                self.tally.count(event.evidence, decision);
                self.problems.iter_mut().for_each(|problems| problems.decided(engine, event, decision));
                self.sink.decided(event, decision);
            }
            Ok(None) => {}
            Err(refusal) => self.tally.refuse(self.line_number, refusal),
        }
    }

    fn write_incidents(&mut self, engine: &Engine) {
        self.problems.iter_mut().for_each(|problems| problems.witness.incidents_changed(engine));
        engine
            .incident_changes()
            .iter()
            .for_each(|incident| self.sink.incident_changed(incident, engine.now()));
    }

    fn write_problems(&mut self, turns: &[(Turn, Problem)]) {
        turns.iter().for_each(|(turn, problem)| self.sink.problem_changed(*turn, problem));
    }

    fn write_computed(&mut self, engine: &mut Engine) {
        while let Some(computed) = engine.next_computed() {
            let taken = engine.take_computed(&computed);
            self.write(engine, &computed.event, &taken);
        }
    }
}
