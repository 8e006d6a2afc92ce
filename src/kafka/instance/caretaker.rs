//! Beside the workers: looks out for changes to the topics and the group, purges our own topics, and sees when
//! the operator has caught up.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use super::worker::WorkerCommons;
use crate::engine::state::Position;
use crate::kafka::clients::reader::Reader;
use crate::kafka::fault::Fault;
use crate::observer::{Backlog, Role, TaskId};

const WATCH_INTERVAL: Duration = Duration::from_secs(2);
const PURGE_INTERVAL: Duration = Duration::from_secs(10);
/// How long a backlog may stand still before it is no longer waited for.
const STALL: Duration = Duration::from_secs(60);

/// The wait for the deciders' last bulletins. In this time each says twice that it has nothing left, after which the
/// joiner holds no clue back.
const LAST_WORD: Duration = Duration::from_secs(3);

pub struct Caretaker {
    pub shared: Arc<WorkerCommons>,
    pub ready: Vec<Arc<AtomicBool>>,
    /// The offsets at which the operator ends, under `--until-caught-up`.
    pub goal: Option<Goal>,
    pub backlog: Option<Arc<dyn Backlog>>,
}

/// Offsets to reach: those of the input, then those of the repartition topic, and then those of the evidence topic.
pub struct Goal {
    set_at: Instant,
    role: Role,
    ends: Vec<i64>,
    /// The offsets that were still to go, and since when.
    left: (i64, Instant),
    /// When the deciders' goal was met.
    decided_at: Option<Instant>,
}

impl Caretaker {
    pub fn run(mut self) -> Result<(), Fault> {
        let (mut watched, mut purged) = (Instant::now(), Instant::now());
        let (mut purged_to, mut errand) = (BTreeMap::new(), None);
        while !self.shared.stopping.load(Relaxed) {
            thread::sleep(Duration::from_millis(if self.goal.is_some() { 50 } else { 250 }));
            if watched.elapsed() > WATCH_INTERVAL {
                self.shared.cluster.serve_events();
                tolerate(self.shared.follow_topics().map(drop))?;
                watched = Instant::now();
            }
            self.shared.seats.recount(&self.shared.cluster);
            tolerate(self.report_backlog(&mut errand))?;
            let caught_up = match &mut self.goal {
                Some(goal) if self.ready.iter().all(|ready| ready.load(Relaxed)) => {
                    tolerate(goal.pursue(&self.shared, Duration::MAX))?
                }
                _ => false,
            };
            if caught_up || purged.elapsed() > PURGE_INTERVAL {
                tolerate(self.purge(&mut purged_to))?;
                purged = Instant::now();
            }
            if caught_up {
                self.backlog.inspect(|backlog| backlog.cleared(Instant::now()));
                break;
            }
        }
        Ok(())
    }

    /// Tells the pager, if it is waiting, once all that was in the topics has been read. `errand` holds those offsets.
    fn report_backlog(&self, errand: &mut Option<Goal>) -> Result<(), Fault> {
        let Some(backlog) = self.backlog.as_ref().filter(|backlog| backlog.is_awaited()) else {
            *errand = None;
            return Ok(());
        };
        let goal = match errand {
            Some(goal) => goal,
            None => errand.insert(Goal::written(&self.shared, input_role(&self.shared), Instant::now())?),
        };
        if goal.pursue(&self.shared, STALL)? {
            backlog.cleared(goal.set_at);
            *errand = None;
        }
        Ok(())
    }

    /// Deletes the records of our own topics that this instance has read and committed. It keeps those from
    /// `resumes_at` on, since by now the partition may have another owner, which must still find that offset.
    fn purge(&self, purged_to: &mut BTreeMap<Role, Vec<(i32, i64)>>) -> Result<(), Fault> {
        let layout = self.shared.layout().clone();
        let is_ours = |&role: &Role| !layout.reads_input(TaskId { role, partition: 0 });
        for role in layout.roles().filter(is_ours).filter(|_| !self.shared.cluster.is_stand_in) {
            let read: Vec<_> = committed_here(&self.shared, role, Position::resumes_at).into_iter().collect();
            if read != *purged_to.entry(role).or_default() {
                self.shared.cluster.purge(&layout.source(role).topic, &read)?;
                purged_to.insert(role, read);
            }
        }
        Ok(())
    }
}

impl Goal {
    /// The goal of all that is committed to the input.
    pub fn committed_input(shared: &WorkerCommons) -> Result<Self, Fault> {
        let (reader, input) = (Reader::new(&shared.settings.kafka)?, shared.layout().input.clone());
        let ends = (0..input.partitions).map(|partition| Ok(reader.stable_range(&input.topic, partition)?.1));
        Self::new(input_role(shared), ends, Instant::now())
    }

    /// The goal of all that is written to the role's topic. It goes by high watermarks, since the last commit's markers
    /// may not have reached the topic yet.
    fn written(shared: &WorkerCommons, role: Role, set_at: Instant) -> Result<Self, Fault> {
        let topic = shared.layout().source(role).clone();
        let partitions = if role == Role::Join { 1 } else { topic.partitions };
        let ends = (0..partitions).map(|partition| Ok(shared.cluster.watermarks(&topic.topic, partition)?.1));
        Self::new(role, ends, set_at)
    }

    fn new(
        role: Role,
        ends: impl Iterator<Item = Result<i64, Fault>>,
        set_at: Instant,
    ) -> Result<Self, Fault> {
        Ok(Self {
            set_at,
            role,
            ends: ends.collect::<Result<_, _>>()?,
            left: (i64::MAX, set_at),
            decided_at: None,
        })
    }

    /// Moves the goal on to the next stage's topic once it is met, and says whether the last has been. Partitions that
    /// have not moved within `patience` are not waited for.
    fn pursue(&mut self, shared: &WorkerCommons, patience: Duration) -> Result<bool, Fault> {
        let mut reached = committed_here(shared, self.role, |position| position.next_offset);
        // Other instances may hold the other partitions.
        let topic = shared.layout().source(self.role).clone();
        let group = shared.cluster.committed(&topic)?;
        for theirs in group.iter().filter(|one| one.note.is_some()) {
            let offset = reached.entry(theirs.partition).or_default();
            *offset = theirs.offset.max(*offset);
        }
        if !self.is_met(&reached, patience, Instant::now()) {
            return Ok(false);
        }
        if self.role == Role::Route {
            *self = Self::written(shared, Role::Decide, self.set_at)?;
            return Ok(false);
        }
        if self.role == Role::Decide && shared.settings.problems.is_some() {
            let wait = LAST_WORD + 2 * shared.settings.kafka.commit_interval.duration();
            if self.decided_at.get_or_insert_with(Instant::now).elapsed() > wait {
                *self = Self::written(shared, Role::Join, self.set_at)?;
            }
            return Ok(false);
        }
        Ok(true)
    }

    fn is_met(&mut self, reached: &BTreeMap<i32, i64>, patience: Duration, now: Instant) -> bool {
        let left_in = |(partition, end): (i32, &i64)| (end - reached.get(&partition).unwrap_or(&-1)).max(0);
        let left = (0..).zip(&self.ends).map(left_in).sum();
        if left != self.left.0 {
            self.left = (left, now);
        }
        left == 0 || now.duration_since(self.left.1) > patience
    }
}

fn input_role(shared: &WorkerCommons) -> Role {
    let layout = shared.layout();
    layout.role_of(&layout.input.topic)
}

fn committed_here(shared: &WorkerCommons, role: Role, offset: fn(Position) -> i64) -> BTreeMap<i32, i64> {
    let committed = shared.committed.lock().unwrap_or_else(PoisonError::into_inner);
    let of_role = committed.iter().filter(|(task, _)| task.role == role);
    of_role.map(|(TaskId { partition, .. }, &position)| (*partition, offset(position))).collect()
}

/// Logs a transient fault, and gives the default in its place.
fn tolerate<T: Default>(outcome: Result<T, Fault>) -> Result<T, Fault> {
    match outcome {
        Err(Fault::Transient(why)) => {
            tracing::warn!("{why}");
            Ok(T::default())
        }
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_goal_waits_for_every_partition_that_is_still_moving() {
        let start = Instant::now();
        let mut goal = Goal::new(Role::Decide, [Ok(0), Ok(50)].into_iter(), start).unwrap();
        let mut is_met = |reached: &[(i32, i64)], seconds| {
            goal.is_met(&reached.iter().copied().collect(), STALL, start + Duration::from_secs(seconds))
        };
        assert!(!is_met(&[(1, 50)], 0), "an empty partition needs an owner too");
        assert!(!is_met(&[(0, 0), (1, 10)], 50) && !is_met(&[(0, 900), (1, 20)], 100));
        assert!(is_met(&[(0, 990), (1, 20)], 161) && is_met(&[(0, 0), (1, 51)], 162));
    }
}
