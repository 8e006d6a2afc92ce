//! A second deployment that shares some of the first one's names is turned away.

use crate::support::{Rig, generate};

/// Another deployment on the same input, with all its names its own.
fn neighbour_of(first: &Rig) -> Rig {
    let mut second = Rig::new(1);
    second.input.clone_from(&first.input);
    second
}

#[test]
fn a_second_output_takes_nothing_from_the_first_until_it_is_accepted() {
    let (rig, events) = (Rig::new(4), generate("--pattern constant --keys 20 --events 600"));
    rig.send(&events[..200]);
    let first = rig.start("run");
    rig.await_no_lag();
    let mut second = neighbour_of(&rig);
    second.group.clone_from(&rig.group);
    let remedy = second.stops(&format!("writes its decisions to topic {}", rig.output));
    assert_eq!(second.partitions(&second.output), 0, "it makes no topic");
    rig.send(&events[200..400]);
    rig.await_no_lag();
    assert_eq!(first.terminate().matches("restored").count(), 4, "the first never lost a partition");
    assert_eq!(rig.assert_equals_replay(), 400);

    // The state knows its output even when the group's offsets have expired.
    rig.delete_group();
    assert_eq!(second.stops("writes its decisions"), remedy);
    second.start(&remedy).ends_with(0);
    rig.send(&events[400..]);
    second.catch_up();
    let moved = second.identities();
    assert!(moved.len() == 200 && moved.iter().all(|&(_, ledger, seq)| ledger == 0 && seq > 20));
    rig.stops(&format!("writes its decisions to topic {}", second.output));
}

#[test]
fn a_second_group_cannot_use_the_state_topic_until_it_is_handed_over() {
    let (rig, events) = (Rig::new(2), generate("--pattern constant --keys 20 --events 600"));
    rig.send(&events[..200]);
    rig.catch_up();
    rig.send(&events[200..400]);
    let mut second = neighbour_of(&rig).with(&format!("state.topic={}", rig.own("state")));
    let remedy = second.stops(&format!("belongs to group {}", rig.group));
    let first = rig.start("run");
    rig.await_no_lag();
    assert!(second.start(&remedy).ends_with(1).contains("is active"));
    first.terminate();
    assert_eq!(rig.assert_equals_replay(), 400);

    second.output.clone_from(&rig.output);
    second.start(&remedy).ends_with(0);
    rig.send(&events[400..]);
    second.catch_up();
    assert_eq!(rig.assert_equals_replay(), 600);
    rig.stops(&format!("belongs to group {}", second.group));
}
