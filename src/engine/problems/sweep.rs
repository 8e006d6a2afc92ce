//! What event time does to problems: leads expire, problems close, and idle entities are forgotten.
//!
//! A lead goes by its own partition's watermark. So a partition that is behind, or dead, closes nothing too soon.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use super::shelf::Id;
use super::{Joiner, MAX_CLOSED, Problem, Turn};
use crate::stored::current::problems::{Entity, NearMisses, Outcome, Scope};
use crate::time::MINUTE;

const BETWEEN_TIDYINGS: i64 = 60 * MINUTE;
/// The count of near misses under which an idle entity is forgotten.
const FEW_NEAR_MISSES: f64 = 0.5;

impl Joiner {
    /// Applies the passage of event time, up to `limit`. All clues before that must have been taken in.
    pub(super) fn sweep(&mut self, limit: i64, now: Instant) {
        let clocks = self.merge.clocks(now);
        let clock = |partition: i32| {
            // A partition that no longer exists goes by the latest.
            let own =
                clocks.get(partition as usize).copied().unwrap_or_else(|| clocks.iter().max().copied()?);
            own.map_or(i64::MIN, |time| time.min(limit))
        };
        if self.due.iter().any(|(&partition, &due)| due <= clock(partition)) {
            self.look_at_leads(clock);
        }
        let time = clocks.iter().flatten().min().map_or(i64::MIN, |&time| time.min(limit));
        if time.saturating_sub(self.tidied) > BETWEEN_TIDYINGS {
            self.tidy(time);
        }
    }

    /// Marks the partition's open incidents as unconfirmed, after it has been restored.
    pub(super) fn lapse(&mut self, partition: i32, time: i64) {
        let open =
            self.leads.iter().filter(|(_, lead)| lead.partition == partition && lead.has_open_incident);
        for id in open.map(|(id, _)| id).collect::<Vec<_>>() {
            self.leads.get_mut(id).into_iter().for_each(|lead| lead.lapse(time));
        }
        self.due.insert(partition, i64::MIN);
    }

    /// Takes the near misses of `other` where they are later and more, and nothing of its problems or ledgers.
    pub fn learn_from(&mut self, other: &Self) {
        let take = |own: &mut NearMisses, theirs: NearMisses| {
            if theirs.latest > own.latest && theirs.count >= own.count {
                *own = theirs;
            }
        };
        for (id, scope) in other.scopes.iter() {
            let mut own = self
                .scopes
                .remove(id)
                .unwrap_or_else(|| Scope { labels: scope.labels.clone(), ..Scope::default() });
            take(&mut own.near_misses, scope.near_misses);
            take(&mut own.stirrings, scope.stirrings);
            self.scopes.insert(id, own);
        }
        for (id, entity) in other.entities.iter() {
            let new = || Entity { name: entity.name.clone(), is_host: entity.is_host, ..Entity::default() };
            let mut own = self.entities.remove(id).unwrap_or_else(new);
            take(&mut own.near_misses, entity.near_misses);
            if own.spell.is_none() {
                own.openers.clone_from(&entity.openers);
            }
            self.entities.insert(id, own);
        }
    }

    /// Closes every problem, for when the state is to be dropped.
    pub fn abandon(self) -> Vec<Problem> {
        let forgotten =
            |problem: &Problem| Problem { ending: Some((problem.at, Outcome::Forgotten)), ..problem.clone() };
        self.open_problems().map(forgotten).collect()
    }

    /// Handles each lead whose time has come: it is judged, releases its problem, or is dropped.
    fn look_at_leads(&mut self, clock: impl Fn(i32) -> i64) {
        let due = self.leads.iter().filter(|(_, lead)| lead.next_look() <= clock(lead.partition));
        let mut ripe = BTreeMap::<i64, BTreeSet<Id>>::new();
        for (id, time) in due.map(|(id, lead)| (id, lead.next_look())).collect::<Vec<_>>() {
            let Some(lead) = self.leads.get_mut(id) else { continue };
            if lead.has_open_incident {
                ripe.entry(time).or_default().insert([id[0], id[1], 0]);
                continue;
            }
            let problem = lead.problem.filter(|_| lead.symptom.can_open);
            if let Some(problem) = problem.and_then(|number| self.problems.get_mut([id[0], number, 0])) {
                problem
                    .note_ending(lead.ended, if lead.has_lapsed { Outcome::Forgotten } else { lead.outcome });
                problem.at = problem.at.max(time);
            }
            match problem {
                Some(_) if lead.holds().is_some() => lead.let_go(),
                // Keep the lead, so that the rest of its fault opens no problem.
                Some(_) if lead.ended + lead.quiet > time => lead.until = lead.ended + lead.quiet,
                _ => drop(self.leads.remove(id)),
            }
        }
        ripe.iter().for_each(|(&time, entities)| self.judge_all(entities, time));
        self.close_what_nothing_holds();
    }

    fn close_what_nothing_holds(&mut self) {
        let mut held = BTreeSet::new();
        self.due.clear();
        for (id, lead) in self.leads.iter() {
            held.extend(lead.holds().map(|number| [id[0], number, 0]));
            let due = self.due.entry(lead.partition).or_insert(i64::MAX);
            *due = lead.next_look().min(*due);
        }
        let over = self.problems.iter().filter(|(id, _)| !held.contains(id)).map(|(id, one)| (one.at, id));
        for (at, id) in over.collect::<BTreeSet<_>>() {
            let Some(mut problem) = self.problems.remove(id) else { continue };
            let (ended, outcome) = problem.ending.unwrap_or((at, Outcome::Forgotten));
            (problem.at, problem.ending) = (at.max(ended), Some((ended, outcome)));
            self.closed.insert(id, problem.clone());
            self.turns.push((Turn::Closed, problem));
            if self.closed.iter().len() > MAX_CLOSED
                && let Some((_, oldest)) = self.closed.iter().map(|(id, one)| (one.at, id)).min()
            {
                self.closed.remove(oldest);
            }
        }
    }

    /// Forgets idle entities and unused scopes.
    fn tidy(&mut self, time: i64) {
        self.tidied = time;
        let idle = self.entities.iter().filter(|&(id, entity)| {
            entity.openers.iter().all(|&(_, until)| until <= time)
                && entity.near_misses.at(time, 0) < FEW_NEAR_MISSES
                && entity.problems.iter().all(|&(number, _)| self.problems.get([id[0], number, 0]).is_none())
                && self.leads.of_entity(id).next().is_none()
        });
        for id in idle.map(|(id, _)| id).collect::<Vec<_>>() {
            self.entities.remove(id);
        }
        // A ledger that has paged is kept.
        let unused = self.scopes.iter().filter(|&(id, scope)| {
            self.entities.of_scope(id).next().is_none()
                && scope.ledger.rule.as_ref().is_none_or(|rule| rule.discoveries == 0)
        });
        for id in unused.map(|(id, _)| id).collect::<Vec<_>>() {
            self.scopes.remove(id);
        }
    }
}
