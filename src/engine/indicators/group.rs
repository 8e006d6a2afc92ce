//! A group: the members behind one series of an indicator, and the step that it has come to.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use hashbrown::HashTable;

use super::cells::{Cells, bucket_of};
use super::contribution::Contribution;
use super::member::{LOOKBACK, MEMORY, Member};
use super::samples::Sample;
use super::tally::StepTally;
use crate::stored::current::indicators::{self as stored, Arrival, Header, Reading};

/// How many members ahead a pass over them prefetches samples.
pub const PREFETCHED: usize = 8;

#[derive(Debug)]
pub struct Group {
    pub header: Header,
    pub members: Vec<Member>,
    pub cells: Cells,
    /// Each member's index in `members`, by its identity.
    places: HashTable<u32>,
    is_sorted: bool,
    /// A cache of how the members stand to the next step. Absent until it is next needed.
    tally: Option<StepTally>,
    last_alive: usize,
    /// The members before this index have been written in the log's current pass.
    pub saved_to: usize,
}

/// What tells members apart: the series, the selector, and the bucket.
type Identity = (u64, u8, Option<u64>);

#[inline]
fn identity(member: &Member, cells: &Cells) -> Identity {
    let cell = &cells[member.cell];
    (member.series, cell.leaf, cell.bucket)
}

#[inline]
fn hash(identity: Identity) -> u64 {
    FixedState::default().hash_one(identity)
}

/// The first multiple of `step` that is not before `time`.
pub fn step_from(time: i64, step: i64) -> i64 {
    (time + step - 1).div_euclid(step) * step
}

impl Group {
    pub fn new(header: Header) -> Self {
        let (members, cells, places) = Default::default();
        Self { header, members, cells, places, is_sorted: true, tally: None, last_alive: 0, saved_to: 0 }
    }

    /// An empty group, for its first contribution.
    pub fn for_first(Contribution { group, report, .. }: &Contribution<'_>) -> Self {
        let (indicator, next) =
            (u64::from_le_bytes(group.indicator), step_from(report.time, group.step.into()));
        Self::new(Header { indicator, step: group.step, next, heard: -1, ..Header::default() })
    }

    pub fn step(&self) -> i64 {
        self.header.step.into()
    }

    pub fn has_closed(&self, time: i64) -> bool {
        self.header.has_closed && time <= self.header.next - self.step()
    }

    #[inline]
    pub fn find(&self, series: u64, cell: &stored::Cell<'_>) -> Option<usize> {
        let wanted = (series, cell.leaf, bucket_of(cell));
        let is_it = |&place: &u32| identity(&self.members[place as usize], &self.cells) == wanted;
        self.places.find(hash(wanted), is_it).map(|&place| place as usize)
    }

    /// Prefetches the member that a later `find` will probably return, going by the hash alone.
    #[inline]
    pub fn expect(&self, series: u64, cell: &stored::Cell<'_>) {
        if let Some(&place) = self.places.find(hash((series, cell.leaf, bucket_of(cell))), |_| true) {
            crate::stats::prefetch(&self.members[place as usize]);
        }
    }

    /// Takes a sample of the member at `place`, or of a new one.
    #[inline]
    pub fn add(&mut self, place: Option<usize>, contribution: &Contribution<'_>, arrival: Arrival) {
        let Contribution { ref cell, report, series, counts, age, reading, .. } = *contribution;
        let step = self.step();
        self.header.late_run =
            self.header.late_run.saturating_add_signed(if self.has_closed(report.time) { 1 } else { -1 });
        if !self.header.has_closed && report.time <= self.header.next - step {
            (self.header.next, self.tally) = (step_from(report.time, step), None);
        }
        let (next, is_new) = (self.header.next, place.is_none());
        let place = place.unwrap_or_else(|| {
            let member = Member::new(series, report.target, self.cells.intern(cell));
            self.push(member)
        });
        let member = &mut self.members[place];
        // Counts under other bounds cannot be subtracted from these.
        let has_other_bounds =
            matches!(reading, Reading::Histogram(..)) && *self.cells[member.cell].bounds != *cell.bounds;
        if has_other_bounds && report.time <= member.samples.latest() {
            return;
        }
        self.tally.iter_mut().filter(|_| !is_new).for_each(|tally| tally.count(member, -1));
        if has_other_bounds {
            let birth = stored::Birth::Unknown;
            *member = Member {
                birth,
                is_saved: member.is_saved,
                ..Member::new(series, report.target, self.cells.intern(cell))
            };
        }
        let was_settled = !member.samples.is_empty()
            && (next + 1..report.time).contains(&member.samples.latest())
            && member.interval > 0
            && !member.is_excused;
        if matches!(reading, Reading::Number(_) | Reading::Histogram(..)) {
            member.counts = counts;
        }
        member.add(Sample { time: report.time, age, reading }, arrival, next);
        if let Some(tally) = &mut self.tally {
            if !was_settled {
                member.standing = member.standing_at(next, step);
            }
            tally.count(member, 1);
        }
    }

    /// Adds a stored member, in place of any that has its identity. `None` if it is damaged.
    pub fn load(&mut self, stored: &stored::Member<'_>, cell: &stored::Cell<'_>) -> Option<()> {
        let member = Member::load(stored, self.cells.intern(cell))?;
        match self.find(member.series, cell) {
            Some(place) => self.members[place] = member,
            None => drop(self.push(member)),
        }
        Some(())
    }

    /// How the members stand to the next step. It is counted anew if it is not cached.
    #[inline]
    pub fn tally(&mut self, wait: i64) -> &StepTally {
        let (next, step) = (self.header.next, self.step());
        self.tally.get_or_insert_with(|| {
            let mut tally = StepTally::new(next, step, wait + self.header.lag);
            for member in &mut self.members {
                member.standing = member.standing_at(next, step);
                tally.count(member, 1);
            }
            tally
        })
    }

    pub fn set_lag(&mut self, lag: i64) {
        (self.header.lag, self.tally) = (lag, None);
    }

    /// Sorts the members by identity. Float addition is not associative, so sums must not depend on the order of
    /// arrival.
    pub fn sort(&mut self) {
        if !std::mem::replace(&mut self.is_sorted, true) {
            self.members.sort_unstable_by_key(|member| identity(member, &self.cells));
            self.index();
        }
    }

    /// After the step at `time` has closed, drops the samples and the members that no later step needs.
    pub fn settle(&mut self, time: i64, has_given_up: bool) {
        let (step, before) = (self.step(), self.members.len());
        let is_kept = |member: &Member| {
            time - member.samples.latest() <= i64::from(self.cells[member.cell].range) + MEMORY
        };
        let mut all_are_kept = true;
        for place in 0..before {
            self.members.get(place + PREFETCHED).inspect(|member| member.samples.prefetch());
            let member = &mut self.members[place];
            member.settle(time, step, self.cells[member.cell].range.into(), has_given_up);
            all_are_kept &= is_kept(member);
        }
        if !all_are_kept {
            self.members.retain(is_kept);
        }
        if self.members.len() < before || self.cells.len() > 2 * before {
            self.members.shrink_to(self.members.len() * 5 / 4);
            self.cells.keep(self.members.iter_mut().map(|member| &mut member.cell));
            self.index();
        }
        self.tally = None;
    }

    /// The first step after `time` on which any sample bears.
    pub fn step_after(&self, time: i64) -> i64 {
        let (next, mut earliest) = (time + self.step(), None::<i64>);
        for member in &self.members {
            let range = i64::from(self.cells[member.cell].range);
            let reach = if member.counts.deltas { range + MEMORY } else { range.max(LOOKBACK) };
            match member.samples.iter().find(|sample| sample.time + reach >= next) {
                Some(sample) if sample.time <= next => return next,
                sample => earliest = earliest.into_iter().chain(sample.map(|sample| sample.time)).min(),
            }
        }
        earliest.map_or(next, |time| step_from(time, self.step()))
    }

    /// Whether every member has had a stale marker. The search goes on where the last one stopped, so a whole group's
    /// markers take one look at each member.
    pub fn have_all_ended(&mut self) -> bool {
        let count = self.members.len();
        let mut places = (self.last_alive..count).chain(0..self.last_alive.min(count));
        let alive = places.find(|&place| !self.members[place].has_ended());
        self.last_alive = alive.unwrap_or(0);
        alive.is_none()
    }

    /// The latest time that is believed of any member.
    pub fn lead(&self) -> i64 {
        self.members.iter().map(|member| member.reached).max().unwrap_or(i64::MIN)
    }

    fn push(&mut self, member: Member) -> usize {
        let place = self.members.len();
        if place == self.members.capacity() {
            self.members.reserve_exact(place / 4 + 1);
        }
        self.members.push(member);
        self.is_sorted = place == 0;
        self.enter(place as u32);
        place
    }

    fn index(&mut self) {
        (self.places, self.saved_to) = (HashTable::with_capacity(self.members.len()), 0);
        (0..self.members.len() as u32).for_each(|place| self.enter(place));
    }

    fn enter(&mut self, place: u32) {
        let hash_at = |&place: &u32| hash(identity(&self.members[place as usize], &self.cells));
        self.places.insert_unique(hash_at(&place), place, hash_at);
    }
}
