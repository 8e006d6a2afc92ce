//! Notices input that is not partitioned by our key, where one key would get several ledgers.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

const SAMPLED_KEYS: usize = 1 << 14;
const PARTITION_BITS: u32 = 20;

/// Remembers the partitions of a sample of keys, for all the workers of an instance.
pub struct StrayKeys {
    /// A key's hash, with its partition in the lowest bits.
    seen: Vec<AtomicU64>,
    found: AtomicBool,
}

impl Default for StrayKeys {
    fn default() -> Self {
        Self { seen: (0..SAMPLED_KEYS).map(|_| AtomicU64::new(0)).collect(), found: AtomicBool::new(false) }
    }
}

impl StrayKeys {
    /// Whether to check a key's event of this `seq`. A stray key starts anew in each partition, so its first event
    /// shows it. Every 16th is checked too, to cover a restart.
    pub fn is_due(seq: u64) -> bool {
        seq % 16 == 1
    }

    /// Returns a warning, once, when a key is seen in two partitions or in a record with no key. Call it only for a
    /// topic of several partitions.
    pub fn notice(&self, key: &str, record_key: Option<&[u8]>, partition: i32) -> Option<String> {
        if self.found.load(Relaxed) {
            return None;
        }
        // A record keyed by a part of our key, such as the host, is fine. So only a key seen twice counts.
        let hash = foldhash::quality::FixedState::default().hash_one(key);
        let entry = hash << PARTITION_BITS | partition as u64;
        let cell = &self.seen[(hash >> 48) as usize % SAMPLED_KEYS];
        let earlier = cell.load(Relaxed);
        if earlier == 0 {
            cell.store(entry, Relaxed);
        }
        let fault = if earlier != entry && earlier >> PARTITION_BITS == entry >> PARTITION_BITS {
            format!(
                "events of key {key:?} are in partitions {} and {partition}",
                earlier % (1 << PARTITION_BITS)
            )
        } else if record_key.is_none() {
            format!("an event of key {key:?} is in a record with no key, which may land in any partition")
        } else {
            return None;
        };
        let remedy =
            "Each partition keeps its own seq and ledger for a key. Set input.repartition=true to have one";
        (!self.found.swap(true, Relaxed)).then(|| format!("{fault}. {remedy}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_in_two_partitions_or_a_record_with_no_key_is_reported_once() {
        let (keys, host) = (StrayKeys::default(), Some(&b"web-1"[..]));
        assert_eq!([keys.notice("web-1/cpu", host, 3), keys.notice("web-1/cpu", host, 3)], [None, None]);
        assert!(keys.notice("web-1/cpu", host, 5).unwrap().contains("partitions 3 and 5"));
        assert_eq!(keys.notice("web-1/cpu", None, 4), None);
        assert!(StrayKeys::default().notice("web-1/cpu", None, 0).unwrap().contains("no key"));
    }
}
