//! What a replay has done with its rows, and what it tells the user of that at the end.

use std::collections::BTreeMap;

use crate::cli::failure::{Failure, note};
use crate::engine::indicators::Miss;
use crate::engine::{Cause, Decision, Refusal};
use crate::stats::{Evidence, OrderCheck, Procedure, Reason, ZeroCheck};

/// How many malformed rows are printed. The rest are only counted.
const REPORTED_ROWS: u64 = 100;
/// The number of tests within which a key has learned little of its signals. `MANY_KEYS` such keys bring a warning.
const SHORT_KEY: u64 = 50;
const MANY_KEYS: u64 = 20;

#[derive(Default)]
pub struct ReplayTally {
    decided: u64,
    discoveries: u64,
    pub filtered: u64,
    /// The points that fed the indicators, and were not decided themselves.
    pub fed_only: u64,
    skipped: u64,
    first_skipped: Option<String>,
    malformed: u64,
    /// Of the raw values: all, those that found their key still learning, and those behind its clock.
    measured: u64,
    warming_up: u64,
    late: u64,
    order: OrderCheck,
    zeros: ZeroCheck,
    /// Of the tests that are no raw values: all, each key's first, and those among its first `SHORT_KEY`.
    tests: u64,
    keys: u64,
    early: u64,
    /// The samples that indicators missed, by indicator and cause.
    misses: BTreeMap<(String, Miss), u64>,
}

impl ReplayTally {
    pub fn count(&mut self, evidence: Evidence, Decision { verdict, slot, .. }: &Decision) {
        let z = verdict.z.filter(|_| verdict.procedure != Procedure::ELond.name());
        self.order.observe(*slot as usize, evidence, z);
        self.decided += 1;
        self.discoveries += u64::from(verdict.discovery());
        if verdict.value.is_some() {
            self.measured += 1;
            self.warming_up += u64::from(verdict.reason == Reason::Warmup);
            self.late += u64::from(verdict.is_late);
        } else if !matches!(evidence, Evidence::Clfdr(_)) {
            self.tests += 1;
            self.keys += u64::from(verdict.seq == 1);
            self.early += u64::from(verdict.seq <= SHORT_KEY);
        }
        if let Evidence::P(p) = evidence {
            self.zeros.observe(p);
        }
    }

    /// Counts a refused row, and reports it. `line` is 0 for an event that is no longer in its file's order.
    pub fn refuse(&mut self, line: u64, refusal: &Refusal) {
        if refusal.cause == Cause::MissingEvidence {
            self.skipped += 1;
            self.first_skipped.get_or_insert_with(|| format!("line {line}: {refusal}"));
            return;
        }
        self.malformed += 1;
        if self.malformed <= REPORTED_ROWS {
            note(if line > 0 { format!("line {line}: {refusal}") } else { refusal.to_string() });
        }
    }

    pub fn miss(&mut self, indicator: &str, miss: Miss) {
        *self.misses.entry((indicator.into(), miss)).or_default() += 1;
    }

    /// Says why raw values may have shown nothing.
    fn warn_of_blindness(&self) {
        let Self { measured, warming_up, late, .. } = *self;
        if 20 * late > measured {
            note(format_args!(
                "warning: {late} of {measured} values are out of time order, so they taught nothing and may hide faults; sort the rows by time, as `sast backtest` does, or if they are of several series, name those in input.fields.key"
            ));
        } else if 2 * warming_up > measured {
            note(format_args!(
                "warning: {warming_up} of {measured} values were not tested, since a key needs 150 to warm up; give a longer history, or if keys are short-lived, leave the part that changes out of input.fields.key, or with input.drop_labels"
            ));
        }
    }

    fn warn_of_short_keys(&self) {
        let Self { tests, keys, early, .. } = *self;
        if keys >= MANY_KEYS && 10 * early > 9 * tests {
            note(format_args!(
                "warning: the {keys} keys have {} tests each on average. Each key learns alone and has an error budget of its own, so such short keys lose much power. Test them as one stream: give all rows one key or none, and put these names in the column id",
                tests.div_ceil(keys)
            ));
        }
    }

    pub fn report(&self) -> Result<(), Failure> {
        self.warn_of_blindness();
        for ((indicator, miss), count) in &self.misses {
            note(format_args!("warning: {} ({count} samples)", miss.explain(indicator)));
        }
        self.zeros.fault().inspect(|fault| note(format_args!("warning: {fault}")));
        match self.order.fault() {
            Some(fault) => note(format_args!("warning: {fault}")),
            None => self.warn_of_short_keys(),
        }
        self.warn_of_skipped();
        let still_fed =
            if self.fed_only > 0 { " (indicators see those that include or exclude leaves out)" } else { "" };
        let filtered = if self.filtered + self.fed_only > 0 {
            format!(
                ", {} left out by input.filter, include or exclude{still_fed}",
                self.filtered + self.fed_only
            )
        } else {
            String::new()
        };
        note(format_args!("{} decisions, {} discoveries{filtered}", self.decided, self.discoveries));
        self.fail_if_malformed()
    }

    pub fn warn_of_skipped(&self) {
        if let Some(first) = &self.first_skipped {
            note(format_args!(
                "warning: skipped {} row(s) with missing evidence; the first is {first}",
                self.skipped
            ));
        }
    }

    pub fn fail_if_malformed(&self) -> Result<(), Failure> {
        match self.malformed {
            0 => Ok(()),
            count => Err(Failure::Failed(format!("{count} malformed row(s) were not decided"))),
        }
    }
}
