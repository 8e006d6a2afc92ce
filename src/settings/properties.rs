//! Which of librdkafka's client properties a user may set.
//!
//! The lists come from a reading of every property of librdkafka 2.16. All others only tune speed, timeouts
//! or security, or fail a transaction whole.

const EXACTLY_ONCE: &str = "sast sets it, and exactly-once depends on that";

/// Each alias, and the name that we know the property by.
const ALIASES: &[(&str, &str)] = &[
    ("auto.commit.enable", "enable.auto.commit"),
    ("compression.type", "compression.codec"),
    ("delivery.timeout.ms", "message.timeout.ms"),
    ("max.in.flight", "max.in.flight.requests.per.connection"),
    ("max.partition.fetch.bytes", "fetch.message.max.bytes"),
    ("metadata.broker.list", "bootstrap.servers"),
    ("queue.buffering.max.ms", "linger.ms"),
    ("request.required.acks", "acks"),
    ("retries", "message.send.max.retries"),
    ("sasl.mechanisms", "sasl.mechanism"),
    ("sasl.oauthbearer.client.credentials.client.id", "sasl.oauthbearer.client.id"),
    ("sasl.oauthbearer.client.credentials.client.secret", "sasl.oauthbearer.client.secret"),
];
/// The properties that librdkafka also takes under the prefix `topic.`.
const OF_TOPICS: &[&str] = &["compression.codec", "message.timeout.ms", "partitioner"];

/// The properties that a user cannot set: exactly-once rests on them, or another setting governs them.
const RESERVED: &[&str] = &[
    "acks",
    "allow.auto.create.topics",
    "auto.offset.reset",
    "bootstrap.servers",
    "delivery.report.only.error",
    "enable.auto.commit",
    "enable.auto.offset.store",
    "enable.idempotence",
    "enable.partition.eof",
    "group.id",
    "group.instance.id",
    "group.protocol",
    "isolation.level",
    "partition.assignment.strategy",
    "queuing.strategy",
    "transactional.id",
];

/// The properties that are safe only with some values: the name, those values, and what any other would do.
const RESTRICTED: &[(&str, &[&str], &str)] = &[
    (
        "api.version.request",
        &["true", "t", "1"],
        "an old protocol would read the records of aborted transactions",
    ),
    ("group.protocol.type", &["consumer"], "instances could not share the group"),
    ("offset.store.method", &["broker"], "offsets would be kept outside the transaction"),
    (
        "partitioner",
        &["murmur2_random", "murmur2", "consistent_random", "consistent", "fnv1a_random", "fnv1a"],
        "a key's decisions would be spread over partitions, and lose their order",
    ),
    ("test.mock.num.brokers", &["0"], "decisions would go to a mock cluster, and be lost"),
    ("topic.blacklist", &[""], "topics that it matches would seem not to exist"),
];

/// The one name of a property that has several.
pub fn canonical_property(name: &str) -> &str {
    let unaliased = |name| ALIASES.iter().find(|(alias, _)| *alias == name).map_or(name, |(_, known)| *known);
    let bare = unaliased(name.trim_start_matches("topic."));
    let is_known = OF_TOPICS.contains(&bare) || RESERVED.contains(&bare) || bare == "offset.store.method";
    if is_known { bare } else { unaliased(name) }
}

pub(super) fn check(name: &str, value: &str) -> Result<(), String> {
    let known = canonical_property(name);
    if RESERVED.contains(&known) {
        return Err(format!("kafka.properties.{name} cannot be set: {EXACTLY_ONCE}"));
    }
    let is_among = |values: &[&str]| values.iter().any(|safe| safe.eq_ignore_ascii_case(value.trim()));
    match RESTRICTED.iter().find(|(restricted, values, _)| *restricted == known && !is_among(values)) {
        Some((_, _, harm)) => {
            Err(format!("kafka.properties.{name} cannot have this value: {harm}. Remove it"))
        }
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_harmful_property_is_refused_under_each_of_its_names() {
        for (name, value) in [
            ("topic.request.required.acks", "1"),
            ("topic.auto.commit.enable", "true"),
            ("partitioner", "random"),
            ("topic.partitioner", "random"),
            ("api.version.request", "false"),
            ("test.mock.num.brokers", "3"),
            ("topic.blacklist", ".*-state"),
        ] {
            assert!(check(name, value).is_err_and(|error| error.contains(name)), "{name}");
        }
        for (name, value) in [("partitioner", "fnv1a"), ("api.version.request", "True"), ("linger.ms", "5")] {
            assert_eq!(check(name, value), Ok(()));
        }
    }

    #[test]
    fn aliases_share_one_name() {
        let names = ["topic.compression.type", "queue.buffering.max.ms", "topic.metadata.refresh.sparse"];
        assert_eq!(names.map(canonical_property), ["compression.codec", "linger.ms", names[2]]);
    }
}
