//! From a record of the input topic to its events.

use std::borrow::Cow;

use super::avro::{self, DatumReader, Fingerprint};
use super::catalog::{Catalog, Payload, RecordPart};
use super::fan_out::FanOut;
use super::framing::{self, Framed, KEY_SCHEMA_HEADER, VALUE_SCHEMA_HEADER};
use super::item::Items;
use super::mapping::{MappedFields, Mapping, RecordEnvelope};
use super::metrics::MetricReader;
use super::registry::Registry;
use super::twins::Twins;
use super::undecoded::{Unavailable, Undecoded};
use super::{MAX_EVENT_BYTES, json};
use crate::engine::{Cause, Event, Refusal};
use crate::settings::{InputFormat, Settings};

/// A record of the input topic.
#[derive(Clone, Debug, Default)]
pub struct Incoming<'a> {
    pub key: Option<&'a [u8]>,
    pub value: Option<&'a [u8]>,
    pub timestamp: Option<i64>,
    pub headers: Vec<(&'a str, Option<&'a [u8]>)>,
}

/// How a record held its items.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cardinality {
    /// The record is one event, so a refusal is of the whole record.
    Alone,
    /// The record holds any number of events, and a refusal among its items is of one event.
    Together,
}

/// A record's value, with its framing and its encoding undone.
#[expect(clippy::large_enum_variant, reason = "the large one is the usual one")]
enum DecodedValue<'a> {
    OneEvent(MappedFields<'a>),
    Json(Cow<'a, [u8]>),
}

/// Where `input.fields` says that events are.
struct EventPaths {
    mapping: Mapping,
    fan_out: FanOut,
}

impl EventPaths {
    fn in_json<'a>(&self, bytes: &'a [u8]) -> Result<DecodedValue<'a>, Refusal> {
        match json::find(&self.mapping, bytes) {
            Ok(found) if self.fan_out.is_off() => Ok(DecodedValue::OneEvent(found)),
            Ok(_) => Ok(DecodedValue::Json(bytes.into())),
            Err(_) if json::objects(bytes)?.iter().any(Result::is_ok) => Ok(DecodedValue::Json(bytes.into())),
            Err(refusal) => Err(refusal),
        }
    }

    fn in_avro<'a>(&self, reader: &DatumReader, datum: &'a [u8]) -> Result<DecodedValue<'a>, Refusal> {
        let is_list = reader.is_of_arrays() && !self.mapping.starts_at_an_index();
        if self.fan_out.is_off() && !is_list {
            return reader.find(&self.mapping, datum).map(DecodedValue::OneEvent);
        }
        reader.json(datum).map(|json| DecodedValue::Json(json.into_bytes().into()))
    }
}

/// Turns records into events, in whichever format the settings give. Each worker has its own.
pub struct Decoder {
    fields: EventPaths,
    twins: Twins,
    warning: Option<String>,
    format: InputFormat,
    /// The Avro schemas known without a registry: those of `input.schema`, and then our own.
    local: Vec<([Fingerprint; 2], DatumReader)>,
    /// Whether a value with no framing is a datum of the first local schema.
    takes_bare: bool,
    catalog: Option<Catalog>,
}

impl Decoder {
    pub fn new(settings: &Settings) -> Result<Self, String> {
        let (input, mapping) = (&settings.input, Mapping::new(&settings.input));
        let load =
            |text: &str| Ok::<_, String>((avro::fingerprints(text)?, DatumReader::new(text, &[], &mapping)?));
        let mut local = Vec::new();
        for path in &input.schema.0 {
            let text = std::fs::read_to_string(path)
                .map_err(|error| format!("input.schema: cannot read {path}: {error}"))?;
            local.push(
                load(&text)
                    .map_err(|error| format!("input.schema: {path} is not an Avro schema: {error}"))?,
            );
        }
        local.extend([load(avro::EVENT_SCHEMA)?, load(&avro::first_event_schema())?]);
        let catalog = Registry::new(&settings.registry)?
            .map(|registry| Catalog::new(registry, &input.topic, mapping.clone()));
        Ok(Self {
            fields: EventPaths { mapping, fan_out: FanOut::new(input) },
            twins: Twins::default(),
            warning: None,
            format: input.format,
            local,
            takes_bare: !input.schema.0.is_empty(),
            catalog,
        })
    }

    /// Puts the record's items in `items`, which must be empty. After an error it still is.
    pub fn decode<'a>(
        &mut self,
        record: &Incoming<'a>,
        items: &mut Items<'a>,
    ) -> Result<Cardinality, Undecoded> {
        let held = self.read(record, items).inspect_err(|_| drop(items.drain()))?;
        if let Some(Ok(Some(event))) = items.first()
            && event.point.is_none()
            && self.twins.is_watching(event)
        {
            self.warning = self.twins.notice_json(event, record.value.unwrap_or_default());
        }
        Ok(held)
    }

    /// Takes any warning that the records so far have raised about the settings.
    pub fn take_warning(&mut self) -> Option<String> {
        self.warning.take()
    }

    fn read<'a>(&mut self, record: &Incoming<'a>, items: &mut Items<'a>) -> Result<Cardinality, Undecoded> {
        let value = match record.value {
            None => Err(Cause::Unreadable.because("the record is a tombstone")),
            Some([]) if !self.names_a_message(record) => {
                Err(Cause::Unreadable.because("the record is empty"))
            }
            Some(value) if value.len() > MAX_EVENT_BYTES => Err(Cause::TooLarge
                .because(format!("the record has {} bytes; the limit is {MAX_EVENT_BYTES}", value.len()))),
            Some(value) => Ok(value),
        }?;
        if let Some(reader) = MetricReader::of(self.format) {
            reader.read(value, record.timestamp, self.fields.mapping.selection(), items)?;
            return Ok(Cardinality::Together);
        }
        let mut found = self.fields.mapping.nothing_found();
        let is_plain_json = matches!(self.format, InputFormat::Auto | InputFormat::Json)
            && value.starts_with(b"{")
            && self.fields.fan_out.is_off()
            && json::fill(&self.fields.mapping, value, &mut found).is_ok();
        if !is_plain_json {
            found = match self.content(record, value)? {
                DecodedValue::OneEvent(found) => found,
                DecodedValue::Json(json) => return self.read_objects(record, &json, items),
            };
        }
        let envelope =
            RecordEnvelope { key: record.key, timestamp: record.timestamp, headers: &record.headers };
        self.fields.mapping.fill_headers(&mut found, envelope);
        let event = if self.catalog.is_some()
            && self.fields.mapping.needs_record_key(&found)
            && let Some(key) = self.registered_key(record)?
        {
            self.fields.mapping.event_of_key(&found, envelope, key)?
        } else {
            self.fields.mapping.event(&found, envelope)?
        };
        items.push(Ok(event))?;
        Ok(Cardinality::Alone)
    }

    /// Whether a header names a Protobuf message, which takes no bytes if all its fields are 0.
    fn names_a_message(&self, record: &Incoming<'_>) -> bool {
        matches!(self.format, InputFormat::Auto | InputFormat::Protobuf)
            && framing::in_header(&record.headers, VALUE_SCHEMA_HEADER, &[])
                .is_some_and(|framed| !framed.indexes.is_empty())
    }

    fn read_objects(
        &mut self,
        record: &Incoming<'_>,
        json: &[u8],
        items: &mut Items<'_>,
    ) -> Result<Cardinality, Undecoded> {
        let key = if self.fields.mapping.has_mapped_key() { None } else { self.registered_key(record)? };
        let key = key.as_deref().map(str::as_bytes).or(record.key);
        let envelope = RecordEnvelope { key, timestamp: record.timestamp, headers: &record.headers };
        let (objects, mut read) = (json::objects(json)?, Items::default());
        let is_one = self.fields.fan_out.is_off() && json.starts_with(b"{") && objects.len() == 1;
        for object in objects {
            match object {
                Ok(object) => self.fields.fan_out.read(&self.fields.mapping, object, envelope, &mut read)?,
                Err(refusal) => read.push(Err(refusal))?,
            }
        }
        if let (true, [Err(refusal)]) = (is_one, &read[..]) {
            return Err(refusal.clone().into());
        }
        read.drain().try_for_each(|item| items.push(item.map(|event| event.map(Event::into_owned))))?;
        Ok(if is_one { Cardinality::Alone } else { Cardinality::Together })
    }

    fn content<'a>(&mut self, record: &Incoming<'a>, value: &'a [u8]) -> Result<DecodedValue<'a>, Undecoded> {
        let prefix = framing::confluent(value);
        let may_be_json = self.format == InputFormat::Auto;
        let unframed = prefix.map_or(value, |(_, payload)| payload);
        if self.format == InputFormat::Json {
            return Ok(self.fields.in_json(unframed)?);
        }
        // JSON behind a registry's prefix is read without its schema. Not so if the value may be a datum with no
        // prefix, since that could hold JSON in a string just where a prefix would end.
        let in_header = framing::in_header(&record.headers, VALUE_SCHEMA_HEADER, value);
        if may_be_json
            && prefix.is_some_and(|(_, payload)| payload.starts_with(b"{"))
            && in_header.is_none()
            && !self.takes_bare
            && let Ok(found) = self.fields.in_json(unframed)
        {
            return Ok(found);
        }
        if let Some(framed) = in_header {
            return self.find_registered(framed);
        }
        if self.format == InputFormat::Protobuf {
            let unframed =
                || Cause::Unreadable.because("the record does not begin with the id of its Protobuf schema");
            return self.find_registered(Framed::by_prefix(prefix.ok_or_else(unframed)?));
        }
        let single_object = framing::single_object(value);
        if let Some((fingerprint, datum)) = single_object
            && let Some((_, reader)) = self.local.iter().find(|(known, _)| known.contains(fingerprint))
        {
            return Ok(self.fields.in_avro(reader, datum)?);
        }
        // A bare datum can begin with any bytes, so it is framed only if it cannot be read as it is.
        let bare = self.takes_bare.then(|| &self.local[0].1);
        let as_bare = match bare.map(|reader| self.fields.in_avro(reader, value)) {
            Some(Ok(found)) => return Ok(found),
            failed => failed,
        };
        if let Some((id, payload)) = prefix {
            // With no registry, a prefix stalls the partition. So it counts only if it is unlikely to be chance.
            let fits = || bare.is_none_or(|reader| self.fields.in_avro(reader, payload).is_ok());
            if self.catalog.is_some() || framing::is_likely(id) && !payload.is_empty() && fits() {
                return self.find_registered(Framed::by_prefix((id, payload)));
            }
        }
        Ok(match (single_object, as_bare) {
            (Some((fingerprint, _)), _) => Err(Cause::Unreadable.because(format!(
                "no schema has the Avro fingerprint {:016x}; add its file to input.schema",
                u64::from_le_bytes(*fingerprint)
            ))),
            (None, Some(failed)) if may_be_json => self.fields.in_json(unframed).or(failed),
            (None, Some(failed)) => failed,
            (None, None) if may_be_json => self.fields.in_json(value),
            (None, None) => Err(Cause::Unreadable
                .because("the record names no Avro schema; for bare datums, set input.schema")),
        }?)
    }

    fn find_registered<'a>(&mut self, framed: Framed<'a>) -> Result<DecodedValue<'a>, Undecoded> {
        let Framed { id, indexes, payload } = framed;
        let Some(catalog) = &mut self.catalog else {
            return Err(Unavailable(format!(
                "a record names schema {id} of a registry; set registry.url, or input.format=json if the \
                 topic holds no Avro"
            ))
            .into());
        };
        Ok(match (catalog.get(RecordPart::Value, id)?, self.format) {
            (Payload::Avro(reader), InputFormat::Auto | InputFormat::Avro) => {
                self.fields.in_avro(reader, payload)
            }
            (Payload::Protobuf(reader), InputFormat::Auto | InputFormat::Protobuf) => {
                reader.json_by(indexes, payload).map(|json| DecodedValue::Json(json.into_bytes().into()))
            }
            (Payload::Json, InputFormat::Auto) => self.fields.in_json(payload),
            (other, format) => Err(Cause::Unreadable.because(format!(
                "schema {id} is {}, but input.format is {}",
                other.name(),
                format.name()
            ))),
        }?)
    }

    /// The text of a record key that a registry's serializer wrote. `None` for any other key.
    fn registered_key<'a>(&mut self, record: &Incoming<'a>) -> Result<Option<Cow<'a, str>>, Undecoded> {
        let (Some(catalog), Some(key)) = (&mut self.catalog, record.key) else { return Ok(None) };
        let framed = framing::in_header(&record.headers, KEY_SCHEMA_HEADER, key);
        let framed = framed.or_else(|| {
            framing::confluent(key)
                .filter(|(id, rest)| framing::is_likely(*id) && !rest.is_empty())
                .map(Framed::by_prefix)
        });
        let Some(Framed { id, indexes, payload }) = framed else { return Ok(None) };
        match catalog.get(RecordPart::Key, id) {
            Ok(Payload::Avro(reader)) => Ok(reader.key(payload).ok().flatten()),
            Ok(Payload::Json) => Ok(str::from_utf8(payload).ok().and_then(json::text)),
            Ok(Payload::Protobuf(reader)) => Ok(reader.json_by(indexes, payload).ok().map(Cow::from)),
            Err(Undecoded::Refused(_)) => Ok(None),
            Err(unavailable) => Err(unavailable),
        }
    }
}
