//! What a worker tells whoever watches it: the metrics, the probes, the page and the pager.

use std::time::{Duration, Instant};

use smol_str::SmolStr;

use crate::engine::indicators::Miss;
use crate::engine::problems::{Joiner, Problem, Turn};
use crate::engine::state::{ChartChange, Charts};
use crate::engine::{Cause, Decision, Engine, Event, Incident};

/// A partition that a worker holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TaskId {
    pub role: Role,
    pub partition: i32,
}

/// The stage that a task belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Role {
    /// Decides the events of a partition of the input, or of the repartition topic if there is one.
    Decide,
    /// Routes a partition of the input into the repartition topic. It holds no keys.
    Route,
    /// Joins the evidence of all partitions into problems. There is one such task, and it holds no keys.
    Join,
}

/// How far a task is with its restore, or with its input.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PartitionProgress {
    /// State records read, and how many offsets the state topic spans.
    Restoring { read: u64, total: u64 },
    /// Input records not yet read, and keys held.
    Running { lag: u64, keys: usize },
}

/// Receives a worker's events. Each worker has its own, and calls it from its own thread.
///
/// What `decided`, `incident_changed`, `problem_changed`, `joined`, `problems_saved`, `refused`, `filtered` and
/// `missed` report counts only once `committed` follows.
pub trait Observer: Send {
    fn decided(&mut self, _partition: i32, _event: &Event<'_>, _decision: &Decision) {}
    /// A key is about to have its first decision. The text is shared with the engine, so a clone takes no more memory.
    fn named(&mut self, _partition: i32, _key: &SmolStr) {}
    /// An incident has opened or closed, when the partition's event time was `now`.
    fn incident_changed(&mut self, _partition: i32, _incident: &Incident, _now: Option<i64>) {}
    fn problem_changed(&mut self, _turn: Turn, _problem: &Problem) {}
    /// The joiner has done all that it can for now.
    fn joined(&mut self, _joiner: &Joiner, _now: Instant) {}
    /// The joiner's unsaved changes are about to go into the transaction.
    fn problems_saved(&mut self, _joiner: &Joiner) {}
    fn refused(&mut self, _cause: Cause) {}
    fn filtered(&mut self) {}
    /// A sample has no part in this indicator, or less than it should.
    fn missed(&mut self, _indicator: &str, _miss: Miss) {}
    fn committed(&mut self, _took: Duration, _state_bytes: u64) {}
    /// The open transaction, if any, is void. Every task is released, and will be restored.
    fn aborted(&mut self) {}
    /// A task's state is loaded, and its events follow.
    fn restored(&mut self, _task: TaskId, _engine: &Engine) {}
    /// The join task's state is loaded.
    fn problems_restored(&mut self, _joiner: &Joiner) {}
    /// Gives back what `store_charts` left in a partition's state. It follows `restored`.
    fn charts_restored(&mut self, _partition: i32, _charts: &mut Charts) {}
    /// Asks for the changes to a partition's stored charts, which the next transaction will write.
    fn store_charts(&mut self, _partition: i32, _changes: &mut Vec<ChartChange>) {}
    fn released(&mut self, _task: TaskId) {}
    /// The worker is alive. It comes several times a second, unless the worker is stuck or in a call to
    /// Kafka, which has a deadline. The worker is `ready` when it has joined the group, restored all that it
    /// holds, and is not held up.
    fn heartbeat(&mut self, _ready: bool, _tasks: &[(TaskId, PartitionProgress)]) {}
}

/// A listener that is told when the operator has caught up with its input.
pub trait Backlog: Send + Sync {
    fn is_awaited(&self) -> bool;
    /// All that the input held at `as_of` is decided and committed.
    fn cleared(&self, as_of: Instant);
}

/// A listener that serves a page, and is told of the other instances and of whether Kafka answers.
pub trait Onlooker: Send + Sync {
    fn address(&self) -> &PageAddress;
    /// Says how well Kafka answers, and gives all the tasks of the deployment. It comes every few seconds.
    fn heard(&self, contact: Contact, tasks: Vec<TaskId>);
    /// The group's members, whenever they may have changed.
    fn saw(&self, members: Vec<GroupMember>);
}

/// Where an instance serves its page.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PageAddress {
    pub host: String,
    pub port: u16,
    /// A random number from the instance's start. It tells the instance from any other process at that address.
    pub instance: u32,
}

impl std::fmt::Display for PageAddress {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { host, port, .. } = self;
        if host.contains(':') { write!(out, "[{host}]:{port}") } else { write!(out, "{host}:{port}") }
    }
}

/// A member of the consumer group.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct GroupMember {
    pub page: Option<PageAddress>,
    /// The member's address, as the broker sees it.
    pub host: String,
}

/// Which brokers have just answered.
#[derive(Clone, Copy, PartialEq)]
pub enum Contact {
    /// The leaders of every partition that the deployment reads.
    AllLeaders,
    SomeBroker,
    Nobody,
}

/// Two observers, either of which may be turned off.
pub struct Both<A, B>(pub Option<A>, pub Option<B>);

macro_rules! tell_both {
    ($($method:ident($($argument:ident: $kind:ty),*);)*) => {$(
        #[inline]
        fn $method(&mut self, $($argument: $kind),*) {
            self.0.iter_mut().for_each(|one| one.$method($($argument),*));
            self.1.iter_mut().for_each(|other| other.$method($($argument),*));
        }
    )*};
}

impl<A: Observer, B: Observer> Observer for Both<A, B> {
    tell_both! {
        decided(partition: i32, event: &Event<'_>, decision: &Decision);
        named(partition: i32, key: &SmolStr);
        incident_changed(partition: i32, incident: &Incident, now: Option<i64>);
        problem_changed(turn: Turn, problem: &Problem);
        joined(joiner: &Joiner, now: Instant);
        problems_restored(joiner: &Joiner);
        problems_saved(joiner: &Joiner);
        charts_restored(partition: i32, charts: &mut Charts);
        store_charts(partition: i32, changes: &mut Vec<ChartChange>);
        refused(cause: Cause);
        filtered();
        missed(indicator: &str, miss: Miss);
        committed(took: Duration, state_bytes: u64);
        aborted();
        restored(task: TaskId, engine: &Engine);
        released(task: TaskId);
        heartbeat(ready: bool, tasks: &[(TaskId, PartitionProgress)]);
    }
}
