//! Incident records on their topic.

use apache_avro::Schema;
use apache_avro::reader::datum::GenericDatumReader;
use rdkafka::Message;
use serde_json::{Value, json};

use crate::support::Rig;

/// A z-value of each of `keys` for each minute.
fn rounds(keys: &[&str], minutes: std::ops::Range<u64>, z: f64) -> Vec<String> {
    let event = |minute, key| {
        let time = 1_767_225_600 + 60 * minute;
        format!(r#"{{"key":"{key}","z":{z},"timestamp":{time},"labels":{{"host":"{key}"}}}}"#)
    };
    minutes.flat_map(|minute| keys.iter().map(move |key| event(minute, key))).collect()
}

fn told(records: &[Value], key: &str) -> Vec<String> {
    let own = records.iter().filter(|record| record["key"] == key && record["labels"]["host"] == key);
    let text = |value: &Value| value.as_str().unwrap_or("open").to_owned();
    own.map(|record| format!("{} {}", text(&record["kind"]), text(&record["outcome"]))).collect()
}

#[test]
fn incidents_outlive_restarts_and_a_reset_closes_them() {
    let rig = Rig::new(1).with_incidents().with("incident.silence=10m");
    let steps = [
        [rounds(&["a", "b", "c", "d"], 0..20, 0.1), rounds(&["a", "b", "c", "d"], 20..22, 9.0)].concat(),
        rounds(&["a"], 22..80, 0.1),
        rounds(&["a", "b"], 80..82, 0.1),
    ];
    for events in steps {
        rig.send(&events);
        rig.catch_up();
    }
    rig.start("reset --key c --execute").ends_with(0);
    rig.start("reset --all --to latest --execute").ends_with(0);
    let records = rig.incidents();
    assert_eq!(told(&records, "a"), ["anomaly open", "anomaly recovered"]);
    for (key, last) in [("b", "silence recovered"), ("c", "silence forgotten"), ("d", "silence forgotten")] {
        assert_eq!(told(&records, key), ["anomaly open", "anomaly silent", "silence open", last]);
    }
}

#[test]
fn a_key_that_arrives_late_is_closed_as_silent_and_keeps_its_decisions() {
    let rig = Rig::new(1).with_incidents();
    let before = [rounds(&["a", "b"], 0..20, 0.1), rounds(&["a", "b"], 20..22, 9.0)].concat();
    rig.send(&[before.clone(), rounds(&["a"], 22..80, 0.1), rounds(&["b"], 22..80, 0.1)].concat());
    rig.catch_up();
    rig.assert_equals_replay();

    let in_time_order = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&in_time_order, [before, rounds(&["a", "b"], 22..80, 0.1)].concat().join("\n")).unwrap();
    let records = rig.assert_incidents_equal_replay_of(in_time_order.path());
    assert_eq!(told(&records, "a"), ["anomaly open", "anomaly recovered"]);
    assert_eq!(told(&records, "b"), ["anomaly open", "anomaly silent"]);
}

#[test]
fn avro_records_say_what_json_does() {
    let [in_json, in_avro] = ["json", "avro"].map(|format| {
        let rig = Rig::new(1)
            .with_incidents()
            .with(&format!("output.format={format}"))
            .with("incident.silence=10m");
        rig.send(&[rounds(&["a", "b"], 0..2, -9.0), rounds(&["a"], 2..60, 0.1)].concat());
        rig.catch_up();
        rig
    });
    let schema = Schema::parse_str(include_str!("../../schemas/incident.avsc")).unwrap();
    let reader = GenericDatumReader::builder(&schema).build().unwrap();
    let read = |record: &rdkafka::message::OwnedMessage| {
        Value::try_from(reader.read_value(&mut &record.payload().unwrap()[10..]).unwrap()).unwrap()
    };
    let records: Vec<_> = in_avro.read(&in_avro.own("incidents")).iter().map(read).collect();
    assert_eq!((records.len(), &records[0]["direction"]), (5, &json!("down")));
    assert_eq!(records, in_json.incidents());
}
