//! The p-value procedures: LOND, LORD++, SAFFRON and ADDIS, with the defaults of R's onlineFDR.
//!
//! Each sets a level from the past alone, and rejects a p-value at or under it.

use std::collections::VecDeque;
use std::sync::LazyLock;

use super::test_settings::Procedure;
use crate::stored::{current as stored, stored_as};

/// Only this many of the latest discoveries add to the level. Dropping a term can only lower it.
const KEPT_DISCOVERIES: usize = 1024;
/// The sequences are looked up below this index, and computed from it on.
const TABLE: usize = 1 << 16;
/// Terms beyond the table are valued in at most this many groups, each as its smallest.
const OLD_GROUPS: usize = 8;

#[derive(Clone, Debug, Default)]
pub struct Levels {
    /// The events that have cost wealth: all under LOND and LORD++, and fewer under the other two.
    clock: u64,
    discoveries: u64,
    /// The clock at each of the latest discoveries, oldest first. LOND needs none.
    found_at: VecDeque<u64>,
}

stored_as!(Levels => stored::Levels { clock, discoveries, found_at });

/// A sequence that sums to 1.
struct Sequence {
    term: fn(f64) -> f64,
    table: LazyLock<Vec<f64>>,
}

static SLOW: Sequence = Sequence { term: slow_term, table: LazyLock::new(|| tabulate(slow_term)) };
static FAST: Sequence = Sequence { term: fast_term, table: LazyLock::new(|| tabulate(fast_term)) };

fn slow_term(j: f64) -> f64 {
    0.077_208_38 * libm::log(j.max(2.0)) / (j * libm::exp(libm::log(j).sqrt()))
}

fn fast_term(j: f64) -> f64 {
    0.437_490_165_8 / libm::pow(j, 1.6)
}

fn tabulate(term: fn(f64) -> f64) -> Vec<f64> {
    (1..=TABLE).map(|j| term(j as f64)).collect()
}

impl Sequence {
    /// The term for something `age` ticks of the clock ago.
    fn at(&self, age: u64) -> f64 {
        if age < TABLE as u64 { self.table[age as usize] } else { (self.term)(age as f64 + 1.0) }
    }
}

/// The p-values above lambda and up to tau, which SAFFRON and ADDIS take for nulls and pay for.
fn paid_range(procedure: Procedure) -> Option<(f64, f64)> {
    match procedure {
        Procedure::Saffron => Some((0.5, 1.0)),
        Procedure::Addis => Some((0.25, 0.5)),
        _ => None,
    }
}

impl Levels {
    /// The level that the next p-value faces.
    pub fn level(&self, procedure: Procedure, alpha: f64) -> f64 {
        match paid_range(procedure) {
            Some((lambda, tau)) => lambda.min((tau - lambda) * self.wealth(&FAST, alpha, alpha / 2.0)),
            None if procedure == Procedure::Lord => self.wealth(&SLOW, alpha, alpha / 10.0),
            None => alpha * SLOW.at(self.clock) * (self.discoveries + 1) as f64,
        }
    }

    pub fn record(&mut self, procedure: Procedure, p: f64, discovery: bool) {
        self.clock += u64::from(paid_range(procedure).is_none_or(|(lambda, tau)| lambda < p && p <= tau));
        self.discoveries += u64::from(discovery);
        if discovery && procedure != Procedure::Lond {
            if self.found_at.len() == KEPT_DISCOVERIES {
                self.found_at.pop_front();
            }
            self.found_at.push_back(self.clock);
        }
    }

    pub fn discoveries(&self) -> u64 {
        self.discoveries
    }

    pub fn is_sound(&self) -> bool {
        self.clock.max(self.discoveries) < u64::MAX / 2
            && self.found_at.len() as u64 <= self.discoveries.min(KEPT_DISCOVERIES as u64)
            && self.found_at.iter().chain([&self.clock]).is_sorted()
    }

    /// The start pays out `initial`, the first discovery the rest of alpha, and each later one alpha.
    fn wealth(&self, sequence: &Sequence, alpha: f64, initial: f64) -> f64 {
        let term = |found_at: &u64| sequence.at(self.clock - found_at);
        let old = self.found_at.partition_point(|found_at| self.clock - found_at >= TABLE as u64);
        let group = old.div_ceil(OLD_GROUPS).max(1);
        let old_terms =
            (0..old).step_by(group).map(|at| group.min(old - at) as f64 * term(&self.found_at[at]));
        let table: &[f64] = &sequence.table;
        let new_terms = self.found_at.range(old..).map(|found_at| table[(self.clock - found_at) as usize]);
        let first = self.found_at.front().filter(|_| self.found_at.len() as u64 == self.discoveries);
        alpha * old_terms.chain(new_terms).sum::<f64>() + initial * (term(&0) - first.map_or(0.0, term))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bounded_level_is_close_under_the_exact_one() {
        let (mut levels, mut found_at) = (Levels::default(), Vec::new());
        for t in 1..=200_000_u64 {
            if t % 10_000 == 0 {
                let term = |at: &u64| slow_term((t - at) as f64);
                let exact = 0.05 * found_at.iter().map(term).sum::<f64>() + 0.005 * (term(&0) - term(&97));
                let level = levels.level(Procedure::Lord, 0.05);
                assert!(
                    level <= exact * (1.0 + 1e-12) && level > 0.8 * exact,
                    "{level} against {exact} at {t}"
                );
            }
            levels.record(Procedure::Lord, 0.5, t % 97 == 0);
            found_at.extend((t % 97 == 0).then_some(t));
        }
        assert!(levels.is_sound() && levels.found_at.len() == KEPT_DISCOVERIES);
    }
}
