//! Holds problem records against the faults that were planted.

use std::collections::BTreeSet;

use serde::Deserialize;

use super::faults::PlantedFault;
use super::{System, WARMUP_STEPS};

/// A page may come this many steps after its fault has ended.
const GRACE_STEPS: i64 = 7;
/// A problem's cause is its first suspect this many steps after it opened.
const SETTLING_STEPS: i64 = 3;

/// What is read of a problem record.
#[derive(Deserialize)]
pub struct PagedProblem {
    problem: String,
    state: String,
    at: i64,
    pub summary: String,
    suspects: Vec<Suspect>,
    clfdr: f64,
}

#[derive(Deserialize)]
struct Suspect {
    entity: String,
}

/// How the pages match the planted faults. A page is true if it comes during a fault, and its first suspect is one that
/// the fault can reach. A fault's later pages are repeats, which count as neither true nor false.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PagingScore {
    pub faults: u64,
    pub found: u64,
    pub repeats: u64,
    pub false_pages: u64,
    /// Of those found, how many had their cause first.
    pub causes: u64,
    /// The sum of the pages' Clfdr values.
    pub clfdr: f64,
}

impl PagingScore {
    pub fn false_share(&self) -> f64 {
        self.false_pages as f64 / (self.found + self.false_pages).max(1) as f64
    }
}

impl std::iter::Sum for PagingScore {
    fn sum<I: Iterator<Item = Self>>(scores: I) -> Self {
        scores.fold(Self::default(), |sum, one| Self {
            faults: sum.faults + one.faults,
            found: sum.found + one.found,
            repeats: sum.repeats + one.repeats,
            false_pages: sum.false_pages + one.false_pages,
            causes: sum.causes + one.causes,
            clfdr: sum.clfdr + one.clfdr,
        })
    }
}

impl System {
    /// Scores the records. It also returns each page as it was once settled, and whether it matched a fault.
    pub fn score<'a>(&self, records: &'a [PagedProblem]) -> (PagingScore, Vec<(&'a PagedProblem, bool)>) {
        let (step, mut found, mut pages) = (self.shape.step, BTreeSet::new(), Vec::new());
        let mut score = PagingScore::default();
        let is_scored =
            |page: &&PagedProblem| page.state == "open" && page.at >= self.shape.start + WARMUP_STEPS * step;
        for page in records.iter().filter(is_scored) {
            let is_soon = |one: &&PagedProblem| {
                one.problem == page.problem && one.at <= page.at + SETTLING_STEPS * step
            };
            let settled = records.iter().rfind(is_soon).unwrap_or(page);
            let first = |page: &'a PagedProblem| page.suspects.first().map_or("", |one| one.entity.as_str());
            let explains = |(_, fault): &(usize, &PlantedFault)| {
                (fault.start..=fault.end + GRACE_STEPS * step).contains(&page.at)
                    && self.reach(fault)[1].contains(first(page))
            };
            let faults = self.faults.iter().enumerate().filter(explains);
            let fault = faults.max_by_key(|(number, _)| !found.contains(number));
            match fault {
                None => score.false_pages += 1,
                Some((number, _)) if !found.insert(number) => score.repeats += 1,
                Some((_, fault)) => score.causes += u64::from(self.reach(fault)[0].contains(first(settled))),
            }
            score.clfdr += page.clfdr;
            pages.push((settled, fault.is_some()));
        }
        // A fault that is still going on counts only if it was found.
        let is_due =
            |(number, fault): &(usize, &PlantedFault)| found.contains(number) || fault.end < self.time;
        score.faults = self.faults.iter().enumerate().filter(is_due).count() as u64;
        (PagingScore { found: found.len() as u64, ..score }, pages)
    }
}

#[cfg(test)]
mod tests {
    use super::super::SystemShape;
    use super::super::faults::FaultKind;
    use super::*;

    #[test]
    fn a_page_is_true_only_in_a_faults_time_and_reach() {
        let mut system =
            System::new(SystemShape { services: 3, hosts: 9, start: 0, step: 1000, faults_a_day: 0.0 }, 1);
        system.time = 2_000_000;
        let planted = |target, start| PlantedFault {
            kind: FaultKind::Errors(0.1),
            target,
            start,
            end: start + 100_000,
        };
        system.faults = vec![planted(1, 300_000), planted(2, 900_000)];
        let page = |(at, entity): (i64, &str)| PagedProblem {
            problem: at.to_string(),
            state: "open".into(),
            at,
            summary: String::new(),
            suspects: vec![Suspect { entity: entity.into() }],
            clfdr: 0.25,
        };
        let pages = [
            (1000, "web"),
            (310_000, "host-004"),
            (320_000, "web"),
            (330_000, "checkout"),
            (500_000, "checkout"),
        ];
        let wanted = PagingScore { faults: 2, found: 1, repeats: 1, false_pages: 2, causes: 0, clfdr: 1.0 };
        assert_eq!(system.score(&pages.map(page)).0, wanted);
    }
}
