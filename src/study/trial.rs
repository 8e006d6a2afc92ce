//! Repeats a simulation in parallel, with results that depend on the seed alone.

use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;
use rayon::prelude::*;
use statrs::statistics::Statistics;

use super::method::Contender;
use super::plot::Figure;
use super::scenario::SimulatedStream;
use super::table::ResultTable;
use crate::stats::TestSettings;

/// What every simulation is given.
pub struct StudySetup<'a> {
    pub test: &'a TestSettings,
    pub runs: u32,
    pub seed: u64,
    /// Called with the share of the whole study that was just finished.
    pub advance: &'a (dyn Fn(f64) + Sync),
}

/// What every study gives.
pub struct StudyFindings {
    /// The tables to print in the terminal.
    pub tables: Vec<ResultTable>,
    /// The table to write as CSV.
    pub data: ResultTable,
    pub figure: Figure,
}

/// The counts of events, signals, and true and false discoveries.
#[derive(Clone, Copy, Default)]
pub struct DetectionCounts {
    pub events: u64,
    pub signals: u64,
    pub found: u64,
    pub false_alarms: u64,
}

/// One method's rates up to one moment, over all runs.
pub struct Rates {
    /// The mean share of false discoveries, and its standard error.
    pub fdr: f64,
    pub fdr_error: f64,
    /// The share of all signals that were found.
    pub power: f64,
    /// The share of runs with any false discovery.
    pub fwer: f64,
}

impl DetectionCounts {
    pub fn add(&mut self, discoveries: &[bool], is_signal: &[bool]) {
        for (&discovery, &is_signal) in discoveries.iter().zip(is_signal) {
            self.events += 1;
            self.signals += u64::from(is_signal);
            self.found += u64::from(discovery && is_signal);
            self.false_alarms += u64::from(discovery && !is_signal);
        }
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            events: self.events + other.events,
            signals: self.signals + other.signals,
            found: self.found + other.found,
            false_alarms: self.false_alarms + other.false_alarms,
        }
    }

    pub fn false_share(self) -> f64 {
        self.false_alarms as f64 / (self.found + self.false_alarms).max(1) as f64
    }

    pub fn power(self) -> f64 {
        self.found as f64 / self.signals as f64
    }
}

impl Rates {
    pub fn of(runs: &[DetectionCounts]) -> Self {
        let shares = || runs.iter().map(|run| run.false_share());
        Self {
            fdr: shares().mean(),
            fdr_error: shares().std_dev() / (runs.len() as f64).sqrt(),
            power: runs.iter().copied().fold(DetectionCounts::default(), DetectionCounts::plus).power(),
            fwer: runs.iter().map(|run| f64::from(run.false_alarms > 0)).mean(),
        }
    }
}

impl StudySetup<'_> {
    /// Runs `work` this many times, as `share` of the study. Each `cell` has random numbers of its own.
    pub fn repeat<T: Send>(
        &self,
        cell: &str,
        times: u32,
        share: f64,
        work: impl Fn(&mut Pcg64Mcg) -> T + Sync,
    ) -> Vec<T> {
        let cell = u64::from(crc32fast::hash(cell.as_bytes())) << 32;
        let seed = self.seed.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let run = |run: u32| {
            let result = work(&mut Pcg64Mcg::seed_from_u64(seed ^ (cell | u64::from(run))));
            (self.advance)(share / f64::from(times));
            result
        };
        (0..times).into_par_iter().map(run).collect()
    }

    /// For each contender, its rates at each checkpoint. All contenders get the same samples.
    pub fn race(
        &self,
        (cell, share): (&str, f64),
        contenders: &[Contender],
        checkpoints: &[usize],
        draw: impl Fn(&mut Pcg64Mcg) -> SimulatedStream + Sync,
    ) -> Vec<Vec<Rates>> {
        let runs: Vec<Vec<Vec<DetectionCounts>>> = self.repeat(cell, self.runs, share, |random| {
            let sample = draw(random);
            let count = |contender: &Contender| {
                let discoveries = contender.discoveries("", &sample);
                let (mut counts, mut from) = (DetectionCounts::default(), 0);
                let up_to = |&to: &usize| {
                    counts.add(&discoveries[from..to], &sample.is_signal[from..to]);
                    from = to;
                    counts
                };
                checkpoints.iter().map(up_to).collect()
            };
            contenders.iter().map(count).collect()
        });
        let rates =
            |who: usize, when: usize| Rates::of(&runs.iter().map(|run| run[who][when]).collect::<Vec<_>>());
        (0..contenders.len())
            .map(|who| (0..checkpoints.len()).map(|when| rates(who, when)).collect())
            .collect()
    }
}
