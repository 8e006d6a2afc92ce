//! Enforces `state.max_memory`: measures the process, and has each worker's partitions recount what they have claimed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::engine::{Engine, MemoryBound};

/// The least time between recounts. A recount reads every key, so recounts also take no more than one part in `SPARED`
/// of the time.
const INTERVAL: Duration = Duration::from_secs(1);
const SPARED: u32 = 100;
const BETWEEN_WARNINGS: Duration = Duration::from_secs(60);

/// One worker's part in enforcing the bound.
pub struct MemoryWatch {
    bound: Arc<MemoryBound>,
    next_round: Instant,
    next_warning: Instant,
}

impl MemoryWatch {
    pub fn new(bound: &Arc<MemoryBound>) -> Self {
        Self { bound: Arc::clone(bound), next_round: Instant::now(), next_warning: Instant::now() }
    }

    /// Puts an engine that has just been restored under the bound.
    pub fn admit(&self, engine: &mut Engine) {
        self.measure();
        engine.settle_with(&self.bound);
    }

    /// Measures the process, recounts all the worker's `engines` if that is due, and warns of refusals. Called each
    /// tick.
    pub fn tend<'a>(&mut self, engines: impl Iterator<Item = &'a mut Engine>) {
        let started = Instant::now();
        self.measure();
        if started < self.next_round {
            return;
        }
        engines.for_each(|engine| engine.settle_with(&self.bound));
        self.next_round = started + INTERVAL.max(SPARED * started.elapsed());
        if started >= self.next_warning && self.bound.take_refusals() > 0 {
            self.next_warning = started + BETWEEN_WARNINGS;
            tracing::warn!(
                "{}, so new keys are refused. Add instances, raise it, shorten state.key_ttl, or leave series out with \
                 input.exclude",
                self.bound.describe()
            );
        }
    }

    fn measure(&self) {
        memory_stats::memory_stats().inspect(|usage| self.bound.set_resident(usage.physical_mem as u64));
    }
}
