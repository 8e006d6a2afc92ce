//! How a group shares out deciding and routing.

use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{BaseRecord, Producer};

use crate::support::{ANY_PORT, Instance, PATIENCE, Port, Rig, generate, wait_until};

fn routed(partitions: i32) -> Rig {
    Rig::new(partitions).with("input.repartition=true").with("kafka.workers=1")
}

/// How many partitions an instance is at work on in this role.
fn held(port: &Port, role: &str) -> usize {
    let partitions = port.json("api/status")["partitions"].take();
    partitions.as_array().unwrap().iter().filter(|one| one["role"] == role && !one["lag"].is_null()).count()
}

/// Four instances join over six partitions, and three of them leave, while events flow.
fn shares_stay_even(rig: &Rig, routed_partitions: usize) {
    let (events, producer) = (generate("--keys 60 --events 42000"), rig.producer(&[]));
    let (mut parts, mut instances) = (events.chunks(20), Vec::<(Instance, Port)>::new());
    for count in [1, 2, 3, 4, 3, 2, 1] {
        if count > instances.len() {
            let mut instance = rig.start(&format!("run --set {ANY_PORT}"));
            let port = Port::of(&mut instance);
            instances.push((instance, port));
        } else {
            instances.remove(0).0.terminate();
        }
        let shares = |role| Vec::from_iter(instances.iter().map(|(_, port)| held(port, role)));
        wait_until(&format!("{count} instances have even shares, and are ready"), || {
            rig.send_with(&producer, parts.next().unwrap_or_default());
            let decided = shares("decide");
            decided.iter().sum::<usize>() == 6
                && decided.iter().max().unwrap() - decided.iter().min().unwrap() <= 1
                && shares("route").iter().sum::<usize>() == routed_partitions
                && instances.iter().all(|(_, port)| port.get("readyz").0 == 200)
        });
        println!("they decide {:?} partitions, and route {:?}", shares("decide"), shares("route"));
    }
    producer.flush(PATIENCE).unwrap();
    instances.remove(0).0.terminate();
    rig.catch_up();
    rig.assert_one_ledger_for_each_key();
}

#[test]
fn each_instance_decides_its_share() {
    shares_stay_even(&routed(6).with("input.routers=2"), 6);
}

#[test]
fn an_instance_with_a_worker_for_each_partition_makes_room_for_the_next() {
    shares_stay_even(&routed(6).with("input.routers=2").with("kafka.workers=6"), 6);
}

#[test]
fn it_makes_room_without_the_repartition_too() {
    shares_stay_even(&Rig::new(6).with("kafka.workers=6"), 0);
}

#[test]
fn instances_that_differ_in_routers_never_both_route() {
    let rig = routed(4);
    rig.send(&generate("--keys 40 --events 20000"));
    // At a first start, no offset can tell the one of the other.
    let mut instances = [1, 2].map(|routers| rig.start(&format!("run --set input.routers={routers}")));
    wait_until("one gives way", || instances.iter_mut().any(|instance| instance.status().is_some()));
    assert!(instances.iter().any(|instance| instance.log().contains("is running with input.routers=")));
    drop(instances);
    rig.catch_up();
    rig.assert_one_ledger_for_each_key();
}

#[test]
fn added_input_partitions_are_routed_from_their_start() {
    let (rig, events) = (routed(2).with("input.routers=2"), generate("--keys 30 --events 9000"));
    rig.send(&events[..3000]);
    let mut operator = rig.start("run --set input.start=earliest");
    rig.await_no_lag();
    rig.grow_topic(&rig.input, 3);
    rig.send(&events[3000..6000]);
    operator.await_log("now has 3 partitions");
    rig.await_no_lag();
    operator.terminate();

    rig.grow_topic(&rig.input, 5);
    rig.send(&events[6000..]);
    rig.start("run --until-caught-up --set input.start=latest").ends_with(0);
    rig.assert_one_ledger_for_each_key();
}

#[test]
fn a_pack_of_a_later_release_stops_the_operator_and_is_no_dead_letter() {
    let rig = routed(1);
    rig.catch_up();
    let (topic, headers) = (
        rig.own("repartition"),
        OwnedHeaders::new().insert(Header::<&[u8]> { key: "sast.events.v9", value: None }),
    );
    rig.send_record(BaseRecord::to(&topic).payload(b"new".as_slice()).headers(headers));
    assert!(rig.start("run --until-caught-up").ends_with(1).contains("a later release"));
    assert_eq!(rig.read(&rig.own("dead-letters")).len(), 0);
}

#[test]
fn sighup_ends_nothing_and_says_so() {
    let rig = Rig::new(1);
    let mut operator = rig.start("run");
    operator.await_log("restored");
    operator.signal(libc::SIGHUP);
    operator.await_log("SIGHUP is ignored");
    operator.terminate();
}
