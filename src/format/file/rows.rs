//! A table's rows. It joins the lines of one whose quoted cell has line breaks, and can look ahead.

use std::collections::VecDeque;
use std::io;

use super::cells::{RowCells, Split};
use super::text::{LineRead, Text, is_remark};
use crate::engine::Cause;
use crate::format::MAX_EVENT_BYTES;

/// The most lines in one row. A quote that stays open for longer is a stray one.
const MAX_ROW_LINES: usize = 100;

pub struct Rows<'t, 'a> {
    text: &'t mut Text<'a>,
    pub line: String,
    /// Lines that were read ahead, and are to be given again.
    again: VecDeque<(LineRead, String)>,
}

impl<'t, 'a> Rows<'t, 'a> {
    pub fn new(text: &'t mut Text<'a>, again: impl IntoIterator<Item = (LineRead, String)>) -> Self {
        Self { text, line: String::new(), again: again.into_iter().collect() }
    }

    /// Puts back the line that was just read.
    pub fn unread(&mut self, line: LineRead) {
        self.again.push_front((line, std::mem::take(&mut self.line)));
    }

    /// The cells of the next lines that hold any, which are still to be read.
    pub fn peek(&mut self, count: usize, separator: u8) -> io::Result<Vec<RowCells>> {
        let (mut lines, mut rows) = (Vec::new(), Vec::new());
        while rows.len() < count && lines.len() < MAX_ROW_LINES {
            let Some(line) = self.next_line()? else { break };
            let cells = RowCells::of(&self.line, separator);
            rows.extend((!cells.is_blank() && !is_remark(self.line.as_bytes())).then_some(cells));
            lines.push((line, std::mem::take(&mut self.line)));
        }
        lines.into_iter().rev().for_each(|line| self.again.push_front(line));
        Ok(rows)
    }

    pub fn next(&mut self, cells: &mut RowCells, separator: u8) -> io::Result<Option<LineRead>> {
        let Some((number, fits)) = self.next_line()? else { return Ok(None) };
        let (mut split, mut further, mut bytes) =
            (cells.start(&self.line, separator), Vec::new(), self.line.len());
        while split == Split::Open && further.len() < MAX_ROW_LINES && bytes <= MAX_EVENT_BYTES {
            let Some(line) = self.next_line()? else { break };
            split = if line.1.is_ok() { cells.go_on(&self.line, separator) } else { Split::Broken };
            bytes += self.line.len();
            further.push((line, std::mem::take(&mut self.line)));
        }
        if split == Split::Whole {
            return Ok(Some((number, fits)));
        }
        // Only the line with the stray quote is refused. The lines after it are read again.
        further.into_iter().rev().for_each(|line| self.again.push_front(line));
        let why =
            "a quote is not closed at the end of its cell; a quote inside a quoted cell is written twice";
        Ok(Some((number, Err(Cause::Unreadable.because(why)))))
    }

    pub fn next_line(&mut self) -> io::Result<Option<LineRead>> {
        let Some((line, text)) = self.again.pop_front() else { return self.text.read_line(&mut self.line) };
        self.line = text;
        Ok(Some(line))
    }
}
