//! Holds rows back behind an ambiguous cell, until a later row settles how the file spells things.

use std::collections::VecDeque;
use std::io;

use smallvec::SmallVec;

use super::cells::RowCells;
use super::messages::unusable;
use super::spelling::{Ambiguous, Spelling};
use crate::engine::Refusal;
use crate::format::Item;

/// How much may wait behind an ambiguous cell for a row that settles it.
const MAX_HELD_BYTES: usize = 64 << 20;

pub type Events<'c> = SmallVec<[Item<'c>; 1]>;

/// Makes a row's events, and learns the file's spelling as it does.
pub trait RowReader {
    /// What a row must be read with, in a file whose header changes.
    type Section: Clone;

    fn spelling(&self) -> Spelling;

    fn events<'c>(&mut self, section: &Self::Section, cells: &'c RowCells) -> Result<Events<'c>, Ambiguous>;

    /// Falls back on the format's usual spelling, if it has one, when no row has settled an ambiguous cell.
    fn assume(&mut self) {}
}

/// A `RowReader`, and the rows that are held back until it can read them.
pub struct WaitingRows<R: RowReader> {
    pub reader: R,
    /// The message about the ambiguous cell that is holding rows back, if any is.
    doubt: Option<String>,
    held: VecDeque<(u64, R::Section, Result<RowCells, Refusal>)>,
    held_bytes: usize,
}

impl<R: RowReader> WaitingRows<R> {
    pub fn new(reader: R) -> Self {
        Self { reader, doubt: None, held: VecDeque::new(), held_bytes: 0 }
    }

    /// Hands the row on, unless it has to wait.
    pub fn take(
        &mut self,
        (line, section): (u64, &R::Section),
        row: Result<&RowCells, Refusal>,
        each: &mut impl FnMut(u64, Item<'_>) -> io::Result<()>,
    ) -> io::Result<()> {
        let known = self.reader.spelling();
        match self.events(section, row.clone()) {
            Ok(events) if self.doubt.is_none() => {
                return events.into_iter().try_for_each(|event| each(line, event));
            }
            Ok(_) => {}
            Err(Ambiguous(why)) => drop(self.doubt.get_or_insert_with(|| format!("line {line}: {why}"))),
        }
        self.held_bytes += row.as_ref().map_or(size_of::<RowCells>(), |cells| cells.bytes());
        self.held.push_back((line, section.clone(), row.cloned()));
        if self.reader.spelling() != known {
            self.release(each)?;
        }
        if self.held_bytes > MAX_HELD_BYTES { self.settle(each) } else { Ok(()) }
    }

    /// Releases the held rows now. It is an error if a cell is still ambiguous.
    pub fn settle(&mut self, each: &mut impl FnMut(u64, Item<'_>) -> io::Result<()>) -> io::Result<()> {
        if self.doubt.is_some() {
            self.reader.assume();
            self.release(each)?;
        }
        self.doubt.take().map_or(Ok(()), |doubt| Err(unusable(doubt)))
    }

    fn release(&mut self, each: &mut impl FnMut(u64, Item<'_>) -> io::Result<()>) -> io::Result<()> {
        self.doubt = None;
        while let Some((line, section, row)) = self.held.pop_front() {
            let why = match self.events(&section, row.as_ref().map_err(Refusal::clone)) {
                Ok(events) => {
                    events.into_iter().try_for_each(|event| each(line, event))?;
                    continue;
                }
                Err(Ambiguous(why)) => why,
            };
            self.doubt = Some(format!("line {line}: {why}"));
            self.held.push_front((line, section, row));
            return Ok(());
        }
        self.held_bytes = 0;
        Ok(())
    }

    fn events<'c>(
        &mut self,
        section: &R::Section,
        row: Result<&'c RowCells, Refusal>,
    ) -> Result<Events<'c>, Ambiguous> {
        match row {
            Ok(cells) => self.reader.events(section, cells),
            Err(refusal) => Ok(smallvec::smallvec![Err(refusal)]),
        }
    }
}
