//! Numbers with a unit, as dashboards format them: `12.5%`, `350 ms`, `1.2 GiB`, `$4`.
//!
//! A dashboard changes the unit with the size, so a column's values are converted to the first unit that it shows.

use std::collections::HashMap;

use super::messages::quoted;

const CURRENCIES: [char; 5] = ['$', '€', '£', '¥', '₹'];
const MAX_UNIT_BYTES: usize = 20;
/// Beyond this many pairs of a column and a dimension, values are left in the base unit.
const MAX_REFERENCES: usize = 100_000;
#[rustfmt::skip]
const DURATIONS: [(&[&str], f64); 9] = [
    (&["ns"], 1e-9), (&["µs", "μs", "us"], 1e-6), (&["ms"], 1e-3), (&["s", "sec", "secs", "second", "seconds"], 1.0),
    (&["min", "mins", "minute", "minutes"], 60.0), (&["h", "hr", "hour", "hours"], 3600.0),
    (&["d", "day", "days"], 86_400.0), (&["week", "weeks"], 604_800.0), (&["year", "years"], 31_536_000.0),
];
#[rustfmt::skip]
const PREFIXES: [(&str, f64); 18] = [
    ("", 1.0), ("Ki", 1024.0), ("Mi", 1_048_576.0), ("Gi", 1_073_741_824.0), ("Ti", 1_099_511_627_776.0),
    ("Pi", 1_125_899_906_842_624.0), ("Mil", 1e6), ("Bil", 1e9), ("Tri", 1e12), ("k", 1e3), ("K", 1e3), ("M", 1e6),
    ("G", 1e9), ("T", 1e12), ("P", 1e15), ("m", 1e-3), ("µ", 1e-6), ("μ", 1e-6),
];
/// What may follow a prefix, before any `/s`.
const BASES: [&str; 17] =
    ["", "%", "B", "b", "bit", "bps", "Bps", "p", "Hz", "W", "Wh", "VA", "V", "A", "J", "°C", "°F"];

/// The unit that each column of a table began with.
#[derive(Default)]
pub struct Units {
    /// For each column and dimension, the size of the first unit seen.
    references: HashMap<(usize, String), f64>,
    /// For each column, its first dimension.
    dimensions: HashMap<usize, String>,
    has_warned: bool,
}

/// A unit as a multiple of its dimension's base unit.
pub struct ScaledUnit {
    dimension: String,
    size: f64,
}

/// The cell's number, and its unit if it has one.
pub fn split(cell: &str) -> (&str, Option<ScaledUnit>) {
    let digits = cell.trim_start_matches(CURRENCIES);
    let currency = &cell[..cell.len() - digits.len()];
    let Some(last) = digits.rfind(|c: char| c.is_ascii_digit()) else { return (cell, None) };
    let (number, rest) = digits.split_at(last + 1);
    let is_word = rest
        .trim_start()
        .starts_with(|c: char| c.is_alphabetic() || "%°".contains(c) || CURRENCIES.contains(&c));
    if !(is_word || (rest.is_empty() && !currency.is_empty())) || rest.len() > MAX_UNIT_BYTES {
        return (cell, None);
    }
    let word = rest.trim();
    // Unless it stands apart, an unknown word is more likely a slip than a unit.
    let is_apart = word.len() < rest.len() || word.starts_with(CURRENCIES);
    match known(word).or(is_apart.then_some((word, 1.0))) {
        Some((dimension, size)) => {
            (number, Some(ScaledUnit { dimension: [currency, dimension].concat(), size }))
        }
        None => (cell, None),
    }
}

fn known(word: &str) -> Option<(&str, f64)> {
    if let Some((_, seconds)) = DURATIONS.iter().find(|(names, _)| names.contains(&word)) {
        return Some(("s", *seconds));
    }
    PREFIXES.iter().find_map(|&(prefix, size)| {
        let base = word.strip_prefix(prefix)?;
        // As in `1.2K req/s`.
        let is_known = base.starts_with(' ') || BASES.contains(&base.split('/').next()?);
        is_known.then_some((base.trim_start(), size))
    })
}

impl Units {
    /// The number in the unit that its column began with.
    pub fn convert(&mut self, (column, name): (usize, &str), number: f64, unit: ScaledUnit) -> f64 {
        let ScaledUnit { dimension, size } = unit;
        // A prefix alone, as in `1.2K`, stands among numbers that have no unit, so it is multiplied out.
        if dimension.is_empty()
            || self.references.len() >= MAX_REFERENCES
                && !self.references.contains_key(&(column, dimension.clone()))
        {
            return number * size;
        }
        let first = self.dimensions.entry(column).or_insert_with(|| dimension.clone());
        if *first != dimension && !std::mem::replace(&mut self.has_warned, true) {
            tracing::warn!(
                "column {} has the units {} and {}, which do not convert. That is right only if they are of different keys",
                quoted(name),
                quoted(first),
                quoted(&dimension)
            );
        }
        let reference = *self.references.entry((column, dimension)).or_insert(size);
        if size == reference { number } else { number * size / reference }
    }
}
