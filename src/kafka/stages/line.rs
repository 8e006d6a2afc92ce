//! A worker's stages and their tasks: what to read, which stage gets each record, and what a commit holds.

use std::collections::BTreeMap;
use std::time::Instant;

use super::{Saved, Stage, StageContext, Task};
use crate::engine::Engine;
use crate::engine::state::{Partition, Position};
use crate::kafka::fault::Fault;
use crate::kafka::log::{Fetched, Intake, Transaction};
use crate::kafka::topics::layout::TopicLayout;
use crate::observer::{Observer, Role, TaskId};

pub struct Pipeline {
    stages: BTreeMap<Role, Box<dyn Stage>>,
    tasks: BTreeMap<TaskId, Task>,
}

impl Pipeline {
    pub(super) fn new(stages: impl IntoIterator<Item = (Role, Box<dyn Stage>)>) -> Self {
        Self { stages: stages.into_iter().collect(), tasks: BTreeMap::new() }
    }

    pub fn engines(&mut self) -> impl Iterator<Item = &mut Engine> {
        self.tasks.values_mut().map(|task| &mut task.state.engine)
    }

    pub fn tasks(&self) -> impl Iterator<Item = &Task> {
        self.tasks.values()
    }

    /// Takes the observer's changes to the charts, to be stored in the next transaction.
    pub fn take_charts(&mut self, observer: &mut dyn Observer) {
        for task in self.tasks.values_mut().filter(|task| task.id.role == Role::Decide) {
            observer.store_charts(task.id.partition, &mut task.state.chart_changes);
            task.has_written |= !task.state.chart_changes.is_empty();
        }
    }

    pub fn has(&self, id: TaskId) -> bool {
        self.tasks.contains_key(&id)
    }

    pub fn open(&mut self, id: TaskId, state: Partition, now: Instant) {
        let task = self.tasks.entry(id).or_insert(Task::new(id, state));
        stage_of(&mut self.stages, id).open(task, now);
    }

    /// Lets go of the tasks that are not `kept`, with whatever they have not committed, and returns them.
    pub fn close_all_but(&mut self, kept: impl Fn(TaskId) -> bool) -> Vec<Task> {
        let closed: Vec<_> = self.tasks.extract_if(.., |&id, _| !kept(id)).map(|(_, task)| task).collect();
        closed.iter().for_each(|task| stage_of(&mut self.stages, task.id).close(task.id.partition));
        closed
    }

    /// Starts reading each partition that is not being read, unless it is paused or its stage has no room.
    pub fn start_reading(&mut self, intake: &dyn Intake, now: Instant) -> Result<(), Fault> {
        for task in self.tasks.values_mut().filter(|task| !task.is_reading() && !task.is_paused(now)) {
            if let Some(offset) = stage_of(&mut self.stages, task.id).resume_at(task, now) {
                task.read_from(intake, offset)?;
            }
        }
        Ok(())
    }

    /// Gives a run of one partition's records to its stage. If the leader epoch changes within the run, the rest is
    /// dropped, and `check_log` returns the position to read on from.
    pub fn take(
        &mut self,
        id: TaskId,
        mut run: Vec<Fetched<'_>>,
        context: &mut StageContext<'_>,
        check_log: impl FnOnce(Position) -> Result<Position, Fault>,
    ) -> Result<(), Fault> {
        let Some(task) = self.tasks.get_mut(&id).filter(|task| task.is_reading()) else { return Ok(()) };
        let (stage, election) = (stage_of(&mut self.stages, id), task.first_after_election(&run));
        run.truncate(election.map_or(run.len(), |(at, _)| at));
        if let Some(why) = stage.take(task, run, context)? {
            task.pause(context.intake, &why, context.now)?;
        } else if let Some((_, epoch)) = election {
            let read_to = stage.read_to(task);
            *read_to = check_log(*read_to)?;
            task.follow_leader(context.intake, epoch)?;
        }
        Ok(())
    }

    /// Flushes each stage that has all its tasks, since a task that is still restoring may hold the earliest records.
    pub fn flush(
        &mut self,
        is_restoring: impl Fn(Role) -> bool,
        context: &mut StageContext<'_>,
    ) -> Result<(), Fault> {
        for task in self.tasks.values_mut().filter(|task| !task.has_committed()) {
            stage_of(&mut self.stages, task.id).begin(task, context)?;
        }
        for (&role, stage) in self.stages.iter_mut().filter(|(role, _)| !is_restoring(**role)) {
            let mut tasks: Vec<_> = self.tasks.values_mut().filter(|task| task.id.role == role).collect();
            stage.flush(&mut tasks, context)?;
        }
        Ok(())
    }

    /// Adds the state of each task that has changed to the transaction.
    pub fn save(
        &mut self,
        layout: &TopicLayout,
        transaction: &mut dyn Transaction,
    ) -> Result<Vec<Saved>, Fault> {
        let changed = self.tasks.values_mut().filter(|task| task.has_changes());
        changed.map(|task| task.save(layout, transaction)).collect()
    }

    pub fn note_commit(&mut self) {
        self.tasks.values_mut().for_each(Task::note_commit);
    }
}

fn stage_of(stages: &mut BTreeMap<Role, Box<dyn Stage>>, task: TaskId) -> &mut dyn Stage {
    stages.get_mut(&task.role).expect("each role has a stage").as_mut()
}
