//! The usual value at each point of one cycle, such as a day.

use crate::stored::current::forecast as stored;
use crate::stored::stored_as;

/// A slot is the mean of about this many cycles.
const CYCLES: f64 = 8.0;
/// Leaves room in an `f32` for a difference of two.
const SLOT_LIMIT: f64 = 1e37;

#[derive(Clone, Debug)]
pub struct Profile {
    slots: Box<[Slot]>,
    /// The last two slots passed. They are entered once no forecast reads them, so that an
    /// excursion cannot explain itself.
    open: [Visit; 2],
}

stored_as!(Profile => stored::Profile { slots, open });

#[derive(Clone, Copy, Debug, Default)]
struct Slot {
    usual: f32,
    previous: f32,
    visits: u8,
}

stored_as!(Slot => stored::Slot { usual, previous, visits });

#[derive(Clone, Copy, Debug, Default)]
struct Visit {
    /// Counted from the epoch, so that it names the cycle too.
    slot: i64,
    events: u32,
    mean: f64,
    prior: f64,
}

stored_as!(Visit => stored::Visit { slot, events, mean, prior });

/// A time, as a slot counted from the epoch and the share of it gone by.
#[derive(Clone, Copy)]
pub struct Phase {
    slot: i64,
    part: f64,
}

impl Phase {
    pub fn new(time: i64, period: i64, slots: usize) -> Self {
        let ticks = time * slots as i64;
        Self { slot: ticks.div_euclid(period), part: ticks.rem_euclid(period) as f64 / period as f64 }
    }

    /// The start of the slot, for a profile that keeps sharp edges.
    pub fn floor(self) -> Self {
        Self { part: 0.0, ..self }
    }
}

#[derive(Clone, Copy)]
pub struct Usual {
    pub value: f64,
    pub visits: u8,
    /// From the slot on the left to that on the right. The change may come anywhere between them.
    pub rise: f64,
}

impl Profile {
    pub fn new(slots: usize) -> Self {
        Self { slots: vec![Slot::default(); slots].into(), open: [Visit::default(); 2] }
    }

    /// Interpolates between the slots on either side, if they have been seen.
    pub fn at(&self, phase: Phase) -> Option<Usual> {
        let [left, right] = [phase.slot, phase.slot + 1].map(|slot| self.slots[self.index(slot)]);
        let only = |slot: Slot| Usual { value: slot.usual.into(), visits: slot.visits, rise: 0.0 };
        match (left.visits > 0, right.visits > 0 && phase.part > 0.0) {
            (false, false) => None,
            (true, false) => Some(only(left)),
            (false, true) => Some(only(right)),
            (true, true) => {
                let rise = f64::from(right.usual - left.usual);
                let value = f64::from(left.usual) + phase.part * rise;
                Some(Usual { value, visits: left.visits.min(right.visits), rise })
            }
        }
    }

    /// `prior` is what one would expect without this profile. A visit further than `reach` from the
    /// usual counts in full only if it repeats.
    pub fn learn(&mut self, phase: Phase, value: f64, prior: f64, reach: f64) {
        let slot = phase.slot + i64::from(phase.part > 0.5);
        for parity in 0..2 {
            let visit = self.open[parity];
            if visit.events > 0 && !(phase.slot..=phase.slot + 1).contains(&visit.slot) {
                self.slots[self.index(visit.slot)].enter(visit, reach);
                self.open[parity] = Visit::default();
            }
        }
        let visit = &mut self.open[(slot & 1) as usize];
        (visit.slot, visit.events, visit.prior) = (slot, visit.events.saturating_add(1), prior);
        visit.mean += (value - visit.mean) / f64::from(visit.events);
    }

    /// Measures everything from a level that is `by` higher.
    pub fn lower(&mut self, by: f64) {
        for slot in self.slots.iter_mut().filter(|slot| slot.visits > 0) {
            slot.usual = narrow(f64::from(slot.usual) - by);
        }
        for visit in self.open.iter_mut().filter(|visit| visit.events > 0) {
            visit.mean -= by;
        }
    }

    /// The distance from the lowest usual value to the highest.
    pub fn range(&self) -> f64 {
        let (low, high) = self
            .slots
            .iter()
            .fold((0.0, 0.0), |(low, high), slot| (slot.usual.min(low), slot.usual.max(high)));
        f64::from(high - low)
    }

    pub fn fits(&self, slots: usize) -> bool {
        let small = |number: f32| f64::from(number.abs()) <= 2.0 * SLOT_LIMIT;
        self.slots.len() == slots
            && self.slots.iter().all(|slot| small(slot.usual) && small(slot.previous))
            && self.open.iter().all(|visit| super::bounded(&[visit.mean, visit.prior]))
    }

    fn index(&self, slot: i64) -> usize {
        slot.rem_euclid(self.slots.len() as i64) as usize
    }
}

impl Slot {
    fn enter(&mut self, visit: Visit, reach: f64) {
        let (usual, previous) = (f64::from(self.usual), f64::from(self.previous));
        self.visits = self.visits.saturating_add(1);
        if self.visits == 1 {
            (self.usual, self.previous) = (narrow(visit.mean), narrow(visit.prior));
            return;
        }
        let median = visit.mean.max(usual.min(previous)).min(usual.max(previous));
        let gain = 1.0 / f64::from(self.visits).min(CYCLES);
        let step = gain * (visit.mean - usual).max(-reach).min(reach);
        self.usual = narrow(if (median - usual).abs() > reach { median } else { usual + step });
        self.previous = narrow(visit.mean);
    }
}

fn narrow(number: f64) -> f32 {
    number.clamp(-SLOT_LIMIT, SLOT_LIMIT) as f32
}
