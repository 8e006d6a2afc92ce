//! The format of the output topic.

use super::avro::{self, DECISION_SCHEMA};
use super::decision::{self, Annotated};
use super::decoder::Undecoded;
use super::framing;
use super::registry::{Registry, RegistryError};
use crate::engine::{Cause, Event};
use crate::settings::{OutputFormat, Settings};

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
        let in_key = if event.series.is_some() { event.key.len() } else { 0 };
        fixed + 6 * (event.text_bytes() + labels + in_key) <= limit
            || fixed + decision::echoed_json_bytes(event) <= limit
    }
}
