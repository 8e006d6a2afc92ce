//! The SAST rule: Algorithm 1 of the paper, with a ceiling on the barrier.

use std::collections::VecDeque;

use crate::stats::test_settings::TestSettings;
use crate::stats::verdict::{Balance, Reason};
use crate::stored::{Stored, current as stored, stored_as};

/// Sums of Clfdr values are kept in whole ticks of 1e-15, so that they cannot drift and decimal ties are ties.
const TICKS_PER_UNIT: f64 = 1e15;

fn ticks(share: f64) -> u64 {
    (share * TICKS_PER_UNIT + 0.5) as i64 as u64
}

/// Converts by way of 64 bits where it can. Converting 128 takes a call, and few ledgers need them.
fn to_float(ticks: u128) -> f64 {
    #[cold]
    #[inline(never)]
    fn wide(ticks: u128) -> f64 {
        ticks as f64
    }
    u64::try_from(ticks).map_or_else(|_| wide(ticks), |ticks| ticks as f64)
}

#[derive(Clone, Copy, Debug)]
pub struct RuleParams {
    alpha: f64,
    ceiling: f64,
    window: u32,
    use_barrier: bool,
    discount: Option<f64>,
}

impl RuleParams {
    pub fn new(test: &TestSettings) -> Self {
        Self {
            alpha: test.alpha,
            ceiling: test.max_clfdr,
            window: test.window,
            use_barrier: test.barrier,
            discount: test.memory.discount(),
        }
    }

    /// These parameters, with a ceiling of at most this many times alpha.
    pub fn capped(self, alphas: f64) -> Self {
        Self { ceiling: self.ceiling.min(alphas * self.alpha), ..self }
    }

    pub fn ceiling(&self) -> f64 {
        self.ceiling
    }

    /// Whether a Clfdr can bear on the rule. All others act just as 1 does.
    pub fn matters(&self, clfdr: f64) -> bool {
        clfdr < self.ceiling
    }

    /// Whether `count` values that sum to `sum` ticks have a mean of at most alpha.
    fn affords(&self, sum: u128, count: u64) -> bool {
        sum <= u128::from(ticks(self.alpha)) * u128::from(count)
    }
}

/// One ledger's state under the rule: its barrier, and what its discoveries have spent.
#[derive(Clone, Debug)]
pub struct Rule {
    /// Events seen, modulo 2^32.
    clock: u32,
    barrier: f64,
    discoveries: u64,
    /// The sum of the discoveries' Clfdr values, in ticks.
    spent: u128,
    /// The recent Clfdr values. Absent while none in the window is under the ceiling, as on a quiet key.
    window: Option<Box<Window>>,
    /// Under `test.memory` this is the ledger, from the first discovery on.
    faded: Option<Box<Faded>>,
}

stored_as!(Rule => stored::Rule { clock, barrier, discoveries, spent, window, faded });

/// The discoveries, each discounted by its age: their total weight, and their weighted mean Clfdr.
#[derive(Clone, Copy, Debug, Default)]
struct Faded {
    weight: f64,
    mean: f64,
}

stored_as!(Faded => stored::Faded { weight, mean });

impl Faded {
    fn with(self, clfdr: f64) -> Self {
        Self { weight: self.weight + 1.0, mean: self.mean + (clfdr - self.mean) / (self.weight + 1.0) }
    }
}

impl Rule {
    pub fn new(params: &RuleParams) -> Self {
        Self { clock: 0, barrier: params.alpha, discoveries: 0, spent: 0, window: None, faded: None }
    }

    /// Decides one event. A `published` decision is entered in the ledger in place of the rule's own.
    pub fn decide(&mut self, params: &RuleParams, clfdr: f64, published: Option<bool>) -> Reason {
        self.update_barrier(params, clfdr);
        let spent = self.spent.saturating_add(ticks(clfdr).into());
        let discoveries = self.discoveries.saturating_add(1);
        let faded = params.discount.map(|discount| self.fade(discount).with(clfdr));
        let affords =
            || faded.map_or_else(|| params.affords(spent, discoveries), |faded| faded.mean <= params.alpha);
        let reason = match published {
            Some(true) => Reason::Discovery,
            Some(false) => Reason::AboveBarrier,
            None if clfdr >= self.barrier(params) => Reason::AboveBarrier,
            None if !affords() => Reason::OverCapacity,
            None => Reason::Discovery,
        };
        if reason == Reason::Discovery {
            (self.spent, self.discoveries, self.faded) = (spent, discoveries, faded.map(Box::new));
        }
        reason
    }

    /// The barrier that the last event faced.
    pub fn barrier(&self, params: &RuleParams) -> f64 {
        if params.use_barrier { self.barrier.min(params.ceiling) } else { params.ceiling }
    }

    #[inline]
    pub fn balance(&self, params: &RuleParams) -> Balance {
        if self.discoveries == 0 {
            return Balance { capacity: 0.0, discoveries: 0, estimated_fdr: None };
        }
        if let Some(&Faded { weight, mean }) = self.faded.as_deref() {
            let mean = mean.min(params.alpha);
            let capacity = weight * (params.alpha - mean);
            return Balance { capacity, discoveries: self.discoveries, estimated_fdr: Some(mean) };
        }
        let earned = u128::from(ticks(params.alpha)) * u128::from(self.discoveries);
        let mean = to_float(self.spent) / self.discoveries as f64 / TICKS_PER_UNIT;
        Balance {
            capacity: to_float(earned.saturating_sub(self.spent)) / TICKS_PER_UNIT,
            discoveries: self.discoveries,
            // The exact mean is at most alpha; the division must not round it past.
            estimated_fdr: Some(mean.min(params.alpha)),
        }
    }

    /// Counts all discoveries so far as one, at their mean Clfdr, and returns how many fewer that makes.
    pub fn merge_discoveries(&mut self) -> u64 {
        let merged = self.discoveries.saturating_sub(1);
        self.spent /= u128::from(merged + 1);
        self.discoveries -= merged;
        self.faded.iter_mut().for_each(|faded| faded.weight = faded.weight.min(1.0));
        merged
    }

    /// Empties the ledger for a new alpha or ceiling.
    pub fn open_ledger(&mut self, old: &RuleParams, new: &RuleParams) {
        // Under a higher ceiling the window would lack values that now matter.
        let window = self.window.take().filter(|_| new.ceiling <= old.ceiling);
        *self = Self { clock: self.clock, window, ..Self::new(new) };
        if let Some(barrier) = self.window.as_mut().and_then(|window| window.barrier(new)) {
            self.barrier = barrier;
        }
    }

    /// Whether state read from storage is one that the rule could have reached.
    pub fn fits(&self, params: &RuleParams) -> bool {
        let window_fits = |window: &Window| {
            let ages = || window.arrivals.iter().map(|(arrival, _)| self.clock.wrapping_sub(*arrival));
            ages().next().is_some_and(|oldest| oldest < params.window)
                && ages().is_sorted_by(|older, newer| older > newer)
                && window.sorted.iter().all(|clfdr| (0.0..=1.0).contains(clfdr))
        };
        (0.0..=1.0).contains(&self.barrier)
            && self.discoveries < u64::MAX / 2
            && self.spent <= u128::from(ticks(1.0)) * u128::from(self.discoveries)
            && self.window.as_deref().is_none_or(window_fits)
            && self.faded.as_deref().is_none_or(|faded| {
                (0.0..=self.discoveries as f64).contains(&faded.weight) && (0.0..=1.0).contains(&faded.mean)
            })
    }

    /// Ages the discounted ledger by one event, and returns it.
    fn fade(&mut self, discount: f64) -> Faded {
        let Some(faded) = &mut self.faded else { return Faded::default() };
        // Denormal numbers are slow.
        faded.weight = if faded.weight > 1e-100 { faded.weight * discount } else { 0.0 };
        **faded
    }

    /// Moves the window on by one event, and finds the barrier again if the window has changed.
    fn update_barrier(&mut self, params: &RuleParams, clfdr: f64) {
        self.clock = self.clock.wrapping_add(1);
        let entered = params.matters(clfdr);
        if entered {
            self.window.get_or_insert_default().push(self.clock, clfdr);
        }
        let Some(window) = &mut self.window else { return };
        let left = window.expire(self.clock.wrapping_sub(params.window));
        if window.arrivals.is_empty() {
            self.window = None;
        } else if (entered || left)
            && let Some(barrier) = window.barrier(params)
        {
            self.barrier = barrier;
        }
    }
}

/// The Clfdr values under the ceiling among the last `test.window` events, which is the paper's d.
#[derive(Clone, Debug, Default)]
struct Window {
    arrivals: VecDeque<(u32, f64)>,
    sorted: Vec<f64>,
    /// The paper's k as last found, from which the next search starts.
    prefix: usize,
    prefix_sum: u128,
}

impl Stored for Window {
    type Form = Vec<(u32, f64)>;

    fn store(&self) -> Self::Form {
        self.arrivals.iter().copied().collect()
    }

    fn load(arrivals: Self::Form) -> Self {
        let mut sorted: Vec<f64> = arrivals.iter().map(|&(_, clfdr)| clfdr).collect();
        sorted.sort_by(f64::total_cmp);
        Self { arrivals: arrivals.into(), sorted, prefix: 0, prefix_sum: 0 }
    }
}

impl Window {
    fn rank(&self, clfdr: f64) -> usize {
        self.sorted.partition_point(|other| other.total_cmp(&clfdr).is_lt())
    }

    fn push(&mut self, clock: u32, clfdr: f64) {
        self.arrivals.push_back((clock, clfdr));
        let rank = self.rank(clfdr);
        self.sorted.insert(rank, clfdr);
        if rank < self.prefix {
            self.prefix += 1;
            self.prefix_sum += u128::from(ticks(clfdr));
        }
    }

    /// Drops the value that arrived at `clock`, and says whether there was one.
    fn expire(&mut self, clock: u32) -> bool {
        let Some((_, clfdr)) = self.arrivals.pop_front_if(|(arrival, _)| *arrival == clock) else {
            return false;
        };
        let rank = self.rank(clfdr);
        self.sorted.remove(rank);
        if rank < self.prefix {
            self.prefix -= 1;
            self.prefix_sum -= u128::from(ticks(clfdr));
        }
        true
    }

    /// The value after the longest sorted prefix with a mean of at most alpha, if there is such a prefix.
    fn barrier(&mut self, params: &RuleParams) -> Option<f64> {
        // The mean of a sorted prefix rises with its length, so a walk from the last k finds the new one.
        while !params.affords(self.prefix_sum, self.prefix as u64) {
            self.prefix -= 1;
            self.prefix_sum -= u128::from(ticks(self.sorted[self.prefix]));
        }
        while let Some(&next) = self.sorted.get(self.prefix) {
            let longer = self.prefix_sum + u128::from(ticks(next));
            if !params.affords(longer, self.prefix as u64 + 1) {
                break;
            }
            (self.prefix, self.prefix_sum) = (self.prefix + 1, longer);
        }
        (self.prefix > 0).then(|| self.sorted.get(self.prefix).copied().unwrap_or(1.0))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Algorithm 1 as printed, in whole thousandths so that its own ties are exact.
    fn naive(stream: &[u64], alpha: u64, ceiling: u64, d: usize) -> Vec<(u64, bool)> {
        let (mut barrier, mut rejected) = (alpha, Vec::new());
        let mean_fits = |values: &[u64]| values.iter().sum::<u64>() <= alpha * values.len() as u64;
        let decide = |(t, &clfdr): (usize, &u64)| {
            let mut window = stream[(t + 1).saturating_sub(d)..=t].to_vec();
            window.sort_unstable();
            if let Some(k) = (1..=window.len()).rfind(|&k| mean_fits(&window[..k])) {
                barrier = window.get(k).copied().unwrap_or(1000);
            }
            let discovery = clfdr < barrier.min(ceiling) && mean_fits(&[&rejected[..], &[clfdr]].concat());
            rejected.extend(discovery.then_some(clfdr));
            (barrier.min(ceiling), discovery)
        };
        stream.iter().enumerate().map(decide).collect()
    }

    fn thousandths() -> impl Strategy<Value = u64> {
        prop_oneof![Just(0), Just(50), Just(100), Just(500), Just(1000), 0..120_u64, 0..=1000_u64]
    }

    proptest! {
        #[test]
        fn equals_the_naive_rule(
            stream in prop::collection::vec(thousandths(), 1..300),
            alpha in prop_oneof![Just(50), 1..700_u64],
            ceiling in prop_oneof![Just(1000), Just(500), 1..=1000_u64],
            window in 2..40_u32,
        ) {
            let share = |thousandths| thousandths as f64 / 1000.0;
            let params = RuleParams { alpha: share(alpha), ceiling: share(ceiling), window, use_barrier: true, discount: None };
            let mut rule = Rule::new(&params);
            for (&clfdr, (barrier, discovery)) in stream.iter().zip(naive(&stream, alpha, ceiling, window as usize)) {
                prop_assert_eq!(rule.decide(&params, share(clfdr), None) == Reason::Discovery, discovery);
                prop_assert_eq!(rule.barrier(&params), share(barrier));
            }
        }

        #[test]
        fn the_mean_clfdr_of_discoveries_stays_within_alpha(
            stream in prop::collection::vec(0.0..1.0_f64, 1..500),
            alpha in 0.001..0.3_f64,
        ) {
            let params = RuleParams { alpha, ceiling: 1.0, window: 50, use_barrier: false, discount: None };
            let (mut rule, mut sum, mut count) = (Rule::new(&params), 0.0, 0.0);
            for clfdr in stream.into_iter().map(|uniform| uniform.powi(4)) {
                if rule.decide(&params, clfdr, None) == Reason::Discovery {
                    (sum, count) = (sum + clfdr, count + 1.0);
                }
                prop_assert!(sum <= alpha * count + 1e-12);
            }
        }
    }

    #[test]
    fn the_ledger_is_exact_after_a_billion_discoveries() {
        let params = RuleParams::new(&TestSettings { barrier: false, ..TestSettings::default() });
        let spent = u128::from(ticks(0.05)) * 1_000_000_000;
        let mut rule = Rule { discoveries: 1_000_000_000, spent, ..Rule::new(&params) };
        assert_eq!(rule.decide(&params, 0.050_000_000_001, None), Reason::OverCapacity);
        assert_eq!(rule.decide(&params, 0.03, None), Reason::Discovery);
        assert_eq!(rule.balance(&params).capacity, 0.02);
    }
}
