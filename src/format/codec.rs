//! The formats of the input and output topics.

use std::borrow::Cow;

use super::MAX_EVENT_BYTES;
use super::avro::{self, DECISION_SCHEMA, Fingerprint, Reader};
use super::catalog::{Catalog, Payload};
use super::decision::{self, Annotated};
use super::framing::{self, KEY_SCHEMA_HEADER, VALUE_SCHEMA_HEADER};
use super::json;
use super::mapping::{Envelope, Found, Mapping};
use super::registry::{Registry, RegistryError, SchemaId};
use crate::engine::{Cause, Event, Refusal};
use crate::settings::{InputFormat, OutputFormat, Settings};

/// A record of the input topic.
#[derive(Clone, Debug, Default)]
pub struct Incoming<'a> {
    pub key: Option<&'a [u8]>,
    pub value: Option<&'a [u8]>,
    pub timestamp: Option<i64>,
    pub headers: Vec<(&'a str, Option<&'a [u8]>)>,
}

/// Why a record gave no event.
#[derive(Debug)]
pub enum Undecoded {
    /// The record is at fault, and becomes a dead letter.
    Refused(Refusal),
    /// Something that decoding needs is down. The record may be sound, so it must be tried again.
    Unavailable(String),
}

impl From<Refusal> for Undecoded {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

/// Each worker has its own.
pub struct Decoder {
    mapping: Mapping,
    format: InputFormat,
    /// The schemas of `input.schema`, and last our own.
    local: Vec<([Fingerprint; 2], Reader)>,
    /// Whether a value with no framing is a datum of the first local schema.
    takes_bare: bool,
    catalog: Option<Catalog>,
}

impl Decoder {
    pub fn new(settings: &Settings) -> Result<Self, String> {
        let (input, mapping) = (&settings.input, Mapping::new(&settings.input));
        let load =
            |text: &str| Ok::<_, String>((avro::fingerprints(text)?, Reader::new(text, &[], &mapping)?));
        let mut local = Vec::new();
        for path in &input.schema.0 {
            let text = std::fs::read_to_string(path)
                .map_err(|error| format!("input.schema: cannot read {path}: {error}"))?;
            local.push(
                load(&text)
                    .map_err(|error| format!("input.schema: {path} is not an Avro schema: {error}"))?,
            );
        }
        local.push(load(avro::EVENT_SCHEMA)?);
        let catalog =
            Registry::new(&settings.registry)?.map(|registry| Catalog::new(registry, mapping.clone()));
        Ok(Self { mapping, format: input.format, local, takes_bare: !input.schema.0.is_empty(), catalog })
    }

    /// The record's event, or `None` if `input.filter` leaves it out.
    pub fn decode<'a>(&mut self, record: &Incoming<'a>) -> Result<Option<Event<'a>>, Undecoded> {
        let value = match record.value {
            None => Err(Cause::Unreadable.because("the record is a tombstone")),
            Some([]) => Err(Cause::Unreadable.because("the record is empty")),
            Some(value) if value.len() > MAX_EVENT_BYTES => Err(Cause::TooLarge
                .because(format!("the record has {} bytes; the limit is {MAX_EVENT_BYTES}", value.len()))),
            Some(value) => Ok(value),
        }?;
        let mut found = self.mapping.nothing_found();
        let is_plain_json = self.format != InputFormat::Avro
            && value.starts_with(b"{")
            && json::fill(&self.mapping, value, &mut found).is_ok();
        if !is_plain_json {
            found = self.find(record, value)?;
        }
        let envelope = Envelope { key: record.key, timestamp: record.timestamp };
        if self.catalog.is_some()
            && self.mapping.needs_record_key(&found)
            && let Some(key) = self.registered_key(record)?
        {
            return Ok(self.mapping.event_of_key(&found, envelope, key)?);
        }
        Ok(self.mapping.event(&found, envelope)?)
    }

    fn find<'a>(&mut self, record: &Incoming<'a>, value: &'a [u8]) -> Result<Found<'a>, Undecoded> {
        let prefix = framing::confluent(value);
        let may_be_json = self.format != InputFormat::Avro;
        let unframed = prefix.map_or(value, |(_, payload)| payload);
        if self.format == InputFormat::Json {
            return Ok(json::find(&self.mapping, unframed)?);
        }
        // JSON needs no schema. But a datum with no prefix may hold JSON in a string, just where a prefix would end.
        let in_header = framing::in_header(&record.headers, VALUE_SCHEMA_HEADER);
        if may_be_json
            && prefix.is_some_and(|(_, payload)| payload.starts_with(b"{"))
            && in_header.is_none()
            && !self.takes_bare
            && let Ok(found) = json::find(&self.mapping, unframed)
        {
            return Ok(found);
        }
        if let Some(id) = in_header {
            return self.find_registered(id, value);
        }
        let single_object = framing::single_object(value);
        if let Some((fingerprint, datum)) = single_object
            && let Some((_, reader)) = self.local.iter().find(|(known, _)| known.contains(fingerprint))
        {
            return Ok(reader.find(&self.mapping, datum)?);
        }
        // A bare datum can begin with any bytes, so it is framed only if it cannot be read as it is.
        let bare = self.takes_bare.then(|| &self.local[0].1);
        let as_bare = match bare.map(|reader| reader.find(&self.mapping, value)) {
            Some(Ok(found)) => return Ok(found),
            failed => failed,
        };
        if let Some((id, payload)) = prefix {
            // With no registry to ask, chance bytes must not hold up a partition.
            let fits = || bare.is_none_or(|reader| reader.find(&self.mapping, payload).is_ok());
            if self.catalog.is_some() || framing::is_likely(id) && !payload.is_empty() && fits() {
                return self.find_registered(id, payload);
            }
        }
        Ok(match (single_object, as_bare) {
            (Some((fingerprint, _)), _) => Err(Cause::Unreadable.because(format!(
                "no schema has the Avro fingerprint {:016x}; add its file to input.schema",
                u64::from_le_bytes(*fingerprint)
            ))),
            (None, Some(failed)) if may_be_json => json::find(&self.mapping, unframed).or(failed),
            (None, Some(failed)) => failed,
            (None, None) if may_be_json => json::find(&self.mapping, value),
            (None, None) => Err(Cause::Unreadable
                .because("the record names no Avro schema; for bare datums, set input.schema")),
        }?)
    }

    fn find_registered<'a>(&mut self, id: SchemaId, payload: &'a [u8]) -> Result<Found<'a>, Undecoded> {
        let Some(catalog) = &mut self.catalog else {
            return Err(Undecoded::Unavailable(format!(
                "a record names schema {id} of a registry; set registry.url, or input.format=json if the \
                 topic holds no Avro"
            )));
        };
        Ok(match catalog.get(id)? {
            Payload::Avro(reader) => reader.find(&self.mapping, payload),
            Payload::Json if self.format == InputFormat::Avro => {
                Err(Cause::Unreadable
                    .because(format!("schema {id} is a JSON Schema, but input.format is avro")))
            }
            Payload::Json => json::find(&self.mapping, payload),
        }?)
    }

    /// The text of a record key that a registry's serializer wrote. `None` for any other key.
    fn registered_key<'a>(&mut self, record: &Incoming<'a>) -> Result<Option<Cow<'a, str>>, Undecoded> {
        let (Some(catalog), Some(key)) = (&mut self.catalog, record.key) else { return Ok(None) };
        let framed = framing::in_header(&record.headers, KEY_SCHEMA_HEADER).map(|id| (id, key));
        let framed = framed.or_else(|| {
            framing::confluent(key).filter(|(id, rest)| framing::is_likely(*id) && !rest.is_empty())
        });
        let Some((id, payload)) = framed else { return Ok(None) };
        match catalog.get(id) {
            Ok(Payload::Avro(reader)) => Ok(reader.key(payload).ok().flatten()),
            Ok(Payload::Json) => Ok(str::from_utf8(payload).ok().and_then(json::text)),
            Err(Undecoded::Refused(_)) => Ok(None),
            Err(unavailable) => Err(unavailable),
        }
    }
}

#[derive(Clone)]
pub struct Encoder {
    /// What comes before each Avro datum. `None` for JSON.
    avro_prefix: Option<Vec<u8>>,
}

impl Encoder {
    /// Fails with `Unavailable` if it should be tried again, and with `Refused` if that would not help.
    pub fn new(settings: &Settings) -> Result<Self, Undecoded> {
        if settings.output.format == OutputFormat::Json {
            return Ok(Self { avro_prefix: None });
        }
        let refused = |why| Undecoded::Refused(Cause::Unreadable.because(why));
        let Some(registry) = Registry::new(&settings.registry).map_err(refused)? else {
            let fingerprint = avro::fingerprint(DECISION_SCHEMA).map_err(refused)?;
            return Ok(Self { avro_prefix: Some(framing::single_object_prefix(fingerprint)) });
        };
        let subject = format!("{}-value", settings.output.topic);
        let found = registry.find(&subject, DECISION_SCHEMA);
        match found.and_then(|id| id.map_or_else(|| registry.register(&subject, DECISION_SCHEMA), Ok)) {
            Ok(id) => Ok(Self { avro_prefix: Some(framing::confluent_prefix(id)) }),
            Err(RegistryError::Down(why) | RegistryError::NoRoute(why)) => Err(Undecoded::Unavailable(why)),
            Err(error) => Err(refused(format!(
                "cannot find or register schemas/decision.avsc under the subject {subject}: {error}"
            ))),
        }
    }

    pub fn encode(&self, annotated: &Annotated<'_>, out: &mut Vec<u8>) {
        match &self.avro_prefix {
            Some(prefix) => {
                out.extend_from_slice(prefix);
                avro::write_decision(annotated, out);
            }
            None => decision::write_json(annotated, out),
        }
    }

    /// Whether the event's decision, whatever it is, will have at most `limit` bytes with its record key.
    /// It goes by JSON, which is never shorter than Avro.
    pub fn fits(&self, event: &Event<'_>, topic: &str, limit: usize) -> bool {
        let fixed = decision::MAX_FIXED_BYTES + topic.len() + event.key.len();
        // Escaping makes text at most 6 times longer, and a label adds 6 bytes of punctuation.
        let labels = event.labels.as_ref().map_or(0, Vec::len);
        fixed + 6 * (event.text_bytes() + labels) <= limit
            || fixed + decision::echoed_json_bytes(event) <= limit
    }
}
