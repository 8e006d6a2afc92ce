//! How much a counter has risen in a range.
//!
//! For totals this is Prometheus 2's rule (`extrapolatedRate` in its `promql/functions.go`): the rise between the
//! first and the last sample, with restarts undone, and extrapolated to an edge that is less than a sample away.

use smallvec::{SmallVec, smallvec};

use super::samples::{self, Sample, Samples, is_hole};
use crate::stored::current::indicators::Reading;

/// The most intervals that a series is extrapolated over to reach an edge of the range.
const REACH: f64 = 1.1;

/// A counter's increase, as a sum of differences between samples. This form serves a histogram's buckets as well as a
/// number.
pub struct Increase {
    pub spans: SmallVec<[WeightedDifference; 2]>,
    /// What the sum is multiplied by.
    pub factor: f64,
    /// How much less or more it may truly be, as shares of itself, for the time that no samples cover.
    pub gap: [f64; 2],
}

/// A sample less an earlier one, times a weight.
pub struct WeightedDifference {
    pub from: Option<usize>,
    pub to: usize,
    pub weight: f64,
}

/// A summary of a counter's samples in a range.
pub struct CounterRun {
    /// The first sample's time and value.
    first: (i64, f64),
    last_time: i64,
    pub rise: f64,
    intervals: usize,
    /// The milliseconds of the intervals in which it restarted.
    restarting: i64,
}

/// Says that a counter is known to have been 0 before its first sample.
#[derive(Clone, Copy)]
pub struct Zeros {
    /// The usual time between samples, for when the counter has only one.
    pub interval: Option<i64>,
}

fn value(sample: &Sample<'_>) -> f64 {
    sample.number().unwrap_or(0.0)
}

impl Increase {
    /// The increase as a number.
    pub fn of(&self, samples: &[Sample<'_>]) -> f64 {
        rise(&self.spans, samples) * self.factor
    }

    /// The increase of a cumulative counter over the `range` before `end`. All `samples` must have a value, and none
    /// may be after `end`.
    pub fn of_totals(samples: &[Sample<'_>], end: i64, range: i64, zeros: Option<Zeros>) -> Option<Self> {
        let start = samples.partition_point(|sample| sample.time < end - range);
        let (first, last) = (samples.get(start)?, samples.last()?);
        let (mut first_time, mut first_value, mut intervals) =
            (first.time, value(first), samples.len() - start - 1);
        let mut spans: SmallVec<[WeightedDifference; 2]> =
            smallvec![WeightedDifference { from: Some(start), to: start, weight: 1.0 }];
        let mut restarting = 0;
        for at in start + 1..samples.len() {
            if is_restart(samples, at) {
                spans.push(WeightedDifference { from: None, to: at, weight: 1.0 });
                restarting += samples[at].time - samples[at - 1].time;
            }
            spans.last_mut()?.to = at;
        }
        let zeros = zeros.filter(|_| start == 0);
        if let Some(zeros) = zeros {
            let Some(interval) = samples::interval(samples).or(zeros.interval) else {
                spans[0].from = None;
                return Some(Self { spans, factor: 1.0, gap: [0.0; 2] });
            };
            // As if it had been scraped as 0 all along.
            let count = (first.time - (end - range)) / interval;
            if count > 0 {
                (first_time, first_value, spans[0].from) = (first.time - count * interval, 0.0, None);
                intervals += count as usize;
            }
        }
        if intervals == 0 {
            return None;
        }
        let run = CounterRun {
            first: (first_time, first_value),
            last_time: last.time,
            rise: rise(&spans, samples),
            intervals,
            restarting,
        };
        let (factor, gap) = run.extrapolate(end, range, start > 0);
        Some(Self { spans, factor, gap })
    }

    /// The increase of a series of deltas. Each counts for the share of its interval that is in the range. While the
    /// series is on time, the range ends at its last sample.
    pub fn of_amounts(samples: &[Sample<'_>], end: i64, range: i64) -> Option<Self> {
        let (last, is_dense) = (samples.last()?, is_dense(samples));
        let usual = samples::interval(samples).filter(|&usual| is_dense && usual <= range).unwrap_or(0);
        let length = |sample: &Sample<'_>| if sample.age > 0 { i64::from(sample.age) } else { usual };
        let end = if ((end - last.time) as f64) < REACH * length(last) as f64 { last.time } else { end };
        let (mut spans, mut covered) = (SmallVec::new(), 0);
        for (to, sample) in samples.iter().enumerate().filter(|(_, sample)| sample.time > end - range) {
            let overlap = length(sample).min(sample.time - (end - range));
            let weight = if overlap > 0 { overlap as f64 / length(sample) as f64 } else { 1.0 };
            spans.push(WeightedDifference { from: None, to, weight });
            covered += overlap;
        }
        let missing = range.min(end - samples[0].time + length(&samples[0])) - covered;
        let above = if is_dense && covered > 0 { missing.max(0) as f64 / covered as f64 } else { 0.0 };
        Some(Self { spans, factor: 1.0, gap: [0.0, above] })
    }
}

impl CounterRun {
    /// A fast path of `Increase::of_totals` that needs no list, for two or more numbers with no possible restart. It
    /// also returns whether there was an earlier sample, and the last two values.
    #[inline]
    pub fn if_plain(samples: &Samples, end: i64, range: i64) -> Option<(Self, bool, [f64; 2])> {
        let (mut first, mut last, mut before, mut count) = ((0, 0.0), (0, 0.0), 0.0, 0);
        for sample in samples.up_to(end).filter(|sample| sample.time >= end - range) {
            let Reading::Number(number) = sample.reading else { return None };
            if count == 0 {
                first = (sample.time, number);
            } else if number < last.1 || sample.age > 0 {
                return None;
            }
            (before, last, count) = (last.1, (sample.time, number), count + 1);
        }
        let run = || Self {
            first,
            last_time: last.0,
            rise: 0.0 + (last.1 - first.1),
            intervals: count - 1,
            restarting: 0,
        };
        (count > 1).then(|| (run(), samples.first() < first.0, [before, last.1]))
    }

    /// The factor that extrapolates the rise to the whole range, and the gap.
    #[inline]
    pub fn extrapolate(&self, end: i64, range: i64, has_earlier: bool) -> (f64, [f64; 2]) {
        let Self { first: (first_time, first_value), last_time, rise, intervals, restarting } = *self;
        let sampled = (last_time - first_time) as f64;
        let interval = sampled / intervals as f64;
        let (before, after) = ((first_time - (end - range)) as f64, (end - last_time) as f64);
        let to_zero =
            if rise > 0.0 && first_value >= 0.0 { sampled * (first_value / rise) } else { f64::MAX };
        let reached = |distance: f64| if distance < REACH * interval { distance } else { interval / 2.0 };
        let (to_start, to_end) = (reached(before.min(to_zero)), reached(after));
        let covered = sampled + to_start + to_end;

        let mut gap = [0.0, restarting as f64];
        if after >= REACH * interval {
            gap = [gap[0] + to_end, gap[1] + after - to_end];
        }
        if before >= REACH * interval {
            // A new series may have begun within an interval of its first sample. An older one has missed some.
            let uncovered = if has_earlier { before } else { before.min(1.5 * interval) };
            gap = [gap[0] + to_start, gap[1] + (uncovered - to_start).max(0.0)];
        }
        (covered / sampled, if gap == [0.0; 2] { gap } else { gap.map(|millis| millis / covered) })
    }
}

/// Whether a series of deltas has one for nearly every interval. Only then is a missing one unknown, and not 0.
pub fn is_dense(samples: &[Sample<'_>]) -> bool {
    let Some(usual) = samples::interval(samples).filter(|_| samples.len() > 2) else { return false };
    let length = |sample: &Sample<'_>| if sample.age > 0 { usual.min(sample.age.into()) } else { usual };
    samples.windows(2).filter(|pair| is_hole(pair[1].time - pair[0].time, length(&pair[1]))).count() <= 1
}

fn rise(spans: &[WeightedDifference], samples: &[Sample<'_>]) -> f64 {
    let of = |span: &WeightedDifference| {
        value(&samples[span.to]) - span.from.map_or(0.0, |from| value(&samples[from]))
    };
    spans.iter().fold(0.0, |sum, span| sum + span.weight * of(span))
}

/// Whether the counter restarted before the sample `at`: its total fell, or its start time is new. A start time that is
/// new at every sample is ignored.
fn is_restart(samples: &[Sample<'_>], at: usize) -> bool {
    let says_so =
        |at: usize| at > 0 && (1..samples[at].time - samples[at - 1].time).contains(&samples[at].age.into());
    value(&samples[at]) < value(&samples[at - 1]) || (at > 1 && says_so(at) && !says_so(at - 1))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_plain_run_has_the_bits_of_the_general_rule(rises in prop::collection::vec((1..40_000_i64, 0.0..9.0), 2..20), range in 1..200_000_i64) {
            let (mut samples, mut time, mut total) = (Samples::default(), 0, 0.0);
            for (wait, rise) in rises {
                (time, total) = (time + wait, total + rise);
                samples.insert(Sample { time, age: 0, reading: Reading::Number(total) }, false);
            }
            let (end, all) = (time - 9000, Vec::from_iter(samples.up_to(time - 9000)));
            let plain = CounterRun::if_plain(&samples, end, range).map(|(run, has_earlier, _)| {
                let (factor, gap) = run.extrapolate(end, range, has_earlier);
                (run.rise * factor, gap)
            });
            prop_assert_eq!(plain, Increase::of_totals(&all, end, range, None).map(|one| (one.of(&all), one.gap)));
        }
    }
}
