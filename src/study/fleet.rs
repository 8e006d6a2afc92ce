//! What a fleet's owner sees: false alarms on quiet keys, and the FDR of all keys' alerts together.

use rand::RngExt;
use rand_pcg::Pcg64Mcg;

use super::method::Contender;
use super::paper::names;
use super::pattern::{INCIDENT_EVENTS, INCIDENT_SIGNAL_RATE};
use super::plot::{Figure, Marks, Panel};
use super::scenario::{Effect, SimulatedStream, draw_event};
use super::table::{ResultTable, fixed};
use super::trial::{DetectionCounts, StudyFindings, StudySetup};
use crate::stats::{Evidence, Null};

/// The fleet that is simulated.
pub struct FleetStudy {
    pub keys: u32,
    pub key_events: u32,
    /// How many of the keys have one incident each.
    pub incidents: u32,
    pub mu: f64,
    /// The length of one more quiet key, which is tested alone.
    pub long_key_events: u32,
    /// The true null, which the methods are not told.
    pub null: Null,
}

impl FleetStudy {
    fn key(&self, events: u32, has_incident: bool, random: &mut Pcg64Mcg) -> SimulatedStream {
        let length = random.random_range(INCIDENT_EVENTS).min(events);
        let first = random.random_range(0..=events - length);
        let event = |t: u32| {
            let rate =
                if has_incident && (first..first + length).contains(&t) { INCIDENT_SIGNAL_RATE } else { 0.0 };
            let (z, is_signal) = draw_event((rate, Effect::Fixed(self.mu)), random);
            (Evidence::Z(self.null.mean + self.null.sd * z), is_signal)
        };
        let (evidence, is_signal) = (0..events).map(event).unzip();
        SimulatedStream { evidence, is_signal, ..SimulatedStream::default() }
    }
}

pub fn study(bench: &StudySetup<'_>, contenders: &[Contender], fleet: &FleetStudy) -> StudyFindings {
    let fleet_events = f64::from(bench.runs) * f64::from(fleet.keys) * f64::from(fleet.key_events);
    let fleet_share = fleet_events / (fleet_events + f64::from(fleet.long_key_events));
    let add = |counts: &mut [DetectionCounts], sample: SimulatedStream| {
        for (counts, contender) in counts.iter_mut().zip(contenders) {
            counts.add(&contender.discoveries("", &sample), &sample.is_signal);
        }
    };
    let nothing = || vec![DetectionCounts::default(); contenders.len()];
    let run_fleets = || {
        bench.repeat("fleet", bench.runs, fleet_share, |random| {
            let mut counts = [nothing(), nothing()];
            for has_incident in (0..fleet.keys).map(|key| key < fleet.incidents) {
                add(
                    &mut counts[usize::from(has_incident)],
                    fleet.key(fleet.key_events, has_incident, random),
                );
            }
            counts
        })
    };
    let run_long_key = || {
        bench.repeat("long key", 1, 1.0 - fleet_share, |random| {
            let mut counts = nothing();
            add(&mut counts, fleet.key(fleet.long_key_events, false, random));
            counts
        })
    };
    let (runs, long_key) = rayon::join(run_fleets, run_long_key);

    let FleetStudy { keys, key_events, incidents, .. } = fleet;
    let title = format!(
        "{} fleets of {keys} keys with {key_events} events, {incidents} with an incident",
        bench.runs
    );
    let mut table = ResultTable::new(
        &title,
        "method,true,false,pooled_fdr,power,quiet_keys_per_million,long_key_per_million",
    );
    let mut bars = [(); 3].map(|()| Vec::new());
    let per_million = |counts: DetectionCounts| 1e6 * counts.false_alarms as f64 / counts.events as f64;
    for (who, contender) in contenders.iter().enumerate() {
        let total = |kind: usize| {
            runs.iter().map(|run| run[kind][who]).fold(DetectionCounts::default(), DetectionCounts::plus)
        };
        let (quiet, all) = (total(0), total(0).plus(total(1)));
        table.push(&[
            &contender.name,
            &all.found,
            &all.false_alarms,
            &fixed(all.false_share(), 4),
            &fixed(all.power(), 3),
            &fixed(per_million(quiet), 2),
            &fixed(per_million(long_key[0][who]), 2),
        ]);
        bars.iter_mut()
            .zip([all.false_share(), all.power(), per_million(quiet)])
            .for_each(|(bar, height)| bar.push(height));
    }
    let kinds =
        [("pooled FDR", Some(bench.test.alpha)), ("power", None), ("false a million on quiet keys", None)];
    let panel = |((title, reference), bars): ((&str, _), _)| Panel {
        title: title.into(),
        marks: Marks::Bars(bars),
        reference,
    };
    let rows = vec![kinds.into_iter().zip(bars).map(panel).collect()];
    StudyFindings {
        tables: vec![table.clone()],
        data: table,
        figure: Figure { title, legend: names(contenders), rows },
    }
}
