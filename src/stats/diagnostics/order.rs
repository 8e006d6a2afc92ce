//! Checks that a file's evidence comes in an order that online testing allows: one that is blind to the evidence.

use std::cmp::Ordering;

use super::serial::SerialTest;
use crate::stats::verdict::{Evidence, Score};

/// The fewest steps between rows that can show a sorted order. Fewer may all go one way by chance.
const FEWEST_STEPS: u64 = 15;
/// The share of steps in one direction from which rows count as sorted. A table sorted by a rounded or an adjusted
/// p-value has a few steps the other way.
const SORTED_SHARE: f64 = 0.97;

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum OrderFault {
    #[error(
        "the rows are sorted by their evidence, which voids the FDR: an online test needs an order that is blind to \
         it. Restore the original order, sort by id or shuffle them. For a finished table, the row `bh` of `sast \
         study compare` holds in any order"
    )]
    Sorted,
    #[error(
        "each value is strongly correlated with the one before, as a running statistic is or a table sorted by \
         effect, so the FDR is not assured. Send the statistic of each new batch of data alone, or use \
         test.procedure=e-lond, which holds under any dependence"
    )]
    Correlated,
}

#[derive(Default)]
pub struct OrderCheck {
    keys: Vec<KeyOrder>,
    /// The counts of all keys together, since each key may be too short to show anything.
    pooled: Evidences,
    is_correlated: bool,
}

#[derive(Clone, Default)]
struct KeyOrder {
    last: Option<(f64, Option<f32>)>,
    own: Evidences,
}

/// What a sequence of evidence shows of its order.
#[derive(Clone, Default)]
struct Evidences {
    /// The steps up and the steps down: of the number, and of its size.
    steps: [[u64; 2]; 2],
    serial: SerialTest,
}

impl OrderCheck {
    /// Takes the next row. `key` is a small index. `z` is the evidence on the standard null, if its procedure assumes
    /// independence.
    pub fn observe(&mut self, key: usize, evidence: Evidence, z: Option<f64>) {
        if matches!(evidence, Evidence::Value(_)) {
            return;
        }
        if key >= self.keys.len() {
            self.keys.resize(key + 1, KeyOrder::default());
        }
        let (key, number) = (&mut self.keys[key], evidence.number());
        let Some((last, last_z)) = key.last.replace((number, z.map(|z| z as f32))) else { return };
        let alternative = matches!(evidence, Evidence::Z(_)).then(Default::default);
        for seen in [&mut key.own, &mut self.pooled] {
            let orders = [number.total_cmp(&last), number.abs().total_cmp(&last.abs())];
            for (steps, order) in seen.steps.iter_mut().zip(orders) {
                steps[usize::from(order == Ordering::Less)] += u64::from(order != Ordering::Equal);
            }
            if let Some((last_z, z)) = last_z.zip(z) {
                seen.serial.observe(last_z, Score { z, alternative });
            }
            self.is_correlated |= seen.serial.is_correlated();
        }
    }

    pub fn fault(&self) -> Option<OrderFault> {
        let is_sorted = |&[up, down]: &[u64; 2]| {
            up + down >= FEWEST_STEPS && up.max(down) as f64 >= SORTED_SHARE * (up + down) as f64
        };
        let all = self.keys.iter().map(|key| &key.own).chain([&self.pooled]);
        if all.flat_map(|seen| &seen.steps).any(is_sorted) {
            return Some(OrderFault::Sorted);
        }
        self.is_correlated.then_some(OrderFault::Correlated)
    }
}
