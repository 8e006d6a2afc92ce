//! Protobuf in Confluent's framing. A message is spelt as JSON, and then read as JSON is.

mod built_in;
mod schema;
mod spell;
#[cfg(test)]
mod tests;

use prost_reflect::{DynamicMessage, MessageDescriptor};

use crate::engine::{Cause, Refusal};
use schema::Schema;

/// The most fields in one message's JSON. A field with its default value takes no bytes, but is written all the same.
const MAX_FIELDS: usize = 1_000_000;
/// The most types that one record is tried as.
const MAX_CANDIDATES: usize = 8;

/// Turns the messages of one registered schema into JSON.
pub struct ProtobufReader {
    schema: Schema,
}

impl ProtobufReader {
    pub fn new(schema: &str, references: Vec<(String, String)>) -> Result<Self, String> {
        Schema::compile(schema, references).map(|schema| Self { schema })
    }

    /// A message as JSON. `payload` begins with the indexes that lead to its type in the schema.
    pub fn json(&self, mut payload: &[u8]) -> Result<String, Refusal> {
        let types = self.take_types(&mut payload);
        read(types, payload)
    }

    /// A message as JSON, with the `indexes` from its record's header. If those are empty, they begin the payload.
    pub fn json_by(&self, mut indexes: &[u8], payload: &[u8]) -> Result<String, Refusal> {
        if indexes.is_empty() { self.json(payload) } else { read(self.take_types(&mut indexes), payload) }
    }

    /// The types that the indexes may mean, the likeliest first.
    fn take_types(&self, bytes: &mut &[u8]) -> Option<Vec<MessageDescriptor>> {
        let mut zigzag = || {
            let number = prost_reflect::prost::encoding::decode_varint(bytes).ok()?;
            usize::try_from(number / 2).ok().filter(|_| number % 2 == 0)
        };
        // An empty list stands for the first message.
        let count = zigzag()?;
        let outermost = self.schema.file.messages().nth(if count == 0 { 0 } else { zigzag()? })?;
        (1..count).try_fold(vec![outermost], |outer, _| {
            let index = zigzag()?;
            let inner = outer.iter().flat_map(|outer| self.nested(outer, index)).take(MAX_CANDIDATES);
            Some(Vec::from_iter(inner)).filter(|inner| !inner.is_empty())
        })
    }

    /// The types within `outer` that an index may mean. Java's client counts those that the registered text declares.
    /// Go's and Python's also count each map's entry type, in an order that the text may have lost.
    fn nested(&self, outer: &MessageDescriptor, index: usize) -> Vec<MessageDescriptor> {
        let with_entries = outer.child_messages().nth(index);
        if !self.schema.implies_entries {
            return Vec::from_iter(with_entries);
        }
        let declared: Vec<_> = outer.child_messages().filter(|inner| !inner.is_map_entry()).collect();
        let maps = outer.child_messages().len() - declared.len();
        let mut types = Vec::from_iter(declared.get(index).cloned());
        let earlier =
            (index.saturating_sub(maps)..index).rev().filter_map(|place| declared.get(place).cloned());
        for other in with_entries.into_iter().chain(earlier.take(MAX_CANDIDATES)) {
            if !other.is_map_entry() && !types.contains(&other) {
                types.push(other);
            }
        }
        types
    }
}

/// Reads the payload as the first of the types that knows all its fields, and failing that as the first.
fn read(types: Option<Vec<MessageDescriptor>>, payload: &[u8]) -> Result<String, Refusal> {
    let fits = |outcome: &Result<DynamicMessage, _>| {
        outcome.as_ref().is_ok_and(|message| message.unknown_fields().next().is_none())
    };
    let mut outcomes = types.into_iter().flatten().map(|of_type| DynamicMessage::decode(of_type, payload));
    let first = outcomes.next().ok_or_else(|| {
        Cause::Unreadable.because("the record names a message that its Protobuf schema lacks")
    })?;
    let message = if fits(&first) { first } else { outcomes.find(fits).unwrap_or(first) };
    let message =
        message.map_err(|error| Cause::Unreadable.because(format!("not sound Protobuf: {error}")))?;
    let json = spell::spell_message(&message, &mut { MAX_FIELDS });
    json.map(|json| json.to_string())
        .ok_or_else(|| Cause::TooLarge.because(format!("the message has over {MAX_FIELDS} fields")))
}
