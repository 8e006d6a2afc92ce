//! A fleet on an unkeyed topic, with no setting but its format.

use rdkafka::producer::{BaseRecord, Producer};
use serde_json::Value;

use crate::support::agents::Point;
use crate::support::fleet::{Fleet, START, STEP};
use crate::support::{PATIENCE, Rig};

const PARTITIONS: i32 = 4;
const FAULTS: usize = 10;
const FAULTY: [&str; 4] = ["cpu", "bytes", "latency", "memory"];

/// Host n's fault lasts ten rounds from this one.
fn onset(host: usize) -> u64 {
    450 + 13 * host as u64
}

fn finds_the_faults(format: &str, records: fn(&[Point]) -> Vec<Vec<u8>>) {
    let rig = Rig::new(PARTITIONS).with(&format!("input.format={format}")).with("output.emit=incidents");
    let is_faulty = |round, host, name: &str| {
        host < FAULTS && name == FAULTY[host % 4] && (onset(host)..onset(host) + 10).contains(&round)
    };
    let mut fleet = Fleet::new(40, 1);
    let points: Vec<_> = (0..600)
        .flat_map(|_| fleet.round(|round, host, name| if is_faulty(round, host, name) { 1.6 } else { 1.0 }))
        .collect();
    let producer = rig.producer(&[]);
    // Batches that end anywhere in a round, on partitions in no pattern.
    for (number, record) in points.chunks(70).flat_map(records).enumerate() {
        let partition = (number * number / 3) as i32 % PARTITIONS;
        producer
            .send(BaseRecord::<(), _>::to(&rig.input).partition(partition.abs()).payload(&record))
            .unwrap();
    }
    producer.flush(PATIENCE).unwrap();
    rig.catch_up();

    let host_of_fault = |incident: &Value| {
        let host = incident["labels"]["host"].as_str().unwrap()["web-".len()..].parse().unwrap();
        let round = (incident["timestamp"].as_u64().unwrap() / 1000 - START) / STEP;
        let name =
            FAULTY.into_iter().find(|name| incident["key"].as_str().unwrap().starts_with(name)).unwrap();
        is_faulty(round, host, name).then_some(host)
    };
    let incidents = rig.decisions();
    let found: std::collections::HashSet<_> = incidents.iter().filter_map(host_of_fault).collect();
    assert!(found.len() >= 9 && incidents.len() - found.len() <= 3, "{found:?} of {incidents:#?}");
    assert_eq!(rig.read(&rig.own("dead-letters")).len(), 0);
    let packs = rig.offsets_used(&rig.own("repartition"));
    assert!(20 * packs < points.len() as i64, "{packs} records for {} points", points.len());
}

#[test]
fn otlp_needs_only_its_format() {
    finds_the_faults("otlp", |points| vec![points.iter().flat_map(Point::otlp).collect()]);
}

#[test]
fn influx_needs_only_its_format() {
    finds_the_faults("influx", |points| vec![points.iter().map(Point::influx).collect::<String>().into()]);
}

#[test]
fn prometheus_needs_only_its_format() {
    finds_the_faults("prometheus", |points| {
        points.iter().flat_map(Point::prometheus).map(String::into_bytes).collect()
    });
}
