//! A study's numbers, for a terminal or as CSV. Cells hold only our own names and numbers.
//!
//! `comfy-table` could do the padding. That is a dozen lines here, and choosing each column's alignment would remain.

use std::fmt;

#[derive(Clone)]
pub struct ResultTable {
    title: String,
    /// The rows, of which the first is the header.
    rows: Vec<Vec<String>>,
}

/// A number to so many places, or an empty cell where there is none.
pub fn fixed(number: f64, places: usize) -> String {
    if number.is_finite() { format!("{number:.places$}") } else { String::new() }
}

impl ResultTable {
    /// An empty table. `header` has commas between its names.
    pub fn new(title: impl Into<String>, header: &str) -> Self {
        Self { title: title.into(), rows: vec![header.split(',').map(str::to_owned).collect()] }
    }

    pub fn push(&mut self, cells: &[&dyn fmt::Display]) {
        debug_assert_eq!(cells.len(), self.rows[0].len());
        self.rows.push(cells.iter().map(ToString::to_string).collect());
    }

    pub fn csv(&self) -> String {
        self.rows.iter().map(|row| row.join(",") + "\n").collect()
    }
}

impl fmt::Display for ResultTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let layout = |column: usize| {
            let width = self.rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
            (width, self.rows[1..].iter().any(|row| row[column].starts_with(char::is_alphabetic)))
        };
        let columns: Vec<_> = (0..self.rows[0].len()).map(layout).collect();
        writeln!(f, "{}", self.title)?;
        for row in &self.rows {
            let pad = |(cell, &(width, is_text)): (&String, &(usize, bool))| {
                if is_text { format!("  {cell:<width$}") } else { format!("  {cell:>width$}") }
            };
            writeln!(f, "{}", row.iter().zip(&columns).map(pad).collect::<String>().trim_end())?;
        }
        Ok(())
    }
}
