//! What the routes ask of the histories, and how the answers of several instances become one.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashSet};
use std::ops::Range;

use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

use super::groups::GroupedIncident;
use super::history::{Open, PartitionHistory, Remembered};
use super::{Board, LockedHistory};
use crate::web::search::Search;
use crate::web::views::{IncidentRow, KeyRow};

/// A search releases a partition's lock after this many keys, so that a commit waits well under a millisecond.
const KEYS_AT_A_TIME: usize = 4096;
/// Only the latest open incidents are grouped, so that a page stays cheap in a vast outage.
const GROUPED_INCIDENTS: usize = 10_000;

/// The first rows that match a search, and how many match in all.
#[derive(Debug, Serialize, Deserialize)]
pub struct MatchingRows<T> {
    pub matches: usize,
    pub rows: Vec<T>,
    /// What could not be looked at: incidents that are no longer remembered, or are too many to group.
    #[serde(default)]
    pub left_out: usize,
}

/// A key's sort order in a search: alarming keys first, then misfits, then those with the most discoveries.
type Rank = Reverse<(bool, bool, u32)>;

impl Board {
    pub fn keys(&self, search: &str, limit: usize) -> MatchingRows<KeyRow> {
        let (partitions, search) = (self.histories(), Search::new(search));
        let (mut matches, mut best) = (0, BinaryHeap::<(Rank, SmolStr, usize, usize)>::new());
        for (number, partition) in partitions.iter().enumerate() {
            partition.scan(|history, slots| {
                for slot in slots {
                    let (summary, name) = (&history.summaries[slot], &history.names[slot]);
                    if !summary.is_held || !search.finds(name, history.labels_of(slot)) {
                        continue;
                    }
                    matches += 1;
                    let rank = Reverse((summary.is_alarming(), summary.null_misfits, summary.discoveries));
                    if best.len() < limit
                        || best.peek().is_some_and(|worst| (rank, name) < (worst.0, &worst.1))
                    {
                        best.push((rank, name.clone(), number, slot));
                    }
                    if best.len() > limit {
                        best.pop();
                    }
                }
            });
        }
        let row = |(_, _, number, slot): (Rank, SmolStr, usize, usize)| partitions[number].read().row(slot);
        MatchingRows { matches, rows: best.into_sorted_vec().into_iter().map(row).collect(), left_out: 0 }
    }

    /// The incidents that match a search. The open ones come first, then the latest.
    pub fn incidents(&self, search: &str, limit: usize) -> MatchingRows<IncidentRow> {
        let (search, mut matches, mut left_out, mut found) = (Search::new(search), 0, 0, Vec::new());
        for partition in self.histories() {
            let history = partition.read();
            let (count, open) = history.latest_open(&search, limit);
            found.extend(open.map(|open| (open.began, open.row())));
            let is_wanted =
                |kept: &&Remembered| !history.is_open(kept) && search.finds(&kept.key, &kept.labels);
            let past = Vec::from_iter(history.incidents.iter().filter(is_wanted));
            (matches, left_out) = (matches + count + past.len(), left_out + history.incidents_forgotten);
            found.extend(past.into_iter().map(|kept| (kept.began, kept.row())));
        }
        found.sort_by_key(|(began, row)| Reverse((row.ongoing, *began, row.start, row.incident)));
        MatchingRows { matches, rows: found.into_iter().take(limit).map(|(_, row)| row).collect(), left_out }
    }

    /// The latest open incidents, to be grouped.
    pub fn members(&self, search: &str) -> MatchingRows<GroupedIncident> {
        let (search, mut all) =
            (Search::new(search), MatchingRows { matches: 0, rows: Vec::new(), left_out: 0 });
        for partition in self.histories() {
            let history = partition.read();
            let (count, latest) = history.latest_open(&search, GROUPED_INCIDENTS);
            let latest = Vec::from_iter(latest.map(|one| (one.opened.clone(), one.row())));
            drop(history);
            all.rows.extend(latest.into_iter().map(|(incident, row)| GroupedIncident::new(&incident, row)));
            all.matches += count;
            all = MatchingRows::<GroupedIncident>::merge(vec![all]);
        }
        all
    }
}

impl<T> MatchingRows<T> {
    /// Concatenates the instances' rows. A row that two give, as while its partition moves, counts once.
    fn pool<Name: Eq + std::hash::Hash>(parts: Vec<Self>, name: impl Fn(&T) -> Name) -> Self {
        let (mut all, mut seen) = (Self { matches: 0, rows: Vec::new(), left_out: 0 }, HashSet::new());
        for mut part in parts {
            let copies = part.rows.extract_if(.., |row| seen.contains(&name(row))).count();
            seen.extend(part.rows.iter().map(&name));
            all.rows.extend(part.rows);
            all.matches += part.matches.saturating_sub(copies);
            all.left_out += part.left_out;
        }
        all
    }
}

impl MatchingRows<KeyRow> {
    pub fn merge(parts: Vec<Self>, limit: usize) -> Self {
        let mut all = Self::pool(parts, |row| row.key.clone());
        all.rows
            .sort_by_key(|row| (Reverse((row.alarming, row.null_misfits, row.discoveries)), row.key.clone()));
        all.rows.truncate(limit);
        all
    }
}

impl MatchingRows<IncidentRow> {
    pub fn merge(parts: Vec<Self>, limit: usize) -> Self {
        // A single instance's rows are already in the order in which they opened.
        let are_several = parts.len() > 1;
        let mut all = Self::pool(parts, IncidentRow::name);
        if are_several {
            all.rows.sort_by_key(|row| (Reverse((row.ongoing, row.start, row.incident)), row.key.clone()));
        }
        all.rows.truncate(limit);
        all
    }
}

impl MatchingRows<GroupedIncident> {
    pub fn merge(mut parts: Vec<Self>) -> Self {
        let mut all =
            if parts.len() == 1 { parts.remove(0) } else { Self::pool(parts, |one| one.row.name()) };
        if all.rows.len() > GROUPED_INCIDENTS {
            all.rows.select_nth_unstable_by(GROUPED_INCIDENTS, |one, other| {
                (other.row.start, &one.row.key).cmp(&(one.row.start, &other.row.key))
            });
            all.rows.truncate(GROUPED_INCIDENTS);
        }
        Self { left_out: all.matches.saturating_sub(all.rows.len()), ..all }
    }
}

impl LockedHistory {
    /// Visits all slots in batches, and releases the lock between them.
    pub(super) fn scan(&self, mut visit: impl FnMut(&PartitionHistory, Range<usize>)) {
        // Slots are never taken away, so this many stay valid.
        let slots = self.read().summaries.len();
        for first in (0..slots).step_by(KEYS_AT_A_TIME) {
            visit(&self.read(), first..slots.min(first + KEYS_AT_A_TIME));
        }
    }
}

impl PartitionHistory {
    pub(super) fn row(&self, slot: usize) -> KeyRow {
        let summary = &self.summaries[slot];
        KeyRow {
            key: self.names[slot].as_str().into(),
            ledger: summary.ledger.into(),
            seq: summary.seq,
            timestamp: summary.time.millis(),
            discoveries: summary.discoveries.into(),
            estimated_fdr: Some(summary.estimated_fdr).filter(|fdr| !fdr.is_nan()),
            alarming: summary.is_alarming(),
            warming_up: summary.is_warming_up,
            null_misfits: summary.null_misfits,
        }
    }

    /// How many open incidents match, and the latest of them.
    fn latest_open(&self, search: &Search, limit: usize) -> (usize, impl Iterator<Item = &Open>) {
        let is_wanted =
            |open: &&Open| search.finds(&open.opened.key, self.labels_of(open.opened.slot as usize));
        let mut found: Vec<_> = self.open.values().filter(is_wanted).collect();
        if limit < found.len() {
            found.select_nth_unstable_by_key(limit, |open| Reverse((open.began, open.opened.started)));
        }
        (found.len(), found.into_iter().take(limit))
    }
}

impl Open {
    pub(super) fn row(&self) -> IncidentRow {
        self.incident.row(&self.opened.key, self.opened.ledger, true)
    }
}

impl Remembered {
    pub(super) fn row(&self) -> IncidentRow {
        self.incident.row(&self.key, self.ledger.into(), false)
    }
}
