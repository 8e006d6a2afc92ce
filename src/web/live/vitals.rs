//! The instance's counts and its workers' health. Only committed work is counted, and the time is given.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::engine::Cause;
use crate::engine::indicators::Miss;
use crate::observer::{Contact, PartitionProgress, Role, TaskId};
use crate::settings::Indicator;
use crate::web::views::Activity;

/// A worker that is silent for this long is waiting for Kafka, and not ready.
const HELD_UP: Duration = Duration::from_secs(15);
/// A worker that is silent for this long is stuck. It is far past the deadlines of all that a worker can ask of Kafka
/// between two heartbeats.
const STUCK: Duration = Duration::from_secs(120);
/// An instance that no broker has answered for this long is waiting too, though its workers have nothing to do.
const CUT_OFF: Duration = Duration::from_secs(10);
const ACTIVITY_SECONDS: usize = 300;

/// A worker's health, from best to worst. An instance has that of its worst worker.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    Ready,
    #[default]
    Starting,
    Restoring,
    Waiting,
    Stuck,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub events: u64,
    pub discoveries: u64,
    pub incidents: u64,
    pub problems: u64,
    pub filtered: u64,
    /// Indexed by `Cause`.
    pub dead_letters: [u64; Cause::ALL.len()],
    pub state_bytes: u64,
}

/// By indicator, the samples that it has missed for each cause.
pub type Misses = BTreeMap<String, BTreeMap<Miss, u64>>;

pub struct Vitals {
    pub counts: Counts,
    pub misses: Misses,
    pub aborts: u64,
    pub workers: Vec<Pulse>,
    /// When any broker last answered, and when the leader of every partition that is read did.
    broker_heard: Option<Instant>,
    pub leaders_heard: Option<Instant>,
    pub last_event: Option<Instant>,
    /// When the instance started, by both clocks. Activity follows the one that cannot jump.
    started: (Instant, i64),
    /// One entry a second; the last is still being filled.
    pub activity: VecDeque<Activity>,
}

/// One worker's latest heartbeat.
pub struct Pulse {
    pub heard: Instant,
    health: Health,
    /// Whether the worker has ever been ready or has failed.
    has_started: bool,
    /// What its joiner last said: the open problems, and when it last had every partition's evidence.
    pub joined: Option<(usize, Option<Instant>)>,
    tasks: Vec<(TaskId, PartitionProgress)>,
}

impl Vitals {
    pub fn new(now: Instant, indicators: &[Indicator]) -> Self {
        let at = jiff::Timestamp::now().as_millisecond();
        let activity = [Activity { at, lag: Some(0), ..Activity::default() }].into();
        Self {
            counts: Counts::default(),
            // Each count starts at 0, or a rate would not show its first miss.
            misses: indicators
                .iter()
                .map(|one| (one.name.clone(), Miss::ALL.map(|miss| (miss, 0)).into()))
                .collect(),
            aborts: 0,
            workers: Vec::new(),
            broker_heard: None,
            leaders_heard: None,
            last_event: None,
            started: (now, at),
            activity,
        }
    }

    pub fn add_worker(&mut self, now: Instant) -> usize {
        self.workers.push(Pulse {
            heard: now,
            health: Health::Starting,
            has_started: false,
            joined: None,
            tasks: Vec::new(),
        });
        self.workers.len() - 1
    }

    pub fn note_contact(&mut self, contact: Contact, now: Instant) {
        self.broker_heard = self.broker_heard.filter(|_| contact == Contact::Nobody).or(Some(now));
        self.leaders_heard = (contact == Contact::AllLeaders).then_some(now).or(self.leaders_heard);
    }

    pub fn committed(&mut self, now: Instant, new: &Counts) {
        self.broker_heard = self.broker_heard.and(Some(now));
        self.last_event = (new.events > 0).then_some(now).or(self.last_event);
        let counts = &mut self.counts;
        counts.events += new.events;
        counts.discoveries += new.discoveries;
        counts.incidents += new.incidents;
        counts.problems += new.problems;
        counts.filtered += new.filtered;
        counts.state_bytes += new.state_bytes;
        counts.dead_letters.iter_mut().zip(new.dead_letters).for_each(|(count, new)| *count += new);
        let second = self.second(now);
        second.events += new.events;
        second.discoveries += new.discoveries;
    }

    pub fn aborted(&mut self, worker: usize) {
        self.aborts += 1;
        let pulse = &mut self.workers[worker];
        (pulse.health, pulse.has_started) = (Health::Waiting, true);
    }

    pub fn heartbeat(
        &mut self,
        now: Instant,
        worker: usize,
        ready: bool,
        tasks: &[(TaskId, PartitionProgress)],
    ) {
        let pulse = &mut self.workers[worker];
        pulse.heard = now;
        pulse.has_started |= ready;
        pulse.health = if ready {
            Health::Ready
        } else if tasks.iter().any(|&(_, progress)| lag_of(progress).is_none()) {
            Health::Restoring
        } else if pulse.has_started || !tasks.is_empty() {
            Health::Waiting
        } else {
            Health::Starting
        };
        tasks.clone_into(&mut pulse.tasks);
        pulse.joined.take_if(|_| ready && tasks.iter().all(|(task, _)| task.role != Role::Join));
        self.second(now).lag = Some(self.lag());
    }

    pub fn health(&self, now: Instant) -> Health {
        let of_worker = |pulse: &Pulse| match now.saturating_duration_since(pulse.heard) {
            silence if silence > STUCK => Health::Stuck,
            silence if silence > HELD_UP => Health::Waiting,
            _ => pulse.health,
        };
        let is_cut_off =
            self.broker_heard.is_some_and(|heard| now.saturating_duration_since(heard) > CUT_OFF);
        self.workers
            .iter()
            .map(of_worker)
            .chain(is_cut_off.then_some(Health::Waiting))
            .max()
            .unwrap_or_default()
    }

    pub fn tasks(&self) -> impl Iterator<Item = &(TaskId, PartitionProgress)> {
        self.workers.iter().flat_map(|pulse| &pulse.tasks)
    }

    pub fn lag(&self) -> u64 {
        self.tasks().filter_map(|&(_, progress)| lag_of(progress)).sum()
    }

    /// The entry for `now`, after one for each second in which nothing was heard.
    pub fn second(&mut self, now: Instant) -> &mut Activity {
        let (instant, millis) = self.started;
        let wanted = millis + 1000 * now.saturating_duration_since(instant).as_secs() as i64;
        while let Some(&Activity { at, lag, .. }) = self.activity.back().filter(|last| last.at < wanted) {
            if self.activity.len() > ACTIVITY_SECONDS {
                self.activity.pop_front();
            }
            self.activity.push_back(Activity { at: at + 1000, lag, ..Activity::default() });
        }
        self.activity.back_mut().expect("there is an entry from the start")
    }
}

pub fn lag_of(progress: PartitionProgress) -> Option<u64> {
    match progress {
        PartitionProgress::Running { lag, .. } => Some(lag),
        PartitionProgress::Restoring { .. } => None,
    }
}

impl Health {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ready => "ready",
            Self::Starting => "starting",
            Self::Restoring => "restoring",
            Self::Waiting => "waiting",
            Self::Stuck => "stuck",
        }
    }
}
