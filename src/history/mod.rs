//! The past in time order, for a backtest or an import: from a `file` in any order, or from Prometheus's API.
//!
//! It comes a `Stretch` at a time, so memory goes by the number of series and not by the length of the history.

mod api;
mod endings;
mod file;
mod prometheus;
mod stretch;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::mpsc::{self, Receiver};

pub use file::Sorter;
pub use prometheus::Prometheus;
pub use stretch::Stretch;

/// A source of past samples, in time order.
pub trait History: Send {
    /// The times that are still to come, in epoch milliseconds.
    fn span(&self) -> Range<i64>;

    /// Leaves out all that is not within these times. Call it before the first stretch.
    fn narrow(&mut self, within: Range<i64>);

    /// A hash that two histories share only if they hold the same samples. `None` if that cannot be known.
    fn identity(&self) -> Option<u64>;

    /// The next stretch, or `None` at the end. The samples of one time are all in one stretch. An error is a
    /// message for the user.
    fn next(&mut self) -> Result<Option<Stretch>, String>;
}

/// Reads the next stretch on another thread, while the caller works on the last. It ends after an error.
pub fn read_ahead(mut history: Box<dyn History>) -> Receiver<Result<Stretch, String>> {
    let (sender, stretches) = mpsc::sync_channel(0);
    std::thread::spawn(move || {
        // A panic must not pass for the end of the history.
        let mut next = || std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| history.next()));
        while let Some(stretch) =
            next().unwrap_or_else(|_| Err("reading the history ended in a panic".into())).transpose()
        {
            let is_last = stretch.is_err();
            if sender.send(stretch).is_err() || is_last {
                return;
            }
        }
    });
    stretches
}

fn overlap(one: &Range<i64>, other: &Range<i64>) -> Range<i64> {
    let start = one.start.max(other.start);
    start..one.end.min(other.end).max(start)
}
