//! The cost of an event in each part: the rule, the estimators, the forecast and the codecs.

use std::hint::black_box;

use criterion::{Criterion, criterion_group, criterion_main};
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_pcg::Pcg64Mcg;
use sast::internal::{Annotated, Decoder, Encoder, Incoming, Items, Observation, Plan, Source, Stream};
use sast::{Engine, Event, Evidence, Settings};

#[path = "../integration/bench/avro_event.rs"]
mod avro_event;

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
    let mut streams = vec![Stream::new(&plan); 100];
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

fn codecs(criterion: &mut Criterion) {
    let (key, z, id) = ("host-0017", -0.738_291_746_102_938_4, "1234567");
    let json = format!(r#"{{"key":"{key}","z":{z},"id":"{id}","timestamp":{START}}}"#).into_bytes();
    let avro = avro_event::encode(&avro_event::header(), key, z, id, START);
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

criterion_group!(parts, estimator_and_rule, statistics, stream_lengths, codecs);
criterion_main!(parts);
