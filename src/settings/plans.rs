//! Which `test`, `metric`, `incident` and `problem` settings each key gets: those of the first `[[override]]` that
//! matches, over those of its `[[indicator]]`, over the deployment's.

use std::collections::HashMap;
use std::sync::Arc;

use toml::{Table, Value};
use wildmatch::WildMatch;

use super::document::{SettingsError, deserialize, merge};
use super::indicators::{Indicator, Indicators, name_in};
use crate::stats::{Plan, Profile};

#[derive(Clone, Debug)]
pub struct Plans {
    patterns: Vec<WildMatch>,
    /// A table in rows. A row has a plan for each pattern, and last the plan for all other keys. The first row is for
    /// keys of the input.
    plans: Vec<Arc<Plan>>,
    /// Where each indicator's row begins, by name. Indicators with the same settings share a row.
    rows: HashMap<String, usize>,
}

impl Plans {
    pub(super) fn new(
        document: &Table,
        indicators: &Indicators,
        overrides: &[Table],
    ) -> Result<Self, SettingsError> {
        let mut base = document.clone();
        base.retain(|section, _| matches!(section, "test" | "metric" | "incident" | "problem"));
        base.get_mut("problem")
            .and_then(Value::as_table_mut)
            .into_iter()
            .for_each(|problem| problem.retain(|name, _| name == "after"));
        let mut changes = Vec::new();
        for mut table in overrides.iter().cloned() {
            let Some(Value::String(keys)) = table.remove("keys") else {
                return Err(SettingsError(
                    "each [[override]] needs a pattern, such as keys = \"db-*\"".into(),
                ));
            };
            changes.push((keys, table));
        }
        let patterns = changes.iter().map(|(keys, _)| WildMatch::new(keys)).collect();
        let mut all = Self { patterns, plans: Vec::new(), rows: HashMap::new() };
        all.add_row(&base, &changes)?;

        // That the input's series are counters says nothing of what is computed from them.
        base.get_mut("metric").and_then(Value::as_table_mut).and_then(|metric| metric.remove("kind"));
        // A preset's `problem.after` is only a default, which the deployment's own overrides.
        let waits = base.get("problem").and_then(|problem| problem.get("after")).is_some();
        let own = |indicator: &Indicator| {
            let mut settings = indicator.settings.clone();
            settings.retain(|section, _| !(section == "problem" && waits && indicator.preset.is_some()));
            settings
        };
        for indicator in &indicators.list {
            let is_twin =
                |other: &&Indicator| other.settings == indicator.settings && own(other) == own(indicator);
            let twin = indicators.list.iter().find(is_twin);
            let shared = twin.and_then(|twin| all.rows.get(&twin.name)).copied();
            all.rows.insert(indicator.name.clone(), shared.unwrap_or(all.plans.len()));
            if shared.is_none() {
                all.add_row(&merged(&base, &own(indicator)), &changes).map_err(|error| {
                    SettingsError(format!("in the indicator {:?}: {error}", indicator.name))
                })?;
            }
        }
        Ok(all)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Plan>> {
        self.plans.iter()
    }

    /// The plan of the keys that no override or indicator names.
    pub fn usual(&self) -> &Plan {
        &self.plans[self.patterns.len()]
    }

    /// The position of the key's plan in `iter`.
    pub fn position(&self, key: &str) -> usize {
        let column = self.patterns.iter().position(|pattern| pattern.matches(key));
        self.rows.get(name_in(key)).unwrap_or(&0) + column.unwrap_or(self.patterns.len())
    }

    fn add_row(&mut self, base: &Table, overrides: &[(String, Table)]) -> Result<(), SettingsError> {
        let fallback = self.plan(base.clone())?;
        for (keys, changes) in overrides {
            let plan = self.plan(merged(base, changes));
            self.plans
                .push(plan.map_err(|error| SettingsError(format!("in the override for {keys:?}: {error}")))?);
        }
        self.plans.push(fallback);
        Ok(())
    }

    /// The plan for these settings. Equal settings share one.
    fn plan(&self, table: Table) -> Result<Arc<Plan>, SettingsError> {
        let profile: Profile = deserialize(table)?;
        match self.plans.iter().find(|plan| plan.profile == profile) {
            Some(plan) => Ok(Arc::clone(plan)),
            None => Plan::new(profile).map(Arc::new).map_err(SettingsError),
        }
    }
}

fn merged(base: &Table, changes: &Table) -> Table {
    let mut table = base.clone();
    merge(&mut table, changes.clone());
    table
}
