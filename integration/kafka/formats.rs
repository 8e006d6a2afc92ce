//! The samples in `tests/formats`, through the operator.

use std::collections::{BTreeMap, HashMap};

use base64::prelude::{BASE64_STANDARD, Engine};
use rdkafka::Message;
use rdkafka::message::{Header, Headers, OwnedHeaders};
use rdkafka::producer::{BaseRecord, Producer};
use serde_json::{Value, json};

use crate::avro::registry::Registry;
use crate::support::{PATIENCE, Rig};

/// A record's index, a time, a value's bits, and a key.
type Row = (u64, i64, u64, String);

#[test]
fn every_sample_gives_its_rows() {
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats")).unwrap();
    let samples =
        files.filter_map(|file| serde_json::from_slice(&std::fs::read(file.unwrap().path()).unwrap()).ok());
    let samples: Vec<Value> = samples.collect();
    assert_eq!(samples.len(), 19);
    std::thread::scope(|scope| {
        for some in samples.chunks(4) {
            scope.spawn(|| some.iter().for_each(check));
        }
    });
}

fn check(sample: &Value) {
    let (name, registry) = (sample["format"].as_str().unwrap(), Registry::start(None));
    registry.answer("GET /schemas/ids/1", json!({"schema": sample["proto"], "schemaType": "PROTOBUF"}));
    let mut got: Vec<Row> = Vec::new();
    for settings in
        ["settings", "settings_for_the_rest"].into_iter().filter_map(|member| sample[member].as_object())
    {
        let rig = Rig::new(1).with(&format!("registry.url={}", registry.url));
        let rig = settings.iter().fold(rig, |rig, (name, value)| rig.with(&format!("{name}={value}")));
        send(&rig, sample["records"].as_array().unwrap());
        rig.catch_up();
        // These two end with a row's deletion, which holds no event.
        let deletions = usize::from(name.starts_with("debezium") || name.starts_with("connect"));
        assert_eq!(rig.read(&rig.own("dead-letters")).len(), deletions, "{name}");
        got.extend(rig.decisions().iter().map(|one| row(&one["source"]["offset"], one)));
    }
    let is_spelt = sample["settings"]["input.fields.value"].is_null();
    let mut wanted = wanted_rows(sample, name.starts_with("otlp") || name.starts_with("vector"));
    if !is_spelt {
        [&mut got, &mut wanted].into_iter().for_each(|rows| name_keys_by_their_rows(rows));
    }
    got.sort();
    wanted.sort();
    assert_eq!(got, wanted, "{name}");
}

fn row(record: &Value, of: &Value) -> Row {
    let key = of["key"].as_str().unwrap().into();
    (
        record.as_u64().unwrap(),
        of["timestamp"].as_i64().unwrap(),
        of["value"].as_f64().unwrap().to_bits(),
        key,
    )
}

/// Turns each `.sum` row into the mean that it gives with its `.count`.
fn wanted_rows(sample: &Value, has_histograms: bool) -> Vec<Row> {
    let (rows, mut earlier) = (sample["rows"].as_array().unwrap(), HashMap::new());
    let wanted = |one: &Value| {
        let (record, time, bits, key) = row(&one["record"], one);
        if !has_histograms || !key.contains(".sum{") {
            return Some((record, time, bits, key));
        }
        let is_count =
            |other: &&Value| other["record"] == record && other["key"] == key.replace(".sum{", ".count{");
        let now = (f64::from_bits(bits), rows.iter().find(is_count).unwrap()["value"].as_f64().unwrap());
        let before = if one["kind"] == "delta" { (0.0, 0.0) } else { earlier.insert(key.clone(), now)? };
        let mean = (now.0 - before.0) / (now.1 - before.1);
        mean.is_finite().then(|| (record, time, mean.to_bits(), key.replace(".sum{", ".mean{")))
    };
    rows.iter().filter_map(wanted).collect()
}

fn name_keys_by_their_rows(rows: &mut [Row]) {
    rows.sort();
    let mut by_key: BTreeMap<String, Vec<_>> = BTreeMap::new();
    rows.iter().for_each(|row| by_key.entry(row.3.clone()).or_default().push((row.0, row.2)));
    rows.iter_mut().for_each(|row| row.3 = format!("{:?}", by_key[&row.3]));
}

fn send(rig: &Rig, records: &[Value]) {
    let producer = rig.producer(&[]);
    for record in records {
        let binary = record["value_base64"].as_str().map(|text| BASE64_STANDARD.decode(text).unwrap());
        let headers = record["headers"].as_object().into_iter().flatten();
        let headers = headers
            .fold(OwnedHeaders::new(), |all, (key, value)| all.insert(Header { key, value: value.as_str() }));
        let sent = BaseRecord {
            key: record["key"].as_str(),
            payload: binary.as_deref().or(record["value"].as_str().map(str::as_bytes)),
            timestamp: record["timestamp"].as_i64(),
            ..BaseRecord::to(&rig.input).headers(headers)
        };
        producer.send(sent).map_err(|(error, _)| error).unwrap();
    }
    producer.flush(PATIENCE).unwrap();
}

#[test]
fn a_bad_point_is_a_dead_letter_with_its_record_and_index() {
    let record = "m,host=a x=1,y=oops,z=3 1700000000\n";
    for repartition in [true, false] {
        let rig = Rig::new(1).with("input.format=influx").with(&format!("input.repartition={repartition}"));
        send(&rig, &[json!({"value": "m,host=a x=0 1690000000"}), json!({"value": record})]);
        rig.catch_up();
        let places: Vec<_> = rig
            .decisions()
            .iter()
            .map(|one| json!([one["source"]["offset"], one["source"]["index"]]))
            .collect();
        assert_eq!(places, [json!([0, 0]), json!([1, 0]), json!([1, 2])]);
        let [letter] = &rig.read(&rig.own("dead-letters"))[..] else { panic!("one dead letter was wanted") };
        let header =
            |name| letter.headers().unwrap().iter().find(|header| header.key == name).unwrap().value.unwrap();
        assert_eq!(letter.payload(), Some(record.as_bytes()));
        assert_eq!([header("sast.source.offset"), header("sast.source.index")], [b"1", b"1"]);
    }
}

#[test]
fn check_names_the_format_and_sizes_the_fleet_and_run_warns_of_merged_series() {
    let rig = Rig::new(2);
    let sample = |row: u64| {
        let labels = json!({"__name__": "load", "instance": format!("web-{}", row % 30)});
        json!({"value": json!({"name": "load", "labels": labels, "timestamp": 1_700_000_000 + row / 30 * 15, "value": row}).to_string()})
    };
    send(&rig, &Vec::from_iter((0..300).map(sample)));
    let report = rig.start("check").ends_with(0);
    for part in
        ["input.format = \"prometheus\"", "30 series, at a step of 15 s", "MB of memory", "load{instance="]
    {
        assert!(report.contains(part), "{report}");
    }
    for log in [report, rig.catch_up()] {
        assert!(log.contains("several series") && log.contains("labels.instance"), "{log}");
    }
}
