//! Problems on a broker: a backlog in many partitions, a frozen instance, Avro, `inspect` and `reset`.

use std::ops::Range;

use rdkafka::Message;
use rdkafka::producer::{BaseRecord, Producer};
use serde_json::Value;

use crate::support::agents::Point;
use crate::support::fleet::Fleet;
use crate::support::{ANY_PORT, PATIENCE, Port, Rig, wait_until};

const HOSTS: usize = 12;

fn rig() -> Rig {
    Rig::new(4)
        .with("input.format=otlp")
        .with("problem.by=host")
        .with("problem.opened_by=cpu*")
        .with_problems()
}

/// In each range of rounds, those hosts have three times the load.
fn send(rig: &Rig, fleet: &mut Fleet, rounds: usize, faults: &[(Range<u64>, Range<usize>)]) -> Vec<Point> {
    let is_wrong =
        |round, host| faults.iter().any(|(rounds, hosts)| rounds.contains(&round) && hosts.contains(&host));
    let factor = |round, host, name: &str| if name == "cpu" && is_wrong(round, host) { 3.0 } else { 1.0 };
    let (points, producer) =
        (Vec::from_iter((0..rounds).flat_map(|_| fleet.round(factor))), rig.producer(&[]));
    for (number, host) in points.chunks(4).enumerate() {
        let request = Vec::from_iter(host.iter().flat_map(Point::otlp));
        producer
            .send(BaseRecord::<(), _>::to(&rig.input).partition(number as i32 % 4).payload(&request))
            .unwrap();
    }
    producer.flush(PATIENCE).unwrap();
    points
}

fn outline(problems: &[Vec<Value>]) -> Vec<[Value; 5]> {
    let told = |records: &Vec<Value>| {
        ["started", "state", "ended", "entities", "incidents"]
            .map(|field| records.last().unwrap()[field].clone())
    };
    problems.iter().map(told).collect()
}

#[test]
fn a_backlog_and_restarts_give_the_problems_of_a_replay() {
    let (rig, mut fleet, mut points) = (rig(), Fleet::new(HOSTS, 1), Vec::new());
    for _ in 0..3 {
        points.extend(send(&rig, &mut fleet, 205, &[(200..215, 0..6), (400..450, 6..9), (600..700, 9..10)]));
        rig.catch_up();
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, Vec::from_iter(points.iter().map(Point::otlp_json)).join("\n")).unwrap();
    let ours = outline(&rig.problems());
    assert_eq!(ours, outline(&rig.replayed_problems(file.path())));
    assert_eq!(
        Vec::from_iter(ours.iter().map(|one| format!("{} {}", one[1], one[3]))),
        [r#""closed" 6"#, r#""closed" 3"#, r#""open" 1"#]
    );
    assert!(rig.watermarks(&rig.own("evidence"), 0).0 > 0, "the evidence is not purged");
}

#[test]
fn a_frozen_instance_does_not_hold_back_the_pages_of_the_other() {
    // It stays in the group, so its partitions are not taken over.
    let rig =
        rig().with("input.format=json").with("kafka.properties.session.timeout.ms=110000").with(ANY_PORT);
    let mut instances = [(); 2].map(|()| rig.start("run"));
    let ports = instances.each_mut().map(Port::of);
    let roles = |port: &Port| {
        Vec::from_iter(
            port.json("api/status")["partitions"].as_array().unwrap().iter().map(|one| one["role"].clone()),
        )
    };
    wait_until("both hold keys", || {
        ports.iter().all(|port| {
            port.metric("sast_ready") == 1.0
                && roles(port).iter().filter(|role| *role == "decide").count() == 2
        })
    });
    let joiner = ports.iter().position(|port| roles(port).contains(&"join".into())).unwrap();
    instances[1 - joiner].signal(libc::SIGSTOP);
    let now = jiff::Timestamp::now().as_millisecond();
    let event =
        |host| format!(r#"{{"key":"cpu-{host}","z":9,"timestamp":{now},"labels":{{"host":"h{host}"}}}}"#);
    rig.send(&Vec::from_iter((0..HOSTS).map(event)));
    wait_until("it pages", || ports[joiner].metric("sast_open_problems") == 1.0);
    assert!(ports[joiner].metric("sast_problem_lag_seconds") >= 9.0);
    instances[1 - joiner].signal(libc::SIGCONT);
    wait_until("the late evidence joins", || rig.problems()[0].last().unwrap()["entities"] == HOSTS);
    wait_until("the lag is gone", || ports[joiner].metric("sast_problem_lag_seconds") < 5.0);
    assert_eq!((rig.problems().len(), ports[joiner].metric("sast_problems_total")), (1, 1.0));
}

#[test]
fn inspect_and_reset_know_problems() {
    let (rig, mut fleet) = (rig(), Fleet::new(HOSTS, 2));
    let faults = [(200..900, 0..1), (250..900, 1..2), (330..900, 2..3)];
    send(&rig, &mut fleet, 260, &faults);
    rig.catch_up();
    let shown = rig.start("inspect --problems").ends_with(0);
    assert!(shown.contains("web-0: cpu rose") && shown.contains("2 open problems, 1 ledgers"), "{shown}");
    assert!(!rig.start("inspect").ends_with(0).contains("\"summary\""));
    let outcomes =
        || Vec::from_iter(rig.problems().iter().map(|records| records.last().unwrap()["outcome"].clone()));

    rig.start(r#"reset --key cpu{host="web-0"} --execute"#).ends_with(0);
    rig.catch_up();
    send(&rig, &mut fleet, 50, &faults);
    rig.catch_up();
    assert_eq!(outcomes(), ["forgotten".into(), Value::Null]);

    assert!(rig.start("reset --problems --execute").ends_with(0).contains("close all problems"));
    assert_eq!(outcomes(), ["forgotten"; 2]);
    rig.delete_topic(&rig.own("state-problems"));
    rig.start(&rig.stops("state-problems")).ends_with(0);
    send(&rig, &mut fleet, 30, &faults);
    rig.catch_up();
    let causes =
        Vec::from_iter(rig.problems().iter().map(|records| records[0]["suspects"][0]["entity"].clone()));
    assert_eq!(
        causes[2..],
        ["web-1", "web-2"],
        "a fault that goes on pages anew, and the keys are still warm"
    );
    assert_eq!(outcomes()[2..], [Value::Null, Value::Null]);
}

#[test]
fn a_small_topic_gets_shorter_records_and_a_foreign_one_is_a_dead_letter() {
    let rig = rig();
    rig.create_topic(&rig.own("problems"), 1, &[("max.message.bytes", "2048")]);
    rig.catch_up();
    rig.send_record(BaseRecord::to(&rig.own("evidence")).payload(&b"not ours"[..]));
    send(&rig, &mut Fleet::new(HOSTS, 3), 210, &[(200..210, 0..HOSTS)]);
    rig.catch_up();
    let last = rig.problems().remove(0).pop().unwrap();
    assert!(
        last["entities"] == HOSTS && (1..HOSTS).contains(&last["suspects"].as_array().unwrap().len()),
        "{last}"
    );
    let letters = rig.read(&rig.own("dead-letters"));
    assert_eq!(Vec::from_iter(letters.iter().map(|one| one.payload())), [Some(&b"not ours"[..])]);
}

#[test]
fn the_avro_record_says_what_the_json_does() {
    let [json, avro] = ["json", "avro"].map(|format| {
        let rig = rig().with("problem.within=host").with(&format!("output.format={format}"));
        send(&rig, &mut Fleet::new(HOSTS, 4), 260, &[(200..210, 0..1)]);
        rig.catch_up();
        let report = rig.start("report").ends_with(0);
        assert!(
            report.contains(r#""summary":"web-0: cpu rose"#) && report.ends_with(", 1 problems\n"),
            "{format}"
        );
        rig.read(&rig.own("problems")).pop().unwrap().payload().unwrap().to_vec()
    });
    let schema = apache_avro::Schema::parse_str(include_str!("../../schemas/problem.avsc")).unwrap();
    let reader = apache_avro::reader::datum::GenericDatumReader::builder(&schema).build().unwrap();
    // Past the marker and the fingerprint of the single-object encoding.
    let mut records = [
        Value::try_from(reader.read_value(&mut &avro[10..]).unwrap()).unwrap(),
        serde_json::from_slice(&json).unwrap(),
    ];
    // These two go by each run's watermark.
    records.iter_mut().for_each(|record| {
        ["at", "problem"].iter().for_each(|&field| assert!(!record[field].take().is_null()))
    });
    assert!(records[0] == records[1] && records[0]["state"] == "closed", "{records:?}");
}
