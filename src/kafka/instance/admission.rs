//! Turns away an instance that belongs to another deployment, before it makes a topic or joins the group.
//!
//! Each restore checks the same again. Asking first spares the running deployment a rebalance.

use super::peers::Rival;
use super::restore::{RestoreProgress, StateReader};
use crate::kafka::clients::cluster::Cluster;
use crate::kafka::clients::note::Note;
use crate::kafka::clients::reader::Reader;
use crate::kafka::fault::Fault;
use crate::kafka::topics::layout::TopicLayout;
use crate::kafka::topics::ownership::{Claims, same_output};
use crate::observer::{Role, TaskId};
use crate::settings::Settings;

/// Fails if this instance's settings conflict with the group's output, state or routers.
pub fn admit(cluster: &Cluster, settings: &Settings) -> Result<(), Fault> {
    let layout = TopicLayout::existing(cluster, settings)?;
    let offsets = cluster.committed(&layout.input)?;
    if offsets.is_empty() {
        return state_is_ours(cluster, settings, &layout);
    }
    let notes: Vec<_> = offsets.into_iter().filter_map(|offset| offset.note).collect();
    let lacks_output = || Ok(cluster.describe(&settings.output.topic)?.is_none());
    let is_active = || Ok(!cluster.members(&settings.kafka.group)?.is_empty());
    fits_group(&notes, settings, lacks_output, is_active)?;
    match Rival::find(cluster, &layout)? {
        // Transient, since killed members linger.
        Some(rival @ Rival::Routers(_)) => Err(Fault::Transient(rival.explain(&settings.kafka.group))),
        _ => Ok(()),
    }
}

/// Checks our settings against the notes of the group's offsets. Each of the two closures costs a request.
fn fits_group(
    notes: &[Note],
    settings: &Settings,
    lacks_output: impl Fn() -> Result<bool, Fault>,
    is_active: impl Fn() -> Result<bool, Fault>,
) -> Result<(), Fault> {
    let group = &settings.kafka.group;
    notes.iter().try_for_each(|note| same_output(note.output.as_deref(), settings))?;
    // An instance on state of version 1 does not name its output, but it has made that topic.
    if notes.iter().any(|note| note.commits.is_none()) && lacks_output()? && is_active()? {
        return Err(Fault::Stop(format!(
            "group {group} is running, and writes its decisions to another topic than {}. A second deployment needs a \
             kafka.group of its own. To move this one's output, stop it first",
            settings.output.topic
        )));
    }
    Ok(())
}

/// Fails if the first partition of the state topic belongs to another group.
fn state_is_ours(cluster: &Cluster, settings: &Settings, layout: &TopicLayout) -> Result<(), Fault> {
    if layout.state.partitions == 0 {
        return Ok(());
    }
    let state = StateReader { cluster, settings, layout, reader: &Reader::new(&settings.kafka)? };
    let stored =
        state.read(TaskId { role: Role::Decide, partition: 0 }, &RestoreProgress::default(), |_, _| {})?;
    Claims { owners: stored.owners(), has_head: stored.heading().is_some(), group_has_run: false }
        .check(settings)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// We write to a topic `ours`, which does not exist yet.
    fn judge(note: &str, is_active: bool) -> Result<(), Fault> {
        let settings = Settings::from_toml("output.topic = 'ours'").unwrap();
        let note = Note::parse(&format!("sast partitions=6 {note}"), 0).unwrap();
        fits_group(&[note], &settings, || Ok(true), || Ok(is_active))
    }

    #[test]
    fn a_group_that_writes_elsewhere_is_not_joined() {
        assert!(judge("commits=3 output=ours", true).is_ok());
        assert!(matches!(judge("commits=3 output=theirs", false), Err(Fault::Stop(_))));
        // Notes of version 1 name no output.
        assert!(matches!([judge("", true), judge("", false)], [Err(Fault::Stop(_)), Ok(())]));
    }
}
