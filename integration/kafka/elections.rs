//! An unclean leader election cuts the tail off a log, and new records then take the old offsets.

use crate::support::{Node, Rig, free_port, generate, wait_until};

fn own_broker() -> (Node, String) {
    let mut node = Node::start(free_port(), free_port(), &[], "");
    node.await_listening();
    let address = format!("127.0.0.1:{}", node.port);
    (node, address)
}

fn events() -> Vec<String> {
    generate("--pattern constant --keys 10 --events 500")
}

fn decided_ids(rig: &Rig) -> Vec<String> {
    rig.decisions().iter().map(|decision| format!("{} {}", decision["key"], decision["timestamp"])).collect()
}

#[track_caller]
fn assert_each_decided_once(rig: &Rig, count: usize) {
    let mut ids = decided_ids(rig);
    ids.sort();
    ids.dedup();
    assert_eq!((ids.len(), rig.identities().len()), (count, count));
}

#[test]
fn a_cut_state_topic_stops_the_operator_before_it_decides_anything_twice() {
    let ((mut node, brokers), events) = (own_broker(), events());
    let rig = Rig::on(&brokers, 1);
    rig.send(&events[..100]);
    rig.catch_up();
    // An offset that a person moves ahead of the state is no sign of a cut, and skips nothing.
    rig.send(&events[100..200]);
    rig.set_group_offset(150);
    rig.catch_up();
    assert_eq!(rig.assert_equals_replay(), 200);

    let stale = node.copy_log(&rig.own("state"));
    rig.send(&events[200..300]);
    rig.catch_up();
    node.elect(&[&stale]);
    rig.send(&events[300..]);
    let remedy = rig.stops("has lost its latest commits");
    assert_eq!(rig.decisions().len(), 300);
    rig.start(&remedy).ends_with(0);
    rig.catch_up();
    assert_each_decided_once(&rig, 500);
}

#[test]
fn a_cut_input_that_has_grown_again_stops_the_operator_and_a_new_epoch_alone_does_not() {
    let ((mut node, brokers), events) = (own_broker(), events());
    let [stopped, running, routing, uncut] = [false, false, true, false]
        .map(|repartition| Rig::on(&brokers, 1).with(&format!("input.repartition={repartition}")));
    let (all, cut) = ([&stopped, &running, &routing, &uncut], [&stopped, &running, &routing]);
    all.iter().for_each(|rig| rig.send(&events[..100]));
    let stale = cut.map(|rig| node.copy_log(&rig.input));
    all.iter().for_each(|rig| rig.send(&events[100..200]));
    stopped.catch_up();
    let [mut first, mut second, bystander] = [&running, &routing, &uncut].map(|rig| rig.start("run"));
    all.iter().for_each(|rig| wait_until("all is decided", || rig.decisions().len() == 200));

    // Frozen, they look again only when the log has grown past their offset.
    [&first, &second].iter().for_each(|operator| operator.signal(libc::SIGSTOP));
    node.elect(&stale.each_ref());
    all.iter().for_each(|rig| rig.send(&events[200..]));
    for operator in [&mut first, &mut second] {
        operator.signal(libc::SIGCONT);
        operator.await_log("has lost those records from offset 100");
    }
    drop([first.ends_with(1), second.ends_with(1)]);
    for rig in cut {
        let remedy = rig.stops("has lost those records from offset 100");
        assert_eq!(rig.decisions().len(), 200);
        wait_until("the reset is done", || rig.command(&remedy).output().unwrap().status.success());
        rig.catch_up();
        assert_each_decided_once(rig, 500);
    }
    uncut.await_no_lag();
    bystander.terminate();
    uncut.catch_up();
    assert_eq!(uncut.assert_equals_replay(), 500);
}
