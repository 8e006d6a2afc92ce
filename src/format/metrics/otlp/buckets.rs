//! A histogram's buckets, in both encodings. Unsound ones are left out, since its count and mean do not need them.

use super::Data;
use crate::engine::Buckets;
use crate::format::json::JsonNode;
use crate::format::metrics::wire::{self, Wire};

pub fn in_json(point: JsonNode<'_>, data: Data) -> Option<Buckets> {
    fn list<T: std::str::FromStr>(node: JsonNode<'_>) -> Option<Vec<T>> {
        node.items().into_iter().map(|item| item.text()?.parse().ok()).collect()
    }
    fn or_zero<T: std::str::FromStr + Default>(node: JsonNode<'_>) -> Option<T> {
        node.text().map_or(Some(T::default()), |text| text.parse().ok())
    }
    match data {
        Data::Histogram => {
            let [bounds, counts] = point.pick(["explicitBounds", "bucketCounts"]);
            explicit(list(bounds)?, list(counts)?)
        }
        Data::ExponentialHistogram => {
            let [scale, zeros, positive, negative] =
                point.pick(["scale", "zeroCount", "positive", "negative"]);
            let side =
                |side: JsonNode<'_>| Some((or_zero(side.get("offset"))?, list(side.get("bucketCounts"))?));
            let (scale, zeros, positive, negative) =
                (or_zero(scale)?, or_zero(zeros)?, side(positive)?, side(negative)?);
            Some(Buckets::Exponential { scale, zeros, positive, negative })
        }
        _ => None,
    }
}

pub fn in_protobuf(point: &[u8], data: Data) -> Option<Buckets> {
    match data {
        Data::Histogram => {
            let bounds = fixed_list(point, 7)?.into_iter().map(f64::from_bits).collect();
            explicit(bounds, fixed_list(point, 6)?)
        }
        Data::ExponentialHistogram => {
            let (mut scale, mut zeros, mut positive, mut negative) = Default::default();
            for field in wire::fields(point) {
                match field.ok()? {
                    (6, Wire::Varint(zigzag)) => scale = signed(zigzag),
                    (7, Wire::Fixed64(count)) => zeros = count,
                    (8, Wire::Bytes(message)) => positive = side(message)?,
                    (9, Wire::Bytes(message)) => negative = side(message)?,
                    _ => {}
                }
            }
            Some(Buckets::Exponential { scale, zeros, positive, negative })
        }
        _ => None,
    }
}

fn explicit(bounds: Vec<f64>, counts: Vec<u64>) -> Option<Buckets> {
    let is_sound = counts.len() == bounds.len() + 1 && bounds.is_sorted_by(|one, next| one < next);
    is_sound.then_some(Buckets::Explicit { bounds, counts })
}

/// The values of a repeated 64-bit field, whether it is packed or not.
fn fixed_list(message: &[u8], number: u64) -> Option<Vec<u64>> {
    let mut list = Vec::new();
    for field in wire::fields(message) {
        match field.ok()? {
            (at, Wire::Fixed64(one)) if at == number => list.push(one),
            (at, Wire::Bytes(packed)) if at == number => {
                let (words, []) = packed.as_chunks() else { return None };
                list.extend(words.iter().map(|&word| u64::from_le_bytes(word)));
            }
            _ => {}
        }
    }
    Some(list)
}

fn side(message: &[u8]) -> Option<(i32, Vec<u64>)> {
    let (mut offset, mut counts) = (0, Vec::new());
    for field in wire::fields(message) {
        match field.ok()? {
            (1, Wire::Varint(zigzag)) => offset = signed(zigzag),
            (2, Wire::Varint(count)) => counts.push(count),
            (2, Wire::Bytes(mut packed)) => {
                while !packed.is_empty() {
                    counts.push(wire::varint(&mut packed)?);
                }
            }
            _ => {}
        }
    }
    Some((offset, counts))
}

fn signed(zigzag: u64) -> i32 {
    (zigzag >> 1) as i32 ^ -((zigzag & 1) as i32)
}
