//! What a key has spent of its error budget, and the incidents that its discoveries have made.
//!
//! People are paged by incidents. So for raw values only the discovery that opens one is charged. Otherwise one long
//! fault would buy many false pages.

use super::incident::{DiscoveryContext, Incidents};
use super::plan::Plan;
use super::procedures::levels::Levels;
use super::procedures::rule::Rule;
use super::verdict::{Balance, Reason, Verdict};
use crate::stored::{current as stored, stored_as};

/// The signal rate follows about this many events.
const RATE_EVENTS: u32 = 5000;

#[derive(Clone, Debug)]
pub struct Ledger {
    /// The account of SAST's rule.
    pub rule: Rule,
    /// The account of a p-value procedure, or of LOND during SAST's warm-up.
    pub levels: Option<Box<Levels>>,
    pub incidents: Incidents,
    /// The share of the key's recent raw values that were in a fault, by their Clfdr.
    signal_rate: f64,
    /// The discoveries that the rule's own count leaves out, because they continued an incident.
    uncharged: u64,
}

stored_as!(Ledger => stored::Ledger { rule, levels, incidents, signal_rate, uncharged });

/// A raw value with its Clfdr, before the rule.
#[derive(Clone, Copy)]
pub struct ScoredEvent {
    pub clfdr: f64,
    pub context: DiscoveryContext,
    /// The key's events with evidence before this one.
    pub tested: u32,
    /// The decision, if it has been published already.
    pub published: Option<bool>,
}

impl Ledger {
    #[cold]
    pub fn new(plan: &Plan) -> Box<Self> {
        let (rule, incidents) = (Rule::new(&plan.rule), Incidents::default());
        Box::new(Self { rule, levels: None, incidents, signal_rate: 0.0, uncharged: 0 })
    }

    /// Starts the error budget afresh under `new`.
    pub fn reopen(&mut self, old: &Plan, new: &Plan) {
        self.rule.open_ledger(&old.rule, &new.rule);
        (self.levels, self.uncharged) = (None, 0);
    }

    /// Charges for incidents from now on, and counts all discoveries so far as one.
    pub fn count_by_incident(&mut self) {
        self.uncharged = self.rule.merge_discoveries();
    }

    #[inline]
    pub fn balance(&self, plan: &Plan) -> Balance {
        let balance = self.rule.balance(&plan.rule);
        Balance { discoveries: balance.discoveries + self.uncharged, ..balance }
    }

    /// Decides a raw value. The key's `ledger` is allocated only for the first value that would change an empty one.
    #[inline]
    pub fn decide_raw(
        ledger: &mut Option<Box<Self>>,
        plan: &Plan,
        event: ScoredEvent,
        verdict: &mut Verdict,
    ) {
        (verdict.clfdr, verdict.is_by_incident) = (Some(event.clfdr), true);
        if ledger.is_none() && !plan.rule.matters(event.clfdr) && event.published != Some(true) {
            let barrier = Rule::new(&plan.rule).barrier(&plan.openings);
            (verdict.reason, verdict.barrier, verdict.signal_rate) =
                (Reason::AboveBarrier, Some(barrier), Some(0.0));
        } else {
            ledger.get_or_insert_with(|| Self::new(plan)).enter_raw(plan, event, verdict);
        }
    }

    /// Decides a raw value by the rule if it would open an incident, and otherwise by a fixed barrier, uncharged.
    fn enter_raw(&mut self, plan: &Plan, event: ScoredEvent, verdict: &mut Verdict) {
        let ScoredEvent { clfdr, context, tested, published } = event;
        if context != DiscoveryContext::Calm {
            self.rule.decide(&plan.openings, 1.0, Some(false));
            // A lasting shift is no reason to believe in a new fault on top of it.
            let likely = if context == DiscoveryContext::Burst { 0.5 } else { plan.profile.test.alpha };
            let barrier = plan.rule.ceiling().min(likely);
            let continues = published.unwrap_or(clfdr < barrier);
            self.uncharged += u64::from(continues);
            verdict.reason = if continues { Reason::Discovery } else { Reason::AboveBarrier };
            verdict.barrier = Some(barrier);
        } else {
            verdict.reason = self.rule.decide(&plan.openings, clfdr, published);
            verdict.barrier = Some(self.rule.barrier(&plan.openings));
        }
        // Larger Clfdr values are not in the journal, so a restore could not count them.
        let fault = if plan.rule.matters(clfdr) { 1.0 - clfdr } else { 0.0 };
        self.signal_rate += (fault - self.signal_rate) / f64::from(tested.saturating_add(1).min(RATE_EVENTS));
        if self.signal_rate < 1e-12 {
            self.signal_rate = 0.0;
        }
        verdict.signal_rate = Some(self.signal_rate);
    }

    pub fn fits(&self, plan: &Plan) -> bool {
        self.rule.fits(&plan.rule)
            && self.levels.as_deref().is_none_or(Levels::is_sound)
            && self.incidents.is_sound()
            && (0.0..=1.0).contains(&self.signal_rate)
            && self.uncharged < u64::MAX / 4
    }
}
