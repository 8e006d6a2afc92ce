//! The topics of a deployment: creating ours, and checking them all.

use super::topic_config::{Limits, REPARTITION_CONFIG, ROOMY, STATE_CONFIG, check_configs};
use crate::engine::state::Binding;
use crate::kafka::clients::cluster::Cluster;
use crate::kafka::fault::{Fault, START_AFRESH};
use crate::observer::Role;
use crate::settings::Settings;

/// The topics that a deployment reads and keeps its state in, with their limits.
#[derive(Clone, Debug)]
pub struct TopicLayout {
    pub input: Binding,
    pub repartition: Option<Binding>,
    pub state: Binding,
    /// The topics for problems. Absent if problems are off.
    pub joiner: Option<JoinerTopics>,
    pub limits: Limits,
    pub routers: i32,
}

/// The joiner's input and state. Its state has a topic of its own, since the main state topic gains partitions with the
/// input.
#[derive(Clone, Debug)]
pub struct JoinerTopics {
    pub evidence: Binding,
    pub state: Binding,
}

/// Why the topics are being prepared.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// Creates what is missing, unless that would hide lost state.
    Run,
    /// Creates what is missing, and gives the state topic the partitions that it lacks.
    Reset,
}

impl TopicLayout {
    /// Creates the topics that are missing, and checks the settings of all.
    pub fn prepare(cluster: &Cluster, settings: &Settings, purpose: Purpose) -> Result<Self, Fault> {
        let input = input_of(cluster, settings)?;
        let has_run = has_run(cluster, settings, &input)?;
        let state = cluster.describe(&settings.state.topic)?;
        if state.is_none() && has_run && purpose == Purpose::Run {
            return Err(state_lost(settings, &settings.state.topic, "does not exist"));
        }
        let ensure = |topic: &str, partitions, config| {
            cluster.describe(topic)?.map_or_else(|| cluster.create(topic, partitions, config), Ok)
        };
        let repartition =
            settings.repartition_topic().map(|topic| ensure(&topic, input.partitions, REPARTITION_CONFIG));
        let repartition = repartition.transpose()?;
        let needed = input.partitions + repartition.as_ref().map_or(0, |topic| topic.partitions);
        let state = match state {
            None => cluster.create(&settings.state.topic, needed, STATE_CONFIG)?,
            Some(state) if state.partitions >= needed => state,
            Some(state) if purpose == Purpose::Reset || has_routed(cluster, repartition.as_ref())? => {
                cluster.grow(&state.topic, needed)?
            }
            Some(state) => return Err(too_few_state_partitions(settings, &input, &state, needed)),
        };
        ensure(&settings.output.dead_letters, input.partitions, &[ROOMY])?;
        for topic in settings.output.incidents().into_iter().chain([&settings.output.topic]) {
            ensure(topic, input.partitions, &[])?;
        }
        settings.problem_topic().map(|topic| ensure(topic, 1, &[])).transpose()?;
        let joiner = match settings.joiner_topics() {
            Some([evidence, state]) => Some(JoinerTopics {
                state: ensure(&state, 1, STATE_CONFIG)?,
                evidence: ensure(&evidence, 1, REPARTITION_CONFIG)?,
            }),
            None => None,
        };
        let limits = check_configs(cluster, settings)?;
        Ok(Self { joiner, ..Self::new(settings, input, repartition, state, limits) })
    }

    /// The layout as it stands, with no change to the cluster. An absent state topic has no partitions.
    pub fn existing(cluster: &Cluster, settings: &Settings) -> Result<Self, Fault> {
        let input = input_of(cluster, settings)?;
        let repartition =
            settings.repartition_topic().map(|topic| cluster.describe(&topic)).transpose()?.flatten();
        let state_in =
            |topic: String| Ok(cluster.describe(&topic)?.unwrap_or(Binding { topic, ..Binding::default() }));
        let joiner = match settings.joiner_topics() {
            Some([evidence, state]) => {
                let with_state =
                    |evidence| Ok::<_, Fault>(JoinerTopics { evidence, state: state_in(state)? });
                cluster.describe(&evidence)?.map(with_state).transpose()?
            }
            None => None,
        };
        let state = state_in(settings.state.topic.clone())?;
        Ok(Self { joiner, ..Self::new(settings, input, repartition, state, Limits::DEFAULT) })
    }

    pub fn new(
        settings: &Settings,
        input: Binding,
        repartition: Option<Binding>,
        state: Binding,
        limits: Limits,
    ) -> Self {
        Self {
            routers: i32::from(settings.input.routers).min(repartition.as_ref().unwrap_or(&input).partitions),
            input,
            repartition,
            state,
            joiner: None,
            limits,
        }
    }

    pub fn with_limits(&self, limits: Limits) -> Self {
        Self { limits, ..self.clone() }
    }

    pub fn routers_if_any(&self) -> Option<i32> {
        self.repartition.as_ref().map(|_| self.routers)
    }

    /// Stops unless the role's state, built from the topic `stored`, can go on with its present topic. Routers hold no
    /// keys, so they allow added input partitions.
    pub fn goes_on_from(&self, role: Role, stored: &Binding) -> Result<(), Fault> {
        let now = self.source(role);
        if role == Role::Join && stored.topic_id != now.topic_id && stored.topic_id != 0 && now.topic_id != 0
        {
            return Err(Fault::Stop(format!(
                "topic {} is not the one whose evidence has been joined so far. Go on with {FORGET_PROBLEMS}",
                now.topic
            )));
        }
        let may_have_grown = role != Role::Decide && stored.partitions < now.partitions;
        same_input(
            &Binding {
                partitions: if may_have_grown { now.partitions } else { stored.partitions },
                ..stored.clone()
            },
            now,
        )
    }

    /// The layout as it is now, with any partitions that the input has gained. Stops if a topic that we read is no
    /// longer one that the state can go on with.
    pub fn follow(&self, cluster: &Cluster, settings: &Settings) -> Result<Self, Fault> {
        let describe =
            |known: &Binding| cluster.describe(&known.topic)?.ok_or_else(|| no_input(&known.topic));
        let (mut input, repartition) =
            (describe(&self.input)?, self.repartition.as_ref().map(describe).transpose()?);
        // Brokers learn of added partitions one after another.
        if input.topic_id == self.input.topic_id && input.topic_id != 0 {
            input.partitions = input.partitions.max(self.input.partitions);
        }
        let mut now = Self { input, repartition, ..self.clone() };
        if let Some(joiner) = &mut now.joiner {
            joiner.evidence = describe(&joiner.evidence)?;
            if cluster
                .describe(&joiner.state.topic)?
                .is_none_or(|state| state.topic_id != joiner.state.topic_id)
            {
                return Err(state_lost(settings, &joiner.state.topic, "was deleted"));
            }
        }
        self.roles().try_for_each(|role| now.goes_on_from(role, self.source(role)))?;
        let state =
            cluster.describe(&self.state.topic)?.filter(|state| state.topic_id == self.state.topic_id);
        let needed = now.tasks().iter().filter(|task| task.role != Role::Join).count() as i32;
        now.state = match state.ok_or_else(|| state_lost(settings, &self.state.topic, "was deleted"))? {
            state if state.partitions < needed => cluster.grow(&state.topic, needed)?,
            state => state,
        };
        Ok(now)
    }
}

/// Whether the group has routed through this topic, with as many partitions as it has now.
fn has_routed(cluster: &Cluster, repartition: Option<&Binding>) -> Result<bool, Fault> {
    let Some(topic) = repartition else { return Ok(false) };
    let offsets = cluster.committed(topic)?;
    Ok(offsets
        .iter()
        .filter_map(|offset| offset.note.as_ref())
        .any(|note| note.partitions == topic.partitions))
}

/// Stops unless `now` is the topic that the state was built from, with the same id and partition count.
fn same_input(stored: &Binding, now: &Binding) -> Result<(), Fault> {
    let (topic, was) = (&now.topic, stored.partitions);
    Err(Fault::Stop(if stored.topic != now.topic {
        format!(
            "the state was built from topic {}, but input.topic and input.repartition now give {topic}. Put them \
             back, use another kafka.group, or start afresh with {START_AFRESH}",
            stored.topic
        )
    } else if stored.topic_id != now.topic_id && stored.topic_id != 0 && now.topic_id != 0 {
        format!(
            "topic {topic} was deleted and recreated, so the stored offsets mean nothing in it. To keep what the \
             keys have learned and read the new topic from its start, run `sast reset --to earliest --execute`"
        )
    } else if was != now.partitions {
        format!("topic {topic} had {was} partitions and now has {}. {PARTITIONS_ADDED}", now.partitions)
    } else {
        return Ok(());
    }))
}

const PARTITIONS_ADDED: &str = "Added partitions move keys away from their state. To go on, with a new ledger for \
                                each key that moved, run `sast reset --accept-partitions --execute`";

pub const FORGET_PROBLEMS: &str = "`sast reset --problems --execute`, which keeps what the keys have learned";

pub fn state_lost(settings: &Settings, topic: &str, how: &str) -> Fault {
    let remedy = if topic == settings.state.topic { START_AFRESH } else { FORGET_PROBLEMS };
    Fault::Stop(format!(
        "group {} has run before, but its state topic {topic} {how}. Check state.topic; or start afresh with {remedy}",
        settings.kafka.group
    ))
}

fn input_of(cluster: &Cluster, settings: &Settings) -> Result<Binding, Fault> {
    cluster.describe(&settings.input.topic)?.ok_or_else(|| no_input(&settings.input.topic))
}

fn no_input(topic: &str) -> Fault {
    Fault::Stop(format!(
        "the input topic {topic} does not exist; create it, or name another with input.topic or --input"
    ))
}

/// Whether the group has run before. Group offsets expire, so its own dead-letter topic counts too: that is made after
/// the state topic.
fn has_run(cluster: &Cluster, settings: &Settings, input: &Binding) -> Result<bool, Fault> {
    let dead_letters = &settings.output.dead_letters;
    let is_ours = *dead_letters == settings.kafka.own_topic("dead-letters");
    Ok(!cluster.committed(input)?.is_empty() || (is_ours && cluster.describe(dead_letters)?.is_some()))
}

fn too_few_state_partitions(settings: &Settings, input: &Binding, state: &Binding, needed: i32) -> Fault {
    let turned_on = "If input.format has just become an agent's format, or input.repartition was turned on, start afresh \
                     with `sast reset --all --to earliest --execute` (or `--to latest`, to skip what is there). Otherwise: ";
    Fault::Stop(format!(
        "the input topic {} has {} partitions, for which the state topic {} needs {needed} but has {}. {}{PARTITIONS_ADDED}",
        input.topic,
        input.partitions,
        state.topic,
        state.partitions,
        if settings.input.repartitions() { turned_on } else { "" },
    ))
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::observer::TaskId;

    fn topic(name: &str, topic_id: u128, partitions: i32) -> Binding {
        Binding { topic: name.into(), topic_id, partitions }
    }

    #[test]
    fn state_goes_on_only_with_the_topic_that_it_was_built_from() {
        let stop = |now| same_input(&topic("in", 7, 6), &now).err().map(|stop| stop.to_string());
        assert_eq!([stop(topic("in", 7, 6)), stop(topic("in", 0, 6))], [None, None]);
        assert!(stop(topic("other", 7, 6)).unwrap().contains("was built from topic in"));
        assert!(stop(topic("in", 8, 6)).unwrap().contains("recreated"));
        assert!(stop(topic("in", 7, 9)).unwrap().contains("--accept-partitions"));
    }

    #[test]
    fn each_task_has_one_owner_and_a_state_partition_of_its_own() {
        for routers in [1, 2, 5, 9] {
            let settings = Settings::from_toml(&format!("input.routers = {routers}")).unwrap();
            let (input, routed) = (topic("in", 1, 5), topic("routed", 2, 3));
            let layout =
                TopicLayout::new(&settings, input, Some(routed), topic("state", 3, 8), Limits::DEFAULT);
            let mut used: Vec<_> = layout.tasks().into_iter().map(|task| layout.state_of(task).1).collect();
            used.sort_unstable();
            assert_eq!(used, Vec::from_iter(0..8), "with {routers} routers");
            let routing = (0..5).map(|partition| layout.anchor(TaskId { role: Role::Route, partition }));
            assert_eq!(
                BTreeSet::from_iter(routing),
                BTreeSet::from_iter([0, 2, 1].into_iter().take(routers))
            );
        }
    }
}
