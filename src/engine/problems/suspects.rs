//! The ranking of a problem's suspects, and of each one's series.
//!
//! It is a plain score of certainty, size and earliness. In Pham, Ha and Zhang's studies of root cause analysis (2024),
//! such scores match or beat causal graphs.

use super::{Problem, Suspect, Symptom};

const MAX_SUSPECTS: usize = 20;
const MAX_SERIES: usize = 10;
/// What is taken off the weight of a series that can only explain.
const EXPLAINER_DISCOUNT: f64 = 4.0;
/// A suspect's second series counts as at most this far under its first.
const SPREAD: f64 = 3.0;
/// The weight that a suspect loses for each step that it began after the problem, up to `LATEST_STEPS`.
const LATENESS_COST: f64 = 0.5;
const LATEST_STEPS: f64 = 4.0;
/// The weight that a host gains, since its fault can harm its services, and seldom the other way round.
const HOST_BONUS: f64 = 6.0;

impl Symptom {
    pub(super) fn weight(&self) -> f64 {
        self.worst.weight() - if self.can_open { 0.0 } else { EXPLAINER_DISCOUNT }
    }
}

impl Suspect {
    /// Whether the entity has a series that can open a problem. Such suspects rank first.
    pub(super) fn is_affected(&self) -> bool {
        self.series.first().is_some_and(|one| one.can_open)
    }

    /// The suspect's score: the mean of its two heaviest series, less its lateness, plus any bonus for a host.
    fn weight(&self, started: i64, step: i64) -> f64 {
        let mut weights: Vec<_> = self.series.iter().map(Symptom::weight).collect();
        weights.sort_by(|one, other| other.total_cmp(one));
        let first = weights.first().copied().unwrap_or(0.0);
        let second = weights.get(1).map_or(first - SPREAD, |second| second.max(first - SPREAD));
        let telling = self.series.iter().filter(|one| one.can_open == self.is_affected());
        let late = telling.map(|one| one.started - started).min().unwrap_or(0) as f64 / step as f64;
        first.midpoint(second) - LATENESS_COST * late.clamp(0.0, LATEST_STEPS)
            + if self.is_host { HOST_BONUS } else { 0.0 }
    }
}

impl Problem {
    /// Merges an entity's present symptoms into its suspect. Series that have ended stay as they were.
    pub(super) fn show(&mut self, entity: String, is_host: bool, symptoms: Vec<Symptom>) {
        let known = self.suspects.iter().position(|one| one.entity == entity);
        let mut series = known.map(|at| self.suspects.swap_remove(at).series).unwrap_or_default();
        for new in symptoms {
            match series.iter_mut().find(|old| (&old.key, old.is_silence) == (&new.key, new.is_silence)) {
                Some(old) if new.can_open || new.started == old.started || new.weight() > old.weight() => {
                    *old = new
                }
                Some(_) => {}
                None => series.push(new),
            }
        }
        series.sort_by(|one, other| {
            other
                .can_open
                .cmp(&one.can_open)
                .then(other.weight().total_cmp(&one.weight()))
                .then(one.key.cmp(&other.key))
        });
        series.truncate(MAX_SERIES);
        self.suspects.push(Suspect { entity, is_host, series });
        if self.suspects.len() > 2 * MAX_SUSPECTS {
            self.rank();
        }
    }

    pub(super) fn rank(&mut self) {
        let (started, step) = (self.started, self.step);
        let mut weighed: Vec<_> =
            self.suspects.drain(..).map(|one| (one.weight(started, step), one)).collect();
        weighed.sort_by(|(weight, one), (other_weight, other)| {
            let by_part = other.is_affected().cmp(&one.is_affected());
            by_part.then(other_weight.total_cmp(weight)).then(one.entity.cmp(&other.entity))
        });
        self.suspects.extend(weighed.into_iter().take(MAX_SUSPECTS).map(|(_, one)| one));
    }
}
