//! Where going on would break the promise, the operator stops and names a `sast reset` that works.

use rdkafka::producer::BaseRecord;
use serde_json::Value;

use crate::support::{Rig, generate};

fn events() -> Vec<String> {
    generate("--pattern constant --keys 10 --events 300")
}

/// A deployment that has decided the first 100 events.
fn deployed(partitions: i32) -> Rig {
    let rig = Rig::new(partitions);
    rig.send(&events()[..100]);
    rig.catch_up();
    rig
}

#[test]
fn input_deleted_before_it_was_decided() {
    let rig = deployed(1);
    rig.send(&events()[100..]);
    rig.delete_records(&rig.input, 150);
    let remedy = rig.stops("offsets 100 to 149 were deleted");
    assert!(rig.start("reset --accept-gap").ends_with(0).contains("move from offset 100 to 150"));
    assert_eq!(rig.stops("gap"), remedy, "a plan must change nothing");
    rig.start(&remedy).ends_with(0);
    rig.catch_up();
    assert_eq!(rig.identities().last(), Some(&("host-0009".into(), 0, 25)));
}

#[test]
fn the_input_topic_was_recreated() {
    let rig = deployed(1);
    rig.delete_topic(&rig.input);
    rig.create_topic(&rig.input, 1, &[]);
    rig.send(&events()[100..]);
    rig.start(&rig.stops("deleted and recreated")).ends_with(0);
    rig.catch_up();
    assert_eq!(rig.identities().last(), Some(&("host-0009".into(), 0, 30)));
}

#[test]
fn the_input_topic_gained_partitions() {
    let rig = deployed(2);
    let mut running = rig.start("run");
    running.await_log("restored");
    rig.grow_topic(&rig.input, 3);
    assert!(running.ends_with(1).contains("had 2 partitions and now has 3"));
    rig.send(&events()[100..]);
    rig.stops("Added partitions");
    rig.grow_topic(&rig.own("state"), 3);
    rig.start(&rig.stops("Added partitions")).ends_with(0);
    rig.catch_up();
    let ledgers: Vec<_> = rig.identities().into_iter().map(|(_, ledger, _)| ledger).collect();
    assert_eq!((ledgers.len(), ledgers.iter().max()), (300, Some(&1)));
}

#[test]
fn the_state_topic_was_deleted() {
    let rig = deployed(1);
    rig.delete_topic(&rig.own("state"));
    rig.stops("has run before");
    rig.create_topic(&rig.own("state"), 1, &[("cleanup.policy", "compact")]);
    rig.stops("holds nothing");
    rig.delete_topic(&rig.own("state"));
    rig.delete_group();
    rig.start(&rig.stops("does not exist")).ends_with(0);
    rig.send(&events()[100..]);
    rig.catch_up();
    assert_eq!(rig.identities().len(), 300);
}

#[test]
fn the_state_topic_is_not_compacted() {
    let rig = deployed(1);
    for policy in ["delete", "compact,delete"] {
        rig.configure_topic(&rig.own("state"), &[("cleanup.policy", policy)]);
        rig.stops(&format!("cleanup.policy={policy}"));
    }
}

#[test]
fn the_state_is_corrupt() {
    let rig = deployed(1);
    rig.send_record(
        BaseRecord::to(&rig.own("state")).key(b"journal/1".as_slice()).payload(b"\x01 nonsense".as_slice()),
    );
    rig.start(&rig.stops("record journal/1 fails its checksum")).ends_with(0);
    rig.send(&events()[100..]);
    rig.catch_up();
    assert_eq!(rig.identities().last(), Some(&("host-0009".into(), 1, 20)));
}

#[test]
fn settings_change_at_a_restart() {
    let mut rig = deployed(1).with("test.window=100");
    rig.stops("test.window was 500 and is now 100");
    rig.settings = vec!["test.alpha=0.01".into()];
    for part in events()[100..].chunks(100) {
        rig.send(part);
        assert_eq!(rig.catch_up().contains("test.alpha was 0.05 and is now 0.01"), rig.progress() == 200);
    }
    assert_eq!(rig.identities().last(), Some(&("host-0009".into(), 1, 30)));
}

#[test]
fn inspect_leaves_a_running_operator_alone_and_reset_refuses_to_touch_it() {
    let rig = deployed(2);
    let mut operator = rig.start("run");
    operator.await_log("restored");
    let key: Value = serde_json::from_str(&rig.start("inspect host-0003").ends_with(0)).unwrap();
    assert_eq!((&key["seq"], &key["ledger"]), (&10.into(), &0.into()));
    assert_eq!(rig.start("inspect").ends_with(0).matches(r#"{"key""#).count(), 10);
    assert!(rig.start("reset --key host-0003 --execute").ends_with(1).contains("is active"));
    assert_eq!(operator.terminate().matches("restored").count(), 2);

    assert!(rig.start("reset --key nobody --execute").ends_with(1).contains("no state for key"));
    rig.start("reset --key host-0003 --execute").ends_with(0);
    rig.start("inspect host-0003").ends_with(1);
    rig.send(&events()[100..110]);
    rig.catch_up();
    let all = rig.identities();
    assert!(all.contains(&("host-0003".into(), 1, 1)) && all.contains(&("host-0004".into(), 0, 11)));

    rig.start("reset --all --to earliest --execute").ends_with(0);
    rig.catch_up();
    assert_eq!(rig.identities().iter().filter(|(_, ledger, _)| *ledger == 2).count(), 110);
}
