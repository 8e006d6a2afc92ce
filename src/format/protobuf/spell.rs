//! A Protobuf message as JSON.
//!
//! `prost-reflect` can write Protobuf's standard JSON, but there a duration is text such as `1.5s` and Confluent's
//! decimal is Base64. A mapping needs both as numbers.

use base64::prelude::{BASE64_STANDARD, Engine};
use prost_reflect::{DynamicMessage, Kind, MapKey, ReflectMessage, Value};
use serde_json::Value as Json;

use crate::format::decimal::{self, MAX_DECIMAL_BYTES};

/// A message as JSON, or `None` if it has more than `fields_left` fields. A field that is not on the wire is left out
/// if it tracks presence, and is otherwise 0 or empty.
pub fn spell_message(message: &DynamicMessage, fields_left: &mut usize) -> Option<Json> {
    let descriptor = message.descriptor();
    let whole = |name| {
        message.get_field_by_name(name).and_then(|value| value.as_i64().or(value.as_i32().map(i64::from)))
    };
    let nanos = || Some(i128::from(whole("seconds")?) * 1_000_000_000 + i128::from(whole("nanos")?));
    if descriptor.full_name() == "confluent.type.Decimal"
        && let Some(Value::Bytes(unscaled)) = message.get_field_by_name("value").as_deref()
        && let Some(scale) = whole("scale")
    {
        *fields_left = fields_left.checked_sub(1)?;
        return Some(spell_decimal(unscaled, scale));
    }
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

/// Confluent's decimal as JSON. Its `precision` is ignored, since that could only round it.
fn spell_decimal(unscaled: &[u8], scale: i64) -> Json {
    match decimal::text(unscaled, scale) {
        // A whole number may be an id, which must not be rounded. One that is too long stays text.
        Some(text) if scale == 0 => text.parse::<i64>().map_or_else(|_| text.into(), Json::from),
        Some(text) => real(&text),
        None => format!("a decimal of over {MAX_DECIMAL_BYTES} bytes").into(),
    }
}

/// A number from its text. NaN and infinity stay text, since JSON has no such numbers.
fn real(spelt: &str) -> Json {
    spelt.parse().ok().filter(|number: &f64| number.is_finite()).map_or_else(|| spelt.into(), Json::from)
}

fn spell(value: &Value, kind: &Kind, fields_left: &mut usize) -> Option<Json> {
    Some(match value {
        Value::Bool(flag) => (*flag).into(),
        Value::I32(number) => (*number).into(),
        Value::I64(number) => (*number).into(),
        Value::U32(number) => (*number).into(),
        Value::U64(number) => (*number).into(),
        // Widened through its shortest decimal form, so that a float's 0.05 stays 0.05.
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
