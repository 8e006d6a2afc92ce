//! Gathers open incidents that began together by the labels that they share, so that one cause reads as one thing.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::BTreeSet;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::queries::MatchingRows;
use crate::engine::Incident;
use crate::web::views::IncidentRow;

/// A wave is incidents that began together: each within `GAP_MILLIS` of the one before, and `WAVE_MILLIS` of the first.
const GAP_MILLIS: i64 = 5 * 60_000;
const WAVE_MILLIS: i64 = 30 * 60_000;
/// How many of the commonest traits are tried for each group.
const CANDIDATES: usize = 32;
/// The most groups that a wave is split into by their traits.
const GROUPS_A_WAVE: usize = 30;
/// Incidents that share nothing but their time are a group from this many on.
const COINCIDENCE: usize = 10;
const LISTED: usize = 100;

/// What incidents may have in common.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
enum Trait {
    Metric(String),
    /// A part of a key, such as `latency` in `web-17/latency`, is a label with no name.
    Label(Option<String>, String),
}

/// An open incident, with the traits that it is grouped by.
#[derive(Serialize, Deserialize)]
pub struct GroupedIncident {
    traits: BTreeSet<Trait>,
    direction: Option<Cow<'static, str>>,
    pub row: IncidentRow,
}

#[derive(Debug, Serialize)]
pub struct IncidentGroup {
    pub kind: Cow<'static, str>,
    /// These three are what all its incidents have in common.
    pub direction: Option<Cow<'static, str>>,
    pub metric: Option<String>,
    pub shared: Vec<(Option<String>, String)>,
    pub start: Option<i64>,
    pub incidents: usize,
    /// The earliest incidents, up to `LISTED`.
    pub rows: Vec<IncidentRow>,
}

impl GroupedIncident {
    pub fn new(incident: &Incident, row: IncidentRow) -> Self {
        let labels = incident.label_list().unwrap_or_default();
        let is_labelled = |part: &&str| labels.iter().any(|(_, value)| value == part);
        let mut traits: BTreeSet<_> = match incident.metric() {
            Some(metric) => [Trait::Metric(metric.into())].into(),
            None => incident
                .key
                .split('/')
                .filter(|part| !is_labelled(part))
                .map(|part| Trait::Label(None, part.into()))
                .collect(),
        };
        traits.extend(labels.into_iter().map(|(name, value)| Trait::Label(Some(name.into()), value.into())));
        Self { traits, direction: incident.direction().map(Into::into), row }
    }
}

/// Groups the incidents. The largest groups come first, and then the latest.
pub fn gather(
    MatchingRows { rows: mut members, left_out, .. }: MatchingRows<GroupedIncident>,
    limit: usize,
) -> MatchingRows<IncidentGroup> {
    members.sort_by(|one, other| {
        (&one.row.kind, one.row.start, &one.row.key).cmp(&(&other.row.kind, other.row.start, &other.row.key))
    });
    let (mut groups, mut wave) = (Vec::new(), Vec::<GroupedIncident>::new());
    for member in members {
        let is_within = |other: &GroupedIncident, millis| {
            other.row.kind == member.row.kind
                && member.row.start.unwrap_or(0) - other.row.start.unwrap_or(0) <= millis
        };
        if wave
            .first()
            .zip(wave.last())
            .is_some_and(|(first, last)| !is_within(first, WAVE_MILLIS) || !is_within(last, GAP_MILLIS))
        {
            split(std::mem::take(&mut wave), &mut groups);
        }
        wave.push(member);
    }
    split(wave, &mut groups);
    groups.sort_by_key(|group| Reverse((group.incidents, group.start)));
    let matches = groups.len();
    groups.truncate(limit);
    MatchingRows { matches, rows: groups, left_out }
}

/// Splits a wave into groups that each share a trait.
fn split(mut wave: Vec<GroupedIncident>, groups: &mut Vec<IncidentGroup>) {
    for _ in 0..GROUPS_A_WAVE {
        let Some(cause) = likeliest_cause(&wave) else { break };
        groups
            .push(IncidentGroup::of(wave.extract_if(.., |member| member.traits.contains(&cause)).collect()));
    }
    if wave.len() >= COINCIDENCE {
        groups.push(IncidentGroup::of(wave));
    } else {
        groups.extend(wave.into_iter().map(|member| IncidentGroup::of(vec![member])));
    }
}

/// The trait whose incidents are many and have much in common. So `env=prod` alone does not swallow a real cause.
fn likeliest_cause(wave: &[GroupedIncident]) -> Option<Trait> {
    let mut bearers = HashMap::<&Trait, Vec<&GroupedIncident>>::default();
    for member in wave {
        member.traits.iter().for_each(|one| bearers.entry(one).or_default().push(member));
    }
    let mut commonest: Vec<_> = bearers.into_iter().filter(|(_, members)| members.len() > 1).collect();
    commonest.sort_by_key(|(one, members)| (Reverse(members.len()), *one));
    let weighed = commonest
        .iter()
        .take(CANDIDATES)
        .map(|(one, members)| (Reverse(members.len() * shared_by(members.iter().copied()).count()), *one));
    weighed.min().map(|(_, one)| one.clone())
}

fn shared_by<'a>(
    mut members: impl Iterator<Item = &'a GroupedIncident> + Clone,
) -> impl Iterator<Item = &'a Trait> {
    let first = members.next().into_iter().flat_map(|first| &first.traits);
    first.filter(move |one| members.clone().all(|member| member.traits.contains(one)))
}

impl IncidentGroup {
    /// The group of these incidents. There must be at least one, and the earliest must be first.
    fn of(members: Vec<GroupedIncident>) -> Self {
        let (first, mut metric, mut shared) = (&members[0], None, Vec::new());
        for one in shared_by(members.iter()).cloned() {
            match one {
                Trait::Metric(name) => metric = Some(name),
                Trait::Label(name, value) => shared.push((name, value)),
            }
        }
        Self {
            kind: first.row.kind.clone(),
            direction: first
                .direction
                .clone()
                .filter(|_| members.iter().all(|other| other.direction == first.direction)),
            metric,
            shared,
            start: first.row.start,
            incidents: members.len(),
            rows: members.into_iter().take(LISTED).map(|member| member.row).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Engine, Event, Evidence, Settings, web};

    #[test]
    fn a_cause_is_one_group_and_a_label_that_all_have_does_not_swallow_it() {
        let mut engine = Engine::new(&Settings::default());
        let mut flag = |key: String, zone: &'static str, minute: i64| {
            let labels = Some(vec![("env".into(), "prod".into()), ("zone".into(), zone.into())]);
            engine
                .decide(&Event { labels, ..Event::new(key, Evidence::Z(9.0)).at(60_000 * minute) })
                .unwrap();
        };
        (0..45).for_each(|host| flag(format!("web-{host}/latency"), "b", host % 4));
        flag("db-1/disk".into(), "a", 2);
        flag("web-99/latency".into(), "b", 12);
        let member = |one: Incident| {
            GroupedIncident::new(&one, web::incident::RememberedIncident::of(&one).row(&one.key, 0, true))
        };
        let groups = gather(
            MatchingRows { matches: 0, rows: engine.open_incidents().map(member).collect(), left_out: 0 },
            9,
        )
        .rows;
        assert_eq!(Vec::from_iter(groups.iter().map(|group| group.incidents)), [45, 1, 1]);
        let shared = Vec::from_iter(groups[0].shared.iter().map(|(_, value)| value.as_str()));
        assert_eq!((shared, groups[0].direction.as_deref()), (vec!["latency", "prod", "b"], Some("up")));
    }
}
