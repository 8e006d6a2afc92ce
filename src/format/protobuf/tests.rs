use base64::prelude::{BASE64_STANDARD, Engine};
use prost_reflect::prost::Message;
use prost_reflect::prost::encoding::encode_varint;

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
    let reader = ProtobufReader::new(schema, vec![unit]).unwrap();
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

fn reader(body: &str) -> ProtobufReader {
    ProtobufReader::new(&format!("syntax = 'proto3'; {body}"), Vec::new()).unwrap()
}

#[test]
fn no_option_keeps_a_schema_from_being_read() {
    for option in [
        "(confluent.field_meta) = { params: [{ value: '4', key: 'precision' }, { key: 'scale', value: '2' }] }",
        "(confluent.field_meta) = { params: { key: 'connect.type', value: 'int8' }, tags: ['PII'] }",
        "(confluent.field_meta) = { rules: [{ name: 'positive', expr: 'this > 0' }] }",
        "(.confluent.field_meta).tags = 'a', (confluent.field_meta).doc = 'b', (unknown) = 1, packed = false",
    ] {
        for import in ["", "import 'confluent/meta.proto';"] {
            let reader = reader(&format!(
                "{import} option (confluent.file_meta) = {{ doc: 'a' }};
                message M {{ option (confluent.message_meta) = {{ params: [{{ key: 'a', value: 'b' }}] }};
                    repeated int32 n = 1 [{option}]; E e = 2; }}
                enum E {{ option allow_alias = true; option (confluent.enum_meta).doc = 'a';
                    A = 0 [(confluent.enum_value_meta).doc = 'a']; B = 1; C = 1; }}"
            ));
            assert_eq!(reader.json(b"\x00\x08\x07\x0a\x02\x08\x09").unwrap(), r#"{"e":"A","n":[7,8,9]}"#);
        }
    }
}

#[test]
fn a_decimal_is_a_number_and_its_work_is_bounded() {
    let reader = reader("import 'confluent/type/decimal.proto'; message M { confluent.type.Decimal d = 1; }");
    let delimited = |bytes: &[u8]| {
        let mut field = vec![0x0a];
        encode_varint(bytes.len() as u64, &mut field);
        [&field, bytes].concat()
    };
    for (unscaled, scale, spelt) in [
        (&[0x04, 0xd2][..], 2, "12.34"),
        (&[0xfb], 3, "-0.005"),
        (&[], 0, "0"),
        (&[7], -2, "700.0"),
        (&i64::MAX.to_be_bytes(), 0, "9223372036854775807"),
        (&[1, 0, 0, 0, 0, 0, 0, 0, 1], 0, r#""18446744073709551617""#),
        (&[1], i32::MAX, "0.0"),
        (&[1], i32::MIN, r#""1e2147483648""#),
        (&[1; 129], 2, r#""a decimal of over 128 bytes""#),
    ] {
        let mut decimal = [&delimited(unscaled)[..], &[0x10, 2, 0x18]].concat();
        encode_varint(i64::from(scale) as u64, &mut decimal);
        assert_eq!(reader.json_by(&[0], &delimited(&decimal)).unwrap(), format!(r#"{{"d":{spelt}}}"#));
    }
}

const A_AND_B: &str = "message A { int32 a = 1; } message B { string b = 1; }";
const AN_A: (&[u8], &str) = (b"\x08\x07", r#"{"a":7}"#);
const A_B: (&[u8], &str) = (b"\x0a\x01x", r#"{"b":"x"}"#);

#[track_caller]
fn assert_nested(reader: &ProtobufReader, index: u8, (payload, json): (&[u8], &str)) {
    assert_eq!(reader.json_by(&[4, 0, 2 * index], payload).unwrap(), json, "index {index}");
}

#[test]
fn a_message_after_a_map_is_found_however_its_writer_counts() {
    let reader = reader(&format!("message M {{ map<string, M> m = 1; map<string, M> n = 2; {A_AND_B} }}"));
    // A writer counts none, one or both of the entry types before each.
    for entries in 0..3 {
        assert_nested(&reader, entries, AN_A);
        assert_nested(&reader, entries + 1, A_B);
    }
    // What fits both is read as Java would.
    assert_nested(&reader, 1, (b"", r#"{"b":""}"#));
    assert_eq!(reader.json(&[4, 0, 8]).unwrap_err().cause(), "unreadable");
}

#[test]
fn entry_types_that_the_schema_lists_are_counted() {
    let spelt_out = reader(&format!(
        "message M {{ repeated .M.MEntry m = 1;
        message MEntry {{ option map_entry = true; string key = 1; int32 value = 2; }} {A_AND_B} }}"
    ));
    let parsed = reader(&format!("message M {{ map<string, int32> m = 1; {A_AND_B} }}"));
    let descriptor = BASE64_STANDARD.encode(parsed.schema.file.file_descriptor_proto().encode_to_vec());
    for reader in [spelt_out, ProtobufReader::new(&descriptor, Vec::new()).unwrap()] {
        assert_nested(&reader, 1, (b"", r#"{"a":0}"#));
        assert_nested(&reader, 2, A_B);
        assert_eq!(reader.json(b"\x00\x0a\x05\x0a\x01k\x10\x07").unwrap(), r#"{"m":{"k":7}}"#);
    }
}

#[test]
fn an_entry_type_of_another_shape_is_refused() {
    for fields in
        ["", "string key = 1;", "double key = 1; int32 value = 2;", "repeated bool key = 1; M value = 2;"]
    {
        let schema = format!(
            "syntax = 'proto3'; message M {{ repeated E e = 1; message E {{ option map_entry = true; {fields} }} }}"
        );
        assert!(
            ProtobufReader::new(&schema, Vec::new()).is_err_and(|why| why.contains("M.E is marked")),
            "{fields}"
        );
    }
}
