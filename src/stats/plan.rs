//! The settings that one key is tested under, and which changes to them its state can follow.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::forecast::{ForecastModel, MetricSettings};
use super::incident_settings::IncidentSettings;
use super::problem_settings::OpenerSettings;
use super::test_settings::{Estimator, NullSettings, Procedure, TestSettings};
use crate::stats::estimators::adaptive::Model;
use crate::stats::estimators::kernel::KernelParams;
use crate::stats::procedures::rule::RuleParams;

/// Settings whose change opens a new ledger, and keeps what the key has learned.
const OPENS_LEDGER: &[&str] = &[
    "test.alpha",
    "test.max_clfdr",
    "test.memory",
    "test.alternative",
    "test.null.mean",
    "test.null.sd",
    "test.null.estimate",
];
/// Settings that may change under a key with no effect on its state.
const FREE: &[&str] = &[
    "test.barrier",
    "test.warmup",
    "test.warmup_rule",
    "test.kernel.time_bandwidth",
    "test.kernel.refresh",
    "test.kernel.guards",
    "metric.kind",
    "metric.min_change",
    "incident.accept_after",
    "incident.silence",
    "problem.after",
];
/// The highest Clfdr at which an incident opens, in multiples of alpha. A fault's evidence grows over its first events,
/// and a higher ceiling would spend the capacity on the weakest of them.
pub(super) const OPENING_ALPHAS: f64 = 2.0;

/// Every setting that bears on a key's decisions. It is stored with the state.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Profile {
    pub test: TestSettings,
    pub metric: MetricSettings,
    pub incident: IncidentSettings,
    pub problem: OpenerSettings,
}

/// A valid profile, with the tables that all its keys share.
#[derive(Debug)]
pub struct Plan {
    pub profile: Profile,
    pub(super) rule: RuleParams,
    /// The rule as it applies to the opening of a raw key's incidents.
    pub(super) openings: RuleParams,
    /// Whether a raw value's Clfdr comes from the classifier. If not, its z-value is tested like any other.
    pub(super) classifies: bool,
    /// Whether piles of equal z-values are ruled out. The paper's own estimator has no such guard, and a p-value
    /// procedure needs none.
    pub(super) guards_against_piles: bool,
    pub(super) model: Model,
    pub(super) kernel: KernelParams,
    pub(super) forecast: ForecastModel,
}

/// One setting that differs between two profiles.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SettingDifference {
    setting: String,
    from: String,
    to: String,
}

impl Plan {
    pub fn new(profile: Profile) -> Result<Self, String> {
        profile.test.validate()?;
        Ok(Self {
            rule: RuleParams::new(&profile.test),
            openings: RuleParams::new(&profile.test).capped(OPENING_ALPHAS),
            classifies: (profile.test.procedure, profile.test.estimator)
                == (Procedure::Sast, Estimator::Adaptive)
                && profile.test.null == NullSettings::default(),
            guards_against_piles: profile.test.procedure == Procedure::Sast
                && (profile.test.estimator == Estimator::Adaptive || profile.test.kernel.guards),
            model: Model::new(),
            kernel: KernelParams::new(&profile.test),
            forecast: ForecastModel::new(&profile.metric)?,
            profile,
        })
    }
}

impl Profile {
    pub fn differences(&self, to: &Self) -> Vec<SettingDifference> {
        let (old, new) = (self.flatten(), to.flatten());
        let names: std::collections::BTreeSet<_> = old.keys().chain(new.keys()).collect();
        let show = |value: Option<&String>| value.map_or("unset", String::as_str).to_owned();
        names
            .into_iter()
            .filter(|name| old.get(*name) != new.get(*name))
            .map(|name| SettingDifference {
                setting: name.clone(),
                from: show(old.get(name)),
                to: show(new.get(name)),
            })
            .collect()
    }

    fn flatten(&self) -> BTreeMap<String, String> {
        let mut leaves = BTreeMap::new();
        let mut pending = vec![(String::new(), serde_json::to_value(self).unwrap_or_default())];
        while let Some((path, value)) = pending.pop() {
            match value {
                Value::Object(table) => {
                    pending.extend(table.into_iter().map(|(name, inner)| (format!("{path}.{name}"), inner)));
                }
                Value::Null => {}
                leaf => drop(leaves.insert(path.trim_start_matches('.').to_owned(), leaf.to_string())),
            }
        }
        leaves
    }
}

impl SettingDifference {
    pub fn opens_ledger(&self) -> bool {
        OPENS_LEDGER.contains(&self.setting.as_str())
    }

    pub fn state_can_follow(&self) -> bool {
        self.opens_ledger() || FREE.contains(&self.setting.as_str())
    }
}

impl std::fmt::Display for SettingDifference {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} was {} and is now {}", self.setting, self.from, self.to)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_says_what_a_change_to_each_setting_does() {
        let manual = include_str!("../../docs/settings.md");
        for setting in Profile::default().flatten().into_keys() {
            let row = manual.lines().find(|line| line.starts_with(&format!("| `{setting}` |"))).unwrap();
            let difference = SettingDifference { setting, from: String::new(), to: String::new() };
            let effect = match (difference.opens_ledger(), difference.state_can_follow()) {
                (true, _) => "new ledger",
                (false, true) => "free",
                (false, false) => "refused",
            };
            assert_eq!(row.split('|').nth(3).map(str::trim), Some(effect), "{row}");
        }
    }
}
