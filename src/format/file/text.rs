//! A file's bytes as text: its line ends, bytes that are not UTF-8, and a bound on what one row may hold.

use std::borrow::Cow;
use std::io::{self, Read};

use encoding_rs::WINDOWS_1252;

use super::unpack::unpack;
use crate::engine::{Cause, Refusal};
use crate::format::MAX_EVENT_BYTES;

const BUFFER_BYTES: usize = 1 << 16;
/// How far into a line we look to tell JSON from a table.
const SNIFFED_BYTES: usize = 1024;
/// How far we look for the end of a series' labels.
const PEEKED_BYTES: usize = BUFFER_BYTES / 2;

/// A line's number, and whether it was within the bound.
pub type LineRead = (u64, Result<(), Refusal>);

/// A buffered reader that counts lines, and can look ahead.
pub struct Text<'a> {
    input: Box<dyn Read + 'a>,
    buffer: Vec<u8>,
    unread: std::ops::Range<usize>,
    /// Whether the input has ended. A terminal would block if it were read again.
    ended: bool,
    /// The number of the line that the next byte is in.
    pub line: u64,
    /// Whether the last byte was a carriage return, so that a line feed next is part of the same line end.
    after_return: bool,
    warned_of_encoding: bool,
    row: Vec<u8>,
}

impl<'a> Text<'a> {
    pub fn open(input: impl Read + 'a) -> io::Result<Self> {
        Ok(Self {
            input: unpack(input)?,
            buffer: vec![0; BUFFER_BYTES],
            unread: 0..0,
            ended: false,
            line: 1,
            after_return: false,
            warned_of_encoding: false,
            row: Vec::new(),
        })
    }

    /// The bytes that have arrived. It waits only if there are none, and is empty at the end.
    pub fn available(&mut self) -> io::Result<&[u8]> {
        while !self.unread.is_empty() || self.read_more()? {
            if !(std::mem::take(&mut self.after_return) && self.buffer[self.unread.start] == b'\n') {
                break;
            }
            self.unread.start += 1;
        }
        Ok(&self.buffer[self.unread.clone()])
    }

    /// Moves past available bytes. Only the last of them may be a line end.
    pub fn consume(&mut self, count: usize) {
        self.unread.start += count;
        if let Some(&end @ (b'\n' | b'\r')) = self.buffer[..self.unread.start].last().filter(|_| count > 0) {
            self.line += 1;
            self.after_return = end == b'\r';
        }
    }

    /// Replaces `line` with the next one. It is left empty if that is too long.
    pub fn read_line(&mut self, line: &mut String) -> io::Result<Option<LineRead>> {
        line.clear();
        let (number, mut row) = (self.line, std::mem::take(&mut self.row));
        row.clear();
        loop {
            let bytes = self.available()?;
            if bytes.is_empty() && row.is_empty() {
                return Ok(None);
            }
            let (end, count) = (memchr::memchr2(b'\n', b'\r', bytes), bytes.len());
            keep(&mut row, &bytes[..end.unwrap_or(count)]);
            self.consume(end.map_or(count, |end| end + 1));
            if end.is_some() || count == 0 {
                break;
            }
        }
        let fits = self.decode(&row, number).map(|text| line.push_str(&text));
        self.row = row;
        Ok(Some((number, fits)))
    }

    /// The text of a row that `keep` has gathered. What is not UTF-8 in it is read as Windows-1252.
    pub fn decode<'r>(&mut self, row: &'r [u8], line: u64) -> Result<Cow<'r, str>, Refusal> {
        if row.len() > MAX_EVENT_BYTES {
            return Err(
                Cause::TooLarge.because(format!("the row is over the limit of {MAX_EVENT_BYTES} bytes"))
            );
        }
        if let Ok(text) = str::from_utf8(row) {
            // Files joined end to end have a byte-order mark at each seam.
            return Ok(text.trim_start_matches('\u{feff}').into());
        }
        if !std::mem::replace(&mut self.warned_of_encoding, true) {
            tracing::warn!(
                "line {line} is not UTF-8, so such text is read as Windows-1252. If the file has another \
                 encoding, convert it first, as with `iconv -f CP1251 -t UTF-8`"
            );
        }
        let mut text = String::new();
        for chunk in row.utf8_chunks() {
            text.extend([chunk.valid(), &WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0]);
        }
        Ok(text.into())
    }

    /// Whether the next line opens a JSON object or array. A title may begin with a bracket too.
    pub fn is_at_json(&mut self) -> io::Result<bool> {
        loop {
            let bytes = self.available()?;
            let mut marks = bytes.iter().filter(|byte| !matches!(byte, b' ' | b'\t'));
            match (marks.next(), marks.next()) {
                (Some(b'{'), _) => return Ok(true),
                (Some(b'['), Some(next)) => return Ok(b"{[]\"\r\n".contains(next)),
                (Some(b'[') | None, None) if bytes.len() < SNIFFED_BYTES => {}
                _ => return Ok(false),
            }
            if !self.read_more()? {
                return Ok(false);
            }
        }
    }

    /// The bytes before the next `end`, as far as we look to tell what a file is.
    pub fn peek_until(&mut self, end: u8) -> io::Result<&[u8]> {
        while self.available()?.len() < SNIFFED_BYTES
            && !self.available()?.contains(&end)
            && self.read_more()?
        {}
        let bytes = self.available()?;
        Ok(&bytes[..memchr::memchr(end, bytes).unwrap_or(bytes.len()).min(SNIFFED_BYTES)])
    }

    /// The next bytes, once they are enough to tell what the file is, or there are no more to look at.
    pub fn peek_for(&mut self, is_enough: impl Fn(&[u8]) -> bool) -> io::Result<&[u8]> {
        while self.available()?.len() < PEEKED_BYTES && !is_enough(self.available()?) && self.read_more()? {}
        let bytes = self.available()?;
        Ok(&bytes[..bytes.len().min(PEEKED_BYTES)])
    }

    fn read_more(&mut self) -> io::Result<bool> {
        self.buffer.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        while !self.ended {
            match self.input.read(&mut self.buffer[self.unread.end..]) {
                Ok(0) => self.ended = true,
                Ok(count) => {
                    self.unread.end += count;
                    break;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(!self.ended)
    }
}

/// Appends bytes to a row, up to one byte past the limit, which is enough to have the row refused.
pub fn keep(row: &mut Vec<u8>, bytes: &[u8]) {
    row.extend_from_slice(&bytes[..bytes.len().min(MAX_EVENT_BYTES + 1 - row.len())]);
}

/// Whether the line is a comment, or the fence around text copied from Markdown.
pub fn is_remark(line: &[u8]) -> bool {
    ["#", "//", "```"].iter().any(|mark| line.trim_ascii_start().starts_with(mark.as_bytes()))
}
