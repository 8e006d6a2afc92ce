//! The status of the whole deployment: its instances' together, and what is not accounted for.

use std::time::Instant;

use serde::Serialize;

use super::{Answers, Deployment, REMEMBERED, Silent};
use crate::web::live::{Health, PartitionStatus, Status};
use crate::web::views::PooledFdr;

/// The answer of `/api/status` for the whole deployment.
#[derive(Serialize)]
pub struct Overview {
    #[serde(flatten)]
    sum: Status,
    /// When it was made, in epoch milliseconds. One that comes twice has been kept by a proxy.
    at: i64,
    instances: Vec<InstanceSummary>,
    missing: Vec<Silent>,
    departed: Vec<Departed>,
    /// The partitions that no instance which answered holds.
    unheld: Vec<PartitionStatus>,
}

#[derive(Serialize)]
struct InstanceSummary {
    name: String,
    version: String,
    state: Health,
    keys: u64,
    lag: u64,
    partitions: usize,
}

#[derive(Serialize)]
struct Departed {
    name: String,
    seconds_ago: u64,
}

impl Deployment {
    pub fn overview(&self, Answers { parts, silent }: Answers<Status>) -> Overview {
        let (roster, now) = (self.roster().clone(), Instant::now());
        let instance = |(name, status): &(String, Status)| InstanceSummary {
            name: name.clone(),
            version: status.version.clone(),
            state: status.state,
            keys: status.fleet.keys,
            lag: status.lag,
            partitions: status.partitions.len(),
        };
        let mut instances = Vec::from_iter(parts.iter().map(instance));
        instances.sort_by(|one, other| one.name.cmp(&other.name));
        let mut sum = parts.into_iter().map(|(_, status)| status).reduce(add).unwrap_or_default();
        sum.partitions.sort();
        let is_held = |task: &PartitionStatus| {
            sum.partitions.iter().any(|held| (&held.role, held.partition) == (&task.role, task.partition))
        };
        let tasks = roster.tasks.iter().map(|&task| PartitionStatus::of(task, None));
        let departed = roster.departed.into_iter().filter(|&(_, left)| now - left < REMEMBERED);
        Overview {
            unheld: tasks.filter(|task| !is_held(task)).collect(),
            sum,
            at: jiff::Timestamp::now().as_millisecond(),
            instances,
            missing: silent,
            departed: departed
                .map(|(name, left)| Departed { name, seconds_ago: (now - left).as_secs() })
                .collect(),
        }
    }
}

/// Merges two instances' statuses. Counts are summed, and of the rest the worse is taken.
fn add(mut sum: Status, other: Status) -> Status {
    let mut fdr = PooledFdr::default();
    for one in [&sum, &other] {
        fdr.add(one.weighed_discoveries, one.fleet.estimated_fdr.unwrap_or(f64::NAN));
    }
    (sum.fleet.estimated_fdr, sum.weighed_discoveries) = (fdr.estimate(), fdr.weight());
    macro_rules! add_up {
        ($($($field:ident).+),*) => { $(sum.$($field).+ = sum.$($field).+.saturating_add(other.$($field).+);)* };
    }
    add_up!(
        fleet.events,
        fleet.discoveries,
        fleet.incidents,
        fleet.keys,
        alarming_keys,
        warming_keys,
        indicator_keys
    );
    add_up!(warming_indicator_keys, problems, null_misfit_keys, filtered, aborts, state_bytes, lag);
    for (ours, theirs) in
        [(&mut sum.open_incidents, other.open_incidents), (&mut sum.dead_letters, other.dead_letters)]
    {
        theirs.into_iter().for_each(|(name, count)| *ours.entry(name).or_default() += count);
    }
    // Each ends with the last whole second, whatever its instance's clock says.
    let mut shorter = other.fleet.activity;
    if shorter.len() > sum.fleet.activity.len() {
        std::mem::swap(&mut shorter, &mut sum.fleet.activity);
    }
    for (ours, theirs) in sum.fleet.activity.iter_mut().rev().zip(shorter.iter().rev()) {
        (ours.events, ours.discoveries) =
            (ours.events + theirs.events, ours.discoveries + theirs.discoveries);
        ours.lag = Some(ours.lag.unwrap_or(0) + theirs.lag.unwrap_or(0));
    }
    for theirs in other.alertmanagers {
        match sum.alertmanagers.iter_mut().find(|ours| ours.url == theirs.url) {
            Some(ours) => {
                (ours.sent, ours.failures) = (ours.sent + theirs.sent, ours.failures + theirs.failures);
                ours.error = ours.error.take().or(theirs.error);
            }
            None => sum.alertmanagers.push(theirs),
        }
    }
    sum.partitions.extend(other.partitions);
    sum.state = sum.state.max(other.state);
    sum.has_problems |= other.has_problems;
    sum.open_problems = sum.open_problems.max(other.open_problems);
    sum.problem_lag_seconds = sum.problem_lag_seconds.max(other.problem_lag_seconds);
    sum.restore_progress = sum.restore_progress.min(other.restore_progress);
    sum.heartbeat_age_seconds = sum.heartbeat_age_seconds.max(other.heartbeat_age_seconds);
    sum.kafka_age_seconds =
        sum.kafka_age_seconds.zip(other.kafka_age_seconds).map(|(ours, theirs)| ours.max(theirs));
    sum.event_age_seconds = sum.event_age_seconds.into_iter().chain(other.event_age_seconds).reduce(f64::min);
    sum
}
