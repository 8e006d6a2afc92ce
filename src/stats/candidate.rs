//! A candidate for a problem: its Clfdr, the ledger that decides it, and how much each series tells.
//!
//! Evidence is in log odds of a fault, which for one series come from its Clfdr. `src/engine/problems/README.md` says how the
//! constants were chosen, and on which data they were checked.

use xxhash_rust::xxh3::xxh3_64;

use super::plan::OPENING_ALPHAS;
use super::procedures::rule::{Rule, RuleParams};
use super::test_settings::TestSettings;
use super::verdict::{Balance, Reason};
use crate::span::DAY;
use crate::stored::Stored;
use crate::stored::current::problems::{Ledger, NearMisses};

/// How many of an entity's series are pooled. Real ones are too redundant for more to add anything.
pub const POOLED_SERIES: usize = 3;
/// A lesser series counts as at most this far under the first, so one that is very sure needs no second.
const SPREAD: f64 = 11.0;
/// `SPREAD` once the first series has lasted. Among many series, one that blips alone is seldom a fault, however clear.
const LASTING_SPREAD: f64 = 8.0;
/// The log odds that pooling loses for each factor of e in the number of series, since it takes the highest of many.
const SELECTION_COST: f64 = 1.5;
/// The near misses a day at which a series' own Clfdr is calibrated.
pub const USUAL_NEAR_MISSES: f64 = 4.0;
/// Log odds are clamped to this, a Clfdr of about one in a million.
pub const SUREST: f64 = 13.8;

/// The log odds past which a series ranks no higher.
const SURE_ENOUGH: f64 = 8.0;
/// The size past which more counts for little, since the size of a series that never moves is arbitrary.
const LARGE_SIZE: f64 = 100.0;
pub const LARGEST_SIZE: f64 = 1e5;

pub fn log_odds(clfdr: f64) -> f64 {
    libm::log((1.0 - clfdr) / clfdr).clamp(-SUREST, SUREST)
}

pub fn clfdr_of(log_odds: f64) -> f64 {
    1.0 / (1.0 + libm::exp(log_odds))
}

/// The log odds of an entity that has so many `series`, from its `highest` in falling order. This is Stouffer's sum:
/// with one series it is that series' own.
pub fn pool(highest: &[f64], series: usize, crowding: f64, has_lasted: bool) -> f64 {
    let Some(&first) = highest.first() else { return f64::NEG_INFINITY };
    let count = series.clamp(1, POOLED_SERIES);
    let floor = first - if has_lasted { LASTING_SPREAD } else { SPREAD };
    let floored = (0..count).map(|rank| highest.get(rank).map_or(floor, |odds| odds.max(floor)));
    let sum: f64 = floored.map(|odds| odds - crowding).sum();
    sum / (count as f64).sqrt() - SELECTION_COST * libm::log(count as f64)
}

/// What a series' log odds lose where near misses are common. As with Efron's empirical null, they show how often
/// chance gives a candidate, so a large or noisy fleet has a higher bar.
pub fn crowding(near_misses: f64) -> f64 {
    libm::log((near_misses / USUAL_NEAR_MISSES).max(1.0))
}

/// How much a series tells. Log odds saturate, so a large change outranks a small one that is as certain.
pub fn weight(log_odds: f64, size: f64) -> f64 {
    let (log_size, large) = (libm::log(size.min(LARGEST_SIZE) + 0.1), libm::log(LARGE_SIZE));
    log_odds.min(SURE_ENOUGH) + 2.0 * log_size.min(large) + 0.5 * (log_size - large).max(0.0)
}

/// The latest near miss is not counted for a `span`, since it may yet prove to be the start of a fault.
impl NearMisses {
    /// About how many there were in the day before `time`.
    pub fn at(&self, time: i64, span: i64) -> f64 {
        let age = time.saturating_sub(self.latest).max(0);
        (self.count + f64::from(self.is_pending && age > span)) * libm::exp(-(age as f64) / DAY as f64)
    }

    /// Notes a near miss. Returns whether it is a new one, and not part of the latest.
    pub fn add(&mut self, time: i64, span: i64) -> bool {
        let is_new = !self.is_recent(time, span);
        if is_new {
            *self = Self { count: self.at(time, span), latest: time, is_pending: true };
        }
        is_new
    }

    /// Extends the latest near miss up to `time`.
    pub fn prolong(&mut self, time: i64) {
        self.latest = self.latest.max(time);
    }

    /// Withdraws the latest near miss if it is recent, since it was a fault after all.
    pub fn excuse(&mut self, time: i64, span: i64) {
        self.is_pending &= !self.is_recent(time, span);
    }

    fn is_recent(&self, time: i64, span: i64) -> bool {
        self.is_pending && time.saturating_sub(self.latest) <= span
    }
}

impl Ledger {
    /// Decides a candidate by SAST's rule. For a discovery, it returns the balance after it. Changed settings open a
    /// new ledger.
    pub fn decide(&mut self, test: &TestSettings, clfdr: f64) -> Option<Balance> {
        let params = RuleParams::new(test).capped(OPENING_ALPHAS);
        let terms = [test.alpha, test.max_clfdr, test.window.into(), test.memory.discount().unwrap_or(1.0)];
        let terms = xxh3_64(terms.map(f64::to_le_bytes).as_flattened());
        let kept = self.rule.take().map(Rule::load).filter(|rule| self.terms == terms && rule.fits(&params));
        let mut rule = kept.unwrap_or_else(|| Rule::new(&params));
        let reason = rule.decide(&params, clfdr, None);
        *self = Self { terms, rule: Some(rule.store()) };
        (reason == Reason::Discovery).then(|| rule.balance(&params))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lone_series_keeps_its_own_clfdr_and_one_of_many_needs_company() {
        assert!((clfdr_of(pool(&[log_odds(0.03)], 1, 0.0, false)) - 0.03).abs() < 1e-12);
        let of_many = |highest: &[f64]| clfdr_of(pool(highest, 19, 0.0, false));
        assert!(of_many(&[4.0]) > 0.5 && of_many(&[3.0; 3]) < 0.05 && of_many(&[11.0]) < 0.05);
        assert_eq!(of_many(&[3.0; 3]), of_many(&[3.0; 12]), "aliases of one series add nothing");
    }

    #[test]
    fn a_plain_fault_of_one_series_among_many_counts_once_it_has_lasted() {
        let [blip, lasting] = [false, true].map(|has_lasted| clfdr_of(pool(&[8.2], 19, 0.0, has_lasted)));
        assert!(blip > 0.5 && lasting < 0.05, "{blip}, {lasting}");
    }

    #[test]
    fn near_misses_raise_the_bar_for_a_day_unless_they_were_a_fault() {
        let (mut misses, span) = (NearMisses::default(), 60_000);
        (0..40).for_each(|number| assert!(misses.add(number * 2 * span, span)));
        assert!(!misses.add(79 * span, span));
        let raised = crowding(misses.at(80 * span, span));
        assert!((2.2..2.31).contains(&raised) && crowding(misses.at(3 * DAY, span)) == 0.0, "{raised}");
        misses.excuse(79 * span, span);
        assert!(crowding(misses.at(80 * span, span)) < raised);
    }

    #[test]
    fn sure_pages_pay_for_a_doubtful_one_until_alpha_changes() {
        let (mut ledger, test) = (Ledger::default(), TestSettings::default());
        assert!(ledger.decide(&test, 0.08).is_none() && ledger.decide(&test, 0.0).is_some());
        let balance = ledger.decide(&TestSettings { barrier: false, ..test.clone() }, 0.08).unwrap();
        assert_eq!((balance.discoveries, balance.estimated_fdr), (2, Some(0.04)));
        assert_eq!(ledger.decide(&TestSettings { alpha: 0.1, ..test }, 0.0).unwrap().discoveries, 1);
    }
}
