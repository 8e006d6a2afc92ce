//! Excerpts as records of the state topic, so that a problem's charts outlive the instance that drew them.
//!
//! A record is named by its excerpt's index and its own number, so the names are few, and a new point rewrites one
//! small record. No decision depends on them, so one that does not match the restored keys is deleted.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use super::{Excerpt, ExcerptCause, ExcerptIndex, Excerpts, MAX_EXCERPTS, MAX_POINTS};
use crate::engine::state::{ChartChange, ChartId, Charts};
use crate::stats::Basis;
use crate::stored::current::chart as stored;
use crate::stored::decode;
use crate::web::point::{BASES, ChartPoint, Time, Why};

const CHUNK_POINTS: usize = 8;
/// A token bucket: a partition may write `BURST_BYTES` at once, and earns more with each second and each event.
const BURST_BYTES: f64 = 4e6;
const BYTES_A_SECOND: f64 = 64e3;
const BYTES_AN_EVENT: f64 = 16.0;
const BYTES_A_TRANSACTION: f64 = 500e3;

/// Which excerpts and records the state topic has yet to be told of.
#[derive(Default)]
pub struct ExcerptStorage {
    unsaved: BTreeSet<ExcerptIndex>,
    /// For each excerpt, how many records it has.
    chunks: BTreeMap<ExcerptIndex, usize>,
    /// Records with an impossible name, which are to be deleted.
    strays: Vec<ChartId>,
}

/// The bytes that a partition's charts may write, so that a noisy fleet cannot flood the state topic.
pub struct Allowance {
    bytes: f64,
    at: Instant,
}

impl Allowance {
    pub fn new(now: Instant) -> Self {
        Self { bytes: BURST_BYTES, at: now }
    }

    pub fn earn(&mut self, events: usize, now: Instant) {
        let seconds = now.saturating_duration_since(std::mem::replace(&mut self.at, now)).as_secs_f64();
        self.bytes =
            (self.bytes + seconds * BYTES_A_SECOND + events as f64 * BYTES_AN_EVENT).min(BURST_BYTES);
    }
}

impl Excerpts {
    /// Restores the excerpts whose key `is_held`, by its slot and its hash. Changes are stored from now on.
    pub fn load(records: Charts, is_held: impl Fn(u32, u64) -> bool) -> Self {
        let (mut all, mut storage) = (Self::default(), ExcerptStorage::default());
        for (id @ (position, number), body) in records {
            if usize::from(position) > 2 * MAX_EXCERPTS.iter().sum::<usize>()
                || usize::from(number) * CHUNK_POINTS >= MAX_POINTS
            {
                storage.strays.push(id);
                continue;
            }
            let place = ExcerptIndex::at(position.into());
            all.places.resize_with(all.places.len().max(place.position() + 1), || None);
            storage.chunks.insert(place, usize::from(number) + 1);
            let chunk = decode::<stored::Chunk>(&body).filter(|chunk| is_held(chunk.slot, chunk.key));
            if chunk.and_then(|chunk| all.load_chunk(place, number.into(), chunk)).is_none() {
                storage.unsaved.insert(place);
            }
        }
        all.free =
            (0..all.places.len()).filter(|&at| all.places[at].is_none()).map(ExcerptIndex::at).collect();
        Self { storage: Some(storage), ..all }
    }

    /// Appends a stored chunk to its excerpt. `None` unless it follows on from the chunk before.
    fn load_chunk(&mut self, place: ExcerptIndex, number: usize, chunk: stored::Chunk) -> Option<()> {
        let stored::Chunk { slot, key, ledger, points } = chunk;
        (1..=CHUNK_POINTS).contains(&points.len()).then_some(())?;
        if number == 0 {
            self.put(place, Excerpt::new((slot, key, ledger), ExcerptCause::Problem));
        }
        let excerpt = self.places[place.position()].as_mut()?;
        (excerpt.key == key && excerpt.points.len() == number * CHUNK_POINTS).then_some(())?;
        excerpt.points.extend(points.into_iter().map(ChartPoint::from));
        (excerpt.ledger, excerpt.saved) = (ledger, excerpt.points.len());
        Some(())
    }

    pub fn has_unsaved(&self) -> bool {
        self.storage.as_ref().is_some_and(|storage| !storage.unsaved.is_empty() || !storage.strays.is_empty())
    }

    /// The records that bring the most needed excerpts up to date. If they are not committed, load the excerpts again.
    pub fn changes(&mut self, allowance: &mut Allowance) -> Vec<ChartChange> {
        let Some(storage) = self.storage.as_mut().filter(|_| allowance.bytes > 0.0) else {
            return Vec::new();
        };
        let mut changes: Vec<_> = storage.strays.drain(..).map(|id| (id, None)).collect();
        let mut unsaved = Vec::from_iter(storage.unsaved.iter().copied());
        unsaved.sort_by_key(|place| Reverse(self.places[place.position()].as_ref().map(Excerpt::cause)));
        let floor = (allowance.bytes - BYTES_A_TRANSACTION).max(0.0);
        for place in unsaved {
            if allowance.bytes <= floor {
                break;
            }
            let (id, mut chunks) = (|number: usize| (place.position() as u16, number as u8), 0);
            if let Some(excerpt) = &mut self.places[place.position()] {
                let Excerpt { slot, key, ledger, .. } = *excerpt;
                for (number, points) in
                    excerpt.points.chunks(CHUNK_POINTS).enumerate().skip(excerpt.saved / CHUNK_POINTS)
                {
                    let chunk =
                        stored::Chunk { slot, key, ledger, points: points.iter().map(Into::into).collect() };
                    let body = postcard::to_stdvec(&chunk).expect("a chunk is plain data");
                    allowance.bytes -= body.len() as f64;
                    changes.push((id(number), Some(body)));
                }
                (excerpt.saved, chunks) = (excerpt.points.len(), excerpt.points.len().div_ceil(CHUNK_POINTS));
            }
            let before = storage.chunks.insert(place, chunks).unwrap_or(0);
            changes.extend((chunks..before).map(|number| (id(number), None)));
            storage.unsaved.remove(&place);
        }
        changes
    }

    /// Marks an excerpt as unsaved.
    pub(super) fn touch(&mut self, place: ExcerptIndex) {
        self.storage.iter_mut().for_each(|storage| _ = storage.unsaved.insert(place));
    }
}

impl From<&ChartPoint> for stored::Point {
    fn from(point: &ChartPoint) -> Self {
        let ChartPoint { seq, value, expected, skipped, is_counted, continues, is_brief, .. } = *point;
        let ChartPoint {
            rate,
            expected_rate,
            below,
            above,
            z,
            p,
            e,
            clfdr,
            signal_rate,
            barrier,
            level,
            capacity,
            ..
        } = *point;
        Self {
            seq,
            time: point.time.millis(),
            value,
            expected,
            numbers: [
                rate,
                expected_rate,
                below,
                above,
                z,
                p,
                e,
                clfdr,
                signal_rate,
                barrier,
                level,
                capacity,
            ],
            skipped,
            reason: Why::ALL.iter().position(|&why| why == point.why).unwrap_or(0) as u8,
            basis: BASES.iter().position(|&(basis, _)| basis == point.basis).unwrap_or(0) as u8,
            is_counted,
            continues,
            is_brief,
        }
    }
}

impl From<stored::Point> for ChartPoint {
    fn from(point: stored::Point) -> Self {
        let stored::Point { seq, value, expected, skipped, is_counted, continues, is_brief, .. } = point;
        let [rate, expected_rate, below, above, z, p, e, clfdr, signal_rate, barrier, level, capacity] =
            point.numbers;
        let (time, why) =
            (Time::new(point.time), Why::ALL.get(usize::from(point.reason)).copied().unwrap_or_default());
        let basis = BASES.get(usize::from(point.basis)).map_or(Basis::Fields, |&(basis, _)| basis);
        let evidence =
            Self { value, expected, rate, expected_rate, below, above, z, p, e, ..Self::bare(seq, None) };
        let decision = Self { time, why, basis, clfdr, signal_rate, barrier, level, capacity, ..evidence };
        Self { skipped, is_counted, continues, is_brief, ..decision }
    }
}
