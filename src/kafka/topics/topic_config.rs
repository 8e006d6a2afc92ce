//! The settings that our topics are created with, and those that they must have for Kafka to keep what we need.

use std::collections::HashMap;

use crate::kafka::clients::cluster::Cluster;
use crate::kafka::fault::{Fault, START_AFRESH};
use crate::settings::Settings;

/// Kafka's default `max.message.bytes`.
const DEFAULT_LIMIT: usize = 1_048_588;
/// The headers of a batch and of one record in it.
const FRAMING_BYTES: usize = 128;
const SMALLEST_LIMIT: usize = 2048;
/// An upper bound on a clue's bytes: its key, its entity and the labels of `problem.within`.
const LARGEST_CLUE: usize = 16_384;
/// The size limit of topics that carry the users' records whole. It has room for the largest event and its headers.
pub const ROOMY: (&str, &str) = ("max.message.bytes", "5242880");
/// The settings of a state topic. Only closed segments are compacted, so short ones keep restores short.
pub const STATE_CONFIG: &[(&str, &str)] =
    &[("cleanup.policy", "compact"), ("segment.bytes", "67108864"), ("segment.ms", "3600000")];
/// The settings of the repartition topic, and of the evidence topic.
pub const REPARTITION_CONFIG: &[(&str, &str)] = &[
    ("cleanup.policy", "delete"),
    ("retention.ms", "-1"),
    ("retention.bytes", "-1"),
    ("segment.bytes", "67108864"),
    ROOMY,
];

/// The most bytes of key, value and headers that a record may have in each topic.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The smaller of the limits of the decision and incident topics.
    pub output: usize,
    pub dead_letters: usize,
    pub state: usize,
    pub repartition: usize,
    pub evidence: usize,
    pub problems: usize,
}

impl Limits {
    pub const DEFAULT: Self = Self {
        output: DEFAULT_LIMIT,
        dead_letters: DEFAULT_LIMIT,
        state: DEFAULT_LIMIT,
        repartition: DEFAULT_LIMIT,
        evidence: DEFAULT_LIMIT,
        problems: DEFAULT_LIMIT,
    };

    pub fn smallest(&self) -> usize {
        [self.dead_letters, self.state, self.repartition, self.evidence, self.problems]
            .into_iter()
            .fold(self.output, usize::min)
    }
}

/// Checks the settings of the topics that we write, and returns their size limits.
pub fn check_configs(cluster: &Cluster, settings: &Settings) -> Result<Limits, Fault> {
    let limit = |topic: &str, required: &[(&str, &str)]| {
        let config = if cluster.is_stand_in { HashMap::new() } else { cluster.topic_config(topic)? };
        record_limit(topic, &config, required)
    };
    let [evidence, joiner_state] = match settings.joiner_topics() {
        Some([evidence, state]) => match limit(&evidence, &REPARTITION_CONFIG[..3])? {
            ..LARGEST_CLUE => {
                return Err(Fault::Stop(format!(
                    "raise max.message.bytes of topic {evidence} to at least {}",
                    2 * LARGEST_CLUE
                )));
            }
            room => [room, limit(&state, &STATE_CONFIG[..1])?],
        },
        None => [usize::MAX; 2],
    };
    Ok(Limits {
        evidence,
        problems: settings.problem_topic().map_or(Ok(usize::MAX), |topic| limit(topic, &[]))?,
        state: limit(&settings.state.topic, &STATE_CONFIG[..1])?.min(joiner_state),
        output: limit(&settings.output.topic, &[])?
            .min(settings.output.incidents().map_or(Ok(usize::MAX), |topic| limit(topic, &[]))?),
        dead_letters: limit(&settings.output.dead_letters, &[])?,
        repartition: settings
            .repartition_topic()
            .map_or(Ok(usize::MAX), |topic| limit(&topic, &REPARTITION_CONFIG[..3]))?,
    })
}

/// Checks that a topic has the `required` settings, and returns the most bytes that a record in it may have.
fn record_limit(
    topic: &str,
    config: &HashMap<String, String>,
    required: &[(&str, &str)],
) -> Result<usize, Fault> {
    for &(name, wanted) in required {
        if let Some(found) = config.get(name).filter(|found| *found != wanted) {
            return Err(Fault::Stop(format!(
                "topic {topic} has {name}={found}, under which Kafka deletes records that are still needed. Set \
                     {name}={wanted} on it. If some are gone already, then start afresh with {START_AFRESH}"
            )));
        }
    }
    if config.get("unclean.leader.election.enable").is_some_and(|allowed| allowed == "true") {
        tracing::warn!(
            "topic {topic} has unclean.leader.election.enable=true, under which it can lose committed records"
        );
    }
    match config.get("max.message.bytes").and_then(|bytes| bytes.parse().ok()).unwrap_or(DEFAULT_LIMIT) {
        bytes @ ..SMALLEST_LIMIT => Err(Fault::Stop(format!(
            "topic {topic} has max.message.bytes={bytes}; raise it to at least {SMALLEST_LIMIT}"
        ))),
        bytes => Ok(bytes - FRAMING_BYTES),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit_of_state(name: &str, value: &str) -> Result<usize, String> {
        let config = [(name.into(), value.into())].into();
        record_limit("state", &config, &STATE_CONFIG[..1]).map_err(|stop| stop.to_string())
    }

    #[test]
    fn a_topic_must_keep_our_records_and_have_room_for_them() {
        assert_eq!(limit_of_state("cleanup.policy", "compact"), Ok(1_048_460));
        assert!(
            limit_of_state("cleanup.policy", "compact,delete")
                .unwrap_err()
                .contains("Set cleanup.policy=compact")
        );
        assert_eq!(limit_of_state("max.message.bytes", "2048"), Ok(1920));
        assert!(limit_of_state("max.message.bytes", "2047").unwrap_err().contains("at least 2048"));
    }
}
