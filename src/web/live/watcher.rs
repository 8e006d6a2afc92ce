//! A worker's observer. Its part on an event's path is one append.

use std::sync::{Arc, RwLock};
use std::time::{Duration, Instant};

use smol_str::SmolStr;

use super::history::{PartitionHistory, UncommittedDecisions};
use super::problems::Register;
use super::summary::Decided;
use super::vitals::{Counts, Misses};
use super::{Board, HeldPartition, LockedHistory, lock};
use crate::engine::indicators::Miss;
use crate::engine::problems::{Id, Joiner, Problem, Turn};
use crate::engine::state::{ChartChange, Charts};
use crate::engine::{Cause, Decision, Engine, Event, Incident};
use crate::observer::{Observer, PartitionProgress, Role, TaskId};
use crate::web::problem::Case;
use crate::web::views::label_text;

pub struct Watcher {
    board: Arc<Board>,
    worker: usize,
    uncommitted: Counts,
    misses: Misses,
    joined: Option<(usize, Option<Instant>)>,
    /// The problems that the open transaction changes.
    cases: Vec<(Id, Option<Case>)>,
    /// The uncommitted decisions. This and `labelled` are indexed by partition.
    batches: Vec<UncommittedDecisions>,
    /// By slot, whether the key's labels have been noted.
    labelled: Vec<Vec<bool>>,
}

impl Watcher {
    pub fn new(board: Arc<Board>, worker: usize) -> Self {
        Self {
            board,
            worker,
            uncommitted: Counts::default(),
            misses: Misses::new(),
            joined: None,
            cases: Vec::new(),
            batches: Vec::new(),
            labelled: Vec::new(),
        }
    }

    /// A partition's history, and among how many the instance's bounds are shared.
    fn history(&self, partition: i32) -> Option<(Arc<LockedHistory>, usize)> {
        let partitions = lock(&self.board.partitions);
        let held = partitions.get(&partition).filter(|held| held.worker == self.worker)?;
        Some((Arc::clone(&held.history), partitions.len()))
    }

    /// Takes this worker's `unwanted` tasks off the board.
    fn let_go(&self, unwanted: impl Fn(TaskId) -> bool) {
        let gone: Vec<_> = lock(&self.board.partitions)
            .extract_if(.., |&partition, held| {
                held.worker == self.worker && unwanted(TaskId { role: Role::Decide, partition })
            })
            .collect();
        let join = TaskId { role: Role::Join, partition: 0 };
        let register =
            lock(&self.board.register).take_if(|held| held.worker == self.worker && unwanted(join));
        // Freed outside the locks.
        drop((gone, register));
    }

    /// Notes the labels of a key's first event since the restore, by which a search finds the key.
    #[inline(never)]
    fn note_labels(&mut self, partition: usize, event: &Event<'_>, decision: &Decision) {
        let (labelled, batch, slot) =
            (&mut self.labelled[partition], &mut self.batches[partition], decision.slot as usize);
        labelled.resize(labelled.len().max(slot + 1), false);
        if !std::mem::replace(&mut labelled[slot], true) || decision.seq() == 1 {
            batch.labels.push((batch.decided.len() - 1, label_text(event.labels.iter().flatten()).into()));
        }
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
        if event.labels.is_some() {
            self.note_labels(partition as usize, event, decision);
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

    fn problems_saved(&mut self, joiner: &Joiner) {
        self.cases.extend(joiner.unsaved_problems().map(|(id, kept)| (id, kept.map(Case::of))));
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
                None => self.batches[partition] = UncommittedDecisions::default(),
            }
        }
        if let Some(register) = lock(&self.board.register).as_mut().filter(|held| held.worker == self.worker)
        {
            self.cases.drain(..).for_each(|(id, case)| register.enter(id, case));
        }
        self.cases.clear();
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

    /// Drops what was not committed. The histories stay, since a fault is when people look at them.
    fn aborted(&mut self) {
        (self.uncommitted, self.misses, self.joined, self.cases) = Default::default();
        self.batches.fill_with(UncommittedDecisions::default);
        lock(&self.board.vitals).aborted(self.worker);
    }

    fn restored(&mut self, task: TaskId, engine: &Engine) {
        if task.role != Role::Decide {
            return;
        }
        self.batches
            .resize_with(self.batches.len().max(task.partition as usize + 1), UncommittedDecisions::default);
        self.labelled.resize_with(self.batches.len(), Vec::new);
        self.labelled[task.partition as usize].clear();
        let history = {
            let empty = PartitionHistory::new(
                Arc::clone(&self.board.indicators),
                self.board.has_problems,
                Instant::now(),
            );
            let mut partitions = lock(&self.board.partitions);
            let held = partitions
                .entry(task.partition)
                .or_insert(HeldPartition { worker: 0, history: Arc::new(LockedHistory(RwLock::new(empty))) });
            held.worker = self.worker;
            Arc::clone(&held.history)
        };
        history.write().restore(engine, Instant::now());
    }

    fn charts_restored(&mut self, partition: i32, charts: &mut Charts) {
        if let Some((history, _)) = self.history(partition).filter(|_| self.board.has_problems) {
            history.write().load_excerpts(std::mem::take(charts));
        }
    }

    fn store_charts(&mut self, partition: i32, changes: &mut Vec<ChartChange>) {
        if self.board.has_problems
            && let Some((history, _)) = self.history(partition)
            && history.read().excerpts.has_unsaved()
        {
            let PartitionHistory { excerpts, allowance, .. } = &mut *history.write();
            allowance.earn(0, Instant::now());
            changes.extend(excerpts.changes(allowance));
        }
    }

    fn problems_restored(&mut self, joiner: &Joiner) {
        let mut register = Register::new(self.worker);
        joiner.kept_problems().for_each(|(id, kept)| register.enter(id, Some(Case::of(kept))));
        // The old one is freed outside the lock.
        let _old = lock(&self.board.register).replace(register);
    }

    fn released(&mut self, task: TaskId) {
        self.let_go(|held| held == task);
    }

    fn heartbeat(&mut self, ready: bool, tasks: &[(TaskId, PartitionProgress)]) {
        lock(&self.board.vitals).heartbeat(Instant::now(), self.worker, ready, tasks);
        if ready {
            // Drops the tasks that did not come back after an abort.
            self.let_go(|held| tasks.iter().all(|&(task, _)| task != held));
        }
        for &(task, progress) in tasks {
            if let (Role::Decide, PartitionProgress::Running { keys, .. }) = (task.role, progress)
                && let Some((history, _)) = self.history(task.partition)
                && history.read().census.keys > keys as u64
            {
                history.write().forget_all_but(keys);
            }
        }
    }
}
