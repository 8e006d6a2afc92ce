//! Raw measurements of the kinds that break anomaly detectors.

mod band;
mod faults;
mod input;
mod lasting;
mod ledger;
mod ordinary;
mod schedules;

use std::f64::consts::TAU;

use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_pcg::Pcg64Mcg;
use sast::{Decision, Engine, Event, Evidence, Settings};

const MINUTE: i64 = 60_000;
const HOUR: i64 = 60 * MINUTE;
const DAY: i64 = 24 * HOUR;
const STEP: i64 = 5 * MINUTE;
const DAY_ROWS: usize = (DAY / STEP) as usize;
/// Monday 2 March 2026, 00:00 UTC.
const START: i64 = 1_772_409_600_000;

type Row = (Option<i64>, f64);

fn event(key: &str, (time, value): Row) -> Event<'_> {
    let event = Event::new(key, Evidence::Value(value));
    match time {
        Some(time) => event.at(time),
        None => event,
    }
}

fn decide(settings: &str, rows: &[Row]) -> Vec<Decision> {
    let mut engine = Engine::new(&Settings::from_toml(settings).unwrap());
    rows.iter().map(|&row| engine.decide(&event("key", row)).unwrap()).collect()
}

fn rows_where(decisions: &[Decision], test: fn(&Decision) -> bool) -> Vec<usize> {
    (0..decisions.len()).filter(|&row| test(&decisions[row])).collect()
}

/// The rows at which incidents start.
fn incidents(settings: &str, rows: &[Row]) -> Vec<usize> {
    rows_where(&decide(settings, rows), Decision::incident_start)
}

/// With no `step` there are no timestamps.
fn spaced(step: Option<i64>, values: impl IntoIterator<Item = f64>) -> Vec<Row> {
    (0..).zip(values).map(|(row, value)| (step.map(|step| START + row * step), value)).collect()
}

fn normals(seed: u64) -> impl Iterator<Item = f64> {
    Pcg64Mcg::seed_from_u64(seed).sample_iter(StandardNormal)
}

/// `shape` at each time, with standard normal noise.
fn noisy(seed: u64, days: usize, shape: impl Fn(i64) -> f64) -> Vec<Row> {
    let rows = spaced(Some(STEP), normals(seed).take(days * DAY_ROWS));
    rows.into_iter().map(|(time, noise)| (time, shape(time.unwrap()) + noise)).collect()
}

fn daily(time: i64) -> f64 {
    100.0 + 30.0 * (TAU * (time % DAY) as f64 / DAY as f64).sin()
}

fn running_total(rows: &[Row]) -> Vec<Row> {
    let add = |total: &mut f64, &(time, value): &Row| {
        *total += value;
        Some((time, *total))
    };
    rows.iter().scan(0.0, add).collect()
}

/// Adds `by` to `length` rows from `first`.
fn moved(mut rows: Vec<Row>, first: usize, length: usize, by: f64) -> Vec<Row> {
    rows[first..first + length].iter_mut().for_each(|row| row.1 += by);
    rows
}

/// Whether the incidents are just these, each opened on its first row or the next.
fn are_at(incidents: &[usize], faults: &[usize]) -> bool {
    incidents.len() == faults.len()
        && incidents.iter().zip(faults).all(|(&at, &fault)| at == fault || at == fault + 1)
}
