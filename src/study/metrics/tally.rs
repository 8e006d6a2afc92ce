//! Holds a method's discoveries against the fault that was injected.

use std::ops::Range;

use crate::stats::Incidents;

/// One method's true and false discoveries, over any number of keys.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct DiscoveryTally {
    pub discoveries: u64,
    true_discoveries: u64,
    /// The discoveries, joined as the operator joins them.
    pub incidents: u64,
    /// Those with a true discovery in them.
    true_incidents: u64,
    faults: u64,
    faults_found: u64,
    /// Summed over the faults found: the events before the first true discovery.
    delay: u64,
}

impl DiscoveryTally {
    /// The tally of one key, whose `discoveries` are steps in order. One even a step after the fault is false.
    pub fn of(discoveries: &[u64], fault: Option<&Range<u64>>) -> Self {
        let is_true = |step: &u64| fault.is_some_and(|fault| fault.contains(step));
        let mut joiner = Incidents::default();
        let joined: Vec<_> = discoveries.iter().map(|step| (joiner.join(*step), is_true(step))).collect();
        let incidents = || joined.chunk_by(|one, next| one.0 == next.0);
        let delay = discoveries.iter().copied().find(is_true).zip(fault).map(|(at, fault)| at - fault.start);
        Self {
            discoveries: discoveries.len() as u64,
            true_discoveries: discoveries.iter().copied().filter(is_true).count() as u64,
            incidents: incidents().count() as u64,
            true_incidents: incidents().filter(|members| members.iter().any(|one| one.1)).count() as u64,
            faults: fault.is_some().into(),
            faults_found: delay.is_some().into(),
            delay: delay.unwrap_or(0),
        }
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            discoveries: self.discoveries + other.discoveries,
            true_discoveries: self.true_discoveries + other.true_discoveries,
            incidents: self.incidents + other.incidents,
            true_incidents: self.true_incidents + other.true_incidents,
            faults: self.faults + other.faults,
            faults_found: self.faults_found + other.faults_found,
            delay: self.delay + other.delay,
        }
    }

    pub fn false_share(self) -> f64 {
        (self.discoveries - self.true_discoveries) as f64 / self.discoveries.max(1) as f64
    }

    pub fn false_incident_share(self) -> f64 {
        (self.incidents - self.true_incidents) as f64 / self.incidents.max(1) as f64
    }

    pub fn found_share(self) -> f64 {
        self.faults_found as f64 / self.faults as f64
    }

    pub fn mean_delay(self) -> f64 {
        self.delay as f64 / self.faults_found as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_incident_is_false_only_if_all_its_discoveries_are() {
        let tally = DiscoveryTally::of(&[10, 11, 999, 1003, 1010], Some(&(1000..1010)));
        assert_eq!((tally.false_share(), tally.false_incident_share()), (0.8, 0.5));
        let missed = DiscoveryTally::of(&[], Some(&(1000..1010)));
        assert_eq!((tally.plus(missed).found_share(), tally.plus(missed).mean_delay()), (0.5, 3.0));
    }
}
