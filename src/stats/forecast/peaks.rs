//! The highest points that a quantity has reached lately.

use crate::stored::current::forecast as stored;
use crate::stored::stored_as;

const PEAKS: usize = 12;
/// A peak is forgotten after this many events.
const LIFE: u32 = 20_000;
/// Points this close together belong to one peak.
const WIDTH: u32 = 8;

#[derive(Clone, Debug, Default)]
pub struct Peaks {
    /// Highest first.
    peaks: [Peak; PEAKS],
    count: u8,
    events: u32,
}

stored_as!(Peaks => stored::Peaks { peaks, count, events });

#[derive(Clone, Copy, Debug, Default)]
struct Peak {
    height: f32,
    born: u32,
}

stored_as!(Peak => stored::Peak { height, born });

impl Peaks {
    pub fn heights(&self) -> impl DoubleEndedIterator<Item = f64> {
        self.kept().iter().map(|peak| peak.height.into())
    }

    pub fn highest(&self) -> Option<f64> {
        self.heights().next()
    }

    /// How many events the peaks are the highest of.
    pub fn events(&self) -> f64 {
        f64::from(self.events.clamp(1, LIFE))
    }

    /// The mean excess of the peaks over the lowest of them, on some scale.
    pub fn mean_excess_of(&self, scale: impl Fn(f64) -> f64) -> f64 {
        let lowest = self.heights().next_back().map_or(0.0, &scale);
        self.heights().map(|height| scale(height) - lowest).sum::<f64>() / f64::from(self.count.max(2) - 1)
    }

    /// A new record is remembered as at most `step` past the old, so that one anomaly does not hide the next.
    pub fn learn(&mut self, height: f64, step: impl FnOnce(&Self) -> f64) {
        self.events = self.events.checked_add(1).unwrap_or(1 << 31);
        let events = self.events;
        let age = |peak: &Peak| events.wrapping_sub(peak.born);
        let turn = events as usize % PEAKS;
        if self.kept().get(turn).is_some_and(|peak| age(peak) > LIFE) {
            self.remove(turn);
        }
        let full = self.kept().len() == PEAKS;
        if full && height <= self.peaks[PEAKS - 1].height.into() {
            return;
        }
        let height =
            if full { height.min(f64::from(self.peaks[0].height) + step(self)) } else { height } as f32;
        match self.kept().iter().position(|peak| age(peak) <= WIDTH) {
            Some(same) if self.peaks[same].height >= height => return,
            Some(same) => self.remove(same),
            None if full => self.remove(PEAKS - 1),
            None => {}
        }
        let (count, place) = (self.kept().len(), self.kept().partition_point(|peak| peak.height >= height));
        self.peaks.copy_within(place..count, place + 1);
        self.peaks[place] = Peak { height, born: events };
        self.count += 1;
    }

    pub fn fits(&self) -> bool {
        usize::from(self.count) <= PEAKS
            && self.peaks.iter().all(|peak| peak.height.is_finite())
            && self.kept().is_sorted_by(|higher, lower| higher.height >= lower.height)
    }

    fn kept(&self) -> &[Peak] {
        &self.peaks[..usize::from(self.count)]
    }

    fn remove(&mut self, place: usize) {
        self.peaks.copy_within(place + 1.., place);
        self.count -= 1;
    }
}
