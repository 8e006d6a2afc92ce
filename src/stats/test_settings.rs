//! The `test.*` settings.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::stats::numeric::normal;

/// The length of an automatic warm-up: the paper's burn-in.
const AUTO_WARMUP: u32 = 500;
/// The fewest values that a null is estimated from.
pub const FEWEST_NULL_VALUES: usize = 100;
const SHORTEST_MEMORY: u32 = 10;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TestSettings {
    pub alpha: f64,
    pub procedure: Procedure,
    pub estimator: Estimator,
    pub window: u32,
    pub memory: LedgerMemory,
    pub barrier: bool,
    pub max_clfdr: f64,
    pub warmup: Warmup,
    pub warmup_rule: WarmupRule,
    pub alternative: Alternative,
    pub null: NullSettings,
    pub kernel: KernelSettings,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Procedure {
    Sast,
    Lond,
    Lord,
    Saffron,
    Addis,
    ELond,
    AddisSpending,
}

/// The number of events over which a ledger forgets, if it does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
pub struct LedgerMemory(pub Option<u32>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Estimator {
    Adaptive,
    Kernel,
}

/// How many of a key's first events are only learned from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
pub enum Warmup {
    /// As many as the estimator and the null need.
    Auto,
    Events(u32),
}

/// The procedure that decides during a warm-up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum WarmupRule {
    Lond,
    None,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Alternative {
    #[default]
    TwoSided,
    Greater,
    Less,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NullSettings {
    pub mean: f64,
    pub sd: f64,
    pub estimate: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct KernelSettings {
    pub time_bandwidth: f64,
    pub refresh: u32,
    pub guards: bool,
}

impl Default for TestSettings {
    fn default() -> Self {
        Self {
            alpha: 0.05,
            procedure: Procedure::Sast,
            estimator: Estimator::Adaptive,
            window: 500,
            memory: LedgerMemory(None),
            barrier: true,
            max_clfdr: 0.5,
            warmup: Warmup::Auto,
            warmup_rule: WarmupRule::Lond,
            alternative: Alternative::TwoSided,
            null: NullSettings::default(),
            kernel: KernelSettings::default(),
        }
    }
}

impl Default for NullSettings {
    fn default() -> Self {
        Self { mean: 0.0, sd: 1.0, estimate: false }
    }
}

impl Default for KernelSettings {
    fn default() -> Self {
        Self { time_bandwidth: 125.0, refresh: 50, guards: true }
    }
}

impl TestSettings {
    pub fn validate(&self) -> Result<(), String> {
        let rules = [
            ((1e-9..1.0).contains(&self.alpha), "test.alpha must be at least 1e-9 and below 1"),
            ((2..=50_000).contains(&self.window), "test.window must be from 2 to 50000"),
            (self.max_clfdr > 0.0 && self.max_clfdr <= 1.0, "test.max_clfdr must be above 0 and at most 1"),
            (self.null.mean.is_finite(), "test.null.mean must be a finite number"),
            (self.null.sd.is_finite() && self.null.sd > 0.0, "test.null.sd must be above 0"),
            (
                (1.0..=1e9).contains(&self.kernel.time_bandwidth),
                "test.kernel.time_bandwidth must be from 1 to 1e9 events",
            ),
            (self.kernel.refresh > 0, "test.kernel.refresh must be at least 1"),
        ];
        rules.iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, rule)| Err((*rule).to_owned()))
    }

    /// The length of the warm-up for z-values, p-values and measurements.
    pub(super) fn warmup_events(&self) -> u32 {
        let is_sast = self.procedure == Procedure::Sast;
        match self.warmup {
            Warmup::Auto if self.null.estimate => AUTO_WARMUP,
            Warmup::Auto if is_sast && self.estimator == Estimator::Kernel => AUTO_WARMUP,
            Warmup::Auto => 0,
            Warmup::Events(events) if self.null.estimate => events.max(FEWEST_NULL_VALUES as u32),
            // A p-value procedure has nothing to learn, and LOND before it would spend alpha twice.
            Warmup::Events(_) if !is_sast && self.warmup_rule == WarmupRule::Lond => 0,
            Warmup::Events(events) => events,
        }
    }

    pub(super) fn lond_decides_warmup(&self) -> bool {
        self.warmup_rule == WarmupRule::Lond && !self.null.estimate
    }
}

impl Procedure {
    pub fn name(self) -> &'static str {
        match self {
            Self::Sast => "sast",
            Self::Lond => "lond",
            Self::Lord => "lord",
            Self::Saffron => "saffron",
            Self::Addis => "addis",
            Self::ELond => "e-lond",
            Self::AddisSpending => "addis-spending",
        }
    }
}

impl Alternative {
    /// How far `z` lies in a direction that counts.
    pub fn reach(self, z: f64) -> f64 {
        match self {
            Self::TwoSided => z.abs(),
            Self::Greater => z,
            Self::Less => -z,
        }
    }

    pub fn p_value(self, z: f64) -> f64 {
        match self {
            Self::TwoSided => normal::two_sided_p(z),
            Self::Greater | Self::Less => normal::upper_tail(self.reach(z)),
        }
    }
}

impl TryFrom<Value> for Warmup {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        match spelling(&value).as_str() {
            "auto" => Ok(Self::Auto),
            text => text.parse().map(Self::Events).map_err(|_| {
                format!("must be auto, or a whole number of events from 0 to {}, not {text}", u32::MAX)
            }),
        }
    }
}

impl From<Warmup> for Value {
    fn from(warmup: Warmup) -> Self {
        match warmup {
            Warmup::Auto => "auto".into(),
            Warmup::Events(events) => events.into(),
        }
    }
}

impl LedgerMemory {
    /// The factor by which each event discounts the past.
    pub(super) fn discount(self) -> Option<f64> {
        self.0.map(|events| 1.0 - 1.0 / f64::from(events))
    }
}

impl TryFrom<Value> for LedgerMemory {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        match (spelling(&value).as_str(), spelling(&value).parse()) {
            ("off", _) => Ok(Self(None)),
            (_, Ok(events @ SHORTEST_MEMORY..)) => Ok(Self(Some(events))),
            (text, _) => Err(format!(
                "must be off, or a whole number of events from {SHORTEST_MEMORY} to {}, not {text}",
                u32::MAX
            )),
        }
    }
}

impl From<LedgerMemory> for Value {
    fn from(memory: LedgerMemory) -> Self {
        memory.0.map_or_else(|| "off".into(), Into::into)
    }
}

/// A value as text, so that a number reads the same from a file and from the command line.
fn spelling(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}
