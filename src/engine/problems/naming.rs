//! Finds a series' entity by `problem.by`, and its scope by `problem.within`.

use xxhash_rust::xxh3::xxh3_64;

use crate::engine::{Label, Labels, Series, Shape};
use crate::settings::{ProblemGrouping, name_in};
use crate::stored::current::problems::ScopeLabels;

/// The usual names of a service, best first.
const SERVICES: [&str; 8] = [
    "service",
    "service.name",
    "service_name",
    "app",
    "application",
    "destination_canonical_service",
    "destination_service_name",
    "envoy_cluster_name",
];
const HOSTS: [&str; 7] = ["host.name", "host_name", "host", "hostname", "k8s.node.name", "node", "instance"];
/// Prometheus's `job` label. It names a service, unless the series is an exporter's metric about a host.
const JOB: &str = "job";
const HOST_METRICS: [&str; 4] = ["node_", "windows_", "system.", "system_"];
/// The longest name or value. A longer one is cut, and ends in a hash of the whole.
const MAX_VALUE_BYTES: usize = 256;

/// The series' entity, and whether that is a host.
pub fn entity(
    grouping: &ProblemGrouping,
    key: &str,
    is_indicator: bool,
    labels: &[Label<'_>],
) -> Option<(String, bool)> {
    let named = |name: &str| Some((bounded(value_of(labels, name)?), HOSTS.contains(&name)));
    if let Some(names) = &grouping.by {
        return names.iter().find_map(|name| named(name));
    }
    // An indicator keeps a host's label only if it is about that host.
    let name = name_in(key);
    let is_of_host = is_indicator || name == "up" || HOST_METRICS.iter().any(|start| name.starts_with(start));
    let job = (!is_of_host).then_some(JOB);
    SERVICES.into_iter().chain(job).chain(HOSTS).chain([JOB]).find_map(named)
}

pub fn scope(grouping: &ProblemGrouping, labels: &[Label<'_>]) -> ScopeLabels {
    grouping.within.iter().filter_map(|name| Some((name.clone(), bounded(value_of(labels, name)?)))).collect()
}

/// Whether a label names a series' service or host, rather than telling one entity's series apart.
pub fn is_owner_label(name: &str) -> bool {
    name == JOB || SERVICES.contains(&name) || HOSTS.contains(&name)
}

/// The labels of a key that is spelt as a series, such as a column's name.
pub fn labels_in(key: &str) -> Labels<'_> {
    let shape = Shape::of_stored(key, name_in(key).len().try_into().unwrap_or(u16::MAX));
    Series::new(key, &shape).label_list()
}

/// The text, cut to `MAX_VALUE_BYTES`.
pub fn bounded(text: &str) -> String {
    if text.len() <= MAX_VALUE_BYTES {
        return text.into();
    }
    format!("{}~{:016x}", &text[..text.floor_char_boundary(MAX_VALUE_BYTES - 17)], xxh3_64(text.as_bytes()))
}

fn value_of<'a>(labels: &'a [Label<'_>], name: &str) -> Option<&'a str> {
    labels.iter().find(|(known, value)| known == name && !value.is_empty()).map(|(_, value)| &**value)
}
