//! Changes the stored state of a stopped deployment.
//!
//! A plan and its execution go through the same steps. No ledger number that has been published is used again.

use std::collections::{BTreeSet, HashSet};
use std::sync::atomic::AtomicBool;

use super::steward::{Steward, encoder_for_closes, refuse_if_active};
use crate::engine::Incident;
use crate::engine::problems::{Problem, Turn};
use crate::engine::state::{Binding, Heading, Partition, Position};
use crate::kafka::clients::cluster::Cluster;
use crate::kafka::clients::note::Note;
use crate::kafka::clients::reader::Reader;
use crate::kafka::clients::writer::new_transactional_id;
use crate::kafka::fault::Fault;
use crate::kafka::instance::operator::patiently;
use crate::kafka::instance::restore::{RestoreProgress, StateReader};
use crate::kafka::log::{Outgoing, Transaction};
use crate::kafka::stages::{Task, send_incident, send_problem};
use crate::kafka::topics::continuity::Continuity;
use crate::kafka::topics::layout::{Purpose, TopicLayout};
use crate::kafka::topics::log_probe::LogProbe;
use crate::kafka::topics::ownership::Claims;
use crate::observer::{Role, TaskId};
use crate::settings::{Settings, Start};

/// What a reset is to change. The options can be combined.
#[derive(Debug, Default)]
pub struct Reset {
    pub forget_keys: Vec<String>,
    pub forget_all: bool,
    pub forget_problems: bool,
    pub move_to: Option<Start>,
    pub accept_gap: bool,
    pub accept_partitions: bool,
    pub accept_output: bool,
    pub accept_group: bool,
}

/// One task's state after the reset.
struct Revised {
    state: Partition,
    /// The keys of the state records to delete.
    obsolete: HashSet<Vec<u8>>,
    forgotten: Vec<String>,
    /// The open incidents that go with forgotten keys.
    closed: Vec<Incident>,
    /// The open problems that the reset closes.
    abandoned: Vec<Problem>,
    steps: Vec<String>,
}

impl Revised {
    fn lines(&self, layout: &TopicLayout, task: TaskId) -> impl Iterator<Item = String> {
        let topic = &layout.source(task.role).topic;
        self.steps.iter().map(move |step| format!("{topic}[{}]: {step}", task.partition))
    }
}

impl Reset {
    /// What `execute` would do, a line for each step. It changes nothing.
    pub fn plan(&self, cluster: &Cluster, settings: &Settings) -> Result<Vec<String>, Fault> {
        refuse_if_active(cluster, &settings.kafka.group)?;
        let layout = TopicLayout::existing(cluster, settings)?;
        let state =
            StateReader { cluster, settings, layout: &layout, reader: &Reader::new(&settings.kafka)? };
        let (mut steps, mut unknown_keys) = (Vec::new(), self.forget_keys.iter().collect::<BTreeSet<_>>());
        for task in layout.tasks() {
            let revised = self.revise(&state, task, None)?;
            unknown_keys.retain(|key| !revised.forgotten.contains(key));
            steps.extend(revised.lines(&layout, task));
        }
        unknown_keys
            .first()
            .map_or(Ok(steps), |key| Err(Fault::Stop(format!("there is no state for key {key:?}"))))
    }

    /// Carries out the reset, in one transaction for each partition. If it fails half way, it can be run again. Returns
    /// the steps taken, which differ from the plan's if the input has grown meanwhile.
    pub fn execute(&self, cluster: &Cluster, settings: &Settings) -> Result<Vec<String>, Fault> {
        refuse_if_active(cluster, &settings.kafka.group)?;
        let layout =
            patiently(&AtomicBool::default(), || TopicLayout::prepare(cluster, settings, Purpose::Reset))?;
        let mut steward = Steward::join(settings, &layout, &new_transactional_id(settings))?;
        let state =
            StateReader { cluster, settings, layout: &layout, reader: &Reader::new(&settings.kafka)? };
        let unused_ledger = (self.forget_all || self.forget_problems || self.accept_partitions)
            .then(|| self.unused_ledger(&state))
            .transpose()?;
        let encoder = encoder_for_closes(settings)?;
        let mut steps = Vec::new();
        for id in layout.tasks() {
            let revised = self.revise(&state, id, unused_ledger)?;
            steps.extend(revised.lines(&layout, id));
            revised
                .closed
                .iter()
                .try_for_each(|incident| send_incident(settings, &encoder, &mut steward.writer, incident))?;
            for problem in &revised.abandoned {
                send_problem((settings, &layout, &encoder), &mut steward.writer, Turn::Closed, problem)?;
            }
            let (Binding { topic, .. }, partition) = layout.state_of(id);
            for key in &revised.obsolete {
                steward.writer.send(Outgoing {
                    topic,
                    partition: Some(partition),
                    key: Some(key),
                    ..Outgoing::default()
                })?;
            }
            steward.commit(&mut Task::new(id, revised.state))?;
        }
        Ok(steps)
    }

    /// Whether all of the task's state is to go.
    fn forgets(&self, task: TaskId) -> bool {
        self.forget_all || (self.forget_problems && task.role == Role::Join)
    }

    /// A ledger number above any that has been published, in any partition, since keys may move.
    fn unused_ledger(&self, state: &StateReader<'_>) -> Result<u64, Fault> {
        let mut highest = 0;
        for task in state.layout.tasks() {
            let note =
                state.await_earlier_owners(task, &RestoreProgress::default())?.and_then(|offset| offset.note);
            highest = highest.max(
                match (state.read(task, &RestoreProgress::default(), |_, _| {})?.heading(), note) {
                    (Some(head), Some(note)) if note.is_ahead_of(&head) => highest_published(&note),
                    (Some(head), _) => head.highest_ledger,
                    (None, note) if self.forgets(task) => highest_published(&note.unwrap_or_default()),
                    (None, _) => 0,
                },
            );
        }
        Ok(highest + 1)
    }

    /// Computes a task's state after the reset, and the steps that describe the change. It writes nothing.
    fn revise(
        &self,
        reader: &StateReader<'_>,
        task: TaskId,
        unused_ledger: Option<u64>,
    ) -> Result<Revised, Fault> {
        let mut revised = self.load(reader, task)?;
        let (source, Revised { state, steps, forgotten, closed, .. }) =
            (reader.layout.source(task.role), &mut revised);
        if self.accept_partitions && state.binding.partitions != source.partitions {
            steps
                .push(format!("accept {} partitions; keys that moved begin a new ledger", source.partitions));
            state.binding.partitions = source.partitions;
            state.engine.disarm();
        }
        // Any reset writes a head of this version, after which this check is not made again.
        if let Err(stop) = reader.keys_are_in_place(task, state) {
            if !self.accept_partitions {
                return Err(stop);
            }
            steps.push("accept routing by murmur2; keys that move begin a new ledger".to_owned());
        }
        let output = &reader.settings.output.topic;
        if let Some(old) = state.output.take_if(|old| self.accept_output && old != output) {
            steps.push(format!("write to topic {output}; topic {old} gets no more decisions"));
            state.output = Some(output.clone());
        }
        if let Some(ledger) = unused_ledger.filter(|_| self.forgets(task) || self.accept_partitions) {
            state.engine.raise_first_ledger(ledger);
        }
        *forgotten = self.forget_keys.iter().filter(|key| state.engine.forget(key)).cloned().collect();
        steps.extend(forgotten.iter().map(|key| format!("forget key {key:?}")));
        closed.extend(state.engine.incident_changes().iter().filter(|one| state.has_published(one)).cloned());

        let was_recreated = state.binding.topic_id != source.topic_id;
        let move_to = match self.move_to {
            Some(start) if reader.layout.reads_input(task) => Some(start),
            // Events that were routed belong to the old position, and a fresh start drops them.
            Some(_) if self.forget_all => Some(Start::Latest),
            Some(_) if was_recreated => Some(Start::Earliest),
            _ => None,
        };
        let old = state.position.next_offset;
        if let Some(start) = move_to {
            state.position = Position::at(reader.cluster.offset_of(&source.topic, task.partition, start)?);
            state.binding.topic_id = source.topic_id;
        }
        // Steps that have closed would not take their samples again, so a move drops the indicators' samples.
        if self.move_to.is_some() {
            state.engine.forget_samples();
            state.forget_import();
        }
        reader.layout.goes_on_from(task.role, &state.binding)?;
        if self.accept_gap
            && let Continuity::Gap { first: at } | Continuity::Cut { at } = LogProbe::default().continuity(
                reader.cluster,
                (&source.topic, task.partition),
                state.position,
            )?
        {
            state.position = Position::at(at);
        }
        let offset = state.position.next_offset;
        if was_recreated {
            steps.push(format!("read the recreated topic from offset {offset}"));
        } else if offset != old {
            let effect = if offset > old {
                "those between are never decided"
            } else if move_to.is_none() {
                "the records that are there now are decided"
            } else {
                "those between are decided again"
            };
            steps.push(format!("move from offset {old} to {offset}; {effect}"));
        }
        state.limit_records_to(reader.layout.limits.state);
        Ok(revised)
    }

    /// The stored state, or an empty one at the stored position if all is to be forgotten.
    fn load(&self, reader: &StateReader<'_>, task: TaskId) -> Result<Revised, Fault> {
        let (source, watch) = (reader.layout.source(task.role), RestoreProgress::default());
        let committed = reader.await_earlier_owners(task, &watch)?;
        let (group_offset, note) = committed.map_or((None, None), |one| (Some(one.offset), one.note));
        let (mut obsolete, mut steps, mut closed) = (HashSet::new(), Vec::new(), Vec::new());
        let (forgets, mut abandoned) = (self.forgets(task), Vec::new());
        let stored = reader.read(task, &watch, |key, is_live| {
            if forgets && is_live {
                obsolete.insert(key.to_vec());
            } else {
                obsolete.remove(key);
            }
        })?;
        let heading = stored.heading();
        let claims = Claims {
            owners: stored.owners(),
            has_head: heading.is_some(),
            group_has_run: group_offset.is_some(),
        };
        steps.extend(self.settle_claims(reader, &claims)?);
        let lost = heading
            .as_ref()
            .zip(note.as_ref())
            .and_then(|(head, note)| Some((note, reader.head_is_latest(task, head, note).err()?)));
        if let Some((_, stop)) = lost.clone().filter(|_| !self.accept_gap && !forgets) {
            return Err(stop);
        }
        let empty_at = |offset: Option<i64>| {
            // Nothing in a newly added partition has been decided, so it is read from its start.
            let start = if self.accept_partitions { Start::Earliest } else { reader.start_of(task)? };
            let offset =
                offset.map_or_else(|| reader.cluster.offset_of(&source.topic, task.partition, start), Ok)?;
            Ok::<_, Fault>(Partition::new(reader.settings, source.clone(), offset))
        };
        let mut state = if forgets {
            steps.push(
                if task.role == Role::Join {
                    "close all problems, and empty their ledgers"
                } else {
                    "forget all keys"
                }
                .to_owned(),
            );
            // Of state that cannot be read, the open incidents and problems are unknown.
            if let Ok(Some(mut old)) = stored.finish(reader.settings) {
                old.settle_import();
                old.engine.abandon_incidents();
                closed = old.engine.incident_changes().to_vec();
                abandoned = old.joiner.abandon();
            }
            let head = heading.as_ref().filter(|Heading { binding, .. }| {
                (&binding.topic, binding.topic_id) == (&source.topic, source.topic_id)
            });
            empty_at(head.map(|head| head.position.next_offset).or(group_offset))?
        } else {
            match stored.finish(reader.settings).map_err(|error| reader.unusable(task, &error))? {
                Some(state) => state,
                None if group_offset.is_some() || reader.layout.state.partitions == 0 => {
                    return Err(reader.emptied(task));
                }
                None => empty_at(None)
                    .inspect(|state| steps.push(format!("begin at offset {}", state.position.next_offset)))?,
            }
        };
        if let Some((note, _)) = lost {
            steps.push(format!(
                "go on from offset {}, where the output stands; each key begins a new ledger",
                note.next_offset
            ));
            state.position = Position::at(note.next_offset);
            state.engine.renew_ledgers(highest_published(note).saturating_add(1));
        }
        let noted = note.as_ref().and_then(|note| note.commits);
        state.commits = heading.map(|head| head.commits).max(noted).unwrap_or(0);
        state.claim(&reader.settings.kafka.group);
        Ok(Revised { state, obsolete, forgotten: Vec::new(), closed, abandoned, steps })
    }

    /// Refuses to touch another group's state, unless told to and that group has stopped. Returns the step to report.
    fn settle_claims(&self, reader: &StateReader<'_>, claims: &Claims<'_>) -> Result<Option<String>, Fault> {
        let Err(stop) = claims.check(reader.settings) else { return Ok(None) };
        let group = &reader.settings.kafka.group;
        let is_asked_for = match claims.owners.len() {
            0 | 1 => self.accept_group && (self.forget_all || !claims.is_tied_to_another(reader.settings)),
            // State that several groups have written cannot be used, only forgotten.
            _ => self.forget_all && (self.accept_group || claims.owners.contains(group)),
        };
        if !is_asked_for {
            return Err(stop);
        }
        claims.others(reader.settings).try_for_each(|other| refuse_if_active(reader.cluster, other))?;
        Ok(Some(format!("give the state to group {group}")))
    }
}

/// The highest ledger number that has been published. If the note lacks it, the epoch second serves as a bound, since
/// no ledger has counted up as fast as the clock.
fn highest_published(note: &Note) -> u64 {
    note.highest_ledger.unwrap_or_else(|| jiff::Timestamp::now().as_second().unsigned_abs())
}
