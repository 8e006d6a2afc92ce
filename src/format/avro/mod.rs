//! Avro datums, without their framing. `apache-avro` parses the schemas, and the data is read and written here.
//!
//! That crate reads a datum into owned values, where our events borrow their text from the record and the work on a
//! datum has a bound. It takes 3 times as long to read an event, and 22 times as long to write
//! a decision (`cargo bench --bench parts -- 'beside crates'`). `serde_avro_fast` borrows, but drops the aliases by
//! which a mapping finds a renamed field.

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
