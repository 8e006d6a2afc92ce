//! The instance as `/api/status` and the metrics show it.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::summary::Census;
use super::vitals::{Health, Misses, lag_of};
use super::{Board, lock};
use crate::engine::{Cause, IncidentKind};
use crate::observer::{PartitionProgress, Role, TaskId};
use crate::paging::Delivery;
use crate::web::views::FleetSummary;

type CountsByName = BTreeMap<Cow<'static, str>, u64>;

/// The body of `/api/status`. A field that another instance's release lacks has its default.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub version: String,
    input: String,
    output: String,
    group: String,
    pub state: Health,
    #[serde(flatten)]
    pub fleet: FleetSummary,
    /// The number of discoveries that `estimated_fdr` is a mean over.
    pub weighed_discoveries: f64,
    pub alarming_keys: u64,
    pub warming_keys: u64,
    pub indicator_keys: u64,
    pub warming_indicator_keys: u64,
    /// The number of open incidents of each kind.
    pub open_incidents: CountsByName,
    pub has_problems: bool,
    pub problems: u64,
    /// These two are 0, unless this instance joins the evidence.
    pub open_problems: u64,
    pub problem_lag_seconds: f64,
    pub alertmanagers: Vec<Delivery>,
    pub null_misfit_keys: u64,
    pub dead_letters: CountsByName,
    pub filtered: u64,
    #[serde(skip)]
    pub misses: Misses,
    pub aborts: u64,
    pub state_bytes: u64,
    pub lag: u64,
    pub restore_progress: f64,
    pub heartbeat_age_seconds: f64,
    /// How long ago the leader of every partition that is read last answered. Absent if that has never happened.
    pub kafka_age_seconds: Option<f64>,
    /// How long ago an event was last decided.
    pub event_age_seconds: Option<f64>,
    pub partitions: Vec<PartitionStatus>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PartitionStatus {
    pub role: Cow<'static, str>,
    pub partition: i32,
    /// The partition's lag. Absent while it is being restored.
    pub lag: Option<u64>,
}

impl PartitionStatus {
    pub fn of(task: TaskId, lag: Option<u64>) -> Self {
        let role = match task.role {
            Role::Decide => "decide",
            Role::Route => "route",
            Role::Join => "join",
        };
        Self { role: role.into(), partition: task.partition, lag }
    }
}

impl Board {
    pub fn health(&self, now: Instant) -> Health {
        lock(&self.vitals).health(now)
    }

    /// Records decided, refused or left out, and committed.
    pub fn records(&self) -> u64 {
        let counts = lock(&self.vitals).counts;
        counts.events + counts.filtered + counts.dead_letters.iter().sum::<u64>()
    }

    pub fn status(&self, now: Instant) -> Status {
        let mut census = Census::default();
        for partition in self.histories() {
            census.pool(&partition.read().census);
        }
        let mut vitals = lock(&self.vitals);
        vitals.second(now);
        let counts = vitals.counts;
        let (mut read, mut total, mut partitions) = (0, 0, Vec::new());
        for &(task, progress) in vitals.tasks() {
            if let PartitionProgress::Restoring { read: done, total: all } = progress {
                // A restore that has not yet learnt its size has all of it to do.
                (read, total) = (read + done.min(all), total + all.max(1));
            }
            partitions.push(PartitionStatus::of(task, lag_of(progress)));
        }
        let age = |at: Instant| now.saturating_duration_since(at).as_secs_f64();
        let (open_problems, complete_at) =
            vitals.workers.iter().find_map(|pulse| pulse.joined).unwrap_or_default();
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            input: self.input.clone(),
            output: self.output.clone(),
            group: self.group.clone(),
            state: vitals.health(now),
            fleet: FleetSummary {
                events: counts.events,
                discoveries: counts.discoveries,
                incidents: counts.incidents,
                keys: census.keys,
                estimated_fdr: census.fdr.estimate(),
                activity: vitals.activity.iter().take(vitals.activity.len() - 1).copied().collect(),
            },
            weighed_discoveries: census.fdr.weight(),
            alarming_keys: census.alarming,
            warming_keys: census.warming,
            indicator_keys: census.indicators,
            warming_indicator_keys: census.warming_indicators,
            open_incidents: [IncidentKind::Anomaly, IncidentKind::Silence]
                .map(|kind| (kind.name().into(), census.open[kind as usize]))
                .into(),
            has_problems: self.has_problems,
            problems: counts.problems,
            open_problems: open_problems as u64,
            problem_lag_seconds: complete_at.map_or(0.0, age),
            alertmanagers: self.pager.get().map_or_else(Vec::new, |pager| pager.deliveries()),
            null_misfit_keys: census.misfits,
            dead_letters: Cause::ALL
                .map(|cause| (cause.name().into(), counts.dead_letters[cause as usize]))
                .into(),
            filtered: counts.filtered,
            misses: vitals.misses.clone(),
            aborts: vitals.aborts,
            state_bytes: counts.state_bytes,
            lag: vitals.lag(),
            restore_progress: if total == 0 { 1.0 } else { read as f64 / total as f64 },
            heartbeat_age_seconds: vitals.workers.iter().map(|pulse| age(pulse.heard)).fold(0.0, f64::max),
            kafka_age_seconds: vitals.leaders_heard.map(age),
            event_age_seconds: vitals.last_event.map(age),
            partitions,
        }
    }
}
