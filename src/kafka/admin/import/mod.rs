//! Warms the state of a new or stopped deployment from a history, up to the `seam`: where its live stream begins.
//!
//! It writes state alone: no decision, and no opening of an incident or a problem. It commits as it goes, and a key
//! learns each time once, so after a failure it is simply run again.

mod class;
mod seam;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::mpsc::RecvTimeoutError;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use super::steward::{Steward, encoder_for_closes, refuse_if_active};
use crate::format::Encoder;
use crate::history::{History, Stretch, read_ahead};
use crate::kafka::clients::cluster::Cluster;
use crate::kafka::clients::reader::Reader;
use crate::kafka::fault::Fault;
use crate::kafka::instance::operator::{patiently, start};
use crate::kafka::instance::restore::{RestoreProgress, StateReader};
use crate::kafka::stages::{Task, send_incident};
use crate::kafka::topics::log_probe::LogProbe;
use crate::observer::Role;
use crate::settings::Settings;
use crate::time::MINUTE;
use crate::wording::clock_time;
use class::Class;
pub use class::ImportTally;
use seam::TopicBacklog;

/// The least time between commits, since each writes every key. Commits also take at most a tenth of the time.
const BETWEEN_COMMITS: Duration = Duration::from_secs(10);
/// How long to wait for an import that was killed to leave the group. It is a member until its session times out.
const SESSION: Duration = Duration::from_secs(15);

/// How far ahead of our clock a sample may be, and still be imported.
const CLOCKS_DIFFER_BY: i64 = 5 * MINUTE;

/// Receives reports of an import's progress.
pub trait ImportProgress {
    /// Called once, with the span of time that will be read.
    fn begin(&mut self, span: Range<i64>);
    /// Called after each stretch of history has been learned.
    fn taught(&mut self, stretch: &Stretch);
}

/// What an import did, for its final report.
pub struct ImportOutcome {
    pub record: ImportTally,
    /// The time of the first event that waits in the topic.
    pub seam: Option<i64>,
    /// The time from which this run resumed an earlier import.
    pub resumed: Option<i64>,
    /// The time of the last sample that was read from the history.
    pub last: Option<i64>,
    pub keys: usize,
    pub warming_keys: usize,
    pub relearned_keys: u64,
    /// Set if the history spells its series differently from the live stream: a live key, and any key of the history
    /// with the same metric name.
    pub misfit: Option<(String, Option<String>)>,
}

/// Waits for a killed import to leave the group, and fails if the deployment is running. Call it before a file is read,
/// which may take long.
pub fn await_stop(cluster: &Cluster, group: &str) -> Result<(), Fault> {
    let started = Instant::now();
    let may_be_an_import = || {
        patiently(&AtomicBool::default(), || cluster.members(group))
            .map(|all| matches!(&all[..], [only] if only.page.is_none()))
    };
    while started.elapsed() < SESSION && may_be_an_import()? {
        std::thread::sleep(Duration::from_millis(500));
    }
    refuse_if_active(cluster, group)
}

/// Imports the history into the deployment's state, and commits as it goes.
pub fn run(
    cluster: &Cluster,
    settings: &Settings,
    mut history: Box<dyn History>,
    progress: &mut dyn ImportProgress,
) -> Result<ImportOutcome, Fault> {
    refuse_if_active(cluster, &settings.kafka.group)?;
    let (layout, encoder) =
        (start(cluster, settings, &AtomicBool::default())?, encoder_for_closes(settings)?);
    // Always the same id, so that the open transaction of an import that was killed is aborted at once.
    let mut steward = Steward::join(settings, &layout, &format!("{}-import", settings.kafka.group))?;
    let (reader, mut tasks) = (&Reader::new(&settings.kafka)?, BTreeMap::new());
    // Deciders come before routers, as in the operator. Committing each now fixes where the live stream begins.
    for id in layout.tasks() {
        let state = StateReader { cluster, settings, layout: &layout, reader };
        let state = patiently(&AtomicBool::default(), || {
            state.take_over(id, &RestoreProgress::default(), &mut LogProbe::default())
        })?;
        commit(&mut steward, (settings, &encoder), tasks.entry(id).or_insert(Task::new(id, state)))?;
    }
    let positions = tasks.iter().map(|(&id, task)| (id, task.state.position)).collect();
    let mut waiting = TopicBacklog::read(cluster, settings, &layout, &positions)?;
    if waiting.seam.is_none() && layout.repartition.is_none() && layout.input.partitions > 1 {
        tracing::warn!(
            "each key is taken to come in the partition where Java's partitioner would put it; if not, set input.repartition=true"
        );
    }
    let deciders: Vec<_> =
        tasks.extract_if(.., |id, _| id.role == Role::Decide).map(|(_, task)| task).collect();

    let (source, asked) = (history.identity(), history.span());
    let read_before = |task: &Task| {
        task.state.read_of(source?).filter(|read| read.start <= asked.start && asked.start <= read.end)
    };
    let resumed = deciders.iter().map(|task| Some(read_before(task)?.end)).min().flatten();
    // A key that had learned a time from the future would take all live points for repeats.
    let end = waiting.seam.unwrap_or(jiff::Timestamp::now().as_millisecond() + CLOCKS_DIFFER_BY);
    if waiting.seam.is_none() && asked.end > end {
        tracing::warn!(
            "the history goes on until {}; what lies in the future is left out",
            clock_time(asked.end - 1)
        );
    }
    history.narrow(resumed.unwrap_or(i64::MIN)..end);
    progress.begin(history.span());

    let (mut class, stretches) = (Class::new(settings, deciders, history.span().end), read_ahead(history));
    let (mut due, mut last, mut compared) = (Instant::now() + BETWEEN_COMMITS, None, Weak::new());
    let mut save = |class: &mut Class, steward: &mut Steward<'_>| {
        // The near misses first, since a second run would skip the points that they came from.
        for task in tasks.values_mut().filter(|task| task.id.role == Role::Join) {
            task.state.joiner.learn_from(&class.joiner);
            steward.commit(task)?;
        }
        let mut unsaved = class.pupils.iter_mut().filter(|(task, _)| task.state.lacks_journal);
        unsaved.try_for_each(|(task, _)| commit(steward, (settings, &encoder), task))
    };
    let failure = loop {
        steward.stay_alone()?;
        let stretch = match stretches.recv_timeout(Duration::from_millis(200)) {
            Ok(Ok(stretch)) => stretch,
            Ok(Err(why)) => break Some(why),
            Err(RecvTimeoutError::Timeout) => continue,
            Err(RecvTimeoutError::Disconnected) => break None,
        };
        if !std::mem::replace(&mut compared, Arc::downgrade(&stretch.series)).ptr_eq(&compared) {
            waiting.compare(&stretch.series);
        }
        class.teach(&stretch, jiff::Timestamp::now().as_millisecond());
        let read = source.map(|source| (source, asked.start..stretch.reached));
        class.pupils.iter_mut().for_each(|(task, _)| task.state.note_stretch(read.clone()));
        last = stretch.times().map(|[_, last]| last).or(last);
        progress.taught(&stretch);
        let now = Instant::now();
        if now > due {
            save(&mut class, &mut steward)?;
            due = Instant::now() + BETWEEN_COMMITS.max(10 * now.elapsed());
        }
    };
    save(&mut class, &mut steward)?;
    if let Some(why) = failure {
        return Err(Fault::Transient(format!("{why}. What was read is kept, so run it again to go on")));
    }
    let standings = || class.pupils.iter().flat_map(|(task, _)| task.state.engine.standings());
    Ok(ImportOutcome {
        keys: standings().count(),
        warming_keys: standings().filter(|key| key.is_warming_up).count(),
        relearned_keys: class.pupils.iter().map(|(_, learner)| learner.relearned).sum(),
        misfit: waiting.misfit().filter(|_| last.is_some() && resumed.is_none()),
        seam: waiting.seam,
        record: class.record,
        resumed,
        last,
    })
}

/// Commits the task, with a closing record for each published incident that the import has ended.
fn commit(
    steward: &mut Steward<'_>,
    (settings, encoder): (&Settings, &Encoder),
    task: &mut Task,
) -> Result<(), Fault> {
    for incident in std::mem::take(&mut task.state.retired).iter().filter(|one| task.state.has_published(one))
    {
        send_incident(settings, encoder, &mut steward.writer, incident)?;
    }
    steward.commit(task)
}
