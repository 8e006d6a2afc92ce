//! Seasonal indices: the usual value at each point of one cycle, such as a day, by robust exponential smoothing.

use super::bounds::{NARROW_LIMIT, narrow};
use crate::stored::current::forecast as stored;
use crate::stored::{Stored, stored_as};

/// An index is the mean of about this many cycles.
pub const CYCLES: u8 = 8;

#[derive(Clone, Debug)]
pub struct Indices<const SLOTS: usize> {
    slots: [SeasonalIndex; SLOTS],
    /// The last two slots passed. They are entered once no forecast reads them, so that an excursion cannot
    /// explain itself.
    open: [Visit; 2],
}

impl<const SLOTS: usize> Stored for Indices<SLOTS> {
    type Form = stored::Indices;

    fn store(&self) -> Self::Form {
        stored::Indices { slots: self.slots.iter().map(Stored::store).collect(), open: self.open.store() }
    }

    /// Loads the wrong number of slots as NaN, so that `fits` refuses the state.
    fn load(form: Self::Form) -> Self {
        let slots = <[_; SLOTS]>::try_from(form.slots)
            .map_or([SeasonalIndex { bytes: [0xff; 3] }; SLOTS], Stored::load);
        Self { slots, open: Stored::load(form.open) }
    }
}

/// One slot's usual value, its visits, and whether the last was an outlier. It is packed as its stored form is, since
/// the indices are the largest part of a key.
#[derive(Clone, Copy, Debug, Default)]
pub struct SeasonalIndex {
    bytes: [u8; 3],
}

stored_as!(SeasonalIndex => stored::SeasonalIndex { bytes });

/// The events in one slot during one cycle.
#[derive(Clone, Copy, Debug, Default)]
struct Visit {
    /// The slot's number, counted from the epoch so that it names the cycle too.
    slot: i32,
    events: u16,
    is_calm: bool,
    is_believed: bool,
    mean: f32,
}

stored_as!(Visit => stored::Visit { slot, events, is_calm, is_believed, mean });

/// A time, as a slot counted from the epoch and the share of it gone by.
#[derive(Clone, Copy)]
pub struct CyclePoint {
    slot: i64,
    part: f64,
}

/// The usual value at one point of a cycle.
#[derive(Clone, Copy)]
pub struct Usual {
    pub value: f64,
    /// Whether this point has been seen twice, and was as usual the last time.
    pub is_proven: bool,
}

/// One event, as the indices learn from it.
#[derive(Clone, Copy)]
pub struct SeasonalSample {
    pub value: f64,
    /// Whether it is outside any excursion. A visit that has such events goes by them alone.
    pub is_calm: bool,
    /// Whether a first visit may set its index. Otherwise that takes two.
    pub is_believed: bool,
}

impl CyclePoint {
    #[inline]
    pub fn new(time: i64, period: i64, slots: usize) -> Self {
        let ticks = time * slots as i64;
        Self { slot: ticks.div_euclid(period), part: ticks.rem_euclid(period) as f64 / period as f64 }
    }

    fn nearest_slot(self) -> i64 {
        self.slot + i64::from(self.part > 0.5)
    }

    pub fn slots(self) -> [i64; 2] {
        [self.slot, self.slot + 1]
    }
}

impl<const SLOTS: usize> Indices<SLOTS> {
    pub fn new() -> Self {
        Self { slots: [SeasonalIndex::default(); SLOTS], open: [Visit::default(); 2] }
    }

    /// Counts a visit at 0 to the slot nearest each of these points, which are in order.
    pub fn stand_still(&mut self, points: impl Iterator<Item = CyclePoint>, place: impl Fn(i64) -> usize) {
        let mut last = None;
        for slot in points.map(CyclePoint::nearest_slot).filter(|&slot| last.replace(slot) != Some(slot)) {
            let index = &mut self.slots[place(slot)];
            *index = SeasonalIndex::new(0.0, None, index.visits() + 1);
        }
    }

    /// Interpolates between the slots on either side, if they have been seen. `place` finds a slot's index.
    #[inline]
    pub fn at(&self, point: CyclePoint, place: impl Fn(i64) -> usize) -> Option<Usual> {
        let [left, right] = point.slots().map(|slot| self.slots[place(slot)]);
        let only = |slot: SeasonalIndex| Usual { value: slot.usual(), is_proven: slot.is_proven() };
        match (left.visits() > 0, right.visits() > 0 && point.part > 0.0) {
            (false, false) => None,
            (true, false) => Some(only(left)),
            (false, true) => Some(only(right)),
            (true, true) => Some(Usual {
                value: left.usual() + point.part * (right.usual() - left.usual()),
                is_proven: left.is_proven() && right.is_proven(),
            }),
        }
    }

    /// Adds a sample to its slot's visit, and enters the visits that are over. A visit further than `reach` from the
    /// usual counts in full only if the next one is too.
    #[inline]
    pub fn learn(
        &mut self,
        point: CyclePoint,
        sample: SeasonalSample,
        reach: f64,
        place: impl Fn(i64) -> usize,
    ) {
        let slot = point.nearest_slot();
        for visit in &mut self.open {
            let age = (point.slot as i32).wrapping_sub(visit.slot);
            if visit.events > 0 && !(-1..=0).contains(&age) {
                self.slots[place(point.slot - i64::from(age))].enter(std::mem::take(visit), reach);
            }
        }
        let visit = &mut self.open[(slot & 1) as usize];
        if sample.is_calm && !visit.is_calm {
            (visit.events, visit.mean, visit.is_calm) = (0, 0.0, true);
        }
        if sample.is_calm == visit.is_calm {
            (visit.slot, visit.events) = (slot as i32, visit.events.saturating_add(1));
            visit.mean += (narrow(sample.value) - visit.mean) / f32::from(visit.events);
            visit.is_believed = sample.is_believed;
        }
    }

    /// Measures everything from a level that is `by` higher.
    pub fn lower(&mut self, by: f64) {
        for slot in self.slots.iter_mut().filter(|slot| slot.visits() > 0) {
            *slot = SeasonalIndex::new(slot.usual() - by, slot.outlier(), slot.visits());
        }
        for visit in self.open.iter_mut().filter(|visit| visit.events > 0) {
            visit.mean = narrow(f64::from(visit.mean) - by);
        }
    }

    pub fn fits(&self) -> bool {
        let small = |number: f64| number.abs() <= 2.0 * NARROW_LIMIT;
        self.slots.iter().all(|slot| small(slot.usual()))
            && self.open.iter().all(|visit| small(visit.mean.into()))
    }
}

impl SeasonalIndex {
    fn new(usual: f64, outlier: Option<bool>, visits: u8) -> Self {
        Self { bytes: stored::SeasonalIndex::pack(narrow(usual), outlier, visits).bytes }
    }

    fn usual(self) -> f64 {
        self.store().usual().into()
    }

    fn outlier(self) -> Option<bool> {
        self.store().outlier()
    }

    fn visits(self) -> u8 {
        self.store().visits()
    }

    fn is_proven(self) -> bool {
        self.visits() >= 2 && self.outlier().is_none()
    }

    /// Updates the index with a visit that is over. One outlier moves it little, and two on the same side replace it.
    fn enter(&mut self, visit: Visit, reach: f64) {
        let (mean, visits) = (f64::from(visit.mean), CYCLES.min(self.visits() + 1));
        let usual = if visits == 1 && visit.is_believed { mean } else { self.usual() };
        let outlier = ((mean - usual).abs() > reach).then_some(mean > usual);
        *self = match outlier {
            Some(_) if outlier == self.outlier() => Self::new(mean, None, 2),
            // Of two visits that disagree, the one that was no surprise is the better guess.
            Some(_) if visits == 2 && visit.is_calm => Self::new(mean, None, 1),
            Some(_) if visits == 1 => Self::new(usual, outlier, 1),
            _ => {
                Self::new(usual + (mean - usual).max(-reach).min(reach) / f64::from(visits), outlier, visits)
            }
        };
    }
}
