//! Records and files: events in, decisions out. Nothing here knows Kafka's client.

pub mod avro;
mod catalog;
pub mod csv_out;
mod decimal;
pub mod decision;
mod decoder;
mod encoder;
mod fan_out;
mod feeder;
mod field;
pub mod file;
mod framing;
pub mod incident;
mod item;
mod json;
mod mapping;
mod metrics;
pub mod problem;
mod protobuf;
mod registry;
mod selection;
mod twins;
mod undecoded;

use std::borrow::Cow;

use crate::engine::{Cause, Refusal};
use crate::wording::quoted_start;
pub use decision::{Annotated, Source};
pub use decoder::{Cardinality, Decoder, Incoming};
pub use encoder::{Encoder, EncoderError};
pub use feeder::Feeder;
pub use item::{Item, Items, indexed};
pub use metrics::{MAX_REQUEST_BYTES, Protocol, Records, recognise, sample_of};
#[cfg(any(test, fuzzing))]
pub use protobuf::ProtobufReader;
pub use registry::check_registry;
pub use selection::Selection;
pub use undecoded::{Unavailable, Undecoded};

/// The refusal for a field whose `text` is not what was `wanted`. It quotes only the start of the text.
fn invalid_field(what: &str, text: &str, wanted: &str) -> Refusal {
    let start = quoted_start(text, 60);
    Cause::InvalidField.because(format!("{what} is {start}, which is not {wanted}"))
}

/// Bytes as text: themselves if they are UTF-8, and otherwise in hexadecimal.
fn text_or_hex(bytes: &[u8]) -> Cow<'_, str> {
    let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    let hex = digits.map(|digit| char::from(b"0123456789abcdef"[usize::from(digit)]));
    str::from_utf8(bytes).map_or_else(|_| hex.collect(), Cow::Borrowed)
}

/// The largest record or row that is read as an event.
pub const MAX_EVENT_BYTES: usize = 4 << 20;
/// How deep the objects and arrays of an event may nest.
const MAX_NESTING: usize = 64;
