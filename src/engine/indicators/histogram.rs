//! Histograms as cumulative counts, which can be added whatever their bounds, and their quantiles.
//!
//! Within a bucket, observations are taken to be spread evenly, as Prometheus's `histogram_quantile` takes them.

use crate::engine;
use crate::stored::append;
use crate::stored::current::indicators::Buckets;

/// An exponential histogram is kept with at most 16 buckets to a doubling, each 4.4% wide.
const FINEST_SCALE: i32 = 4;
const COARSEST_SCALE: i32 = -10;
const MAX_BUCKETS: usize = 1024;
/// The number of bounds from which a sum of histograms takes no new ones.
const MAX_BOUNDS: usize = 4096;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Histogram {
    /// The upper bounds, finite and rising, each with the number of observations up to it.
    pub buckets: Vec<(f64, f64)>,
    pub total: f64,
}

/// Encodes a histogram: appends its bounds to `bounds_out` for the cell, and its counts to `out` for the sample. False
/// if the buckets cannot be used.
pub fn pack(buckets: &engine::Buckets, bounds_out: &mut Vec<u8>, out: &mut Vec<u8>) -> bool {
    let kept = match *buckets {
        engine::Buckets::Explicit { ref bounds, ref counts } => {
            bounds_out.extend(bounds.iter().flat_map(|bound| bound.to_le_bytes()));
            (counts.len() <= MAX_BUCKETS).then(|| Buckets::Explicit(counts.clone()))
        }
        engine::Buckets::Exponential { scale, zeros, ref positive, ref negative } => {
            let fits =
                |coarser: &i32| (positive.1.len() + negative.1.len()) >> (scale - coarser) <= MAX_BUCKETS;
            let coarser = (COARSEST_SCALE..=scale.min(FINEST_SCALE)).rev().filter(|_| scale <= 20).find(fits);
            coarser.map(|coarser| {
                let [positive, negative] = [positive, negative].map(|side| merged(side, scale - coarser));
                Buckets::Exponential { scale: coarser, zeros, positive, negative }
            })
        }
    };
    kept.inspect(|kept| append(kept, out)).is_some()
}

/// Lowers the scale of exponential buckets by `steps`. Each step joins the buckets in pairs.
fn merged((offset, counts): &(i32, Vec<u64>), steps: i32) -> (i32, Vec<u64>) {
    let (first, mut joined) = (offset >> steps, Vec::new());
    for (index, &count) in (i64::from(*offset)..).zip(counts) {
        let place = ((index >> steps) - i64::from(first)) as usize;
        joined.resize(place + 1, 0_u64);
        joined[place] = joined[place].saturating_add(count);
    }
    (first, joined)
}

impl Histogram {
    /// Decodes what `pack` wrote. Damaged bytes give no observations.
    pub fn unpack(bounds: &[f64], bytes: &[u8]) -> Self {
        let mut all = Self::default();
        match postcard::from_bytes(bytes) {
            Ok(Buckets::Explicit(counts)) => {
                let bounds = bounds.iter().copied().chain(std::iter::repeat(f64::INFINITY));
                bounds.zip(counts).for_each(|(bound, count)| all.push(bound, count));
            }
            Ok(Buckets::Exponential { scale, zeros, positive, negative }) => {
                let width = libm::exp2(-f64::from(scale));
                let power =
                    |offset: i32, place: usize| libm::exp2((f64::from(offset) + place as f64) * width);
                if !negative.1.is_empty() {
                    all.push(-power(negative.0, negative.1.len()), 0);
                    (negative.1.iter().enumerate().rev())
                        .for_each(|(at, &count)| all.push(-power(negative.0, at), count));
                }
                all.push(0.0, zeros);
                if !positive.1.is_empty() {
                    all.push(power(positive.0, 0), 0);
                    positive
                        .1
                        .iter()
                        .enumerate()
                        .for_each(|(at, &count)| all.push(power(positive.0, at + 1), count));
                }
            }
            Err(_) => {}
        }
        all
    }

    /// Builds a histogram from cumulative buckets. `None` if there is no `+Inf` bucket.
    pub fn of_cumulative(mut buckets: Vec<(f64, f64)>) -> Option<Self> {
        buckets.retain(|(bound, _)| *bound > f64::NEG_INFINITY);
        buckets.sort_by(|one, other| one.0.total_cmp(&other.0));
        let mut most = 0.0;
        for (_, count) in &mut buckets {
            // Counts must not fall, but a scrape can catch the buckets half updated.
            most = count.max(most);
            *count = most;
        }
        let (_, total) = buckets.pop().filter(|&(bound, _)| bound == f64::INFINITY)?;
        Some(Self { buckets, total })
    }

    /// Takes away an earlier reading of the same series, whose buckets are the same or finer.
    pub fn subtract(&mut self, earlier: &Self) {
        let mut from = 0;
        self.buckets.iter_mut().for_each(|(bound, count)| *count -= earlier.up_to(*bound, &mut from));
        self.total -= earlier.total;
    }

    /// Adds `other` times `weight`. The sum has the bounds of both.
    pub fn add(&mut self, other: &Self, weight: f64) {
        if self.buckets.len() < MAX_BOUNDS {
            self.split_at(other.bounds());
        }
        let mut from = 0;
        self.buckets.iter_mut().for_each(|(bound, count)| *count += weight * other.up_to(*bound, &mut from));
        self.total += weight * other.total;
    }

    pub fn bounds(&self) -> impl Iterator<Item = f64> + Clone {
        self.buckets.iter().map(|&(bound, _)| bound)
    }

    /// Adds these rising bounds to the histogram's own, by interpolation.
    pub fn split_at(&mut self, bounds: impl Iterator<Item = f64> + Clone) {
        let mut own = self.bounds();
        if bounds.clone().all(|bound| own.any(|own| own == bound)) {
            return;
        }
        drop(own);
        let (mut all, mut from) = (Vec::from_iter(self.bounds().chain(bounds)), 0);
        all.sort_by(f64::total_cmp);
        all.dedup();
        self.buckets = all.into_iter().map(|bound| (bound, self.up_to(bound, &mut from))).collect();
    }

    /// The quantile at `share`, or NaN if there are no observations. Those above the highest bound count as at it.
    pub fn quantile(&self, share: f64) -> f64 {
        let Some(&(highest, _)) = self.buckets.last().filter(|_| self.total > 0.0) else { return f64::NAN };
        let rank = share * self.total;
        let place = self.buckets.partition_point(|&(_, count)| count < rank);
        let Some(&(upper, count)) = self.buckets.get(place) else { return highest };
        let (lower, before) = match place.checked_sub(1) {
            Some(place) => self.buckets[place],
            None if upper <= 0.0 => return upper,
            None => (0.0, 0.0),
        };
        lower + (upper - lower) * ((rank - before) / (count - before))
    }

    fn push(&mut self, bound: f64, count: u64) {
        self.total += count as f64;
        match self.buckets.last_mut() {
            Some(last) if last.0 >= bound => last.1 = self.total,
            _ => self.buckets.extend(bound.is_finite().then_some((bound, self.total))),
        }
    }

    /// The number of observations up to `bound`. `from` is a cursor, for calls with rising bounds.
    fn up_to(&self, bound: f64, from: &mut usize) -> f64 {
        *from += self.buckets[*from..].iter().take_while(|(own, _)| *own < bound).count();
        let Some(&(upper, count)) = self.buckets.get(*from) else { return self.total };
        let (lower, before) = from.checked_sub(1).map_or((upper.min(0.0), 0.0), |place| self.buckets[place]);
        if bound == upper {
            count
        } else if bound <= lower {
            before
        } else {
            before + (count - before) * ((bound - lower) / (upper - lower))
        }
    }
}
