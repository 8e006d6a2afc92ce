//! The `problem.*` settings.

use serde::{Deserialize, Serialize, Serializer};
use wildmatch::WildMatch;

use super::values::Texts;
use crate::stats::Delay;

const MAX_LABEL_NAMES: usize = 32;
const MAX_WITHIN: usize = 8;
const MAX_NAME_BYTES: usize = 256;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ProblemSettings {
    #[serde(serialize_with = "word_or_list")]
    by: Texts,
    within: Texts,
    #[serde(serialize_with = "word_or_list")]
    opened_by: Texts,
    /// The default `problem.after`. Each key's own is in its profile.
    after: Delay,
}

impl Default for ProblemSettings {
    fn default() -> Self {
        let auto = || Texts(vec!["auto".into()]);
        Self { by: auto(), within: Texts::default(), opened_by: auto(), after: Delay::default() }
    }
}

fn word_or_list<S: Serializer>(texts: &Texts, serializer: S) -> Result<S::Ok, S::Error> {
    match &texts.0[..] {
        [word] if word == "auto" || word == "off" => word.serialize(serializer),
        list => list.serialize(serializer),
    }
}

/// How series are grouped into problems, if problems are on.
#[derive(Debug)]
pub struct ProblemGrouping {
    /// The labels that name an entity. `None` for the usual names.
    pub by: Option<Vec<String>>,
    pub within: Vec<String>,
    pub openers: Openers,
}

/// Which series can open a problem.
#[derive(Debug)]
pub enum Openers {
    Indicators,
    All,
    Matching(Vec<WildMatch>),
}

impl ProblemSettings {
    /// Validates the settings, and returns the grouping. `None` if problems are off.
    pub(super) fn grouping(
        &self,
        has_indicators: bool,
        has_topic: bool,
    ) -> Result<Option<ProblemGrouping>, String> {
        let [by, within, opened_by] = [&self.by, &self.within, &self.opened_by]
            .map(|texts| texts.0.iter().filter(|text| !text.is_empty()).cloned().collect::<Vec<_>>());
        if by.is_empty() || by == ["off"] {
            return Ok(None);
        }
        if by == ["auto"] && !has_indicators {
            let is_wanted =
                has_topic || !within.is_empty() || opened_by != ["auto"] || self.after != Delay::default();
            return if is_wanted {
                Err(format!("a setting for problems is given, but {PROBLEMS_OFF}"))
            } else {
                Ok(None)
            };
        }
        if by.len() > MAX_LABEL_NAMES
            || within.len() > MAX_WITHIN
            || within.iter().any(|name| name.len() > MAX_NAME_BYTES)
        {
            return Err(format!(
                "problem.by takes at most {MAX_LABEL_NAMES} names, and problem.within {MAX_WITHIN} of up to \
                 {MAX_NAME_BYTES} bytes"
            ));
        }
        let openers = match &opened_by[..] {
            [] => {
                return Err("problem.opened_by is empty, so nothing could page; leave it out for auto".into());
            }
            [word] if word == "auto" && has_indicators => Openers::Indicators,
            [word] if word == "auto" => Openers::All,
            patterns if patterns.iter().any(|pattern| pattern == "*") => Openers::All,
            patterns => Openers::Matching(patterns.iter().map(|pattern| WildMatch::new(pattern)).collect()),
        };
        Ok(Some(ProblemGrouping { by: (by != ["auto"]).then_some(by), within, openers }))
    }
}

pub const PROBLEMS_OFF: &str = "problems are off. Set indicators.presets, or name the labels of a service or host, as in problem.by=service,host";
