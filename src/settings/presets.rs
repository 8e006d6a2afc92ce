//! The built-in lists of indicators.
//!
//! In their files, a line `#: $term = text` defines a term. `$step` is the step, and `$range` and `$silence` follow
//! from it.

use super::document::SettingsError;
use crate::span::DAY;
use crate::time::MINUTE;

const FILES: [(&str, &str); 2] =
    [("services", include_str!("presets/services.toml")), ("hosts", include_str!("presets/hosts.toml"))];

/// A preset's range, in steps. A rate needs two samples, and four steps leave room for one that is missed.
const STEPS_OF_A_RANGE: i64 = 4;
const STEPS_OF_A_SILENCE: i64 = 10;
const SHORTEST_SILENCE: i64 = 5 * MINUTE;

pub fn names() -> [&'static str; 2] {
    FILES.map(|(name, _)| name)
}

/// The preset's name, and its text as a settings file for this step.
pub fn find(name: &str, step: i64) -> Result<(&'static str, String), SettingsError> {
    let Some((name, file)) = FILES.into_iter().find(|&(known, _)| known == name) else {
        return Err(SettingsError(format!(
            "indicators.presets has {name:?}, but the presets are {}",
            names().join(" and ")
        )));
    };
    let spelt = |millis| String::from(crate::span::Span::from_millis(millis));
    let range = spelt(DAY.min(STEPS_OF_A_RANGE * step));
    let silence = spelt(SHORTEST_SILENCE.max(STEPS_OF_A_SILENCE * step));
    let step = spelt(step);
    let (mut terms, mut text) =
        (vec![("$step", step.as_str()), ("$range", range.as_str()), ("$silence", &silence)], String::new());
    for line in file.lines() {
        match line.strip_prefix("#: ").and_then(|definition| definition.split_once(" = ")) {
            Some(term) => terms.push(term),
            None => text.extend([line, "\n"]),
        }
    }
    // The longest first, since one may begin another.
    terms.sort_by_key(|(term, _)| usize::MAX - term.len());
    Ok((name, terms.into_iter().fold(text, |text, (term, meaning)| text.replace(term, meaning))))
}
