//! The committed problems, on the one instance that joins the evidence.

use std::collections::{BTreeMap, HashSet};
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Board, lock};
use crate::engine::problems::{Id, MAX_CLOSED};
use crate::web::problem::Case;
use crate::web::search::Search;
use crate::web::views::key_hash;

/// The most series of open problems that have their charts kept. The most telling come first.
const MAX_SUSPECTED_KEYS: usize = 16_000;

/// The committed problems, by id.
pub struct Register {
    /// The worker that joins.
    pub worker: usize,
    entries: BTreeMap<Id, Arc<CommittedProblem>>,
}

struct CommittedProblem {
    case: Case,
    /// The text that a search looks in. It is built by the first search.
    text: OnceLock<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ProblemState {
    Open,
    Closed,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct ProblemRows {
    pub matches: usize,
    pub rows: Vec<Value>,
    /// Whether any instance that answered has the problems. None does while they move to another instance.
    pub known: bool,
    /// Whether earlier closed problems may have made way for these.
    pub forgets: bool,
}

impl Register {
    pub fn new(worker: usize) -> Self {
        Self { worker, entries: BTreeMap::new() }
    }

    /// Adds or replaces a problem. `None` removes one that is no longer kept.
    pub fn enter(&mut self, id: Id, case: Option<Case>) {
        match case {
            Some(case) => self.entries.insert(id, Arc::new(CommittedProblem { case, text: OnceLock::new() })),
            None => self.entries.remove(&id),
        };
    }
}

impl Board {
    /// The problems that match a search. The open ones come first, and then the latest.
    pub fn problems(&self, search: &str, stage: Option<ProblemState>, limit: usize) -> ProblemRows {
        let Some(mut entries) = self.entries() else { return ProblemRows::default() };
        let forgets = entries.iter().filter(|entry| !entry.case.is_open()).count() >= MAX_CLOSED;
        let (is_blank, search) = (search.is_empty(), Search::new(search));
        entries.retain(|entry| {
            stage.is_none_or(|stage| entry.case.is_open() == (stage == ProblemState::Open))
                && (is_blank || search.finds(entry.text.get_or_init(|| entry.case.text()), ""))
        });
        entries.sort_unstable_by(|one, other| other.case.rank().cmp(&one.case.rank()));
        let rows = entries.iter().take(limit).map(|entry| entry.case.row()).collect();
        ProblemRows { matches: entries.len(), rows, known: true, forgets }
    }

    /// The problem of this name, as one row with more detail than its record has.
    pub fn problem(&self, name: &str) -> ProblemRows {
        let Some(entries) = self.entries() else { return ProblemRows::default() };
        let rows: Vec<_> =
            entries.iter().filter(|one| one.case.problem.name == name).map(|one| one.case.detail()).collect();
        ProblemRows { matches: rows.len(), rows, known: true, forgets: false }
    }

    /// The hashes of the open problems' keys. `None` unless this instance has the problems.
    pub fn suspected_keys(&self) -> Option<Vec<u64>> {
        let mut ranked = Vec::new();
        for entry in self.entries()?.iter().filter(|entry| entry.case.is_open()) {
            for (place, suspect) in entry.case.problem.suspects.iter().enumerate() {
                ranked.extend(
                    suspect.series.iter().enumerate().map(|(at, one)| (place + at, key_hash(&one.key))),
                );
            }
        }
        ranked.sort_unstable();
        let mut seen = HashSet::new();
        Some(
            ranked
                .into_iter()
                .map(|(_, key)| key)
                .filter(|&key| seen.insert(key))
                .take(MAX_SUSPECTED_KEYS)
                .collect(),
        )
    }

    /// A copy of the list of problems, so that no commit waits for a search.
    fn entries(&self) -> Option<Vec<Arc<CommittedProblem>>> {
        Some(lock(&self.register).as_ref()?.entries.values().cloned().collect())
    }
}

impl ProblemRows {
    /// Merges the instances' answers. While the problems move, two instances have them, and the one that has come
    /// further is believed.
    pub fn merge(parts: Vec<Self>) -> Self {
        let latest = |part: &Self| part.rows.iter().map(|row| row["at"].as_i64()).max();
        parts.into_iter().max_by_key(|part| (part.known, latest(part))).unwrap_or_default()
    }
}
