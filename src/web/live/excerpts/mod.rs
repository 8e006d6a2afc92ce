//! Excerpts: a key's points from before it went wrong until after, for a bounded number of keys.

mod storage;

use std::collections::BTreeSet;
use std::num::NonZeroU16;

use crate::web::point::ChartPoint;
use crate::web::thin::thin;
pub use storage::Allowance;

/// An excerpt begins with this many points from before its key went wrong.
pub const POINTS_BEFORE: usize = 48;
/// An excerpt that reaches `MAX_POINTS` keeps its `FIRST_POINTS`, and the rest are thinned to `THINNED_POINTS`.
const MAX_POINTS: usize = 224;
const FIRST_POINTS: usize = 96;
const THINNED_POINTS: usize = 64;

/// Why an excerpt is kept. Each cause has a quota of its own, in which the oldest is dropped first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ExcerptCause {
    /// A point might yet explain a problem.
    Suspicion,
    /// Its incident or its problem has closed.
    Past,
    Incident,
    /// It is a series of an open problem, or was restored and may be one.
    Problem,
}

/// The most excerpts for each cause, in the whole instance. They are shared equally among its partitions.
pub const MAX_EXCERPTS: [usize; 4] = [1000, 1000, 2000, 4000];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ExcerptIndex(NonZeroU16);

pub struct Excerpt {
    pub slot: u32,
    /// The hash of its key.
    pub key: u64,
    pub ledger: u32,
    /// The excerpt takes its key's points up to this `seq`, and for as long as the key has an open incident or
    /// `is_suspect`.
    pub until: u64,
    pub is_suspect: bool,
    cause: ExcerptCause,
    /// Orders the excerpts of one cause.
    entered: u64,
    points: Vec<ChartPoint>,
    /// How many of the first points are in the state topic.
    saved: usize,
}

#[derive(Default)]
pub struct Excerpts {
    places: Vec<Option<Excerpt>>,
    free: Vec<ExcerptIndex>,
    /// The excerpts of each `ExcerptCause`, oldest first.
    queues: [BTreeSet<(u64, ExcerptIndex)>; 4],
    entered: u64,
    /// What is in the state topic. Absent if nothing is stored.
    storage: Option<storage::ExcerptStorage>,
}

impl Excerpt {
    fn new((slot, key, ledger): (u32, u64, u32), cause: ExcerptCause) -> Self {
        Self {
            slot,
            key,
            ledger,
            until: 0,
            is_suspect: false,
            cause,
            entered: 0,
            points: Vec::new(),
            saved: 0,
        }
    }

    pub fn cause(&self) -> ExcerptCause {
        self.cause
    }

    pub fn points(&self) -> &[ChartPoint] {
        &self.points
    }

    pub fn last_seq(&self) -> u64 {
        self.points.last().map_or(0, |point| point.seq)
    }
}

impl Excerpts {
    /// Adds an excerpt with no points yet. `whose` is its key's slot, hash and ledger.
    pub fn open(&mut self, whose: (u32, u64, u32), cause: ExcerptCause) -> ExcerptIndex {
        let place = self.free.pop().unwrap_or_else(|| {
            self.places.push(None);
            ExcerptIndex::at(self.places.len() - 1)
        });
        self.put(place, Excerpt::new(whose, cause));
        place
    }

    pub fn push(&mut self, place: ExcerptIndex, point: ChartPoint) {
        let excerpt = &mut self[place];
        if excerpt.points.len() >= MAX_POINTS {
            let mut later = excerpt.points.split_off(FIRST_POINTS);
            thin(&mut later, THINNED_POINTS);
            excerpt.points.extend(later);
            excerpt.saved = excerpt.saved.min(FIRST_POINTS);
        }
        if excerpt.points.len() == excerpt.points.capacity() {
            excerpt.points.reserve_exact(MAX_POINTS / 7);
        }
        excerpt.points.push(point);
        self.touch(place);
    }

    /// Moves an excerpt to another cause, as its newest.
    pub fn refile(&mut self, place: ExcerptIndex, cause: ExcerptCause) {
        if self[place].cause != cause
            && let Some(excerpt) = self.take(place)
        {
            self.put(place, Excerpt { cause, ..excerpt });
        }
    }

    /// Drops the oldest excerpt of a cause that has too many, if one has. Gives its place and its slot.
    pub fn drop_one_past(&mut self, sharers: usize) -> Option<(ExcerptIndex, u32)> {
        // Every restored excerpt counts as a problem's until its cause is known, so that quota is the sum of all.
        let [suspicions, past, incidents, _] = MAX_EXCERPTS;
        let mut queues = self.queues.iter().zip([suspicions, past, incidents, MAX_EXCERPTS.iter().sum()]);
        let (queue, _) = queues.find(|(queue, most)| queue.len() > most.div_ceil(sharers))?;
        let &(_, place) = queue.first()?;
        let slot = self.take(place)?.slot;
        self.free.push(place);
        self.touch(place);
        Some((place, slot))
    }

    pub fn iter(&self) -> impl Iterator<Item = (ExcerptIndex, &Excerpt)> {
        self.places
            .iter()
            .enumerate()
            .filter_map(|(at, excerpt)| Some((ExcerptIndex::at(at), excerpt.as_ref()?)))
    }

    fn put(&mut self, place: ExcerptIndex, excerpt: Excerpt) {
        self.entered += 1;
        self.queues[excerpt.cause as usize].insert((self.entered, place));
        self.places[place.position()] = Some(Excerpt { entered: self.entered, ..excerpt });
    }

    fn take(&mut self, place: ExcerptIndex) -> Option<Excerpt> {
        let excerpt = self.places[place.position()].take()?;
        self.queues[excerpt.cause as usize].remove(&(excerpt.entered, place));
        Some(excerpt)
    }
}

impl ExcerptIndex {
    fn at(position: usize) -> Self {
        Self(NonZeroU16::MIN.saturating_add(position as u16))
    }

    fn position(self) -> usize {
        usize::from(self.0.get() - 1)
    }
}

impl std::ops::Index<ExcerptIndex> for Excerpts {
    type Output = Excerpt;

    fn index(&self, place: ExcerptIndex) -> &Excerpt {
        self.places[place.position()].as_ref().expect("a dropped excerpt's place is forgotten")
    }
}

impl std::ops::IndexMut<ExcerptIndex> for Excerpts {
    fn index_mut(&mut self, place: ExcerptIndex) -> &mut Excerpt {
        self.places[place.position()].as_mut().expect("a dropped excerpt's place is forgotten")
    }
}
