//! Stacks a file, the environment and assignments into one set of settings. Later wins.

use toml::{Table, Value};

use super::document::{Document, SettingsError, default_of, deserialize, leaves, merge, open_table};
use super::values::text_of;
use super::{Indicators, Plans, Settings, effective};

/// Settings that take a list, which the command line spells with commas.
const LISTS: [&str; 8] = [
    "http.allowed_hosts",
    "indicators.presets",
    "input.drop_labels",
    "input.fields.key",
    "input.fields.labels",
    "input.schema",
    "problem.by",
    "problem.within",
];

/// The settings given so far, merged into one TOML table.
#[derive(Clone, Default)]
pub struct Layers {
    table: Table,
}

impl Layers {
    pub fn add_toml(&mut self, text: &str) -> Result<(), SettingsError> {
        let text = text.trim_start_matches('\u{feff}');
        let table: Table = text.parse().map_err(|error: toml::de::Error| {
            // The parser's own report quotes the line, which may hold a password.
            let start = error.span().map_or(0, |span| span.start);
            let line = 1 + text.bytes().take(start).filter(|&byte| byte == b'\n').count();
            SettingsError(format!("line {line} is not valid TOML: {}", error.message()))
        })?;
        leaves(table).into_iter().try_for_each(|(key, value)| self.put(&key, value))
    }

    /// Adds an environment variable such as `SAST_TEST__ALPHA`. Names without `__` are ignored: Kubernetes sets
    /// `SAST_PORT`.
    pub fn add_variable(&mut self, name: &str, text: &str) -> Result<(), SettingsError> {
        let Some(name) = name.strip_prefix("SAST_").filter(|name| name.contains("__")) else { return Ok(()) };
        let key = name.to_lowercase().replace("__", ".");
        let key = match key.strip_prefix("kafka.properties.") {
            Some(property) => format!("kafka.properties.{}", property.replace('_', ".")),
            None => key,
        };
        self.set(&key, text).map_err(|error| SettingsError(format!("SAST_{name}: {error}")))
    }

    /// Sets one setting from its value as a command line gives it, where text needs no quotes.
    pub fn set(&mut self, key: &str, text: &str) -> Result<(), SettingsError> {
        let is_text = open_table(key).is_some() || matches!(default_of(key), Some(Value::String(_)));
        let list = |items: &str| {
            items.split(',').map(|item| item.trim().trim_matches(['"', '\''])).collect::<Vec<_>>().into()
        };
        let bracketed = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        let value = match (text.parse::<Value>(), bracketed) {
            _ if open_table(key).is_some_and(|(table, _)| table != "input.filter")
                || key.ends_with("password")
                || key.ends_with("secret")
                || key.ends_with("token") =>
            {
                text.into()
            }
            (Ok(quoted @ (Value::String(_) | Value::Array(_))), _) => quoted,
            (_, Some(items)) => list(items),
            _ if LISTS.contains(&key) => list(text),
            (Ok(typed), _) if !is_text => typed,
            // TOML has no `.05`.
            _ => text.parse::<f64>().ok().filter(|_| !is_text).map_or_else(|| text.into(), Value::Float),
        };
        self.put(key, value)
    }

    /// Replaces each text value for which `resolve` returns something.
    pub fn resolve_references(
        &mut self,
        resolve: impl Fn(&str) -> Option<Result<String, String>>,
    ) -> Result<(), SettingsError> {
        for (key, value) in leaves(self.table.clone()) {
            if let Some(resolved) = value.as_str().and_then(&resolve) {
                self.set(&key, &resolved.map_err(|error| SettingsError(format!("{key}: {error}")))?)?;
            }
        }
        Ok(())
    }

    pub fn build(&self) -> Result<Settings, SettingsError> {
        let document: Document = deserialize(self.table.clone())?;
        let indicators = Indicators::new(&document.indicators, &document.indicator)?;
        let plans = Plans::new(&self.table, &indicators, &document.overrides)?;
        Settings::new(document, indicators, plans)
    }

    /// Every setting in force, as a settings file with the secrets hidden.
    pub fn effective_toml(&self) -> Result<String, SettingsError> {
        let settings = self.build()?;
        Ok(effective::to_toml(deserialize(self.table.clone())?, &settings))
    }

    fn put(&mut self, key: &str, value: Value) -> Result<(), SettingsError> {
        let (path, value): (Vec<&str>, _) = match (open_table(key), default_of(key), value) {
            (Some((table, name)), _, value) => (table.split('.').chain([name]).collect(), value),
            (None, Some(Value::String(_)), Value::Array(items)) if key == "kafka.brokers" => (
                key.split('.').collect(),
                items.into_iter().map(text_of).collect::<Vec<_>>().join(",").into(),
            ),
            // TOML reads an unquoted time, or a name of digits, as something other than text.
            (None, Some(Value::String(_)), value @ (Value::Datetime(_) | Value::Integer(_))) => {
                (key.split('.').collect(), text_of(value).into())
            }
            (None, _, value) => (key.split('.').collect(), value),
        };
        if path.iter().any(|name| name.is_empty()) {
            return Err(SettingsError(format!("{key:?} is not the name of a setting")));
        }
        let nested =
            path.iter().rfold(value, |inner, name| Table::from_iter([((*name).to_owned(), inner)]).into());
        if let Value::Table(table) = nested {
            merge(&mut self.table, table);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::settings::document::{OPEN_TABLES, defaults};

    fn error_of(toml: &str) -> String {
        Settings::from_toml(toml).unwrap_err().to_string()
    }

    #[test]
    fn later_layers_win_and_text_needs_no_quotes() {
        let mut layers = Layers::default();
        layers
            .add_toml("kafka.group = 'a'\ninput.topic = 'in'\n[kafka.properties]\nsasl.password = 'x'")
            .unwrap();
        layers.add_variable("SAST_KAFKA__PROPERTIES__SASL_PASSWORD", "[007]").unwrap();
        layers.add_variable("SAST_KAFKA__GROUP", "b").unwrap();
        layers.add_variable("SAST_PORT", "tcp://x").unwrap();
        layers.set("kafka.group", "17").unwrap();
        layers.set("input.fields.key", "host, metric").unwrap();
        layers.set("test.alpha", ".01").unwrap();
        let settings = layers.build().unwrap();
        assert_eq!((settings.state.topic.as_str(), settings.input.topic.as_str()), ("17-state", "in"));
        assert_eq!(settings.kafka.properties["sasl.password"].expose(), "[007]");
        assert_eq!(settings.input.fields.key.0, ["host", "metric"]);
        assert_eq!(settings.plans.iter().next().unwrap().profile.test.alpha, 0.01);
        assert!(!format!("{settings:?}").contains("[007]"));
    }

    #[test]
    fn errors_name_the_setting() {
        assert_eq!(error_of("test.alpah = 0.1"), "unknown setting test.alpah; did you mean test.alpha?");
        assert_eq!(error_of("tset.alpha = 0.1"), "unknown setting tset.alpha; did you mean test.alpha?");
        assert_eq!(error_of("alpha = 0.1"), "unknown setting alpha; did you mean test.alpha?");
        assert!(error_of("test.alpha = 2").contains("test.alpha must be"));
        assert!(error_of("test.window = 'wide'").starts_with("test.window: "));
        assert!(error_of("kafka.properties.enable.auto.commit = true").contains("exactly-once"));
        assert!(error_of("output.topic = 'hypotheses'").contains("must differ"));
        assert!(error_of("[[override]]\nkeys = 'a*'\nkafka.group = 'b'").contains("cannot be set here"));
        assert!(!error_of("kafka.properties.sasl.password = hunter2").contains("hunter2"));
    }

    #[test]
    fn the_manual_lists_every_setting_with_its_default() {
        let rows = include_str!("../../docs/settings.md").lines().filter_map(|line| {
            let mut cells = line.strip_prefix("| `")?.split('|').map(|cell| cell.trim().trim_matches('`'));
            Some((cells.next().filter(|name| !name.starts_with('-'))?.to_owned(), cells.next()?.to_owned()))
        });
        let spelt = |value: Value| if value == Value::Array(vec![]) { String::new() } else { text_of(value) };
        let known = defaults().into_iter().map(|(name, value)| (name, spelt(value)));
        let open = OPEN_TABLES.map(|table| (format!("{table}.*"), String::new()));
        let rows = rows.flat_map(|(name, default)| match name.strip_prefix("*.") {
            Some(rest) => ["registry", "alertmanager", "prometheus"]
                .map(|service| (format!("{service}.{rest}"), default.clone()))
                .into(),
            None => vec![(name, default)],
        });
        assert_eq!(BTreeMap::from_iter(rows), known.chain(open).collect());
    }

    #[test]
    fn the_first_matching_override_wins_and_inherits_the_rest() {
        let overrides =
            "[[override]]\nkeys = 'db-1*'\ntest.alpha = 0.01\n[[override]]\nkeys = 'db-*'\ntest.alpha = 0.2";
        let plans = Settings::from_toml(&format!("test.window = 90\n{overrides}")).unwrap().plans;
        let test = |key| plans.iter().nth(plans.position(key)).unwrap().profile.test.clone();
        assert_eq!([test("db-12").alpha, test("db-2").alpha, test("web").alpha], [0.01, 0.2, 0.05]);
        assert_eq!(test("db-2").window, 90);
    }
}
