//! The settings as a TOML tree: its shape, its defaults, and errors that name the setting at fault.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use toml::{Table, Value};

use super::indicators::IndicatorSettings;
use super::problems::ProblemSettings;
use super::receive::ReceiveSettings;
use super::sections::{
    HttpSettings, InputSettings, KafkaSettings, LogSettings, OutputSettings, StateSettings,
};
use super::service::ServiceSettings;
use crate::stats::{IncidentSettings, MetricSettings, TestSettings};

/// Tables whose keys are the user's own, dots included.
pub const OPEN_TABLES: [&str; 5] =
    ["kafka.properties", "input.filter", "registry.headers", "alertmanager.headers", "prometheus.headers"];

/// A setting is unknown or has a wrong value. The message names it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct SettingsError(pub(crate) String);

/// The settings as a file spells them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Document {
    pub kafka: KafkaSettings,
    pub input: InputSettings,
    pub output: OutputSettings,
    pub state: StateSettings,
    pub registry: ServiceSettings,
    pub alertmanager: ServiceSettings,
    pub prometheus: ServiceSettings,
    pub receive: ReceiveSettings,
    pub http: HttpSettings,
    pub log: LogSettings,
    pub test: TestSettings,
    pub metric: MetricSettings,
    pub incident: IncidentSettings,
    pub indicators: IndicatorSettings,
    pub problem: ProblemSettings,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub indicator: Vec<toml::Table>,
    #[serde(rename = "override", skip_serializing_if = "Vec::is_empty")]
    pub overrides: Vec<toml::Table>,
}

pub fn merge(base: &mut Table, changes: Table) {
    for (name, change) in changes {
        match (base.get_mut(&name), change) {
            (Some(Value::Table(inner)), Value::Table(change)) => merge(inner, change),
            (_, change) => drop(base.insert(name, change)),
        }
    }
}

/// Deserializes settings. An error names the setting, and for an unknown one suggests the nearest.
pub fn deserialize<T: DeserializeOwned>(table: Table) -> Result<T, SettingsError> {
    let given = leaves(table.clone());
    serde_path_to_error::deserialize(table).map_err(|error| {
        let (path, message) = (error.path().to_string(), error.inner().message());
        if !message.starts_with("unknown field") {
            return SettingsError(format!("{path}: {message}"));
        }
        let under_path = |key: &&String| key.strip_prefix(&path).is_some_and(|rest| rest.starts_with('.'));
        let key = given.iter().map(|(key, _)| key).find(under_path).unwrap_or(&path);
        let known = defaults().into_iter().map(|(known, _)| known).chain(OPEN_TABLES.map(String::from));
        let distance = |known: &String| {
            let same_end = known.rsplit('.').next() == key.rsplit('.').next();
            (!same_end, strsim::damerau_levenshtein(known, key))
        };
        match known.min_by_key(distance).filter(|nearest| nearest != key) {
            Some(nearest) => SettingsError(format!("unknown setting {key}; did you mean {nearest}?")),
            None => SettingsError(format!(
                "{key} cannot be set here; only test.*, metric.*, incident.* and problem.after can"
            )),
        }
    })
}

/// Every setting's dotted name and default.
pub fn defaults() -> Vec<(String, Value)> {
    leaves(Table::try_from(Document::default()).expect("the defaults are TOML"))
}

pub fn default_of(key: &str) -> Option<Value> {
    defaults().into_iter().find(|(known, _)| known == key).map(|(_, value)| value)
}

/// Splits a key within one of `OPEN_TABLES` into that table and the user's own name.
pub fn open_table(key: &str) -> Option<(&'static str, &str)> {
    OPEN_TABLES.into_iter().find_map(|table| Some((table, key.strip_prefix(table)?.strip_prefix('.')?)))
}

/// Flattens a table into dotted names and their values.
pub fn leaves(table: Table) -> Vec<(String, Value)> {
    let flatten = |(name, value)| match value {
        Value::Table(inner) => {
            leaves(inner).into_iter().map(|(rest, leaf)| (format!("{name}.{rest}"), leaf)).collect()
        }
        leaf => vec![(name, leaf)],
    };
    table.into_iter().flat_map(flatten).collect()
}
