//! Backlogs, buffers and wrong clocks, through the repartition.

use std::collections::HashMap;
use std::ops::Range;

use rdkafka::producer::{BaseRecord, Producer};
use serde_json::Value;

use crate::support::{PATIENCE, Rig, wait_until};

const START: i64 = 1_772_409_600;
const PARTITIONS: i32 = 4;

/// Sends a record of ten series for each host and minute, to the partition that `place` gives.
fn send(rig: &Rig, slots: impl Iterator<Item = (i64, i64)>, mut place: impl FnMut(i64) -> i64) {
    let producer = rig.producer(&[]);
    for (host, minute) in slots {
        let fields: Vec<_> = (0..10).map(|field| format!("f{field}=50")).collect();
        let line = format!("m,host=h{host} {} {}", fields.join(","), START + 60 * minute);
        let record = BaseRecord::<(), _>::to(&rig.input).partition(place(host) as i32 % PARTITIONS);
        producer.send(record.payload(&line)).unwrap();
    }
    producer.flush(PATIENCE).unwrap();
}

fn live(hosts: i64, minutes: Range<i64>) -> impl Iterator<Item = (i64, i64)> {
    minutes.flat_map(move |minute| (0..hosts).map(move |host| (host, minute)))
}

fn watched() -> Rig {
    Rig::new(PARTITIONS)
        .with("input.format=influx")
        .with("incident.silence=5m")
        .with("output.emit=incidents")
        .with_incidents()
}

fn silent_hosts(rig: &Rig) -> Vec<Value> {
    rig.incidents().into_iter().map(|mut record| record["labels"]["host"].take()).collect()
}

#[test]
fn agents_that_flush_in_turn_have_not_stopped() {
    let rig = watched();
    let flushes = (0..20).flat_map(|host| (200..220).map(move |minute| (host, minute)));
    send(&rig, live(21, 0..200).chain(flushes).chain(live(20, 220..235)), |host| host);
    rig.catch_up();
    assert_eq!(silent_hosts(&rig), ["h20"; 10]);
}

#[test]
fn a_key_that_reports_nan_has_its_dead_letters_and_is_not_silent() {
    // From minute 20 on, the first key has only NaN, and the second has stopped.
    let event = |(key, minute): (i64, i64)| {
        let z = if key == 0 && minute >= 20 { "NaN" } else { "0.1" };
        let event = format!(r#"{{"key":"k{key}","timestamp":{},"z":{z}}}"#, START + 60 * minute);
        (key != 1 || minute < 20).then_some(event)
    };
    let events: Vec<_> = live(10, 0..60).filter_map(event).collect();
    for (repartition, is_in_array) in [(false, false), (false, true), (true, false), (true, true)] {
        let rig = Rig::new(1).with(&format!("input.repartition={repartition}"));
        let rig = rig.with("incident.silence=5m").with_incidents();
        let wrap = |event: &String| if is_in_array { format!("[{event}]") } else { event.clone() };
        rig.send(&Vec::from_iter(events.iter().map(wrap)));
        rig.catch_up();
        assert_eq!(Vec::from_iter(rig.incidents().iter().map(|record| &record["key"])), ["k1"]);
        assert_eq!((rig.read(&rig.own("dead-letters")).len(), rig.decisions().len()), (40, 520));
    }
}

#[test]
fn a_fast_clock_puts_no_other_host_out_of_order() {
    let (rig, mut turn) = (Rig::new(PARTITIONS).with("input.format=influx"), 0_i64);
    // The fast host's records come several at a time.
    let slots = live(12, 0..300).flat_map(|(host, minute)| match (host, minute % 12) {
        (0, 0) => (minute..minute + 12).map(|minute| (0, minute + 50)).collect(),
        (0, _) => Vec::new(),
        _ => vec![(host, minute)],
    });
    send(&rig, slots, |_| {
        turn += 1;
        turn / 5
    });
    rig.catch_up();
    let (decisions, mut latest) = (rig.decisions(), HashMap::new());
    let is_late = |one: &&Value| {
        latest.insert(one["key"].to_string(), one["timestamp"].as_i64()).flatten() > one["timestamp"].as_i64()
    };
    assert_eq!((decisions.len(), decisions.iter().filter(is_late).count()), (36_000, 0));
}

#[test]
fn routers_that_catch_up_apart_silence_nobody() {
    let rig = watched().with("input.routers=2").with("kafka.workers=4");
    send(&rig, live(41, 0..200), |host| host);
    rig.catch_up();
    send(&rig, live(40, 200..2000), |host| host);
    rig.catch_up();
    assert_eq!(silent_hosts(&rig).iter().filter(|host| *host != "h40").count(), 0);
    assert_eq!(rig.incidents().iter().filter(|record| record["state"] == "open").count(), 10);
}

#[test]
fn hosts_are_silent_though_their_router_has_nothing_left_to_route() {
    let rig = watched().with("input.routers=2");
    let mut operator = rig.start("run");
    send(&rig, live(20, 0..200), |host| host);
    send(&rig, live(20, 200..240).filter(|(host, _)| host % 2 == 0), |host| host);
    operator.await_log("restored");
    wait_until("the silences open", || rig.incidents().len() >= 100);
    operator.terminate();
    assert_eq!(rig.incidents().len(), 100);
}
