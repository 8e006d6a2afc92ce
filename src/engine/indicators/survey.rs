//! What the indicators match in some events, for `sast check` and a replay to tell the user.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::contribution::Contribution;
use super::selector::Selector;
use crate::engine::Event;
use crate::promql::Leaf;
use crate::settings::{Indicator, Indicators, name_in, presets};

const NEAREST_NAMES: usize = 3;
/// The most metric names that are kept.
const MAX_NAMES: usize = 100_000;

pub struct Survey {
    /// The deployment's indicators, and then each preset that it lacks.
    lists: Vec<(Arc<Indicators>, Selector)>,
    found: HashMap<u64, IndicatorMatches>,
    names: BTreeSet<String>,
}

#[derive(Default)]
struct IndicatorMatches {
    /// For each series, its two latest times.
    series: HashMap<(u64, Option<u64>), [Option<i64>; 2]>,
    groups: HashSet<String>,
    leaves: BTreeSet<u8>,
}

/// A sentence, and whether it is a warning.
pub type Remark = (String, bool);

impl Survey {
    pub fn new(indicators: &Arc<Indicators>) -> Self {
        let is_unused = |name: &&str| indicators.list.iter().all(|one| one.preset != Some(*name));
        let unused =
            presets::names().into_iter().filter(is_unused).flat_map(|name| indicators.of_preset(name));
        let lists = [Arc::clone(indicators)].into_iter().chain(unused.map(Arc::new));
        let lists = lists.map(|list| (Arc::clone(&list), Selector::new(&list))).collect();
        Self { lists, found: HashMap::default(), names: BTreeSet::new() }
    }

    pub fn observe(&mut self, event: &Event<'_>) {
        let name = event.series().map_or(name_in(&event.key), |series| series.name());
        if !self.names.contains(name) && self.names.len() < MAX_NAMES {
            self.names.insert(name.to_owned());
        }
        if let Some(stem) = name.strip_suffix(".count").filter(|_| self.names.len() < MAX_NAMES)
            && let Some(whole) = event.point.as_ref().and_then(|point| point.histogram.as_ref())
        {
            self.names.extend(whole.sum.map(|_| format!("{stem}.sum")));
            self.names.extend(whole.buckets.as_ref().map(|_| format!("{stem}.bucket")));
        }
        for (_, selector) in &mut self.lists {
            selector.select(event, |one| {
                let found = self.found.entry(u64::from_le_bytes(one.group.indicator)).or_default();
                let [latest, before] =
                    found.series.entry((one.series, super::cells::bucket_of(&one.cell))).or_default();
                let time = Some(one.report.time);
                if time != *latest {
                    (*latest, *before) = (time.max(*latest), time.min(*latest).max(*before));
                }
                found.leaves.insert(one.cell.leaf);
                if !found.groups.contains(one.group.key) {
                    found.groups.insert(one.group.key.to_owned());
                }
            });
        }
    }

    /// Whether a contribution is of a selector that has matched nothing so far.
    pub fn is_news(&self, contribution: &Contribution<'_>) -> bool {
        let found = self.found.get(&u64::from_le_bytes(contribution.group.indicator));
        found.is_none_or(|found| !found.leaves.contains(&contribution.cell.leaf))
    }

    pub fn remarks(&self) -> Vec<Remark> {
        let (own, mut remarks) = (&self.lists[0].0, Vec::new());
        for indicator in &own.list {
            match self.found.get(&indicator.id) {
                Some(found) => remarks.extend(self.of_match(own, indicator, found)),
                None if indicator.preset.is_some() => {}
                None => {
                    let advice = self.advice(&indicator.expression.leaves[0]);
                    remarks.push((
                        format!("the indicator {} matches no series; {advice}", indicator.name),
                        true,
                    ));
                }
            }
            if self.names.contains(&indicator.name) {
                remarks.push((format!("the input has series named {}, which are not decided, since an indicator has that name", indicator.name), true));
            }
        }
        for preset in presets::names() {
            let all =
                self.lists.iter().flat_map(|(list, _)| &list.list).filter(|one| one.preset == Some(preset));
            let (matching, idle): (Vec<_>, Vec<_>) = all.partition(|one| self.found.contains_key(&one.id));
            let is_used = own.list.iter().any(|one| one.preset == Some(preset));
            let names =
                |list: &[&Indicator]| list.iter().map(|one| one.name.as_str()).collect::<Vec<_>>().join(", ");
            remarks.extend(match (is_used, matching.is_empty()) {
                (true, true) => Some((format!("the preset {preset} matches no series; `sast presets {preset}` shows what it looks for"), true)),
                (true, false) => Some((format!("of the preset {preset}, these are for other conventions, and match 0 series: {}", names(&idle)), false)),
                (false, false) => Some((format!("the preset {preset} would match, with {}; add \"{preset}\" to indicators.presets", names(&matching)), false)),
                (false, true) => None,
            });
        }
        remarks
    }

    /// The remarks on an indicator that matches some series.
    fn of_match(&self, all: &Indicators, indicator: &Indicator, found: &IndicatorMatches) -> Vec<Remark> {
        let (name, series, groups) = (&indicator.name, found.series.len(), found.groups.len());
        let mut remarks =
            vec![(format!("the indicator {name} matches {series} series in {groups} group(s)"), false)];
        let mut steps =
            Vec::from_iter(found.series.values().filter_map(|&[latest, before]| Some(latest? - before?)));
        steps.sort_unstable();
        let shortest = indicator.expression.leaves.iter().filter_map(|leaf| Some(leaf.window?.millis)).min();
        if let Some((&step, range)) =
            steps.get(steps.len() / 2).zip(shortest).filter(|&(step, range)| 19 * step > 10 * range)
        {
            let remedy = if indicator.preset.is_some() { "raise indicators.step" } else { "widen the range" };
            let [step, range] = [step, range].map(|millis| millis as f64 / 1000.0);
            remarks.push((format!("the series of {name} come every {step} s, so its range of {range} s often lacks the two samples that a rate needs; {remedy}"), true));
        }
        if groups > all.max_groups {
            remarks.push((
                format!("{name} has more groups than indicators.max_groups allows in one partition"),
                true,
            ));
        }
        // A label's value may be yet to come, as that of a first error is. A name that nothing has is likelier a slip.
        let leaves =
            (0..).zip(&indicator.expression.leaves).filter(|(place, _)| !found.leaves.contains(place));
        for (place, leaf) in
            leaves.filter(|(_, leaf)| indicator.preset.is_none() && self.named_by(leaf).is_none())
        {
            remarks.push((
                format!(
                    "selector {} of the indicator {name} matches no series; {}",
                    place + 1,
                    self.advice(leaf)
                ),
                true,
            ));
        }
        remarks
    }

    fn named_by(&self, leaf: &Leaf) -> Option<&String> {
        self.names.iter().find(|name| leaf.names.iter().all(|matcher| matcher.is_match(name)))
    }

    /// Says why a selector matches nothing: the labels that are lacking, or the nearest names.
    fn advice(&self, leaf: &Leaf) -> String {
        if let Some(name) = self.named_by(leaf) {
            let mut wanted = Vec::from_iter(leaf.labels.iter().map(ToString::to_string));
            wanted.extend(leaf.is_of_buckets.then(|| "a label le".into()));
            let wanted = if wanted.is_empty() { "a raw value and a time".into() } else { wanted.join(", ") };
            return format!("there are series named {name}, but none with {wanted}");
        }
        let plain = |name: &str| name[..name.floor_char_boundary(200)].replace('.', "_").to_lowercase();
        let wanted = plain(leaf.names.first().map_or("", |matcher| &matcher.value));
        let mut names = Vec::from_iter(
            self.names.iter().map(|name| (strsim::levenshtein(&plain(name), &wanted), name.as_str())),
        );
        names.sort_unstable();
        match Vec::from_iter(names.into_iter().take(NEAREST_NAMES).map(|(_, name)| name)).join(", ") {
            nearest if nearest.is_empty() => "there were no series at all".into(),
            nearest => format!("the nearest names are {nearest}"),
        }
    }
}
