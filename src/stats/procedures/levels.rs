//! The procedures that set a level from the past alone, and reject a p-value at or under it.
//!
//! They are LOND, LORD++, SAFFRON, ADDIS and ADDIS-spending with the defaults of R's onlineFDR, and e-LOND, which is
//! LOND on the reciprocals of e-values.
//!
//! | Procedure | Sequence g(j) | Level |
//! | --- | --- | --- |
//! | `lond` | 0.07720838 ln(max(j, 2)) / (j exp(sqrt(ln j))) | alpha g(t) (discoveries + 1) |
//! | `lord` (LORD++) | The same | Wealth alpha / 10 at first and more with each discovery, paid out along g |
//! | `saffron` | 0.4374901658 / j^1.6 | Wealth alpha / 2 at first; only a p-value over 0.5 moves along g |
//! | `addis` | The same | The same, for p-values over 0.25 and up to 0.5 |
//! | `addis-spending` (Tian and Ramdas) | The same | alpha g(1 + the p-values so far in that range) / 4 |
//! | `e-lond` (Xu and Ramdas) | LOND's | LOND's, for 1 / e |
//!
//! With `test.memory` = m, each event discounts the past by d = 1 - 1/m, and R is the discounted count of discoveries.
//!
//! - LORD++, SAFFRON, ADDIS: each payout is discounted. The level is 0.9 of their sum plus 0.1 alpha / m, times the
//!   width of the range that moves g. So the discounted sum of the levels paid for never passes alpha max(R, 1).
//! - ADDIS-spending: g(j) becomes d^(t - 1) g(j) + 1 / m, and that sum never passes alpha.
//! - LOND, e-LOND: the level is alpha (d R + 1) / (m (1 + ln m)). An event of age k adds at most that constant times
//!   min(1, m d^k), and those sum to under m (1 + ln m).

use std::collections::VecDeque;
use std::sync::LazyLock;

use crate::stats::test_settings::{Procedure, TestSettings};
use crate::stored::{current as stored, stored_as};

/// Only this many of the latest discoveries add to the level. Dropping a term can only lower it.
const KEPT_DISCOVERIES: usize = 1024;
/// The sequences are looked up below this index, and computed from it on.
const TABLE: usize = 1 << 16;
/// Terms beyond the table are valued in at most this many groups, each as its smallest.
const OLD_GROUPS: usize = 8;
/// Under a memory, the share of alpha that is paid out evenly, so that the level never falls to 0.
const FLOOR_SHARE: f64 = 0.1;
/// A discovery that has faded to this weight is dropped.
const FADED_OUT: f64 = 1e-9;

/// The state of one key's level-setting procedure.
#[derive(Clone, Debug, Default)]
pub struct Levels {
    /// The number of events that have cost wealth: all, or for a procedure with a `paid_range`, those within it.
    clock: u64,
    discoveries: u64,
    /// The clock at each of the latest discoveries, oldest first, if they earn wealth.
    found_at: VecDeque<u64>,
    fading: Option<Box<Fading>>,
}

stored_as!(Levels => stored::Levels { clock, discoveries, found_at, fading });

/// The discounted weights of the past at the next event, under `test.memory`.
#[derive(Clone, Debug)]
struct Fading {
    /// The weight of the ledger's start.
    start: f64,
    /// The weight of all discoveries together, and of each in `found_at`.
    total: f64,
    weights: VecDeque<f64>,
}

stored_as!(Fading => stored::Fading { start, total, weights });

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
        Procedure::Addis | Procedure::AddisSpending => Some((0.25, 0.5)),
        _ => None,
    }
}

impl Levels {
    /// The level that the next p-value faces.
    pub fn level(&self, procedure: Procedure, test: &TestSettings) -> f64 {
        let (alpha, memory) = (test.alpha, test.memory.0.map(f64::from));
        let (lambda, tau) = paid_range(procedure).unwrap_or((0.0, 1.0));
        let with_floor = |wealth: f64| {
            memory.map_or(wealth, |events| (1.0 - FLOOR_SHARE) * wealth + FLOOR_SHARE * alpha / events)
        };
        match (procedure, memory) {
            (Procedure::Saffron | Procedure::Addis, _) => {
                lambda.min((tau - lambda) * with_floor(self.wealth(&FAST, alpha, alpha / 2.0)))
            }
            (Procedure::Lord, _) => with_floor(self.wealth(&SLOW, alpha, alpha / 10.0)),
            (Procedure::AddisSpending, _) => {
                let share = self.start_weight() * FAST.at(self.clock) + memory.map_or(0.0, f64::recip);
                (tau - lambda) * alpha * share
            }
            (_, None) => alpha * SLOW.at(self.clock) * (self.discoveries + 1) as f64,
            (_, Some(events)) => {
                let discoveries = self.fading.as_ref().map_or(0.0, |fading| fading.total);
                alpha * (discoveries + 1.0) / (events * (1.0 + libm::log(events)))
            }
        }
    }

    /// Enters a p-value and its decision.
    pub fn record(&mut self, procedure: Procedure, test: &TestSettings, p: f64, discovery: bool) {
        self.clock += u64::from(paid_range(procedure).is_none_or(|(lambda, tau)| lambda < p && p <= tau));
        self.discoveries += u64::from(discovery);
        let earns = discovery && matches!(procedure, Procedure::Lord | Procedure::Saffron | Procedure::Addis);
        self.found_at.extend(earns.then_some(self.clock));
        let mut kept = KEPT_DISCOVERIES.min(self.found_at.len());
        if let Some(discount) = test.memory.discount() {
            let new = || Box::new(Fading { start: 1.0, total: 0.0, weights: VecDeque::new() });
            let Fading { start, total, weights } = &mut **self.fading.get_or_insert_with(new);
            let fade = |weight: f64| if weight > FADED_OUT { weight * discount } else { 0.0 };
            (*start, *total) = (fade(*start), fade(*total + f64::from(discovery)));
            weights.extend(earns.then_some(1.0));
            weights.iter_mut().for_each(|weight| *weight = fade(*weight));
            weights.drain(
                ..weights.partition_point(|&weight| weight == 0.0).max(weights.len().saturating_sub(kept)),
            );
            kept = kept.min(weights.len());
        }
        self.found_at.drain(..self.found_at.len() - kept);
    }

    pub fn discoveries(&self) -> u64 {
        self.discoveries
    }

    pub fn is_sound(&self) -> bool {
        self.clock.max(self.discoveries) < u64::MAX / 2
            && self.found_at.len() as u64 <= self.discoveries.min(KEPT_DISCOVERIES as u64)
            && self.found_at.iter().chain([&self.clock]).is_sorted()
            && self.fading.as_deref().is_none_or(|Fading { start, total, weights }| {
                weights.len() == self.found_at.len()
                    && weights.iter().chain([start]).all(|weight| (0.0..=1.0).contains(weight))
                    && (0.0..=self.discoveries as f64).contains(total)
            })
    }

    fn start_weight(&self) -> f64 {
        self.fading.as_ref().map_or(1.0, |fading| fading.start)
    }

    /// The wealth that is paid out to the next event. The start pays out `initial`, the first discovery the rest of
    /// alpha, and each later one alpha.
    fn wealth(&self, sequence: &Sequence, alpha: f64, initial: f64) -> f64 {
        let weight = |at: usize| self.fading.as_ref().map_or(1.0, |fading| fading.weights[at]);
        let term = |at: usize| weight(at) * sequence.at(self.clock - self.found_at[at]);
        let old = self.found_at.partition_point(|found_at| self.clock - found_at >= TABLE as u64);
        let group = old.div_ceil(OLD_GROUPS).max(1);
        let old_terms = (0..old).step_by(group).map(|at| group.min(old - at) as f64 * term(at));
        let table: &[f64] = &sequence.table;
        let new_terms = (old..).zip(self.found_at.range(old..));
        let new_terms = new_terms.map(|(at, found_at)| weight(at) * table[(self.clock - found_at) as usize]);
        let has_first = self.discoveries > 0 && self.found_at.len() as u64 == self.discoveries;
        let first = if has_first { term(0) } else { 0.0 };
        alpha * old_terms.chain(new_terms).sum::<f64>()
            + initial * (self.start_weight() * sequence.at(self.clock) - first)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bounded_level_is_close_under_the_exact_one() {
        let (mut levels, mut found_at, test) = (Levels::default(), Vec::new(), TestSettings::default());
        for t in 1..=200_000_u64 {
            if t % 10_000 == 0 {
                let term = |at: &u64| slow_term((t - at) as f64);
                let exact = 0.05 * found_at.iter().map(term).sum::<f64>() + 0.005 * (term(&0) - term(&97));
                let level = levels.level(Procedure::Lord, &test);
                assert!(
                    level <= exact * (1.0 + 1e-12) && level > 0.8 * exact,
                    "{level} against {exact} at {t}"
                );
            }
            levels.record(Procedure::Lord, &test, 0.5, t % 97 == 0);
            found_at.extend((t % 97 == 0).then_some(t));
        }
        assert!(levels.is_sound() && levels.found_at.len() == KEPT_DISCOVERIES);
    }
}
