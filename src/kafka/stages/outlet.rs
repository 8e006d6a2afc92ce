//! Where the results of a worker's records go. All that is written here is in the worker's open transaction.

use super::dead_letter::{DeadLetters, Letter};
use crate::engine::{Cause, Refusal};
use crate::format::{Cardinality, Incoming, Source};
use crate::kafka::fault::Fault;
use crate::kafka::log::Transaction;
use crate::observer::Observer;

/// A record gets at most this many dead letters for one cause. The last of them counts the rest.
const LETTERS_A_CAUSE: usize = 10;

/// The destinations of a stage's results.
pub struct Outlet<'a> {
    pub transaction: &'a mut dyn Transaction,
    pub dead_letters: &'a mut DeadLetters,
    pub observer: &'a mut dyn Observer,
}

/// A record that is refused, or one of its events.
pub struct RefusedInput<'a> {
    pub source: Source<'a>,
    pub held: Cardinality,
    pub refusal: Refusal,
    /// The event's key, used if the record has none.
    pub key: Option<&'a [u8]>,
}

impl Outlet<'_> {
    /// Counts all the refusals of one record, and writes their dead letters.
    pub fn refuse(&mut self, record: &Incoming<'_>, all: &[RefusedInput<'_>]) -> Result<(), Fault> {
        let (mut in_all, mut seen, mut earlier) = ([0; Cause::ALL.len()], [0; Cause::ALL.len()], 0);
        all.iter().for_each(|one| in_all[one.refusal.cause as usize] += 1);
        for &RefusedInput { source, held, ref refusal, key } in all {
            self.observer.refused(refusal.cause);
            let cause = refusal.cause as usize;
            seen[cause] += 1;
            if seen[cause] <= LETTERS_A_CAUSE {
                let omitted =
                    if seen[cause] == LETTERS_A_CAUSE { in_all[cause] - LETTERS_A_CAUSE } else { 0 };
                let record = &Incoming { key: record.key.or(key), ..record.clone() };
                self.dead_letters.send(
                    self.transaction,
                    Letter { record, source, held, earlier, omitted },
                    refusal,
                )?;
                earlier += 1;
            }
        }
        Ok(())
    }
}
