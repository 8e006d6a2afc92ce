//! The largest residuals that a key has had on each side: its own tail, however heavy.
//!
//! These are the r largest block maxima, declustered so that one burst counts once (Coles, "An Introduction to
//! Statistical Modeling of Extreme Values", 2001, sections 3.5 and 5.3).

use half::bf16;

use super::bounds::narrow;
use super::memory::{DAY, HOUR, Memory, Pace};
use crate::stored::current::forecast as stored;
use crate::stored::stored_as;

/// The quantities whose extremes are kept.
#[derive(Clone, Copy)]
pub enum Tracked {
    Innovation,
    Deviation,
    Remainder,
    SlowMean,
    Winsorised,
}

pub const TRACKED: usize = 5;
pub const RANKS: usize = 6;
const BLOCK: Memory = Memory { millis: HOUR, fewest: 24.0 };
const BLOCKS_IN_A_LIFE: f64 = 24.0;
/// The longest that a cluster's maximum waits to be entered. It waits while the key is still near it, so that a ramp is
/// judged by what came before it.
const LONGEST_CLUSTER: Memory = Memory { millis: 1.5 * DAY, fewest: 200.0 };
/// The maxima are multiplied by `FADE` this often, which halves them in two weeks.
const FADE_INTERVAL: Memory = Memory { millis: 0.6 * DAY, fewest: 400.0 };
const FADE: f32 = 0.97;

#[derive(Clone, Debug, Default)]
pub struct Extremes {
    /// For each tracked residual, below and above: the highest block maxima, highest first.
    highest: [[[bf16; RANKS]; 2]; TRACKED],
    /// The maxima that have not been entered yet.
    open: [[f32; 2]; TRACKED],
    /// The events since a block ended, since all of `open` was entered, and since the last fade.
    in_block: u32,
    in_cluster: u32,
    since_fade: u32,
}

stored_as!(Extremes => stored::Extremes { highest, open, in_block, in_cluster, since_fade });

impl Extremes {
    /// The largest size of `tracked` on the side of `sign`. `rank` 0 is the largest, 1 the next, and so on.
    pub fn on_side_of(&self, tracked: Tracked, sign: f64, rank: usize) -> f64 {
        self.highest[tracked as usize][usize::from(sign > 0.0)][rank].to_f32().into()
    }

    /// Takes in one event's residuals, in the order of `Tracked`. A block does not end until the key `is_settled`.
    #[inline]
    pub fn learn(&mut self, now: [f64; TRACKED], is_settled: bool, pace: Pace) {
        let now = now.map(narrow).map(|residual| [-residual, residual]);
        if f64::from(self.in_block) >= BLOCK.repeated(BLOCKS_IN_A_LIFE, pace) {
            self.end_block(&now, is_settled, pace);
        }
        self.in_block = self.in_block.saturating_add(1);
        for (open, &size) in self.open.as_flattened_mut().iter_mut().zip(now.as_flattened()) {
            *open = if size > *open { size } else { *open };
        }
    }

    fn end_block(&mut self, now: &[[f32; 2]; TRACKED], is_settled: bool, pace: Pace) {
        let waited = self.in_cluster.saturating_add(self.in_block);
        let may_wait = f64::from(waited) < LONGEST_CLUSTER.repeated(2.0, pace);
        if may_wait && !is_settled {
            return;
        }
        let mut is_waiting = false;
        let sides = self.highest.as_flattened_mut().iter_mut().zip(self.open.as_flattened_mut());
        for ((highest, open), &size) in sides.zip(now.as_flattened()) {
            if may_wait
                && 2.0 * size > *open
                && *open > highest[RANKS / 2].to_f32()
                && highest[RANKS / 2] > bf16::ZERO
            {
                is_waiting = true;
                continue;
            }
            let mut carried = bf16::from_f32(std::mem::take(open));
            for size in highest {
                (*size, carried) = (size.max(carried), size.min(carried));
            }
        }
        self.in_cluster = if is_waiting { waited } else { 0 };
        self.since_fade = self.since_fade.saturating_add(std::mem::take(&mut self.in_block));
        if f64::from(self.since_fade) >= FADE_INTERVAL.events(pace) {
            let sizes = self.highest.as_flattened_mut().as_flattened_mut().iter_mut();
            sizes.for_each(|size| *size = bf16::from_f32(FADE * size.to_f32()));
            self.since_fade = 0;
        }
    }

    /// Keeps of the first day's deviations only as much as came suddenly, since the rest was season.
    pub fn take_in_seasons(&mut self) {
        let sudden = (self.highest[Tracked::Innovation as usize], self.open[Tracked::Innovation as usize]);
        for tracked in [Tracked::Deviation, Tracked::Remainder, Tracked::SlowMean] {
            let sizes = self.highest[tracked as usize].as_flattened_mut().iter_mut();
            sizes.zip(sudden.0.as_flattened()).for_each(|(size, &sudden)| *size = size.min(sudden));
            let open = self.open[tracked as usize].iter_mut();
            open.zip(sudden.1).for_each(|(size, sudden)| *size = size.min(sudden));
        }
    }

    /// Takes out the `runs` of a job that came before it was known for one.
    pub fn forget_job(&mut self, peak: f64, runs: u8) {
        let is_run = |size: &bf16| (0.2..2.0).contains(&(size.to_f64() / peak.abs()));
        for sides in &mut self.highest[..Tracked::Winsorised as usize] {
            let highest = &mut sides[usize::from(peak > 0.0)];
            for _ in 0..runs {
                if let Some(rank) = highest.iter().position(is_run) {
                    highest.copy_within(rank + 1.., rank);
                    highest[RANKS - 1] =
                        if is_run(&highest[RANKS - 1]) { bf16::ZERO } else { highest[RANKS - 1] };
                }
            }
        }
    }

    pub fn fits(&self) -> bool {
        let entered = self.highest.as_flattened().as_flattened().iter().map(|size| size.to_f32());
        entered.chain(self.open.as_flattened().iter().copied()).all(|size| (0.0..=2e37).contains(&size))
    }
}
