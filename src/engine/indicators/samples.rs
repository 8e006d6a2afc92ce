//! A member's recent samples, in time order and in few bytes.
//!
//! Each begins with a number in postcard's format: the milliseconds since the one before, times 16, plus 8 if its age
//! follows, plus a tag. Then come the age, and by the tag: 0, a whole number; 1, an `f32`; 2, an `f64`; 3, an `f64` and
//! the bytes of buckets; 4 and 5, nothing, for a point with no value and for the end of the series.

use smallvec::SmallVec;

use crate::engine::TIMESTAMPS;
use crate::stored::current::indicators::Reading;

const HAS_AGE: u64 = 8;
/// The bytes that most samples fit in.
const SHORT: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample<'a> {
    pub time: i64,
    /// The milliseconds since the value began to be counted, or 0.
    pub age: u32,
    pub reading: Reading<'a>,
}

pub type SampleList<'a> = SmallVec<[Sample<'a>; 8]>;

#[derive(Debug, Default)]
pub struct Samples {
    /// The encoded samples. The first one's time difference is ignored.
    bytes: Vec<u8>,
    first: i64,
    latest: i64,
}

pub struct Iter<'a> {
    rest: &'a [u8],
    time: i64,
    is_first: bool,
}

impl Sample<'_> {
    /// The sample's value. For a histogram, that is its number of observations.
    #[inline]
    pub fn number(&self) -> Option<f64> {
        match self.reading {
            Reading::Number(number) | Reading::Histogram(number, _) => Some(number),
            Reading::Nothing | Reading::End => None,
        }
    }

    /// Appends the encoded sample. `before` is the time of the previous one.
    fn write(&self, before: i64, out: &mut Vec<u8>) {
        let tag = match self.reading {
            Reading::Number(number) if (number as u64 as f64).to_bits() == number.to_bits() => 0,
            Reading::Number(number) if f64::from(number as f32) == number => 1,
            Reading::Number(_) => 2,
            Reading::Histogram(..) => 3,
            Reading::Nothing => 4,
            Reading::End => 5,
        };
        let mut room = SampleBuffer { bytes: [0; 48], used: 0 };
        room.whole(self.time.abs_diff(before) << 4 | if self.age > 0 { HAS_AGE } else { 0 } | tag);
        if self.age > 0 {
            room.whole(self.age.into());
        }
        let mut buckets = &[][..];
        match self.reading {
            Reading::Number(number) if tag == 0 => room.whole(number as u64),
            Reading::Number(number) if tag == 1 => room.fixed((number as f32).to_le_bytes()),
            Reading::Number(number) => room.fixed(number.to_le_bytes()),
            Reading::Histogram(count, bytes) => {
                buckets = bytes;
                room.fixed(count.to_le_bytes());
                room.whole(bytes.len() as u64);
            }
            Reading::Nothing | Reading::End => {}
        }
        let SampleBuffer { bytes: room, used } = room;
        // Grow by a little, since doubling would waste half of a member's memory.
        if out.capacity() - out.len() < used + buckets.len() {
            out.reserve_exact(used + buckets.len() + out.len() / 16);
        }
        // A copy of a fixed length needs no call to `memcpy`.
        if used <= SHORT && out.capacity() - out.len() >= SHORT {
            out.extend_from_slice(&room[..SHORT]);
            out.truncate(out.len() - SHORT + used);
        } else {
            out.extend_from_slice(&room[..used]);
        }
        if !buckets.is_empty() {
            out.extend_from_slice(buckets);
        }
    }
}

/// Scratch space in which one sample's numbers are encoded.
struct SampleBuffer {
    bytes: [u8; 48],
    used: usize,
}

impl SampleBuffer {
    #[inline(always)]
    fn whole(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.fixed([number as u8 | 0x80]);
            number >>= 7;
        }
        self.fixed([number as u8]);
    }

    #[inline(always)]
    fn fixed<const BYTES: usize>(&mut self, bytes: [u8; BYTES]) {
        self.bytes[self.used..][..BYTES].copy_from_slice(&bytes);
        self.used += BYTES;
    }
}

impl Samples {
    /// Restores what `store` gave. `None` if the bytes are not valid samples.
    pub fn load((first, bytes): (i64, &[u8])) -> Option<Self> {
        let mut all = Iter { rest: bytes, time: first, is_first: true };
        let latest =
            all.by_ref().try_fold(i64::MIN, |before, one| (one.time > before).then_some(one.time))?;
        let is_sound = all.rest.is_empty() && TIMESTAMPS.contains(&first) && TIMESTAMPS.contains(&latest);
        is_sound.then(|| Self { bytes: bytes.to_vec(), first, latest })
    }

    pub fn store(&self) -> (i64, &[u8]) {
        (self.first, &self.bytes)
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub fn prefetch(&self) {
        crate::stats::prefetch(&self.bytes[..self.bytes.len().min(128)]);
    }

    pub fn first(&self) -> i64 {
        self.first
    }

    pub fn latest(&self) -> i64 {
        self.latest
    }

    #[inline]
    pub fn iter(&self) -> Iter<'_> {
        Iter { rest: &self.bytes, time: self.first, is_first: true }
    }

    /// The samples at `time` or before it.
    #[inline(always)]
    pub fn up_to(&self, time: i64) -> impl Iterator<Item = Sample<'_>> {
        self.iter().take_while(move |sample| sample.time <= time)
    }

    /// Inserts a sample in time order. Of two at one time the first stays, unless they are numbers that `add_up`.
    #[inline]
    pub fn insert(&mut self, sample: Sample<'_>, add_up: bool) {
        if self.is_empty() {
            (self.first, self.latest) = (sample.time, sample.time);
        } else if sample.time <= self.latest {
            return self.rewrite(|all| match all.binary_search_by_key(&sample.time, |one| one.time) {
                Err(place) => Some((place, sample)),
                Ok(place) => {
                    if let (true, Reading::Number(sum), Reading::Number(more)) =
                        (add_up, &mut all[place].reading, sample.reading)
                    {
                        *sum += more;
                    }
                    None
                }
            });
        }
        sample.write(std::mem::replace(&mut self.latest, sample.time), &mut self.bytes);
    }

    pub fn drop_latest(&mut self) {
        self.rewrite(|all| all.pop().and(None));
    }

    /// Drops the first `count`, which must be fewer than all.
    pub fn drop_first(&mut self, count: usize) {
        let mut all = self.iter();
        all.by_ref().take(count).for_each(drop);
        let gone = self.bytes.len() - all.rest.len();
        self.first = all.next().map_or(self.latest, |sample| sample.time);
        self.bytes.drain(..gone);
        if self.bytes.capacity() > 2 * self.bytes.len() + 64 {
            self.bytes.shrink_to_fit();
        }
    }

    /// Decodes all samples, applies `change`, and encodes them again. `change` may return a sample to insert, with its
    /// index.
    #[cold]
    fn rewrite<'s>(&mut self, change: impl FnOnce(&mut Vec<Sample<'_>>) -> Option<(usize, Sample<'s>)>) {
        let (mut all, mut new) = (Vec::from_iter(self.iter()), Self::default());
        if let Some((place, sample)) = change(&mut all) {
            all.insert(place, sample);
        }
        new.bytes.reserve_exact(self.bytes.len());
        all.into_iter().for_each(|sample| new.insert(sample, false));
        *self = new;
    }
}

/// Reads a LEB128 number, as postcard writes it. postcard's own reader takes three times as long, and a step reads
/// every sample.
#[inline(always)]
fn whole(rest: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for (place, &byte) in rest.iter().enumerate().take(10) {
        number |= u64::from(byte & 0x7f) << (7 * place);
        if byte < 0x80 {
            *rest = &rest[place + 1..];
            return Some(number);
        }
    }
    None
}

#[inline(always)]
fn fixed<const BYTES: usize>(rest: &mut &[u8]) -> Option<[u8; BYTES]> {
    let bytes;
    (bytes, *rest) = rest.split_first_chunk()?;
    Some(*bytes)
}

impl<'a> Iterator for Iter<'a> {
    type Item = Sample<'a>;

    #[inline(always)]
    fn next(&mut self) -> Option<Sample<'a>> {
        let rest = &mut { self.rest };
        let head = whole(rest)?;
        let age = if head & HAS_AGE == 0 { 0 } else { whole(rest)? as u32 };
        let reading = match head & 7 {
            0 => Reading::Number(whole(rest)? as f64),
            1 => Reading::Number(f32::from_le_bytes(fixed(rest)?).into()),
            2 => Reading::Number(f64::from_le_bytes(fixed(rest)?)),
            3 => {
                let (count, bytes) = (f64::from_le_bytes(fixed(rest)?), whole(rest)?);
                Reading::Histogram(count, rest.split_off(..bytes as usize)?)
            }
            4 => Reading::Nothing,
            5 => Reading::End,
            _ => return None,
        };
        if !std::mem::take(&mut self.is_first) {
            self.time = self.time.saturating_add_unsigned(head >> 4);
        }
        self.rest = rest;
        Some(Sample { time: self.time, age, reading })
    }
}

/// The median of the milliseconds between the last few samples.
#[inline]
pub fn interval(samples: &[Sample<'_>]) -> Option<i64> {
    let pairs = samples.windows(2).rev().filter(|pair| pair[1].reading != Reading::End).take(5);
    let mut gaps: SmallVec<[i64; 5]> = pairs.map(|pair| pair[1].time - pair[0].time).collect();
    gaps.sort_unstable();
    gaps.get(gaps.len().saturating_sub(1) / 2).copied()
}

/// Whether a wait is long enough to hold a sample that is missing.
#[inline]
pub fn is_hole(wait: i64, interval: i64) -> bool {
    2 * wait > 3 * interval
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn samples_come_back_in_time_order_with_the_same_bits(
            given in prop::collection::vec((-50_000..50_000_i64, 0..2_u32, prop_oneof![any::<f64>(), (0..99_u8).prop_map(f64::from)]), 1..30),
            dropped in any::<prop::sample::Index>(),
        ) {
            let (mut samples, mut wanted) = (Samples::default(), BTreeMap::new());
            for (time, age, number) in given {
                samples.insert(Sample { time: time / 999 * 999, age, reading: Reading::Number(number) }, false);
                wanted.entry(time / 999 * 999).or_insert((age, number.to_bits()));
            }
            let dropped = dropped.index(wanted.len());
            samples.drop_first(dropped);
            let loaded = Samples::load(samples.store()).unwrap();
            prop_assert_eq!(loaded.latest(), samples.latest());
            let read = loaded.iter().map(|one| (one.time, (one.age, one.number().unwrap().to_bits())));
            prop_assert!(read.eq(wanted.into_iter().skip(dropped)));
        }
    }
}
