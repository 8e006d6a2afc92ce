//! Avro's primitive encodings, read from a slice that may hold anything.

use crate::engine::{Cause, Refusal};
use crate::format::MAX_NESTING;

/// What is wrong with a datum. It carries no message, so that a `DatumResult` stays small.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum DatumFlaw {
    #[error("ends too soon")]
    Truncated,
    #[error("has bytes left over after the last field")]
    Trailing,
    #[error("has a malformed number or length")]
    Number,
    #[error("has a boolean, enum or union with a choice that its schema lacks")]
    Choice,
    #[error("has a string that is not UTF-8")]
    NotUtf8,
    #[error("nests more than {MAX_NESTING} deep")]
    TooDeep,
    #[error("holds far more values than bytes")]
    TooMany,
    #[error("has a field that is too long to read as text")]
    TooLong,
}

impl From<DatumFlaw> for Refusal {
    fn from(flaw: DatumFlaw) -> Self {
        let is_size = matches!(flaw, DatumFlaw::TooDeep | DatumFlaw::TooMany | DatumFlaw::TooLong);
        if is_size { Cause::TooLarge } else { Cause::Unreadable }.because(format!("the Avro datum {flaw}"))
    }
}

pub type DatumResult<T> = Result<T, DatumFlaw>;

/// The bytes that are still to be read.
#[derive(Clone, Copy)]
pub struct DatumBytes<'a>(pub &'a [u8]);

impl<'a> DatumBytes<'a> {
    #[inline]
    pub fn array<const N: usize>(&mut self) -> DatumResult<[u8; N]> {
        let (first, rest) = self.0.split_first_chunk().ok_or(DatumFlaw::Truncated)?;
        self.0 = rest;
        Ok(*first)
    }

    #[inline]
    pub fn long(&mut self) -> DatumResult<i64> {
        let mut zigzag = 0_u64;
        for position in 0..10 {
            let [byte] = self.array()?;
            zigzag |= u64::from(byte & 0x7f) << (7 * position);
            // The tenth byte has room for one bit.
            if byte < if position < 9 { 0x80 } else { 2 } {
                return Ok((zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed());
            }
        }
        Err(DatumFlaw::Number)
    }

    /// Reads `size` bytes, or if that is `None`, a length and then so many bytes.
    #[inline]
    pub fn binary(&mut self, size: Option<usize>) -> DatumResult<&'a [u8]> {
        let size = match size {
            Some(size) => size,
            None => self.long()?.try_into().map_err(|_| DatumFlaw::Number)?,
        };
        self.0.split_off(..size).ok_or(DatumFlaw::Truncated)
    }

    #[inline]
    pub fn string(&mut self) -> DatumResult<&'a str> {
        str::from_utf8(self.binary(None)?).map_err(|_| DatumFlaw::NotUtf8)
    }

    #[inline]
    pub fn boolean(&mut self) -> DatumResult<bool> {
        let [byte] = self.array()?;
        if byte > 1 { Err(DatumFlaw::Choice) } else { Ok(byte == 1) }
    }

    /// Reads the index of an enum's symbol or a union's branch, and returns that one of `choices`.
    #[inline]
    pub fn choice<'c, T>(&mut self, choices: &'c [T]) -> DatumResult<&'c T> {
        usize::try_from(self.long()?).ok().and_then(|index| choices.get(index)).ok_or(DatumFlaw::Choice)
    }

    /// The number of items in the next block of an array or map; 0 at its end.
    #[inline]
    pub fn block(&mut self) -> DatumResult<u64> {
        let count = self.long()?;
        if count < 0 {
            // The block's size in bytes follows. Its items are read anyway, so it is not needed.
            self.long()?;
        }
        Ok(count.unsigned_abs())
    }
}
