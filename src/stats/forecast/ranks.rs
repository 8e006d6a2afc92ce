//! Turns a score into a z-value by its rank among the key's earlier scores, whatever their distribution. This is a
//! conformal p-value (Vovk, Gammerman and Shafer, "Algorithmic Learning in a Random World", 2005).

use super::peaks::Peaks;
use crate::stats::numeric::normal;
use crate::stored::current::forecast as stored;
use crate::stored::stored_as;

/// The signs of the two sides: below, and above.
const SIGNS: [f64; 2] = [-1.0, 1.0];
/// The bins on each side of 0. They are narrow near 0 and wide far out, for scores of about unit size.
const HALF_BINS: usize = 32;
const BINS: usize = 2 * HALF_BINS;
/// The masks for `sum_below`: all ones, and then as many zeros.
static BELOW: [u16; 2 * BINS] = {
    let mut masks = [0; 2 * BINS];
    *masks.first_chunk_mut().unwrap() = [u16::MAX; BINS];
    masks
};
/// The counts are halved on reaching this, so that old scores fade.
const MAX_COUNT: u16 = 2048;
/// A new record is remembered as at most this many tail lengths past the old.
const RECORD_STEP: f64 = 2.0;
/// A tail is exponential well below its bend, and a power law well above. The more scores lie past
/// `SHOULDER`, the sooner it bends: at 9 for normal noise, and at 2.6 for t with 3 degrees of freedom.
const SHOULDER: f64 = 3.0;
const BEND_TIMES_SHARE: f64 = 0.075;
const BENDS: std::ops::RangeInclusive<f64> = 1.0..=100.0;
const SHORTEST_TAIL: f64 = 0.02;
/// How many of the highest scores the band always leaves out. The first score of a fault is learned like any other, so
/// even a young key's highest few may be faults.
const FAULTS: f64 = 2.0;

/// The bulk of the scores.
#[derive(Clone, Debug, Default)]
struct ScoreHistogram {
    counts: [[u16; HALF_BINS]; 2],
}

stored_as!(ScoreHistogram => stored::Histogram { counts });

impl ScoreHistogram {
    /// The shares of scores below and above `score`.
    fn shares(&self, score: f64) -> [f64; 2] {
        let (bin, part) = place(score);
        let counts = self.counts.as_flattened();
        let below = f64::from(sum_below(counts, bin)) + part * f64::from(counts[bin]);
        let total = f64::from(sum(counts));
        [below, total - below].map(|count| (count + 0.5) / (total + 1.0))
    }

    /// How far below and above 0 the scores reach, but for this `share` on each side, and at least `FAULTS`. Neither
    /// is given as under `least`.
    #[inline]
    fn extent(&self, share: f64, least: f64) -> [f64; 2] {
        let counts = self.counts.as_flattened();
        let beyond = (share * f64::from(sum(counts))).max(FAULTS) as u32;
        // Most keys have too few scores in the bins out there, and need no search.
        let outer = place(-least).0 + 1;
        let below = if sum(&counts[..outer]) > beyond { reach(counts.iter(), beyond) } else { 0.0 };
        let above =
            if sum(&counts[BINS - outer..]) > beyond { reach(counts.iter().rev(), beyond) } else { 0.0 };
        [below.max(least), above.max(least)]
    }

    pub fn learn(&mut self, score: f64) {
        let counts = self.counts.as_flattened_mut();
        if sum(counts) >= u32::from(MAX_COUNT) {
            for (bin, count) in counts.iter_mut().enumerate() {
                *count = (*count / 2) + (*count & bin as u16 & 1);
            }
        }
        counts[place(score).0] += 1;
    }
}

/// Sums the counts in 16 bits, which is enough and takes half the instructions.
#[inline]
fn sum(counts: &[u16]) -> u32 {
    counts.iter().fold(0, |sum: u16, &count| sum.wrapping_add(count)).into()
}

/// Sums the counts below `bin`. It masks all the bins, since a loop of a fixed length needs no branch.
fn sum_below(counts: &[u16], bin: usize) -> u32 {
    let masks = &BELOW[BINS - bin..][..BINS];
    counts.iter().zip(masks).fold(0, |sum: u16, (count, mask)| sum.wrapping_add(count & mask)).into()
}

/// The size of the score that has so many `beyond` it, from counts that begin at the outermost bin. It undoes `place`.
fn reach<'a>(counts: impl Iterator<Item = &'a u16>, mut beyond: u32) -> f64 {
    for (bin, count) in counts.take(HALF_BINS).map(|&count| u32::from(count)).enumerate() {
        if count > beyond {
            let inwards = bin as f64 + (f64::from(beyond) + 0.5) / f64::from(count);
            return 2.0 * (HALF_BINS as f64 - inwards) / inwards;
        }
        beyond -= count;
    }
    0.0
}

/// A score's bin, and how far through it the score lies.
fn place(score: f64) -> (usize, f64) {
    let position = HALF_BINS as f64 * (1.0 + score / (2.0 + score.abs()));
    let bin = (position as usize).min(BINS - 1);
    (bin, position - bin as f64)
}

/// One side's highest scores, on a scale on which their tail is exponential.
struct Tail<'a> {
    peaks: &'a Peaks,
    bend: f64,
}

impl<'a> Tail<'a> {
    fn new(peaks: &'a Peaks, bulk: &ScoreHistogram, side: usize) -> Self {
        let share = bulk.shares(SIGNS[side] * SHOULDER)[side];
        Self { peaks, bend: (BEND_TIMES_SHARE / share).clamp(*BENDS.start(), *BENDS.end()) }
    }

    /// The chance of a score as high as this, if it would be among the peaks. It falls exponentially past each.
    fn chance(&self, score: f64) -> Option<f64> {
        let (higher, next) = self.peaks.heights().enumerate().find(|&(_, height)| height < score)?;
        let past = (self.squeeze(score) - self.squeeze(next)) / self.length();
        Some((higher as f64 + libm::exp(-past)) / (self.peaks.events() + 1.0))
    }

    /// How far past the highest peak a new one may be remembered.
    fn record_step(&self) -> f64 {
        let highest = self.peaks.highest().unwrap_or(0.0).max(0.0);
        (highest + self.bend) * libm::expm1(RECORD_STEP * self.length() / self.bend)
    }

    /// The tail length: the mean excess of the peaks, on the scale of `squeeze`.
    fn length(&self) -> f64 {
        self.peaks.mean_excess_of(|height| self.squeeze(height)) + SHORTEST_TAIL
    }

    /// Maps a score to the scale on which the tail is exponential.
    fn squeeze(&self, score: f64) -> f64 {
        self.bend * libm::log1p(score.max(0.0) / self.bend)
    }
}

/// The whole distribution of a score.
#[derive(Clone, Debug, Default)]
pub struct Ranks {
    bulk: ScoreHistogram,
    tails: [Peaks; 2],
}

stored_as!(Ranks => stored::Ranks { bulk, tails });

impl Ranks {
    pub fn z(&self, score: f64) -> f64 {
        let shares = self.bulk.shares(score);
        let side = usize::from(shares[1] < shares[0]);
        let in_tail = || Tail::new(&self.tails[side], &self.bulk, side).chance(SIGNS[side] * score);
        let chance = (shares[side] < 0.05).then(in_tail).flatten().unwrap_or(shares[side]);
        SIGNS[side] * normal::two_sided_z(2.0 * chance.min(0.5))
    }

    #[inline]
    pub fn extent(&self, share: f64, least: f64) -> [f64; 2] {
        self.bulk.extent(share, least)
    }

    /// Starts the ranks with so many scores of 0.
    pub fn stand_still(&mut self, events: u32) {
        let (most, half) = (u32::from(MAX_COUNT), u32::from(MAX_COUNT / 2));
        let count = if events <= most { events } else { half + 1 + (events - most - 1) % half };
        self.bulk.counts.as_flattened_mut()[place(0.0).0] = count as u16;
        self.tails.iter_mut().for_each(|peaks| peaks.pass(events));
    }

    pub fn learn(&mut self, score: f64) {
        self.bulk.learn(score);
        for (side, peaks) in self.tails.iter_mut().enumerate() {
            let step = |peaks: &Peaks| Tail::new(peaks, &self.bulk, side).record_step();
            peaks.learn((SIGNS[side] * score).max(0.0), step);
        }
    }

    pub fn fits(&self) -> bool {
        let scores: u32 = self.bulk.counts.as_flattened().iter().copied().map(u32::from).sum();
        scores < u16::MAX.into() && self.tails.iter().all(Peaks::fits)
    }
}
