//! The highest points that a quantity has reached lately.

use crate::stored::Stored;
use crate::stored::current::forecast as stored;

const PEAKS: usize = 12;
/// A peak is forgotten after this many events.
const LIFE: u16 = 20_000;
/// Points this close together belong to one peak.
const WIDTH: u16 = 8;

#[derive(Clone, Debug, Default)]
pub struct Peaks {
    /// Highest first.
    heights: [f32; PEAKS],
    /// The event at which each came, modulo 2^16.
    born: [u16; PEAKS],
    count: u8,
    events: u32,
}

impl Stored for Peaks {
    type Form = stored::Peaks;

    fn store(&self) -> Self::Form {
        let peak = |place| match place < self.kept() {
            true => stored::Peak {
                height: self.heights[place],
                born: self.events.wrapping_sub(self.age(place).into()),
            },
            false => stored::Peak { height: 0.0, born: 0 },
        };
        stored::Peaks { peaks: std::array::from_fn(peak), count: self.count, events: self.events }
    }

    fn load(stored::Peaks { peaks, count, events }: Self::Form) -> Self {
        let age = |peak: &stored::Peak| events.wrapping_sub(peak.born).min(2 * u32::from(LIFE));
        let born = peaks.each_ref().map(|peak| events.wrapping_sub(age(peak)) as u16);
        Self { heights: peaks.map(|peak| peak.height), born, count, events }
    }
}

impl Peaks {
    pub fn heights(&self) -> impl DoubleEndedIterator<Item = f64> {
        self.heights[..self.kept()].iter().map(|&height| height.into())
    }

    pub fn highest(&self) -> Option<f64> {
        self.heights().next()
    }

    /// How many events the peaks are the highest of.
    pub fn events(&self) -> f64 {
        f64::from(self.events.clamp(1, LIFE.into()))
    }

    /// The mean excess of the peaks over the lowest of them, on some scale.
    pub fn mean_excess_of(&self, scale: impl Fn(f64) -> f64) -> f64 {
        let lowest = self.heights().next_back().map_or(0.0, &scale);
        self.heights().map(|height| scale(height) - lowest).sum::<f64>() / f64::from(self.count.max(2) - 1)
    }

    /// Takes in one event. A new record is remembered as at most `step` past the old, so that one anomaly does not hide
    /// the next.
    #[inline]
    pub fn learn(&mut self, height: f64, step: impl FnOnce(&Self) -> f64) {
        self.events = self.events.checked_add(1).unwrap_or(1 << 31);
        let turn = self.events as usize % PEAKS;
        if turn < self.kept() && self.age(turn) > LIFE {
            self.remove(turn);
        }
        if self.kept() < PEAKS {
            self.add(height as f32);
        } else if height > self.heights[PEAKS - 1].into() {
            self.add(height.min(f64::from(self.heights[0]) + step(self)) as f32);
        }
    }

    /// Sets the count of `events`, for a stretch that came before any peak.
    pub fn pass(&mut self, events: u32) {
        self.events = events;
    }

    pub fn fits(&self) -> bool {
        self.kept() <= PEAKS
            && self.heights.iter().all(|height| height.is_finite())
            && self.heights[..self.kept()].is_sorted_by(|higher, lower| higher >= lower)
    }

    #[inline(never)]
    fn add(&mut self, height: f32) {
        match (0..self.kept()).find(|&place| self.age(place) <= WIDTH) {
            Some(same) if self.heights[same] >= height => return,
            Some(same) => self.remove(same),
            None if self.kept() == PEAKS => self.remove(PEAKS - 1),
            None => {}
        }
        let count = self.kept();
        let place = self.heights[..count].partition_point(|&other| other >= height);
        self.heights.copy_within(place..count, place + 1);
        self.born.copy_within(place..count, place + 1);
        (self.heights[place], self.born[place]) = (height, self.events as u16);
        self.count += 1;
    }

    fn kept(&self) -> usize {
        self.count.into()
    }

    fn age(&self, place: usize) -> u16 {
        (self.events as u16).wrapping_sub(self.born[place])
    }

    fn remove(&mut self, place: usize) {
        self.heights.copy_within(place + 1.., place);
        self.born.copy_within(place + 1.., place);
        self.count -= 1;
    }
}
