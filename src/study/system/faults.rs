//! The faults of the simulated system. They come at random, so two may overlap.

use std::collections::BTreeSet;
use std::ops::Range;

use rand::RngExt;

use super::{System, WARMUP_STEPS, log_uniform};
use crate::time::MINUTE;

#[derive(Clone, Copy, Debug)]
pub enum FaultKind {
    /// A service is slower by this factor.
    Slow(f64),
    /// A service fails this share of its requests.
    Errors(f64),
    /// A service's new version fails this share of its requests, and is rolled back at the fault's end.
    BadDeploy(f64),
    HostDown,
    CpuHog,
    DiskFills,
    /// A switch fails, and takes all the hosts behind it.
    RackDown,
}

#[derive(Clone, Copy, Debug)]
pub struct PlantedFault {
    pub kind: FaultKind,
    /// The index of the service or the host.
    pub target: usize,
    pub start: i64,
    pub end: i64,
}

impl PlantedFault {
    pub fn progress(&self, time: i64) -> f64 {
        (time - self.start) as f64 / (self.end - self.start) as f64
    }
}

impl System {
    pub(super) fn plant(&mut self) {
        let ending = |fault: &&PlantedFault| (self.time..self.time + self.shape.step).contains(&fault.end);
        for fault in
            self.faults.iter().filter(ending).filter(|fault| matches!(fault.kind, FaultKind::BadDeploy(_)))
        {
            let service = &mut self.services[fault.target];
            (service.version, service.bug) = (service.version + 1, 0.0);
        }
        if self.time < self.shape.start + WARMUP_STEPS * self.shape.step
            || !self.happens(self.shape.faults_a_day)
        {
            return;
        }
        let random = &mut self.random;
        let (service, host) =
            (random.random_range(0..self.shape.services), random.random_range(0..self.shape.hosts));
        let (kind, target) = match random.random_range(0..10) {
            0 | 1 => (FaultKind::Slow(log_uniform(random, 2.0, 20.0)), service),
            2 | 3 => (FaultKind::Errors(log_uniform(random, 0.03, 0.5)), service),
            4 | 5 => (FaultKind::BadDeploy(log_uniform(random, 0.05, 0.5)), service),
            6 => (FaultKind::HostDown, host),
            7 => (FaultKind::CpuHog, host),
            8 => (FaultKind::DiskFills, host),
            _ => (FaultKind::RackDown, host),
        };
        if let FaultKind::BadDeploy(share) = kind {
            (self.services[target].version, self.services[target].bug) =
                (self.services[target].version + 1, share);
        }
        let end = self.time + random.random_range(5..40) * MINUTE;
        self.faults.push(PlantedFault { kind, target, start: self.time, end });
    }

    /// The hosts that a fault is on. Empty for a service's fault.
    pub(super) fn hosts_of(&self, fault: &PlantedFault) -> Range<usize> {
        let first_in_rack = fault.target - fault.target % self.rack_size();
        match fault.kind {
            FaultKind::Slow(_) | FaultKind::Errors(_) | FaultKind::BadDeploy(_) => 0..0,
            FaultKind::HostDown | FaultKind::CpuHog | FaultKind::DiskFills => fault.target..fault.target + 1,
            FaultKind::RackDown => first_in_rack..(first_in_rack + self.rack_size()).min(self.shape.hosts),
        }
    }

    /// The names of the entities that caused it, and of all that it may have reached.
    pub(super) fn reach(&self, fault: &PlantedFault) -> [BTreeSet<&str>; 2] {
        let hosts = self.hosts_of(fault);
        let mut services: BTreeSet<_> = hosts.clone().map(|host| host % self.shape.services).collect();
        let mut causes: BTreeSet<_> = hosts.map(|host| self.hosts[host].name.as_str()).collect();
        if causes.is_empty() {
            services.insert(fault.target);
            causes.insert(&self.services[fault.target].name);
        }
        for (number, service) in self.services.iter().enumerate().rev() {
            if service.callees.iter().any(|(callee, _)| services.contains(callee)) {
                services.insert(number);
            }
        }
        let reached =
            services.iter().map(|&number| self.services[number].name.as_str()).chain(causes.iter().copied());
        let reached = reached.collect();
        [causes, reached]
    }
}
