//! Problems, from points to the records of `sast replay --problems`.

mod grouping;
mod life;
mod records;

use std::fmt::Write;
use std::ops::Range;

use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_pcg::Pcg64Mcg;
use serde_json::Value;

use crate::support::run;

const START: i64 = 1_767_225_600;
const STEP: i64 = 10;
const GRAPHITE: &str = "replay - --problems --set input.format=graphite";
/// Each `load` stands alone, and all else explains.
const BY_LOAD: &str = "--set problem.by=service,host --set problem.opened_by=load*";

/// The series that begin with this text are multiplied by so much in those steps. With NaN they are absent.
type Fault<'a> = (&'a str, Range<i64>, f64);

/// Graphite lines of gauges near 100.
fn lines(series: &[impl AsRef<str>], steps: i64, faults: &[Fault<'_>]) -> String {
    let (mut random, mut text) = (Pcg64Mcg::seed_from_u64(1), String::new());
    for (step, name) in (0..steps).flat_map(|step| series.iter().map(move |name| (step, name.as_ref()))) {
        let acting = faults.iter().filter(|(start, when, _)| name.starts_with(start) && when.contains(&step));
        let value =
            (100.0 + random.sample::<f64, _>(StandardNormal)) * acting.map(|fault| fault.2).product::<f64>();
        if !value.is_nan() {
            writeln!(text, "{name} {value} {}", START + STEP * step).unwrap();
        }
    }
    text
}

fn problems(settings: &str, lines: &str) -> Vec<Value> {
    let finished = run(&format!("{GRAPHITE} {settings}"), lines);
    assert_eq!(finished.code, 0, "{}", finished.stderr);
    finished.decisions()
}

fn step_of(time: &Value) -> i64 {
    (time.as_i64().unwrap() / 1000 - START) / STEP
}

/// The step and the first suspect of each record in this state.
fn in_state<'a>(state: &str, records: &'a [Value]) -> Vec<(i64, &'a str)> {
    let told = |one: &'a Value| (step_of(&one["at"]), one["suspects"][0]["entity"].as_str().unwrap());
    records.iter().filter(|one| one["state"] == state).map(told).collect()
}

fn suspects(record: &Value) -> Vec<&str> {
    record["suspects"].as_array().unwrap().iter().map(|one| one["entity"].as_str().unwrap()).collect()
}
