//! The studies on simulated streams.

use std::ops::RangeInclusive;

use clap::value_parser;

use super::output::OutputFlags;
use crate::cli::failure::Failure;
use crate::cli::settings::{DeploymentFlags, SettingsFlags};
use crate::stats::Null;
use crate::study::fleet::{self, FleetStudy};
use crate::study::method::{Contender, Method};
use crate::study::paper::{self, Design};
use crate::study::scenario::Scenario;
use crate::study::trial::StudySetup;

const PAPER_EFFECTS: &str = "2,2.2,2.4,2.6,2.8,3,3.2,3.4,3.6,3.8,4,4.2";

#[derive(clap::Subcommand)]
pub enum Simulation {
    /// The FDR and missed discoveries over time, as the signals change (the paper's section 4.2)
    Patterns {
        #[arg(long, value_enum, value_delimiter = ',', default_value = "block,constant,linear,sine")]
        pattern: Vec<Scenario>,
        /// The signals' mean z-values. With one, the plots are over time
        #[arg(long, value_delimiter = ',', default_value = PAPER_EFFECTS, value_parser = effect, allow_hyphen_values = true)]
        mu: Vec<f64>,
        #[arg(
            long,
            value_enum,
            value_delimiter = ',',
            default_value = "oracle,adaptive,kernel,lond,lord,saffron,addis"
        )]
        methods: Vec<Method>,
        /// Events that the estimators learn from before t = 1. With 0, test.warmup applies
        #[arg(long, default_value_t = paper::HISTORY, value_parser = value_parser!(u32).range(..=1_000_000))]
        history: u32,
        /// Give the methods two-sided p-values in place of z-values. The oracle still sees the signs
        #[arg(long)]
        p_values: bool,
        /// The correlation between the noise of one event and the next
        #[arg(long, default_value_t = 0.0, value_parser = |text: &str| within(text, -1.0..=1.0), allow_negative_numbers = true)]
        correlation: f64,
        #[command(flatten)]
        common: Common,
    },
    /// SAST with and without its barrier (section 4.3)
    Barrier {
        /// The signals' mean z-values. With one, the plots are over time
        #[arg(long, value_delimiter = ',', default_value = PAPER_EFFECTS, value_parser = effect, allow_hyphen_values = true)]
        mu: Vec<f64>,
        #[command(flatten)]
        common: Common,
    },
    /// The Clfdr against weighted p-values, offline (section 2.3)
    Weights {
        #[command(flatten)]
        common: Common,
    },
    /// The barrier's approach to the oracle's threshold on a fixed mixture (section 3.3)
    Convergence {
        /// The share of events that are signals
        #[arg(long, default_value_t = 0.2, value_parser = |text: &str| within(text, 0.001..=0.999))]
        signal_rate: f64,
        /// The signals' mean z-value
        #[arg(long, default_value_t = 2.5, value_parser = |text: &str| within(text, 0.1..=20.0))]
        mu: f64,
        #[command(flatten)]
        common: Common,
    },
    /// Many keys, nearly all quiet: the pooled FDR, and false discoveries a million
    Fleet {
        #[arg(long, default_value_t = 2000, value_parser = value_parser!(u32).range(1..))]
        keys: u32,
        /// Events for each key
        #[arg(long, default_value_t = 500, value_parser = value_parser!(u32).range(1..=10_000_000))]
        events: u32,
        /// How many keys have an incident: 20 to 99 events at a signal rate of 0.7 [default: 1% of them]
        #[arg(long)]
        incidents: Option<u32>,
        /// The signals' mean z-value
        #[arg(long, default_value_t = 3.0, value_parser = effect, allow_negative_numbers = true)]
        mu: f64,
        /// Events for one more quiet key, which is tested alone
        #[arg(long, value_name = "EVENTS", default_value_t = 10_000_000, value_parser = value_parser!(u32).range(..=100_000_000))]
        long_key: u32,
        /// The mean of the true null. The methods know only test.null
        #[arg(long, default_value_t = 0.0, value_parser = |text: &str| within(text, -1e9..=1e9), allow_negative_numbers = true)]
        true_mean: f64,
        /// The sd of the true null
        #[arg(long, default_value_t = 1.0, value_parser = |text: &str| within(text, 1e-9..=1e9))]
        true_sd: f64,
        #[arg(
            long,
            value_enum,
            value_delimiter = ',',
            default_value = "adaptive,lond,lord,saffron,addis,fixed"
        )]
        methods: Vec<Method>,
        #[command(flatten)]
        common: Common,
    },
}

#[derive(clap::Args)]
pub struct Common {
    /// How often to repeat each experiment [default: 1000; 50 for a fleet]
    #[arg(long, value_parser = value_parser!(u32).range(1..=100_000))]
    runs: Option<u32>,
    /// The same seed gives the same figures, on any number of cores
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    output: OutputFlags,
}

fn effect(text: &str) -> Result<f64, String> {
    within(text, -100.0..=100.0)
}

fn within(text: &str, range: RangeInclusive<f64>) -> Result<f64, String> {
    let number = text.trim().parse().ok().filter(|number| range.contains(number));
    number.ok_or_else(|| format!("it must be a number from {} to {}", range.start(), range.end()))
}

pub fn run(simulation: &Simulation, sources: &SettingsFlags) -> Result<(), Failure> {
    use Simulation::{Barrier, Convergence, Patterns, Weights};
    let settings = sources.load(&DeploymentFlags::default())?;
    let test = &settings.plans.usual().profile.test;
    let (common, runs) = match simulation {
        Patterns { common, .. }
        | Barrier { common, .. }
        | Weights { common }
        | Convergence { common, .. } => (common, 1000),
        Simulation::Fleet { methods, .. } if methods.contains(&Method::Oracle) => {
            return Err(Failure::Usage("the fleet study has no oracle".into()));
        }
        Simulation::Fleet { keys, incidents: Some(incidents), .. } if incidents > keys => {
            return Err(Failure::Usage("--incidents must be at most --keys".into()));
        }
        Simulation::Fleet { common, .. } => (common, 50),
    };
    common.output.present(|advance| {
        let bench = StudySetup { test, runs: common.runs.unwrap_or(runs), seed: common.seed, advance };
        match *simulation {
            Patterns { ref pattern, ref mu, ref methods, history, p_values, correlation, .. } => {
                let design = Design { scenarios: pattern, mus: mu, history, p_values, correlation };
                paper::patterns(&bench, &Contender::all(methods, test, history), &design)
            }
            Barrier { ref mu, .. } => paper::barrier(&bench, mu),
            Weights { .. } => paper::weights(&bench),
            Convergence { signal_rate, mu, .. } => paper::convergence(&bench, signal_rate, mu),
            Simulation::Fleet {
                keys,
                events,
                incidents,
                mu,
                long_key,
                true_mean,
                true_sd,
                ref methods,
                ..
            } => {
                let fleet = FleetStudy {
                    keys,
                    key_events: events,
                    incidents: incidents.unwrap_or(keys.div_ceil(100)),
                    mu,
                    long_key_events: long_key,
                    null: Null { mean: true_mean, sd: true_sd },
                };
                fleet::study(&bench, &Contender::all(methods, test, 0), &fleet)
            }
        }
    })
}
