//! The page's queries about single keys: all that is kept of one, and the thinned charts of a problem's series.

use std::collections::{BTreeMap, HashSet};
use std::ops::RangeInclusive;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::excerpts::{ExcerptCause, MAX_EXCERPTS};
use super::{Board, LockedHistory};
use crate::web::point::{self, ChartPoint};
use crate::web::thin::thin;
use crate::web::views::{IncidentRow, KeyRow, key_hash};

/// The most points in one of a problem's charts. A phone is not many more pixels wide.
const OUTLINE_POINTS: usize = 300;

/// All that is remembered of one key in one ledger.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct KeyDetail {
    /// The key's present state. Absent if only incidents of the key are remembered.
    pub summary: Option<KeyRow>,
    pub incidents: Vec<IncidentRow>,
    /// From this `seq` on no point is missing.
    pub complete_from: Option<u64>,
    pub points: Vec<ChartPoint>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Outlines {
    pub charts: Vec<Outline>,
}

/// A thinned chart of one key.
#[derive(Debug, Serialize, Deserialize)]
pub struct Outline {
    pub summary: KeyRow,
    pub points: Vec<ChartPoint>,
}

impl Board {
    /// What is kept of the key in `ledger`, or else in its present one. Asking starts a trace if the key has none.
    pub fn key(&self, key: &str, ledger: Option<u64>) -> Option<KeyDetail> {
        let (partitions, hash, mut detail) = (self.histories(), key_hash(key), KeyDetail::default());
        let places =
            partitions.iter().flat_map(|one| one.slots_of(&[hash]).into_iter().map(move |slot| (one, slot)));
        for (partition, slot) in places {
            let (mut history, at) = (partition.write(), slot as usize);
            let row = history.row(at);
            // An incident keeps the ledger that it opened in.
            let ledgers = [Some(row.ledger), history.open.get(&slot).map(|open| open.opened.ledger)];
            if row.key == key && (ledger.is_none() || ledgers.contains(&ledger)) {
                history.want(slot);
                detail.points.extend(history.points_of(at));
                detail.incidents.extend(history.open.get(&slot).map(|open| open.row()));
                detail.summary = Some(row);
                break;
            }
        }
        let ledger = ledger.or(detail.summary.as_ref().map(|summary| summary.ledger))?;
        for partition in &partitions {
            let history = partition.read();
            detail.points.extend(history.excerpted(hash, ledger));
            for kept in history
                .incidents
                .iter()
                .rev()
                .filter(|kept| kept.key == key && u64::from(kept.ledger) == ledger)
            {
                detail.points.extend(kept.incident.landmarks());
                detail.incidents.extend((!history.is_open(kept)).then(|| kept.row()));
            }
        }
        KeyDetail::merge(vec![Some(detail)])
    }

    /// The charts of the keys with these hashes. Each has its points in a span of event time, and one more on each
    /// side.
    pub fn outlines(&self, keys: &[u64], span: RangeInclusive<i64>) -> Outlines {
        let mut charts = Vec::new();
        for partition in self.histories() {
            for slot in partition.slots_of(keys) {
                let history = partition.read();
                let (summary, points) =
                    (history.row(slot as usize), history.points_of(slot as usize).collect());
                drop(history);
                let all = point::merge(points);
                let first = all
                    .iter()
                    .position(|point| point.time.millis() >= Some(*span.start()))
                    .unwrap_or(all.len());
                let last = all
                    .iter()
                    .rposition(|point| point.time.millis() <= Some(*span.end()))
                    .map_or(0, |last| last + 1);
                let wanted = all.get(first.saturating_sub(1)..all.len().min(last + 1)).unwrap_or_default();
                let mut points = wanted.iter().map(|point| point.outline()).collect();
                thin(&mut points, OUTLINE_POINTS);
                charts.push(Outline { summary, points: point::merge(points) });
            }
        }
        Outlines { charts }
    }

    /// Sets which keys' charts are kept for open problems, by their hashes. Earlier keys have priority.
    pub fn keep_charts_of(&self, keys: &[u64]) {
        let partitions = self.histories();
        for partition in &partitions {
            let mut slots = partition.slots_of(keys);
            slots.truncate(MAX_EXCERPTS[ExcerptCause::Problem as usize].div_ceil(partitions.len()));
            partition.write().mark_suspects(&slots);
        }
    }
}

impl LockedHistory {
    /// The slots of those keys that are held here, in the order of their `hashes`.
    fn slots_of(&self, hashes: &[u64]) -> Vec<u32> {
        let (mut wanted, mut found) = (HashMap::<u32, Vec<usize>>::default(), BTreeMap::new());
        hashes
            .iter()
            .enumerate()
            .for_each(|(place, &hash)| wanted.entry(hash as u32).or_default().push(place));
        if wanted.is_empty() {
            return Vec::new();
        }
        self.scan(|history, slots| {
            for slot in slots {
                let Some(places) = wanted.get(&history.hashes[slot]) else { continue };
                let hash = Some(key_hash(&history.names[slot])).filter(|_| history.summaries[slot].is_held);
                found.extend(
                    places
                        .iter()
                        .find(|&&place| Some(hashes[place]) == hash)
                        .map(|&place| (place, slot as u32)),
                );
            }
        });
        found.into_values().collect()
    }
}

impl KeyDetail {
    /// Drops the brief points, since a program that asks one instance counts on whole ones.
    pub fn whole(mut self) -> Self {
        self.points.retain(|point| !point.is_brief);
        self
    }

    /// Merges the instances' answers. The one that has come furthest with the key gives its summary, and the others add
    /// their points and past incidents.
    pub fn merge(parts: Vec<Option<Self>>) -> Option<Self> {
        let standing = |part: &Self| part.summary.as_ref().map(|row| (row.ledger, row.seq));
        let mut parts = Vec::from_iter(parts.into_iter().flatten());
        parts.sort_by_key(standing);
        let mut all = parts.pop()?;
        let ledger = standing(&all).map(|(ledger, _)| ledger);
        for part in
            parts.into_iter().filter(|part| standing(part).is_none_or(|(theirs, _)| Some(theirs) == ledger))
        {
            let known: HashSet<_> = all.incidents.iter().map(IncidentRow::name).collect();
            all.incidents.extend(
                part.incidents.into_iter().filter(|row| !row.ongoing && !known.contains(&row.name())),
            );
            all.points.extend(part.points);
        }
        all.points = point::merge(all.points);
        let mut next = all.summary.as_ref().map(|row| row.seq + 1);
        let unbroken =
            all.points.iter().rev().take_while(|point| next.replace(point.seq) == Some(point.seq + 1));
        all.complete_from = unbroken.last().map(|point| point.seq);
        (all.summary.is_some() || !all.incidents.is_empty()).then_some(all)
    }
}

impl Outlines {
    pub fn merge(parts: Vec<Self>) -> Self {
        let mut charts: Vec<_> = parts.into_iter().flat_map(|part| part.charts).collect();
        charts.sort_by_key(|chart| {
            (chart.summary.key.clone(), std::cmp::Reverse((chart.summary.ledger, chart.summary.seq)))
        });
        charts.dedup_by(|copy, kept| copy.summary.key == kept.summary.key);
        Self { charts }
    }
}
