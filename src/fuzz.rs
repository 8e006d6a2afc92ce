//! Fuzz targets for the parsers that we wrote. `fuzz/run` drives them, and a test replays its findings.

use std::cell::RefCell;

use crate::engine::Event;
use crate::engine::indicators::Contribution;
use crate::engine::problems::Joiner;
use crate::engine::state::{Restore, checksum};
use crate::format::problem::ProblemRecord;
use crate::format::{
    Annotated, Decoder, Feeder, Incoming, Item, Items, ProtobufReader, Protocol, Records, Selection, csv_out,
    decision, file,
};
use crate::kafka::Unpacked;
use crate::settings::InputFormat;
use crate::{Engine, Evidence, Settings};

type Target = fn(&[u8]);

const TARGETS: [(&str, Target); 11] = [
    ("state", state),
    ("record", record),
    ("binary", binary),
    ("metrics", metrics),
    ("pack", pack),
    ("file", file),
    ("expression", expression),
    ("buckets", buckets),
    ("evidence", evidence),
    ("request", request),
    ("faults", faults),
];

const AVRO_SCHEMA: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fuzz/every-type.avsc");
const PROTOBUF_SCHEMA: &str = "syntax = 'proto3'; import 'google/protobuf/timestamp.proto';
    import 'google/protobuf/duration.proto'; enum Kind { A = 0; B = 1; }
    message M { double value = 1; string key = 2; google.protobuf.Timestamp timestamp = 3; map<string, M> labels = 4;
    repeated sint64 list = 5; oneof one { bytes raw = 6; Kind kind = 7; } google.protobuf.Duration took = 8;
    message Inner { float z = 1; } }";

/// Indicators that select every series, so that the fuzzer need not find a name.
const INDICATORS: &str = r#"indicators = { step = '1s', wait = '1s' }
indicator = [
    { name = 'a', expr = 'histogram_quantile(0.9, sum by (le) (rate({__name__=~".+"}[5s])))' },
    { name = 'b', expr = 'histogram_quantile(0.5, max by (le, k) ({__name__=~".+"}))' },
    { name = 'c', expr = 'sum(increase({__name__=~".+", le!="1"}[3s])) / avg({__name__=~".+"})' },
]"#;

/// Decoders that are kept between inputs, since making one takes far longer than reading a record.
type Decoders = RefCell<Vec<(Decoder, Settings)>>;

thread_local! {
    static SETTINGS: Settings = Settings::default();
    static PLAIN: Decoders = decoders([String::new()]);
    static AVRO: Decoders = decoders(
        ["labels = ['all']", "each = 'all.list', value = '*'"]
            .map(|fields| format!("input.schema = '{AVRO_SCHEMA}'\ninput.fields = {{ {fields} }}")),
    );
    static PROTOBUF: ProtobufReader = ProtobufReader::new(PROTOBUF_SCHEMA, Vec::new()).expect("it is valid");
    static BUCKETS: Decoders = decoders(["otlp", "vector", "graphite"].map(|format| format!("input.format = '{format}'\n{INDICATORS}")));
    static METRICS: Decoders = {
        let formats = InputFormat::METRICS.map(|format| format!("input.format = '{}'", format.name()));
        decoders(formats.into_iter().chain(["input.fields = { each = 'a', value = 'v*', key = ['k', 'a.k'] }".into()]))
    };
}

fn decoders(settings: impl IntoIterator<Item = String>) -> Decoders {
    let all = settings.into_iter().map(|text| Settings::from_toml(&text).expect("they are valid"));
    RefCell::new(all.map(|settings| (Decoder::new(&settings).expect("they are valid"), settings)).collect())
}

/// Restores state records, laid out as in a stored sample. Their checksums are mended, so that damage
/// reaches the decoders.
fn state(bytes: &[u8]) {
    let Ok(records) = postcard::from_bytes::<Vec<(&[u8], &[u8])>>(bytes) else { return };
    let mut restore = Restore::default();
    for (key, value) in records {
        let framed = &value[..value.len().saturating_sub(4)];
        restore.read(key, Some(&[framed, &checksum(key, framed)].concat()));
    }
    let Ok(Some(mut partition)) = SETTINGS.with(|settings| restore.finish(settings)) else { return };
    let keys: Vec<_> =
        partition.engine.standings().map(|one| (one.key.to_string(), one.last_seen)).take(8).collect();
    for (key, last_seen) in keys {
        for step in 0..12 {
            let evidence = [
                Evidence::Z(5.0),
                Evidence::P(0.3),
                Evidence::Value(90.0),
                Evidence::Clfdr(0.01),
                Evidence::E(40.0),
            ][step % 5];
            drop(
                partition
                    .engine
                    .decide(&Event::new(&key, evidence).at(last_seen.saturating_add(step as i64 * 60_000))),
            );
        }
    }
    partition.checkpoint();
    drop(SETTINGS.with(|settings| Engine::restore(settings, &partition.engine.save())));
}

fn record(bytes: &[u8]) {
    PLAIN.with(|all| read_record(all, 0, bytes));
}

/// A binary record. The first byte chooses Protobuf, or one of two mappings of Avro.
fn binary(bytes: &[u8]) {
    match bytes.split_first() {
        Some((&choice @ 0..2, datum)) => AVRO.with(|all| read_record(all, choice, datum)),
        Some((_, message)) => {
            PROTOBUF.with(|reader| reader.json(message)).iter().for_each(|json| record(json.as_bytes()))
        }
        None => {}
    }
}

/// A record of the repartition topic.
fn pack(bytes: &[u8]) {
    let mut engine = BUCKETS.with(|all| Engine::new(&all.borrow()[0].1));
    for version in [crate::kafka::PackVersion::One, crate::kafka::PackVersion::Two] {
        drop(crate::kafka::unpack(version, bytes, "", &mut Vec::new(), |entry| match entry {
            Unpacked::Event(event, _) if event.validate().is_ok() => decide_and_write(&mut engine, &event),
            Unpacked::Event(..) => {}
            Unpacked::Contribution(one, _) => contribute(&mut engine, &one),
            Unpacked::Report(report, _) => engine.take_report(report),
        }));
    }
}

/// Records of the evidence topic, one after another.
fn evidence(mut bytes: &[u8]) {
    let (mut joiner, now) = (SETTINGS.with(Joiner::new), std::time::Instant::now());
    joiner.expect_partitions(2, now);
    while let Ok((bulletin, rest)) = postcard::take_from_bytes(bytes) {
        bytes = rest;
        joiner.receive(bulletin, now);
        for (turn, one) in if rest.is_empty() { joiner.finish(now) } else { joiner.advance(now) } {
            ProblemRecord::of(turn, &one).inspect(|record| csv_out::write_problem(record, &mut Vec::new()));
        }
        joiner.checkpoint(100);
    }
}

/// A record of many points. The first byte chooses a metric format, or a mapping that gives many events.
fn metrics(bytes: &[u8]) {
    let Some((&choice, bytes)) = bytes.split_first() else { return };
    METRICS.with(|all| read_record(all, choice, bytes));
}

/// A sender's request, whose first byte chooses the protocol. Each record that it is cut into must fit, and
/// no point may be lost.
fn request(bytes: &[u8]) {
    const LIMIT: usize = 200;
    let Some((&choice, body)) = bytes.split_first() else { return };
    let protocol =
        [Protocol::RemoteWrite1, Protocol::RemoteWrite2, Protocol::OtlpProtobuf, Protocol::OtlpJson]
            [usize::from(choice % 4)];
    let packed = || snap::raw::Encoder::new().compress_vec(body).expect("it is small");
    let cut = |body, limit| Records::of(protocol, body, limit, &Selection::default());
    let body = if protocol.is_remote_write() { packed() } else { body.to_vec() };
    let Ok(records) = cut(body.clone(), LIMIT) else { return };
    assert!(records.values.iter().all(|value| value.len() <= LIMIT && cut(value.clone(), LIMIT).is_ok()));
    if let Ok(whole) = cut(body, usize::MAX) {
        assert_eq!(records.written.all() + records.rejected, whole.written.all() + whole.rejected);
    }
}

/// A backtest's list of faults.
fn faults(bytes: &[u8]) {
    let faults = crate::cli::parse_faults(&String::from_utf8_lossy(bytes)).unwrap_or_default();
    assert!(faults.iter().all(|fault| fault.start <= fault.end));
}

/// A record with histograms, whose quantiles are taken. The first byte chooses the format.
fn buckets(bytes: &[u8]) {
    let Some((&choice, bytes)) = bytes.split_first() else { return };
    BUCKETS.with(|all| read_record(all, choice, bytes));
}

/// An indicator's expression. If it is accepted, it is computed over a few series.
fn expression(bytes: &[u8]) {
    let text = toml::Value::from(&*String::from_utf8_lossy(bytes));
    let text = format!(
        "input.format = 'graphite'\nindicators.step = '20s'\n[[indicator]]\nname = 'i'\nexpr = {text}"
    );
    if Settings::from_toml(&text).is_ok() {
        let series = ["x;a=1;le=1", "x;a=1;le=+Inf", "x;a=2;b=1", "y;a=1", "y"];
        let lines = (1..12).flat_map(|round| {
            series.map(|name| format!("{name} {} {}\n", round % 7 * name.len(), 20 * round))
        });
        read_record(&decoders([text]), 0, lines.collect::<String>().as_bytes());
    }
}

fn contribute(engine: &mut Engine, contribution: &Contribution<'_>) {
    _ = engine.contribute(contribution);
    while let Some(computed) = engine.next_computed() {
        assert!(computed.event.evidence.number().is_finite() && computed.doubt.is_sound());
        drop(engine.take_computed(&computed));
    }
}

fn read_record(all: &Decoders, choice: u8, bytes: &[u8]) {
    let (mut all, mut items) = (all.borrow_mut(), Items::default());
    let place = usize::from(choice) % all.len();
    let (decoder, settings) = &mut all[place];
    drop(decoder.decode(&Incoming { value: Some(bytes), ..Incoming::default() }, &mut items));
    let (mut engine, mut feeder) = (Engine::new(settings), Feeder::new(settings));
    for event in items.drain().flatten().flatten() {
        let report =
            feeder.as_mut().and_then(|feeder| feeder.feed(&event, |one| contribute(&mut engine, one)));
        report.into_iter().for_each(|report| engine.take_report(report));
        decide_and_write(&mut engine, &event);
    }
}

fn file(bytes: &[u8]) {
    let mut engine = SETTINGS.with(Engine::new);
    let each = |_, row: Item<'_>| {
        row.into_iter().flatten().for_each(|event| decide_and_write(&mut engine, &event));
        Ok(())
    };
    drop(SETTINGS.with(|settings| file::read_events(bytes, settings, each)));
}

/// Decides an event and writes the decision, which must be valid JSON.
fn decide_and_write(engine: &mut Engine, event: &Event<'_>) {
    let Some(decision) = engine.take(event, None).expect("a decoded event is valid") else { return };
    let (annotated, mut out) = (Annotated { event, decision: &decision, source: None }, Vec::new());
    decision::write_json(&annotated, &mut out);
    serde_json::from_slice::<serde_json::Value>(&out).expect("a decision is JSON");
    csv_out::write_row(&annotated, &mut out);
}

/// libFuzzer's entry point. `SAST_FUZZ_TARGET` chooses the target.
#[cfg(fuzzing)]
#[unsafe(export_name = "LLVMFuzzerTestOneInput")]
unsafe extern "C" fn one_input(start: *const u8, len: usize) -> i32 {
    let name = std::env::var("SAST_FUZZ_TARGET").expect("fuzz/run sets SAST_FUZZ_TARGET");
    let (_, target) = TARGETS.into_iter().find(|(known, _)| *known == name).expect("a known target");
    // SAFETY: libFuzzer passes `len` readable bytes.
    target(unsafe { std::slice::from_raw_parts(start, len) });
    0
}

#[test]
fn no_kept_input_panics() {
    for (name, target) in TARGETS {
        let inputs = std::fs::read_dir(format!("{}/fuzz/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
        let ran = inputs.map(|input| target(&std::fs::read(input.unwrap().path()).unwrap())).count();
        assert!(ran > 0, "fuzz/{name} is empty");
    }
}
