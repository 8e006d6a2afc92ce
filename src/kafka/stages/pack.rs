//! Many events in one record of the repartition topic. A record for each would cost more than deciding it.
//!
//! The value is entries one after another, in postcard's format: a `Packed` event, which begins with 0 or 1, or one of
//! two tags and what it announces. Each gives only what differs from the last of its kind, and the first of a run
//! gives all, so runs can be joined. A point's scope and buckets are left out, since deciding needs neither.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::engine::indicators::{self, Contribution, Report};
use crate::engine::{Cause, Content, Event, LabelSizes, MAX_SERIES_KEY_BYTES, Point, Refusal, Shape, Unit};
use crate::format::Source;
use crate::stats::{Evidence, ValueKind};
use crate::stored;

/// A contribution to an indicator follows, with the input partition that it came from.
const CONTRIBUTION: u8 = 2;
/// A target's report follows, with the same.
const REPORT: u8 = 3;

/// One entry of a pack. A contribution and a report each have the input partition that they came from.
pub enum Unpacked<'a> {
    Event(Event<'a>, Source<'a>),
    Contribution(Contribution<'a>, i32),
    Report(Report, i32),
}

/// The layout of a pack's points.
#[derive(Clone, Copy)]
pub enum Version {
    One,
    Two,
}

/// An event in a pack. An `Option` of its version's point follows each.
#[derive(Serialize, Deserialize)]
struct Packed<'a> {
    /// Absent if it is that of the last event.
    origin: Option<PackedOrigin>,
    index: u32,
    /// The key is so many bytes from the start of the last, then `middle`, then so many from its end.
    shared: (usize, usize),
    middle: &'a str,
    /// From `Evidence::code`.
    evidence: u8,
    number: f64,
    id: Option<&'a str>,
    labels: Option<Vec<(&'a str, &'a str)>>,
}

#[derive(Deserialize)]
struct PointV1 {
    name_bytes: u16,
    kind: ValueKind,
    count: Option<f64>,
}

#[derive(Serialize, Deserialize)]
struct PointV2<'a, Labels> {
    name_bytes: u16,
    /// The sizes of the key's labels. Absent if they are those of the last point.
    labels: Option<Labels>,
    kind: ValueKind,
    content: Content,
    /// How long before its time it started.
    age: Option<i64>,
    /// Absent if it is that of the last point.
    unit: Option<&'a str>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct PackedOrigin {
    partition: i32,
    offset: i64,
    timestamp: Option<i64>,
}

/// Writes one run of events.
#[derive(Default)]
pub struct Packer {
    bytes: Vec<u8>,
    last_key: String,
    last_origin: Option<PackedOrigin>,
    last_labels: Option<LabelSizes>,
    last_unit: Option<Unit>,
    contributions: indicators::ContributionWriter,
}

impl Packer {
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub fn append(&mut self, event: &Event<'_>, source: Source<'_>) {
        let origin =
            PackedOrigin { partition: source.partition, offset: source.offset, timestamp: event.timestamp };
        let (key, last) = (&*event.key, self.last_key.as_bytes());
        let start = key.floor_char_boundary(common_prefix(key.as_bytes(), last));
        let end = key.ceil_char_boundary(key.len() - common_suffix(&key.as_bytes()[start..], &last[start..]));
        let packed = Packed {
            origin: (self.last_origin.replace(origin) != Some(origin)).then_some(origin),
            index: source.index,
            shared: (start, key.len() - end),
            middle: &key[start..end],
            evidence: event.evidence.code(),
            number: event.evidence.number(),
            id: event.id.as_deref(),
            labels: event
                .labels
                .as_ref()
                .map(|labels| labels.iter().map(|(name, value)| (&**name, &**value)).collect()),
        };
        let point = event.point.as_ref().map(|point| PointV2 {
            name_bytes: point.shape.name_bytes,
            labels: Some(&point.shape.labels).filter(|&labels| self.last_labels.as_ref() != Some(labels)),
            kind: point.kind,
            content: point.content,
            age: event.timestamp.zip(point.start).map(|(time, start)| time.wrapping_sub(start)),
            unit: (self.last_unit.replace(point.unit) != Some(point.unit)).then(|| point.unit.as_str()),
        });
        stored::append(&(packed, &point), &mut self.bytes);
        if let Some(labels) = point.and_then(|point| point.labels) {
            self.last_labels = Some(SmallVec::from_slice(labels));
        }
        key.clone_into(&mut self.last_key);
    }

    #[inline]
    pub fn append_contribution(&mut self, contribution: &Contribution<'_>, partition: i32) {
        match u8::try_from(partition) {
            // postcard doubles a number that is not negative.
            Ok(small @ ..64) => self.bytes.extend_from_slice(&[CONTRIBUTION, 2 * small]),
            _ => stored::append(&(CONTRIBUTION, partition), &mut self.bytes),
        }
        self.contributions.write(contribution, &mut self.bytes);
    }

    /// Ends the run, and gives its first `bytes`, which must end where an event does.
    pub fn finish(&mut self, bytes: usize) -> Vec<u8> {
        let run = self.bytes[..bytes].to_vec();
        self.bytes.clear();
        self.last_key.clear();
        self.contributions.end_run();
        (self.last_origin, self.last_labels, self.last_unit) = (None, None, None);
        run
    }
}

/// Appends a target's report, which is a run by itself.
pub fn append_report(report: Report, partition: i32, run: &mut Vec<u8>) {
    stored::append(&(REPORT, partition, report), run);
}

#[inline]
fn common_prefix(one: &[u8], other: &[u8]) -> usize {
    let words = one.as_chunks::<8>().0.iter().zip(other.as_chunks::<8>().0);
    let whole = 8 * words.take_while(|(one, other)| one == other).count();
    whole + one[whole..].iter().zip(&other[whole..]).take_while(|(one, other)| one == other).count()
}

#[inline]
fn common_suffix(one: &[u8], other: &[u8]) -> usize {
    let words = one.as_rchunks::<8>().1.iter().rev().zip(other.as_rchunks::<8>().1.iter().rev());
    let whole = 8 * words.take_while(|(one, other)| one == other).count();
    let [one, other] = [one, other].map(|bytes| bytes[..bytes.len() - whole].iter().rev());
    whole + one.zip(other).take_while(|(one, other)| one == other).count()
}

/// Gives `each` the entries of a pack, whose events were read from `topic`. Their keys reuse the memory of
/// `spare_keys`.
#[inline]
pub fn unpack<'a>(
    version: Version,
    mut rest: &'a [u8],
    topic: &'a str,
    spare_keys: &mut Vec<String>,
    mut each: impl FnMut(Unpacked<'a>),
) -> Result<(), Refusal> {
    let (mut last_key, mut origin, mut last_labels) = (String::new(), None, LabelSizes::new());
    let (mut contributions, mut last_unit) = (indicators::ContributionReader::default(), Unit::default());
    let mut next = |rest: &mut &'a [u8]| {
        match rest[0] {
            CONTRIBUTION => {
                let (_, partition, short): (u8, _, _) = take(rest)?;
                return contributions.complete(short).map(|one| each(Unpacked::Contribution(one, partition)));
            }
            REPORT => {
                return take(rest)
                    .map(|(_, partition, report): (u8, _, _)| each(Unpacked::Report(report, partition)));
            }
            _ => {}
        }
        let packed: Packed<'a> = take(rest)?;
        let PackedOrigin { partition, offset, timestamp } = *origin.insert(packed.origin.or(origin)?);
        let (start, end) = (packed.shared.0, last_key.len().checked_sub(packed.shared.1)?);
        last_key
            .get(start..end)
            .filter(|gone| last_key.len() - gone.len() + packed.middle.len() <= MAX_SERIES_KEY_BYTES)?;
        let mut key = spare_keys.pop().unwrap_or_default();
        key.clear();
        key.extend([&last_key[..start], packed.middle, &last_key[end..]]);
        key.clone_into(&mut last_key);
        let point = match version {
            Version::One => take::<Option<PointV1>>(rest)?.map(|PointV1 { name_bytes, kind, count }| {
                let content = count.map_or(Content::Value, |count| Content::Sum { count });
                Point { shape: Shape::of_stored(&key, name_bytes), kind, content, ..Point::default() }
            }),
            Version::Two => take::<Option<PointV2<'a, LabelSizes>>>(rest)?.map(|point| {
                let PointV2 { name_bytes, labels, kind, content, age, unit } = point;
                unit.into_iter().for_each(|unit| last_unit = Unit::new(unit.as_bytes()));
                labels.into_iter().for_each(|labels| last_labels = labels);
                let start = timestamp.zip(age).map(|(time, age)| time.wrapping_sub(age));
                let shape = Shape { name_bytes, labels: SmallVec::from_slice(&last_labels) };
                Point { shape, kind, content, start, unit: last_unit, scope: None, histogram: None }
            }),
        };
        let event = Event {
            timestamp,
            id: packed.id.map(Cow::from),
            labels: packed
                .labels
                .map(|labels| labels.into_iter().map(|(name, value)| (name.into(), value.into())).collect()),
            point,
            ..Event::new(key, Evidence::from_code(packed.evidence, packed.number)?)
        };
        each(Unpacked::Event(event, Source { topic, partition, offset, index: packed.index }));
        Some(())
    };
    while !rest.is_empty() {
        next(&mut rest)
            .ok_or_else(|| Cause::Unreadable.because("a record of the repartition topic is damaged"))?;
    }
    Ok(())
}

#[inline]
fn take<'a, T: Deserialize<'a>>(rest: &mut &'a [u8]) -> Option<T> {
    let value;
    (value, *rest) = postcard::take_from_bytes(rest).ok()?;
    Some(value)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn joined_runs_give_their_events_back_and_damage_is_no_panic(
            events in prop::collection::vec(("(aaaaaaaa)?[aéè]{0,4}(bbbbbbbbb)?", 0..3_i64, prop::option::of(0..2_i64), any::<bool>()), 1..30),
            damage in any::<(prop::sample::Index, u8)>(),
        ) {
            let (mut packer, mut pack, mut sent, mut got) = (Packer::default(), Vec::new(), Vec::new(), Vec::new());
            for (index, (key, offset, timestamp, ends_run)) in (0..).zip(&events) {
                let shape = Shape { name_bytes: index as u16, labels: vec![(1, 2); *offset as usize].into() };
                let point = Point { shape, content: Content::End, start: timestamp.map(|time| time - 7), ..Point::default() };
                let event = Event { timestamp: *timestamp, point: (index % 3 > 0).then_some(point), ..Event::new(key, Evidence::E(index.into())) };
                packer.append(&event, Source { topic: "", partition: 2, offset: *offset, index });
                sent.push((event, *offset, index));
                if *ends_run {
                    pack.extend(packer.finish(packer.len()));
                }
            }
            pack.extend(packer.finish(packer.len()));
            let mut damaged = pack.clone();
            unpack(Version::Two, &pack, "", &mut vec!["old".into()], |one| if let Unpacked::Event(event, source) = one { got.push((event, source.offset, source.index)) }).unwrap();
            prop_assert_eq!(got, sent);
            *damage.0.get_mut(&mut damaged) = damage.1;
            drop(unpack(Version::Two, &damaged, "", &mut Vec::new(), |_| {}));
        }
    }
}
