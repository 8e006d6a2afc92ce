//! A key of raw measurements: its forecast, and SAST's rule over its incidents.
//!
//! People are paged by incidents, so only the discovery that opens one is charged to the ledger. Otherwise one
//! long fault would buy many false pages.

use super::forecast::{Assessment, Behaviour, Doubt, Forecast, SeriesKind, ValueKind, WantedScores};
use super::incident::DiscoveryContext;
use super::plan::Plan;
use super::totals::Totals;
use super::verdict::{Reason, Verdict};
use crate::stats::procedures::rule::Rule;
use crate::stored::{current as stored, stored_as};
use crate::time::{SeriesClock, Timing};

/// The signal rate follows about this many events.
const RATE_EVENTS: u32 = 5000;

#[derive(Clone, Debug)]
pub struct Measured {
    /// Absent until the first value. It starts again if the key turns out to be of another kind.
    forecast: Option<Forecast>,
    behaviour: Behaviour,
    totals: Option<Box<Totals>>,
    signal_rate: f64,
    /// The discoveries that continued an incident. `None` while the ledger counts every discovery.
    uncharged: Option<u64>,
}

stored_as!(Measured => stored::Measured { forecast, behaviour, totals, signal_rate, uncharged });

/// An event with a Clfdr, before the rule.
#[derive(Clone, Copy)]
pub struct ScoredEvent {
    pub clfdr: f64,
    pub context: DiscoveryContext,
    /// The key's events with evidence before this one.
    pub tested: u32,
    /// The decision, if it has been published already.
    pub published: Option<bool>,
}

impl Measured {
    pub fn new() -> Self {
        Self {
            forecast: None,
            behaviour: Behaviour::default(),
            totals: None,
            signal_rate: 0.0,
            uncharged: None,
        }
    }

    pub fn observe(
        &mut self,
        plan: &Plan,
        (value, doubt): (f64, Option<&Doubt>),
        said: ValueKind,
        timing: Timing,
        is_in_incident: bool,
        findings: WantedScores<'_>,
    ) -> Assessment {
        let so_far = self.forecast.as_ref().map(Forecast::kind);
        let is_new = timing.time.is_none()
            || timing.time > self.forecast.as_ref().and_then(|one| one.clock().latest());
        let reading = is_new.then_some((value, timing.time));
        let kind = self.behaviour.kind(plan.profile.metric.kind, said, so_far, reading, is_in_incident);
        if so_far != Some(kind) {
            self.forecast = self.forecast.take().map(|forecast| forecast.into_kind(kind));
        }
        self.forecast.get_or_insert_with(|| Forecast::new(kind)).observe_with(
            &plan.forecast,
            (value, doubt),
            timing,
            findings,
        )
    }

    #[inline]
    pub fn prefetch_seasons(&self) {
        self.forecast.iter().for_each(Forecast::prefetch_seasons);
    }

    pub fn kind(&self) -> Option<SeriesKind> {
        self.forecast.as_ref().map(Forecast::kind)
    }

    pub fn is_warming_up(&self) -> bool {
        !self.forecast.as_ref().is_some_and(Forecast::is_ready)
    }

    pub fn is_behind(&self, timestamp: Option<i64>) -> bool {
        self.forecast.as_ref().is_some_and(|forecast| forecast.is_behind(timestamp))
    }

    pub fn totals(&mut self) -> &mut Totals {
        self.totals.get_or_insert_default()
    }

    pub fn clock(&self) -> Option<&SeriesClock> {
        self.totals.as_deref().map(Totals::clock).or(self.forecast.as_ref().map(Forecast::clock))
    }

    pub fn uncharged(&self) -> Option<u64> {
        self.uncharged
    }

    pub fn open_ledger(&mut self) {
        self.uncharged = None;
    }

    pub fn decide(&mut self, plan: &Plan, rule: &mut Rule, candidate: ScoredEvent, verdict: &mut Verdict) {
        let ScoredEvent { clfdr, context, tested, published } = candidate;
        let uncharged = self.uncharged.get_or_insert_with(|| rule.merge_discoveries());
        if context != DiscoveryContext::Calm {
            rule.decide(&plan.openings, 1.0, Some(false));
            // A lasting shift is no reason to believe in a new fault on top of it.
            let likely = if context == DiscoveryContext::Burst { 0.5 } else { plan.profile.test.alpha };
            let barrier = plan.rule.ceiling().min(likely);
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
        self.forecast.as_ref().is_none_or(|forecast| forecast.fits(&plan.forecast))
            && self.totals.as_deref().is_none_or(Totals::fits)
            && (0.0..=1.0).contains(&self.signal_rate)
            && self.uncharged.is_none_or(|count| count < u64::MAX / 4)
    }
}
