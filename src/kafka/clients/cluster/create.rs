//! Finds settings with which a cluster will create a topic. Managed services refuse some settings, each with its own
//! error code and text. So the text is never parsed: we ask again with fewer settings, until the cluster agrees.

use std::fmt;

use rdkafka::error::RDKafkaErrorCode as Code;

use crate::kafka::fault::Fault;

pub type Config<'a> = [(&'a str, &'a str)];

/// The optional settings, and what a topic risks without each. Correctness needs all others.
const HELPFUL: [(&str, &str); 3] = [
    ("segment.bytes", "old records may stay longer"),
    ("segment.ms", "restores may take longer"),
    ("max.message.bytes", "large records may not fit whole"),
];
const DEFAULT_REPLICAS: i32 = -1;
/// The replication factor to try if the cluster refuses its default. Fewer replicas could lose committed records.
const USUAL_REPLICAS: i32 = 3;

/// A cluster's refusal to create a topic.
#[derive(Clone, PartialEq)]
pub struct Declined {
    pub code: Code,
    /// The broker's own text, if it gave any.
    pub words: Option<String>,
}

impl fmt::Display for Declined {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.words {
            Some(words) => write!(f, "{:?} {:?}", self.code, &words[..words.floor_char_boundary(400)]),
            None => self.code.fmt(f),
        }
    }
}

/// The settings that the cluster accepted.
pub struct Agreed<'a> {
    pub config: Vec<(&'a str, &'a str)>,
    /// How they differ from those that we wanted, and why.
    pub warning: Option<String>,
}

/// Creates the topic with as many of the `wanted` settings as the cluster accepts. `ask` makes one attempt, with a
/// replication factor and settings. `None` if the topic exists already.
pub fn negotiate<'a>(
    topic: &str,
    partitions: i32,
    wanted: &Config<'a>,
    mut ask: impl FnMut(i32, &Config<'a>) -> Result<(), Declined>,
) -> Result<Option<Agreed<'a>>, Fault> {
    let by_hand = |config: &Config<'_>| {
        let config: String = config.iter().map(|(name, value)| format!(" {name}={value}")).collect();
        format!(
            "have an administrator create it with partitions={partitions}{config}, as docs/security.md shows"
        )
    };
    // The last refusal at each earlier replication factor, which is that of the fewest settings tried.
    let mut lasting = Vec::new();
    for replicas in [DEFAULT_REPLICAS, USUAL_REPLICAS] {
        let mut refusals = Vec::new();
        for config in forms(wanted) {
            let Err(declined) = ask(replicas, &config) else {
                let warning = warning(topic, wanted, &config, replicas, &[lasting, refusals].concat());
                return Ok(Some(Agreed { config, warning }));
            };
            let cannot = format!("cannot create topic {topic}: {declined}");
            match declined.code {
                Code::TopicAlreadyExists => return Ok(None),
                Code::PolicyViolation | Code::InvalidConfig | Code::InvalidRequest => refusals.push(declined),
                // No setting is at fault. librdkafka gives the second for a broker that knows no default.
                Code::InvalidReplicationFactor | Code::UnsupportedFeature => {
                    refusals.push(declined);
                    break;
                }
                Code::TopicAuthorizationFailed => {
                    let remedy = by_hand(wanted);
                    return Err(Fault::Stop(format!("{cannot}; grant the ACL Create on it, or {remedy}")));
                }
                code => return Err(Fault::of(code, cannot)),
            }
        }
        // That a small cluster has too few brokers for `USUAL_REPLICAS` is not worth reporting.
        let matters = |last: &Declined| lasting.is_empty() || last.code != Code::InvalidReplicationFactor;
        lasting.extend(refusals.pop().filter(matters));
    }
    let needed: Vec<_> = wanted.iter().copied().filter(|(name, _)| risk_without(name).is_none()).collect();
    Err(Fault::Stop(format!(
        "cannot create topic {topic}, even with only the settings that it needs: {}; {}",
        distinct(&lasting),
        by_hand(&needed)
    )))
}

fn risk_without(name: &str) -> Option<&'static str> {
    HELPFUL.iter().find(|(helpful, _)| *helpful == name).map(|&(_, risk)| risk)
}

/// `wanted` less each subset of its optional settings, the fullest first. So only what is refused is left out.
fn forms<'a>(wanted: &Config<'a>) -> Vec<Vec<(&'a str, &'a str)>> {
    let mut forms = vec![wanted.to_vec()];
    for helpful in wanted.iter().filter(|(name, _)| risk_without(name).is_some()) {
        for mut form in forms.clone() {
            form.retain(|setting| setting != helpful);
            forms.push(form);
        }
    }
    forms.sort_by_key(|form| wanted.len() - form.len());
    forms
}

fn warning(
    topic: &str,
    wanted: &Config<'_>,
    agreed: &Config<'_>,
    replicas: i32,
    refusals: &[Declined],
) -> Option<String> {
    let left_out = wanted.iter().filter(|setting| !agreed.contains(setting));
    let changes: Vec<_> = left_out
        .filter_map(|(name, value)| Some(format!("goes without {name}={value} ({})", risk_without(name)?)))
        .chain((replicas != DEFAULT_REPLICAS).then(|| format!("has {replicas} replicas, not the default")))
        .collect();
    (!changes.is_empty()).then(|| {
        format!("topic {topic} {}, since the cluster answered {}", changes.join(" and "), distinct(refusals))
    })
}

fn distinct(refusals: &[Declined]) -> String {
    let texts: indexmap::IndexSet<_> = refusals.iter().map(Declined::to_string).collect();
    Vec::from_iter(texts).join(" and ")
}

#[cfg(test)]
mod tests {
    use super::*;

    const WANTED: [(&str, &str); 4] = [
        ("cleanup.policy", "compact"),
        ("segment.bytes", "1"),
        ("segment.ms", "2"),
        ("max.message.bytes", "3"),
    ];

    fn no(code: Code, words: &str) -> Result<(), Declined> {
        Err(Declined { code, words: Some(words.into()) })
    }

    fn refusing(names: &[&str], code: Code, config: &Config<'_>) -> Result<(), Declined> {
        let refused = config.iter().find(|(name, _)| names.contains(name));
        refused.map_or(Ok(()), |(name, _)| no(code, &format!("no {name}\n")))
    }

    #[test]
    fn only_the_refused_settings_are_left_out_whatever_the_code() {
        for code in [Code::PolicyViolation, Code::InvalidConfig, Code::InvalidRequest] {
            for choice in 0..8 {
                let refused: Vec<_> =
                    (0..3).filter(|bit| choice >> bit & 1 == 1).map(|bit| HELPFUL[bit].0).collect();
                let agreed = negotiate("t", 1, &WANTED, |_, config| refusing(&refused, code, config));
                let Agreed { config, warning } = agreed.unwrap().unwrap();
                let warning = warning.unwrap_or_default();
                assert!(!warning.contains('\n') && warning.is_empty() == refused.is_empty(), "{warning}");
                for setting @ (name, _) in &WANTED {
                    assert_eq!(config.contains(setting), !refused.contains(name));
                    assert_eq!(warning.contains(&format!("without {name}=")), refused.contains(name));
                }
            }
        }
    }

    #[test]
    fn a_cluster_that_refuses_its_default_gets_three_replicas() {
        for code in [Code::PolicyViolation, Code::InvalidReplicationFactor, Code::UnsupportedFeature] {
            let agreed = negotiate("t", 1, &WANTED, |replicas, config| match replicas {
                3 => refusing(&["segment.ms"], Code::InvalidConfig, config),
                _ => no(code, "must be 3"),
            });
            let Agreed { config, warning } = agreed.unwrap().unwrap();
            assert_eq!(config, [WANTED[0], WANTED[1], WANTED[3]]);
            assert!(warning.is_some_and(|text| text.contains("3 replicas") && text.contains("must be 3")));
        }
    }

    #[test]
    fn a_needed_setting_is_never_left_out() {
        let outcome = negotiate("t", 1, &WANTED, |replicas, config| match replicas {
            3 => no(Code::InvalidReplicationFactor, "one broker"),
            _ => refusing(&["cleanup.policy"], Code::InvalidConfig, config),
        });
        let Err(Fault::Stop(why)) = outcome else { panic!("it must stop") };
        assert!(why.contains("no cleanup.policy") && !why.contains("one broker"), "{why}");
    }

    #[test]
    fn a_passing_fault_or_a_lost_race_ends_the_asking() {
        let after_a_refusal = |code| {
            let mut answers = [Code::PolicyViolation, code].into_iter();
            negotiate("t", 1, &WANTED, |_, _| no(answers.next().unwrap(), ""))
        };
        assert!(matches!(after_a_refusal(Code::RequestTimedOut), Err(Fault::Transient(_))));
        assert!(matches!(after_a_refusal(Code::TopicAlreadyExists), Ok(None)));
    }
}
