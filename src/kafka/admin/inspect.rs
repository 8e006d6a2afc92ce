//! Reads stored state from outside the group, so that a running operator notices nothing.

use crate::engine::state::{Partition, StateError};
use crate::kafka::clients::cluster::Cluster;
use crate::kafka::clients::reader::Reader;
use crate::kafka::fault::Fault;
use crate::kafka::instance::restore::{RestoreProgress, StateReader};
use crate::kafka::topics::layout::TopicLayout;
use crate::observer::{Role, TaskId};
use crate::settings::Settings;

/// How often a read is tried. While the operator runs, one can end inside a transaction or lose a record to the log
/// cleaner.
const ATTEMPTS: usize = 5;

/// Calls `each` with the state of every wanted task that has any, one at a time.
pub fn inspect<E: From<Fault>>(
    cluster: &Cluster,
    settings: &Settings,
    is_wanted: impl Fn(Role) -> bool,
    mut each: impl FnMut(TaskId, &Partition) -> Result<(), E>,
) -> Result<(), E> {
    let layout = TopicLayout::existing(cluster, settings)?;
    if layout.state.partitions == 0 {
        return Err(Fault::Stop(format!(
            "the state topic {} does not exist; check --group",
            layout.state.topic
        ))
        .into());
    }
    let state = StateReader { cluster, settings, layout: &layout, reader: &Reader::new(&settings.kafka)? };
    for task in layout.tasks().into_iter().filter(|task| is_wanted(task.role)) {
        let mut attempts = 1;
        let stored = loop {
            match state.read(task, &RestoreProgress::default(), |_, _| {})?.finish(settings) {
                Err(StateError::Corrupt(_)) if attempts < ATTEMPTS => attempts += 1,
                outcome => break outcome.map_err(|error| state.unusable(task, &error))?,
            }
        };
        stored.map_or(Ok(()), |partition| each(task, &partition))?;
    }
    Ok(())
}
