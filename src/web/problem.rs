//! A problem as the page shows it: its record, and the words and units that a record leaves out.

use serde_json::{Value, json};

use super::views::key_hash;
use crate::engine::problems::{Kept, Problem, Turn};
use crate::engine::spell_label;
use crate::format::problem::ProblemRecord;

/// A problem with the state of its latest record.
pub struct Case {
    pub problem: Problem,
    /// The change that its latest record told of.
    pub turn: Turn,
    /// The summary of a problem that was read from a record, from which it cannot be made again.
    pub summary: Option<String>,
}

impl Case {
    pub fn of(Kept { problem, is_open }: Kept<'_>) -> Self {
        let open = if problem.is_updated { Turn::Updated } else { Turn::Open };
        Self { problem: problem.clone(), turn: if is_open { open } else { Turn::Closed }, summary: None }
    }

    pub fn is_open(&self) -> bool {
        self.turn != Turn::Closed
    }

    /// The span of time that its charts show.
    pub fn span(&self) -> std::ops::RangeInclusive<i64> {
        self.problem.started
            ..=self.problem.ending.filter(|_| !self.is_open()).map_or(i64::MAX, |(ended, _)| ended)
    }

    /// The key to sort by, greatest first: open problems by their start, and then closed ones by their close.
    pub fn rank(&self) -> (bool, i64, &str) {
        (
            self.is_open(),
            if self.is_open() { self.problem.started } else { self.problem.at },
            &self.problem.name,
        )
    }

    /// Its record, as it would be written now.
    pub fn row(&self) -> Value {
        let mut record =
            ProblemRecord::of(self.turn, &self.problem).expect("a case has the turn of a record");
        self.summary.iter().for_each(|summary| record.summary.clone_from(summary));
        json!(record)
    }

    /// The row, with what opened the problem, and with words and a unit for each series.
    pub fn detail(&self) -> Value {
        let (mut detail, trigger) = (self.row(), &self.problem.trigger);
        (detail["trigger"], detail["step"]) = (json!(trigger), self.problem.step.into());
        for (place, suspect) in self.problem.suspects.iter().enumerate() {
            for (at, series) in suspect.series.iter().enumerate() {
                let (factor, unit) = series.unit();
                detail["suspects"][place]["series"][at]["shown"] = json!({
                    "id": format!("{:x}", key_hash(&series.key)),
                    "title": suspect.title(series),
                    "finding": series.finding(),
                    "factor": factor,
                    "unit": unit,
                    "only_explains": !series.can_open && self.summary.is_none(),
                });
            }
        }
        detail
    }

    /// All that a search looks in, a line for each thing.
    pub fn text(&self) -> String {
        let problem = &self.problem;
        let mut text = self.summary.clone().unwrap_or_else(|| problem.summary());
        let entities = problem.suspects.iter().map(|suspect| ("entity", &suspect.entity));
        let labels = problem.labels.iter().map(|(name, value)| (name.as_str(), value));
        for (name, value) in labels.chain(entities).chain([("problem", &problem.name)]) {
            text.push('\n');
            spell_label(name, value, &mut text);
        }
        text.extend(self.keys().flat_map(|key| ["\n", key]));
        text
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.problem.suspects.iter().flat_map(|suspect| &suspect.series).map(|series| series.key.as_str())
    }
}
