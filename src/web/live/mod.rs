//! What a running instance remembers for the page and the metrics.
//!
//! A worker only appends to a list of its own as it decides. At each commit it enters that list in the
//! histories of its partitions, so nothing shows that could still be aborted.

mod charts;
mod excerpts;
mod gauges;
mod groups;
mod history;
mod points;
mod problems;
mod queries;
mod recents;
mod status;
mod summary;
#[cfg(test)]
mod tests;
mod traces;
mod vitals;
mod watcher;

use std::collections::{BTreeMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::time::Instant;

use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};

use crate::observer::{Contact, Observer};
use crate::paging::Pager;
use crate::settings::Settings;
pub use charts::{KeyDetail, Outlines};
pub use gauges::Gauge;
pub use groups::{GroupedIncident, gather as gather_groups};
use history::PartitionHistory;
use problems::Register;
pub use problems::{ProblemRows, ProblemState};
pub use queries::MatchingRows;
pub use status::{PartitionStatus, Status};
pub use vitals::Health;
use vitals::Vitals;

/// The state that an instance's workers write, and its HTTP routes read.
pub struct Board {
    input: String,
    output: String,
    group: String,
    has_problems: bool,
    indicators: Arc<HashSet<String>>,
    gauge_bounds: gauges::Bounds,
    pub(super) commit_seconds: Histogram,
    pager: OnceLock<Arc<Pager>>,
    vitals: Mutex<Vitals>,
    partitions: Mutex<BTreeMap<i32, HeldPartition>>,
    /// The committed problems. Absent unless one of the workers joins the evidence.
    register: Mutex<Option<Register>>,
}

struct HeldPartition {
    worker: usize,
    history: Arc<LockedHistory>,
}

/// A partition's history behind a lock. A waiting writer keeps new readers out, so a worker waits for one short read at
/// most.
struct LockedHistory(RwLock<PartitionHistory>);

impl Board {
    pub fn new(settings: &Settings) -> Arc<Self> {
        Arc::new(Self {
            input: settings.input.topic.clone(),
            output: settings.output.topic.clone(),
            group: settings.kafka.group.clone(),
            has_problems: settings.problems.is_some(),
            indicators: Arc::new(settings.indicators.list.iter().map(|one| one.name.clone()).collect()),
            gauge_bounds: gauges::Bounds::of(&settings.indicators),
            commit_seconds: Histogram::new(exponential_buckets(0.002, 2.0, 15)),
            pager: OnceLock::new(),
            vitals: Mutex::new(Vitals::new(Instant::now(), &settings.indicators.list)),
            partitions: Mutex::default(),
            register: Mutex::default(),
        })
    }

    /// Adds how the Alertmanagers are doing to the metrics and the page.
    pub fn show_pager(&self, pager: Arc<Pager>) {
        self.pager.get_or_init(|| pager);
    }

    pub fn note_contact(&self, contact: Contact, now: Instant) {
        lock(&self.vitals).note_contact(contact, now);
    }

    /// The observer for one more worker.
    pub fn observer(self: &Arc<Self>) -> impl Observer + use<> {
        let worker = lock(&self.vitals).add_worker(Instant::now());
        watcher::Watcher::new(Arc::clone(self), worker)
    }

    fn histories(&self) -> Vec<Arc<LockedHistory>> {
        lock(&self.partitions).values().map(|held| Arc::clone(&held.history)).collect()
    }
}

impl LockedHistory {
    fn read(&self) -> RwLockReadGuard<'_, PartitionHistory> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn write(&self) -> RwLockWriteGuard<'_, PartitionHistory> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
