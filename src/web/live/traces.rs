//! Traces: the latest decisions in full, for a bounded number of keys.

use std::collections::VecDeque;
use std::num::NonZeroU16;

use crate::web::point::ChartPoint;

/// The most traces in the whole instance, shared equally among its partitions.
pub const MAX_TRACES: usize = 2048;
pub const TRACE_POINTS: usize = 400;

#[derive(Clone, Copy, Debug)]
pub struct TraceId(NonZeroU16);

#[derive(Default)]
pub struct Traces {
    traces: Vec<Trace>,
    /// The hand of the clock algorithm: where the search for a trace to evict goes on from.
    hand: usize,
}

pub struct Trace {
    slot: u32,
    /// Whether the key has been looked at since the hand last passed.
    pub wanted: bool,
    pub points: VecDeque<ChartPoint>,
}

impl Traces {
    fn has_room(&self, limit: usize) -> bool {
        self.traces.len() < limit
    }

    /// Opens a trace for `slot`. If there is no room, another key's trace is evicted, and that key's slot is returned
    /// too.
    pub fn open(&mut self, slot: u32, limit: usize) -> (TraceId, Option<u32>) {
        if self.has_room(limit.max(1)) {
            self.traces.push(Trace { slot, wanted: false, points: VecDeque::with_capacity(TRACE_POINTS) });
            return (TraceId::at(self.traces.len() - 1), None);
        }
        loop {
            self.hand = (self.hand + 1) % self.traces.len();
            let trace = &mut self.traces[self.hand];
            if !std::mem::take(&mut trace.wanted) {
                trace.points.clear();
                return (TraceId::at(self.hand), Some(std::mem::replace(&mut trace.slot, slot)));
            }
        }
    }

    /// Drops the traces past `limit`, and gives their slots.
    pub fn trim(&mut self, limit: usize) -> impl Iterator<Item = u32> {
        self.traces.drain(limit.min(self.traces.len())..).map(|trace| trace.slot)
    }
}

impl Trace {
    #[inline]
    pub fn push(&mut self, point: ChartPoint) {
        if self.points.len() == TRACE_POINTS {
            self.points.pop_front();
        }
        self.points.push_back(point);
    }
}

impl TraceId {
    fn at(position: usize) -> Self {
        Self(NonZeroU16::MIN.saturating_add(position as u16))
    }
}

impl std::ops::Index<TraceId> for Traces {
    type Output = Trace;

    fn index(&self, id: TraceId) -> &Trace {
        &self.traces[usize::from(id.0.get() - 1)]
    }
}

impl std::ops::IndexMut<TraceId> for Traces {
    fn index_mut(&mut self, id: TraceId) -> &mut Trace {
        &mut self.traces[usize::from(id.0.get() - 1)]
    }
}
