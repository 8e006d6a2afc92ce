//! Notices settings under which no problem could open, or each series would page on its own.

use super::{Witness, naming};
use crate::engine::Event;
use crate::stored::current::problems::Part;

/// What the series seen so far show of the `problem.*` settings.
#[derive(Default)]
pub struct Coverage {
    has_series: bool,
    has_opener: bool,
    has_entity: bool,
    /// The names of `problem.within` that an opener has had.
    scopes: Vec<String>,
}

impl Witness {
    /// Adds an event's series to the coverage.
    pub fn survey(&self, event: &Event<'_>, coverage: &mut Coverage) {
        coverage.has_series = true;
        if self.part(&event.key) == Part::Explains {
            return;
        }
        let labels = event.labels().unwrap_or_else(|| naming::labels_in(&event.key).into());
        coverage.has_opener = true;
        coverage.has_entity |= naming::entity(&self.grouping, &event.key, false, &labels).is_some();
        for (name, _) in naming::scope(&self.grouping, &labels) {
            if !coverage.scopes.contains(&name) {
                coverage.scopes.push(name);
            }
        }
    }

    pub fn warnings(&self, coverage: &Coverage) -> Vec<String> {
        if !coverage.has_opener {
            let warning = "no series can open a problem, so nothing would page; check problem.opened_by and the indicators";
            return coverage.has_series.then(|| warning.into()).into_iter().collect();
        }
        let lacking = |what: String| format!("no series that can open a problem has {what}");
        let unnamed = (self.grouping.by.is_some() && !coverage.has_entity)
            .then(|| lacking("a label of problem.by, so each is an entity of its own".into()));
        let unused = self.grouping.within.iter().filter(|name| !coverage.scopes.contains(name));
        unnamed
            .into_iter()
            .chain(unused.map(|name| lacking(format!("the label {name:?} of problem.within"))))
            .collect()
    }
}
