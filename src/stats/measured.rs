//! A key of raw measurements: its forecast, and SAST's rule over its incidents.
//!
//! People are paged by incidents, so only the discovery that opens one is charged to the ledger. Otherwise one
//! long fault would buy many false pages.

use super::forecast::Forecast;
use super::plan::Plan;
use super::rule::Rule;
use super::verdict::{Reason, Verdict};
use crate::stored::{current as stored, stored_as};

/// The signal rate follows about this many events.
const RATE_EVENTS: u32 = 5000;

#[derive(Clone, Debug)]
pub struct Measured {
    pub forecast: Forecast,
    signal_rate: f64,
    /// The discoveries that continued an incident. `None` while the ledger counts every discovery.
    uncharged: Option<u64>,
}

stored_as!(Measured => stored::Measured { forecast, signal_rate, uncharged });

/// An event with a Clfdr, before the rule.
#[derive(Clone, Copy)]
pub struct Candidate {
    pub clfdr: f64,
    pub is_in_incident: bool,
    /// The key's events with evidence before this one.
    pub tested: u32,
    /// The decision, if it has been published already.
    pub published: Option<bool>,
}

impl Measured {
    pub fn new() -> Self {
        Self { forecast: Forecast::new(), signal_rate: 0.0, uncharged: None }
    }

    pub fn uncharged(&self) -> Option<u64> {
        self.uncharged
    }

    pub fn open_ledger(&mut self) {
        self.uncharged = None;
    }

    pub fn decide(&mut self, plan: &Plan, rule: &mut Rule, candidate: Candidate, verdict: &mut Verdict) {
        let Candidate { clfdr, is_in_incident, tested, published } = candidate;
        let uncharged = self.uncharged.get_or_insert_with(|| rule.merge_discoveries());
        if is_in_incident {
            rule.decide(&plan.openings, 1.0, Some(false));
            let barrier = plan.rule.ceiling().min(0.5);
            let continues = published.unwrap_or(clfdr < barrier);
            *uncharged += u64::from(continues);
            verdict.reason = if continues { Reason::Discovery } else { Reason::AboveBarrier };
            verdict.barrier = Some(barrier);
        } else {
            verdict.reason = rule.decide(&plan.openings, clfdr, published);
            verdict.barrier = Some(rule.barrier(&plan.openings));
        }
        // Larger Clfdr values are not in the journal, so a restore could not count them.
        let fault = if plan.rule.matters(clfdr) { 1.0 - clfdr } else { 0.0 };
        self.signal_rate += (fault - self.signal_rate) / f64::from(tested.saturating_add(1).min(RATE_EVENTS));
        if self.signal_rate < 1e-12 {
            self.signal_rate = 0.0;
        }
        (verdict.clfdr, verdict.signal_rate, verdict.is_by_incident) =
            (Some(clfdr), Some(self.signal_rate), true);
    }

    pub fn fits(&self, plan: &Plan) -> bool {
        self.forecast.fits(&plan.forecast)
            && (0.0..=1.0).contains(&self.signal_rate)
            && self.uncharged.is_none_or(|count| count < u64::MAX / 4)
    }
}
