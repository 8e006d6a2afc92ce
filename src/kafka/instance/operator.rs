//! One instance of the operator: starts its workers and its caretaker, and ends in good time.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::admission::admit;
use super::caretaker::{Caretaker, Goal};
use super::lookout;
use super::peers::Rival;
use super::seats::Seats;
use super::worker::{TICK, Worker, WorkerCommons};
use crate::engine::MemoryBound;
use crate::format::{Encoder, EncoderError};
use crate::kafka::clients::cluster::Cluster;
use crate::kafka::fault::Fault;
use crate::kafka::stages::{self, Pipeline, StrayKeys};
use crate::kafka::topics::layout::{Purpose, TopicLayout};
use crate::observer::{Backlog, Observer, Onlooker};
use crate::settings::Settings;

const RETRY: Duration = Duration::from_secs(2);
const BETWEEN_REMINDERS: Duration = Duration::from_secs(60);
const START_PATIENCE: Duration = Duration::from_secs(30);
/// How long a shutdown waits for the workers. Closing a consumer can hang for ever.
const SHUTDOWN_DEADLINE: Duration = Duration::from_secs(15);

/// How long the operator runs.
#[derive(Clone, Copy, PartialEq)]
pub enum Until {
    Stopped,
    /// All input present at the start is decided and committed.
    CaughtUp,
}

pub struct Operator {
    shared: Arc<WorkerCommons>,
    onlooker: Option<Arc<dyn Onlooker>>,
}

type Thread = JoinHandle<Result<(), Fault>>;

impl Operator {
    /// Makes the topics ready. Setting `stopping`, now or later, ends the operator cleanly.
    pub fn prepare(
        settings: Settings,
        cluster: Cluster,
        stopping: Arc<AtomicBool>,
        onlooker: Option<Arc<dyn Onlooker>>,
    ) -> Result<Self, Fault> {
        let layout = start(&cluster, &settings, &stopping)?;
        let partitions = layout.shared_topic().partitions as usize;
        let seats = Seats::new(worker_count(&settings, partitions), partitions);
        let memory = settings.state.max_memory.bytes().map(|limit| Arc::new(MemoryBound::new(limit)));
        let (settings, cluster, layout) = (Arc::new(settings), Arc::new(cluster), Mutex::new(layout));
        let (committed, has_rebalanced) = Default::default();
        let page = onlooker.as_ref().map(|onlooker| onlooker.address().clone());
        let shared = WorkerCommons {
            settings,
            cluster,
            layout,
            stopping,
            seats,
            memory,
            page,
            has_rebalanced,
            committed,
        };
        Ok(Self { shared: Arc::new(shared), onlooker })
    }

    pub fn run(
        self,
        until: Until,
        backlog: Option<Arc<dyn Backlog>>,
        mut new_observer: impl FnMut() -> Box<dyn Observer>,
    ) -> Result<(), Fault> {
        let shared = &self.shared;
        if let Some(onlooker) = self.onlooker.clone() {
            let shared = Arc::clone(shared);
            thread::spawn(move || lookout::watch(&shared, &*onlooker));
        }
        let goal =
            (until == Until::CaughtUp).then(|| patiently(&shared.stopping, || Goal::committed_input(shared)));
        let goal = goal.transpose()?;
        let Some(encoder) = self.await_encoder()? else { return Ok(()) };
        let mut observers: Vec<_> = (0..shared.seats.workers()).map(|_| new_observer()).collect();
        if !self.await_turn(&mut observers)? {
            return Ok(());
        }
        shared.seats.recount(&shared.cluster);
        let (input, output) = (&shared.settings.input.topic, &shared.settings.output.topic);
        tracing::info!(
            input,
            output,
            group = shared.settings.kafka.group,
            workers = observers.len(),
            "running"
        );
        let (stray_keys, mut workers, mut ready) = (Arc::<StrayKeys>::default(), Vec::new(), Vec::new());
        for (number, mut observer) in observers.into_iter().enumerate() {
            let (shared, encoder, stray_keys) =
                (Arc::clone(shared), encoder.clone(), Arc::clone(&stray_keys));
            let is_ready = Arc::<AtomicBool>::default();
            ready.push(Arc::clone(&is_ready));
            workers.push(thread::spawn(move || {
                let new_line = || stages::line(&shared.settings, &encoder, &stray_keys);
                work(&shared, number, new_line, &mut *observer, &is_ready)
            }));
        }
        // On a thread of its own, so that a broker that does not answer cannot delay a shutdown.
        let caretaker = Caretaker { shared: Arc::clone(shared), ready, goal, backlog };
        self.await_end(workers, thread::spawn(move || caretaker.run()))
    }

    /// Stands by, outside the group, until no instance of an earlier release is left in it. It counts as ready
    /// meanwhile, so that a rolling upgrade goes on. False if told to stop.
    fn await_turn(&self, observers: &mut [Box<dyn Observer>]) -> Result<bool, Fault> {
        let (shared, mut said_at) = (&self.shared, None::<Instant>);
        let layout = shared.layout().clone();
        while !shared.stopping.load(Relaxed) {
            let why = match Rival::find(&shared.cluster, &layout) {
                Ok(Some(rival @ Rival::EarlierRelease)) => Ok(rival.explain(&shared.settings.kafka.group)),
                Ok(_) => return Ok(true),
                Err(Fault::Transient(why)) => Err(why),
                Err(stop) => return Err(stop),
            };
            observers.iter_mut().for_each(|observer| observer.heartbeat(why.is_ok(), &[]));
            if said_at.is_none_or(|at| at.elapsed() > BETWEEN_REMINDERS) {
                tracing::warn!("standing by: {}", why.unwrap_or_else(|why| why));
                said_at = Some(Instant::now());
            }
            thread::sleep(Duration::from_secs(1));
        }
        Ok(false)
    }

    /// Makes the encoder, and waits while the schema registry is unavailable. `None` if told to stop meanwhile.
    fn await_encoder(&self) -> Result<Option<Encoder>, Fault> {
        while !self.shared.stopping.load(Relaxed) {
            match Encoder::new(&self.shared.settings) {
                Ok(encoder) => return Ok(Some(encoder)),
                Err(EncoderError::Refused(why)) => return Err(Fault::Stop(why)),
                Err(EncoderError::Unavailable(why)) => tracing::warn!("waiting: {why}"),
            }
            thread::sleep(RETRY);
        }
        Ok(None)
    }

    /// Waits until the instance is told to stop or a thread ends, and then stops the workers. Returns any fault.
    fn await_end(&self, workers: Vec<Thread>, caretaker: Thread) -> Result<(), Fault> {
        let stopping = &self.shared.stopping;
        while !stopping.load(Relaxed) && !caretaker.is_finished() && !workers.iter().any(Thread::is_finished)
        {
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
        let finished = [caretaker].into_iter().chain(workers).filter(Thread::is_finished);
        finished.map(Thread::join).try_for_each(|ended| {
            ended.unwrap_or_else(|_| Err(Fault::Stop("a worker ended in a panic".into())))
        })
    }
}

/// `kafka.workers`, or by default half the cores: each worker keeps about as much of a core busy in librdkafka's
/// threads as in its own.
fn worker_count(settings: &Settings, partitions: usize) -> usize {
    match settings.kafka.workers {
        0 => (thread::available_parallelism().map_or(1, usize::from) / 2).clamp(1, partitions),
        chosen => chosen.into(),
    }
}

/// One worker's thread. While it has no seat it holds nothing, and counts as ready.
fn work(
    shared: &WorkerCommons,
    number: usize,
    new_line: impl Fn() -> Pipeline,
    observer: &mut dyn Observer,
    ready: &AtomicBool,
) -> Result<(), Fault> {
    while !shared.stopping.load(Relaxed) {
        let stands_by = !shared.seats.has(number);
        ready.store(stands_by, Relaxed);
        if stands_by {
            observer.heartbeat(true, &[]);
            thread::sleep(TICK);
            continue;
        }
        match Worker::join(shared, number, new_line(), observer, ready).and_then(Worker::run) {
            Err(Fault::Transient(why)) => {
                tracing::warn!("{why}; trying again");
                observer.heartbeat(false, &[]);
                thread::sleep(RETRY);
            }
            outcome => outcome?,
        }
    }
    Ok(())
}

/// All that an instance checks and makes before it joins the group.
pub fn start(cluster: &Cluster, settings: &Settings, stopping: &AtomicBool) -> Result<TopicLayout, Fault> {
    patiently(stopping, || {
        admit(cluster, settings).and_then(|()| TopicLayout::prepare(cluster, settings, Purpose::Run))
    })
}

/// Repeats a step of the start through transient faults, such as a coordinator that is still loading.
pub fn patiently<T>(stopping: &AtomicBool, step: impl Fn() -> Result<T, Fault>) -> Result<T, Fault> {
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
