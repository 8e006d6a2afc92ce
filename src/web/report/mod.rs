//! Gathers decisions and problems into a page that opens quickly, however many there were.

mod read;
mod records;
mod series;
mod timeline;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io::{self, Write};

use compact_str::CompactString;
use serde::Serialize;
use serde_json::Value;

use super::problem::Case;
use super::views::{FleetSummary, IncidentRow, PooledFdr};
use super::{page, thin};
use crate::engine::problems::{Problem, Turn};
use crate::engine::{Decision, Event};
pub use read::{read_decision, read_problem, read_records};
pub use records::ReportedRecord;
use series::{KeyReport, Listed};
use timeline::Timeline;

/// The most points on a page and of one key, besides each incident's first, strongest and last.
const PAGE_POINTS: usize = 80_000;
const KEY_POINTS: usize = 25_000;
/// The most points in all the problems' charts, and the range for one chart.
const PROBLEM_POINTS: usize = 100_000;
const CHART_POINTS: std::ops::RangeInclusive<usize> = 8..=300;
/// The most keys that are listed besides those with an incident or in a problem, which always are.
const QUIET_KEYS: usize = 20_000;
/// After this many decisions the points in memory are thinned to a quarter as many.
const POINTS_IN_MEMORY: usize = 4_000_000;

/// The decisions and problems gathered so far for one page.
#[derive(Default)]
pub struct Report {
    /// The decisions, by key and ledger. Within one of those `seq` never repeats.
    series: HashMap<(CompactString, u64), KeyReport, foldhash::fast::RandomState>,
    /// The problems, by name.
    cases: BTreeMap<String, Case>,
    by_time: Timeline,
    by_position: Timeline,
    events: u64,
    discoveries: u64,
    timed_events: u64,
    /// The problems that have changed since points were last thinned.
    fresh: BTreeSet<String>,
}

#[derive(Serialize)]
struct ReportContent<'a> {
    status: ReportStatus<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    backtest: Option<Value>,
    problems: Vec<Value>,
    keys: Vec<Listed>,
    incidents: Vec<IncidentRow>,
}

#[derive(Serialize)]
struct ReportStatus<'a> {
    version: &'static str,
    source: &'a str,
    #[serde(flatten)]
    fleet: FleetSummary,
    keys_with_incidents: usize,
    keys_left_out: usize,
    /// Whether `activity` is by event time, or else by position among the decisions.
    timed: bool,
    activity_step: i64,
}

impl Report {
    pub fn add(&mut self, record: ReportedRecord) {
        match record {
            ReportedRecord::Decision(decision) => self.add_decision(&decision),
            ReportedRecord::Problem(problem) => self.add_case(problem.into_case()),
        }
    }

    /// Adds a decision straight from the engine, with no record in between.
    pub fn add_decided(&mut self, event: &Event<'_>, decision: &Decision) {
        self.add_decision(&records::ReportedDecision::of(event, decision));
    }

    pub fn add_problem(&mut self, turn: Turn, problem: &Problem) {
        self.add_case(Case { problem: problem.clone(), turn, summary: None });
    }

    /// Adds a problem. Of several records of one problem the latest is kept, with the trigger of its opening.
    fn add_case(&mut self, mut case: Case) {
        if let Some(known) = self.cases.remove(&case.problem.name) {
            let opened = if known.problem.trigger.at == 0 { &case } else { &known }.problem.trigger.clone();
            let stage = |one: &Case| (one.turn == Turn::Closed, one.problem.at, one.turn != Turn::Open);
            case = if stage(&known) > stage(&case) { known } else { case };
            case.problem.trigger = opened;
        }
        self.fresh.insert(case.problem.name.clone());
        self.cases.insert(case.problem.name.clone(), case);
    }

    fn add_decision(&mut self, record: &records::ReportedDecision) {
        self.series
            .entry((record.key.clone(), record.ledger))
            .or_insert_with(|| KeyReport::new(record))
            .add(record);
        self.discoveries += u64::from(record.discovery);
        self.by_position.add(self.events as i64, record.discovery);
        if let Some(timestamp) = record.timestamp {
            self.by_time.add(timestamp, record.discovery);
            self.timed_events += 1;
        }
        self.events += 1;
        if self.events.is_multiple_of(POINTS_IN_MEMORY as u64) {
            self.keep_fresh_close_ups();
            let most = thin::fair_share(
                self.series.values().map(|series| series.points.len()),
                POINTS_IN_MEMORY / 4,
            );
            self.series.values_mut().for_each(|series| thin::thin(&mut series.points, most));
        }
    }

    /// Keeps the charts of the latest problems, where those come among the decisions, before their points are thinned.
    fn keep_fresh_close_ups(&mut self) {
        let mut spans = HashMap::<_, Vec<_>>::new();
        for case in self.fresh.iter().filter_map(|name| self.cases.get(name)) {
            case.keys().for_each(|key| spans.entry(key).or_default().push(case.span()));
        }
        for ((key, _), series) in &mut self.series {
            spans
                .get(key.as_str())
                .into_iter()
                .flatten()
                .for_each(|span| series.keep_close_up(span, *CHART_POINTS.end()));
        }
        self.fresh.retain(|name| self.cases[name].is_open());
    }

    pub fn events(&self) -> u64 {
        self.events
    }

    pub fn incidents(&self) -> usize {
        self.series.values().map(|series| series.incidents.len()).sum()
    }

    pub fn has_problem(&self, name: &str) -> bool {
        self.cases.contains_key(name)
    }

    pub fn problems(&self) -> usize {
        self.cases.len()
    }

    /// Writes the page. `source` says where the decisions came from. A `backtest` is its findings.
    pub fn write(self, source: &str, backtest: Option<Value>, out: &mut impl Write) -> io::Result<()> {
        let mut all: Vec<_> = self.series.into_iter().collect();
        all.sort_unstable_by(|(one, _), (other, _)| one.cmp(other));
        let (mut keys, mut keys_with_incidents, mut fdr) = (0, 0, PooledFdr::default());
        for ledgers in all.chunk_by(|(one, _), (other, _)| one.0 == other.0) {
            keys += 1;
            keys_with_incidents += usize::from(ledgers.iter().any(|(_, series)| series.discoveries > 0));
        }
        all.iter().for_each(|(_, series)| {
            fdr.add(series.discoveries as f64, series.estimated_fdr.unwrap_or(f64::NAN))
        });
        let mut cases = Vec::from_iter(self.cases.into_values());
        cases.sort_by(|one, other| other.rank().cmp(&one.rank()));
        illustrate(&mut cases, &mut all);
        all.sort_by_key(|(_, series)| Reverse((series.discoveries, series.is_of_interest())));
        let alarmed = all.partition_point(|(_, series)| series.is_of_interest());
        let keys_left_out = all.len().saturating_sub(alarmed + QUIET_KEYS);
        all.truncate(alarmed + QUIET_KEYS);

        // Keys with incidents choose first, from up to three quarters of the points.
        let (alarmed, quiet) = all.split_at_mut(alarmed);
        let left_for_quiet = count_points(quiet).min(PAGE_POINTS / 4);
        thin_to(alarmed, PAGE_POINTS - left_for_quiet);
        thin_to(quiet, PAGE_POINTS.saturating_sub(count_points(alarmed)).max(left_for_quiet));

        let mut incidents: Vec<_> = all
            .iter()
            .flat_map(|((key, ledger), series)| {
                series.incidents.values().map(|(one, _)| one.row(key, *ledger, false))
            })
            .collect();
        incidents.sort_by_key(|row| Reverse((row.start, row.incident)));
        let timed = self.timed_events > 0 && self.timed_events == self.events;
        let (activity_step, activity) = if timed { self.by_time.finish() } else { self.by_position.finish() };
        let fleet = FleetSummary {
            events: self.events,
            discoveries: self.discoveries,
            incidents: incidents.len() as u64,
            keys,
            estimated_fdr: fdr.estimate(),
            activity,
        };
        let version = env!("CARGO_PKG_VERSION");
        let status =
            ReportStatus { version, source, fleet, keys_with_incidents, keys_left_out, timed, activity_step };
        let keys = all.into_iter().map(|((key, ledger), series)| series.listed(key, ledger)).collect();
        let problems = cases.iter().map(Case::detail).collect();
        page::write(out, Some(&ReportContent { status, backtest, problems, keys, incidents }))
    }
}

/// Marks the problems' counters, which their records do not, and keeps the points of their charts. `all` is by key.
fn illustrate(cases: &mut [Case], all: &mut [((CompactString, u64), KeyReport)]) {
    let charts: usize = cases.iter().map(|case| case.keys().count()).sum();
    let most = (PROBLEM_POINTS / charts.max(1)).clamp(*CHART_POINTS.start(), *CHART_POINTS.end());
    for case in cases {
        let span = case.span();
        for symptom in case.problem.suspects.iter_mut().flat_map(|suspect| &mut suspect.series) {
            let first = all.partition_point(|((key, _), _)| key.as_str() < symptom.key.as_str());
            for (_, series) in all[first..].iter_mut().take_while(|((key, _), _)| *key == symptom.key) {
                symptom.worst.is_rate = series.is_counted;
                series.keep_close_up(&span, most);
                series.charts += 1;
            }
        }
    }
    all.iter_mut().for_each(|(_, series)| series.thin_close_ups(most));
}

fn count_points<K>(all: &[(K, KeyReport)]) -> usize {
    all.iter().map(|(_, series)| series.points.len()).sum()
}

fn thin_to<K>(all: &mut [(K, KeyReport)], budget: usize) {
    let most = thin::fair_share(all.iter().map(|(_, series)| series.points.len()), budget).min(KEY_POINTS);
    all.iter_mut().for_each(|(_, series)| thin::thin(&mut series.points, most));
}
