//! The engine's answer to an event.

use crate::stats::Verdict;

/// The decision on one event. Each method gives the record field of the same name.
#[derive(Clone, Copy, Debug)]
pub struct Decision {
    pub(crate) verdict: Verdict,
    pub(crate) ledger: u64,
    /// The key's index in its engine: a small number that observers can index by.
    pub(crate) slot: u32,
    /// When the key was last seen before this event.
    pub(crate) seen_before: i64,
}

impl PartialEq for Decision {
    fn eq(&self, other: &Self) -> bool {
        (self.verdict, self.ledger) == (other.verdict, other.ledger)
    }
}

impl Decision {
    /// Whether the null hypothesis is rejected.
    pub fn discovery(&self) -> bool {
        self.verdict.discovery()
    }

    /// The reason for the decision: `discovery`, `above_barrier`, `over_capacity`, `above_level` or `warmup`. Later
    /// releases may add more.
    pub fn reason(&self) -> &'static str {
        self.verdict.reason.name()
    }

    /// The name of the procedure that decided.
    pub fn procedure(&self) -> &'static str {
        self.verdict.procedure
    }

    /// The decision's number among its key's, from 1.
    pub fn seq(&self) -> u64 {
        self.verdict.seq
    }

    /// The number of the key's ledger: 0 at first, and higher whenever the ledger starts anew.
    pub fn ledger(&self) -> u64 {
        self.ledger
    }

    /// The z-value as tested, after standardising by the null.
    pub fn z(&self) -> Option<f64> {
        self.verdict.z
    }

    /// The p-value as tested.
    pub fn p(&self) -> Option<f64> {
        self.verdict.p
    }

    /// The e-value as given, or the one that e-LOND made of other evidence.
    pub fn e(&self) -> Option<f64> {
        self.verdict.e
    }

    /// What was forecast for a raw measurement.
    pub fn expected(&self) -> Option<f64> {
        self.verdict.expected
    }

    /// The lower edge of the band in which a raw measurement is ordinary.
    pub fn lower(&self) -> Option<f64> {
        self.verdict.band.map(|band| band.lower)
    }

    /// The upper edge of that band.
    pub fn upper(&self) -> Option<f64> {
        self.verdict.band.map(|band| band.upper)
    }

    /// The estimated chance that this event is null.
    pub fn clfdr(&self) -> Option<f64> {
        self.verdict.clfdr
    }

    /// The estimated share of signals.
    pub fn signal_rate(&self) -> Option<f64> {
        self.verdict.signal_rate
    }

    /// The barrier that this event faced.
    pub fn barrier(&self) -> Option<f64> {
        self.verdict.barrier
    }

    /// The sum of (alpha - Clfdr) over the ledger's discoveries.
    pub fn capacity(&self) -> Option<f64> {
        self.verdict.capacity
    }

    /// The number of discoveries in the ledger.
    pub fn discoveries(&self) -> Option<u64> {
        self.verdict.discoveries
    }

    /// The mean Clfdr of the ledger's discoveries.
    pub fn estimated_fdr(&self) -> Option<f64> {
        self.verdict.estimated_fdr
    }

    /// The threshold that a p-value procedure set for this event.
    pub fn level(&self) -> Option<f64> {
        self.verdict.level
    }

    /// For a discovery, the `seq` of the first discovery of its incident.
    pub fn incident(&self) -> Option<u64> {
        self.verdict.incident
    }

    /// Whether this is the first discovery of an incident.
    pub fn incident_start(&self) -> bool {
        self.verdict.incident_start()
    }
}
