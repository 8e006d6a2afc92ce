//! Reads a task's state back from the state topic, and checks that it can go on from there.
//!
//! The order matters: first wait out the earlier owner's transaction, and only then take the log's end.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use rdkafka::Offset;

use crate::engine::state::{Binding, Heading, Partition, Restore, StateError};
use crate::kafka::clients::cluster::{Cluster, Committed};
use crate::kafka::clients::note::Note;
use crate::kafka::clients::reader::Reader;
use crate::kafka::failpoint;
use crate::kafka::fault::{Fault, START_AFRESH};
use crate::kafka::log::{Intake, partition_of};
use crate::kafka::topics::layout::{FORGET_PROBLEMS, TopicLayout, state_lost};
use crate::kafka::topics::log_probe::LogProbe;
use crate::kafka::topics::ownership::{Claims, same_output};
use crate::observer::{PartitionProgress, Role, TaskId};
use crate::settings::{Settings, Start};
use crate::stored::VERSION;

/// How long a restore may make no progress before that is a fault. A dead worker's open transaction holds it up until
/// the broker aborts that, within 20 seconds by our defaults.
const STALL_TIMEOUT: Duration = Duration::from_secs(90);

/// The most threads for the restores that a worker starts together. By default a worker has two cores.
const MAX_THREADS: usize = 2;

/// A restore in progress on another thread. Dropping it calls the restore off.
pub struct Restoring {
    watch: Arc<RestoreProgress>,
    outcome: Receiver<Result<Partition, Fault>>,
}

#[derive(Default)]
pub struct RestoreProgress {
    read: AtomicU64,
    total: AtomicU64,
    called_off: AtomicBool,
}

/// One task for a thread to restore.
struct Order {
    task: TaskId,
    watch: Arc<RestoreProgress>,
    outcome: Sender<Result<Partition, Fault>>,
}

impl Restoring {
    /// Restores the tasks on a few threads, while the worker goes on with those that it has.
    pub fn start(
        cluster: &Arc<Cluster>,
        settings: &Arc<Settings>,
        layout: &TopicLayout,
        tasks: &[TaskId],
    ) -> Vec<Self> {
        let pair = |&task| {
            let (watch, (sender, outcome)) = (Arc::<RestoreProgress>::default(), mpsc::channel());
            (Self { watch: Arc::clone(&watch), outcome }, Order { task, watch, outcome: sender })
        };
        let (handles, orders): (Vec<_>, Vec<_>) = tasks.iter().map(pair).unzip();
        let threads =
            std::thread::available_parallelism().map_or(1, usize::from).min(MAX_THREADS).min(orders.len());
        let orders = Arc::new(Mutex::new(orders.into_iter()));
        for _ in 0..threads {
            let (cluster, settings, layout) = (Arc::clone(cluster), Arc::clone(settings), layout.clone());
            let orders = Arc::clone(&orders);
            std::thread::spawn(move || {
                let (reader, mut probe) = (Reader::for_state(&settings.kafka), LogProbe::default());
                let next = || orders.lock().unwrap_or_else(PoisonError::into_inner).next();
                while let Some(Order { task, watch, outcome }) = next() {
                    let started = Instant::now();
                    let restored = reader.as_ref().map_err(Fault::clone).and_then(|reader| {
                        StateReader { cluster: &cluster, settings: &settings, layout: &layout, reader }
                            .take_over(task, &watch, &mut probe)
                    });
                    let restored = restored.map(|mut partition| {
                        partition.settle_import();
                        tracing::info!(
                            topic = layout.source(task.role).topic,
                            partition = task.partition,
                            offset = partition.position.next_offset,
                            keys = partition.engine.key_count(),
                            millis = started.elapsed().as_millis() as u64,
                            "restored"
                        );
                        partition
                    });
                    // Nobody listens if the task has been revoked meanwhile.
                    drop(outcome.send(restored));
                }
            });
        }
        handles
    }

    pub fn finished(&self) -> Result<Option<Partition>, Fault> {
        match self.outcome.try_recv() {
            Ok(outcome) => outcome.map(Some),
            Err(TryRecvError::Empty) => Ok(None),
            Err(TryRecvError::Disconnected) => Err(Fault::Stop("a restore ended in a panic".into())),
        }
    }

    pub fn progress(&self) -> PartitionProgress {
        PartitionProgress::Restoring {
            read: self.watch.read.load(Relaxed),
            total: self.watch.total.load(Relaxed),
        }
    }
}

impl Drop for Restoring {
    fn drop(&mut self) {
        self.watch.called_off.store(true, Relaxed);
    }
}

impl RestoreProgress {
    /// Fails if the restore has been called off, or has stalled.
    fn go_on(&self, last_progress: Instant, waiting_for: impl FnOnce() -> String) -> Result<(), Fault> {
        if self.called_off.load(Relaxed) {
            return Err(Fault::Transient("the restore was called off".into()));
        }
        if last_progress.elapsed() > STALL_TIMEOUT {
            return Err(Fault::Transient(format!("the restore is stuck, waiting for {}", waiting_for())));
        }
        Ok(())
    }
}

pub struct StateReader<'a> {
    pub cluster: &'a Cluster,
    pub settings: &'a Settings,
    pub layout: &'a TopicLayout,
    pub reader: &'a Reader,
}

impl StateReader<'_> {
    /// Restores a task, once its earlier owners are done, and checks its state against the group, topics and settings.
    pub fn take_over(
        &self,
        task: TaskId,
        watch: &RestoreProgress,
        probe: &mut LogProbe,
    ) -> Result<Partition, Fault> {
        if task.role == Role::Route && !self.cluster.is_stand_in {
            self.await_deciders(watch)?;
        }
        let committed = self.await_earlier_owners(task, watch)?;
        let end = self.end_of_state(task)?;
        let doubted = |fault| unless_overtaken(fault, end, || self.end_of_state(task));
        let stored = self.read(task, watch, |_, _| {})?;
        let heading = stored.heading();
        Claims { owners: stored.owners(), has_head: heading.is_some(), group_has_run: committed.is_some() }
            .check(self.settings)?;
        if let Some((head, note)) = heading.as_ref().zip(committed.as_ref().and_then(|one| one.note.as_ref()))
        {
            self.head_is_latest(task, head, note)?;
        }
        let finished = stored.finish(self.settings).map_err(|error| doubted(self.unusable(task, &error)))?;
        let mut partition = match finished {
            Some(partition) => partition,
            None if committed.is_some() => return Err(doubted(self.emptied(task))),
            None => self.first_start(task)?,
        };
        let source = self.layout.source(task.role);
        self.layout.goes_on_from(task.role, &partition.binding)?;
        same_output(partition.output.as_deref(), self.settings)?;
        self.keys_are_in_place(task, &partition)?;
        // The number of partitions stays that of the first start, which tells those that were added.
        (partition.binding.topic_id, partition.output) =
            (source.topic_id, Some(self.settings.output.topic.clone()));
        partition.claim(&self.settings.kafka.group);
        partition.position = probe
            .resume(self.cluster, (&source.topic, task.partition), partition.position)
            .map_err(doubted)?;
        for change in partition.adopt_settings().map_err(|error| self.unusable(task, &error))? {
            tracing::info!(
                partition = task.partition,
                "{change}: each key keeps what it has learned, and opens a new ledger"
            );
        }
        partition.limit_records_to(self.layout.limits.state);
        Ok(partition)
    }

    fn end_of_state(&self, task: TaskId) -> Result<i64, Fault> {
        let (state, partition) = self.layout.state_of(task);
        Ok(self.cluster.watermarks(&state.topic, partition)?.1)
    }

    /// Stops if the group knows of a later commit than the state topic does.
    pub fn head_is_latest(&self, task: TaskId, head: &Heading, note: &Note) -> Result<(), Fault> {
        // After a change of input, the head and the note speak of different topics.
        if !note.is_ahead_of(head) || head.binding.topic != self.layout.source(task.role).topic {
            return Ok(());
        }
        Err(Fault::Stop(format!(
            "{}[{}] has lost its latest commits, as in an unclean leader election: its state stands at offset {} of \
             {}[{}], but the output at {}. To go on from there, with a new ledger for each key, run \
             `sast reset --accept-gap --execute`",
            self.layout.state_of(task).0.topic,
            self.layout.state_of(task).1,
            head.position.next_offset,
            head.binding.topic,
            task.partition,
            note.next_offset
        )))
    }

    /// Stops at a key that the router would now send elsewhere. State of version 1 followed the user's partitioner.
    pub fn keys_are_in_place(&self, task: TaskId, state: &Partition) -> Result<(), Fault> {
        let partitions = state.binding.partitions;
        if self.layout.reads_input(task) || state.commits > 0 || partitions < 1 {
            return Ok(());
        }
        match state.engine.keys_since_last_move().find(|key| partition_of(key, partitions) != task.partition)
        {
            None => Ok(()),
            Some(key) => Err(Fault::Stop(format!(
                "key {key:?} has its state in partition {}, where another partitioner than murmur2 put it. Keys are \
                 now always routed by murmur2. To go on, with a new ledger for each key that moves, run \
                 `sast reset --accept-partitions --execute`",
                task.partition
            ))),
        }
    }

    /// Waits out any transaction whose offsets the group has accepted: it could still commit. All later
    /// ones are fenced. Returns the group's offset for the task.
    pub fn await_earlier_owners(
        &self,
        task: TaskId,
        watch: &RestoreProgress,
    ) -> Result<Option<Committed>, Fault> {
        let (topic, started) = (&self.layout.source(task.role).topic, Instant::now());
        loop {
            watch.go_on(started, || format!("the group's offset for {topic}[{}]", task.partition))?;
            match self.reader.settled_offset(topic, task.partition, Duration::from_millis(500)) {
                Ok(committed) => return Ok(committed),
                Err(Fault::Transient(_)) => std::thread::sleep(Duration::from_millis(20)),
                Err(stop) => return Err(stop),
            }
        }
    }

    /// Reads the task's state partition up to its high watermark. The last stable offset would not do:
    /// committed state can lie above a dead worker's open transaction.
    pub fn read(
        &self,
        task: TaskId,
        watch: &RestoreProgress,
        mut each: impl FnMut(&[u8], bool),
    ) -> Result<Restore, Fault> {
        let (Binding { topic, partitions, .. }, partition) = self.layout.state_of(task);
        let exists = partition < *partitions;
        let (low, end) = if exists { self.cluster.watermarks(topic, partition)? } else { (0, 0) };
        let mut restore = Restore::default();
        if low >= end {
            return Ok(restore);
        }
        watch.total.store((end - low) as u64, Relaxed);
        self.reader.start(topic, partition, Offset::Beginning)?;
        let (mut position, mut last_progress) = (low, Instant::now());
        let mut read_all = || {
            while position < end {
                if last_progress.elapsed() > STALL_TIMEOUT {
                    self.no_hanging_transaction(topic, partition, position)?;
                }
                watch.go_on(last_progress, || format!("offset {position} of {topic}[{partition}]"))?;
                for message in self.reader.poll(Duration::from_millis(100)).iter() {
                    // What lies past the end is a live writer's, and may be half of a transaction.
                    if let Some(record) = message.record()?.filter(|_| message.offset() < end) {
                        let key = record.key.unwrap_or_default();
                        each(key, record.value.is_some());
                        restore.read(key, record.value);
                    }
                    (position, last_progress) = (position.max(message.next_offset()), Instant::now());
                }
                watch.read.store((position.min(end) - low) as u64, Relaxed);
                failpoint::reach("restoring");
            }
            Ok(())
        };
        let outcome = read_all();
        self.reader.stop(topic, partition)?;
        outcome.map(|()| restore)
    }

    /// Stops if a transaction hangs at `position`. A log that is cut through a transaction loses its marker, and then
    /// no broker ever ends it.
    fn no_hanging_transaction(&self, topic: &str, partition: i32, position: i64) -> Result<(), Fault> {
        let (_, stable) = self.reader.stable_range(topic, partition)?;
        if stable > position || self.settings.kafka.transaction_timeout() > STALL_TIMEOUT / 2 {
            return Ok(());
        }
        Err(Fault::Stop(format!(
            "a transaction hangs at offset {stable} of {topic}[{partition}], so the state cannot be read. Find it with \
             Kafka's kafka-transactions.sh find-hanging, end it with that tool's abort, and start again"
        )))
    }

    /// The fault for a state partition that is empty though the group has run.
    pub fn emptied(&self, task: TaskId) -> Fault {
        let (state, partition) = self.layout.state_of(task);
        state_lost(self.settings, &state.topic, &format!("holds nothing in partition {partition}"))
    }

    /// The fault for state that cannot be used, with its remedy.
    pub fn unusable(&self, task: TaskId, error: &StateError) -> Fault {
        let remedy = match error {
            StateError::Newer { .. } => "Run the release that wrote it".to_owned(),
            StateError::Corrupt(_) if task.role == Role::Join => {
                format!("Start afresh with {FORGET_PROBLEMS}")
            }
            StateError::Corrupt(_) => format!("Start afresh with {START_AFRESH}"),
            StateError::Incompatible(_) => {
                format!("Put the settings back, or start afresh with {START_AFRESH}")
            }
        };
        let (state, partition) = self.layout.state_of(task);
        Fault::Stop(format!("{}[{partition}]: {error}. {remedy}", state.topic))
    }

    /// New state for a task that has none.
    fn first_start(&self, task: TaskId) -> Result<Partition, Fault> {
        let source = self.layout.source(task.role);
        // An added partition has no state either, but the others' offsets tell that it is not a first start.
        for note in self.cluster.committed(source)?.into_iter().filter_map(|offset| offset.note) {
            self.layout
                .goes_on_from(task.role, &Binding { partitions: note.partitions, ..source.clone() })?;
            same_output(note.output.as_deref(), self.settings)?;
        }
        let offset = self.cluster.offset_of(&source.topic, task.partition, self.start_of(task)?)?;
        Ok(Partition::new(self.settings, source.clone(), offset))
    }

    /// Where a task with no state starts. All that our own topics hold is wanted, and all in an added partition.
    pub fn start_of(&self, task: TaskId) -> Result<Start, Fault> {
        let was_added = task.role == Role::Route && {
            let first =
                self.read(TaskId { partition: 0, ..task }, &RestoreProgress::default(), |_, _| {})?.heading();
            first.is_some_and(|head| task.partition >= head.binding.partitions)
        };
        Ok(if self.layout.reads_input(task) && !was_added {
            self.settings.input.start
        } else {
            Start::Earliest
        })
    }

    /// Waits until every partition that holds keys has state of this format, at which an earlier release stops. Such a
    /// release would take our packs for input, and make dead letters of them.
    fn await_deciders(&self, watch: &RestoreProgress) -> Result<(), Fault> {
        let topic = self.layout.shared_topic();
        loop {
            let notes = self.cluster.committed(topic)?.into_iter().filter_map(|offset| offset.note);
            if notes.filter(|note| note.format >= Some(VERSION)).count() >= topic.partitions as usize {
                return Ok(());
            }
            // Their restores may be long, and each has a timeout of its own.
            watch.go_on(Instant::now(), String::new)?;
            std::thread::sleep(Duration::from_millis(50));
        }
    }
}

/// Makes a restore's `fault` transient if the state's log has grown since `end`. An evicted worker may restore before
/// it learns of its eviction, while the new owner writes. Compaction and purges then take what it was to read.
fn unless_overtaken(fault: Fault, end: i64, end_now: impl FnOnce() -> Result<i64, Fault>) -> Fault {
    match end_now() {
        Ok(now) if now == end => fault,
        Ok(_) => Fault::Transient("another owner wrote the state while it was being restored".into()),
        Err(unknown) => unknown,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damage_stops_the_operator_only_if_nobody_wrote_meanwhile() {
        let stops = |end_now| {
            let damage = Fault::Stop("record head is missing".into());
            matches!(unless_overtaken(damage, 40, || end_now), Fault::Stop(_))
        };
        assert!(stops(Ok(40)));
        assert!(!stops(Ok(41)) && !stops(Err(Fault::Transient("no answer".into()))));
    }
}
