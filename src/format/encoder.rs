//! The format of the topics of decisions, incidents and problems.

use super::avro::{self, DECISION_SCHEMA, INCIDENT_SCHEMA, PROBLEM_SCHEMA};
use super::decision::{self, Annotated};
use super::problem::{self, ProblemRecord};
use super::registry::{Registry, RegistryError};
use super::undecoded::Unavailable;
use super::{framing, incident};
use crate::engine::{Event, Incident};
use crate::settings::{OutputFormat, Settings};

/// Writes output records, as JSON or as framed Avro.
#[derive(Clone, Default)]
pub struct Encoder {
    /// The framing that comes before each Avro datum of a decision, an incident and a problem. `None` for JSON.
    avro_prefix: Option<Vec<u8>>,
    incident_prefix: Option<Vec<u8>>,
    problem_prefix: Option<Vec<u8>>,
}

/// Why the output's schemas could not be registered.
#[derive(Debug)]
pub enum EncoderError {
    /// The settings are wrong or the registry has refused, so trying again would not help.
    Refused(String),
    Unavailable(Unavailable),
}

fn avro_prefix(settings: &Settings, topic: &str, file: &str, schema: &str) -> Result<Vec<u8>, EncoderError> {
    let refused = EncoderError::Refused;
    let Some(registry) = Registry::new(&settings.registry).map_err(refused)? else {
        return Ok(framing::single_object_prefix(avro::fingerprint(schema).map_err(refused)?));
    };
    let subject = format!("{topic}-value");
    let found = registry.find(&subject, schema);
    match found.and_then(|id| id.map_or_else(|| registry.register(&subject, schema), Ok)) {
        Ok(id) => Ok(framing::confluent_prefix(id)),
        Err(RegistryError::Down(why) | RegistryError::NoRoute(why)) => {
            Err(EncoderError::Unavailable(Unavailable(why)))
        }
        Err(error) => Err(refused(format!(
            "cannot find or register schemas/{file} under the subject {subject}: {error}"
        ))),
    }
}

impl Encoder {
    pub fn new(settings: &Settings) -> Result<Self, EncoderError> {
        if settings.output.format == OutputFormat::Json {
            return Ok(Self::default());
        }
        let for_incidents = |topic: &String| avro_prefix(settings, topic, "incident.avsc", INCIDENT_SCHEMA);
        let for_problems = |topic: &String| avro_prefix(settings, topic, "problem.avsc", PROBLEM_SCHEMA);
        Ok(Self {
            avro_prefix: Some(avro_prefix(
                settings,
                &settings.output.topic,
                "decision.avsc",
                DECISION_SCHEMA,
            )?),
            incident_prefix: settings.output.incidents().map(for_incidents).transpose()?,
            problem_prefix: settings.problem_topic().map(for_problems).transpose()?,
        })
    }

    /// An incident's record. It is within any limit that `fits` passed for the event that gave it its labels.
    pub fn encode_incident(&self, incident: &Incident) -> Vec<u8> {
        let mut out = self.incident_prefix.clone().unwrap_or_default();
        let write = if self.incident_prefix.is_some() { avro::write_incident } else { incident::write_json };
        write(incident, &mut out);
        out
    }

    /// A problem's record, shortened until it has at most `limit` bytes with its record key.
    pub fn encode_problem(&self, mut record: ProblemRecord<'_>, limit: usize) -> Vec<u8> {
        let write = if self.problem_prefix.is_some() { avro::write_problem } else { problem::write_json };
        loop {
            let mut out = self.problem_prefix.clone().unwrap_or_default();
            write(&record, &mut out);
            if out.len() + record.problem.len() <= limit || !record.shorten() {
                return out;
            }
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
        let in_key = if event.point.is_some() { event.key.len() } else { 0 };
        fixed + 6 * (event.text_bytes() + labels + in_key) <= limit
            || fixed + decision::echoed_json_bytes(event) <= limit
    }
}
