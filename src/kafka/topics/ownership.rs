//! One state topic serves one group, and one group writes one output.
//!
//! Kafka enforces neither. A second deployment that shares half of another's names would take events
//! whose decisions the first then lacks.

use std::collections::BTreeSet;

use crate::kafka::fault::{Fault, START_AFRESH};
use crate::settings::Settings;

/// Stops unless decisions that went to `stored` may go on into `output.topic`.
pub fn same_output(stored: Option<&str>, settings: &Settings) -> Result<(), Fault> {
    match stored.filter(|&topic| topic != settings.output.topic) {
        None => Ok(()),
        Some(topic) => Err(Fault::Stop(format!(
            "group {} writes its decisions to topic {topic}, but output.topic is {}. A second deployment needs a \
             kafka.group of its own. To move this one's output, stop it and run `sast reset --accept-output --execute`",
            settings.kafka.group, settings.output.topic
        ))),
    }
}

/// What is known of who wrote a partition of the state topic.
pub struct Claims<'a> {
    pub owners: &'a BTreeSet<String>,
    pub has_head: bool,
    /// Whether our group has an offset for the task.
    pub group_has_run: bool,
}

impl Claims<'_> {
    /// Stops unless the state is this group's alone, or there is none.
    pub fn check(&self, settings: &Settings) -> Result<(), Fault> {
        let (group, topic) = (&settings.kafka.group, &settings.state.topic);
        let other = self.others(settings).next();
        if let Some(other) = other.filter(|_| self.owners.len() > 1) {
            return Err(Fault::Stop(format!(
                "more than one group has written to the state topic {topic}, among them {other}, so its state is \
                 mixed. Give each group a state.topic of its own, and start each afresh with {START_AFRESH}"
            )));
        }
        // Version 1 names no owner. A group's offsets expire, but nobody else takes its default topic.
        let is_unclaimed = self.has_head && self.owners.is_empty();
        let whose = match other {
            Some(other) if self.is_tied_to_another(settings) => {
                return Err(Fault::Stop(format!(
                    "the state topic {topic} belongs to group {other}, not {group}. A second deployment needs a \
                     state.topic of its own. With the repartition on, state cannot move to another group, so keep \
                     kafka.group={other} to go on with it"
                )));
            }
            Some(other) => format!("belongs to group {other}, not {group}"),
            None if is_unclaimed && !self.group_has_run && *topic != settings.kafka.own_topic("state") => {
                format!("belongs to a group that may not be {group}, which has no offsets")
            }
            None => return Ok(()),
        };
        Err(Fault::Stop(format!(
            "the state topic {topic} {whose}. A second deployment needs a state.topic of its own. If this one is to \
             take the state over, stop the other and run `sast reset --accept-group --execute`"
        )))
    }

    /// Whether the state stands at a position in another group's repartition topic, which ours cannot go on from.
    pub fn is_tied_to_another(&self, settings: &Settings) -> bool {
        settings.input.repartitions() && self.others(settings).next().is_some()
    }

    pub fn others<'a>(&'a self, settings: &'a Settings) -> impl Iterator<Item = &'a String> {
        self.owners.iter().filter(|owner| **owner != settings.kafka.group)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stop(state_topic: &str, owners: &[&str], has_head: bool, group_has_run: bool) -> String {
        let settings =
            Settings::from_toml(&format!("kafka.group = 'a'\nstate.topic = '{state_topic}'")).unwrap();
        let owners = &owners.iter().map(ToString::to_string).collect();
        Claims { owners, has_head, group_has_run }
            .check(&settings)
            .err()
            .map(|stop| stop.to_string())
            .unwrap_or_default()
    }

    #[test]
    fn state_is_ours_if_it_says_so_or_nothing_speaks_against_it() {
        assert_eq!(stop("shared", &[], false, false), "");
        assert_eq!(stop("shared", &["a"], true, false), "");
        assert_eq!(stop("shared", &[], true, true), "");
        assert_eq!(stop("a-state", &[], true, false), "");
        assert!(stop("shared", &[], true, false).contains("may not be a"));
        assert!(stop("a-state", &["b"], true, true).contains("belongs to group b"));
        assert!(stop("shared", &["a", "b"], true, true).contains("mixed"));
    }

    #[test]
    fn no_takeover_is_advised_where_it_cannot_work() {
        let advice = |repartition: bool| {
            let settings = Settings::from_toml(&format!("input.repartition = {repartition}")).unwrap();
            let claims = Claims { owners: &["b".to_owned()].into(), has_head: true, group_has_run: false };
            claims.check(&settings).unwrap_err().to_string()
        };
        assert!(advice(false).contains("--accept-group"));
        assert!(advice(true).contains("keep kafka.group=b") && !advice(true).contains("reset"));
    }
}
