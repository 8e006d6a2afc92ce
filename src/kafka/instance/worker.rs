//! A worker: one thread, one member of the group, and one transaction at a time.
//!
//! All that a fault can spoil lives in a `Shift`. After any fault the shift is dropped whole, and the
//! next one restores from what was committed. That is the only path of recovery.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::memory::MemoryWatch;
use super::peers::{self, Rival};
use super::restore::Restoring;
use super::seats::Seats;
use crate::engine::MemoryBound;
use crate::engine::state::Position;
use crate::format::Decoder;
use crate::kafka::clients::badge::Badge;
use crate::kafka::clients::cluster::Cluster;
use crate::kafka::clients::membership::{Change, Membership, Rebalance};
use crate::kafka::clients::pace::CongestionWindow;
use crate::kafka::clients::reader::{Message, Reader};
use crate::kafka::clients::writer::{self, Writer};
use crate::kafka::failpoint;
use crate::kafka::fault::Fault;
use crate::kafka::stages::{DeadLetters, Outlet, Pipeline, Saved, StageContext, Task};
use crate::kafka::topics::layout::TopicLayout;
use crate::kafka::topics::log_probe::LogProbe;
use crate::kafka::topics::topic_config::check_configs;
use crate::observer::{Observer, PageAddress, Role, TaskId};
use crate::settings::Settings;

/// The longest that a worker waits for input before it looks at the group and its restores again.
pub const TICK: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_secs(3);

/// What the workers of an instance have in common.
pub struct WorkerCommons {
    pub settings: Arc<Settings>,
    pub cluster: Arc<Cluster>,
    /// The input may gain partitions.
    pub layout: Mutex<TopicLayout>,
    pub stopping: Arc<AtomicBool>,
    pub seats: Seats,
    /// Absent if `state.max_memory` is off.
    pub memory: Option<Arc<MemoryBound>>,
    /// The address of this instance's page, which each member's client id tells the other instances.
    pub page: Option<PageAddress>,
    /// Whether the group has rebalanced since the lookout last asked for its members.
    pub has_rebalanced: AtomicBool,
    /// The positions that this instance has committed.
    pub committed: Mutex<BTreeMap<TaskId, Position>>,
}

impl WorkerCommons {
    pub fn layout(&self) -> MutexGuard<'_, TopicLayout> {
        self.layout.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Looks at the topics again, and tells all workers of partitions that the input has gained.
    pub fn follow_topics(&self) -> Result<TopicLayout, Fault> {
        let known = self.layout().clone();
        let now = known.follow(&self.cluster, &self.settings)?;
        let mut layout = self.layout();
        if now.input.partitions > layout.input.partitions {
            *layout = now;
        }
        Ok(layout.clone())
    }
}

pub struct Worker<'a> {
    shared: &'a WorkerCommons,
    number: usize,
    membership: Membership,
    /// Its partitions of the topic that the group shares out. Absent until the group has answered.
    owned: Option<BTreeSet<i32>>,
    /// Whether it has checked, as a member, that all members have the same number of routers. Worker 0 checks for all.
    is_admitted: bool,
    line: Pipeline,
    decoder: Decoder,
    memory: Option<MemoryWatch>,
    observer: &'a mut dyn Observer,
    ready: &'a AtomicBool,
    backoff: Duration,
}

/// A worker's clients and restores, from one fault to the next.
struct Shift {
    layout: TopicLayout,
    writer: Writer,
    reader: Reader,
    probe: LogProbe,
    dead_letters: DeadLetters,
    restoring: BTreeMap<TaskId, Restoring>,
    /// The generation of the group in which no member was a rival.
    clear_generation: Option<i32>,
    commit_due: Option<Instant>,
    last_commit_began: Instant,
    next_heartbeat: Instant,
}

impl<'a> Worker<'a> {
    pub fn join(
        shared: &'a WorkerCommons,
        number: usize,
        line: Pipeline,
        observer: &'a mut dyn Observer,
        ready: &'a AtomicBool,
    ) -> Result<Self, Fault> {
        let (layout, decoder) =
            (shared.layout().clone(), Decoder::new(&shared.settings).map_err(Fault::Stop)?);
        let badge =
            Badge { page: shared.page.clone(), team: shared.seats.team(), routers: layout.routers_if_any() };
        Ok(Self {
            shared,
            number,
            membership: Membership::join(&shared.settings.kafka, layout.shared_topic(), badge)?,
            owned: None,
            is_admitted: number > 0,
            line,
            decoder,
            memory: shared.memory.as_ref().map(MemoryWatch::new),
            observer,
            ready,
            backoff: Duration::ZERO,
        })
    }

    /// Works until the instance stops or the worker loses its seat. Then it commits, and leaves the group.
    pub fn run(mut self) -> Result<(), Fault> {
        self.work_shifts()?;
        if !self.shared.stopping.load(Relaxed) {
            // Closing a consumer can hang, and this thread may be needed again.
            let membership = self.membership;
            std::thread::spawn(move || drop(membership));
        }
        Ok(())
    }

    fn must_leave(&self) -> bool {
        self.shared.stopping.load(Relaxed) || !self.shared.seats.has(self.number)
    }

    fn work_shifts(&mut self) -> Result<(), Fault> {
        let transactional_id = writer::new_transactional_id(&self.shared.settings);
        let pace = Rc::new(Cell::new(CongestionWindow::new(
            self.shared.settings.kafka.transaction_timeout(),
            Instant::now(),
        )));
        let mut layout = Ok(self.shared.layout().clone());
        loop {
            let outcome = layout.and_then(|layout| self.work_shift(layout, &transactional_id, &pace));
            let Err(fault) = outcome else { return Ok(()) };
            self.line.close_all_but(|_| false);
            self.observer.aborted();
            self.ready.store(false, Relaxed);
            if matches!(fault, Fault::Stop(_)) {
                return Err(fault);
            }
            tracing::warn!("{fault}; going back to the last commit");
            if !self.back_off()? {
                return Ok(());
            }
            // The fault may have come from a change to a topic.
            let limits = || check_configs(&self.shared.cluster, &self.shared.settings);
            layout = self.shared.follow_topics().and_then(|layout| Ok(layout.with_limits(limits()?)));
        }
    }

    /// Waits longer after each fault in a row, while staying in the group. False if it must leave.
    fn back_off(&mut self) -> Result<bool, Fault> {
        let until = Instant::now() + self.backoff;
        self.backoff = (2 * self.backoff).clamp(TICK, MAX_BACKOFF);
        loop {
            self.observer.heartbeat(false, &[]);
            if let Some(rebalance) = self.membership.poll(TICK)? {
                self.settle(&rebalance);
            } else if self.must_leave() || Instant::now() >= until {
                return Ok(!self.must_leave());
            }
        }
    }

    fn work_shift(
        &mut self,
        layout: TopicLayout,
        transactional_id: &str,
        pace: &Rc<Cell<CongestionWindow>>,
    ) -> Result<(), Fault> {
        let settings = &self.shared.settings;
        let mut shift = Shift {
            writer: Writer::open(settings, transactional_id, layout.limits.smallest(), Rc::clone(pace))?,
            probe: LogProbe::default(),
            reader: Reader::new(&settings.kafka)?,
            dead_letters: DeadLetters::new(settings.output.dead_letters.clone(), layout.limits.dead_letters),
            layout,
            restoring: BTreeMap::new(),
            clear_generation: None,
            commit_due: None,
            last_commit_began: Instant::now(),
            next_heartbeat: Instant::now(),
        };
        self.match_ownership(&mut shift)?;
        while !self.must_leave() {
            if Instant::now() >= shift.next_heartbeat {
                self.follow_group(&mut shift)?;
                self.tend_tasks(&mut shift)?;
            }
            self.process_batch(&mut shift)?;
            if shift.commit_due.is_some_and(|due| Instant::now() >= due) {
                self.commit(&mut shift)?;
            }
        }
        self.commit_all(&mut shift)
    }

    /// Commits twice, before tasks are given up. The page sees only what is committed, so its charts are a transaction
    /// behind.
    fn commit_all(&mut self, shift: &mut Shift) -> Result<(), Fault> {
        self.commit(shift).and_then(|()| self.commit(shift))
    }

    /// Handles rebalances, and ends the shift if the input has gained partitions.
    fn follow_group(&mut self, shift: &mut Shift) -> Result<(), Fault> {
        while let Some(rebalance) = self.membership.poll(Duration::ZERO)? {
            match rebalance.change {
                Change::Assigned => {}
                Change::Revoked => self.commit_all(shift)?,
                Change::Lost => return Err(Fault::Transient("the group has evicted this worker".into())),
            }
            self.settle(&rebalance);
            self.match_ownership(shift)?;
        }
        // Another instance may have joined since we last looked. Of two that differ, the later one leaves.
        if self.owned.is_some() && !self.is_admitted {
            if let Some(rival @ Rival::Routers(_)) = Rival::find(&self.shared.cluster, &shift.layout)? {
                return Err(Fault::Stop(rival.explain(&self.shared.settings.kafka.group)));
            }
            self.is_admitted = true;
        }
        let partitions = self.shared.layout().input.partitions;
        if partitions > shift.layout.input.partitions {
            self.commit(shift)?;
            return Err(Fault::Transient(format!(
                "topic {} now has {partitions} partitions",
                shift.layout.input.topic
            )));
        }
        Ok(())
    }

    /// Takes a rebalance into `owned`, and lets the group go on.
    fn settle(&mut self, rebalance: &Rebalance) {
        tracing::debug!(?rebalance);
        let owned = self.owned.get_or_insert_default();
        if rebalance.change == Change::Assigned {
            owned.extend(&rebalance.partitions);
        } else {
            owned.retain(|partition| !rebalance.partitions.contains(partition));
        }
        self.membership.settle();
        self.shared.seats.note_rebalance();
        self.shared.has_rebalanced.store(true, Relaxed);
    }

    /// Lets go of the tasks that are no longer ours, and starts to restore the new ones.
    fn match_ownership(&mut self, shift: &mut Shift) -> Result<(), Fault> {
        let Some(owned) = &self.owned else { return Ok(()) };
        let is_ours = |task| owned.contains(&shift.layout.anchor(task));
        shift.restoring.retain(|&task, _| is_ours(task));
        for mut task in self.line.close_all_but(is_ours) {
            task.stop_reading(&shift.reader)?;
            self.observer.released(task.id);
        }
        let mut new = shift.layout.tasks();
        new.retain(|&task| is_ours(task) && !self.line.has(task) && !shift.restoring.contains_key(&task));
        if !new.is_empty() {
            let restores = Restoring::start(&self.shared.cluster, &self.shared.settings, &shift.layout, &new);
            shift.restoring.extend(new.into_iter().zip(restores));
        }
        Ok(())
    }

    /// Takes in finished restores, and reports on all tasks.
    fn tend_tasks(&mut self, shift: &mut Shift) -> Result<(), Fault> {
        for (&id, restoring) in &shift.restoring {
            if let Some(mut state) = restoring.finished()? {
                match id.role {
                    Role::Join => self.observer.problems_restored(&state.joiner),
                    _ => self.observer.restored(id, &state.engine),
                }
                if id.role == Role::Decide {
                    self.observer.charts_restored(id.partition, &mut state.charts);
                }
                state.charts.clear();
                self.memory.iter().for_each(|memory| memory.admit(&mut state.engine));
                self.line.open(id, state, Instant::now());
            }
        }
        shift.restoring.retain(|&id, _| !self.line.has(id));
        self.line.take_charts(self.observer);
        self.memory.iter_mut().for_each(|memory| memory.tend(self.line.engines()));
        shift.writer.serve_events();
        let restoring = shift.restoring.iter().map(|(&id, restoring)| (id, restoring.progress()));
        let progress: Vec<_> =
            restoring.chain(self.line.tasks().map(|task| (task.id, task.progress(&shift.reader)))).collect();
        let at_work = |task: &Task| task.has_committed() && !task.is_paused(Instant::now());
        let ready = self.owned.is_some() && shift.restoring.is_empty() && self.line.tasks().all(at_work);
        self.ready.store(ready, Relaxed);
        self.observer.heartbeat(ready, &progress);
        shift.next_heartbeat = Instant::now() + if ready { TICK } else { TICK / 5 };
        Ok(())
    }

    /// Reads one batch, has the stages take it, and sets when to commit.
    fn process_batch(&mut self, shift: &mut Shift) -> Result<(), Fault> {
        let Shift { layout, writer, reader, probe, dead_letters, restoring, .. } = shift;
        self.line.start_reading(reader, Instant::now())?;
        let wake_at = shift.commit_due.map_or(shift.next_heartbeat, |due| due.min(shift.next_heartbeat));
        let batch = reader.poll(wake_at.saturating_duration_since(Instant::now()));
        let mut context = StageContext {
            layout,
            intake: reader,
            outlet: Outlet { transaction: writer, dead_letters, observer: &mut *self.observer },
            decoder: &mut self.decoder,
            is_behind: batch.is_full,
            now: Instant::now(),
            wall_clock: jiff::Timestamp::now().as_millisecond(),
        };
        for run in batch.runs() {
            let (topic, partition) = (run[0].topic(), run[0].partition());
            let run = run.into_iter().map(Message::fetched).collect::<Result<_, _>>()?;
            let check_log = |read_to| probe.resume(&self.shared.cluster, (topic, partition), read_to);
            self.line.take(
                TaskId { role: layout.role_of(topic), partition },
                run,
                &mut context,
                check_log,
            )?;
        }
        self.line.flush(|role| restoring.keys().any(|task| task.role == role), &mut context)?;
        self.decoder.take_warning().inspect(|warning| tracing::warn!("{warning}"));
        writer.keep_pace()?;
        if shift.commit_due.is_none() && self.line.tasks().any(Task::has_changes) {
            failpoint::reach("decisions-sent");
            // Events have been waiting since the last commit began. But slow commits must not crowd out work.
            let kafka = &self.shared.settings.kafka;
            let interval = kafka.commit_interval.duration().min(kafka.transaction_timeout() / 2);
            shift.commit_due = Some((shift.last_commit_began + interval).max(Instant::now() + interval / 2));
        }
        if shift.commit_due.is_some()
            && writer.is_full(self.line.tasks().map(|task| task.state.unsaved_bytes()).sum())
        {
            shift.commit_due = Some(Instant::now());
        }
        Ok(())
    }

    /// Commits the transaction. Decisions, dead letters, state and offsets become visible together, or not at all.
    fn commit(&mut self, shift: &mut Shift) -> Result<(), Fault> {
        let started = Instant::now();
        (shift.commit_due, shift.last_commit_began) = (None, started);
        for task in self.line.tasks().filter(|task| task.id.role == Role::Join) {
            self.observer.problems_saved(&task.state.joiner);
        }
        let saved = self.line.save(&shift.layout, &mut shift.writer)?;
        if saved.is_empty() {
            return Ok(());
        }
        let sole_router =
            peers::SoleRouter { cluster: &self.shared.cluster, layout: &shift.layout, reader: &shift.reader };
        shift.writer.commit(&saved.iter().map(Saved::offset).collect::<Vec<_>>(), || {
            sole_router.proof(&self.membership, &self.line, &mut shift.clear_generation)
        })?;
        self.line.note_commit();
        self.observer.committed(started.elapsed(), saved.iter().map(|task| task.state_bytes).sum());
        self.line.take_charts(self.observer);
        let mut committed = self.shared.committed.lock().unwrap_or_else(PoisonError::into_inner);
        committed.extend(self.line.tasks().map(|task| (task.id, task.state.position)));
        self.backoff = Duration::ZERO;
        Ok(())
    }
}
