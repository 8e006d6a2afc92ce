//! The marks by which a record names its schema.

use super::avro::Fingerprint;
use super::registry::SchemaId;

const SINGLE_OBJECT: [u8; 2] = [0xc3, 0x01];
const ID_VERSION: u8 = 0;
const GUID_VERSION: u8 = 1;
pub const KEY_SCHEMA_HEADER: &str = "__key_schema_id";
pub const VALUE_SCHEMA_HEADER: &str = "__value_schema_id";

/// Avro's single-object encoding: the fingerprint and the datum.
pub fn single_object(value: &[u8]) -> Option<(&Fingerprint, &[u8])> {
    value.strip_prefix(&SINGLE_OBJECT)?.split_first_chunk()
}

pub fn single_object_prefix(fingerprint: Fingerprint) -> Vec<u8> {
    [&SINGLE_OBJECT[..], &fingerprint].concat()
}

/// Confluent's framing, at the start of a key, a value or a header: the id and what follows it.
pub fn confluent(bytes: &[u8]) -> Option<(SchemaId, &[u8])> {
    match bytes.split_first()? {
        (&ID_VERSION, rest) => {
            let (id, rest) = rest.split_first_chunk()?;
            Some(i32::from_be_bytes(*id)).filter(|id| *id > 0).map(|id| (SchemaId::Number(id), rest))
        }
        (&GUID_VERSION, rest) => {
            rest.split_first_chunk().map(|(guid, rest)| (SchemaId::Guid(uuid::Uuid::from_bytes(*guid)), rest))
        }
        _ => None,
    }
}

pub fn confluent_prefix(id: i32) -> Vec<u8> {
    [&[ID_VERSION][..], &id.to_be_bytes()].concat()
}

/// Whether a prefix is more likely a registry's than chance. Registries count their ids up from near 1.
pub fn is_likely(id: SchemaId) -> bool {
    matches!(id, SchemaId::Number(..0x0100_0000))
}

/// A key or a value, and what its framing says of it.
#[derive(Clone, Copy)]
pub struct Framed<'a> {
    pub id: SchemaId,
    /// What follows the id in a header. For Protobuf that is the indexes of the message's type.
    pub indexes: &'a [u8],
    pub payload: &'a [u8],
}

impl<'a> Framed<'a> {
    pub fn by_prefix((id, payload): (SchemaId, &'a [u8])) -> Self {
        Self { id, indexes: &[], payload }
    }
}

/// The framing that the last header of this name gives. The payload then has no prefix.
pub fn in_header<'a>(
    headers: &[(&str, Option<&'a [u8]>)],
    name: &str,
    payload: &'a [u8],
) -> Option<Framed<'a>> {
    let (_, value) = headers.iter().rfind(|(found, _)| *found == name)?;
    confluent((*value)?).map(|(id, indexes)| Framed { id, indexes, payload })
}
