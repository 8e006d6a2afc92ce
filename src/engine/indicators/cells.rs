//! A group's cells. A cell is what many members have in common, so it is held once.

use indexmap::IndexSet;

use crate::stored::current::indicators as stored;

/// What the members that are aggregated first share: their selector, range, kept labels and histogram bounds.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cell {
    pub leaf: u8,
    pub range: u32,
    pub labels: Box<str>,
    pub bounds: Box<[u8]>,
    /// The bits of its `le`, if its members are one bucket each.
    pub bucket: Option<u64>,
}

/// A group's distinct cells, by number.
#[derive(Debug, Default)]
pub struct Cells(IndexSet<Cell, foldhash::fast::RandomState>);

/// The bits of a cell's `le`, if its members are one bucket each.
#[inline]
pub fn bucket_of(cell: &stored::Cell<'_>) -> Option<u64> {
    cell.bounds.first_chunk().filter(|_| cell.is_one_bucket).map(|&bits| u64::from_le_bytes(bits))
}

impl Cell {
    pub fn store(&self) -> stored::Cell<'_> {
        let Self { leaf, range, ref labels, ref bounds, bucket } = *self;
        stored::Cell { leaf, range, labels, bounds, is_one_bucket: bucket.is_some() }
    }

    pub fn bounds(&self) -> Vec<f64> {
        self.bounds.as_chunks().0.iter().map(|&bytes| f64::from_le_bytes(bytes)).collect()
    }
}

impl Cells {
    pub fn intern(&mut self, cell: &stored::Cell<'_>) -> u32 {
        let stored::Cell { leaf, range, labels, bounds, .. } = *cell;
        let cell =
            Cell { leaf, range, labels: labels.into(), bounds: bounds.into(), bucket: bucket_of(cell) };
        self.0.insert_full(cell).0 as u32
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Drops the cells that none of `numbers` names, and renumbers the rest.
    pub fn keep<'a>(&mut self, numbers: impl Iterator<Item = &'a mut u32>) {
        let (old, mut renumbered) = (std::mem::take(&mut self.0), foldhash::HashMap::default());
        for number in numbers {
            let add = || self.0.insert_full(old[*number as usize].clone()).0 as u32;
            *number = *renumbered.entry(*number).or_insert_with(add);
        }
    }
}

impl std::ops::Index<u32> for Cells {
    type Output = Cell;

    #[inline]
    fn index(&self, number: u32) -> &Cell {
        &self.0[number as usize]
    }
}
