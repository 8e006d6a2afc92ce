//! Turns away an instance that belongs to another deployment, before it makes a topic or joins the group.
//!
//! Each restore checks the same again. Asking first spares the running deployment a rebalance.

use super::cluster::Cluster;
use super::fault::Fault;
use super::layout::Layout;
use super::ownership::{Claims, same_output};
use super::reader::Reader;
use super::restore::{StateReader, Watch};
use crate::observer::{Role, TaskId};
use crate::settings::Settings;

pub fn admit(cluster: &Cluster, settings: &Settings) -> Result<(), Fault> {
    let layout = Layout::existing(cluster, settings)?;
    let (group, offsets) = (&settings.kafka.group, cluster.committed(&layout.input)?);
    if offsets.is_empty() {
        return state_is_ours(cluster, settings, &layout);
    }
    let is_active = || Ok::<_, Fault>(cluster.group_members(group)? > 0);
    let notes: Vec<_> = offsets.into_iter().filter_map(|offset| offset.note).collect();
    notes.iter().try_for_each(|note| same_output(note.output.as_deref(), settings))?;
    // An instance on state of version 1 does not name its output, but it has made that topic.
    if notes.iter().any(|note| note.commits.is_none())
        && cluster.describe(&settings.output.topic)?.is_none()
        && is_active()?
    {
        return Err(Fault::Stop(format!(
            "group {group} is running, and writes its decisions to another topic than {}. A second deployment needs a \
             kafka.group of its own. To move this one's output, stop it first",
            settings.output.topic
        )));
    }
    // Two counts of routers would each give out the same partitions. Transient, since killed members linger.
    match notes.iter().filter_map(|note| note.routers).find(|&routers| routers != layout.routers) {
        Some(routers) if layout.repartition.is_some() && is_active()? => Err(Fault::Transient(format!(
            "group {group} is running with input.routers={routers}. Give this instance the same, or stop them all to \
             change it"
        ))),
        _ => Ok(()),
    }
}

fn state_is_ours(cluster: &Cluster, settings: &Settings, layout: &Layout) -> Result<(), Fault> {
    if layout.state.partitions == 0 {
        return Ok(());
    }
    let state = StateReader { cluster, settings, layout, reader: &Reader::new(&settings.kafka)? };
    let stored = state.read(TaskId { role: Role::Decide, partition: 0 }, &Watch::default(), |_, _| {})?;
    Claims { owners: stored.owners(), has_head: stored.heading().is_some(), group_has_run: false }
        .check(settings)
}
