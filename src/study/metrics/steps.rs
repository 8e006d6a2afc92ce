//! One simulated fleet, sampled at several steps. What an engineer sees of it should not depend on the step.

use rand::RngExt;
use rand_distr::{LogNormal, StandardNormal};
use rand_pcg::Pcg64Mcg;

use super::series::SimulatedMetric;
use crate::span::DAY;
use crate::stats::{Evidence, Observation, Plan, Profile, Stream};
use crate::study::plot::{Figure, Marks, Panel};
use crate::study::table::{ResultTable, fixed};
use crate::study::trial::{StudyFindings, StudySetup};
use crate::time::MINUTE;

/// The steps that are compared, with their names. Each is a multiple of the first.
const STEPS: [(&str, i64); 3] = [("15s", MINUTE / 4), ("1m", MINUTE), ("5m", 5 * MINUTE)];
/// After its sound days a key has a fault of this length, and half a day later a shift that stays.
const FAULT: i64 = 30 * MINUTE;
const HALF_DAY: i64 = DAY / 2;
/// The sizes of both, in standard deviations of the slow noise.
const SIZES: std::ops::Range<f64> = 10.0..40.0;

/// What became of one key at one step.
#[derive(Clone, Copy, Default)]
struct KeyOutcome {
    false_incidents: u32,
    is_fault_found: bool,
    /// The milliseconds until the forecast had come three quarters of the way to the new level.
    accepted_after: Option<i64>,
}

/// Harmless bursts at random times, each of which fades in minutes.
struct Bursts {
    chance: f64,
    sizes: LogNormal<f64>,
    kept: f64,
    height: f64,
}

impl Bursts {
    fn new(random: &mut Pcg64Mcg) -> Self {
        let mut spread = |low: f64, high: f64| low * libm::pow(high / low, random.random());
        let (daily, minutes, step) = (spread(0.2, 20.0), spread(0.5, 10.0), STEPS[0].1 as f64);
        Self {
            chance: daily * step / DAY as f64,
            sizes: LogNormal::new(libm::log(spread(2.0, 6.0)), 0.6).expect("the spread is positive"),
            kept: libm::exp(-step / (minutes * MINUTE as f64)),
            height: 0.0,
        }
    }

    fn next(&mut self, random: &mut Pcg64Mcg) -> f64 {
        let burst = if random.random_bool(self.chance) { random.sample(self.sizes) } else { 0.0 };
        self.height = if self.height > 1e-9 { self.kept * self.height + burst } else { burst };
        self.height
    }
}

pub fn study(bench: &StudySetup<'_>, keys: u32, days: u32) -> StudyFindings {
    let plan = Plan::new(Profile { test: bench.test.clone(), ..Profile::default() });
    let plan = plan.expect("valid settings stay valid");
    let outcomes = bench.repeat("steps", keys, 1.0, |random| watch_key(&plan, days, random));
    let weeks = f64::from(keys) * f64::from(days) / 7.0;
    let title = format!("{keys} metrics over {days} days, at each of three steps");
    let header = "step,false_incidents,a_key_a_week,found_share,minutes_to_accept_a_shift";
    let (mut table, mut rates) = (ResultTable::new(&title, header), Vec::new());
    for (place, (name, _)) in STEPS.iter().enumerate() {
        let all = || outcomes.iter().map(|one| one[place]);
        let false_incidents: u32 = all().map(|one| one.false_incidents).sum();
        let mut waits = Vec::from_iter(all().map(|one| one.accepted_after.unwrap_or(HALF_DAY)));
        let median = *waits.select_nth_unstable(outcomes.len() / 2).1;
        rates.push(f64::from(false_incidents) / weeks);
        table.push(&[
            name,
            &false_incidents,
            &fixed(rates[place], 4),
            &fixed(all().filter(|one| one.is_fault_found).count() as f64 / f64::from(keys), 3),
            &(median / MINUTE),
        ]);
    }
    let panel =
        Panel { title: "false incidents a key a week".into(), marks: Marks::Bars(rates), reference: None };
    let figure = Figure { title, legend: STEPS.map(|(name, _)| name.into()).into(), rows: vec![vec![panel]] };
    StudyFindings { tables: vec![table.clone()], data: table, figure }
}

fn watch_key(plan: &Plan, days: u32, random: &mut Pcg64Mcg) -> [KeyOutcome; STEPS.len()] {
    let mut series = SimulatedMetric::new(random.random(), random.random()).sampled_every(STEPS[0].1);
    let (mut bursts, jitter) = (Bursts::new(random), random.random_range(0.2..1.0));
    let (start, size) = (random.random_range(0..7 * DAY), random.random_range(SIZES));
    let fault = i64::from(days) * DAY;
    let shift = fault + HALF_DAY;
    let mut keys = STEPS.map(|(_, step)| (step, Stream::default(), KeyOutcome::default()));
    for age in (0..shift + HALF_DAY).step_by(STEPS[0].1 as usize) {
        let (time, is_in_fault) = (start + age, (fault..fault + FAULT).contains(&age));
        let harmless = bursts.next(random) + jitter * random.sample::<f64, _>(StandardNormal);
        let value = series.next(time, harmless + if is_in_fault || age >= shift { size } else { 0.0 });
        for (_, stream, outcome) in keys.iter_mut().filter(|(step, ..)| age % step == 0) {
            let verdict = stream.decide(plan, Observation::new("", Evidence::Value(value), Some(time)));
            outcome.false_incidents += u32::from(age < fault && verdict.incident == Some(verdict.seq));
            outcome.is_fault_found |= is_in_fault && verdict.discovery();
            if age >= shift && verdict.expected > Some(series.usual(time, 0.75 * size)) {
                outcome.accepted_after.get_or_insert(age - shift);
            }
        }
    }
    keys.map(|(.., outcome)| outcome)
}
