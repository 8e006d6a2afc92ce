//! Tests of stored state with no broker.

mod damage;
mod indicators;
mod samples;
mod saved;
mod simulation;

use super::record::StateRecord;
use super::{Binding, Partition, Restore, StateError};
use crate::engine::Event;
use crate::settings::Settings;
use crate::stats::{Evidence, normal};

/// SplitMix64, so that a seed means the same for ever.
struct Random(u64);

impl Random {
    fn below(&mut self, bound: u64) -> u64 {
        self.0 = self.0.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
        (mixed ^ mixed >> 31) % bound
    }

    fn one_in(&mut self, times: u64) -> bool {
        self.below(times) == 0
    }

    /// Roughly normal noise, with a signal in one of `rarity`.
    fn z(&mut self, rarity: u64) -> f64 {
        let noise = (0..12).map(|_| self.below(1000) as f64 / 1000.0).sum::<f64>() - 6.0;
        noise + if self.one_in(rarity) { 4.0 } else { 0.0 }
    }

    /// An event of key `number`, whose kind of evidence goes by that number.
    fn event(&mut self, number: u64) -> Event<'static> {
        let z = self.z(8);
        let evidence = match number % 4 {
            0 => Evidence::Z(z),
            1 => Evidence::P(normal::two_sided_p(z)),
            2 => Evidence::Value(100.0 + z),
            _ => Evidence::Clfdr(normal::two_sided_p(z)),
        };
        Event::new(format!("key-{number}"), evidence)
    }
}

/// A partition that takes snapshots as soon as a large one would.
fn small_partition(settings: &Settings) -> Partition {
    shrink(Partition::new(settings, Binding { topic: "input".into(), topic_id: 7, partitions: 1 }, 0))
}

fn shrink(mut partition: Partition) -> Partition {
    partition.short_journal_bytes = 1500;
    partition
}

fn restore<'a>(
    records: impl IntoIterator<Item = &'a StateRecord>,
    settings: &Settings,
) -> Result<Option<Partition>, StateError> {
    let mut restore = Restore::default();
    records.into_iter().for_each(|record| restore.read(&record.key, record.value.as_deref()));
    let mut partition = restore.finish(settings)?;
    partition.as_mut().map(Partition::adopt_settings).transpose()?;
    Ok(partition)
}

/// What a fully compacted topic would hold.
fn compacted(log: &[StateRecord]) -> Vec<StateRecord> {
    let latest: std::collections::BTreeMap<_, _> = log.iter().map(|record| (&record.key, record)).collect();
    latest.into_values().filter(|record| record.value.is_some()).cloned().collect()
}
