//! The cost of an event in each part: the rule, the estimators, the forecast and the codecs.
//! The groups named `beside crates` time our readers and writers next to the crates that could stand in for them.

use std::collections::BTreeMap;
use std::hint::black_box;

use apache_avro::Schema;
use apache_avro::reader::datum::GenericDatumReader;
use apache_avro::writer::datum::GenericDatumWriter;
use criterion::measurement::WallTime;
use criterion::{BenchmarkGroup, Criterion, criterion_group, criterion_main};
use prost::Message;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_pcg::Pcg64Mcg;
use sast::internal::{Annotated, Decoder, Encoder, Incoming, Items, Observation, Plan, Source, Stream};
use sast::{Engine, Event, Evidence, Settings};
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::value::RawValue;

#[path = "../integration/bench/avro_event.rs"]
mod avro_event;
#[path = "../integration/bench/otlp.rs"]
mod otlp;

const Z_VALUES: usize = 1 << 16;
const START: i64 = 1_767_225_600_000;

/// Noise with 5% of signals, so that the barrier's window is always at work.
fn z_values() -> Vec<f64> {
    let mut random = Pcg64Mcg::seed_from_u64(1);
    let z = |_| random.sample::<f64, _>(StandardNormal) + if random.random_bool(0.05) { 3.0 } else { 0.0 };
    (0..Z_VALUES).map(z).collect()
}

/// Times `Engine::decide` on one key that has had `history` events, its look-up included.
fn bench_engine(
    criterion: &mut Criterion,
    name: &str,
    settings: &str,
    history: usize,
    evidence: fn(f64) -> Evidence,
) {
    let mut engine = Engine::new(&Settings::from_toml(settings).unwrap());
    let all: Vec<_> = z_values().into_iter().map(evidence).collect();
    let mut count = 0;
    let mut decide = || {
        count += 1;
        let event = Event::new("key", all[count % Z_VALUES]).at(START + count as i64 * 60_000);
        assert!(black_box(&engine.decide(&event)).is_ok());
    };
    let mut warm_up = 0..history;
    criterion.bench_function(name, |bencher| {
        warm_up.by_ref().for_each(|_| decide());
        bencher.iter(&mut decide);
    });
}

fn statistics(criterion: &mut Criterion) {
    let oracle = |z: f64| Evidence::Clfdr(0.95 / (0.95 + 0.05 * (3.0 * z - 4.5).exp()));
    bench_engine(criterion, "rule", "", 10_000, oracle);
    bench_engine(criterion, "adaptive", "", 10_000, Evidence::Z);
    bench_engine(
        criterion,
        "adaptive with an estimated null",
        "test.null.estimate = true",
        10_000,
        Evidence::Z,
    );
    bench_engine(criterion, "kernel", "test.estimator = 'kernel'", 10_000, Evidence::Z);
    for procedure in ["lond", "lord", "saffron", "addis"] {
        bench_engine(criterion, procedure, &format!("test.procedure = '{procedure}'"), 100_000, Evidence::Z);
    }
    bench_engine(criterion, "forecast and classifier", "", 30_000, |z| Evidence::Value(100.0 + z));
}

/// The default estimator and the rule on 100 warm keys in turn, without the engine's checks, look-up and clock.
fn estimator_and_rule(criterion: &mut Criterion) {
    let (plan, z_values) = (Plan::new(Default::default()).unwrap(), z_values());
    let mut streams = vec![Stream::default(); 100];
    let mut events = (0..streams.len()).cycle().zip(z_values.iter().cycle());
    criterion.bench_function("estimator and rule", |bencher| {
        bencher.iter(|| {
            let (key, &z) = events.next().unwrap();
            let observation = Observation::new("key", Evidence::Z(z), None);
            black_box(&streams[key].decide(&plan, observation));
        });
    });
}

/// Whole streams from their first event, to show that the cost of an event does not grow.
fn stream_lengths(criterion: &mut Criterion) {
    let (mut group, z_values) = (criterion.benchmark_group("whole stream"), z_values());
    group.sample_size(10).sampling_mode(criterion::SamplingMode::Flat);
    for length in [1_000_000, 10_000_000] {
        group.throughput(criterion::Throughput::Elements(length as u64)).bench_function(
            length.to_string(),
            |bencher| {
                bencher.iter(|| {
                    let mut engine = Engine::new(&Settings::default());
                    let decide = |&z: &f64| engine.decide(&Event::new("key", Evidence::Z(z))).unwrap();
                    z_values.iter().cycle().take(length).map(decide).filter(sast::Decision::discovery).count()
                });
            },
        );
    }
}

/// One event in JSON, and in Avro's single-object encoding.
fn sample_event() -> [Vec<u8>; 2] {
    let (key, z, id) = ("host-0017", -0.738_291_746_102_938_4, "1234567");
    let json = format!(r#"{{"key":"{key}","z":{z},"id":"{id}","timestamp":{START}}}"#).into_bytes();
    [json, avro_event::encode(&avro_event::header(), key, z, id, START)]
}

fn codecs(criterion: &mut Criterion) {
    let [json, avro] = sample_event();
    for (format, bytes) in [("json", json), ("avro", avro)] {
        let settings = Settings::from_toml(&format!("output.format = '{format}'")).unwrap();
        let (mut decoder, encoder) = (Decoder::new(&settings).unwrap(), Encoder::new(&settings).unwrap());
        let mut items = Items::default();
        let record = Incoming { value: Some(&bytes), ..Incoming::default() };
        criterion.bench_function(&format!("read {format}"), |bencher| {
            bencher.iter(|| {
                decoder.decode(black_box(&record), &mut items).unwrap();
                items.drain().next()
            })
        });

        decoder.decode(&record, &mut items).unwrap();
        let event = items.drain().next().unwrap().unwrap().unwrap();
        let decision = Engine::new(&settings).decide(&event).unwrap();
        let source = Some(Source { topic: "hypotheses", partition: 3, offset: 1_234_567, index: 0 });
        let (annotated, mut out) = (Annotated { event: &event, decision: &decision, source }, Vec::new());
        criterion.bench_function(&format!("write {format}"), |bencher| {
            bencher.iter(|| {
                out.clear();
                encoder.encode(black_box(&annotated), &mut out);
            });
        });
    }
}

/// Times our decoder from a record to its events. The crates beside it only parse, and make no event.
fn bench_decoder(group: &mut BenchmarkGroup<'_, WallTime>, format: &str, bytes: &[u8], events: usize) {
    let settings = Settings::from_toml(&format!("input.format = '{format}'")).unwrap();
    let (mut decoder, mut items) = (Decoder::new(&settings).unwrap(), Items::default());
    let record = Incoming { value: Some(bytes), ..Incoming::default() };
    group.bench_function("sast", |bencher| {
        bencher.iter(|| {
            decoder.decode(black_box(&record), &mut items).unwrap();
            assert_eq!(items.iter().flatten().flatten().count(), events);
            items = std::mem::take(&mut items).recycled();
        })
    });
}

/// The least that serde_json can do for a mapping. A user's paths are known only at run time, so no derived struct
/// fits. This visits an object's members unparsed, and allocates nothing.
struct EachMember;

impl<'de> Visitor<'de> for EachMember {
    type Value = ();

    fn expecting(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        while let Some(member) = members.next_entry::<&str, &RawValue>()? {
            black_box(member);
        }
        Ok(())
    }
}

/// A request of 1,000 points: 10 hosts, each with 10 gauges of 10 devices.
fn otlp_request() -> Vec<u8> {
    let point = |device: u32| otlp::DataPoint {
        time_unix_nano: START as u64 * 1_000_000,
        as_double: Some(f64::from(device) + 0.5),
        attributes: vec![otlp::attribute("device", format!("disk{device}"))],
        ..Default::default()
    };
    let metric = |number| otlp::Metric {
        histogram: None,
        name: format!("system.disk.reading{number}"),
        gauge: Some(otlp::Data { data_points: (0..10).map(point).collect(), ..Default::default() }),
        sum: None,
    };
    let host = |number| otlp::ResourceMetrics {
        resource: Some(otlp::Resource {
            attributes: vec![otlp::attribute("host.name", format!("web-{number}"))],
        }),
        scope_metrics: vec![otlp::ScopeMetrics { metrics: (0..10).map(metric).collect() }],
    };
    otlp::Request { resource_metrics: (0..10).map(host).collect() }.encode_to_vec()
}

fn readers_beside_crates(criterion: &mut Criterion) {
    let [json, avro] = sample_event();

    let mut group = criterion.benchmark_group("beside crates/read json");
    bench_decoder(&mut group, "json", &json, 1);
    group.bench_function("serde_json value", |bencher| {
        bencher.iter(|| serde_json::from_slice::<serde_json::Value>(black_box(&json)).unwrap())
    });
    group.bench_function("serde_json raw members", |bencher| {
        bencher.iter(|| {
            let text = str::from_utf8(black_box(&json)).unwrap();
            serde_json::Deserializer::from_str(text).deserialize_map(EachMember).unwrap()
        })
    });
    group.finish();

    let mut group = criterion.benchmark_group("beside crates/read avro");
    bench_decoder(&mut group, "avro", &avro, 1);
    let schema = Schema::parse_str(include_str!("../schemas/event.avsc")).unwrap();
    let reader = GenericDatumReader::builder(&schema).build().unwrap();
    let datum = &avro[avro_event::header().len()..];
    group.bench_function("apache-avro", |bencher| {
        bencher.iter(|| reader.read_value(&mut black_box(datum)).unwrap())
    });
    group.finish();

    let (mut group, request) = (criterion.benchmark_group("beside crates/read otlp"), otlp_request());
    bench_decoder(&mut group, "otlp", &request, 1000);
    group.bench_function("prost", |bencher| {
        bencher.iter(|| otlp::Request::decode(black_box(&request[..])).unwrap())
    });
    group.finish();
}

/// The decision record as serde would write it, with the fields of `schemas/decision.avsc` in their order.
#[derive(Serialize, Deserialize)]
#[serde(rename = "Decision")]
struct DerivedDecision {
    key: String,
    id: Option<String>,
    labels: Option<BTreeMap<String, String>>,
    timestamp: Option<i64>,
    seq: i64,
    ledger: i64,
    discovery: bool,
    reason: String,
    procedure: String,
    z: Option<f64>,
    p: Option<f64>,
    value: Option<f64>,
    expected: Option<f64>,
    clfdr: Option<f64>,
    signal_rate: Option<f64>,
    barrier: Option<f64>,
    capacity: Option<f64>,
    discoveries: Option<i64>,
    estimated_fdr: Option<f64>,
    level: Option<f64>,
    incident: Option<i64>,
    incident_start: bool,
    source: Option<DerivedSource>,
    e: Option<f64>,
    lower: Option<f64>,
    upper: Option<f64>,
    rate: Option<f64>,
    interval: Option<f64>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename = "Source")]
struct DerivedSource {
    topic: String,
    partition: i32,
    offset: i64,
    index: i32,
}

fn writers_beside_crates(criterion: &mut Criterion) {
    let event = Event::new("host-0017", Evidence::Z(-0.738_291_746_102_938_4)).at(START);
    let decision = Engine::new(&Settings::default()).decide(&event).unwrap();
    let source = Some(Source { topic: "hypotheses", partition: 3, offset: 1_234_567, index: 0 });
    let (annotated, mut out) = (Annotated { event: &event, decision: &decision, source }, Vec::new());
    Encoder::default().encode(&annotated, &mut out);
    let derived: DerivedDecision = serde_json::from_slice(&out).unwrap();
    let schema = Schema::parse_str(include_str!("../schemas/decision.avsc")).unwrap();
    let writer = GenericDatumWriter::builder(&schema).build().unwrap();

    let mut compare = |format: &str, name: &str, theirs: &dyn Fn(&mut Vec<u8>)| {
        let encoder =
            Encoder::new(&Settings::from_toml(&format!("output.format = '{format}'")).unwrap()).unwrap();
        let ours = |out: &mut Vec<u8>| encoder.encode(black_box(&annotated), out);
        let mut group = criterion.benchmark_group(format!("beside crates/write {format}"));
        for (name, write) in [("sast", &ours as _), (name, theirs)] {
            group.bench_function(name, |bencher| {
                bencher.iter(|| {
                    out.clear();
                    write(black_box(&mut out));
                })
            });
        }
    };
    compare("json", "serde_json", &|out| serde_json::to_writer(out, black_box(&derived)).unwrap());
    compare("avro", "apache-avro", &|out| _ = writer.write_ser(out, black_box(&derived)).unwrap());
}

criterion_group!(
    parts,
    estimator_and_rule,
    statistics,
    stream_lengths,
    codecs,
    readers_beside_crates,
    writers_beside_crates
);
criterion_main!(parts);
