//! One instance of the operator: starts its workers, watches the topics, and ends in good time.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::admission::admit;
use super::cluster::Cluster;
use super::decider::Decider;
use super::fault::Fault;
use super::layout::{Layout, Purpose};
use super::reader::Reader;
use super::stray_keys::StrayKeys;
use super::worker::{Shared, Worker};
use crate::format::{Decoder, Encoder, Undecoded};
use crate::observer::{Observer, Role, TaskId};
use crate::settings::Settings;

const WATCH_INTERVAL: Duration = Duration::from_secs(2);
const PURGE_INTERVAL: Duration = Duration::from_secs(10);
const START_PATIENCE: Duration = Duration::from_secs(30);
/// Closing a consumer can hang for ever, so the end of the workers is not waited for beyond this.
const SHUTDOWN_DEADLINE: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, PartialEq)]
pub enum Until {
    Stopped,
    /// All input present at the start is decided and committed.
    CaughtUp,
}

pub struct Operator {
    shared: Arc<Shared>,
}

type Thread = JoinHandle<Result<(), Fault>>;

impl Operator {
    /// Makes the topics ready. Setting `stopping`, now or later, ends the operator cleanly.
    pub fn prepare(settings: Settings, cluster: Cluster, stopping: Arc<AtomicBool>) -> Result<Self, Fault> {
        let layout = start(&cluster, &settings, &stopping)?;
        let (settings, cluster) = (Arc::new(settings), Arc::new(cluster));
        Ok(Self {
            shared: Arc::new(Shared { settings, cluster, layout, stopping, committed: Mutex::default() }),
        })
    }

    pub fn run(self, until: Until, mut new_observer: impl FnMut() -> Box<dyn Observer>) -> Result<(), Fault> {
        let shared = &self.shared;
        let goal = (until == Until::CaughtUp)
            .then(|| patiently(&shared.stopping, || stable_ends(shared, &shared.layout.input)));
        let goal = goal.transpose()?;
        let Some(encoder) = self.await_encoder()? else { return Ok(()) };
        let stray_keys = Arc::<StrayKeys>::default();
        let (mut workers, mut ready) = (Vec::new(), Vec::new());
        for _ in 0..self.worker_count() {
            let decoder = Decoder::new(&shared.settings).map_err(Fault::Stop)?;
            let settings = Arc::clone(&shared.settings);
            let decider =
                Decider { settings, decoder, encoder: encoder.clone(), stray_keys: Arc::clone(&stray_keys) };
            let is_ready = Arc::<AtomicBool>::default();
            ready.push(Arc::clone(&is_ready));
            workers.push(Worker::join(Arc::clone(shared), decider, new_observer(), is_ready)?);
        }
        let (input, output) = (&shared.settings.input.topic, &shared.settings.output.topic);
        tracing::info!(
            input,
            output,
            group = shared.settings.kafka.group,
            workers = workers.len(),
            "running"
        );
        let workers = workers.into_iter().map(|worker| thread::spawn(move || worker.run())).collect();
        // On a thread of its own, so that a broker that does not answer cannot delay a shutdown.
        let watcher = Watcher { shared: Arc::clone(shared), ready, goal };
        self.await_end(workers, thread::spawn(move || watcher.run()))
    }

    /// Each worker keeps about as much of a core busy in librdkafka's threads as in its own.
    fn worker_count(&self) -> usize {
        let partitions = self.shared.layout.source(Role::Decide).partitions as usize;
        match self.shared.settings.kafka.workers {
            0 => (thread::available_parallelism().map_or(1, usize::from) / 2).clamp(1, partitions),
            chosen => chosen.into(),
        }
    }

    /// `None` if told to stop while waiting.
    fn await_encoder(&self) -> Result<Option<Encoder>, Fault> {
        while !self.shared.stopping.load(Relaxed) {
            match Encoder::new(&self.shared.settings) {
                Ok(encoder) => return Ok(Some(encoder)),
                Err(Undecoded::Refused(why)) => return Err(Fault::Stop(why.to_string())),
                Err(Undecoded::Unavailable(why)) => tracing::warn!("waiting: {why}"),
            }
            thread::sleep(WATCH_INTERVAL);
        }
        Ok(None)
    }

    fn await_end(&self, workers: Vec<Thread>, watcher: Thread) -> Result<(), Fault> {
        let stopping = &self.shared.stopping;
        while !stopping.load(Relaxed) && !watcher.is_finished() && !workers.iter().any(Thread::is_finished) {
            thread::sleep(Duration::from_millis(50));
        }
        stopping.store(true, Relaxed);
        let deadline = Instant::now() + SHUTDOWN_DEADLINE;
        while !workers.iter().all(Thread::is_finished) && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(5));
        }
        if !workers.iter().all(Thread::is_finished) {
            tracing::warn!(
                "a worker did not end in time; what it had not committed will be decided after the next start"
            );
        }
        let finished = [watcher].into_iter().chain(workers).filter(Thread::is_finished);
        finished.map(Thread::join).try_for_each(|ended| {
            ended.unwrap_or_else(|_| Err(Fault::Stop("a worker ended in a panic".into())))
        })
    }
}

/// Looks out for changes to the topics, purges the repartition topic, and sees when the goal is reached.
struct Watcher {
    shared: Arc<Shared>,
    ready: Vec<Arc<AtomicBool>>,
    goal: Option<Goal>,
}

struct Goal {
    role: Role,
    ends: Vec<i64>,
}

impl Watcher {
    fn run(mut self) -> Result<(), Fault> {
        let (mut watched, mut purged) = (Instant::now(), Instant::now());
        let mut purged_to = Vec::new();
        while !self.shared.stopping.load(Relaxed) {
            thread::sleep(Duration::from_millis(if self.goal.is_some() { 50 } else { 250 }));
            if watched.elapsed() > WATCH_INTERVAL {
                self.shared.cluster.serve_events();
                tolerate(self.shared.layout.verify(&self.shared.cluster, &self.shared.settings))?;
                watched = Instant::now();
            }
            let caught_up = tolerate(self.caught_up())?;
            if caught_up || purged.elapsed() > PURGE_INTERVAL {
                tolerate(self.purge(&mut purged_to))?;
                purged = Instant::now();
            }
            if caught_up {
                break;
            }
        }
        Ok(())
    }

    fn committed_here(&self, role: Role) -> BTreeMap<i32, i64> {
        let committed = self.shared.committed.lock().unwrap_or_else(PoisonError::into_inner);
        committed
            .iter()
            .filter(|(task, _)| task.role == role)
            .map(|(TaskId { partition, .. }, &offset)| (*partition, offset))
            .collect()
    }

    fn purge(&self, purged_to: &mut Vec<(i32, i64)>) -> Result<(), Fault> {
        let decided: Vec<_> = self.committed_here(Role::Decide).into_iter().collect();
        if let Some(topic) = self.shared.layout.repartition.as_ref().filter(|_| decided != *purged_to) {
            self.shared.cluster.purge(&topic.topic, &decided)?;
            *purged_to = decided;
        }
        Ok(())
    }

    fn caught_up(&mut self) -> Result<bool, Fault> {
        let Some(goal) = self.goal.as_ref().filter(|_| self.ready.iter().all(|ready| ready.load(Relaxed)))
        else {
            return Ok(false);
        };
        let Shared { cluster, layout, .. } = &*self.shared;
        let mut reached = self.committed_here(goal.role);
        // Other instances may hold the other partitions.
        for theirs in cluster.committed(layout.source(goal.role))?.iter().filter(|one| one.note.is_some()) {
            let offset = reached.entry(theirs.partition).or_default();
            *offset = theirs.offset.max(*offset);
        }
        if !goal.is_met(&reached) {
            return Ok(false);
        }
        let Some(repartition) = layout.repartition.as_ref().filter(|_| goal.role == Role::Route) else {
            return Ok(true);
        };
        // High watermarks, since the last commit's markers may not have reached this topic yet.
        let ends = (0..repartition.partitions)
            .map(|partition| Ok(cluster.watermarks(&repartition.topic, partition)?.1));
        self.goal = Some(Goal { role: Role::Decide, ends: ends.collect::<Result<_, Fault>>()? });
        Ok(false)
    }
}

impl Goal {
    fn is_met(&self, reached: &BTreeMap<i32, i64>) -> bool {
        (0..)
            .zip(&self.ends)
            .all(|(partition, end)| reached.get(&partition).is_some_and(|offset| offset >= end))
    }
}

fn stable_ends(shared: &Shared, topic: &crate::engine::state::Binding) -> Result<Goal, Fault> {
    let reader = Reader::new(&shared.settings.kafka)?;
    let ends = (0..topic.partitions).map(|partition| Ok(reader.stable_range(&topic.topic, partition)?.1));
    Ok(Goal { role: shared.layout.role_of(&topic.topic), ends: ends.collect::<Result<_, Fault>>()? })
}

fn tolerate<T: Default>(outcome: Result<T, Fault>) -> Result<T, Fault> {
    match outcome {
        Err(Fault::Transient(why)) => {
            tracing::warn!("{why}");
            Ok(T::default())
        }
        other => other,
    }
}

/// All that an instance checks and makes before it joins the group.
pub(super) fn start(cluster: &Cluster, settings: &Settings, stopping: &AtomicBool) -> Result<Layout, Fault> {
    patiently(stopping, || {
        admit(cluster, settings).and_then(|()| Layout::prepare(cluster, settings, Purpose::Run))
    })
}

/// Repeats a step of the start through transient faults, such as a coordinator that is still loading.
pub(super) fn patiently<T>(stopping: &AtomicBool, step: impl Fn() -> Result<T, Fault>) -> Result<T, Fault> {
    let started = Instant::now();
    loop {
        match step() {
            Err(Fault::Transient(why)) if started.elapsed() < START_PATIENCE && !stopping.load(Relaxed) => {
                tracing::debug!("{why}; trying again");
                thread::sleep(Duration::from_millis(200));
            }
            outcome => return outcome,
        }
    }
}
