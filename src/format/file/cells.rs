//! Splits a table's lines into cells.
//!
//! The `csv` crate has no bound on a row, keeps the quotes that follow a space, and lets one stray quote
//! swallow the rest of a file.

/// The separators that a table may have, likeliest first.
pub const SEPARATORS: [u8; 5] = [b',', b';', b'\t', b'|', b' '];

/// The cells of one row, unquoted and stored end to end.
#[derive(Clone, Default)]
pub struct RowCells {
    text: String,
    ends: Vec<usize>,
    pub first_is_quoted: bool,
    pub all_are_quoted: bool,
}

/// How the splitting of a line ended.
#[derive(Clone, Copy, PartialEq)]
pub enum Split {
    Whole,
    /// A quoted cell goes on in the next line.
    Open,
    /// Text follows a cell's closing quote.
    Broken,
}

impl RowCells {
    pub fn of(line: &str, separator: u8) -> Self {
        let mut cells = Self::default();
        cells.start(line, separator);
        cells
    }

    /// Replaces the cells with those of a row's first line.
    pub fn start(&mut self, line: &str, separator: u8) -> Split {
        self.text.clear();
        self.ends.clear();
        (self.first_is_quoted, self.all_are_quoted) = (line.trim_start().starts_with('"'), true);
        self.split(if separator == b' ' { line.trim() } else { line }, separator, false)
    }

    /// Adds the next line of an open row.
    pub fn go_on(&mut self, line: &str, separator: u8) -> Split {
        self.text.push('\n');
        self.split(line, separator, true)
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// The number of cells, not counting empty ones at the end.
    pub fn width(&self) -> usize {
        (0..self.len()).rfind(|&at| !self.get(at).is_empty()).map_or(0, |at| at + 1)
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>() + self.text.len() + size_of_val(&self.ends[..])
    }

    pub fn is_blank(&self) -> bool {
        self.text.is_empty()
    }

    /// The cell at this index, or an empty one past the last.
    pub fn get(&self, at: usize) -> &str {
        let start = || at.checked_sub(1).map_or(0, |before| self.ends[before]);
        self.ends.get(at).map_or("", |&end| &self.text[start()..end])
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        (0..self.len()).map(|at| self.get(at))
    }

    fn split(&mut self, mut rest: &str, separator: u8, mut in_quotes: bool) -> Split {
        loop {
            if !in_quotes {
                rest = rest.trim_start_matches(' ');
                in_quotes = rest.starts_with('"');
                rest = &rest[usize::from(in_quotes)..];
                self.all_are_quoted &= in_quotes;
            }
            let was_quoted = in_quotes;
            while in_quotes {
                let Some((inside, after)) = rest.split_once('"') else {
                    self.text.push_str(rest);
                    return Split::Open;
                };
                in_quotes = after.starts_with('"');
                self.text.extend([inside, if in_quotes { "\"" } else { "" }]);
                rest = &after[usize::from(in_quotes)..];
            }
            let end = rest.bytes().position(|byte| byte == separator);
            let bare = rest[..end.unwrap_or(rest.len())].trim();
            if was_quoted && !bare.is_empty() {
                return Split::Broken;
            }
            self.text.push_str(bare);
            // R prints `< 2.2e-16` among columns that spaces separate.
            if !(separator == b' ' && end.is_some() && matches!(bare, "<" | ">")) {
                self.ends.push(self.text.len());
            }
            let Some(end) = end else { return Split::Whole };
            rest = &rest[end + 1..];
        }
    }
}

/// The separator in Excel's `sep=;` line.
pub fn declared_separator(line: &str) -> Option<u8> {
    let (word, rest) = line.trim_start_matches('"').split_at_checked(4)?;
    rest.bytes().next().filter(|byte| word.eq_ignore_ascii_case("sep=") && byte.is_ascii())
}
