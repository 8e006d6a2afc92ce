//! Protobuf in Confluent's framing. A message is spelt as JSON, and then read as JSON is.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use prost_reflect::prost::Message;
use prost_reflect::prost_types::FileDescriptorProto;
use prost_reflect::{DynamicMessage, FileDescriptor, Kind, MapKey, MessageDescriptor, ReflectMessage, Value};
use protox::file::{ChainFileResolver, File, FileResolver, GoogleFileResolver};
use serde_json::Value as Json;

use crate::engine::{Cause, Refusal};

const MAIN_FILE: &str = "registered-schema.proto";
/// A field that is off the wire takes no bytes, but is spelt all the same.
const MAX_FIELDS: usize = 1_000_000;

/// Confluent's registry knows these without a reference, and Kafka Connect's schemas import them.
const BUILT_IN: [(&str, &str); 2] = [
    (
        "confluent/meta.proto",
        r#"syntax = "proto3"; package confluent; import "google/protobuf/descriptor.proto";
        message Meta { string doc = 1; map<string, string> params = 2; repeated string tags = 3; }
        extend google.protobuf.FileOptions { Meta file_meta = 1088; }
        extend google.protobuf.MessageOptions { Meta message_meta = 1088; }
        extend google.protobuf.FieldOptions { Meta field_meta = 1088; }
        extend google.protobuf.EnumOptions { Meta enum_meta = 1088; }
        extend google.protobuf.EnumValueOptions { Meta enum_value_meta = 1088; }"#,
    ),
    (
        "confluent/type/decimal.proto",
        r#"syntax = "proto3"; package confluent.type;
        message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }"#,
    ),
];

pub struct Reader {
    file: FileDescriptor,
}

/// The texts of `.proto` files, by the names that they are imported under.
struct Sources(BTreeMap<String, String>);

impl FileResolver for Sources {
    fn open_file(&self, name: &str) -> Result<File, protox::Error> {
        let built_in = || BUILT_IN.iter().find(|(known, _)| *known == name).map(|&(_, text)| text);
        let text = self.0.get(name).map(String::as_str).or_else(built_in);
        let text = text.ok_or_else(|| protox::Error::file_not_found(name))?;
        // Clients other than Java's register a file's descriptor, and some registries give it back as it came.
        match BASE64_STANDARD.decode(text).ok().and_then(|bytes| FileDescriptorProto::decode(&*bytes).ok()) {
            Some(file) => {
                Ok(File::from_file_descriptor_proto(FileDescriptorProto { name: Some(name.into()), ..file }))
            }
            None => File::from_source(name, text),
        }
    }
}

impl Reader {
    pub fn new(schema: &str, references: Vec<(String, String)>) -> Result<Self, String> {
        let mut resolver = ChainFileResolver::new();
        resolver.add(Sources(references.into_iter().chain([(MAIN_FILE.into(), schema.into())]).collect()));
        resolver.add(GoogleFileResolver::new());
        let mut compiler = protox::Compiler::with_file_resolver(resolver);
        compiler.open_file(MAIN_FILE).map_err(|error| error.to_string())?;
        let file = compiler.descriptor_pool().get_file_by_name(MAIN_FILE);
        file.map(|file| Self { file }).ok_or_else(|| "it defines nothing".into())
    }

    /// `payload` begins with the indexes that lead to its type in the schema.
    pub fn json(&self, mut payload: &[u8]) -> Result<String, Refusal> {
        let of_type = self.take_type(&mut payload);
        let of_type = of_type.ok_or_else(|| {
            Cause::Unreadable.because("the record names a message that its Protobuf schema lacks")
        })?;
        let message = DynamicMessage::decode(of_type, payload)
            .map_err(|error| Cause::Unreadable.because(format!("not sound Protobuf: {error}")))?;
        let json = spell_message(&message, &mut { MAX_FIELDS });
        json.map(|json| json.to_string())
            .ok_or_else(|| Cause::TooLarge.because(format!("the message has over {MAX_FIELDS} fields")))
    }

    fn take_type(&self, payload: &mut &[u8]) -> Option<MessageDescriptor> {
        let mut zigzag = || {
            let number = prost_reflect::prost::encoding::decode_varint(payload).ok()?;
            usize::try_from(number / 2).ok().filter(|_| number % 2 == 0)
        };
        // An empty list stands for the first message.
        let count = zigzag()?;
        let outermost = self.file.messages().nth(if count == 0 { 0 } else { zigzag()? })?;
        (1..count).try_fold(outermost, |outer, _| outer.child_messages().nth(zigzag()?))
    }
}

/// A field with no presence is 0 or empty when it is off the wire. Any other is then absent.
fn spell_message(message: &DynamicMessage, fields_left: &mut usize) -> Option<Json> {
    let descriptor = message.descriptor();
    let whole = |name| {
        message.get_field_by_name(name).and_then(|value| value.as_i64().or(value.as_i32().map(i64::from)))
    };
    let nanos = || Some(i128::from(whole("seconds")?) * 1_000_000_000 + i128::from(whole("nanos")?));
    let mut members = serde_json::Map::new();
    for field in descriptor.fields() {
        *fields_left = fields_left.checked_sub(1)?;
        if !field.supports_presence() || message.has_field(&field) {
            members
                .insert(field.name().into(), spell(&message.get_field(&field), &field.kind(), fields_left)?);
        }
    }
    Some(match descriptor.full_name().strip_prefix("google.protobuf.") {
        Some("Timestamp") => {
            let is_known = |nanos: &i128| {
                i64::try_from(nanos / 1_000_000)
                    .is_ok_and(|millis| crate::engine::TIMESTAMPS.contains(&millis))
            };
            let instant =
                nanos().filter(is_known).and_then(|nanos| jiff::Timestamp::from_nanosecond(nanos).ok());
            instant.map_or_else(|| "outside the years 1 to 9999".into(), |instant| instant.to_string()).into()
        }
        Some("Duration") => nanos().map(|nanos| nanos as f64 / 1e9).into(),
        Some(name) if name.ends_with("Value") && members.len() == 1 => members.into_values().next()?,
        _ => members.into(),
    })
}

fn spell(value: &Value, kind: &Kind, fields_left: &mut usize) -> Option<Json> {
    // JSON has no number for NaN or infinity.
    let real = |spelt: &str| {
        spelt.parse().ok().filter(|number: &f64| number.is_finite()).map_or_else(|| spelt.into(), Json::from)
    };
    Some(match value {
        Value::Bool(flag) => (*flag).into(),
        Value::I32(number) => (*number).into(),
        Value::I64(number) => (*number).into(),
        Value::U32(number) => (*number).into(),
        Value::U64(number) => (*number).into(),
        // By its shortest spelling, so that a float's 0.05 stays 0.05.
        Value::F32(number) => real(zmij::Buffer::new().format(*number)),
        Value::F64(number) => real(zmij::Buffer::new().format(*number)),
        Value::String(text) => text.as_str().into(),
        Value::Bytes(bytes) => BASE64_STANDARD.encode(bytes).into(),
        Value::EnumNumber(number) => {
            let symbol = kind.as_enum().and_then(|symbols| symbols.get_value(*number));
            symbol.map_or_else(|| (*number).into(), |symbol| symbol.name().into())
        }
        Value::Message(message) => spell_message(message, fields_left)?,
        Value::List(items) => {
            items.iter().map(|item| spell(item, kind, fields_left)).collect::<Option<_>>()?
        }
        Value::Map(entries) => {
            let kind = kind.as_message()?.map_entry_value_field().kind();
            let name = |key: &MapKey| match key {
                MapKey::String(text) => Some(text.clone()),
                other => spell(&other.clone().into(), &kind, &mut 1).map(|name| name.to_string()),
            };
            entries
                .iter()
                .map(|(key, value)| Some((name(key)?, spell(value, &kind, fields_left)?)))
                .collect::<Option<_>>()?
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nested_message_is_found_and_spelt_with_its_zeros() {
        let schema = r#"syntax = "proto3"; import "confluent/meta.proto"; import "unit.proto";
            import "confluent/type/decimal.proto"; import "google/protobuf/wrappers.proto";
            message First {}
            message Outer { message Inner {
                float reading = 1 [(confluent.field_meta).doc = "x"]; int64 zero = 2; optional int32 absent = 3;
                Unit unit = 4; map<int32, string> names = 5; google.protobuf.Int32Value wrapped = 6;
            } }"#;
        let unit = ("unit.proto".into(), r#"syntax = "proto3"; enum Unit { NONE = 0; SECONDS = 1; }"#.into());
        let reader = Reader::new(schema, vec![unit]).unwrap();
        let message =
            [&[0x0d][..], &0.05_f32.to_le_bytes(), b"\x20\x01\x2a\x05\x08\x07\x12\x01a\x32\x00"].concat();
        assert_eq!(
            reader.json(&[&[4, 2, 0][..], &message].concat()).unwrap(),
            r#"{"names":{"7":"a"},"reading":0.05,"unit":"SECONDS","wrapped":0,"zero":0}"#
        );
        for wrong in [&[2, 4][..], &[1], &[], &[0, 0x0a, 9]] {
            assert_eq!(reader.json(wrong).unwrap_err().cause(), "unreadable", "{wrong:?}");
        }
    }
}
