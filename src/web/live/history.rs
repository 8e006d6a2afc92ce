//! One partition's committed past: a summary of every key, and its open and latest incidents. `points` has the rest.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use compact_str::CompactString;
use smol_str::SmolStr;

use super::excerpts::{Allowance, Excerpts};
use super::gauges::GaugeReading;
use super::recents::Recents;
use super::summary::{Census, Decided, Summary};
use super::traces::Traces;
use crate::engine::{self, Engine, IncidentKind, KeyStanding};
use crate::settings::name_in;
use crate::web::incident::RememberedIncident;
use crate::web::views::{key_hash, label_text};

/// The most incidents remembered in the whole instance, shared equally among its partitions.
pub const MAX_INCIDENTS: usize = 1000;

/// A partition's decisions since the last commit.
#[derive(Default)]
pub struct UncommittedDecisions {
    pub decided: Vec<Decided>,
    /// The key of each decision with `seq` 1.
    pub names: Vec<SmolStr>,
    /// The labels of keys whose events have their own, each after so many of `decided`.
    pub labels: Vec<(usize, SmolStr)>,
    /// The incident of each discovery, and the event's id if it began it.
    pub incidents: Vec<(u64, Option<CompactString>)>,
    /// The incidents that opened or closed, each after so many of `decided`.
    pub turns: Vec<(usize, engine::Incident)>,
}

pub struct PartitionHistory {
    /// The summaries, names, hashes and labels are each by slot. They are apart, since an event touches only the first.
    pub summaries: Vec<Summary>,
    pub names: Vec<SmolStr>,
    /// The lower half of each name's hash, by which a key is found.
    pub hashes: Vec<u32>,
    /// The labels that are no part of a key's name. The list ends with the last key that has any.
    labels: Vec<SmolStr>,
    indicators: Arc<HashSet<String>>,
    pub has_problems: bool,
    /// The partitions among which the instance's bounds are shared.
    pub sharers: usize,
    /// Whether there have been more keys than traces.
    pub is_crowded: bool,
    pub traces: Traces,
    /// The recent points of ordinary keys, and those of indicators.
    pub recents: [Recents; 2],
    /// By slot, the latest point of each indicator's group.
    pub readings: HashMap<u32, GaugeReading>,
    pub excerpts: Excerpts,
    pub allowance: Allowance,
    /// The open incidents, by slot. All are kept, however many.
    pub open: BTreeMap<u32, Open>,
    pub incidents: VecDeque<Remembered>,
    /// How many incidents have left the front of `incidents`, modulo 2^32, and how many of those had closed.
    incidents_dropped: u32,
    pub incidents_forgotten: usize,
    pub census: Census,
}

/// An open incident.
pub struct Open {
    /// As it opened, or as it was restored.
    pub opened: engine::Incident,
    pub began: Instant,
    pub incident: RememberedIncident,
}

/// One of the partition's latest incidents, open or closed.
pub struct Remembered {
    pub key: CompactString,
    pub labels: SmolStr,
    pub slot: u32,
    pub ledger: u32,
    pub began: Instant,
    pub incident: RememberedIncident,
}

impl PartitionHistory {
    pub fn new(indicators: Arc<HashSet<String>>, has_problems: bool, now: Instant) -> Self {
        Self {
            summaries: Vec::new(),
            names: Vec::new(),
            hashes: Vec::new(),
            labels: Vec::new(),
            indicators,
            has_problems,
            sharers: 1,
            is_crowded: false,
            traces: Traces::default(),
            recents: Default::default(),
            readings: HashMap::new(),
            excerpts: Excerpts::default(),
            allowance: Allowance::new(now),
            open: BTreeMap::new(),
            incidents: VecDeque::new(),
            incidents_dropped: 0,
            incidents_forgotten: 0,
            census: Census::default(),
        }
    }

    /// Takes in a committed batch, and leaves it empty. The bounds are shared among `sharers` partitions.
    pub fn enter(&mut self, batch: &mut UncommittedDecisions, sharers: usize, now: Instant) {
        self.share_with(sharers, self.summaries.len() + batch.names.len());
        self.allowance.earn(batch.decided.len(), now);
        let incident_limit = (MAX_INCIDENTS / sharers).max(1);
        let (mut names, mut incidents) = (batch.names.drain(..), batch.incidents.drain(..));
        let (mut turns, mut labels) = (batch.turns.drain(..).peekable(), batch.labels.drain(..).peekable());
        for (position, decided) in batch.decided.iter().enumerate() {
            while let Some((_, turn)) = turns.next_if(|(after, _)| *after == position) {
                self.enter_turn(turn, now);
            }
            let slot = decided.slot as usize;
            if decided.point.seq == 1 || slot >= self.summaries.len() {
                self.open(slot, names.next().unwrap_or_default());
            }
            if let Some((_, labels)) = labels.next_if(|(after, _)| *after == position) {
                self.label(slot, labels);
            }
            let summary = &mut self.summaries[slot];
            if summary.is_changed_by(decided) {
                self.census.remove(summary);
                summary.follow(decided);
                self.census.add(summary);
            }
            if summary.is_indicator {
                self.readings.insert(decided.slot, GaugeReading::of(&decided.point, now));
            }
            self.keep_point(decided);
            (self.summaries[slot].seq, self.summaries[slot].time) = (decided.point.seq, decided.point.time);
            if decided.point.is_discovery()
                && let Some((number, id)) = incidents.next()
            {
                self.enter_discovery(decided, number, id, now);
                self.trim_incidents(incident_limit);
            }
        }
        turns.for_each(|(_, turn)| self.enter_turn(turn, now));
        self.trim_incidents(incident_limit);
        // The room that a burst needed is given back.
        let used = batch.decided.len();
        batch.decided.clear();
        if batch.decided.capacity() > 8 * used.max(1024) {
            batch.decided.shrink_to(2 * used);
        }
    }

    /// Matches the keys to the engine's. What is known of a key that has not moved on meanwhile stays.
    pub fn restore(&mut self, engine: &Engine, now: Instant) {
        self.summaries.iter_mut().for_each(|summary| (summary.is_held, summary.open) = (false, None));
        self.census = Census::default();
        for KeyStanding { slot, key, ledger, last_seen, verdict, is_warming_up, burst_left, .. } in
            engine.standings()
        {
            let decided = Decided::new(slot, ledger, &verdict, (last_seen > 0).then_some(last_seen));
            let slot = slot as usize;
            let known = self.summaries.get(slot).filter(|_| self.names[slot] == *key);
            if known.is_none_or(|known| (known.ledger, known.seq) != (decided.ledger, verdict.seq)) {
                self.open(slot, key.clone());
                let summary = &mut self.summaries[slot];
                summary.take_ledger(&decided);
                (summary.seq, summary.time) = (verdict.seq, decided.point.time);
                (summary.is_warming_up, summary.alarm_left) = (is_warming_up, burst_left);
            }
            (self.summaries[slot].is_held, self.names[slot]) = (true, key.clone());
            self.census.add(&self.summaries[slot]);
        }
        let mut known = std::mem::take(&mut self.open);
        for opened in engine.open_incidents() {
            let is_the_same = |open: &Open| {
                (&open.opened.key, open.opened.kind, open.opened.number)
                    == (&opened.key, opened.kind, opened.number)
            };
            let (slot, same) = (opened.slot, known.remove(&opened.slot).filter(is_the_same));
            self.enter_turn(opened, now);
            self.open.extend(same.map(|same| (slot, same)));
        }
    }

    /// Drops all but `kept` keys, the idlest first, as the engine has done: it tells only how many are left. A key that
    /// is wrongly dropped comes back with its next event.
    pub fn forget_all_but(&mut self, kept: usize) {
        let mut held: Vec<_> = self.summaries.iter_mut().filter(|summary| summary.is_held).collect();
        let Some(last) = held.len().checked_sub(kept + 1) else { return };
        held.select_nth_unstable_by_key(last, |summary| (summary.open.is_some(), summary.time));
        for summary in &mut held[..=last] {
            self.census.remove(summary);
            summary.is_held = false;
        }
    }

    pub fn labels_of(&self, slot: usize) -> &str {
        self.labels.get(slot).map_or("", SmolStr::as_str)
    }

    fn label(&mut self, slot: usize, labels: SmolStr) {
        self.labels.resize(self.labels.len().max(slot + 1), SmolStr::default());
        self.labels[slot] = labels;
    }

    /// Whether this remembered incident is still open.
    pub fn is_open(&self, kept: &Remembered) -> bool {
        self.open.get(&kept.slot).is_some_and(|open| kept.is(&open.opened))
    }

    /// Takes in an incident's opening or close.
    #[cold]
    fn enter_turn(&mut self, turn: engine::Incident, now: Instant) {
        let Some(summary) = self.summaries.get_mut(turn.slot as usize) else { return };
        self.census.remove(summary);
        summary.open = turn.outcome.is_none().then_some(turn.kind);
        if matches!(turn.outcome, Some(engine::Outcome::Silent | engine::Outcome::Forgotten)) {
            summary.alarm_left = 0;
        }
        self.census.add(summary);
        let position = summary.incident.wrapping_sub(self.incidents_dropped) as usize;
        self.mark_turn(turn.slot);
        if let Some(labels) = turn.label_list().filter(|_| turn.metric().is_none()) {
            self.label(turn.slot as usize, label_text(&labels).into());
        }
        let kept = self.incidents.get_mut(position).filter(|kept| kept.is(&turn));
        if turn.outcome.is_none() {
            let incident = kept.map_or_else(|| RememberedIncident::of(&turn), |kept| kept.incident.clone());
            return drop(self.open.insert(turn.slot, Open { opened: turn, began: now, incident }));
        }
        let Some(Open { began, mut incident, .. }) = self.open.remove(&turn.slot) else { return };
        incident.outcome = turn.outcome;
        match kept {
            Some(kept) => kept.incident = incident,
            None => self.incidents.push_back(Remembered {
                key: turn.key.into(),
                labels: self.labels.get(turn.slot as usize).cloned().unwrap_or_default(),
                slot: turn.slot,
                ledger: turn.ledger.try_into().unwrap_or(u32::MAX),
                began,
                incident,
            }),
        }
    }

    /// Starts the slot afresh, for a key of this `name`.
    #[cold]
    fn open(&mut self, slot: usize, name: SmolStr) {
        if slot >= self.summaries.len() {
            self.summaries.resize(slot + 1, Summary::EMPTY);
            self.names.resize(slot + 1, SmolStr::default());
            self.hashes.resize(slot + 1, 0);
        }
        let old = self.summaries[slot];
        if old.is_indicator {
            self.readings.remove(&(slot as u32));
        }
        self.census.remove(&old);
        if let Some(trace) = old.trace {
            self.traces[trace].points.clear();
        }
        let is_indicator = !self.indicators.is_empty() && self.indicators.contains(name_in(&name));
        self.summaries[slot] = Summary { trace: old.trace, is_indicator, ..Summary::EMPTY };
        (self.hashes[slot], self.names[slot]) = (key_hash(&name) as u32, name);
        self.labels.get_mut(slot).map(std::mem::take);
    }

    /// Adds a discovery to its incident, or remembers a new incident for it.
    fn enter_discovery(&mut self, decided: &Decided, number: u64, id: Option<CompactString>, now: Instant) {
        let &Decided { slot, ledger, point, is_worst, .. } = decided;
        if let Some(open) = self
            .open
            .get_mut(&slot)
            .filter(|open| number != point.seq && open.opened.kind == IncidentKind::Anomaly)
        {
            open.incident.join(point, is_worst);
        }
        let position = self.position_of(self.summaries[slot as usize].incident);
        if let Some(kept) = self.incidents.get_mut(position)
            && (kept.slot, kept.incident.number, kept.incident.kind) == (slot, number, IncidentKind::Anomaly)
            && number != point.seq
        {
            return kept.incident.join(point, is_worst);
        }
        self.summaries[slot as usize].incident =
            self.incidents_dropped.wrapping_add(self.incidents.len() as u32);
        let labels = self.labels.get(slot as usize).cloned().unwrap_or_default();
        let (key, incident) =
            (self.names[slot as usize].as_str().into(), RememberedIncident::new(number, id, point));
        self.incidents.push_back(Remembered { key, labels, slot, ledger, began: now, incident });
    }

    fn trim_incidents(&mut self, limit: usize) {
        while self.incidents.len() > limit {
            let dropped = self.incidents.pop_front();
            self.incidents_forgotten +=
                usize::from(dropped.is_some_and(|kept| kept.incident.outcome.is_some()));
            self.incidents_dropped = self.incidents_dropped.wrapping_add(1);
        }
    }

    /// An incident's position in `incidents`. It is past the end for one that was dropped.
    fn position_of(&self, incident: u32) -> usize {
        incident.wrapping_sub(self.incidents_dropped) as usize
    }
}

impl Remembered {
    fn is(&self, incident: &engine::Incident) -> bool {
        (self.slot, self.incident.kind, self.incident.number)
            == (incident.slot, incident.kind, incident.number)
            && self.key == incident.key
    }
}
