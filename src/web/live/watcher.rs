//! A worker's observer. Its part on an event's path is one append.

use std::sync::Arc;
use std::time::{Duration, Instant};

use smol_str::SmolStr;

use super::history::Batch;
use super::summary::Decided;
use super::vitals::{Counts, Misses};
use super::{Board, Held, Partition, lock};
use crate::engine::indicators::Miss;
use crate::engine::problems::{Joiner, Problem, Turn};
use crate::engine::{Cause, Decision, Engine, Event, Incident};
use crate::observer::{Observer, Progress, Role, TaskId};

pub struct Watcher {
    board: Arc<Board>,
    worker: usize,
    uncommitted: Counts,
    misses: Misses,
    joined: Option<(usize, Option<Instant>)>,
    /// Indexed by partition.
    batches: Vec<Batch>,
}

impl Watcher {
    pub fn new(board: Arc<Board>, worker: usize) -> Self {
        Self {
            board,
            worker,
            uncommitted: Counts::default(),
            misses: Misses::new(),
            joined: None,
            batches: Vec::new(),
        }
    }

    /// A partition's history, and among how many the instance's bounds are shared.
    fn history(&self, partition: i32) -> Option<(Arc<Partition>, usize)> {
        let partitions = lock(&self.board.partitions);
        let held = partitions.get(&partition).filter(|held| held.worker == self.worker)?;
        Some((Arc::clone(&held.history), partitions.len()))
    }

    fn let_go(&self, unwanted: impl Fn(TaskId) -> bool) {
        let gone: Vec<_> = lock(&self.board.partitions)
            .extract_if(.., |&partition, held| {
                held.worker == self.worker && unwanted(TaskId { role: Role::Decide, partition })
            })
            .collect();
        // Freed outside the lock.
        drop(gone);
    }
}

impl Observer for Watcher {
    fn decided(&mut self, partition: i32, event: &Event<'_>, decision: &Decision) {
        let Some(batch) = self.batches.get_mut(partition as usize) else { return };
        let verdict = &decision.verdict;
        batch.decided.push(Decided::new(decision.slot, decision.ledger, verdict, event.timestamp));
        self.uncommitted.events += 1;
        if verdict.discovery() {
            self.uncommitted.discoveries += 1;
            self.uncommitted.incidents += u64::from(verdict.incident_start());
            let id = event.id.as_deref().filter(|_| verdict.incident_start()).map(Into::into);
            batch.incidents.push((verdict.incident.unwrap_or(verdict.seq), id));
        }
    }

    fn named(&mut self, partition: i32, key: &SmolStr) {
        self.batches.get_mut(partition as usize).into_iter().for_each(|batch| batch.names.push(key.clone()));
    }

    fn incident_changed(&mut self, partition: i32, incident: &Incident, _now: Option<i64>) {
        if let Some(batch) = self.batches.get_mut(partition as usize) {
            batch.turns.push((batch.decided.len(), incident.clone()));
        }
    }

    fn problem_changed(&mut self, turn: Turn, _problem: &Problem) {
        self.uncommitted.problems += u64::from(turn == Turn::Open);
    }

    fn joined(&mut self, joiner: &Joiner, _now: Instant) {
        self.joined = Some((joiner.open_problems().len(), joiner.complete_at()));
    }

    fn refused(&mut self, cause: Cause) {
        self.uncommitted.dead_letters[cause as usize] += 1;
    }

    fn filtered(&mut self) {
        self.uncommitted.filtered += 1;
    }

    fn missed(&mut self, indicator: &str, miss: Miss) {
        *self.misses.entry(indicator.into()).or_default().entry(miss).or_default() += 1;
    }

    fn committed(&mut self, took: Duration, state_bytes: u64) {
        let now = Instant::now();
        for partition in 0..self.batches.len() {
            if self.batches[partition].decided.is_empty() && self.batches[partition].turns.is_empty() {
                continue;
            }
            match self.history(partition as i32) {
                Some((history, sharers)) => history.write().enter(&mut self.batches[partition], sharers, now),
                None => self.batches[partition] = Batch::default(),
            }
        }
        self.board.commit_seconds.observe(took.as_secs_f64());
        let counts = Counts { state_bytes, ..std::mem::take(&mut self.uncommitted) };
        let mut vitals = lock(&self.board.vitals);
        vitals.committed(now, &counts);
        let pulse = &mut vitals.workers[self.worker];
        pulse.joined = self.joined.take().or(pulse.joined);
        for (indicator, misses) in std::mem::take(&mut self.misses) {
            let all = vitals.misses.entry(indicator).or_default();
            misses.into_iter().for_each(|(miss, count)| *all.entry(miss).or_default() += count);
        }
    }

    /// The histories stay: they hold only what was committed, and a fault is when people look at them.
    fn aborted(&mut self) {
        (self.uncommitted, self.misses, self.joined) = Default::default();
        self.batches.fill_with(Batch::default);
        lock(&self.board.vitals).aborted(self.worker);
    }

    fn restored(&mut self, task: TaskId, engine: &Engine) {
        if task.role != Role::Decide {
            return;
        }
        self.batches.resize_with(self.batches.len().max(task.partition as usize + 1), Batch::default);
        let history = {
            let mut partitions = lock(&self.board.partitions);
            let held =
                partitions.entry(task.partition).or_insert(Held { worker: 0, history: Arc::default() });
            held.worker = self.worker;
            Arc::clone(&held.history)
        };
        history.write().restore(engine, Instant::now());
    }

    fn released(&mut self, task: TaskId) {
        self.let_go(|held| held == task);
    }

    fn heartbeat(&mut self, ready: bool, tasks: &[(TaskId, Progress)]) {
        lock(&self.board.vitals).heartbeat(Instant::now(), self.worker, ready, tasks);
        if ready {
            // What did not come back after an abort.
            self.let_go(|held| tasks.iter().all(|&(task, _)| task != held));
        }
        for &(task, progress) in tasks {
            if let (Role::Decide, Progress::Running { keys, .. }) = (task.role, progress)
                && let Some((history, _)) = self.history(task.partition)
                && history.read().census.keys > keys as u64
            {
                history.write().forget_all_but(keys);
            }
        }
    }
}
