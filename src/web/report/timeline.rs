//! Counts over a span that is not known beforehand, in a bounded number of steps.

use std::collections::BTreeMap;

use crate::web::views::Activity;

const MAX_STEPS: i64 = 240;
/// By how much the step grows each time. In milliseconds it passes a second, a minute, an hour and a day,
/// so that regular events fall evenly into the steps.
const GROWTH: [i64; 19] = [2, 5, 2, 5, 2, 5, 5, 2, 3, 2, 5, 3, 2, 2, 3, 2, 2, 2, 7];

/// The counts of events and discoveries in each step. The step widens as the span grows.
pub struct Timeline {
    step: i64,
    times_grown: usize,
    /// Events and discoveries, by the number of the step.
    counts: BTreeMap<i64, (u64, u64)>,
}

impl Default for Timeline {
    fn default() -> Self {
        Self { step: 1, times_grown: 0, counts: BTreeMap::new() }
    }
}

impl Timeline {
    pub fn add(&mut self, at: i64, discovery: bool) {
        let (events, discoveries) = self.counts.entry(at.div_euclid(self.step)).or_default();
        *events += 1;
        *discoveries += u64::from(discovery);
        while self.span() >= MAX_STEPS {
            self.widen();
        }
    }

    /// The step, and the steps in which anything happened.
    pub fn finish(self) -> (i64, Vec<Activity>) {
        let entry = |(number, (events, discoveries)): (i64, _)| Activity {
            at: number.saturating_mul(self.step),
            events,
            discoveries,
            lag: None,
        };
        (self.step, self.counts.into_iter().map(entry).collect())
    }

    fn span(&self) -> i64 {
        let ends = self.counts.first_key_value().zip(self.counts.last_key_value());
        ends.map_or(0, |((first, _), (last, _))| last.saturating_sub(*first))
    }

    fn widen(&mut self) {
        let growth = GROWTH.get(self.times_grown).copied().unwrap_or(2);
        (self.step, self.times_grown) = (self.step * growth, self.times_grown + 1);
        for (number, (events, discoveries)) in std::mem::take(&mut self.counts) {
            let sum = self.counts.entry(number.div_euclid(growth)).or_default();
            *sum = (sum.0 + events, sum.1 + discoveries);
        }
    }
}
