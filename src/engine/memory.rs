//! The bound on an instance's memory, which all its partitions draw on for their new keys.
//!
//! A raw key is small at first, and grows when it moves. So besides what is resident, the bound counts what has been
//! promised to young keys. The caller measures what is resident, since nothing here does I/O.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{Cause, Engine, Refusal};

/// About what a key takes besides its name and its statistics: its slot, its place in the index, and the page's part.
const KEY_OVERHEAD: usize = 300;
/// The bytes kept free for the clients' buffers and the page's points, which grow with the load and not with the keys.
const WORKING_BYTES: u64 = 128 << 20;

/// `state.max_memory`, and the bytes that count against it.
#[derive(Debug)]
pub struct MemoryBound {
    limit: u64,
    resident: AtomicU64,
    /// The sum of all shares' `promised`.
    promised: AtomicU64,
    refusals: AtomicU64,
}

/// What memory is claimed for. Growth is refused sooner than upkeep.
#[derive(Clone, Copy)]
pub enum Claim {
    /// A key that makes the partition larger than it has been.
    Growth,
    /// A key that takes an evicted one's place, a known key's first move, or a member of an indicator.
    Upkeep,
}

/// One partition's part in a bound. By default there is none, and all is granted.
#[derive(Debug, Default)]
pub struct MemoryShare {
    bound: Option<Arc<MemoryBound>>,
    /// The bytes that the partition has been granted, and that are not known to be resident.
    promised: u64,
    /// The most keys that the partition has been seen to have.
    most_keys: usize,
}

impl MemoryBound {
    pub fn new(limit: u64) -> Self {
        let [resident, promised, refusals] = Default::default();
        Self { limit, resident, promised, refusals }
    }

    pub fn set_resident(&self, bytes: u64) {
        self.resident.store(bytes, Relaxed);
    }

    /// How many claims have been refused since the last call.
    pub fn take_refusals(&self) -> u64 {
        self.refusals.swap(0, Relaxed)
    }

    /// Whether so many more `bytes` could be granted now.
    pub fn has_room(&self, bytes: u64, claim: Claim) -> bool {
        let percent = match claim {
            Claim::Growth => 90,
            Claim::Upkeep => 97,
        };
        self.resident.load(Relaxed) + self.promised.load(Relaxed) + bytes + WORKING_BYTES
            <= self.limit / 100 * percent
    }

    /// The limit and its use, in words for a message.
    pub fn describe(&self) -> String {
        let [limit, resident, promised] =
            [self.limit, self.resident.load(Relaxed), self.promised.load(Relaxed)].map(|bytes| bytes >> 20);
        format!(
            "the instance is near state.max_memory ({limit} MiB), with {resident} MiB in use and {promised} MiB set \
             aside for young keys"
        )
    }
}

impl MemoryShare {
    #[inline]
    pub(super) fn is_bounded(&self) -> bool {
        self.bound.is_some()
    }

    /// Whether no new key would be taken.
    pub(super) fn is_spent(&self) -> bool {
        self.bound.as_ref().is_some_and(|bound| !bound.has_room(0, Claim::Growth))
    }

    /// Notes how many `keys` the partition has, and says whether it has had more.
    pub(super) fn note_keys(&mut self, keys: usize) -> bool {
        self.most_keys = self.most_keys.max(keys);
        keys < self.most_keys
    }

    /// Sets so many `bytes` aside, if there is room.
    pub(super) fn claim(&mut self, bytes: usize, claim: Claim) -> bool {
        let Some(bound) = &self.bound else { return true };
        let has_room = bound.has_room(bytes as u64, claim);
        if has_room {
            self.promise(self.promised + bytes as u64);
        } else {
            bound.refusals.fetch_add(1, Relaxed);
        }
        has_room
    }

    /// Claims memory for a new key, whose statistics will take `grown_bytes`.
    pub(super) fn claim_key(&mut self, name: &str, grown_bytes: usize, claim: Claim) -> bool {
        self.claim(KEY_OVERHEAD + name.len() + grown_bytes, claim)
    }

    /// The refusal for lack of memory. `what` says what needed it.
    #[cold]
    pub(super) fn refusal(&self, what: &str) -> Refusal {
        let figures = self.bound.as_ref().map(|bound| bound.describe()).unwrap_or_default();
        Cause::TooManyKeys.because(format!("{what}, and {figures}"))
    }

    /// Sets this share's promised bytes, and moves the bound's sum by the difference.
    fn promise(&mut self, bytes: u64) {
        if let Some(bound) = &self.bound {
            bound.promised.fetch_add(bytes.wrapping_sub(self.promised), Relaxed);
            self.promised = bytes;
        }
    }
}

impl Drop for MemoryShare {
    fn drop(&mut self) {
        self.promise(0);
    }
}

impl Engine {
    /// Has the engine's new keys draw on `bound`, and counts again what its young keys have yet to grow by. Call it
    /// now and then, each time after `MemoryBound::set_resident`, or what has been granted is counted twice.
    pub(crate) fn settle_with(&mut self, bound: &Arc<MemoryBound>) {
        self.memory.bound.get_or_insert_with(|| Arc::clone(bound));
        self.memory.note_keys(self.keys.live());
        let growth = self.keys.iter().filter_map(|(_, slot)| {
            Some(slot.stream.as_ref()?.expected_growth(&self.profiles[slot.profile as usize]) as u64)
        });
        self.memory.promise(growth.sum::<u64>() + self.indicators.expected_growth() as u64);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Event, Evidence, Settings};

    const LIMIT: u64 = 1_000_000_000;
    /// With so much resident, there is room for this many more bytes of new keys.
    const ROOM: u64 = 100_000;
    const NEARLY_FULL: u64 = LIMIT / 10 * 9 - WORKING_BYTES - ROOM;

    fn bounded(settings: &str, resident: u64) -> (Engine, Arc<MemoryBound>) {
        let mut engine = Engine::new(&Settings::from_toml(settings).unwrap());
        let bound = Arc::new(MemoryBound::new(LIMIT));
        bound.set_resident(resident);
        engine.settle_with(&bound);
        (engine, bound)
    }

    fn send(engine: &mut Engine, key: usize, minute: i64, value: f64) -> Result<(), Refusal> {
        engine.decide(&Event::new(format!("key-{key}"), Evidence::Value(value)).at(minute * 60_000)).map(drop)
    }

    /// How many of a thousand keys from `first` on are taken.
    fn flood(engine: &mut Engine, first: usize, minute: i64) -> usize {
        (first..first + 1000).filter(|&key| send(engine, key, minute, 1.0).is_ok()).count()
    }

    #[test]
    fn a_young_key_counts_at_its_full_size_until_it_has_proved_still() {
        let (mut engine, bound) = bounded("", NEARLY_FULL);
        let taken = flood(&mut engine, 0, 0);
        assert!((ROOM / 3000..ROOM / 2000).contains(&(taken as u64)), "{taken} keys");
        let refusal = send(&mut engine, 5000, 0, 1.0).unwrap_err();
        assert!(
            refusal.cause() == "too_many_keys" && refusal.to_string().contains("state.max_memory (953 MiB)")
        );
        assert_eq!(bound.take_refusals(), 1001 - taken as u64);

        for minute in 1..200 {
            (0..taken).for_each(|key| send(&mut engine, key, minute, 1.0).unwrap());
            if minute == 100 {
                engine.settle_with(&bound);
                assert!(!bound.has_room(ROOM / 3, Claim::Growth));
            }
        }
        engine.settle_with(&bound);
        assert_eq!(flood(&mut engine, 1000, 200), taken);
    }

    #[test]
    fn partitions_share_the_bound_and_give_their_part_back() {
        let (mut first, bound) = bounded("", NEARLY_FULL);
        let mut second = Engine::new(&Settings::default());
        second.settle_with(&bound);
        let taken = flood(&mut first, 0, 0);
        assert_eq!(flood(&mut second, 0, 0), 0);
        drop(first);
        assert_eq!(flood(&mut second, 0, 0), taken);
    }

    #[test]
    fn a_known_key_is_refused_only_its_first_move_and_only_at_the_limit() {
        let (mut engine, bound) = bounded("incident.silence = '5m'", 0);
        for minute in 0..200 {
            (0..2).for_each(|key| send(&mut engine, key, minute, 1.0).unwrap());
        }
        bound.set_resident(NEARLY_FULL + 2 * ROOM);
        assert!(send(&mut engine, 2, 200, 1.0).is_err() && send(&mut engine, 0, 200, 2.0).is_ok());
        bound.set_resident(LIMIT);
        assert!(send(&mut engine, 1, 201, 2.0).unwrap_err().to_string().contains("moves for the first time"));
        assert!(send(&mut engine, 1, 202, 1.0).is_ok() && send(&mut engine, 0, 202, 3.0).is_ok());
        for minute in 203..260 {
            assert!(send(&mut engine, 1, minute, 2.0).is_err() && send(&mut engine, 0, minute, 3.0).is_ok());
        }
        assert!(engine.open_incidents().all(|incident| incident.key() != "key-1"), "it is taken for silent");
    }

    #[test]
    fn a_total_that_rises_at_one_rate_keeps_its_room() {
        let has_room_after = |rate: f64| {
            let (mut engine, bound) = bounded("metric.kind = 'counter'", NEARLY_FULL);
            for minute in 0..200 {
                (0..30).for_each(|key| send(&mut engine, key, minute, rate * minute as f64).unwrap());
            }
            engine.settle_with(&bound);
            bound.has_room(ROOM / 2, Claim::Growth)
        };
        assert!(has_room_after(0.0) && !has_room_after(60.0));
    }

    #[test]
    fn evicted_keys_make_way_even_if_their_memory_stays_resident() {
        let (mut engine, bound) = bounded("state.key_ttl = '10m'", NEARLY_FULL);
        let taken = flood(&mut engine, 0, 0);
        bound.set_resident(NEARLY_FULL + 2 * ROOM);
        let last = (1..30).map(|minute| flood(&mut engine, 1000, minute)).last();
        assert_eq!((last, engine.key_count()), (Some(taken), taken));
    }
}
