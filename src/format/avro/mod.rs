//! Avro datums, without their framing. apache-avro parses schemas; the data is read and written by
//! hand, which lets an event borrow its text from the record and puts a bound on all work.

mod bytes;
mod logical;
mod reader;
mod schema;
#[cfg(test)]
mod tests;
mod walk;
mod writer;

pub use reader::DatumReader;
pub use schema::{Fingerprint, fingerprint, fingerprints, library_schema};
pub use writer::{write_decision, write_incident, write_problem};

pub const EVENT_SCHEMA: &str = include_str!("../../../schemas/event.avsc");
pub const DECISION_SCHEMA: &str = include_str!("../../../schemas/decision.avsc");
pub const INCIDENT_SCHEMA: &str = include_str!("../../../schemas/incident.avsc");
pub const PROBLEM_SCHEMA: &str = include_str!("../../../schemas/problem.avsc");

/// The event's schema before it had `e`. Producers that were built on it still name it by its fingerprint.
pub fn first_event_schema() -> String {
    let mut schema: serde_json::Value = serde_json::from_str(EVENT_SCHEMA).expect("the schema is JSON");
    schema["fields"].as_array_mut().expect("it is a record").retain(|field| field["name"] != "e");
    schema.to_string()
}
