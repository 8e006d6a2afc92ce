//! Streams to test on: the paper's patterns, and harder ones that the paper does not have.

use rand::RngExt;
use rand_distr::StandardNormal;
use rand_pcg::Pcg64Mcg;

use super::pattern::{PERIOD, Pattern, oracle_clfdr};
use crate::stats::{Evidence, normal};

/// One key's events.
#[derive(Default)]
pub struct SimulatedStream {
    /// The history, and then the events that are tested.
    pub evidence: Vec<Evidence>,
    /// How many events the estimators learn from before any method tests one.
    pub history: usize,
    /// Whether each tested event is a signal, where that is known.
    pub is_signal: Vec<bool>,
    /// For each tested event of a simulation: the true signal rate and Clfdr.
    pub oracle: Option<(Vec<f64>, Vec<f64>)>,
}

/// The distribution of a signal's z-value.
#[derive(Clone, Copy)]
pub enum Effect {
    /// A unit normal at this mean.
    Fixed(f64),
    /// The same, with a random sign.
    EitherSign(f64),
    /// A unit normal, whose mean is drawn from a unit normal at this mean.
    Random(f64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Scenario {
    /// Four blocks of 200 events at a signal rate of 0.6 or 0.8, and 0.01 between them
    Block,
    /// A rate of 0.05
    Constant,
    /// A rate that rises from 0 to 0.5
    Linear,
    /// A rate that swings between 0 and 0.5
    Sine,
    /// 12 events in each 300 at a rate of 0.9, and no signal between
    ShortBursts,
    /// 50 events in each 1,250 at a rate of 0.7, and no signal between
    Incidents,
    /// A rate of 0.1, with an effect that falls from mu + 2 to mu
    Drifting,
    /// The blocks, with an effect of mu + 2 and mu in turn
    Changing,
    /// The blocks, upward and downward in turn
    Flipping,
    /// The sine, with a random sign on each signal
    BothSigns,
    /// A rate of 0.002, with an effect of mu + 2
    RareStrong,
    /// The blocks, with each effect drawn from N(mu, 1)
    RandomEffects,
    /// A rate that falls from 0.5 to 0
    Falling,
    /// In each 1,000 events, a rate that jumps to 0.6 and fades to 0 over 400
    Fading,
}

impl Scenario {
    /// The signal rate and the effect at event `t`, counted from 1.
    pub fn at(self, t: u64, mu: f64) -> (f64, Effect) {
        let burst =
            |length: u64, period: u64, rate: f64| if t % period >= period - length { rate } else { 0.0 };
        let (blocks, is_odd_block) = (Pattern::Block.signal_rate(t), (t + 500) / 1000 % 2 == 1);
        match self {
            Self::Block => (blocks, Effect::Fixed(mu)),
            Self::Constant => (Pattern::Constant.signal_rate(t), Effect::Fixed(mu)),
            Self::Linear => (Pattern::Linear.signal_rate(t), Effect::Fixed(mu)),
            Self::Sine => (Pattern::Sine.signal_rate(t), Effect::Fixed(mu)),
            Self::ShortBursts => (burst(12, 300, 0.9), Effect::Fixed(mu)),
            Self::Incidents => (burst(50, 1250, 0.7), Effect::Fixed(mu)),
            Self::Drifting => (0.1, Effect::Fixed(mu + 2.0 - 2.0 * t as f64 / PERIOD as f64)),
            Self::Changing => (blocks, Effect::Fixed(if is_odd_block { mu + 2.0 } else { mu })),
            Self::Flipping => (blocks, Effect::Fixed(if is_odd_block { mu } else { -mu })),
            Self::BothSigns => (Pattern::Sine.signal_rate(t), Effect::EitherSign(mu)),
            Self::RareStrong => (0.002, Effect::Fixed(mu + 2.0)),
            Self::RandomEffects => (blocks, Effect::Random(mu)),
            Self::Falling => (0.5 - Pattern::Linear.signal_rate(t), Effect::Fixed(mu)),
            Self::Fading => {
                let age = (t + 500) % 1000;
                (0.6 * (1.0 - age as f64 / 400.0).max(0.0), Effect::Fixed(mu))
            }
        }
    }
}

impl Effect {
    fn draw(self, random: &mut Pcg64Mcg) -> f64 {
        match self {
            Self::Fixed(mu) => mu,
            Self::EitherSign(mu) => mu * if random.random_bool(0.5) { 1.0 } else { -1.0 },
            Self::Random(mu) => mu + random.sample::<f64, _>(StandardNormal),
        }
    }

    fn clfdr(self, z: f64, rate: f64) -> f64 {
        let ratio = |mean: f64, variance: f64| {
            libm::exp((0.5 * (z * z - (z - mean) * (z - mean) / variance)).min(700.0)) / variance.sqrt()
        };
        let ratio = match self {
            Self::Fixed(mu) => return oracle_clfdr(z, rate, mu),
            Self::EitherSign(mu) => 0.5 * (ratio(mu, 1.0) + ratio(-mu, 1.0)),
            Self::Random(mu) => ratio(mu, 2.0),
        };
        (1.0 - rate) / (1.0 - rate + rate * ratio)
    }
}

/// Draws one event's truth, and its z-value's mean.
fn draw_signal((rate, effect): (f64, Effect), random: &mut Pcg64Mcg) -> (f64, bool) {
    let is_signal = random.random_bool(rate);
    (if is_signal { effect.draw(random) } else { 0.0 }, is_signal)
}

/// Draws one event's z-value and truth.
pub fn draw_event(model: (f64, Effect), random: &mut Pcg64Mcg) -> (f64, bool) {
    let (shift, is_signal) = draw_signal(model, random);
    (shift + random.sample::<f64, _>(StandardNormal), is_signal)
}

impl SimulatedStream {
    /// Draws `history` events and then `length` more. `at` gives each one's signal rate and effect, and the history
    /// has the first event's.
    pub fn draw(
        at: impl Fn(u64) -> (f64, Effect),
        history: usize,
        length: u64,
        random: &mut Pcg64Mcg,
    ) -> Self {
        Self::draw_correlated(at, history, length, 0.0, random)
    }

    /// The same with AR(1) noise, which the oracle does not know of.
    pub fn draw_correlated(
        at: impl Fn(u64) -> (f64, Effect),
        history: usize,
        length: u64,
        correlation: f64,
        random: &mut Pcg64Mcg,
    ) -> Self {
        let (mut noise, fresh_share) = (None, (1.0 - correlation * correlation).sqrt());
        let mut next = |model| {
            let ((shift, truth), fresh) =
                (draw_signal(model, random), random.sample::<f64, _>(StandardNormal));
            (
                shift + *noise.insert(noise.map_or(fresh, |last| correlation * last + fresh_share * fresh)),
                truth,
            )
        };
        let mut evidence: Vec<_> = (0..history).map(|_| Evidence::Z(next(at(1)).0)).collect();
        let (mut is_signal, mut rates, mut clfdr) = (Vec::new(), Vec::new(), Vec::new());
        for (rate, effect) in (1..=length).map(&at) {
            let (z, truth) = next((rate, effect));
            evidence.push(Evidence::Z(z));
            is_signal.push(truth);
            rates.push(rate);
            clfdr.push(effect.clfdr(z, rate));
        }
        Self { evidence, history, is_signal, oracle: Some((rates, clfdr)) }
    }

    /// The same events as two-sided p-values. The oracle keeps what it knew from the z-values.
    pub fn without_signs(mut self) -> Self {
        for evidence in &mut self.evidence {
            *evidence = Evidence::P(normal::two_sided_p(evidence.number()));
        }
        self
    }

    pub fn tested(&self) -> &[Evidence] {
        &self.evidence[self.history..]
    }
}
