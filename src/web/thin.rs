//! Downsampling that keeps a series' highs and lows, and most detail around its discoveries.

use super::point::ChartPoint;
use crate::stats::QUIET_EVENTS;

/// How many events from a discovery a point may be and still count as near it.
const NEAR: u64 = QUIET_EVENTS as u64;

/// The most points that any one series may have if all together are to have `budget`; at least 1.
pub fn fair_share(lengths: impl Iterator<Item = usize>, mut budget: usize) -> usize {
    let mut lengths: Vec<_> = lengths.collect();
    lengths.sort_unstable();
    for (done, &length) in lengths.iter().enumerate() {
        let share = budget / (lengths.len() - done);
        if length > share {
            return share.max(1);
        }
        budget -= length;
    }
    usize::MAX
}

/// Leaves at most `most` points, the last among them. Each says how many were skipped before it.
pub fn thin(points: &mut Vec<ChartPoint>, most: usize) {
    if points.len() <= most {
        return;
    }
    points.sort_by_key(|point| point.seq);
    let last = points.len() - 1;
    let found: Vec<_> = points.iter().filter(|point| point.is_discovery()).map(|point| point.seq).collect();
    let (near, far): (Vec<_>, Vec<_>) = (0..last).partition(|&at| {
        let next = found.partition_point(|&seq| seq < points[at].seq.saturating_sub(NEAR));
        found.get(next).is_some_and(|&seq| seq <= points[at].seq.saturating_add(NEAR))
    });
    let room = most.saturating_sub(1);
    let mut kept = extremes(points, near, room - far.len().min(room / 3));
    kept.extend(extremes(points, far, room - kept.len()));
    kept.push(last);
    kept.sort_unstable();
    kept.dedup();
    let mut next = 0;
    let with_skipped = |at: usize| {
        let mut point = points[at];
        for dropped in points[std::mem::replace(&mut next, at + 1)..at].iter().rev() {
            if dropped.seq.saturating_add(1) >= point.covers_from() {
                point.cover_from(dropped.covers_from());
            }
        }
        point
    };
    *points = kept.into_iter().map(with_skipped).collect();
}

/// Of the points at these `places`, the lowest and the highest of each of `most / 2` stretches. The stretches have
/// equally many events, so that what was thinned before is not thinned as hard again.
fn extremes(points: &[ChartPoint], places: Vec<usize>, most: usize) -> Vec<usize> {
    if places.len() <= most {
        return places;
    }
    let events = |at: usize| 1 + u64::from(points[at].skipped);
    let (stretches, all, mut before) = (most as u64 / 2, places.iter().map(|&at| events(at)).sum::<u64>(), 0);
    let in_stretch = |at: usize| {
        before += events(at);
        ((before - 1) * stretches / all, at)
    };
    let places: Vec<_> = places.into_iter().map(in_stretch).collect();
    let by_height = |&one: &usize, &other: &usize| points[one].height().total_cmp(&points[other].height());
    let ends = |stretch: &[(u64, usize)]| {
        let places = || stretch.iter().map(|&(_, at)| at);
        [places().min_by(by_height), places().max_by(by_height)]
    };
    places.chunk_by(|one, next| one.0 == next.0).flat_map(ends).flatten().take(most / 2 * 2).collect()
}
