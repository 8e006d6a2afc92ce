//! The shape of a key's noise: how coarse it is, how often still, how heavy its tails, and how volatile lately.

use super::bounds::{bounded, flushed};
use super::memory::Pace;
use super::scale::LONG_MEMORY;
use crate::stored::current::forecast as stored;
use crate::stored::stored_as;

/// Innovations past these many scales show how heavy the tail is. Normal noise has 1.7%, 1 in 15,000, and none.
const TAIL_MARKS: [f32; 3] = [3.0, 5.0, 10.0];
/// The sample sizes of the two volatilities.
const VOLATILITY_EVENTS: [f32; 2] = [12.0, 48.0];
/// A run length is a mean of this many runs.
const RUNS: u8 = 32;

#[derive(Clone, Debug, Default)]
pub struct NoiseShape {
    /// The resolution: the smallest change seen, or 0.
    pub quantum: f64,
    pub repeat_share: f32,
    pub tail_shares: [f32; TAIL_MARKS.len()],
    /// The mean size of the last innovations, in scales.
    pub volatility: [f32; 2],
    /// How much the first of those usually differs from 1.
    pub volatility_spread: f32,
    /// Events in a row with the same value.
    pub repeats: RunLength,
    /// Events in a row on one side of the level, as in a runs test.
    pub one_sided: RunLength,
    was_above: bool,
}

stored_as!(NoiseShape => stored::Shape { quantum, repeat_share, tail_shares, volatility, volatility_spread, repeats, one_sided, was_above });

/// The length of the present run, and of those that have ended.
#[derive(Clone, Copy, Debug, Default)]
pub struct RunLength {
    pub length: u32,
    longest: f32,
    mean: f32,
    pub ended: u8,
}

stored_as!(RunLength => stored::RunLength { length, longest, mean, ended });

/// What one event shows of the noise.
pub struct Noise {
    pub difference: f64,
    pub is_above_level: bool,
    /// The innovation, in scales.
    pub innovation: f64,
    /// Its place in an excursion, from 1, or 0.
    pub in_excursion: u16,
}

impl NoiseShape {
    /// Updates the volatilities and the run lengths, which include the present event.
    pub fn follow(&mut self, event: &Noise, pace: Pace) {
        let size = (event.innovation.abs() as f32).min(TAIL_MARKS[2]);
        // A long excursion is a shift, and must not pass for noise once it is over.
        if f32::from(event.in_excursion) <= VOLATILITY_EVENTS[1] / 2.0 {
            for (mean, events) in self.volatility.iter_mut().zip(VOLATILITY_EVENTS) {
                *mean = flushed(*mean + (size - *mean) / events);
            }
        }
        self.repeats.follow(event.difference == 0.0, pace);
        let was_above = std::mem::replace(&mut self.was_above, event.is_above_level);
        self.one_sided.follow(event.is_above_level == was_above, pace);
    }

    /// Updates the long-run shares and the quantum.
    pub fn learn(&mut self, event: &Noise, events: u32, pace: Pace) {
        let gain = 1.0 / LONG_MEMORY.events(pace).min(events.into()) as f32;
        let follow = |share: &mut f32, now: f32| *share = flushed(*share + gain * (now - *share));
        follow(&mut self.repeat_share, (event.difference == 0.0).into());
        follow(&mut self.volatility_spread, (self.volatility[0] - 1.0).abs());
        // The rest of an excursion is no news of the tail.
        for (share, mark) in self.tail_shares.iter_mut().zip(TAIL_MARKS) {
            follow(share, (event.in_excursion <= 1 && event.innovation.abs() as f32 > mark).into());
        }
        self.quantum =
            if self.quantum > 0.0 { self.quantum_with(event.difference) } else { event.difference.abs() };
    }

    /// Learns so many `repeats` of one value, which followed the `seeds`.
    pub fn stand_still(&mut self, repeats: u32, seeds: u32, pace: Pace) {
        // Each share is a plain mean until the key is as old as its memory, and fades from then on.
        let (events, memory) = (f64::from(repeats) + f64::from(seeds), LONG_MEMORY.events(pace));
        let rest = f64::from(seeds) / events.min(memory) * libm::exp((1.0 - events / memory).min(0.0));
        (self.repeat_share, self.volatility_spread) = (1.0 - rest as f32, 1.0 - rest as f32);
        (self.repeats.length, self.one_sided.length) = (repeats, repeats);
    }

    /// The quantum, once the key has moved by this `difference` too.
    pub fn quantum_with(&self, difference: f64) -> f64 {
        if difference != 0.0 && difference.abs() < self.quantum { difference.abs() } else { self.quantum }
    }

    /// Whether the key changes often enough that any long run of one value is odd.
    pub fn is_lively(&self) -> bool {
        self.repeat_share < 0.95
    }

    /// Whether it has hardly more outliers than normal noise has, or hardly any far ones.
    pub fn is_steady(&self) -> bool {
        self.tail_shares[0] < 0.027 || self.tail_shares[2] < 0.0015
    }

    /// Whether most outliers are far ones, so that they have another source than the noise.
    pub fn has_gap_in_tail(&self) -> bool {
        self.tail_shares[2] > 0.55 * self.tail_shares[1]
    }

    pub fn fits(&self) -> bool {
        let shares = [self.repeat_share, self.volatility_spread];
        let runs = [self.repeats.longest, self.repeats.mean, self.one_sided.longest, self.one_sided.mean];
        let mut numbers = shares.iter().chain(&self.tail_shares).chain(&self.volatility).chain(&runs);
        bounded(&[self.quantum]) && self.quantum >= 0.0 && numbers.all(|number| (0.0..=1e10).contains(number))
    }
}

impl RunLength {
    /// The ratio of the present run to the longest before it, damped for short runs.
    pub fn over_longest(self) -> f32 {
        self.length as f32 / (self.longest + 2.0)
    }

    /// Near 1 where the runs are all of one length, and near 0 where they come in bouts.
    pub fn regularity(self) -> f32 {
        self.mean / (self.longest + 1.0)
    }

    fn follow(&mut self, goes_on: bool, pace: Pace) {
        if goes_on {
            self.length = self.length.saturating_add(1);
            return;
        }
        let length = std::mem::take(&mut self.length) as f32;
        let fade = 1.0 + (1.0 + length) / (4.0 * LONG_MEMORY.events(pace) as f32);
        self.longest = flushed(self.longest / fade).max(length);
        if length > 0.0 {
            self.ended = self.ended.saturating_add(1);
            self.mean += (length - self.mean) / f32::from(self.ended.min(RUNS));
        }
    }
}
