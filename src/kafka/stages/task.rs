//! A restored partition at work: its state, its position, and whether it is being read.
//!
//! Its state and its offset are only ever saved together.

use std::time::{Duration, Instant};

use crate::engine::state::{Binding, Partition};
use crate::format::Unavailable;
use crate::kafka::clients::note::Note;
use crate::kafka::failpoint;
use crate::kafka::fault::Fault;
use crate::kafka::log::{Fetched, Intake, Outgoing, Transaction};
use crate::kafka::topics::layout::TopicLayout;
use crate::observer::{PartitionProgress, TaskId};
use crate::stored::VERSION;

/// A task whose state is in the open transaction. Its offset must be committed with that.
pub struct Saved {
    pub topic: String,
    pub partition: i32,
    pub note: Note,
    pub state_bytes: u64,
}

impl Saved {
    pub fn offset(&self) -> (&str, i32, &Note) {
        (&self.topic, self.partition, &self.note)
    }
}

pub struct Task {
    pub id: TaskId,
    pub state: Partition,
    /// The offset last committed. Absent until this owner's first commit, which also corrects the group's offset.
    committed_offset: Option<i64>,
    /// Whether the task has written something since the last commit, and so must commit even if its offset has not
    /// moved.
    pub has_written: bool,
    /// The leader epoch whose records are known to follow from those read.
    leader_epoch: Option<i32>,
    is_reading: bool,
    paused_until: Option<Instant>,
    warned_of_snapshot: bool,
}

impl Task {
    pub fn new(id: TaskId, state: Partition) -> Self {
        Self {
            id,
            leader_epoch: state.position.last.map(|record| record.leader_epoch),
            state,
            committed_offset: None,
            has_written: false,
            is_reading: false,
            paused_until: None,
            warned_of_snapshot: false,
        }
    }

    pub fn is_reading(&self) -> bool {
        self.is_reading
    }

    pub fn is_paused(&self, now: Instant) -> bool {
        self.paused_until.is_some_and(|until| now < until)
    }

    pub fn has_changes(&self) -> bool {
        self.has_written || self.committed_offset != Some(self.state.position.next_offset)
    }

    pub fn has_committed(&self) -> bool {
        self.committed_offset.is_some()
    }

    pub fn note_commit(&mut self) {
        (self.committed_offset, self.has_written) = (Some(self.state.position.next_offset), false);
    }

    /// The index and the epoch of the first record from another leader. It must not be decided before the log is
    /// checked.
    pub fn first_after_election(&mut self, run: &[Fetched<'_>]) -> Option<(usize, i32)> {
        let mut epochs =
            run.iter().enumerate().filter_map(|(at, fetched)| Some((at, fetched.mark?.leader_epoch)));
        epochs.find(|&(_, epoch)| *self.leader_epoch.get_or_insert(epoch) != epoch)
    }

    /// Accepts a new leader epoch, once the log has been checked. Reading starts again from where the check left the
    /// position.
    pub fn follow_leader(&mut self, intake: &dyn Intake, epoch: i32) -> Result<(), Fault> {
        self.leader_epoch = Some(epoch);
        self.stop_reading(intake)
    }

    pub fn read_from(&mut self, intake: &dyn Intake, offset: i64) -> Result<(), Fault> {
        self.is_reading = true;
        intake.read_from(&self.state.binding.topic, self.id.partition, offset)
    }

    pub fn stop_reading(&mut self, intake: &dyn Intake) -> Result<(), Fault> {
        if std::mem::take(&mut self.is_reading) {
            intake.stop(&self.state.binding.topic, self.id.partition)
        } else {
            Ok(())
        }
    }

    /// Stops reading for a second, because the next record cannot be decoded yet.
    pub fn pause(&mut self, intake: &dyn Intake, why: &Unavailable, now: Instant) -> Result<(), Fault> {
        if self.paused_until.is_none_or(|until| now > until + Duration::from_secs(10)) {
            tracing::warn!(topic = self.state.binding.topic, partition = self.id.partition, "waiting: {why}");
        }
        self.paused_until = Some(now + Duration::from_secs(1));
        self.stop_reading(intake)
    }

    pub fn progress(&self, intake: &dyn Intake) -> PartitionProgress {
        let end = intake.known_end(&self.state.binding.topic, self.id.partition).unwrap_or(0);
        PartitionProgress::Running {
            lag: (end - self.state.position.next_offset).max(0) as u64,
            keys: self.state.engine.key_count(),
        }
    }

    /// Adds the task's state and position to the open transaction.
    pub fn save(&mut self, layout: &TopicLayout, transaction: &mut dyn Transaction) -> Result<Saved, Fault> {
        let (lacks_journal, checkpoint) = (self.state.lacks_journal, self.state.checkpoint());
        let (Binding { topic, .. }, partition) = layout.state_of(self.id);
        if let Some(bytes) = checkpoint.oversized_snapshot.filter(|_| lacks_journal) {
            return Err(Fault::Stop(format!(
                "a snapshot of {bytes} bytes does not fit topic {topic}; raise its max.message.bytes"
            )));
        }
        if let Some(bytes) = checkpoint.oversized_snapshot
            && !std::mem::replace(&mut self.warned_of_snapshot, true)
        {
            tracing::warn!(
                "a snapshot of {bytes} bytes does not fit topic {topic}. Nothing is lost, but the journal and the time \
                 to restore will grow until its max.message.bytes is raised and the operator restarted"
            );
        }
        let mut bytes = 0;
        for record in &checkpoint.records {
            let (key, value) = (Some(&record.key[..]), record.value.as_deref());
            let outgoing = Outgoing { topic, partition: Some(partition), key, value, headers: &[] };
            bytes += outgoing.size() as u64;
            transaction.send(outgoing)?;
            failpoint::reach(if record.key.starts_with(b"key/") { "snapshot-sent" } else { "journal-sent" });
        }
        let note = Note {
            partitions: self.state.binding.partitions,
            next_offset: self.state.position.next_offset,
            commits: Some(self.state.commits),
            highest_ledger: Some(self.state.engine.highest_ledger()),
            output: self.state.output.clone(),
            format: Some(VERSION),
        };
        Ok(Saved {
            topic: self.state.binding.topic.clone(),
            partition: self.id.partition,
            note,
            state_bytes: bytes,
        })
    }
}
