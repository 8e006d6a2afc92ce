use crate::Settings;
use crate::engine::{Buckets, Content};
use crate::format::{Decoder, Incoming, Items, Protocol, Records, Selection, Undecoded, recognise};

/// Each item as `key=value@time`, a cause or `-`; or the cause for which the whole record is refused.
fn read(settings: &str, value: &[u8]) -> Result<Vec<String>, &'static str> {
    let (mut decoder, mut items) =
        (Decoder::new(&Settings::from_toml(settings).unwrap()).unwrap(), Items::default());
    let headers = vec![("zone", Some(&b"b"[..]))];
    match decoder.decode(&Incoming { value: Some(value), timestamp: Some(7), headers, key: None }, &mut items)
    {
        Err(Undecoded::Refused(refusal)) => return Err(refusal.cause()),
        other => drop(other.unwrap()),
    }
    let spell = |event: crate::Event<'_>| {
        format!("{}={}@{}", event.key, event.evidence.number(), event.timestamp.unwrap())
    };
    Ok(items
        .drain()
        .filter(|item| item.iter().flatten().all(crate::Event::has_value))
        .map(|item| {
            item.map_or_else(|refusal| refusal.cause().into(), |event| event.map_or("-".into(), spell))
        })
        .collect())
}

fn read_as(format: &str, value: impl AsRef<[u8]>) -> Result<Vec<String>, &'static str> {
    read(&format!("input.format = '{format}'"), value.as_ref())
}

/// A length-delimited Protobuf field.
fn field(number: u8, bytes: &[u8]) -> Vec<u8> {
    let mut out = vec![number << 3 | 2];
    prost_reflect::prost::encoding::encode_varint(bytes.len() as u64, &mut out);
    [&out, bytes].concat()
}

fn otlp_gauge(resource: &[u8], points: &[u8]) -> Vec<u8> {
    let metric = [field(5, points), field(1, b"m")].concat();
    field(1, &[field(2, &field(2, &metric)), field(1, resource)].concat())
}

fn double(value: f64) -> Vec<u8> {
    [&[4 << 3 | 1][..], &value.to_le_bytes()].concat()
}

#[test]
fn a_bad_point_costs_only_itself() {
    let lines = b"m a=1,b=oops,c=3i\nnonsense\nm,t=\xff a=1\nm s=\"open\nm a=NaN,d=4u 1700000000\n";
    let wanted = [
        "m.a=1@7",
        "invalid_field",
        "m.c=3@7",
        "unreadable",
        "invalid_field",
        "unreadable",
        "m.d=4@1700000000000",
    ];
    assert_eq!(read_as("influx", lines).unwrap(), wanted);
    assert_eq!(
        read_as("graphite", "a 1 -1\r\nb x 5\nc nan 5\nd;x 1 5\ne 2").unwrap(),
        ["a=1@7", "invalid_field", "unreadable", "e=2@7"]
    );
    let points =
        [field(1, &double(1.0)), field(1, &[0x21, 1]), field(1, &[0x40, 1]), field(1, &double(2.0))].concat();
    assert_eq!(read_as("otlp", otlp_gauge(&[], &points)).unwrap(), ["m=1@7", "unreadable", "m=2@7"]);
    let samples = r#"{"name":"a","labels":{},"value":"x"}
{"name":
{"name":"a","labels":{"e":""},"value":"2"}"#;
    assert_eq!(read_as("prometheus", samples).unwrap(), ["invalid_field", "unreadable", "a=2@7"]);
}

#[test]
fn a_point_keeps_its_start_its_scope_its_buckets_and_its_end() {
    let points_of = |format: &str, value: &[u8]| {
        let (settings, mut items) =
            (Settings::from_toml(&format!("input.format = '{format}'")).unwrap(), Items::default());
        Decoder::new(&settings)
            .unwrap()
            .decode(&Incoming { value: Some(value), ..Incoming::default() }, &mut items)
            .unwrap();
        items.drain().map(|item| item.unwrap().unwrap().point.unwrap()).collect::<Vec<_>>()
    };
    let fixed = |number: u8, bits: u64| [&[number << 3 | 1][..], &bits.to_le_bytes()].concat();
    let explicit =
        [field(6, &[3_u64.to_le_bytes(), 1_u64.to_le_bytes()].concat()), fixed(7, 0.5_f64.to_bits())];
    let exponential =
        [vec![6 << 3, 3], fixed(7, 1), field(8, &[vec![1 << 3, 5], field(2, &[2, 1])].concat())];
    let cases = [
        (
            (9, explicit.concat()),
            ("histogram", r#""explicitBounds":[0.5],"bucketCounts":["3","1"]"#),
            Buckets::Explicit { bounds: vec![0.5], counts: vec![3, 1] },
        ),
        (
            (10, exponential.concat()),
            (
                "exponentialHistogram",
                r#""scale":-2,"zeroCount":"1","positive":{"offset":-3,"bucketCounts":["2","1"]}"#,
            ),
            Buckets::Exponential { scale: -2, zeros: 1, positive: (-3, vec![2, 1]), negative: (0, vec![]) },
        ),
    ];
    for ((number, buckets), (data, members), wanted) in cases {
        let metric =
            [field(1, b"m"), field(number, &field(1, &[fixed(2, 7_000_000), fixed(4, 4), buckets].concat()))];
        let binary = field(1, &field(2, &[field(1, &field(1, b"s")), field(2, &metric.concat())].concat()));
        let json = format!(
            r#"{{"resourceMetrics":[{{"scopeMetrics":[{{"scope":{{"name":"s"}},"metrics":[{{"name":"m","{data}":
            {{"dataPoints":[{{"startTimeUnixNano":"7000000","count":"4",{members}}}]}}}}]}}]}}]}}"#
        );
        for point in [&binary[..], json.as_bytes()].map(|value| points_of("otlp", value).remove(0)) {
            assert_eq!(
                (
                    point.start,
                    point.scope.as_deref(),
                    point.histogram.as_ref().and_then(|whole| whole.buckets.as_ref())
                ),
                (Some(7), Some("s"), Some(&wanted))
            );
        }
    }
    let samples = [f64::NAN.to_bits(), 0x7ff0_0000_0000_0002].map(|bits| field(2, &fixed(1, bits))).concat();
    let series = [field(1, &[field(1, b"__name__"), field(2, b"m")].concat()), samples].concat();
    let points =
        points_of("prometheus", &snap::raw::Encoder::new().compress_vec(&field(1, &series)).unwrap());
    assert_eq!(Vec::from_iter(points.iter().map(|point| point.content)), [Content::Nothing, Content::End]);
}

#[test]
fn line_protocols_escapes_and_strings_are_read() {
    let line =
        "my\\ m,b=x\\,y\\=z,a=\"é\\ q s=\"a, b=1 \\\"\nc\",f\\ 1=-1e3,ok=T 1700000000123456789\r\n# note\n";
    assert_eq!(read_as("influx", line).unwrap(), [r#"my m.f 1{a="\"é q",b="x,y=z"}=-1000@1700000000123"#]);
}

#[test]
fn a_record_of_another_format_is_one_refusal() {
    for format in ["otlp", "prometheus", "influx", "telegraf", "vector", "collectd", "graphite"] {
        for record in [&b"what is this then\nand this one here"[..], br#"{"key": "a", "z": 1, "id": "x"}"#] {
            assert_eq!(read_as(format, record), Err("unreadable"), "{format}");
        }
    }
}

#[test]
fn a_record_past_a_bound_is_refused_whole() {
    assert_eq!(read_as("graphite", "a 1 5\n".repeat(100_000)).unwrap().len(), 100_000);
    assert_eq!(read_as("graphite", "a 1 5\n".repeat(100_001)), Err("too_large"));
    assert_eq!(read_as("otlp", otlp_gauge(&[], &field(1, &[]).repeat(2_000_000))), Err("too_large"));
    let long_label = field(1, &[field(1, b"k"), field(2, &field(1, &[b'x'; 4000]))].concat());
    assert_eq!(
        read_as("otlp", otlp_gauge(&long_label, &field(1, &double(1.0)).repeat(90_000))),
        Err("too_large")
    );
    assert_eq!(read_as("prometheus", [0xff, 0xff, 0xff, 0xff, 0x07, 0]), Err("too_large"));
    assert_eq!(read("", format!("[{}{{}}]", r#"{"z":1},"#.repeat(100_000)).as_bytes()), Err("too_large"));
}

#[test]
fn series_are_chosen_and_labels_dropped() {
    let settings =
        "input = { format = 'graphite', include = ['a*', 'b'], exclude = '*x=\"2\"*', drop_labels = ['p*'] }";
    let lines = b"a;pid=7;x=1 1\na;x=2 2\nb;pod=z 3\nc 4";
    assert_eq!(read(settings, lines).unwrap(), [r#"a{x="1"}=1@7"#, "-", "b=3@7", "-"]);
}

#[test]
fn the_mapping_finds_several_events_in_a_record() {
    let record = br#"{"host":"h","tags":{"y":2,"x":"1"},"at":1700000000,"rows":[{"n":"a","v":1},{"n":"b","v":"no"},{"n":"c","v":3,"host":"i"}],"cpu":{"user":4,"name":"7","io":{"wait":5}}}"#;
    let fields = |fields: &str| read(&format!("input.fields = {{ {fields} }}"), record).unwrap();
    assert_eq!(
        fields("each = 'rows', key = ['host', 'n'], value = 'v'"),
        ["h/a=1@7", "invalid_field", "i/c=3@7"]
    );
    assert_eq!(
        fields("each = 'rows', key = 'rows.n', value = 'rows.v'"),
        ["a=1@7", "invalid_field", "c=3@7"]
    );
    assert_eq!(
        fields("key = ['header:zone', 'tags'], value = 'cpu.*'"),
        [r#"b/{x="1",y="2"}/cpu.user=4@7"#, r#"b/{x="1",y="2"}/cpu.io.wait=5@7"#]
    );
    assert_eq!(fields("timestamp = 'at', value = ['cpu.name', 'absent']"), ["cpu.name=7@1700000000000"]);
    assert_eq!(
        read("", br#"[{"key":"a","z":1},5,{"key":"b","z":2}]"#).unwrap(),
        ["a=1@7", "unreadable", "b=2@7"]
    );
    assert_eq!(read("", b"{\"key\":\"a\",\"z\":1}\n{\"key\":\"b\",\"z\":2}\n").unwrap(), ["a=1@7", "b=2@7"]);
}

#[test]
fn each_samples_format_is_recognised() {
    use base64::prelude::{BASE64_STANDARD, Engine};
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/formats")).unwrap();
    let samples =
        files.filter_map(|file| serde_json::from_slice(&std::fs::read(file.unwrap().path()).unwrap()).ok());
    let samples: Vec<serde_json::Value> = samples.collect();
    assert_eq!(samples.len(), 19);
    for sample in samples {
        let record = &sample["records"][sample["rows"][0]["record"].as_u64().unwrap() as usize];
        let binary = record["value_base64"].as_str().map(|text| BASE64_STANDARD.decode(text).unwrap());
        let found = recognise(&binary.unwrap_or_else(|| record["value"].as_str().unwrap().into()))
            .map(|format| format.name());
        let wanted = sample["settings"]["input.format"].as_str().filter(|&format| format != "protobuf");
        assert_eq!(found.as_deref(), wanted, "{}", sample["format"]);
    }
}

/// So many series of remote write, each with so many samples. Their labels do not compress.
fn remote_write(protocol: Protocol, series: u32, samples: u8) -> Vec<u8> {
    let host = |number: u32| format!("{:x}", xxhash_rust::xxh3::xxh3_128(&number.to_le_bytes()));
    let sample =
        |time: u8| field(2, &[&[1 << 3 | 1][..], &f64::from(time).to_le_bytes(), &[2 << 3, time]].concat());
    let samples = Vec::from_iter((1..=samples).flat_map(sample));
    let one = |number: u32| {
        if protocol == Protocol::RemoteWrite1 {
            let label = |name: &[u8], value: &[u8]| field(1, &[field(1, name), field(2, value)].concat());
            return field(
                1,
                &[label(b"__name__", b"m"), label(b"host", host(number).as_bytes()), samples.clone()]
                    .concat(),
            );
        }
        let mut places = vec![1, 2, 3];
        prost_reflect::prost::encoding::encode_varint(4 + u64::from(number), &mut places);
        [field(4, host(number).as_bytes()), field(5, &[field(1, &places), samples.clone()].concat())].concat()
    };
    let symbols = ["", "__name__", "m", "host"].map(|symbol| field(4, symbol.as_bytes())).concat();
    let start = if protocol == Protocol::RemoteWrite2 { symbols } else { Vec::new() };
    snap::raw::Encoder::new().compress_vec(&[start, (0..series).flat_map(one).collect()].concat()).unwrap()
}

fn cut(protocol: Protocol, body: &[u8], limit: usize) -> Result<Records, &'static str> {
    Records::of(protocol, body.to_vec(), limit, &Selection::default()).map_err(|refusal| refusal.cause())
}

#[test]
fn a_request_is_cut_into_records_that_say_the_same() {
    let points = Vec::from_iter((0..300).flat_map(|at| field(1, &double(at.into()))));
    let host = field(1, &[field(1, b"host"), field(2, &field(1, b"a"))].concat());
    let json_points = Vec::from_iter((0..300).map(|at| serde_json::json!({"asDouble": at})));
    let metric =
        |name| serde_json::json!({"name": name, "sum": {"dataPoints": json_points, "isMonotonic": true}});
    let resource = serde_json::json!({"attributes": [{"key": "host", "value": {"stringValue": "a"}}]});
    let json = serde_json::json!({"resourceMetrics": [{"resource": resource, "scopeMetrics": [{"metrics": [metric("m"), metric("n")]}]}]});
    for (protocol, format, body) in [
        (Protocol::RemoteWrite1, "prometheus", remote_write(Protocol::RemoteWrite1, 300, 2)),
        (Protocol::RemoteWrite1, "prometheus", remote_write(Protocol::RemoteWrite1, 5, 120)),
        (Protocol::RemoteWrite2, "prometheus", remote_write(Protocol::RemoteWrite2, 300, 2)),
        (Protocol::RemoteWrite2, "prometheus", remote_write(Protocol::RemoteWrite2, 5, 120)),
        (Protocol::OtlpProtobuf, "otlp", otlp_gauge(&host, &points).repeat(2)),
        (Protocol::OtlpJson, "otlp", json.to_string().into_bytes()),
    ] {
        let (records, whole) = (cut(protocol, &body, 500).unwrap(), read_as(format, &body).unwrap());
        assert!(
            records.values.len() > 5 && records.values.iter().all(|value| value.len() <= 500),
            "{protocol:?}"
        );
        assert_eq!(
            Vec::from_iter(records.values.iter().flat_map(|value| read_as(format, value).unwrap())),
            whole
        );
        assert_eq!((whole.len(), records.written.samples, records.rejected), (600, 600, 0));
        assert_eq!(cut(protocol, &body, 1 << 20).unwrap().values.len(), 1);
    }
    let [first, second] =
        [Protocol::RemoteWrite1, Protocol::RemoteWrite2].map(|version| remote_write(version, 3, 2));
    assert_eq!(read_as("prometheus", &first), read_as("prometheus", &second));
    assert_eq!(cut(Protocol::RemoteWrite1, &second, 500).err(), Some("unreadable"));
}

#[test]
fn a_request_with_more_points_than_the_operator_reads_at_once_is_cut_too() {
    let records =
        cut(Protocol::RemoteWrite1, &remote_write(Protocol::RemoteWrite1, 1001, 100), 1 << 20).unwrap();
    assert_eq!((records.values.len(), records.written.samples), (2, 100_100));
}

#[test]
fn a_small_request_that_would_take_much_work_is_refused() {
    let series = |samples: usize| {
        let labels = field(1, &[field(1, b"__name__"), field(2, &[b'm'; 4000])].concat());
        snap::raw::Encoder::new()
            .compress_vec(&field(1, &[labels, field(2, b"").repeat(samples)].concat()))
            .unwrap()
    };
    for samples in [1_000_000, 3_000_000] {
        assert_eq!(cut(Protocol::RemoteWrite1, &series(samples), 1 << 20).err(), Some("too_large"));
    }
    let zeros = format!(r#"{{"resourceMetrics":[{}0]}}"#, "0,".repeat(5_000_000));
    assert_eq!(cut(Protocol::OtlpJson, zeros.as_bytes(), 1 << 20).err(), Some("too_large"));
}

#[test]
fn a_point_that_is_invalid_or_fits_no_record_costs_only_itself() {
    let long = field(7, &[field(1, b"k"), field(2, &field(1, &[b'x'; 600]))].concat());
    let not_text = field(7, &[field(1, b"\xff"), field(2, &field(1, b"v"))].concat());
    let points =
        [vec![], long, not_text, vec![]].map(|labels| field(1, &[labels, double(1.0)].concat())).concat();
    let records = cut(Protocol::OtlpProtobuf, &otlp_gauge(&[], &points), 500).unwrap();
    assert_eq!((records.written.samples, records.rejected), (2, 2));

    let huge = field(1, &[field(1, b"k"), field(2, &field(1, &vec![b'x'; 999_000]))].concat());
    let shared = otlp_gauge(&huge, &field(1, &double(1.0)).repeat(90_000));
    assert_eq!(cut(Protocol::OtlpProtobuf, &shared, 999_100).err(), Some("too_large"));
}

#[test]
fn remote_write_2_gives_a_series_its_kind_and_its_start() {
    let series = |name: u8, kind: u8| {
        field(
            5,
            &[field(1, &[1, name]), field(2, &[2 << 3, 9, 3 << 3, 4]), field(5, &[1 << 3, kind])].concat(),
        )
    };
    let symbols = ["", "__name__", "sent", "sent_total", "disk_count"]
        .map(|symbol| field(4, symbol.as_bytes()))
        .concat();
    let request = [series(2, 1), series(4, 2), series(3, 2), series(2, 0), series(77, 1), symbols].concat();
    let (body, mut items) = (snap::raw::Encoder::new().compress_vec(&request).unwrap(), Items::default());
    super::MetricReader::PROMETHEUS.read(&body, None, &Selection::default(), &mut items).unwrap();
    let told = items
        .drain()
        .map(|item| item.ok().flatten().and_then(|event| event.point).map(|point| (point.kind, point.start)));
    use crate::stats::ValueKind::{Counter, Gauge, NamedAsTotal, Untyped};
    let wanted = [
        Some((Counter, Some(4))),
        Some((Gauge, None)),
        Some((NamedAsTotal, None)),
        Some((Untyped, None)),
        None,
    ];
    assert_eq!(Vec::from_iter(told), wanted);
}
