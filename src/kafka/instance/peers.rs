//! Keeps two workers from routing one partition.
//!
//! The group shares out only the repartition topic, and routing goes with that by `input.routers`. So all members
//! must agree on it. Each says its number in its badge, and earlier releases, which route otherwise, say none.

use std::time::Duration;

use rdkafka::consumer::ConsumerGroupMetadata;

use crate::kafka::clients::badge::Badge;
use crate::kafka::clients::cluster::Cluster;
use crate::kafka::clients::membership::Membership;
use crate::kafka::clients::reader::Reader;
use crate::kafka::fault::Fault;
use crate::kafka::stages::{Pipeline, Task};
use crate::kafka::topics::layout::TopicLayout;
use crate::observer::Role;

/// Another member of the group that would route the same partitions as we do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rival {
    EarlierRelease,
    Routers(i32),
}

impl Rival {
    pub fn find(cluster: &Cluster, layout: &TopicLayout) -> Result<Option<Self>, Fault> {
        match layout.routers_if_any() {
            Some(ours) => Ok(Self::among(&cluster.members(&cluster.kafka.group)?, ours)),
            None => Ok(None),
        }
    }

    fn among(members: &[Badge], ours: i32) -> Option<Self> {
        let theirs = members.iter().map(|member| member.routers).filter(|&theirs| theirs != Some(ours));
        theirs.map(|theirs| theirs.map_or(Self::EarlierRelease, Self::Routers)).max()
    }

    pub fn explain(self, group: &str) -> String {
        match self {
            Self::EarlierRelease => format!(
                "group {group} has an instance of an earlier release, or one with input.repartition off, which \
                 cannot work beside this one. Stop all such instances, and this one takes over by itself"
            ),
            Self::Routers(theirs) => format!(
                "group {group} is running with input.routers={theirs}. Give this instance the same, or stop them all \
                 to change it"
            ),
        }
    }
}

/// Checks, before each commit, that no other member can be routing the same partitions.
pub struct SoleRouter<'a> {
    pub cluster: &'a Cluster,
    pub layout: &'a TopicLayout,
    pub reader: &'a Reader,
}

impl SoleRouter<'_> {
    /// The group metadata for a commit, once no rival is found. The broker takes a commit only in the generation that
    /// this names. So the members are checked once in each generation, and `clear` is the last that had no rival.
    pub fn proof(
        &self,
        membership: &Membership,
        line: &Pipeline,
        clear: &mut Option<i32>,
    ) -> Result<ConsumerGroupMetadata, Fault> {
        let routed = || line.tasks().filter(|task| task.id.role == Role::Route);
        if routed().next().is_none() {
            return membership.proof();
        }
        loop {
            let generation = membership.generation();
            if *clear != Some(generation) {
                if let Some(rival) = Rival::find(self.cluster, self.layout)? {
                    return Err(Fault::Transient(rival.explain(&self.cluster.kafka.group)));
                }
                *clear = Some(generation);
            }
            routed().filter(|task| !task.has_committed()).try_for_each(|task| self.is_not_overtaken(task))?;
            let proof = membership.proof()?;
            if membership.generation() == generation {
                return Ok(proof);
            }
        }
    }

    /// Fails if another worker has committed this partition since our restore. Until our first commit an earlier
    /// release can read the state, and so may have joined, routed and left.
    fn is_not_overtaken(&self, task: &Task) -> Result<(), Fault> {
        let (topic, partition) = (&self.layout.input.topic, task.id.partition);
        let note = self
            .reader
            .settled_offset(topic, partition, Duration::from_secs(2))?
            .and_then(|offset| offset.note);
        // The task has counted this commit already.
        match note.and_then(|note| note.commits).filter(|&commits| commits >= task.state.commits) {
            Some(_) => {
                Err(Fault::Transient(format!("another worker has routed {topic}[{partition}] meanwhile")))
            }
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_members_with_our_number_of_routers_are_no_rivals() {
        let among = |ids: &[&str]| Rival::among(&Vec::from_iter(ids.iter().map(|id| Badge::of(id))), 2);
        assert_eq!([among(&[]), among(&["sast.routers-2", "mine.routers-1.routers-2"])], [None, None]);
        assert_eq!(among(&["sast.routers-2", "sast"]), Some(Rival::EarlierRelease));
        assert_eq!(among(&["sast", "sast.routers-12"]), Some(Rival::Routers(12)));
    }
}
