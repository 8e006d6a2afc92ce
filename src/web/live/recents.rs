//! The latest plotted values, or heights, of all keys. So a key that goes wrong has a past to be seen against.
//!
//! They are one log in order of arrival, in which each entry links to its key's previous one. So an event costs one
//! append, the memory is fixed, and a larger fleet has fewer points of each key.

use std::collections::VecDeque;

use half::bf16;

use super::summary::Summary;
use crate::web::point::{ChartPoint, Time, Why};

/// The most entries in the whole instance, shared equally among its partitions. Indicators have a log of their own.
pub const MAX_RECENTS: usize = 2_000_000;
pub const MAX_INDICATOR_RECENTS: usize = 500_000;

#[derive(Default)]
pub struct Recents {
    entries: VecDeque<RecentHeight>,
    /// How many entries have been dropped from the front.
    dropped: u64,
    limit: usize,
}

#[derive(Clone, Copy)]
#[repr(C, packed(4))]
struct RecentHeight {
    height: f64,
    /// The forecast less the height, which is exact for a key that stands still. If `is_far`, it is the forecast
    /// itself.
    forecast: f32,
    /// How far the band reaches below and above the forecast.
    band: [bf16; 2],
    /// How many entries back the key's previous one is, or 0, and the milliseconds since that one.
    back: u32,
    waited: i32,
    why: Why,
    quantity: Quantity,
    is_far: bool,
}

/// Which quantity a height measures.
#[derive(Clone, Copy)]
enum Quantity {
    Value,
    Rate,
    Z,
    Clfdr,
}

impl Recents {
    pub fn limit_to(&mut self, entries: usize) {
        let excess = self.entries.len().saturating_sub(entries);
        self.entries.drain(..excess);
        (self.dropped, self.limit) = (self.dropped + excess as u64, entries);
        // A ring buffer comes to touch all its capacity, so it is given little more than it needs.
        if entries > self.entries.capacity() {
            self.entries.reserve_exact(entries + entries / 16 - self.entries.len());
        } else if entries < self.entries.capacity() / 2 {
            self.entries.shrink_to(entries);
        }
    }

    /// Appends a point. `key` is the key's summary from before the point. Returns the key's new `recent`.
    #[inline]
    pub fn push(&mut self, key: &Summary, point: &ChartPoint) -> u64 {
        if self.entries.len() >= self.limit && self.entries.pop_front().is_some() {
            self.dropped += 1;
        }
        let number = self.dropped + self.entries.len() as u64 + 1;
        let waited = match (key.time.millis(), point.time.millis()) {
            (Some(last), Some(now)) => i32::try_from(now - last).ok(),
            (last, now) => (last == now).then_some(0),
        };
        let follows = waited.is_some() && key.recent > self.dropped;
        let (height, forecast) = point.tested();
        let is_far = height.abs() > 2.0 * forecast.abs();
        self.entries.push_back(RecentHeight {
            height,
            back: if follows { (number - key.recent) as u32 } else { 0 },
            waited: waited.unwrap_or(0),
            forecast: if is_far { forecast } else { forecast - height } as f32,
            band: [point.below, point.above].map(bf16::from_f32),
            is_far,
            why: point.why,
            quantity: match point {
                ChartPoint { is_counted: true, .. } => Quantity::Rate,
                ChartPoint { value, .. } if !value.is_nan() => Quantity::Value,
                ChartPoint { z, .. } if !z.is_nan() => Quantity::Z,
                _ => Quantity::Clfdr,
            },
        });
        number
    }

    /// The key's points, the latest first.
    pub fn of(&self, key: &Summary) -> impl Iterator<Item = ChartPoint> {
        let (mut number, mut seq, mut time) = (key.recent, key.seq, key.time);
        std::iter::from_fn(move || {
            let entry = self.entries.get(number.checked_sub(self.dropped + 1)? as usize)?;
            let point = entry.point(seq, time);
            number = if entry.back == 0 { 0 } else { number - u64::from(entry.back) };
            (seq, time) =
                (seq.saturating_sub(1), Time::new(time.millis().map(|time| time - i64::from(entry.waited))));
            Some(point)
        })
    }
}

impl RecentHeight {
    fn point(&self, seq: u64, time: Time) -> ChartPoint {
        let ([below, above], height) = (self.band.map(bf16::to_f32), self.height);
        let forecast = f64::from(self.forecast) + if self.is_far { 0.0 } else { height };
        let bare = ChartPoint {
            why: self.why,
            below,
            above,
            is_brief: true,
            ..ChartPoint::bare(seq, time.millis())
        };
        match self.quantity {
            Quantity::Value => ChartPoint { value: height, expected: forecast, ..bare },
            Quantity::Rate => {
                ChartPoint { rate: height as f32, expected_rate: forecast as f32, is_counted: true, ..bare }
            }
            Quantity::Z => ChartPoint { z: height as f32, ..bare },
            Quantity::Clfdr => ChartPoint { clfdr: height as f32, ..bare },
        }
    }
}
