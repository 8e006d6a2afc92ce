//! A simulated fleet of raw metrics, and how well its incidents are told from its noise.

pub mod series;
pub mod sigma;
pub mod steps;
mod tally;

use rand::RngExt;
use rand_pcg::Pcg64Mcg;

use super::plot::{Figure, Marks, Panel};
use super::table::{ResultTable, fixed};
use super::trial::{StudyFindings, StudySetup};
use crate::span::DAY;
use crate::stats::{Evidence, Observation, Plan, Procedure, Profile, Stream, TestSettings};
use series::{INTERVAL, InjectedIncident, SimulatedMetric};
use tally::DiscoveryTally;

const METHODS: [&str; 4] = ["sast", "lord", "z-above-3", "rolling-3-sigma"];
pub const DAY_EVENTS: u64 = (DAY / INTERVAL) as u64;
/// The first days, which have no incident, so that every method has a past to go by. False alarms count from the start.
pub const CLEAN_DAYS: u32 = 2;

/// The fleet of raw metrics that is simulated.
pub struct MetricsStudy {
    pub keys: u32,
    pub days: u32,
    /// How many of the keys have one incident each.
    pub incidents: u32,
}

pub fn study(bench: &StudySetup<'_>, fleet: &MetricsStudy) -> StudyFindings {
    let plans = [Procedure::Sast, Procedure::Lord].map(|procedure| {
        let test = TestSettings { procedure, ..bench.test.clone() };
        Plan::new(Profile { test, ..Profile::default() }).expect("valid settings stay valid")
    });
    let MetricsStudy { keys, days, incidents } = *fleet;
    let mut totals = [DiscoveryTally::default(); METHODS.len()];
    for run in 0..bench.runs {
        for (kind, count, has_incident) in [("quiet", keys - incidents, false), ("troubled", incidents, true)]
        {
            let share = f64::from(count) / f64::from(keys) / f64::from(bench.runs);
            let watch = |random: &mut Pcg64Mcg| watch_key(&plans, days, has_incident, random);
            for tallies in bench.repeat(&format!("{kind} metrics {run}"), count, share, watch) {
                totals = std::array::from_fn(|method| totals[method].plus(tallies[method]));
            }
        }
    }
    let title =
        format!("{} fleets of {keys} metrics over {days} days, {incidents} with an incident", bench.runs);
    present(title, &totals, bench.test.alpha)
}

/// What each of `METHODS` makes of one key.
fn watch_key(
    [sast, lord]: &[Plan; 2],
    days: u32,
    has_incident: bool,
    random: &mut Pcg64Mcg,
) -> [DiscoveryTally; METHODS.len()] {
    let steps = u64::from(days) * DAY_EVENTS;
    let mut series = SimulatedMetric::new(random.random(), random.random());
    // A key may be born at any time of the week.
    let start = random.random_range(0..7 * DAY);
    let incident =
        has_incident.then(|| InjectedIncident::within(u64::from(CLEAN_DAYS) * DAY_EVENTS..steps, random));
    let mut streams = [Stream::default(), Stream::default()];
    let mut rolling = sigma::Rolling::new(DAY_EVENTS as usize);
    let mut alarms = METHODS.map(|_| Vec::new());
    for step in 0..steps {
        let time = start + step as i64 * INTERVAL;
        let value = series.next(time, incident.as_ref().and_then(|one| one.effect(step)).unwrap_or(0.0));
        let event = |evidence| Observation::new("", evidence, Some(time));
        let verdict = streams[0].decide(sast, event(Evidence::Value(value)));
        let decisions = [
            verdict.discovery(),
            verdict.p.is_some_and(|p| streams[1].decide(lord, event(Evidence::P(p))).discovery()),
            verdict.z.is_some_and(|z| z.abs() > 3.0),
            rolling.alarms(value),
        ];
        for (alarms, _) in alarms.iter_mut().zip(decisions).filter(|&(_, discovery)| discovery) {
            alarms.push(step);
        }
    }
    alarms.map(|alarms| DiscoveryTally::of(&alarms, incident.as_ref().map(|one| &one.steps)))
}

fn present(title: String, totals: &[DiscoveryTally; METHODS.len()], alpha: f64) -> StudyFindings {
    let mut table = ResultTable::new(
        &title,
        "method,discoveries,false_share,incidents,false_incident_share,found_share,mean_delay",
    );
    for (name, tally) in METHODS.iter().zip(totals) {
        table.push(&[
            name,
            &tally.discoveries,
            &fixed(tally.false_share(), 3),
            &tally.incidents,
            &fixed(tally.false_incident_share(), 3),
            &fixed(tally.found_share(), 3),
            &fixed(tally.mean_delay(), 1),
        ]);
    }
    let panel = |title: &str, height: fn(DiscoveryTally) -> f64, reference| Panel {
        title: title.into(),
        marks: Marks::Bars(totals.map(height).into()),
        reference,
    };
    let rows = vec![vec![
        panel("false discoveries, share", DiscoveryTally::false_share, None),
        panel("false incidents, share", DiscoveryTally::false_incident_share, Some(alpha)),
        panel("incidents found, share", DiscoveryTally::found_share, None),
    ]];
    let figure = Figure { title, legend: METHODS.map(String::from).into(), rows };
    StudyFindings { tables: vec![table.clone()], data: table, figure }
}
