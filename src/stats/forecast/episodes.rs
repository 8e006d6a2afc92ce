//! A key's past excursions, and which of them are precedents for the present one.

use half::bf16;

use super::bounds::narrow;
use super::excursion::Excursion;
use super::schedule::DAY;
use crate::stored::current::forecast as stored;
use crate::stored::stored_as;

/// The most episodes that a key keeps.
pub const KEPT: usize = 24;
/// Two excursions are of one kind if they differ in size by less than this factor.
pub const SIZE_FACTOR: f64 = 2.0;
/// An episode shows an excursion to be routine if it was within this many days, and neither smaller nor shorter
/// by more than this factor.
const ROUTINE_WITHIN_DAYS: u32 = 14;
const ROUTINE_FACTOR: f64 = 1.6;

#[derive(Clone, Debug, Default)]
pub struct Episodes {
    /// Oldest first. They are on the heap, since few events need them.
    kept: Box<[Episode]>,
}

stored_as!(Episodes => stored::Episodes { kept });

/// An excursion that has ended.
#[derive(Clone, Copy, Debug)]
pub struct Episode {
    /// When it began, in seconds on the wall clock, modulo 2^32.
    pub began: u32,
    peak: bf16,
    events: u16,
}

stored_as!(Episode => stored::Episode { began, peak, events });

/// The episodes that went the same way as the present excursion, and at least half as far.
#[derive(Clone, Copy, Default)]
pub struct Precedents {
    pub count: u8,
    /// Seconds since the last.
    pub since: Option<u32>,
    /// The lengths of the longest two, in events.
    pub longest: [u16; 2],
    /// How many lasted at least as long as the present excursion.
    pub as_long: u8,
    /// The number of different days with an episode that shows the present excursion to be routine.
    pub routine_days: u8,
}

impl Episodes {
    pub fn precedents(&self, excursion: &Excursion, now: u32) -> Precedents {
        let (mut found, mut counted) = (Precedents::default(), now);
        for episode in self.kept.iter().rev() {
            let (share, ago) = (episode.peak.to_f64() / excursion.peak, now.wrapping_sub(episode.began));
            if share < 1.0 / SIZE_FACTOR {
                continue;
            }
            found.count += 1;
            found.since.get_or_insert(ago);
            let [first, second] = found.longest;
            found.longest = [first.max(episode.events), second.max(first.min(episode.events))];
            found.as_long += u8::from(episode.events >= excursion.events);
            let is_like =
                ROUTINE_FACTOR * share.min(f64::from(episode.events) / f64::from(excursion.events)) >= 1.0;
            // They may come at any hour, so a little less than a day apart is another day.
            let is_another_day = counted.wrapping_sub(episode.began) > DAY * 2 / 3;
            if is_like && is_another_day && ago < ROUTINE_WITHIN_DAYS * DAY {
                (found.routine_days, counted) = (found.routine_days + 1, episode.began);
            }
        }
        found
    }

    /// The episodes of the same kind as `excursion`, latest first.
    pub fn like(&self, excursion: &Excursion) -> impl Iterator<Item = &Episode> {
        self.kept.iter().rev().filter(|episode| are_of_one_kind(episode.peak.to_f64(), excursion.peak))
    }

    pub fn learn(&mut self, excursion: &Excursion, began: u32) {
        let new = Episode { began, peak: bf16::from_f32(narrow(excursion.peak)), events: excursion.events };
        if self.kept.len() < KEPT {
            self.kept = [&self.kept[..], &[new]].concat().into();
            return;
        }
        // The large and the recent are kept.
        let worth = |place: &usize| {
            let Episode { peak, began: then, .. } = self.kept[*place];
            peak.to_f64().abs() / (f64::from(DAY) + f64::from(began.wrapping_sub(then)))
        };
        let least = (0..KEPT).min_by(|one, other| worth(one).total_cmp(&worth(other))).unwrap_or(0);
        self.kept.copy_within(least + 1.., least);
        self.kept[KEPT - 1] = new;
    }

    pub fn forget(&mut self, is_forgotten: impl Fn(&Episode) -> bool) {
        self.kept = self.kept.iter().copied().filter(|episode| !is_forgotten(episode)).collect();
    }

    pub fn fits(&self) -> bool {
        self.kept.len() <= KEPT && self.kept.iter().all(|episode| episode.peak.is_finite())
    }
}

/// Whether two peaks have the same sign, and sizes within `SIZE_FACTOR` of each other.
pub fn are_of_one_kind(peak: f64, other: f64) -> bool {
    (1.0 / SIZE_FACTOR..SIZE_FACTOR).contains(&(peak / other))
}
