//! Which series are decided, and which labels name them: `input.include`, `input.exclude`, `input.drop_labels`.

use std::sync::Arc;

use wildmatch::WildMatch;

use crate::engine::indicators::selects_name;
use crate::settings::{Indicators, InputSettings, name_in};

#[derive(Clone, Debug, Default)]
pub struct Selection {
    include: Vec<WildMatch>,
    exclude: Vec<WildMatch>,
    dropped_labels: Vec<WildMatch>,
    /// The indicators, if there are any.
    indicators: Option<Arc<Indicators>>,
}

impl Selection {
    pub fn new(input: &InputSettings) -> Self {
        let [include, exclude, dropped_labels] =
            [&input.include, &input.exclude, &input.drop_labels].map(|texts| {
                texts.0.iter().filter(|text| !text.is_empty()).map(|text| WildMatch::new(text)).collect()
            });
        let indicators = input.feeds_indicators().then(|| Arc::clone(&input.indicators));
        Self { include, exclude, dropped_labels, indicators }
    }

    /// Whether readers give the series' events. With indicators they give all, and the `Feeder` then asks `decides`.
    #[inline]
    pub fn includes(&self, key: &str) -> bool {
        self.indicators.is_some() || self.decides(key)
    }

    #[inline]
    pub fn decides(&self, key: &str) -> bool {
        (self.include.is_empty() || any_matches(&self.include, key)) && !any_matches(&self.exclude, key)
    }

    #[inline]
    pub fn only_feeds(&self, key: &str) -> bool {
        self.indicators.is_some() && !self.decides(key)
    }

    /// Whether a bad point of the series is a loss, and so a dead letter. Otherwise it counts as filtered.
    #[cold]
    pub fn needs(&self, key: &str) -> bool {
        self.decides(key) || self.indicators.as_ref().is_some_and(|all| selects_name(all, name_in(key)))
    }

    /// Whether a series of this name might be decided, or feed an indicator.
    pub fn may_need_name(&self, name: &str) -> bool {
        let key = format!("{name}{{");
        let may_match = |pattern: &WildMatch| {
            let text = pattern.to_string();
            let fixed = text.split(['*', '?']).next().unwrap_or_default();
            (fixed.len() < text.len() && key.starts_with(fixed))
                || fixed.starts_with(&key)
                || pattern.matches(name)
        };
        self.include.is_empty()
            || self.include.iter().any(may_match)
            || self.indicators.as_ref().is_some_and(|all| selects_name(all, name))
    }

    pub fn keeps_label(&self, name: &str) -> bool {
        !any_matches(&self.dropped_labels, name)
    }
}

#[inline]
fn any_matches(patterns: &[WildMatch], text: &str) -> bool {
    patterns.iter().any(|pattern| pattern.matches(text))
}
