//! Problems: each groups all the series that go wrong together. `README.md` in this folder has the rules.
//!
//! Beside each engine, a `witness` notes the few points that may be a fault, as clues. One joiner takes the clues of
//! all partitions, and its `merge` puts them in event time. Each suspicious series is a `lead`. An entity's leads make
//! a candidate, whose `judgement` opens a problem, joins one, or comes to nothing. A problem ranks its `suspects`, and
//! has a `summary`. The `sweep` closes it once all its leads have ended. The state is stored through `shelf`, record by
//! record.

mod coverage;
mod inventory;
mod judgement;
mod lead;
mod merge;
mod naming;
mod shelf;
mod spans;
mod summary;
mod suspects;
mod sweep;
#[cfg(all(test, feature = "kafka"))]
mod tests;
mod witness;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::settings::Settings;
use crate::stats::{TestSettings, candidate};
pub use crate::stored::current::problems::{Bulletin, Clue, Problem, Reading, Suspect, Symptom, Trigger};
use crate::stored::current::problems::{Entity, Lead, News, Part, Scope, Spell};
pub use coverage::Coverage;
use inventory::Inventory;
use lead::Trend;
use merge::ClueMerge;
use shelf::Shelf;
pub use shelf::{Id, Kept};
pub use witness::{WEAKEST_EXPLANATION, Witness};

/// The most leads that an entity keeps of series that can only explain.
const MAX_EXPLAINERS: usize = 32;
pub const MAX_CLOSED: usize = 500;

/// A change to a problem.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Turn {
    Open,
    /// An entity has joined, or the first three suspects have changed.
    Updated,
    /// Only its summary has changed. That gives no record.
    Reworded,
    Closed,
}

/// Joins the clues of all partitions into problems.
///
/// Ids are made of hashes. A scope has its own hash. An entity or a problem has its scope's and its own. A lead has its
/// entity's two, and that of its key.
pub struct Joiner {
    test: TestSettings,
    /// A number that goes into the names of problems, so that no name is used again after a reset.
    pub generation: u64,
    merge: ClueMerge,
    scopes: Shelf<Scope>,
    entities: Shelf<Entity>,
    leads: Shelf<Lead>,
    problems: Shelf<Problem>,
    /// The latest closed problems, for the page.
    closed: Shelf<Problem>,
    inventory: Inventory,
    /// For each partition, the earliest time at which the sweep must look at one of its leads.
    due: BTreeMap<i32, i64>,
    tidied: i64,
    /// The problems that the clues in hand have touched, as they were before. `None` for a new one.
    touched: BTreeMap<Id, Option<Gist>>,
    turns: Vec<(Turn, Problem)>,
}

/// The parts of a problem that are compared to tell whether it has changed.
struct Gist {
    entities: u64,
    first_suspects: Vec<String>,
    summary: String,
}

impl Gist {
    fn of(problem: &Problem) -> Self {
        let first_suspects = problem.suspects.iter().take(3).map(|one| one.entity.clone()).collect();
        Self { entities: problem.entities, first_suspects, summary: problem.summary() }
    }
}

fn lead_id([scope, entity, _]: Id, key: &str) -> Id {
    [scope, entity, xxh3_64(key.as_bytes())]
}

impl std::fmt::Debug for Joiner {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_list().entries(self.open_problems()).finish()
    }
}

impl Joiner {
    pub fn new(settings: &Settings) -> Self {
        Self {
            test: settings.plans.usual().profile.test.clone(),
            generation: 0,
            merge: ClueMerge::default(),
            scopes: Shelf::default(),
            entities: Shelf::default(),
            leads: Shelf::default(),
            problems: Shelf::default(),
            closed: Shelf::default(),
            inventory: Inventory::default(),
            due: BTreeMap::new(),
            tidied: i64::MIN,
            touched: BTreeMap::new(),
            turns: Vec::new(),
        }
    }

    /// Sets the number of partitions to wait for. Call it before `receive`.
    pub fn expect_partitions(&mut self, partitions: usize, now: Instant) {
        self.merge.expect_partitions(partitions, now);
    }

    /// Takes a partition's bulletin. Returns false, and changes nothing, if that is invalid.
    pub fn receive(&mut self, mut bulletin: Bulletin, now: Instant) -> bool {
        if !self.merge.can_take(&bulletin) {
            return false;
        }
        for clue in bulletin.clues.extract_if(.., |clue| matches!(clue.news, News::Present)) {
            self.enrol(&clue);
        }
        self.merge.receive(bulletin, now);
        true
    }

    /// Takes in the clues that need wait no longer, and gives what that and the passage of time have done to problems.
    pub fn advance(&mut self, now: Instant) -> Vec<(Turn, Problem)> {
        let clues = self.merge.release(now);
        self.take_in(&clues, now)
    }

    /// Like `advance`, but takes in every clue that waits. For the end of a file.
    pub fn finish(&mut self, now: Instant) -> Vec<(Turn, Problem)> {
        let clues = self.merge.release_all();
        self.take_in(&clues, now)
    }

    pub fn open_problems(&self) -> impl ExactSizeIterator<Item = &Problem> {
        self.problems.iter().map(|(_, problem)| problem)
    }

    /// The numbers of ledgers, of entities, and of clues that wait.
    pub fn size(&self) -> (usize, usize, usize) {
        (self.scopes.iter().len(), self.entities.iter().len(), self.merge.waiting_clues())
    }

    /// When every partition had last been heard to have nothing left to read.
    pub fn complete_at(&self) -> Option<Instant> {
        self.merge.complete_at()
    }

    /// The event time that the foremost partition's evidence has been joined up to.
    pub fn time(&self, now: Instant) -> Option<i64> {
        let foremost = self.merge.clocks(now).into_iter().max()??;
        Some(self.merge.earliest_waiting().map_or(foremost, |waiting| waiting.min(foremost)))
    }

    /// Processes clues that are in time order, a second at a time, and returns the changes to problems.
    fn take_in(&mut self, clues: &[(i32, Clue)], now: Instant) -> Vec<(Turn, Problem)> {
        let second = |(_, clue): &(i32, Clue)| clue.time.div_euclid(1000);
        for together in clues.chunk_by(|one, next| second(one) == second(next)) {
            let time = together[together.len() - 1].1.time;
            self.sweep(together[0].1.time, now);
            let entities: BTreeSet<_> =
                together.iter().filter_map(|(partition, clue)| self.follow(*partition, clue)).collect();
            self.judge_all(&entities, time);
        }
        self.sweep(self.merge.earliest_waiting().unwrap_or(i64::MAX), now);
        std::mem::take(&mut self.turns)
    }

    /// Judges the entities, and notes how problems changed. The entities go in the order of their hashes, which is
    /// blind to their evidence.
    fn judge_all(&mut self, entities: &BTreeSet<Id>, time: i64) {
        entities.iter().for_each(|&entity| self.judge(entity, time));
        entities.iter().for_each(|&entity| self.explain(entity, time));
        for (id, before) in std::mem::take(&mut self.touched) {
            let Some(problem) = self.problems.get_mut(id) else { continue };
            problem.rank();
            problem.at = problem.at.max(time);
            let now = Gist::of(problem);
            let turn = match before {
                None => Turn::Open,
                Some(then)
                    if (then.entities, &then.first_suspects) != (now.entities, &now.first_suspects) =>
                {
                    Turn::Updated
                }
                Some(then) if then.summary != now.summary => Turn::Reworded,
                Some(_) => continue,
            };
            if let Some(first) = problem.suspects.first().filter(|_| turn == Turn::Open) {
                problem.opener.clone_from(&first.entity);
            }
            problem.is_updated |= turn == Turn::Updated;
            self.turns.push((turn, problem.clone()));
        }
    }

    /// Enters a clue in its series' lead. Gives the entity, if that is to be judged.
    fn follow(&mut self, partition: i32, clue: &Clue) -> Option<Id> {
        if matches!(clue.news, News::Lapsed) {
            self.lapse(partition, clue.time);
            return None;
        }
        let entity = self.enrol(clue);
        let id = lead_id(entity, &clue.key);
        if self.leads.get(id).is_none() {
            if matches!(clue.news, News::Closed { .. }) || !self.make_room(entity, clue) {
                return None;
            }
            self.leads.insert(id, Lead::new(partition, clue));
        }
        let lead = self.leads.get_mut(id)?;
        let (held, trend) = (lead.holds(), lead.follow(partition, clue));
        if let Some(problem) =
            held.filter(|_| lead.holds().is_none()).and_then(|held| self.problems.get_mut([id[0], held, 0]))
        {
            problem.note_ending(lead.ended, lead.outcome);
            problem.at = problem.at.max(clue.time);
        }
        let due = self.due.entry(partition).or_insert(i64::MAX);
        *due = lead.next_look().min(*due);
        if let Some(spell) =
            self.entities.get(entity)?.spell.filter(|spell| lead.problem == Some(spell.problem))
        {
            let (time, step) = (clue.time.max(spell.latest), clue.step);
            let is_unbroken =
                time - spell.latest <= spans::pause(step) && time - spell.began <= spans::longest_spell(step);
            if trend == Trend::Returns || (trend == Trend::GoesOn && is_unbroken) {
                let began = if trend == Trend::Returns { time } else { spell.began };
                self.entities.get_mut(entity)?.spell = Some(Spell { began, latest: time, ..spell });
            }
        }
        Some(entity)
    }

    /// Makes sure that the clue's scope and entity are known, and counts its series among the entity's.
    fn enrol(&mut self, clue: &Clue) -> Id {
        let hash = |seed, text: &String| xxh3_64_with_seed(text.as_bytes(), seed);
        let scope = clue.scope.iter().flat_map(|(name, value)| [name, value]).fold(0, hash);
        let id = [scope, hash(scope, &clue.entity), 0];
        if self.scopes.get([scope, 0, 0]).is_none() {
            self.scopes.insert([scope, 0, 0], Scope { labels: clue.scope.clone(), ..Scope::default() });
        }
        if self.entities.get(id).is_none() {
            let (name, is_host) = (clue.entity.clone(), clue.is_of_host);
            self.entities.insert(id, Entity { name, is_host, ..Entity::default() });
        }
        let (key, life) = (xxh3_64(clue.key.as_bytes()), spans::presence(clue.step));
        let needs_entry = |entity: &Entity| {
            let is_lasting = |&&(_, until): &&(u64, i64)| until > clue.time + life / 2;
            let lasting = || entity.openers.iter().filter(is_lasting);
            lasting().count() < candidate::POOLED_SERIES && lasting().all(|&(known, _)| known != key)
        };
        if clue.part == Part::Opens
            && self.entities.get(id).is_some_and(needs_entry)
            && let Some(Entity { openers, .. }) = self.entities.get_mut(id)
        {
            openers.retain(|&(known, _)| known != key);
            openers.insert(0, (key, clue.time + life));
            openers.truncate(candidate::POOLED_SERIES);
        }
        id
    }

    /// Whether a new lead can be kept. One that only explains may replace the entity's weakest such lead.
    fn make_room(&mut self, entity: Id, clue: &Clue) -> bool {
        let explainers = || self.leads.of_entity(entity).filter(|(_, lead)| lead.part == Part::Explains);
        if clue.part != Part::Explains || explainers().count() < MAX_EXPLAINERS {
            return true;
        }
        let News::Suspicious(reading) = &clue.news else { return false };
        let worth = |lead: &Lead| if lead.is_running(clue.time) { lead.symptom.weight() } else { f64::MIN };
        let least =
            explainers().map(|(id, lead)| (worth(lead), id)).min_by(|one, other| one.0.total_cmp(&other.0));
        least
            .filter(|&(worth, _)| worth < reading.weight())
            .is_some_and(|(_, id)| self.leads.remove(id).is_some())
    }

    /// Borrows a problem to change it, and remembers how it was, so that the change is reported.
    fn touch(&mut self, id: Id) -> Option<&mut Problem> {
        let problem = self.problems.get_mut(id)?;
        self.touched.entry(id).or_insert_with(|| Some(Gist::of(problem)));
        Some(problem)
    }
}
