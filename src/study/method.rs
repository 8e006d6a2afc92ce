//! The methods that a study compares. The online ones are the operator's own code.

use clap::ValueEnum;

use super::offline;
use super::scenario::SimulatedStream;
use crate::stats::{
    Estimator, Evidence, Null, Observation, Plan, Procedure, Profile, Stream, TestSettings, Verdict, Warmup,
    WarmupRule, e_value, jin_cai,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Method {
    /// SAST on the true Clfdr
    Oracle,
    /// SAST with the adaptive estimator
    Adaptive,
    /// SAST with the kernel estimator
    Kernel,
    /// The kernel estimator as the paper has it: no guards, no ceiling, a refresh every 200 events
    Paper,
    Lond,
    /// LORD++
    Lord,
    Saffron,
    Addis,
    /// e-LOND, which holds under any dependence
    ELond,
    /// ADDIS-spending, which holds the familywise error rate
    AddisSpending,
    /// A fixed threshold of three standard deviations
    Fixed,
    /// Offline: Benjamini and Hochberg
    Bh,
    /// Offline: BH with weights 1 / (1 - signal rate)
    Sabha,
    /// Offline: BH with weights signal rate / (1 - signal rate)
    Gap,
    /// Offline: the Clfdr rule
    Clfdr,
}

/// A method with its settings.
pub struct Contender {
    pub name: String,
    pub method: Method,
    plan: Plan,
}

/// The name that the command line has for a choice.
pub fn name_of(choice: &impl ValueEnum) -> String {
    choice.to_possible_value().map_or_else(String::new, |value| value.get_name().to_owned())
}

impl Contender {
    /// Sets a method up, with whatever it does not fix taken from `test`. `history` is the number of events that each
    /// stream gives for learning.
    pub fn new(method: Method, test: &TestSettings, history: u32) -> Self {
        let mut test = test.clone();
        test.estimator = if matches!(method, Method::Kernel | Method::Paper) {
            Estimator::Kernel
        } else {
            Estimator::Adaptive
        };
        test.procedure = match method {
            Method::Lond => Procedure::Lond,
            Method::Lord => Procedure::Lord,
            Method::Saffron => Procedure::Saffron,
            Method::Addis => Procedure::Addis,
            Method::ELond => Procedure::ELond,
            Method::AddisSpending => Procedure::AddisSpending,
            _ => Procedure::Sast,
        };
        if method == Method::Paper {
            (test.kernel.guards, test.kernel.refresh, test.max_clfdr) = (false, 200, 1.0);
        }
        if method == Method::Oracle {
            test.warmup = Warmup::Auto;
        } else if history > 0 {
            (test.warmup, test.warmup_rule) = (Warmup::Events(history), WarmupRule::None);
        }
        let plan = Plan::new(Profile { test, ..Profile::default() }).expect("valid settings stay valid");
        Self { name: name_of(&method), method, plan }
    }

    pub fn all(methods: &[Method], test: &TestSettings, history: u32) -> Vec<Self> {
        methods.iter().map(|&method| Self::new(method, test, history)).collect()
    }

    /// Whether each tested event of the key is a discovery.
    pub fn discoveries(&self, key: &str, sample: &SimulatedStream) -> Vec<bool> {
        let alpha = self.plan.profile.test.alpha;
        let weighted =
            |weight| offline::weighted_bh(&self.p_values(sample), &self.model(sample).0, weight, alpha);
        match self.method {
            Method::Fixed => {
                let level = self.fixed_level();
                self.p_values(sample).iter().map(|&p| p <= level).collect()
            }
            Method::Bh => offline::bh(&self.p_values(sample), alpha),
            Method::Sabha => weighted(|rate| 1.0 / (1.0 - rate)),
            Method::Gap => weighted(|rate| rate / (1.0 - rate)),
            Method::Clfdr => offline::clfdr_rule(&self.model(sample).1, alpha),
            _ => self.online(key, sample, Verdict::discovery),
        }
    }

    /// Runs the stream through the operator's own code, and returns what `read` takes from each tested event's verdict.
    pub fn online<T>(&self, key: &str, sample: &SimulatedStream, read: impl Fn(&Verdict) -> T) -> Vec<T> {
        let mut stream = Stream::default();
        let mut decide = |evidence| read(&stream.decide(&self.plan, Observation::new(key, evidence, None)));
        if self.method == Method::Oracle {
            return self.model(sample).1.into_iter().map(Evidence::Clfdr).map(decide).collect();
        }
        sample.evidence[..sample.history].iter().for_each(|&evidence| drop(decide(evidence)));
        sample.tested().iter().copied().map(decide).collect()
    }

    /// Signal rates and Clfdr values: the true ones, or else the adaptive estimator's.
    fn model(&self, sample: &SimulatedStream) -> (Vec<f64>, Vec<f64>) {
        sample.oracle.clone().unwrap_or_else(|| {
            let adaptive = Self::new(Method::Adaptive, &self.plan.profile.test, sample.history as u32);
            let read = |verdict: &Verdict| (verdict.signal_rate.unwrap_or(0.0), verdict.clfdr.unwrap_or(1.0));
            adaptive.online("", sample, read).into_iter().unzip()
        })
    }

    fn fixed_level(&self) -> f64 {
        let alternative = self.plan.profile.test.alternative;
        alternative.p_value(3.0).min(alternative.p_value(-3.0))
    }

    fn p_values(&self, sample: &SimulatedStream) -> Vec<f64> {
        let test = &self.plan.profile.test;
        let estimate = test.null.estimate.then(|| jin_cai(&z_values(sample))).flatten();
        let null = estimate.unwrap_or(Null { mean: test.null.mean, sd: test.null.sd });
        let p_value = |evidence: &Evidence| match *evidence {
            Evidence::Z(z) => test.alternative.p_value(null.standardise(z)),
            Evidence::E(e) => e_value::to_p(e),
            other => other.number(),
        };
        sample.tested().iter().map(p_value).collect()
    }
}

pub fn z_values(sample: &SimulatedStream) -> Vec<f64> {
    sample.evidence.iter().filter(|evidence| matches!(evidence, Evidence::Z(_))).map(|z| z.number()).collect()
}
