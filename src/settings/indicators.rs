//! The `indicators.*` settings, and the indicators that they and each `[[indicator]]` define.

use serde::{Deserialize, Serialize};
use toml::{Table, Value};
use xxhash_rust::xxh3::xxh3_64;

use super::document::SettingsError;
use super::presets;
use super::values::Texts;
use crate::promql::Expression;
use crate::span::{DAY, Span};
use crate::time::MINUTE;

const MAX_INDICATORS: usize = 1000;
const MAX_NAME_BYTES: usize = 200;
/// `indicators.wait=auto` is this many steps, and at least a minute.
const STEPS_OF_WAITING: i64 = 4;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct IndicatorSettings {
    presets: Texts,
    step: Span,
    wait: String,
    max_groups: u32,
    max_members: u32,
    max_gauges: u32,
}

impl Default for IndicatorSettings {
    fn default() -> Self {
        Self {
            presets: Texts::default(),
            step: Span::from_millis(30_000),
            wait: "auto".into(),
            max_groups: 20_000,
            max_members: 250_000,
            max_gauges: 2000,
        }
    }
}

/// All the indicators of a deployment. Times are milliseconds.
#[derive(Debug, Default)]
pub struct Indicators {
    pub list: Vec<Indicator>,
    pub step: i64,
    /// How long a step waits for a member that is late.
    pub wait: i64,
    /// The most groups of one indicator in one partition.
    pub max_groups: usize,
    /// The most members of one group.
    pub max_members: usize,
    /// The most groups that one instance shows on `/metrics`.
    pub max_gauges: usize,
}

#[derive(Debug)]
pub struct Indicator {
    pub name: String,
    pub expression: Expression,
    /// A hash of all that its values depend on. It identifies the indicator in stored state.
    pub id: u64,
    pub step: u32,
    pub preset: Option<&'static str>,
    /// Its `test`, `metric`, `incident` and `problem` settings.
    pub(super) settings: Table,
}

impl Indicators {
    /// Builds the indicators from each `[[indicator]]` and the presets. An `[[indicator]]` replaces a preset's of the
    /// same name.
    pub(super) fn new(settings: &IndicatorSettings, own: &[Table]) -> Result<Self, SettingsError> {
        let step = settings.step.millis().filter(|step| (100..=DAY).contains(step));
        let step = step.ok_or_else(|| SettingsError("indicators.step must be from 100ms to 1d".into()))?;
        let wait = match settings.wait.as_str() {
            "auto" => Some(MINUTE.max(STEPS_OF_WAITING * step)),
            text => Span::try_from(text.to_owned()).ok().and_then(Span::millis).filter(|&wait| wait <= DAY),
        };
        let wait = wait.ok_or_else(|| SettingsError("indicators.wait must be auto, or up to 1d".into()))?;
        if settings.max_groups == 0 || settings.max_members == 0 {
            return Err(SettingsError("indicators.max_groups and max_members must be at least 1".into()));
        }
        if own.len() > MAX_INDICATORS {
            return Err(SettingsError(format!(
                "there are {} indicators; the limit is {MAX_INDICATORS}",
                own.len()
            )));
        }
        let (max_groups, max_members) = (settings.max_groups as usize, settings.max_members as usize);
        let max_gauges = settings.max_gauges as usize;
        let mut all = Self { list: Vec::new(), step, wait, max_groups, max_members, max_gauges };
        for table in own {
            let indicator = Indicator::new(table.clone(), step, None).map_err(SettingsError)?;
            if all.named(&indicator.name).is_some() {
                return Err(SettingsError(format!("two indicators are named {:?}", indicator.name)));
            }
            all.list.push(indicator);
        }
        settings
            .presets
            .0
            .iter()
            .filter(|name| !name.is_empty())
            .try_for_each(|name| all.add_preset(name))?;
        Ok(all)
    }

    /// The indicators of one preset alone, under the same settings.
    pub fn of_preset(&self, name: &str) -> Result<Self, SettingsError> {
        let mut all = Self { list: Vec::new(), ..*self };
        all.add_preset(name).map(|()| all)
    }

    pub fn named(&self, name: &str) -> Option<&Indicator> {
        self.list.iter().find(|indicator| indicator.name == name)
    }

    fn add_preset(&mut self, name: &str) -> Result<(), SettingsError> {
        let (preset, text) = presets::find(name, self.step)?;
        let mut document: Table = text.parse().expect("a preset is TOML");
        let tables: Option<Vec<Table>> = document.remove("indicator").and_then(|list| list.try_into().ok());
        for table in tables.expect("a preset lists indicators") {
            let indicator = Indicator::new(table, self.step, Some(preset)).map_err(SettingsError)?;
            if self.named(&indicator.name).is_none() {
                self.list.push(indicator);
            }
        }
        Ok(())
    }
}

impl Indicator {
    fn new(mut table: Table, step: i64, preset: Option<&'static str>) -> Result<Self, String> {
        let Some(Value::String(name)) = table.remove("name") else {
            return Err("each [[indicator]] needs a name, such as name = \"checkout:error_ratio\"".into());
        };
        let is_legal = |c: char| !c.is_control() && !"{}\"\\".contains(c);
        if !(1..=MAX_NAME_BYTES).contains(&name.len()) || !name.chars().all(is_legal) {
            let start = &name[..name.floor_char_boundary(MAX_NAME_BYTES)];
            return Err(format!(
                "an indicator is named {start:?}, but a name is 1 to {MAX_NAME_BYTES} bytes, with no brace, quote or backslash"
            ));
        }
        let Some(Value::String(text)) = table.remove("expr") else {
            return Err(format!(
                "the indicator {name:?} needs an expr, such as expr = 'sum(rate(requests_total[2m]))'"
            ));
        };
        let expression = Expression::parse(&text)
            .map_err(|why| format!("in the expr of the indicator {name:?}: {why}"))?;
        let id = xxh3_64(format!("{name}\n{step}\n{}", expression.canonical).as_bytes());
        Ok(Self { name, expression, id, step: step as u32, preset, settings: table })
    }
}

/// The name in a key such as `name{label="value"}`.
pub fn name_in(key: &str) -> &str {
    key.split_once('{').map_or(key, |(name, _)| name)
}
