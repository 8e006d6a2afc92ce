//! Which of a partition's points are kept, and where: in `traces`, in `recents` or in `excerpts`.

use std::collections::HashSet;

use super::excerpts::{ExcerptCause, ExcerptIndex, Excerpts, POINTS_BEFORE};
use super::history::PartitionHistory;
use super::recents::{MAX_INDICATOR_RECENTS, MAX_RECENTS};
use super::summary::Decided;
use super::traces::{MAX_TRACES, TRACE_POINTS, TraceId};
use crate::engine::problems::WEAKEST_EXPLANATION;
use crate::engine::state::Charts;
use crate::web::point::ChartPoint;
use crate::web::views::key_hash;

/// An excerpt goes on for this many points from a suspicious one, and from an incident's first.
const AFTER_SUSPICION: u64 = 16;
const AFTER_INCIDENT: u64 = 111;

impl PartitionHistory {
    /// Fits the stores to a share of the instance's bounds, for so many `keys`.
    pub(super) fn share_with(&mut self, sharers: usize, keys: usize) {
        let (traces, was_crowded) = ((MAX_TRACES / sharers).max(1), self.is_crowded);
        (self.sharers, self.is_crowded) = (sharers, was_crowded || keys > traces);
        // Of more keys than there are traces, the first to come are no likelier to be wanted than any other.
        for slot in self.traces.trim(if self.is_crowded == was_crowded { traces } else { 0 }) {
            self.summaries[slot as usize].trace = None;
        }
        // In doublings, since each one moves the log.
        let room =
            |keys: usize, most: usize| (keys.next_power_of_two() * TRACE_POINTS / 2).min(most / sharers);
        self.recents[0].limit_to(room(keys, MAX_RECENTS));
        self.recents[1].limit_to(room(self.census.indicators as usize + 1, MAX_INDICATOR_RECENTS));
    }

    /// Takes a point that the key's summary does not have yet.
    #[inline]
    pub(super) fn keep_point(&mut self, &Decided { slot, ref point, .. }: &Decided) {
        if point.is_discovery() && !point.continues {
            self.take_excerpt(slot, ExcerptCause::Incident, point.seq + AFTER_INCIDENT);
        } else if self.has_problems && (point.is_discovery() || f64::from(point.clfdr) < WEAKEST_EXPLANATION)
        {
            self.take_excerpt(slot, ExcerptCause::Suspicion, point.seq + AFTER_SUSPICION);
        }
        if let Some(place) = self.summaries[slot as usize].excerpt {
            self.follow(place, point);
        }
        let summary = &mut self.summaries[slot as usize];
        summary.recent = self.recents[usize::from(summary.is_indicator)].push(summary, point);
        if let Some(trace) = summary.trace.or_else(|| (!self.is_crowded).then(|| self.open_trace(slot))) {
            self.traces[trace].push(*point);
        }
    }

    /// Traces a key from now on, at the cost of one that nobody has wanted lately.
    pub(super) fn want(&mut self, slot: u32) {
        let trace = self.summaries[slot as usize].trace.unwrap_or_else(|| self.open_trace(slot));
        self.traces[trace].wanted = true;
    }

    /// All that is kept of the key in a slot, in no order.
    pub(super) fn points_of(&self, slot: usize) -> impl Iterator<Item = ChartPoint> {
        let open = self.open.get(&(slot as u32)).into_iter().flat_map(|open| open.incident.landmarks());
        let excerpted = self.excerpted(key_hash(&self.names[slot]), self.summaries[slot].ledger.into());
        excerpted.chain(self.latest_points(slot)).chain(open)
    }

    pub(super) fn excerpted(&self, key: u64, ledger: u64) -> impl Iterator<Item = ChartPoint> {
        let excerpts =
            self.excerpts.iter().filter(move |(_, one)| (one.key, one.ledger.into()) == (key, ledger));
        excerpts.flat_map(|(_, excerpt)| excerpt.points().iter().copied())
    }

    /// An incident of the key has opened or closed.
    pub(super) fn mark_turn(&mut self, slot: u32) {
        let summary = self.summaries[slot as usize];
        match summary.excerpt {
            _ if summary.open.is_some() => drop(self.take_excerpt(slot, ExcerptCause::Incident, 0)),
            Some(place) if self.excerpts[place].cause() == ExcerptCause::Incident => {
                self.refile(place, ExcerptCause::Past)
            }
            _ => {}
        }
    }

    /// Keeps and follows the excerpts of these slots, which are all that open problems name here.
    pub(super) fn mark_suspects(&mut self, slots: &[u32]) {
        let named: HashSet<_> =
            slots.iter().filter_map(|&slot| self.summaries[slot as usize].excerpt).collect();
        let cleared = self
            .excerpts
            .iter()
            .filter(|(place, one)| one.cause() == ExcerptCause::Problem && !named.contains(place));
        for place in Vec::from_iter(cleared.map(|(place, _)| place)) {
            self.excerpts[place].is_suspect = false;
            let key = &self.summaries[self.excerpts[place].slot as usize];
            let is_open = key.excerpt == Some(place) && key.open.is_some();
            self.excerpts.refile(place, if is_open { ExcerptCause::Incident } else { ExcerptCause::Past });
        }
        for &slot in slots {
            if let Some(place) = self.summaries[slot as usize].excerpt {
                self.excerpts[place].is_suspect = true;
            }
            if let Some(place) = self.take_excerpt(slot, ExcerptCause::Problem, 0) {
                self.excerpts[place].is_suspect = true;
            }
        }
        self.trim_excerpts();
    }

    /// Puts the stored excerpts in place of any that were here.
    pub(super) fn load_excerpts(&mut self, records: Charts) {
        let is_held =
            |slot: u32, key| self.names.get(slot as usize).is_some_and(|name| key_hash(name) == key);
        self.excerpts = Excerpts::load(records, is_held);
        self.summaries.iter_mut().for_each(|summary| summary.excerpt = None);
        for (place, excerpt) in self.excerpts.iter() {
            let key = &mut self.summaries[excerpt.slot as usize];
            let is_latest =
                key.excerpt.is_none_or(|other| self.excerpts[other].last_seq() < excerpt.last_seq());
            if is_latest && key.ledger == excerpt.ledger && excerpt.last_seq() <= key.seq {
                key.excerpt = Some(place);
            }
        }
        Vec::from_iter(self.open.keys().copied()).into_iter().for_each(|slot| self.mark_turn(slot));
    }

    /// Begins an excerpt, or goes on with the key's last if that is recent. It lasts at least `until` this `seq`.
    #[cold]
    fn take_excerpt(&mut self, slot: u32, cause: ExcerptCause, until: u64) -> Option<ExcerptIndex> {
        let key = self.summaries[slot as usize];
        let goes_on = |&place: &ExcerptIndex| {
            self.excerpts[place].is_suspect
                || self.excerpts[place].last_seq() + POINTS_BEFORE as u64 >= key.seq
        };
        let place = key.excerpt.filter(goes_on).unwrap_or_else(|| {
            self.excerpts.open((slot, key_hash(&self.names[slot as usize]), key.ledger), cause)
        });
        self.summaries[slot as usize].excerpt = Some(place);
        self.catch_up(place);
        let excerpt = &mut self.excerpts[place];
        excerpt.until = excerpt.until.max(until);
        let cause = excerpt.cause().max(cause);
        self.refile(place, cause);
        self.summaries[slot as usize].excerpt
    }

    /// Adds a point to an excerpt, if that is still being recorded.
    #[inline(never)]
    fn follow(&mut self, place: ExcerptIndex, point: &ChartPoint) {
        let (excerpt, key) = (&self.excerpts[place], &self.summaries[self.excerpts[place].slot as usize]);
        if point.seq <= excerpt.until || excerpt.is_suspect || key.open.is_some() {
            self.excerpts[place].ledger = key.ledger;
            self.catch_up(place);
            self.excerpts.push(place, *point);
        }
    }

    /// Adds the latest points that the excerpt lacks.
    fn catch_up(&mut self, place: ExcerptIndex) {
        let (slot, last) = (self.excerpts[place].slot as usize, self.excerpts[place].last_seq());
        if last < self.summaries[slot].seq {
            let lacking = self.latest_points(slot).take(POINTS_BEFORE).take_while(|point| point.seq > last);
            Vec::from_iter(lacking).into_iter().rev().for_each(|point| self.excerpts.push(place, point));
        }
    }

    /// The key's latest points, newest first.
    fn latest_points(&self, slot: usize) -> impl Iterator<Item = ChartPoint> {
        let key = &self.summaries[slot];
        let traced = key.trace.into_iter().flat_map(|trace| self.traces[trace].points.iter().rev().copied());
        let count = key.trace.map_or(0, |trace| self.traces[trace].points.len());
        traced.chain(self.recents[usize::from(key.is_indicator)].of(key).take(TRACE_POINTS).skip(count))
    }

    /// Files an excerpt under another cause, and drops any that are then over the bound.
    fn refile(&mut self, place: ExcerptIndex, cause: ExcerptCause) {
        self.excerpts.refile(place, cause);
        self.trim_excerpts();
    }

    fn trim_excerpts(&mut self) {
        while let Some((place, slot)) = self.excerpts.drop_one_past(self.sharers.max(1)) {
            self.summaries[slot as usize].excerpt.take_if(|latest| *latest == place);
        }
    }

    #[cold]
    fn open_trace(&mut self, slot: u32) -> TraceId {
        let (trace, loser) = self.traces.open(slot, MAX_TRACES / self.sharers.max(1));
        if let Some(loser) = loser {
            self.summaries[loser as usize].trace = None;
        }
        self.summaries[slot as usize].trace = Some(trace);
        trace
    }
}
