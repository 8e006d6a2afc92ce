//! The instance as `/api/status` and the metrics show it.

use std::collections::BTreeMap;
use std::time::Instant;

use serde::Serialize;

use super::summary::Census;
use super::vitals::{Health, Misses, lag_of};
use super::{Board, lock};
use crate::engine::{Cause, Kind};
use crate::observer::{Progress, Role};
use crate::paging::Delivery;
use crate::web::views::Fleet;

#[derive(Debug, Serialize)]
pub struct Status {
    version: &'static str,
    input: String,
    output: String,
    group: String,
    pub state: Health,
    #[serde(flatten)]
    pub fleet: Fleet,
    pub alarming_keys: u64,
    pub warming_keys: u64,
    /// By kind.
    pub open_incidents: BTreeMap<&'static str, u64>,
    pub problems: u64,
    /// These two are 0, unless this instance joins the evidence.
    pub open_problems: u64,
    pub problem_lag_seconds: f64,
    pub alertmanagers: Vec<Delivery>,
    pub null_misfit_keys: u64,
    pub dead_letters: BTreeMap<&'static str, u64>,
    pub filtered: u64,
    #[serde(skip)]
    pub misses: Misses,
    pub aborts: u64,
    pub state_bytes: u64,
    pub lag: u64,
    pub restore_progress: f64,
    pub heartbeat_age_seconds: f64,
    pub partitions: Vec<PartitionStatus>,
}

#[derive(Debug, Serialize)]
pub struct PartitionStatus {
    pub role: &'static str,
    pub partition: i32,
    /// Absent while it is being restored.
    pub lag: Option<u64>,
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
            if let Progress::Restoring { read: done, total: all } = progress {
                // A restore that has not yet learnt its size has all of it to do.
                (read, total) = (read + done.min(all), total + all.max(1));
            }
            let role = match task.role {
                Role::Decide => "decide",
                Role::Route => "route",
                Role::Join => "join",
            };
            partitions.push(PartitionStatus { role, partition: task.partition, lag: lag_of(progress) });
        }
        let silence = vitals.workers.iter().map(|pulse| now.saturating_duration_since(pulse.heard)).max();
        let (open_problems, complete_at) =
            vitals.workers.iter().find_map(|pulse| pulse.joined).unwrap_or_default();
        Status {
            version: env!("CARGO_PKG_VERSION"),
            input: self.input.clone(),
            output: self.output.clone(),
            group: self.group.clone(),
            state: vitals.health(now),
            fleet: Fleet {
                events: counts.events,
                discoveries: counts.discoveries,
                incidents: counts.incidents,
                keys: census.keys,
                estimated_fdr: census.fdr.estimate(),
                activity: vitals.activity.iter().take(vitals.activity.len() - 1).copied().collect(),
            },
            alarming_keys: census.alarming,
            warming_keys: census.warming,
            open_incidents: [Kind::Anomaly, Kind::Silence]
                .map(|kind| (kind.name(), census.open[kind as usize]))
                .into(),
            problems: counts.problems,
            open_problems: open_problems as u64,
            problem_lag_seconds: complete_at
                .map_or(0.0, |at| now.saturating_duration_since(at).as_secs_f64()),
            alertmanagers: self.pager.get().map_or_else(Vec::new, |pager| pager.deliveries()),
            null_misfit_keys: census.misfits,
            dead_letters: Cause::ALL.map(|cause| (cause.name(), counts.dead_letters[cause as usize])).into(),
            filtered: counts.filtered,
            misses: vitals.misses.clone(),
            aborts: vitals.aborts,
            state_bytes: counts.state_bytes,
            lag: vitals.lag(),
            restore_progress: if total == 0 { 1.0 } else { read as f64 / total as f64 },
            heartbeat_age_seconds: silence.unwrap_or_default().as_secs_f64(),
            partitions,
        }
    }
}
