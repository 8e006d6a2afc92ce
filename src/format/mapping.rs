//! From the fields of a user's record, in any format, to an event: `input.fields` and `input.filter`.

use std::borrow::Cow;

use smallvec::SmallVec;

pub use super::field::Field;
use super::selection::Selection;
use crate::engine::{Cause, Event, Labels, Refusal, spell_labels};
use crate::settings::InputSettings;
use crate::stats::Evidence;
use crate::timestamp;

const DEFAULT_KEY: &str = "default";
/// How many fields are held without allocating: as many as an event has with no mapping.
const INLINE_FIELDS: usize = 9;
const HEADER_PREFIX: &str = "header:";
pub const KEY_SEPARATOR: &str = "/";

/// One field for each of a mapping's paths.
pub type MappedFields<'a> = SmallVec<[Field<'a>; INLINE_FIELDS]>;

type MakeEvidence = fn(f64) -> Evidence;

/// What the record's envelope supplies, where the record itself has no key or timestamp.
#[derive(Clone, Copy, Debug, Default)]
pub struct RecordEnvelope<'h, 'a> {
    pub headers: &'h [(&'a str, Option<&'a [u8]>)],
    pub key: Option<&'a [u8]>,
    pub timestamp: Option<i64>,
}

/// The paths that lead through the object now being read.
#[derive(Clone, Copy, Debug)]
pub struct Cursor {
    candidates: u64,
    prefix_len: usize,
}

/// The paths that the settings name, and which part of an event each gives.
#[derive(Clone, Debug)]
pub struct Mapping {
    /// Column names or dotted paths. The other members hold positions in this list.
    paths: Vec<String>,
    /// For the lowest five bits of a name's first byte, the set of paths that begin so. It saves most comparisons.
    by_initial: [u64; 32],
    key: Vec<usize>,
    key_is_mapped: bool,
    evidence: Vec<(MakeEvidence, usize)>,
    id: usize,
    timestamp: usize,
    labels: Vec<usize>,
    filter: Vec<(usize, Vec<String>)>,
    headers: Vec<(usize, String)>,
    selection: Selection,
}

impl Mapping {
    pub fn new(input: &InputSettings) -> Self {
        let fields = &input.fields;
        let mut paths: Vec<String> = Vec::new();
        let mut at = |mapped: &str, own_name: &str| {
            let path = if mapped.is_empty() { own_name } else { mapped };
            paths.iter().position(|known| known == path).unwrap_or_else(|| {
                paths.push(path.to_owned());
                paths.len() - 1
            })
        };
        let mut all_at = |mapped: &[String], own_name| match mapped {
            [] => vec![at("", own_name)],
            _ => mapped.iter().map(|path| at(path, own_name)).collect(),
        };
        let (key, labels) = (all_at(&fields.key.0, "key"), all_at(&fields.labels.0, "labels"));
        let kinds: [(MakeEvidence, &str); 5] = [
            (Evidence::Clfdr, &fields.clfdr),
            (Evidence::Z, &fields.z),
            (Evidence::P, &fields.p),
            (Evidence::Value, fields.value.first()),
            (Evidence::E, &fields.e),
        ];
        let none_mapped = kinds.iter().all(|(_, mapped)| mapped.is_empty());
        let evidence = kinds.into_iter().filter(|(_, mapped)| none_mapped || !mapped.is_empty());
        let evidence = evidence.map(|(kind, mapped)| (kind, at(mapped, kind(0.0).field()))).collect();
        let (id, timestamp) = (at(&fields.id, "id"), at(&fields.timestamp, "timestamp"));
        let filter = input.filter.iter().map(|(path, wanted)| (at(path, ""), wanted.0.clone())).collect();
        let mut by_initial = [0; 32];
        for (position, path) in paths.iter().enumerate() {
            by_initial[initial(path)] |= 1 << position;
        }
        let key_is_mapped = !fields.key.0.is_empty();
        let headers = paths
            .iter()
            .enumerate()
            .filter_map(|(at, path)| Some((at, path.strip_prefix(HEADER_PREFIX)?.into())));
        let (headers, selection) = (headers.collect(), Selection::new(input));
        Self {
            paths,
            by_initial,
            key,
            key_is_mapped,
            evidence,
            id,
            timestamp,
            labels,
            filter,
            headers,
            selection,
        }
    }

    pub fn selection(&self) -> &Selection {
        &self.selection
    }

    pub fn has_mapped_key(&self) -> bool {
        self.key_is_mapped
    }

    /// Whether a path such as `0.z` takes a record that is an array for one event.
    pub fn starts_at_an_index(&self) -> bool {
        self.paths.iter().any(|path| path.starts_with(|first: char| first.is_ascii_digit()))
    }

    /// Reads the `header:` paths. Of several headers with one name, the last counts.
    #[inline]
    pub fn fill_headers<'a>(&self, found: &mut MappedFields<'a>, envelope: RecordEnvelope<'_, 'a>) {
        for (at, wanted) in &self.headers {
            if let Some((_, Some(bytes))) = envelope.headers.iter().rfind(|(name, _)| name == wanted) {
                found[*at] = Field::Text(super::text_or_hex(bytes));
            }
        }
    }

    pub fn paths(&self) -> &[String] {
        &self.paths
    }

    #[inline]
    pub fn nothing_found<'a>(&self) -> MappedFields<'a> {
        match self.paths.len() {
            count @ ..=INLINE_FIELDS => {
                MappedFields::from_buf_and_len([const { Field::Missing }; INLINE_FIELDS], count)
            }
            count => smallvec::smallvec![Field::Missing; count],
        }
    }

    pub fn root(&self) -> Cursor {
        Cursor { candidates: u64::MAX >> (64 - self.paths.len()), prefix_len: 0 }
    }

    /// For a member of the object at `cursor`: the path that ends at it, and the paths that go on inside it.
    #[inline(always)]
    pub fn member(&self, cursor: Cursor, name: &str) -> (Option<usize>, Option<Cursor>) {
        let (mut ends_here, mut inside, mut candidates) = (None, 0, cursor.candidates);
        if cursor.prefix_len == 0 {
            candidates &= self.by_initial[initial(name)];
        }
        while candidates != 0 {
            let position = candidates.trailing_zeros() as usize;
            candidates &= candidates - 1;
            let rest = &self.paths[position].as_bytes()[cursor.prefix_len..];
            // Names are so short that a call to compare them would cost more than a loop.
            if rest.len() == name.len() && rest.iter().zip(name.bytes()).all(|(&one, other)| one == other) {
                ends_here = Some(position);
            } else if rest.get(name.len()) == Some(&b'.') && rest.starts_with(name.as_bytes()) {
                inside |= 1 << position;
            }
        }
        (
            ends_here,
            (inside != 0)
                .then_some(Cursor { candidates: inside, prefix_len: cursor.prefix_len + name.len() + 1 }),
        )
    }

    /// The event in a record, or `None` if `input.filter` leaves the record out.
    pub fn event<'a>(
        &self,
        found: &MappedFields<'a>,
        envelope: RecordEnvelope<'_, 'a>,
    ) -> Result<Option<Event<'a>>, Refusal> {
        self.event_with(found, envelope, || {
            self.key_or(found, || Ok(record_key(envelope)?.unwrap_or(DEFAULT_KEY).into()))
        })
    }

    /// The event of one of a record's several values, whose path ends its key.
    pub fn event_of_value<'a>(
        &self,
        found: &mut MappedFields<'a>,
        envelope: RecordEnvelope<'_, 'a>,
        path: &str,
        value: Field<'a>,
    ) -> Result<Option<Event<'a>>, Refusal> {
        self.set_value(found, value);
        self.event_with(found, envelope, || {
            let start = self.key_or(found, || Ok(record_key(envelope)?.unwrap_or_default().into()))?;
            Ok([&*start, if start.is_empty() { "" } else { KEY_SEPARATOR }, path].concat().into())
        })
    }

    /// Puts one of a row's several values where the evidence is looked for.
    pub fn set_value<'a>(&self, found: &mut MappedFields<'a>, value: Field<'a>) {
        let is_value = |(kind, _): &&(MakeEvidence, usize)| matches!(kind(0.0), Evidence::Value(_));
        if let Some(&(_, at)) = self.evidence.iter().find(is_value) {
            found[at] = value;
        }
    }

    /// The event of a record whose key has been decoded already.
    pub fn event_of_key<'a>(
        &self,
        found: &MappedFields<'a>,
        envelope: RecordEnvelope<'_, 'a>,
        record_key: Cow<'a, str>,
    ) -> Result<Option<Event<'a>>, Refusal> {
        self.event_with(found, envelope, || {
            self.key_or(found, || Ok(if record_key.is_empty() { DEFAULT_KEY.into() } else { record_key }))
        })
    }

    /// Whether the event would take its key from the record's envelope.
    pub fn needs_record_key(&self, found: &MappedFields<'_>) -> bool {
        matches!(self.key(found), Ok(None)) && self.passes_filter(found)
    }

    pub fn passes_filter(&self, found: &MappedFields<'_>) -> bool {
        let passes = |(at, wanted): &(usize, Vec<String>)| match found[*at] {
            Field::Number(number) => wanted.iter().any(|one| one.parse() == Ok(number)),
            ref other => other.text().is_some_and(|text| wanted.iter().any(|one| *one == text)),
        };
        self.filter.iter().all(passes)
    }

    #[inline(always)]
    fn event_with<'a>(
        &self,
        found: &MappedFields<'a>,
        envelope: RecordEnvelope<'_, 'a>,
        key: impl FnOnce() -> Result<Cow<'a, str>, Refusal>,
    ) -> Result<Option<Event<'a>>, Refusal> {
        if !self.passes_filter(found) {
            return Ok(None);
        }
        match key() {
            Ok(key) if !self.selection.includes(&key) => Ok(None),
            Ok(key) if self.selection.only_feeds(&key) => self.member_in(found, envelope, key),
            key => self.event_in(found, envelope, key),
        }
    }

    /// The event of a series that only feeds indicators. If it is bad and no indicator selects it,
    /// it counts as filtered.
    #[inline(never)]
    fn member_in<'a>(
        &self,
        found: &MappedFields<'a>,
        envelope: RecordEnvelope<'_, 'a>,
        key: Cow<'a, str>,
    ) -> Result<Option<Event<'a>>, Refusal> {
        let event = self.event_in(found, envelope, Ok(key.clone()));
        event.or_else(|refusal| if self.selection.needs(&key) { Err(refusal) } else { Ok(None) })
    }

    #[inline(always)]
    fn event_in<'a>(
        &self,
        found: &MappedFields<'a>,
        envelope: RecordEnvelope<'_, 'a>,
        key: Result<Cow<'a, str>, Refusal>,
    ) -> Result<Option<Event<'a>>, Refusal> {
        let event = Event {
            evidence: self.evidence(found)?,
            key: key?,
            point: None,
            timestamp: self.timestamp(found)?.or(envelope.timestamp),
            id: self.text(found, self.id)?,
            labels: self.labels(found),
        };
        match event.validate() {
            Ok(()) => Ok(Some(event)),
            Err(refusal) => Err(event.refused_with(refusal)),
        }
    }

    #[inline(always)]
    fn text<'a>(&self, found: &MappedFields<'a>, at: usize) -> Result<Option<Cow<'a, str>>, Refusal> {
        match &found[at] {
            Field::Missing => Ok(None),
            Field::Text(text) => Ok((!text.is_empty()).then(|| text.clone())),
            Field::Map(_) => {
                Err(Cause::InvalidField.because(format!("{} is an object, not one value", self.paths[at])))
            }
            typed => Ok(typed.text()),
        }
    }

    #[inline(always)]
    fn evidence(&self, found: &MappedFields<'_>) -> Result<Evidence, Refusal> {
        for &(kind, at) in &self.evidence {
            match found[at] {
                Field::Missing => continue,
                Field::Number(number) => return Ok(kind(number)),
                Field::Whole(number) => return Ok(kind(number as f64)),
                _ => {}
            }
            let Some(text) = self.text(found, at)? else { continue };
            return match text.parse().or_else(|_| text.trim().parse()) {
                Ok(number) => Ok(kind(number)),
                Err(_) if means_missing(text.trim()) => {
                    Err(Cause::MissingEvidence.because(format!("{} is {:?}", self.paths[at], text.trim())))
                }
                Err(_) => Err(self.invalid(at, text.trim(), "a number")),
            };
        }
        let names: Vec<_> = self.evidence.iter().map(|&(_, at)| self.paths[at].as_str()).collect();
        Err(Cause::MissingEvidence.because(format!("no evidence in {}", names.join(" or "))))
    }

    #[inline(always)]
    fn key_or<'a>(
        &self,
        found: &MappedFields<'a>,
        otherwise: impl FnOnce() -> Result<Cow<'a, str>, Refusal>,
    ) -> Result<Cow<'a, str>, Refusal> {
        self.key(found)?.map_or_else(otherwise, Ok)
    }

    #[inline(always)]
    fn key_part<'a>(&self, found: &MappedFields<'a>, at: usize) -> Result<Option<Cow<'a, str>>, Refusal> {
        let Field::Map(entries) = &found[at] else { return self.text(found, at) };
        let entries = entries.iter().map(|(name, value)| (&**name, &**value));
        let mut part = String::new();
        spell_labels(
            &mut entries.filter(|(name, _)| self.selection.keeps_label(name)).collect::<Vec<_>>(),
            &mut part,
        );
        Ok(Some(part.into()))
    }

    #[inline(always)]
    fn key<'a>(&self, found: &MappedFields<'a>) -> Result<Option<Cow<'a, str>>, Refusal> {
        let mut key: Option<Cow<'a, str>> = None;
        for &at in &self.key {
            key = match (key, self.key_part(found, at)?) {
                (None, Some(part)) => Some(part),
                (Some(start), Some(part)) => Some([&start, KEY_SEPARATOR, &part].concat().into()),
                // Falling back would merge unrelated streams into one ledger.
                (_, None) if self.key_is_mapped => {
                    return Err(
                        Cause::InvalidField.because(format!("the key's field {} is missing", self.paths[at]))
                    );
                }
                (_, None) => None,
            };
        }
        Ok(key)
    }

    #[inline(always)]
    fn timestamp(&self, found: &MappedFields<'_>) -> Result<Option<i64>, Refusal> {
        match found[self.timestamp] {
            Field::Time { ticks, per_milli } => return Ok(Some(ticks.div_euclid(per_milli))),
            Field::Whole(number) => return Ok(Some(timestamp::from_whole_epoch(number))),
            _ => {}
        }
        let Some(text) = self.text(found, self.timestamp)? else { return Ok(None) };
        match timestamp::parse(&text) {
            None if !means_missing(text.trim()) => {
                Err(self.invalid(self.timestamp, &text, "a time such as 2026-03-01T12:00:00Z"))
            }
            parsed => Ok(parsed),
        }
    }

    /// The event's labels. A map gives its entries, and any other field gives one label, named by its path.
    #[inline(always)]
    fn labels<'a>(&self, found: &MappedFields<'a>) -> Option<Labels<'a>> {
        let mut labels: Option<Labels<'a>> = None;
        for &at in &self.labels {
            match &found[at] {
                Field::Missing => {}
                Field::Map(entries) => labels.get_or_insert_default().extend(entries.iter().cloned()),
                single => {
                    labels
                        .get_or_insert_default()
                        .extend(single.text().map(|text| (self.paths[at].clone().into(), text)));
                }
            }
        }
        if let Some(labels) = labels.as_mut().filter(|labels| labels.len() > 1) {
            // Of two with one name the last wins, as in a JSON parser.
            labels.reverse();
            labels.sort_by(|a, b| a.0.cmp(&b.0));
            labels.dedup_by(|a, b| a.0 == b.0);
        }
        labels
    }

    fn invalid(&self, at: usize, text: &str, wanted: &str) -> Refusal {
        super::invalid_field(&self.paths[at], text, wanted)
    }
}

fn record_key<'a>(envelope: RecordEnvelope<'_, 'a>) -> Result<Option<&'a str>, Refusal> {
    let key = envelope.key.filter(|key| !key.is_empty()).map(str::from_utf8).transpose();
    key.map_err(|_| {
        Cause::InvalidField.because("the record's key is not UTF-8; name a field in input.fields.key")
    })
}

/// A name's index in `by_initial`. An empty name counts as a dot, which is what follows it in a path.
fn initial(name: &str) -> usize {
    usize::from(name.bytes().next().unwrap_or(b'.') % 32)
}

pub fn means_missing(text: &str) -> bool {
    ["", "NA", "N/A", "#N/A", "NaN", "null", "None"].iter().any(|word| word.eq_ignore_ascii_case(text))
}
