//! A stage reads a topic, holds state for each of its partitions, and writes in its worker's transaction.
//!
//! Nothing here has a client or a clock: logs and times are given. So the `simulation` runs the same code as a
//! worker does. A new stage is a module here, a `Role`, and its lines in this file.

mod dead_letter;
mod decide;
mod join;
mod line;
mod outlet;
pub mod pack;
mod route;
mod routed;
#[cfg(test)]
mod simulation;
mod task;

use std::sync::Arc;
use std::time::Instant;

use crate::engine::state::{Binding, Position};
use crate::format::{Decoder, Encoder, Unavailable};
use crate::kafka::fault::Fault;
use crate::kafka::log::{Fetched, Intake};
use crate::kafka::topics::layout::TopicLayout;
use crate::observer::{Role, TaskId};
use crate::settings::Settings;
pub use dead_letter::DeadLetters;
pub use decide::{StrayKeys, send_incident};
pub use join::send_problem;
pub use line::Pipeline;
pub use outlet::Outlet;
pub use routed::Routed;
pub use task::{Saved, Task};

/// One worker's share of a stage. After a fault each of its tasks is closed, and opened again from what was committed.
pub trait Stage: Send {
    fn open(&mut self, _task: &Task, _now: Instant) {}

    fn close(&mut self, _partition: i32) {}

    /// Where to read the task's partition from, if the stage has room for more of it.
    fn resume_at(&mut self, task: &Task, _now: Instant) -> Option<i64> {
        Some(task.state.position.next_offset)
    }

    /// How far the partition has been read. The task's own position moves only past what is done with.
    fn read_to<'a>(&'a mut self, task: &'a mut Task) -> &'a mut Position {
        &mut task.state.position
    }

    /// Takes a run of one partition's records. Returns early, with the reason, at one that must wait.
    fn take(
        &mut self,
        task: &mut Task,
        run: Vec<Fetched<'_>>,
        context: &mut StageContext<'_>,
    ) -> Result<Option<Unavailable>, Fault>;

    /// Writes what the task's restore has left to write. It is called before each task's first commit.
    fn begin(&mut self, _task: &mut Task, _context: &mut StageContext<'_>) -> Result<(), Fault> {
        Ok(())
    }

    /// Writes what has waited for other partitions, or for time. It is not called while a task is being restored.
    fn flush(&mut self, _tasks: &mut [&mut Task], _context: &mut StageContext<'_>) -> Result<(), Fault> {
        Ok(())
    }
}

/// All that a stage can use outside itself: topics, transaction, decoder and time.
pub struct StageContext<'a> {
    pub layout: &'a TopicLayout,
    pub intake: &'a dyn Intake,
    pub outlet: Outlet<'a>,
    pub decoder: &'a mut Decoder,
    /// Whether more had arrived than the worker could take at once.
    pub is_behind: bool,
    pub now: Instant,
    /// Epoch milliseconds.
    pub wall_clock: i64,
}

/// The stages of one worker.
pub fn line(settings: &Arc<Settings>, encoder: &Encoder, stray_keys: &Arc<StrayKeys>) -> Pipeline {
    let decider = decide::Decider::new(Arc::clone(settings), encoder.clone(), Arc::clone(stray_keys));
    Pipeline::new([
        (Role::Decide, Box::new(decider) as _),
        (Role::Route, Box::new(route::Router::new(settings)) as _),
        (Role::Join, Box::new(join::Join::new(Arc::clone(settings), encoder.clone())) as _),
    ])
}

/// Where each stage reads, keeps its state, and runs.
impl TopicLayout {
    /// The stages that run. The joiner comes first, so that its restore does not wait for those of many keys.
    pub fn roles(&self) -> impl Iterator<Item = Role> + use<> {
        let (join, route) =
            (self.joiner.as_ref().map(|_| Role::Join), self.repartition.as_ref().map(|_| Role::Route));
        [join, Some(Role::Decide), route].into_iter().flatten()
    }

    /// The topic that the role reads.
    pub fn source(&self, role: Role) -> &Binding {
        let own = match role {
            Role::Decide => self.repartition.as_ref(),
            Role::Route => None,
            Role::Join => self.joiner.as_ref().map(|topics| &topics.evidence),
        };
        own.unwrap_or(&self.input)
    }

    /// The topic and the partition that hold the task's state.
    pub fn state_of(&self, task: TaskId) -> (&Binding, i32) {
        match task.role {
            Role::Decide => (&self.state, task.partition),
            Role::Route => (&self.state, self.shared_topic().partitions + task.partition),
            Role::Join => (self.joiner.as_ref().map_or(&self.state, |topics| &topics.state), 0),
        }
    }

    /// The partition of `shared_topic` whose owner runs the task.
    ///
    /// A router can put in time order only the partitions that it reads itself, so there are few routers. They
    /// lie as far apart as can be, since a worker that joins is given neighbours.
    pub fn anchor(&self, task: TaskId) -> i32 {
        match task.role {
            Role::Decide => task.partition,
            Role::Join => self.shared_topic().partitions / 2,
            Role::Route => {
                task.partition % self.routers * (self.shared_topic().partitions - 1)
                    / (self.routers - 1).max(1)
            }
        }
    }

    /// The one topic that the group shares out: that whose partitions hold keys.
    pub fn shared_topic(&self) -> &Binding {
        self.source(Role::Decide)
    }

    /// Whether the task reads the user's topic, and not one of ours.
    pub fn reads_input(&self, task: TaskId) -> bool {
        self.source(task.role).topic == self.input.topic
    }

    pub fn role_of(&self, topic: &str) -> Role {
        self.roles().find(|&role| self.source(role).topic == topic).unwrap_or(Role::Decide)
    }

    pub fn tasks(&self) -> Vec<TaskId> {
        // All evidence goes to the first partition of its topic.
        let count = |role| if role == Role::Join { 1 } else { self.source(role).partitions };
        let of_role = |role| (0..count(role)).map(move |partition| TaskId { role, partition });
        self.roles().flat_map(of_role).collect()
    }
}
