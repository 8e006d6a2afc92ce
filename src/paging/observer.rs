//! Enters a worker's problems or incidents in the book, once they are committed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::alert::Alert;
use super::{Desk, Pager};
use crate::engine::problems::{self, Joiner, Problem};
use crate::engine::{Engine, Incident};
use crate::observer::{Observer, PartitionProgress, Role, TaskId};

/// How near to the clock, in milliseconds, a partition's event time must be for it to count as having no backlog.
const NEWS: u64 = 60_000;
/// The same for a problem. It is longer, since a problem may have waited for other partitions.
const PROBLEM_NEWS: u64 = 300_000;

/// The pager's observer of one worker. It keeps changes to alerts until their transaction commits.
pub struct Clerk {
    pager: Arc<Pager>,
    worker: usize,
    uncommitted: Vec<(i32, Alert, AlertChange)>,
    /// When problems were restored, while their alerts are held; and whether the evidence has since reached the present.
    restored: Option<(Instant, bool)>,
}

enum AlertChange {
    Opened { is_news: bool },
    Reworded,
    Closed,
}

impl Clerk {
    pub fn new(pager: Arc<Pager>, worker: usize) -> Self {
        Self { pager, worker, uncommitted: Vec::new(), restored: None }
    }

    fn restore(&self, partition: i32, open: Vec<Alert>, is_news: bool) {
        let mut desk = self.pager.desk();
        desk.owners.insert(partition, self.worker);
        desk.book.restore(partition, open, is_news, Instant::now());
        self.pager.changed.notify_all();
    }

    fn let_go(&self, unwanted: impl Fn(TaskId) -> bool) {
        let Desk { book, owners, .. } = &mut *self.pager.desk();
        let is_gone = |&partition: &i32, owner: &mut usize| {
            *owner == self.worker && unwanted(TaskId { role: self.pager.role, partition })
        };
        owners.extract_if(.., is_gone).for_each(|(partition, _)| book.release(partition));
    }
}

fn is_news(event_time: Option<i64>, within: u64) -> bool {
    event_time.is_some_and(|time| time.abs_diff(jiff::Timestamp::now().as_millisecond()) < within)
}

impl Observer for Clerk {
    fn incident_changed(&mut self, partition: i32, incident: &Incident, now: Option<i64>) {
        if self.pager.role != Role::Decide {
            return;
        }
        let is_news = is_news(now.or(incident.started), NEWS);
        let turn =
            if incident.outcome.is_some() { AlertChange::Closed } else { AlertChange::Opened { is_news } };
        self.uncommitted.push((partition, self.pager.letterhead.alert(incident), turn));
    }

    fn problem_changed(&mut self, turn: problems::Turn, problem: &Problem) {
        let alert = self.pager.letterhead.problem_alert(problem, turn == problems::Turn::Closed);
        let turn = match turn {
            problems::Turn::Open => AlertChange::Opened { is_news: is_news(Some(problem.at), PROBLEM_NEWS) },
            problems::Turn::Updated | problems::Turn::Reworded => AlertChange::Reworded,
            problems::Turn::Closed => AlertChange::Closed,
        };
        self.uncommitted.push((0, alert, turn));
    }

    fn joined(&mut self, joiner: &Joiner, now: Instant) {
        self.restored.iter_mut().for_each(|(_, is_live)| *is_live = is_news(joiner.time(now), PROBLEM_NEWS));
    }

    fn committed(&mut self, _took: Duration, _state_bytes: u64) {
        let restored = self.restored.take_if(|&mut (_, is_live)| is_live);
        if self.uncommitted.is_empty() && restored.is_none() {
            return;
        }
        let (mut desk, now) = (self.pager.desk(), Instant::now());
        for (partition, alert, turn) in std::mem::take(&mut self.uncommitted) {
            match turn {
                AlertChange::Opened { is_news } => desk.book.open(partition, alert, is_news, now),
                AlertChange::Reworded => desk.book.reword(alert),
                AlertChange::Closed => desk.book.close(partition, alert, now),
            }
        }
        restored.inspect(|&(at, _)| desk.book.let_go(at, now));
        self.pager.changed.notify_all();
    }

    /// Drops the uncommitted changes. Alerts that are firing go on, so that an outage of Kafka resolves nothing.
    fn aborted(&mut self) {
        (self.uncommitted, self.restored) = Default::default();
    }

    fn restored(&mut self, task: TaskId, engine: &Engine) {
        if task.role == self.pager.role {
            let open = engine.open_incidents().map(|incident| self.pager.letterhead.alert(&incident));
            self.restore(task.partition, open.collect(), is_news(engine.now(), NEWS));
        }
    }

    /// Enters the restored problems as held, until one partition has reached the present. Unread
    /// evidence may yet close some.
    fn problems_restored(&mut self, joiner: &Joiner) {
        let open = joiner.open_problems().map(|problem| self.pager.letterhead.problem_alert(problem, false));
        self.restore(0, open.collect(), false);
        self.restored = Some((Instant::now(), false));
    }

    fn released(&mut self, task: TaskId) {
        self.let_go(|held| held == task);
    }

    fn heartbeat(&mut self, ready: bool, tasks: &[(TaskId, PartitionProgress)]) {
        if ready {
            // Releases the partitions that did not come back after an abort.
            self.let_go(|held| tasks.iter().all(|&(task, _)| task != held));
        }
    }
}
