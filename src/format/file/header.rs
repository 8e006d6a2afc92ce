//! A table's header: its names, and what the first rows show of its columns.

use std::io;

use super::cells::RowCells;
use super::messages::{listed, quoted, unusable};
use super::spelling::Spelling;
use super::units;
use crate::format::mapping::means_missing;

pub struct Header {
    pub names: RowCells,
    /// The byte between cells. `None` for a single column, where a comma can only be part of a number.
    pub separator: Option<u8>,
    /// The first rows, which show what the columns hold.
    pub samples: Vec<RowCells>,
    /// 1 if each row begins with one of R's row names, which the header leaves out.
    pub shift: usize,
}

impl Header {
    pub fn new(names: RowCells, separator: Option<u8>) -> Self {
        Self { names, separator, samples: Vec::new(), shift: 0 }
    }

    pub fn lacks(&self, path: &str) -> io::Error {
        let (path, names) = (quoted(path), listed(&owned(&self.names)));
        unusable(format!(
            "the settings name the column {path}, which the header lacks. Its columns are {names}"
        ))
    }

    /// Whether a column holds numbers. It goes by most of the first rows, so that one bad cell does
    /// not change the answer.
    pub fn holds_numbers(&self, at: usize) -> bool {
        let cells = self.samples.iter().filter_map(|row| is_number(row.get(at + self.shift)));
        cells.map(|is_number| if is_number { 1 } else { -1 }).sum::<i32>() >= 0
    }
}

/// A name in lower case and without punctuation, so that `P.Value` and `p_value` are the same.
pub fn folded(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

pub fn owned(names: &RowCells) -> Vec<String> {
    names.iter().map(String::from).collect()
}

/// Whether a cell is a number, with or without a unit. `None` if it holds nothing.
pub fn is_number(cell: &str) -> Option<bool> {
    let number = Spelling::default().measurement(units::split(cell).0, None);
    (!means_missing(cell)).then(|| number.map_or(true, |text| text.parse::<f64>().is_ok()))
}
