//! Every method side by side on a user's own z-values or p-values.

use std::collections::BTreeMap;

use rayon::prelude::*;

use super::method::{Contender, Method, name_of, z_values};
use super::plot::{Figure, Marks, Panel};
use super::scenario::SimulatedStream;
use super::table::{ResultTable, fixed};
use super::trial::{DetectionCounts, StudyFindings};
use crate::settings::Plans;
use crate::stats::{Evidence, Warmup, WarmupRule, jin_cai};

/// Each key's evidence in order, with the truth where the file gives it.
pub type EvidenceByKey = BTreeMap<String, Vec<(Evidence, Option<bool>)>>;

/// Runs the comparison. Each method tests each key on its own, under that key's settings.
pub fn study(
    keys: &EvidenceByKey,
    methods: &[Method],
    plans: &Plans,
    advance: &(dyn Fn(f64) + Sync),
) -> StudyFindings {
    let tests: Vec<_> = plans.iter().map(|plan| &plan.profile.test).collect();
    // A warm-up that decides nothing is left out for the offline methods too.
    let history = |plan: usize| match (tests[plan].warmup, tests[plan].warmup_rule) {
        (Warmup::Events(events), WarmupRule::None) => events,
        _ => 0,
    };
    let contenders: Vec<_> =
        (0..tests.len()).map(|plan| Contender::all(methods, tests[plan], history(plan))).collect();
    let sample = |(key, events): (&String, &Vec<(Evidence, _)>)| {
        let history = (history(plans.position(key)) as usize).min(events.len());
        SimulatedStream {
            evidence: events.iter().map(|event| event.0).collect(),
            history,
            ..SimulatedStream::default()
        }
    };
    let samples: Vec<SimulatedStream> = keys.iter().map(sample).collect();
    let tally = |who: usize| {
        let (mut discoveries, mut counts) = (0, DetectionCounts::default());
        for ((key, events), sample) in keys.iter().zip(&samples) {
            let found = contenders[plans.position(key)][who].discoveries(key, sample);
            discoveries += found.iter().filter(|&&discovery| discovery).count();
            let labelled = found.iter().zip(&events[sample.history..]);
            labelled.for_each(|(&discovery, event)| counts.add(&[discovery], event.1.as_slice()));
            advance(1.0 / (keys.len() * methods.len()) as f64);
        }
        (discoveries, counts)
    };
    let results: Vec<_> = (0..methods.len()).into_par_iter().map(tally).collect();

    let tested: usize = samples.iter().map(|sample| sample.tested().len()).sum();
    let title = format!("{tested} events tested, on {} key(s)", keys.len());
    let has_truth = keys.values().flatten().any(|event| event.1.is_some());
    let header =
        if has_truth { "method,discoveries,true,false,false_share,power" } else { "method,discoveries" };
    let mut table = ResultTable::new(&title, header);
    for (method, (discoveries, counts)) in methods.iter().zip(&results) {
        let (name, share, power) =
            (name_of(method), fixed(counts.false_share(), 4), fixed(counts.power(), 3));
        let cells: [&dyn std::fmt::Display; 6] =
            [&name, discoveries, &counts.found, &counts.false_alarms, &share, &power];
        table.push(&cells[..if has_truth { 6 } else { 2 }]);
    }
    let mut tables = vec![table.clone()];
    if let Some(null) = jin_cai(&samples.iter().flat_map(z_values).collect::<Vec<_>>()) {
        let mut estimate =
            ResultTable::new("Jin and Cai's estimate of the null, from all the z-values", "mean,sd");
        estimate.push(&[&fixed(null.mean, 4), &fixed(null.sd, 4)]);
        tables.push(estimate);
    }
    let panel = |title: &str, height: fn(&(usize, DetectionCounts)) -> f64| Panel {
        title: title.into(),
        marks: Marks::Bars(results.iter().map(height).collect()),
        reference: None,
    };
    let mut panels = vec![panel("discoveries", |result| result.0 as f64)];
    if has_truth {
        panels.push(panel("true discoveries", |result| result.1.found as f64));
        panels.push(panel("false share", |result| result.1.false_share()));
    }
    let figure = Figure { title, legend: methods.iter().map(name_of).collect(), rows: vec![panels] };
    StudyFindings { tables, data: table, figure }
}
