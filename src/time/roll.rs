//! A roll: a sample of senders and their times, of a fixed size however large the fleet. It is a k-minimum-values
//! sketch.
//!
//! It keeps the senders with the lowest hashes. They are a fair sample, and how low they lie tells how many there are.

use super::sender::Sender;
use crate::stored::{Stored, current::time as stored};

/// Up to this many senders are counted exactly, and more to within about 15%.
const SAMPLE: usize = 48;

/// The sampled senders, each with a time, in the order of their hashes.
#[derive(Clone, Debug, Default)]
pub struct Roll(Vec<(Sender, i64)>);

impl Roll {
    /// Whether the sender would be in the sample. One comparison rules out nearly every sender of a large fleet.
    #[inline]
    pub fn would_sample(&self, sender: Sender) -> bool {
        self.0.get(SAMPLE - 1).is_none_or(|&(highest, _)| sender <= highest)
    }

    pub fn time_of(&self, sender: Sender) -> Option<i64> {
        self.place_of(sender).ok().map(|place| self.0[place].1)
    }

    pub fn put(&mut self, sender: Sender, time: i64) {
        match self.place_of(sender) {
            Ok(place) => self.0[place].1 = time,
            Err(place) => {
                self.0.insert(place, (sender, time));
                self.0.truncate(SAMPLE);
            }
        }
    }

    /// Adds the senders of `later`. A sender that is in both takes its time from `later`.
    pub fn merge(&mut self, later: &Self) {
        later.0.iter().for_each(|&(sender, time)| self.put(sender, time));
    }

    /// Adds the senders of `other` without their times, which would only take room in the state.
    pub fn merge_names(&mut self, other: &Self) {
        other.0.iter().for_each(|&(sender, _)| self.put(sender, 0));
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    /// The number of senders: exact while the sample has room, and then an estimate.
    pub fn senders(&self) -> u64 {
        match self.0.get(SAMPLE - 1) {
            Some((highest, _)) => ((SAMPLE as u64 - 1) << 32) / (u64::from(highest.0) + 1) + 1,
            None => self.0.len() as u64,
        }
    }

    /// The median time. It is the lower median, so that of two senders neither can move it forward alone.
    pub fn median(&self) -> Option<i64> {
        let mut times = [0; SAMPLE];
        times.iter_mut().zip(&self.0).for_each(|(time, entry)| *time = entry.1);
        let middle = self.0.len().checked_sub(1)? / 2;
        Some(*times[..self.0.len()].select_nth_unstable(middle).1)
    }

    fn place_of(&self, sender: Sender) -> Result<usize, usize> {
        self.0.binary_search_by_key(&sender, |entry| entry.0)
    }
}

impl Stored for Roll {
    type Form = stored::Roll;

    fn store(&self) -> Self::Form {
        let mut last = (0, 0);
        let difference = |&(Sender(hash), time): &(Sender, i64)| {
            let (last_hash, last_time) = std::mem::replace(&mut last, (hash, time));
            (hash - last_hash, time.wrapping_sub(last_time))
        };
        stored::Roll { differences: self.0.iter().map(difference).collect() }
    }

    fn load(form: Self::Form) -> Self {
        let (mut roll, mut hash, mut time) = (Self::default(), 0_u32, 0_i64);
        for (more, later) in form.differences {
            (hash, time) = (hash.wrapping_add(more), time.wrapping_add(later));
            roll.put(Sender(hash), time);
        }
        roll
    }
}
