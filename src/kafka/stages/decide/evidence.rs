//! The decider's part in problems: it sends its clues, and says each second how far it has come.
//!
//! Clues go in the transaction that holds their decisions, so the joiner gets each exactly once.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::engine::problems::{Bulletin, Clue, Witness};
use crate::kafka::fault::Fault;
use crate::kafka::log::Outgoing;
use crate::kafka::stages::join::BULLETIN;
use crate::kafka::stages::{StageContext, Task};
use crate::observer::Role;

const HEARTBEAT: Duration = Duration::from_secs(1);
/// The offsets that a transaction's markers may take up at the end of a log.
const MARKERS: i64 = 2;
const MAX_BULLETIN_BYTES: usize = 256 << 10;
/// An upper bound on the bytes of a clue besides its text, and of a bulletin besides its clues.
const FIXED_BYTES: usize = 160;

/// Sends a worker's clues and heartbeats to the evidence topic, as bulletins.
pub struct Correspondent {
    pub witness: Witness,
    /// For each partition that has sent its first bulletin, the time and the offset of its last heartbeat.
    beats: BTreeMap<i32, (Instant, i64)>,
    /// The offset at which each partition last had nothing more to read.
    ends: BTreeMap<i32, i64>,
}

impl Correspondent {
    pub fn new(witness: Witness) -> Self {
        Self { witness, beats: BTreeMap::new(), ends: BTreeMap::new() }
    }

    pub fn close(&mut self, partition: i32) {
        self.beats.remove(&partition);
        self.ends.remove(&partition);
        // Clues are left over only after a fault.
        self.witness.clues.clear();
    }

    /// Sends a clue for each open incident, once after a restore. A reset or a gap may have ended some without a clue.
    pub fn introduce(&mut self, task: &mut Task, context: &mut StageContext<'_>) -> Result<(), Fault> {
        if self.beats.contains_key(&task.id.partition) {
            return Ok(());
        }
        self.beats.insert(task.id.partition, (context.now, task.state.position.next_offset));
        let engine = &task.state.engine;
        let incidents = task.state.retired.iter().cloned().chain(engine.open_incidents());
        incidents.for_each(|incident| self.witness.note_incident(engine, &incident));
        self.send(task, (false, true), context)
    }

    pub fn note_end(&mut self, partition: i32, offset: i64) {
        self.ends.insert(partition, offset);
    }

    /// Sends the clues in hand, which must all be this task's, and its heartbeat if that is due.
    pub fn report(&mut self, task: &mut Task, context: &mut StageContext<'_>) -> Result<(), Fault> {
        let (partition, offset) = (task.id.partition, task.state.position.next_offset);
        match self.beats.get_mut(&partition).filter(|(at, _)| context.now >= *at + HEARTBEAT) {
            Some(beat) => {
                // Under a steady load a reader is never quite at the end. Half of a second's reading is near enough.
                let near = MARKERS + (offset - std::mem::replace(beat, (context.now, offset)).1) / 2;
                let end = context.intake.known_end(&task.state.binding.topic, partition);
                let is_caught_up =
                    self.ends.get(&partition) == Some(&offset) || end.is_some_and(|end| end - offset <= near);
                self.send(task, (is_caught_up && task.is_reading(), false), context)
            }
            None if self.witness.clues.is_empty() => Ok(()),
            None => self.send(task, (false, false), context),
        }
    }

    /// Sends the clues in hand, in as many bulletins as the topic's size limit needs.
    fn send(
        &mut self,
        task: &mut Task,
        (is_caught_up, mut is_restored): (bool, bool),
        context: &mut StageContext<'_>,
    ) -> Result<(), Fault> {
        let limit = context.layout.limits.evidence.min(MAX_BULLETIN_BYTES);
        let mut rest = std::mem::take(&mut self.witness.clues).into_iter().peekable();
        task.has_written = true;
        loop {
            let (mut clues, mut bytes) = (Vec::new(), FIXED_BYTES);
            while let Some(clue) =
                rest.next_if(|clue| clues.is_empty() || bytes + size_of_clue(clue) <= limit)
            {
                bytes += size_of_clue(&clue);
                clues.push(clue);
            }
            let is_last = rest.peek().is_none();
            let bulletin = Bulletin {
                partition: task.id.partition,
                // Except after a restore, only the last bulletin has the watermark, since later ones may hold earlier
                // clues.
                watermark: task.state.engine.now().filter(|_| is_last || is_restored),
                is_caught_up: is_caught_up && is_last,
                is_restored: std::mem::take(&mut is_restored),
                clues,
            };
            let value = postcard::to_stdvec(&bulletin).expect("a bulletin is plain data");
            let (topic, headers) = (&context.layout.source(Role::Join).topic, &[(BULLETIN, None)]);
            let outgoing = Outgoing { topic, partition: Some(0), key: None, value: Some(&value), headers };
            context.outlet.transaction.send(outgoing)?;
            if is_last {
                return Ok(());
            }
        }
    }
}

fn size_of_clue(clue: &Clue) -> usize {
    let scope: usize = clue.scope.iter().map(|(name, value)| name.len() + value.len() + 4).sum();
    FIXED_BYTES + clue.key.len() + clue.entity.len() + scope
}
