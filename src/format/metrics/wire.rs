//! Walks a Protobuf message's fields without building it.
//!
//! `prost` allocates every point before any can be counted, so 4 MiB of empty ones would take hundreds of megabytes.
//! Here the bound on a record's points stops the work early. To decode an OTLP request, `prost` takes 1.3
//! times as long as we take to make its events (`cargo bench --bench parts -- 'beside crates'`).

use prost_reflect::prost::encoding::encode_varint;

use crate::engine::{Cause, Refusal};

/// A field's value, by its wire type.
#[derive(Clone, Copy)]
pub enum Wire<'a> {
    Varint(u64),
    Fixed64(u64),
    Bytes(&'a [u8]),
    Fixed32,
}

/// Each field's number and value, in the order in which they were written.
#[inline(always)]
pub fn fields(mut rest: &[u8]) -> impl Iterator<Item = Result<(u64, Wire<'_>), Refusal>> {
    std::iter::from_fn(
        #[inline(always)]
        move || {
            if rest.is_empty() {
                return None;
            }
            Some(field(&mut rest).ok_or_else(|| {
                rest = &[];
                Cause::Unreadable.because("the record is not sound Protobuf; check input.format")
            }))
        },
    )
}

/// Calls `each` with every message or text in the field of that number.
pub fn each<'a>(
    message: &'a [u8],
    number: u64,
    mut each: impl FnMut(&'a [u8]) -> Result<(), Refusal>,
) -> Result<(), Refusal> {
    fields(message).try_for_each(|field| match field? {
        (found, Wire::Bytes(bytes)) if found == number => each(bytes),
        _ => Ok(()),
    })
}

/// The last message or text in the field of that number, which is empty if there is none.
pub fn last(message: &[u8], number: u64) -> Result<&[u8], Refusal> {
    let mut last = &[][..];
    each(message, number, |bytes| {
        last = bytes;
        Ok(())
    })?;
    Ok(last)
}

/// Appends a message or a text as the field of that number.
pub fn write(number: u64, bytes: &[u8], out: &mut Vec<u8>) {
    encode_varint(number << 3 | 2, out);
    encode_varint(bytes.len() as u64, out);
    out.extend_from_slice(bytes);
}

/// Takes the next field off the front.
#[inline(always)]
pub fn field<'a>(rest: &mut &'a [u8]) -> Option<(u64, Wire<'a>)> {
    let tag = varint(rest).filter(|&tag| tag >= 8)?;
    let value = match tag & 7 {
        0 => Wire::Varint(varint(rest)?),
        1 => Wire::Fixed64(u64::from_le_bytes(rest.split_off(..8)?.try_into().ok()?)),
        2 => {
            let length = varint(rest)?.try_into().ok()?;
            Wire::Bytes(rest.split_off(..length)?)
        }
        5 => rest.split_off(..4).map(|_| Wire::Fixed32)?,
        _ => return None,
    };
    Some((tag >> 3, value))
}

#[inline(always)]
pub fn varint(rest: &mut &[u8]) -> Option<u64> {
    if let [byte @ ..0x80, after @ ..] = *rest {
        *rest = after;
        return Some((*byte).into());
    }
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let byte = *rest.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}
