//! The reader and the writer against apache-avro's own, and against bytes that no writer would give.

use apache_avro::reader::datum::GenericDatumReader;
use apache_avro::types::Value as Avro;
use apache_avro::writer::datum::GenericDatumWriter;
use proptest::prelude::*;
use serde_json::{Value, json};

use super::{DECISION_SCHEMA, DatumReader, EVENT_SCHEMA, fingerprint, library_schema, write_decision};
use crate::engine::{Engine, Event, Refusal};
use crate::format::decision::write_json;
use crate::format::mapping::{Mapping, RecordEnvelope};
use crate::format::{Annotated, Decoder, Incoming, Source, Undecoded, framing, json};
use crate::settings::Settings;
use crate::stats::Evidence;

fn mapping(toml: &str) -> Mapping {
    Mapping::new(&Settings::from_toml(toml).unwrap().input)
}

fn encode(schema: &str, value: Avro) -> Vec<u8> {
    let schema = library_schema(schema).unwrap();
    let value = value.resolve(&schema).unwrap();
    GenericDatumWriter::builder(&schema).build().unwrap().write_value_to_vec(value).unwrap()
}

fn encode_json(schema: &str, value: Value) -> Vec<u8> {
    encode(schema, value.try_into().unwrap())
}

fn record_of(types: &[(&str, Value)]) -> String {
    let fields: Vec<_> = types.iter().map(|(name, of)| json!({ "name": name, "type": of })).collect();
    json!({ "type": "record", "name": "Top", "fields": fields }).to_string()
}

/// The text of a field of this type, given its bytes.
fn text_of(of: Value, datum: &[u8]) -> Result<String, Refusal> {
    let mapping = mapping("");
    let found = DatumReader::new(&record_of(&[("key", of)]), &[], &mapping).unwrap().find(&mapping, datum)?;
    Ok(found[0].text().unwrap().into_owned())
}

fn long(number: i64) -> Vec<u8> {
    encode("\"long\"", Avro::Long(number))
}

fn sized(bytes: &[u8]) -> Vec<u8> {
    encode("\"bytes\"", Avro::Bytes(bytes.to_vec()))
}

/// A schema, a value of it, and that value as JSON would hold it. `@` stands for a name yet to be made unique.
fn any_typed_value() -> impl Strategy<Value = (Value, Avro, Value)> {
    let leaf = prop_oneof![
        Just((json!("null"), Avro::Null, Value::Null)),
        any::<bool>().prop_map(|flag| (json!("boolean"), Avro::Boolean(flag), json!(flag))),
        any::<i32>().prop_map(|number| (json!("int"), Avro::Int(number), json!(number))),
        any::<i64>().prop_map(|number| (json!("long"), Avro::Long(number), json!(number))),
        any::<f64>().prop_map(|number| (json!("double"), Avro::Double(number), json!(number))),
        (0..4096_u16).prop_map(|n| (
            json!("float"),
            Avro::Float(f32::from(n) / 10.0),
            json!(f64::from(n) / 10.0)
        )),
        ".{0,80}".prop_map(|text| (json!("string"), Avro::String(text.clone()), json!(text))),
        "[a-z]{3}".prop_map(|text| {
            (
                json!({"type": "fixed", "name": "@", "size": 3}),
                Avro::Fixed(3, text.clone().into()),
                json!(text),
            )
        }),
        Just((
            json!({"type": "enum", "name": "@", "symbols": ["A", "B"]}),
            Avro::Enum(1, "B".into()),
            json!("B")
        )),
    ];
    leaf.prop_recursive(4, 24, 3, |inner| {
        prop_oneof![
            (inner.clone(), 0..3_usize).prop_map(|((of, value, plain), count)| {
                (
                    json!({"type": "array", "items": of}),
                    Avro::Array(vec![value; count]),
                    json!(vec![plain; count]),
                )
            }),
            inner.clone().prop_map(|(of, value, plain)| {
                (
                    json!({"type": "map", "values": of}),
                    Avro::Map([("a".into(), value)].into()),
                    json!({"a": plain}),
                )
            }),
            inner.clone().prop_map(|(of, value, plain)| match value {
                Avro::Null | Avro::Union(..) => (of, value, plain),
                _ => (json!(["null", of]), Avro::Union(1, value.into()), plain),
            }),
            (inner.clone(), inner).prop_map(|(a, b)| {
                let fields = json!([{"name": "a", "type": a.0}, {"name": "b", "type": b.0}]);
                let value = Avro::Record(vec![("a".into(), a.1), ("b".into(), b.1)]);
                (json!({"type": "record", "name": "@", "fields": fields}), value, json!({"a": a.2, "b": b.2}))
            }),
        ]
    })
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_datum_reads_as_its_json_does_and_damage_never_panics(
        (of, value, plain) in any_typed_value(),
        paths in prop::collection::vec(r"x(\.[ab01]){0,3}", 1..4),
        damage in any::<(prop::sample::Index, u8)>(),
    ) {
        let unnamed = record_of(&[("x", of), ("z", json!("double"))]);
        let text = (0..unnamed.matches('@').count()).fold(unnamed, |text, n| text.replacen('@', &format!("N{n}"), 1));
        let schema = library_schema(&text).unwrap();
        let value = Avro::Record(vec![("x".into(), value), ("z".into(), Avro::Double(2.5))]);
        let mut datum = GenericDatumWriter::builder(&schema).build().unwrap().write_value_to_vec(value).unwrap();
        let mapping = mapping(&format!("input.fields.labels = {paths:?}"));
        let reader = DatumReader::new(&text, &[], &mapping).unwrap();
        let twin = json!({"x": plain, "z": 2.5}).to_string();
        let event = |found| mapping.event(&found, RecordEnvelope::default()).unwrap().unwrap();
        prop_assert_eq!(
            event(reader.find(&mapping, &datum).unwrap()),
            event(json::find(&mapping, twin.as_bytes()).unwrap())
        );

        let at = damage.0.index(datum.len());
        prop_assert!(reader.find(&mapping, &datum[..at]).is_err());
        prop_assert!(reader.find(&mapping, &[&datum[..], &[0]].concat()).is_err());
        datum[at] = damage.1;
        drop(reader.find(&mapping, &datum));
    }

    #[test]
    fn a_decision_says_in_avro_what_it_says_in_json(
        key in ".{1,70}",
        id in any::<Option<String>>(),
        labels in prop::option::of(prop::collection::btree_map(".{0,9}", ".{0,9}", 0..3)),
        timestamp in prop::option::of(-1_000_000_000_000..4_000_000_000_000_i64),
        offset in prop::option::of(0..i64::MAX),
        z in -9.0..9.0,
    ) {
        let labels = labels.map(|all| all.into_iter().map(|(name, value)| (name.into(), value.into())).collect());
        let event = Event { id: id.map(Into::into), labels, timestamp, ..Event::new(key, Evidence::Z(z)) };
        let mut decision = Engine::new(&Settings::default()).decide(&event).unwrap();
        // Fields that a z-value leaves null must not be able to change places unseen.
        let verdict = &mut decision.verdict;
        (verdict.value, verdict.expected, verdict.level) = (Some(1.5), Some(2.5), offset.map(|_| 0.25));
        let source = offset.map(|offset| Source { topic: "in", partition: 70, offset, index: 9 });
        let annotated = Annotated { event: &event, decision: &decision, source };
        let (mut avro, mut json) = (Vec::new(), Vec::new());
        write_decision(&annotated, &mut avro);
        write_json(&annotated, &mut json);

        let (schema, mut rest) = (library_schema(DECISION_SCHEMA).unwrap(), &avro[..]);
        let read = GenericDatumReader::builder(&schema).build().unwrap().read_value(&mut rest).unwrap();
        prop_assert!(rest.is_empty() && avro.len() + 10 < json.len());
        prop_assert_eq!(Value::try_from(read).unwrap(), serde_json::from_slice::<Value>(&json).unwrap());
    }
}

#[test]
fn logical_types_read_as_people_write_them() {
    let logical = |of: &str, name: &str| json!({"type": of, "logicalType": name});
    let decimal =
        |scale: u8| json!({"type": "bytes", "logicalType": "decimal", "precision": 60, "scale": scale});
    let uuid = json!({"type": "fixed", "name": "Id", "size": 16, "logicalType": "uuid"});
    for (of, datum, text) in [
        (logical("long", "timestamp-millis"), long(1500), "1970-01-01T00:00:01.5Z"),
        (logical("long", "timestamp-micros"), long(-1), "1969-12-31T23:59:59.999999Z"),
        (logical("long", "local-timestamp-nanos"), long(1_772_366_400_000_000_000), "2026-03-01T12:00:00Z"),
        (logical("long", "timestamp-millis"), long(i64::MIN), "-9223372036854775808"),
        (logical("int", "date"), long(20_513), "2026-03-01"),
        (logical("int", "date"), long(i64::MAX), "day 9223372036854775807"),
        (logical("long", "made-up"), long(7), "7"),
        (decimal(2), sized(&[0x04, 0xd2]), "12.34"),
        (decimal(3), sized(&[0xfb]), "-0.005"),
        (decimal(0), sized(&[0xff; 20]), "-1"),
        (decimal(50), sized(&[3]), "3e-50"),
        (logical("bytes", "big-decimal"), sized(&[sized(&[15]), long(1)].concat()), "1.5"),
        (uuid, vec![0xab; 16], "abababab-abab-abab-abab-abababababab"),
        (json!("bytes"), sized(&[0xff, 0x01]), "ff01"),
        (json!("float"), 0.05_f32.to_le_bytes().into(), "0.05"),
        (json!("float"), f32::NAN.to_le_bytes().into(), "NaN"),
        (json!("float"), f32::NEG_INFINITY.to_le_bytes().into(), "-inf"),
        // A block may give its count as a negative, followed by its size.
        (json!({"type": "array", "items": "int"}), [-2, 2, 5, 6, 1, 7, 0].map(long).concat(), "[5,6,7]"),
    ] {
        assert_eq!(text_of(of, &datum).unwrap(), text);
    }
    let wide = text_of(decimal(40), &sized(&[&[1][..], &[0; 17]].concat())).unwrap();
    assert!((wide.parse::<f64>().unwrap() - 2_f64.powi(136) / 1e40).abs() < 1e-12, "{wide}");
}

#[test]
fn a_typed_timestamp_keeps_its_unit_where_size_would_mislead() {
    let mapping = mapping("");
    for (of, millis) in
        [(json!({"type": "long", "logicalType": "timestamp-micros"}), 5), (json!("long"), 5_000_000)]
    {
        let reader =
            DatumReader::new(&record_of(&[("timestamp", of), ("z", json!("int"))]), &[], &mapping).unwrap();
        let datum = [long(5000), long(3)].concat();
        let event = mapping.event(&reader.find(&mapping, &datum).unwrap(), RecordEnvelope::default());
        assert_eq!(event, Ok(Some(Event::new("default", Evidence::Z(3.0)).at(millis))));
    }
}

#[test]
fn small_datums_that_claim_much_are_refused() {
    let array = |of| json!({"type": "array", "items": of});
    let doubling = (0..30).fold(json!({"type": "record", "name": "R0", "fields": []}), |inner, n| {
        let fields = json!([{"name": "a", "type": inner}, {"name": "b", "type": format!("R{n}")}]);
        json!({"type": "record", "name": format!("R{}", n + 1), "fields": fields})
    });
    let long_symbol = json!({"type": "enum", "name": "E", "symbols": ["A".repeat(5000)]});
    for (of, datum, cause) in [
        (array(json!("null")), long(i64::MAX), "too_large"),
        (array(json!("null")), [i64::MIN, 0].map(long).concat(), "too_large"),
        (doubling, vec![], "too_large"),
        (json!("Top"), vec![], "too_large"),
        (json!(["null", "Top"]), vec![2; 100_000], "too_large"),
        (array(long_symbol), [long(9000), vec![0; 9001]].concat(), "too_large"),
        (json!("string"), long(1 << 40), "unreadable"),
        (json!("string"), long(-1), "unreadable"),
        (json!("string"), sized(&[0xff]), "unreadable"),
        (json!("long"), vec![0xff; 11], "unreadable"),
        (json!("boolean"), vec![2], "unreadable"),
        (json!(["null", "int"]), long(2), "unreadable"),
    ] {
        assert_eq!(text_of(of.clone(), &datum).unwrap_err().cause(), cause, "{of:.80}");
    }
}

#[test]
fn schemas_that_registries_hold_are_taken_despite_their_faults() {
    let host = r#"{"type": "record", "name": "Host", "namespace": "com.my-shop", "fields": [
        {"name": "größe", "type": "string", "default": null}, {"name": "parent", "type": ["null", "Host"]}]}"#;
    let top = r#"["null", {"type": "record", "name": "Top", "fields": [
        {"name": "host", "type": "com.my-shop.Host"}, {"name": "score", "aliases": ["z"], "type": "long"}]}]"#;
    let mapping = mapping("input.fields.key = 'host.parent.größe'");
    let datum = [long(1), sized(b"a"), long(1), sized(b"b"), long(0), long(4)].concat();
    let found = DatumReader::new(top, &[host.into()], &mapping).unwrap().find(&mapping, &datum).unwrap();
    assert_eq!(mapping.event(&found, RecordEnvelope::default()), Ok(Some(Event::new("b", Evidence::Z(4.0)))));
    assert!(DatumReader::new(top, &[], &mapping).err().unwrap().contains("com.my-shop.Host"));
}

#[test]
fn a_fields_own_name_wins_over_anothers_alias() {
    let (named, renamed) =
        (json!({"name": "z", "type": "long"}), json!({"name": "old", "aliases": ["z"], "type": "long"}));
    for (fields, datum) in
        [([&named, &renamed], [long(4), long(9)]), ([&renamed, &named], [long(9), long(4)])]
    {
        let inner = json!({"type": "record", "name": "Inner", "fields": fields});
        for (schema, path) in [(inner.to_string(), "z"), (record_of(&[("in", inner)]), "in.z")] {
            let (mapping, datum) = (mapping(&format!("input.fields.z = '{path}'")), datum.concat());
            let found = DatumReader::new(&schema, &[], &mapping).unwrap().find(&mapping, &datum).unwrap();
            assert_eq!(
                mapping.event(&found, RecordEnvelope::default()),
                Ok(Some(Event::new("default", Evidence::Z(4.0))))
            );
        }
    }
}

#[test]
fn fingerprints_ignore_logical_types() {
    let decimal = r#"{"type": "bytes", "logicalType": "decimal", "precision": 4, "scale": 2}"#;
    assert_eq!(fingerprint(decimal), fingerprint("\"bytes\""));
    assert_eq!(fingerprint("\"int\"").map(i64::from_le_bytes), Ok(8_247_732_601_305_521_295));
}

#[test]
fn record_keys_that_differ_only_in_where_their_null_is_stay_apart() {
    let part = json!(["null", "string"]);
    let schema = record_of(&[("a", part.clone()), ("b", part)]);
    let reader = DatumReader::new(&schema, &[], &mapping("")).unwrap();
    for (value, key) in [(json!({"a": "x", "b": null}), "x/"), (json!({"a": null, "b": "x"}), "/x")] {
        assert_eq!(reader.key(&encode_json(&schema, value)).unwrap().unwrap(), key);
    }
}

/// The event's key, or the start of why there is none.
fn outcome(toml: &str, value: &[u8]) -> String {
    let mut decoder = Decoder::new(&Settings::from_toml(toml).unwrap()).unwrap();
    let mut items = crate::format::Items::default();
    match decoder.decode(&Incoming { value: Some(value), ..Incoming::default() }, &mut items) {
        Ok(_) => items.drain().next().unwrap().unwrap().unwrap().key.into(),
        Err(Undecoded::Refused(refusal)) => format!("refused: {refusal}"),
        Err(Undecoded::Unavailable(why)) => format!("wait: {why}"),
    }
}

#[test]
fn json_in_a_bare_datums_string_is_not_taken_for_the_event() {
    let schema = record_of(&[
        ("unused", json!(["null", "int"])),
        ("n", json!("int")),
        ("z", json!("long")),
        ("key", json!("string")),
    ]);
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, &schema).unwrap();
    let inner = r#"{"key": "inner", "z": 1}"#;
    let datum = encode_json(&schema, json!({"unused": null, "n": 1, "z": 100, "key": inner}));
    assert_eq!(framing::confluent(&datum).unwrap().1, inner.as_bytes());
    assert_eq!(outcome(&format!("input.schema = {:?}", file.path()), &datum), inner);
}

#[test]
fn framings_are_told_apart() {
    let own =
        record_of(&[("id", json!(["null", "string"])), ("z", json!("double")), ("key", json!("string"))]);
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, &own).unwrap();
    let with_file = &format!("input.schema = {:?}", file.path());
    // It begins 00 00 00 00 01, as Confluent's framing of schema 1 does.
    let bare = encode_json(&own, json!({"id": null, "z": f64::from_bits(1 << 62 | 1 << 24), "key": "own"}));
    let single =
        |schema, datum: &[u8]| [&framing::single_object_prefix(fingerprint(schema).unwrap()), datum].concat();
    let framed = |datum: &[u8]| [&framing::confluent_prefix(7), datum].concat();
    let released = super::first_event_schema();
    assert_eq!(
        fingerprint(&released).unwrap(),
        fingerprint(include_str!("../../../tests/vectors/first-event.avsc")).unwrap()
    );
    let event = single(EVENT_SCHEMA, &encode_json(EVENT_SCHEMA, json!({"key": "ours", "z": 1.5})));
    let by_library = library_schema(EVENT_SCHEMA).unwrap().fingerprint::<apache_avro::rabin::Rabin>().bytes;
    let event_by_library = [&event[..2], &by_library, &event[10..]].concat();
    let text = br#"{"key": "json", "z": 1}"#;
    for (toml, value, start) in [
        ("", &event[..], "ours"),
        ("", &event_by_library, "ours"),
        ("", text, "json"),
        ("", &framed(text), "json"),
        ("", &framed(&bare), "wait: a record names schema 7"),
        ("", &single(&own, &bare), "refused: no schema has the Avro fingerprint"),
        ("", b"\x00\x01\x02\x03\xff\xfe", "refused: not JSON"),
        ("", &[0; 9], "refused: not a JSON object"),
        ("input.format = 'json'", &framed(text), "json"),
        ("input.format = 'json'", &framed(&bare), "refused: not a JSON"),
        ("input.format = 'json'", &event, "refused: not JSON"),
        ("input.format = 'avro'", text, "refused: the record names no Avro schema"),
        (with_file, &bare, "own"),
        (with_file, &single(&own, &bare), "own"),
        (with_file, &event, "ours"),
        (with_file, text, "json"),
        (with_file, &framed(text), "json"),
        (with_file, &bare[..8], "refused: the Avro datum ends too soon"),
        (with_file, &framed(&bare), "wait: a record names schema 7"),
    ] {
        let outcome = outcome(toml, value);
        assert!(outcome.starts_with(start), "{toml} {value:?}: {outcome}");
    }
}
