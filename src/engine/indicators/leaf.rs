//! The series that a group's selectors give at one step, from its members' samples.

use std::collections::BTreeMap;

use super::estimate::{BoundedValue, Chance};
use super::evaluate::{Fold, Vector};
use super::group::{Group, PREFETCHED};
use super::histogram::Histogram;
use super::increase::{CounterRun, Increase, Zeros, is_dense};
use super::member::{LONGEST_LAG, LOOKBACK, MEMORY, Member};
use super::samples::{self, Sample, is_hole};
use crate::promql::{Aggregation, Leaf};
use crate::stored::current::indicators::{Birth, Reading};
use crate::time::MINUTE;

/// The aggregate of one cell's members at a step.
#[derive(Clone, Default)]
struct CellAccumulator {
    all: Fold,
    /// The same without members that are overdue.
    on_time: Fold,
    /// What members that may be only late would have added.
    missing: f64,
    /// When the newest member began, and whether any has had only its first sample, which gives no rate.
    newest: Option<i64>,
    has_one_starting: bool,
}

/// One member at the step.
struct MemberAtStep<'a> {
    member: &'a Member,
    /// The samples up to the step that have a value.
    values: Vec<Sample<'a>>,
    /// The last sample up to the step.
    last: Sample<'a>,
}

/// A group at the time of one step.
pub struct GroupStep<'a> {
    group: &'a Group,
    time: i64,
    /// The usual time between the samples of some member.
    interval: Option<i64>,
}

impl<'a> MemberAtStep<'a> {
    /// Calls `each` with the member at `time`, unless it has no sample by then. `room` is scratch space.
    #[inline(always)]
    fn with<T>(
        member: &'a Member,
        time: i64,
        room: &mut Vec<Sample<'a>>,
        each: impl FnOnce(&Self) -> Option<T>,
    ) -> Option<T> {
        room.clear();
        member.samples.up_to(time).for_each(|sample| room.push(sample));
        let last = *room.last()?;
        if !member.is_regular {
            room.retain(|sample| sample.number().is_some());
        }
        let view = Self { member, values: std::mem::take(room), last };
        let outcome = each(&view);
        *room = view.values;
        outcome
    }
}

impl<'a> GroupStep<'a> {
    pub fn new(group: &'a Group, time: i64) -> Self {
        let interval = group
            .members
            .iter()
            .find_map(|member| samples::interval(&Vec::from_iter(member.samples.up_to(time))));
        Self { group, time, interval }
    }

    /// A vector for each of `leaves`, and whether any member is alive.
    pub fn vectors(&self, leaves: &[Leaf]) -> (Vec<Vector>, bool) {
        let Group { members, cells, .. } = self.group;
        let mut gathered = vec![CellAccumulator::default(); cells.len()];
        for member in members.iter().filter(|one| one.since <= self.time && one.birth != Birth::FromZero) {
            let cell = &mut gathered[member.cell as usize];
            cell.newest = Some(member.since).max(cell.newest);
            cell.has_one_starting |= self.time - member.since <= LOOKBACK
                && member.samples.iter().nth(1).is_none_or(|second| second.time > self.time);
        }
        let (mut histograms, mut is_alive) = (vec![BTreeMap::new(); leaves.len()], false);
        let (mut room, mut ahead) = (Vec::new(), members.iter().skip(PREFETCHED));
        let leaf_of = |member: &Member| usize::from(cells[member.cell].leaf);
        for family in members.chunk_by(|one, next| (one.series, leaf_of(one)) == (next.series, leaf_of(next)))
        {
            let Some(leaf) = leaves.get(leaf_of(&family[0])) else { continue };
            let mut buckets = Vec::new();
            for member in family {
                ahead.next().inspect(|member| member.samples.prefetch());
                let cell = &cells[member.cell];
                if let Some(estimate) = self.plain_increase(leaf, member) {
                    gathered[member.cell as usize].all.add(Aggregation::Sum, estimate);
                    is_alive = true;
                    continue;
                }
                MemberAtStep::with(member, self.time, &mut room, |view| {
                    let is_recent = self.time - view.last.time <= LOOKBACK || member.counts.deltas;
                    is_alive |= is_recent && !matches!(view.last.reading, Reading::End);
                    match cell.bucket {
                        _ if !leaf.is_of_buckets => {
                            self.gather(leaf, view, &mut gathered[member.cell as usize])
                        }
                        Some(bound) => {
                            buckets.push((f64::from_bits(bound), self.estimate(leaf, view)?.value))
                        }
                        None => add(
                            &mut histograms[leaf_of(member)],
                            &cell.labels,
                            self.histogram(leaf, view, &cell.bounds()),
                        ),
                    }
                    Some(())
                });
            }
            if !buckets.is_empty() {
                let labels = &cells[family[0].cell].labels;
                add(&mut histograms[leaf_of(&family[0])], labels, Histogram::of_cumulative(buckets));
            }
        }
        let mut vectors: Vec<_> =
            leaves.iter().zip(histograms).map(|(leaf, all)| bucket_series(leaf, all)).collect();
        for (number, one) in (0..).zip(gathered) {
            let cell = &cells[number];
            if let Some(leaf) = leaves.get(usize::from(cell.leaf))
                && let Some(estimate) = one.finish(leaf)
            {
                vectors[usize::from(cell.leaf)].insert((cell.labels.to_string(), None), estimate);
            }
        }
        (vectors, is_alive)
    }

    /// A fast path of `gather` for nearly every member of a large sum. It takes a third of the time.
    #[inline]
    fn plain_increase(&self, leaf: &Leaf, member: &Member) -> Option<BoundedValue> {
        let is_plain =
            member.is_regular && member.birth != Birth::FromZero && member.interval < 4 * MINUTE as u32;
        let is_on_time = member.samples.latest() >= self.time;
        let range = leaf
            .window
            .filter(|_| is_plain && is_on_time && adds_increases(leaf) && !leaf.is_of_buckets)?
            .millis;
        let (run, has_earlier, last) = CounterRun::if_plain(&member.samples, self.time, range)?;
        let (factor, gap) = run.extrapolate(self.time, range, has_earlier);
        Some(of_increase(leaf, member, (run.rise * factor, gap), last.into_iter()))
    }

    /// The increase of the established members, which bounds what a new one can have counted.
    pub fn known_increase(&self) -> f64 {
        let known = self.group.members.iter().filter(|member| member.birth != Birth::Unjudged);
        let mut room = Vec::new();
        let increase = |view: &MemberAtStep<'_>| {
            let range = self.group.cells[view.member.cell].range.into();
            Some(self.increase(view, self.time, range)?.of(&view.values))
        };
        known.filter_map(|member| MemberAtStep::with(member, self.time, &mut room, increase)).sum()
    }

    #[inline]
    fn increase(&self, view: &MemberAtStep<'_>, end: i64, range: i64) -> Option<Increase> {
        if view.member.counts.deltas {
            let is_remembered = end - view.last.time <= range + MEMORY;
            return Increase::of_amounts(&view.values, end, range).filter(|_| is_remembered);
        }
        let zeros = (view.member.birth == Birth::FromZero).then_some(Zeros { interval: self.interval });
        Increase::of_totals(&view.values, end, range, zeros)
    }

    /// The member's value under the selector: its latest sample, or its rate or increase.
    #[inline]
    fn estimate(&self, leaf: &Leaf, view: &MemberAtStep<'_>) -> Option<BoundedValue> {
        let Some(window) = leaf.window else {
            return view
                .last
                .number()
                .filter(|_| self.time - view.last.time <= LOOKBACK)
                .map(BoundedValue::exact);
        };
        let increase = self.increase(view, self.time, window.millis)?;
        let last = view.values.iter().rev().take(2).filter_map(Sample::number);
        Some(of_increase(leaf, view.member, (increase.of(&view.values), increase.gap), last))
    }

    /// Adds a member to its cell's aggregate. If it may be late, its usual value goes into the doubt.
    #[inline]
    fn gather(&self, leaf: &Leaf, view: &MemberAtStep<'_>, cell: &mut CellAccumulator) {
        let (aggregation, estimate) = (aggregation(leaf), self.estimate(leaf, view));
        let (quiet, range) =
            (self.time - view.last.time, leaf.window.map_or(LOOKBACK, |window| window.millis));
        let has_ended = matches!(view.last.reading, Reading::End);
        if let Some(estimate) = estimate {
            cell.all.add(aggregation, estimate);
            let interval = || samples::interval(&view.values).or(self.interval);
            if !adds_increases(leaf)
                && !has_ended
                && !interval().is_some_and(|interval| is_hole(quiet, interval))
            {
                cell.on_time.add(aggregation, estimate);
            }
            if quiet < range || !view.member.counts.deltas {
                return;
            }
        }
        // It may be only late, unless it has said that it has ended, or another has taken its place.
        let is_replaced = has_ended || cell.newest > Some(view.member.since.max(view.last.time - LOOKBACK));
        let interval = samples::interval(&view.values).unwrap_or(0);
        // A failed scrape also gives a stale marker, so a gauge that has ended is given two more intervals.
        let (handover, range) =
            if has_ended && leaf.window.is_none() { (2 * interval, 0) } else { (range + interval, range) };
        if quiet <= handover || (quiet <= range + LONGEST_LAG && (!is_replaced || cell.has_one_starting)) {
            cell.missing += self.usual(leaf, view).unwrap_or(0.0);
        }
    }

    /// What the member gave when it last reported.
    fn usual(&self, leaf: &Leaf, view: &MemberAtStep<'_>) -> Option<f64> {
        let (first, last) = (view.values.first()?, view.values.last()?);
        match leaf.window {
            _ if leaf.aggregation == Some(Aggregation::Count) => Some(1.0),
            None => last.number(),
            Some(_) if view.member.counts.deltas && !is_dense(&view.values) => None,
            Some(window) => {
                let span = (last.time - first.time).max(1);
                let increase = self.increase(view, last.time, span)?.of(&view.values);
                Some(increase * window.millis as f64 / span as f64 / divisor(leaf))
            }
        }
    }

    /// A histogram member's buckets under the selector: the latest, or their rate or increase.
    fn histogram(&self, leaf: &Leaf, view: &MemberAtStep<'_>, bounds: &[f64]) -> Option<Histogram> {
        let at = |place: usize| match view.values[place].reading {
            Reading::Histogram(_, bytes) => Histogram::unpack(bounds, bytes),
            _ => Histogram::default(),
        };
        let Some(window) = leaf.window else {
            return self.estimate(leaf, view).map(|_| at(view.values.len() - 1));
        };
        let (increase, mut sum) = (self.increase(view, self.time, window.millis)?, Histogram::default());
        for span in &increase.spans {
            let mut part = at(span.to);
            span.from.into_iter().for_each(|from| part.subtract(&at(from)));
            sum.add(&part, span.weight * increase.factor / divisor(leaf));
        }
        Some(sum)
    }
}

impl CellAccumulator {
    fn finish(self, leaf: &Leaf) -> Option<BoundedValue> {
        let aggregation = aggregation(leaf);
        let mut estimate = self.all.finish(aggregation)?;
        if let Some(on_time) = self.on_time.finish(aggregation) {
            let overdue = estimate.value - on_time.value;
            estimate.gap[usize::from(overdue < 0.0)] += overdue.abs();
        }
        // A sum that has fallen to 0 is evidence, so missing members do not excuse it.
        if matches!(aggregation, Aggregation::Sum | Aggregation::Count) && estimate.value != 0.0 {
            estimate.gap[usize::from(self.missing > 0.0)] += self.missing.abs();
        }
        Some(estimate)
    }
}

/// A member's increase as the selector's value. It counts events if the `last` values are whole numbers.
#[inline]
fn of_increase(
    leaf: &Leaf,
    member: &Member,
    (increase, gap): (f64, [f64; 2]),
    mut last: impl Iterator<Item = f64>,
) -> BoundedValue {
    let (value, is_count) = (
        increase / divisor(leaf),
        !member.counts.amounts && last.all(|number| number == number as i64 as f64),
    );
    let chance = if is_count { Chance::Count(1.0 / divisor(leaf)) } else { Chance::None };
    BoundedValue { value, gap: gap.map(|share| share * value.abs()), chance }
}

/// The selector's aggregation. With none it is `max`, for series that differ only in their names, which Prometheus
/// would refuse.
fn aggregation(leaf: &Leaf) -> Aggregation {
    leaf.aggregation.unwrap_or(Aggregation::Max)
}

/// Whether the selector sums rates or increases. What an overdue member has counted is then still true.
fn adds_increases(leaf: &Leaf) -> bool {
    leaf.window.is_some() && leaf.aggregation == Some(Aggregation::Sum)
}

/// The range in seconds for a `rate`, and otherwise 1.
fn divisor(leaf: &Leaf) -> f64 {
    leaf.window.filter(|window| window.is_per_second).map_or(1.0, |window| window.millis as f64 / 1000.0)
}

fn add<'a>(sums: &mut BTreeMap<&'a str, Histogram>, labels: &'a str, histogram: Option<Histogram>) {
    if let Some(histogram) = histogram {
        sums.entry(labels).or_default().add(&histogram, 1.0);
    }
}

/// Turns histograms into a series for each bucket. All get the same bounds, so that they can be aggregated further.
fn bucket_series(leaf: &Leaf, histograms: BTreeMap<&str, Histogram>) -> Vector {
    let mut all = Histogram::default();
    histograms.values().for_each(|histogram| all.add(histogram, 0.0));
    let chance = if leaf.window.is_some() { Chance::Count(1.0 / divisor(leaf)) } else { Chance::None };
    let mut vector = Vector::new();
    for (labels, mut histogram) in histograms {
        histogram.split_at(all.bounds());
        for (bound, value) in histogram.buckets.into_iter().chain([(f64::INFINITY, histogram.total)]) {
            vector.insert(
                (labels.to_owned(), Some(bound.to_bits())),
                BoundedValue { value, gap: [0.0; 2], chance },
            );
        }
    }
    vector
}
