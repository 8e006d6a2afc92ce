//! The bodies of Prometheus's remote write, 1.0 and 2.0. Each has fields that the other reserves, which tells them apart.

use super::points::{Label, ParsedSample, Points, ReadResult, SeriesName};
use super::prometheus::take_name;
use super::request::MAX_REQUEST_BYTES;
use super::utf8;
use super::wire::{self, Wire};
use crate::engine::{Cause, Content, MAX_LABELS, MAX_SERIES_KEY_BYTES, Refusal};
use crate::stats::ValueKind;

/// The fields of a request: the series of 1.0, and the table of texts and the series of 2.0.
pub const SERIES_V1: u64 = 1;
pub const SYMBOLS: u64 = 4;
pub const SERIES_V2: u64 = 5;
/// The fields of a series that both versions have, and the metadata of 2.0.
const LABELS: u64 = 1;
pub const SAMPLES: u64 = 2;
const METADATA: u64 = 5;
/// The NaN by which Prometheus says that a series has ended.
const STALE_MARKER: u64 = 0x7ff0_0000_0000_0002;
/// The most symbols in one request. An empty one takes 2 bytes of the request, but 16 of memory.
const MAX_SYMBOLS: usize = 2_000_000;

pub fn read(body: &[u8], points: &mut Points<'_, '_>) -> ReadResult {
    let request = unpack(body)?;
    let symbols = symbols(&request)?;
    wire::fields(&request).try_for_each(|field| {
        let read = match field? {
            (SERIES_V1, Wire::Bytes(series)) => read_v1(series, points),
            (SERIES_V2, Wire::Bytes(series)) => read_v2(series, &symbols, points),
            _ => Ok(()),
        };
        read.or_else(|refusal| points.refuse(refusal))
    })
}

/// Undoes Snappy. A block begins with its size, which is checked before any memory is taken.
pub fn unpack(body: &[u8]) -> Result<Vec<u8>, Refusal> {
    let not_snappy =
        |_| Cause::Unreadable.because("the record is neither JSON nor a Snappy block; check input.format");
    let size = snap::raw::decompress_len(body).map_err(not_snappy)?;
    if size > MAX_REQUEST_BYTES {
        return Err(Cause::TooLarge
            .because(format!("the request unpacks to {size} bytes; the limit is {MAX_REQUEST_BYTES}")));
    }
    snap::raw::Decoder::new().decompress_vec(body).map_err(not_snappy)
}

pub fn symbols(request: &[u8]) -> Result<Vec<&[u8]>, Refusal> {
    let mut symbols = Vec::new();
    wire::each(request, SYMBOLS, |symbol| {
        symbols.push(symbol);
        if symbols.len() > MAX_SYMBOLS {
            return Err(Cause::TooLarge.because(format!("the request has over {MAX_SYMBOLS} symbols")));
        }
        Ok(())
    })?;
    Ok(symbols)
}

/// Calls `each` with the place of every symbol that a series of 2.0 uses, in its labels, exemplars and metadata.
pub fn each_use(series: &[u8], mut each: impl FnMut(u64)) -> ReadResult {
    const EXEMPLARS: u64 = 4;
    const HELP_AND_UNIT: [u64; 2] = [3, 4];
    each_number(series, LABELS, &mut each)?;
    wire::each(series, EXEMPLARS, |exemplar| each_number(exemplar, LABELS, &mut each))?;
    let metadata = wire::last(series, METADATA)?;
    HELP_AND_UNIT.into_iter().try_for_each(|field| each_number(metadata, field, &mut each))
}

/// The numbers of a repeated field, packed or not.
fn each_number(message: &[u8], number: u64, each: &mut impl FnMut(u64)) -> ReadResult {
    wire::fields(message).try_for_each(|field| {
        match field? {
            (found, Wire::Varint(one)) if found == number => each(one),
            (found, Wire::Bytes(mut packed)) if found == number => {
                while !packed.is_empty() {
                    each(wire::varint(&mut packed).ok_or_else(bad_reference)?);
                }
            }
            _ => {}
        }
        Ok(())
    })
}

fn read_v1(series: &[u8], points: &mut Points<'_, '_>) -> ReadResult {
    let mut labels: Vec<Label<'_>> = Vec::new();
    wire::each(series, LABELS, |label| {
        // The name and one label over the limit are enough to have the series refused.
        if labels.len() <= MAX_LABELS + 1 {
            labels.push((utf8(wire::last(label, 1)?)?.into(), utf8(wire::last(label, 2)?)?.into()));
        }
        Ok(())
    })?;
    read_samples(series, labels, 0, points)
}

fn read_v2(series: &[u8], symbols: &[&[u8]], points: &mut Points<'_, '_>) -> ReadResult {
    let (mut places, mut declared) = (Vec::new(), 0);
    each_number(series, LABELS, &mut |place| {
        places.extend((places.len() < 2 * MAX_LABELS + 4).then_some(place))
    })?;
    each_number(wire::last(series, METADATA)?, 1, &mut |kind| declared = kind)?;
    let text = |place: u64| {
        let symbol = usize::try_from(place).ok().and_then(|place| symbols.get(place));
        match symbol.ok_or_else(bad_reference)? {
            // Each of many series may name one huge symbol, which must not be looked through each time.
            long if long.len() > MAX_SERIES_KEY_BYTES => Err(Cause::TooLarge.because(format!(
                "a label has {} bytes, and the limit is {MAX_SERIES_KEY_BYTES}",
                long.len()
            ))),
            symbol => utf8(symbol),
        }
    };
    let (pairs, []) = places.as_chunks() else { return Err(bad_reference()) };
    let labels = pairs.iter().map(|&[name, value]| Ok((text(name)?.into(), text(value)?.into())));
    read_samples(series, labels.collect::<Result<_, Refusal>>()?, declared, points)
}

/// Reads a series' samples. `declared` is the type in its metadata, or 0.
fn read_samples(
    series: &[u8],
    mut labels: Vec<Label<'_>>,
    declared: u64,
    points: &mut Points<'_, '_>,
) -> ReadResult {
    let name = take_name(&mut labels);
    let parts = [&*name];
    let name = SeriesName::new(&parts, &labels);
    let kind = match (declared, name.kind()) {
        (1, _) | (3 | 5, ValueKind::NamedAsTotal | ValueKind::NamedAsCount) => ValueKind::Counter,
        // Some exporters declare their totals as gauges.
        (2, ValueKind::NamedAsTotal) => ValueKind::NamedAsTotal,
        (2 | 4..=7, _) => ValueKind::Gauge,
        (_, by_name) => by_name,
    };
    wire::each(series, SAMPLES, |sample| {
        // Each is left off the wire when it is 0.
        let (mut value, mut millis, mut start) = (0.0, 0, 0);
        for field in wire::fields(sample) {
            match field? {
                (1, Wire::Fixed64(bits)) => value = f64::from_bits(bits),
                (2, Wire::Varint(time)) => millis = time.cast_signed(),
                (3, Wire::Varint(time)) => start = time.cast_signed(),
                _ => {}
            }
        }
        points.start = Some(start).filter(|start| kind == ValueKind::Counter && (1..=millis).contains(start));
        if value.to_bits() == STALE_MARKER {
            return points.sign(name, "", Ok(Some(millis)), Content::End);
        }
        points.sample(name, ParsedSample { value: Ok(Some(value)), time: Ok(Some(millis)), kind })
    })
}

fn bad_reference() -> Refusal {
    Cause::Unreadable.because("a series' labels are not pairs of the request's symbols")
}
