//! What becomes of an entity that looks wrong: it joins a problem, opens one, or is a near miss.

use xxhash_rust::xxh3::xxh3_64;

use super::shelf::Id;
use super::{Joiner, Problem, lead_id, spans};
use crate::stats::Balance;
use crate::stats::candidate::{self, POOLED_SERIES, USUAL_NEAR_MISSES};
use crate::stored::current::problems::{Lead, Outcome, Spell, Trigger};
use crate::time::MINUTE;

/// The pooled log odds from which an entity becomes a suspect, if it has no series that could open a problem.
const BYSTANDER_ODDS: f64 = 2.2;
/// How many `stirrings` raise the bar for suspects as much as one near miss raises that for pages. A wrong suspect
/// costs less than a false page.
const STIRRINGS_A_NEAR_MISS: f64 = 4.0;

/// An entity's evidence that is in no problem yet.
#[derive(Clone, Copy)]
struct Candidate {
    log_odds: f64,
    /// The entity's strongest lead, with that lead's start and step.
    lead: Id,
    started: i64,
    step: i64,
    /// When the fault became visible. For a silence, that is long before we detect it.
    moment: i64,
}

impl Joiner {
    /// Decides what an entity's fresh evidence does: it joins a problem, opens one, or counts as a near miss.
    pub(super) fn judge(&mut self, entity: Id, time: i64) {
        let Some(candidate) = self.candidate(entity, time, 0.0) else { return };
        if let Some(problem) = self.problem_for(entity, candidate) {
            return self.join(entity, problem, candidate, time);
        }
        let (scope, span) = ([entity[0], 0, 0], spans::youth(candidate.step));
        let (Some(all), Some(own)) = (self.scopes.get(scope), self.entities.get(entity)) else { return };
        let own_misses = own.near_misses.at(time, span);
        let crowding = candidate::crowding(all.near_misses.at(time, span).max(own_misses));
        let discounted = self.candidate(entity, time, crowding);
        let Some((scope, own)) = self.scopes.get_mut(scope).zip(self.entities.get_mut(entity)) else {
            return;
        };
        if let Some(clfdr) = discounted.map(|candidate| candidate::clfdr_of(candidate.log_odds))
            && let Some(balance) = scope.ledger.decide(&self.test, clfdr)
        {
            scope.near_misses.excuse(time, span);
            return self.open(entity, candidate, (clfdr, balance), time);
        }
        // One noisy entity must not raise the bar for all.
        if own.near_misses.add(time, span) && own_misses < USUAL_NEAR_MISSES {
            scope.near_misses.add(time, span);
        }
        own.near_misses.prolong(time);
    }

    /// Brings the entity's problems up to date with its leads, and makes it a suspect of one that it may explain.
    pub(super) fn explain(&mut self, entity: Id, time: i64) {
        let young = self.problems.of_scope(entity).filter(|(_, problem)| time <= problem.young_until);
        for problem in young.map(|(id, _)| id).collect::<Vec<_>>() {
            if self.is_bystander(entity, problem) {
                self.enter(entity, problem, false);
            }
        }
        let problems = self.entities.get(entity).map(|one| one.problems.clone()).unwrap_or_default();
        problems.into_iter().for_each(|(number, _)| self.gather(entity, [entity[0], number, 0]));
        let is_new =
            |lead: &Lead| lead.problem.is_none() && time - lead.symptom.started < spans::window(lead.step);
        if self.explaining_odds(entity, 0.0, is_new) >= BYSTANDER_ODDS
            && let Some(scope) = self.scopes.get_mut([entity[0], 0, 0])
        {
            scope.stirrings.add(time, MINUTE);
        }
    }

    /// The entity's fresh evidence, discounted by `crowding`. `None` unless a fault is more likely than not.
    fn candidate(&self, entity: Id, time: i64, crowding: f64) -> Option<Candidate> {
        let leads = self.leads.of_entity(entity).map(|(_, lead)| lead);
        let fresh = leads.filter(|lead| lead.is_fresh() && lead.has_lasted(time));
        let mut leads: Vec<_> = fresh.filter_map(|lead| Some((lead.log_odds(time)?, lead))).collect();
        leads.sort_by(|one, other| other.0.total_cmp(&one.0));
        let pooled: Vec<_> =
            leads.iter().filter(|(_, lead)| lead.is_pooled()).map(|&(odds, _)| odds).collect();
        let known = self.entities.get(entity)?.openers.iter().filter(|&&(_, until)| until > time).count();
        let first = leads.iter().find(|(_, lead)| lead.is_pooled());
        let is_lasting =
            first.is_some_and(|(_, lead)| lead.latest - lead.symptom.started >= spans::blip(lead.step));
        let worth = |&(odds, lead): &(f64, &Lead)| match lead {
            // A silence is certain.
            _ if lead.is_silent => f64::INFINITY,
            _ if lead.is_pooled() => candidate::pool(&pooled, known.max(pooled.len()), crowding, is_lasting),
            _ => candidate::pool(&[odds], 1, crowding, true),
        };
        let best =
            leads.iter().rev().map(|one| (worth(one), one.1)).max_by(|one, other| one.0.total_cmp(&other.0));
        let (log_odds, lead) = best.filter(|&(odds, _)| odds >= 0.0)?;
        let started = lead.symptom.started;
        let moment = if lead.is_silent { started } else { started.max(time - lead.after) };
        Some(Candidate {
            log_odds,
            lead: lead_id(entity, &lead.symptom.key),
            started,
            step: lead.step,
            moment,
        })
    }

    /// The problem that a candidate joins: that of the entity's present spell, or else the oldest that was still taking
    /// entities when the candidate went wrong.
    fn problem_for(&self, entity: Id, candidate: Candidate) -> Option<Id> {
        let goes_on = |spell: &Spell| candidate.started - spell.latest <= spans::pause(candidate.step);
        let spell =
            self.entities.get(entity)?.spell.filter(goes_on).map(|spell| [entity[0], spell.problem, 0]);
        spell.filter(|&id| self.problems.get(id).is_some()).or_else(|| {
            let young = self.problems.of_scope(entity).filter(|(_, problem)| {
                [candidate.started, candidate.moment]
                    .iter()
                    .any(|&time| problem.was_young_at(time, candidate.step))
            });
            young.min_by_key(|(_, problem)| problem.started).map(|(id, _)| id)
        })
    }

    /// Opens a problem for the candidate, and adds the other entities that belong in it.
    fn open(&mut self, entity: Id, candidate: Candidate, (clfdr, balance): (f64, Balance), time: i64) {
        let seed = [entity[1], time.cast_unsigned(), candidate.started.cast_unsigned(), self.generation];
        let number = xxh3_64(seed.map(u64::to_le_bytes).as_flattened());
        let id = [entity[0], number, 0];
        let day = jiff::Timestamp::from_millisecond(time).unwrap_or_default().strftime("%Y%m%d");
        let youth = spans::youth(candidate.step);
        let lead = self.leads.get(candidate.lead);
        let trigger = Trigger {
            at: time,
            entity: self.entities.get(entity).map(|own| own.name.clone()).unwrap_or_default(),
            key: lead.map(|lead| lead.symptom.key.clone()).unwrap_or_default(),
            is_silence: lead.is_some_and(|lead| lead.is_silent),
            is_pooled: lead.is_some_and(Lead::is_pooled),
            alpha: self.test.alpha,
        };
        let problem = Problem {
            name: format!("{day}-{:012x}", number >> 16),
            labels: self.scopes.get([entity[0], 0, 0]).map(|scope| scope.labels.clone()).unwrap_or_default(),
            opener: String::new(),
            trigger,
            is_updated: false,
            at: time,
            started: candidate.started,
            step: candidate.step,
            young_until: candidate.moment + youth,
            young_at_most: candidate.moment + 2 * youth,
            ending: None,
            suspects: Vec::new(),
            entities: 0,
            affected: 0,
            incidents: 0,
            clfdr,
            capacity: balance.capacity,
            estimated_fdr: balance.estimated_fdr.unwrap_or(clfdr),
        };
        // A late copy of the clue that opened a problem joins that same problem.
        if self.problems.get(id).is_none() {
            self.problems.insert(id, problem);
            self.closed.remove(id);
            self.touched.insert(id, None);
        }
        self.join(entity, id, candidate, time);
        // Others may have been wrong already, but not clearly enough.
        let mut others: Vec<_> =
            self.leads.of_scope(entity).map(|([scope, own, _], _)| [scope, own, 0]).collect();
        others.dedup();
        for other in others {
            let candidate = self.candidate(other, time, 0.0);
            match candidate.filter(|&candidate| self.problem_for(other, candidate) == Some(id)) {
                Some(candidate) => self.join(other, id, candidate, time),
                None if self.is_bystander(other, id) => {
                    self.enter(other, id, false);
                    self.gather(other, id);
                }
                None => {}
            }
        }
    }

    /// Adds an entity and its faulty leads to a problem.
    fn join(&mut self, entity: Id, id: Id, candidate: Candidate, time: i64) {
        let is_wrong = |lead: &Lead| lead.is_fresh() && lead.log_odds(time).is_some_and(|odds| odds >= 0.0);
        let wrong = self.leads.of_entity(entity).filter(|(_, lead)| is_wrong(lead));
        let wrong: Vec<_> =
            wrong.map(|(id, lead)| (id, lead.holds().zip(lead.escalation), lead.symptom.started)).collect();
        let Some(problem) = self.touch(id) else { return };
        problem.started = wrong.iter().map(|&(.., started)| started).fold(problem.started, i64::min);
        if candidate.moment <= problem.young_until {
            let until = candidate.moment + spans::youth(problem.step);
            problem.young_until = until.min(problem.young_at_most).max(problem.young_until);
        }
        for (lead, earlier, _) in wrong {
            let earlier = earlier.filter(|&(number, _)| number != id[1]);
            if let Some(lead) = self.leads.get_mut(lead) {
                lead.claim(id[1]);
                // The sweep must also see whether anything still holds the earlier problem.
                let due = self.due.entry(lead.partition).or_insert(i64::MAX);
                *due = if earlier.is_some() { i64::MIN } else { lead.next_look().min(*due) };
            }
            if let Some((number, (ended, outcome))) = earlier
                && let Some(earlier) = self.problems.get_mut([id[0], number, 0])
            {
                earlier.note_ending(ended, outcome);
                earlier.at = earlier.at.max(time);
            }
        }
        if let Some(own) = self.entities.get_mut(entity) {
            let began = own.spell.filter(|spell| spell.problem == id[1]).map_or(time, |spell| spell.began);
            own.spell = Some(Spell { problem: id[1], began, latest: time });
            own.near_misses.excuse(time, spans::youth(candidate.step));
        }
        self.enter(entity, id, true);
        self.gather(entity, id);
    }

    /// Counts the entity in the problem, once.
    fn enter(&mut self, entity: Id, id: Id, is_affected: bool) {
        let Some(own) = self.entities.get(entity) else { return };
        let was_affected = own.problems.iter().find(|&&(number, _)| number == id[1]).map(|&(_, was)| was);
        if was_affected >= Some(is_affected) {
            return;
        }
        if let Some(own) = self.entities.get_mut(entity) {
            own.problems
                .retain(|&(number, _)| number != id[1] && self.problems.get([id[0], number, 0]).is_some());
            own.problems.push((id[1], is_affected));
        }
        if let Some(problem) = self.touch(id) {
            problem.entities += u64::from(was_affected.is_none());
            problem.affected += u64::from(is_affected);
        }
    }

    /// Whether the entity's explaining series went wrong as the problem began, and more clearly than is usual in its
    /// scope.
    fn is_bystander(&self, entity: Id, id: Id) -> bool {
        let Some((problem, scope)) = self.problems.get(id).zip(self.scopes.get([id[0], 0, 0])) else {
            return false;
        };
        let crowding =
            candidate::crowding(scope.stirrings.at(problem.started, MINUTE) / STIRRINGS_A_NEAR_MISS);
        let coincides = |lead: &Lead| {
            let apart = (lead.symptom.started - problem.started).abs();
            problem.is_explained_by(lead) && apart <= spans::youth(lead.step.max(problem.step))
        };
        self.explaining_odds(entity, crowding, coincides) >= BYSTANDER_ODDS
    }

    /// The pooled log odds of the entity's leads that can only explain, and that pass `counts`.
    fn explaining_odds(&self, entity: Id, crowding: f64, counts: impl Fn(&Lead) -> bool) -> f64 {
        let leads = self.leads.of_entity(entity).filter(|(_, lead)| !lead.symptom.can_open && counts(lead));
        let mut highest: Vec<_> = leads.map(|(_, lead)| lead.symptom.worst.log_odds).collect();
        highest.sort_by(|one, other| other.total_cmp(one));
        candidate::pool(&highest, POOLED_SERIES, crowding, true)
    }

    /// Copies the symptoms of the entity's leads into its entry among the problem's suspects.
    fn gather(&mut self, entity: Id, id: Id) {
        let Some(problem) = self.problems.get(id) else { return };
        let is_ours = |lead: &Lead| {
            (lead.problem == Some(id[1]) && lead.escalation.is_none()) || problem.is_explained_by(lead)
        };
        let ours: Vec<_> =
            self.leads.of_entity(entity).filter(|(_, lead)| is_ours(lead)).map(|(id, _)| id).collect();
        let (mut symptoms, mut incidents) = (Vec::new(), 0);
        for lead in ours {
            if self.leads.get(lead).is_some_and(|lead| lead.problem.is_none() || lead.uncounted > 0)
                && let Some(lead) = self.leads.get_mut(lead)
            {
                lead.problem = Some(id[1]);
                incidents += u64::from(std::mem::take(&mut lead.uncounted));
            }
            symptoms.extend(self.leads.get(lead).map(|lead| lead.symptom.clone()));
        }
        let own = self.entities.get(entity).map(|own| (own.name.clone(), own.is_host));
        if let Some((name, is_host)) = own.filter(|_| !symptoms.is_empty())
            && let Some(problem) = self.touch(id)
        {
            problem.incidents += incidents;
            problem.show(name, is_host, symptoms);
        }
    }
}

impl Problem {
    /// Whether the problem was taking entities at `time`. A series that is slower than the problem's gets up to a step
    /// more.
    fn was_young_at(&self, time: i64, step: i64) -> bool {
        let slack = (step - self.step).clamp(0, spans::youth(step));
        (self.started - spans::youth(self.step)..=self.young_until + slack).contains(&time)
    }

    /// Whether an explaining lead that is in no problem was wrong while this problem was taking entities.
    fn is_explained_by(&self, lead: &Lead) -> bool {
        !lead.symptom.can_open
            && lead.problem.is_none()
            && lead.symptom.started <= self.young_until
            && (lead.is_silent || lead.ended >= self.started - lead.step)
            && lead.symptom.worst.log_odds > 0.0
    }

    /// Records how a lead ended. The latest ending becomes the problem's.
    pub(super) fn note_ending(&mut self, ended: i64, outcome: Outcome) {
        if self.ending.is_none_or(|(last, _)| ended >= last) {
            self.ending = Some((ended.max(self.started), outcome));
        }
    }
}
