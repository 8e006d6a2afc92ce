//! The published schemas, and the settings of Avro and the registry.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::support::{assert_refused, run};

fn schema(file: &str) -> Value {
    let text = std::fs::read_to_string(format!("{}/schemas/{file}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    serde_json::from_str(&text).unwrap()
}

fn members(object: &Value) -> BTreeSet<String> {
    object.as_object().unwrap().keys().cloned().collect()
}

#[test]
fn the_schemas_and_a_real_decision_have_the_same_fields() {
    let avro_fields = |file| -> BTreeSet<String> {
        let schema = schema(file);
        schema["fields"]
            .as_array()
            .unwrap()
            .iter()
            .map(|field| field["name"].as_str().unwrap().into())
            .collect()
    };
    let decided = members(&run("replay -", "{\"z\": 1}\n").decisions()[0]);
    assert_eq!(avro_fields("decision.avsc"), decided);
    let opened = members(&run("replay - --incidents", "{\"z\": 9}\n").decisions()[0]);
    assert_eq!(avro_fields("incident.avsc"), opened);
    assert_eq!(members(&schema("incident.schema.json")["properties"]), opened);
    assert_eq!(avro_fields("event.avsc"), members(&schema("event.schema.json")["properties"]));
}

#[test]
fn settings_that_cannot_work_are_refused_by_name() {
    assert_refused(&[
        ("input.format = 'thrift'", "input.format: "),
        ("input.format = 'protobuf'", "registry.url"),
        ("input = { format = 'json', schema = 'a.avsc' }", "input.format must be"),
        ("registry.url = 'registry:8081'", "registry.url: must be"),
        ("registry.password = 'x'", "needs registry.username"),
        ("registry = { username = 'a', token = 'b' }", "cannot be used with"),
        ("registry.token = \"a\\r\\nX-Other: b\"", "no spaces or line breaks"),
    ]);
}
