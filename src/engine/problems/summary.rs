//! A problem's summary in words: who, what, by how much, and since when.

use super::{Problem, Suspect, Symptom, naming};
use crate::settings::name_in;
use crate::wording::{apart, clock_time};

const NAMED_ENTITIES: usize = 3;
const SHOWN_LABELS: usize = 3;

impl Problem {
    /// The problem in one sentence.
    pub fn summary(&self) -> String {
        let Some(first) = self.suspects.first() else { return String::new() };
        let others = self.suspects[1..].iter().filter(|one| one.is_affected()).take(NAMED_ENTITIES);
        let mut names: Vec<_> = others.map(|one| one.entity.clone()).collect();
        let unnamed = self.affected.saturating_sub(names.len() as u64 + 1);
        names.extend((unnamed > 0).then(|| format!("{unnamed} more")));
        let company = match &names[..] {
            [] => String::new(),
            [one] => format!("; {one} is affected too"),
            [most @ .., last] => format!("; {} and {last} are affected too", most.join(", ")),
        };
        on_one_line(&format!("{}, since {}{company}.", first.finding(), clock_time(self.started)))
    }
}

impl Suspect {
    /// The entity's name, and what its most telling series shows.
    pub fn finding(&self) -> String {
        match self.series.first() {
            Some(series) if series.key == self.entity => {
                on_one_line(&format!("{} {}", series.key, series.finding()))
            }
            Some(series) => {
                on_one_line(&format!("{}: {} {}", self.entity, self.title(series), series.finding()))
            }
            None => on_one_line(&self.entity),
        }
    }

    /// The series' name, with the labels that tell it from the entity's others.
    pub fn title(&self, series: &Symptom) -> String {
        let labels = naming::labels_in(&series.key);
        let telling =
            labels.iter().filter(|(name, value)| !naming::is_owner_label(name) && *value != self.entity);
        let shown: Vec<_> =
            telling.take(SHOWN_LABELS).map(|(name, value)| format!("{name}={value}")).collect();
        let name = if labels.is_empty() { &series.key } else { name_in(&series.key) };
        naming::bounded(&if shown.is_empty() {
            name.into()
        } else {
            format!("{name} ({})", shown.join(", "))
        })
    }
}

impl Symptom {
    /// What the series did, as the end of a sentence.
    pub fn finding(&self) -> String {
        let moved = if self.worst.is_up == Some(false) { "fell" } else { "rose" };
        match self.worst.values {
            _ if self.is_silence => "has stopped reporting".into(),
            Some((value, expected)) => {
                let (factor, unit) = self.unit();
                // A forecast of zero is seldom exactly 0.
                let expected = if expected.abs() < 1e-6 * value.abs().min(1.0) { 0.0 } else { expected };
                let [value, expected] = apart(factor * value, factor * expected, 3);
                format!("{moved} to {value}{unit}, where {expected}{unit} was expected")
            }
            None if self.worst.is_up.is_some() => format!("{moved} far beyond chance"),
            None => "is not as chance would have it".into(),
        }
    }

    /// The factor by which to scale the worst value and its forecast, and the unit to print after them. The unit is the
    /// format's, in UCUM, or else the one that Prometheus's conventions put in the name.
    pub fn unit(&self) -> (f64, String) {
        let size = self.worst.values.map_or(0.0, |(value, expected)| value.abs().max(expected.abs()));
        let name = name_in(&self.key);
        let stem =
            ["_total", "_sum", ".sum", ".mean"].iter().fold(name, |name, end| name.trim_end_matches(end));
        let in_name = stem.rsplit(['_', '.', ':']).next().unwrap_or_default();
        let is_rate = self.worst.is_rate || in_name == "traffic";
        let (factor, unit) = match if self.worst.unit.is_empty() { in_name } else { &self.worst.unit } {
            "By" | "bytes" => {
                let power = (1..5).take_while(|&power| size >= 1e3_f64.powi(power)).count();
                (1e-3_f64.powi(power as i32), [" bytes", " kB", " MB", " GB", " TB"][power].into())
            }
            "s" | "seconds" if size < 1.0 && !is_rate => (1e3, " ms".into()),
            "s" | "seconds" => (1.0, " seconds".into()),
            "ms" | "milliseconds" | "millis" => (1.0, " ms".into()),
            "ratio" if !is_rate => (100.0, "%".into()),
            "%" | "percent" => (1.0, "%".into()),
            given if given == self.worst.unit && given != "1" && !given.is_empty() => {
                (1.0, format!(" {}", given.trim_matches(['{', '}'])))
            }
            _ => (1.0, String::new()),
        };
        (factor, if is_rate { unit + " a second" } else { unit })
    }
}

fn on_one_line(text: &str) -> String {
    text.replace(|c: char| c.is_control() || matches!(c, '\u{2028}' | '\u{2029}'), " ")
}
