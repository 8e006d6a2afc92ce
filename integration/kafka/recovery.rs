//! Restores and fencing, in the situations that break them.

use std::thread;
use std::time::Duration;

use rdkafka::Message;
use rdkafka::producer::{BaseRecord, Producer};

use crate::support::{Instance, Node, PATIENCE, Rig, free_port, generate, wait_until};

const SHORT_SESSION: &str = "kafka.properties.session.timeout.ms=6000";

fn events(count: usize) -> Vec<String> {
    generate(&format!("--pattern constant --keys 20 --events {count}"))
}

#[test]
fn committed_state_above_an_open_transaction_is_waited_for() {
    let (rig, events) = (Rig::new(1), events(3000));
    rig.send(&events[..1000]);
    rig.catch_up();
    let mut first = rig.start("run");
    first.await_log("restored");
    let dead_producer = rig.open_transaction_on(&rig.own("state"), 0..1);
    rig.send(&events[1000..2000]);
    rig.await_no_lag();
    first.terminate();

    rig.send(&events[2000..]);
    let mut second = rig.start("run --until-caught-up");
    second.await_log("running");
    thread::sleep(Duration::from_secs(4));
    assert!(!second.log().contains("restored"), "the restore did not wait");
    dead_producer.abort_transaction(PATIENCE).unwrap();
    second.ends_with(0);
    rig.assert_equals_replay();
}

/// Freezes a worker at `step` until another has its partition, then wakes it.
fn stall_and_wake(step: &str, wake_while_the_other_waits: bool) {
    // The frozen transaction outlives the session, so that only the group can fence it.
    let timeout = if wake_while_the_other_waits || step == "decisions-sent" { 60_000 } else { 8000 };
    let rig =
        Rig::new(1).with(SHORT_SESSION).with(&format!("kafka.properties.transaction.timeout.ms={timeout}"));
    let events = events(4000);
    rig.send(&events[..1000]);
    rig.catch_up();
    // The first commit after a restore has no journal, and may have no decisions either.
    let count = if step == "journal-sent" { 1 } else { 2 };
    let mut zombie =
        Instance::spawn(rig.command("run").env("SAST_FAILPOINT", format!("{step}:{count}:STOP")));
    zombie.await_log("restored");
    thread::sleep(Duration::from_secs(1));
    rig.send(&events[1000..2000]);
    zombie.await_log("failpoint");

    let mut heir = rig.start("run --set log.level=debug");
    heir.await_log(if wake_while_the_other_waits { "Assigned" } else { "restored" });
    thread::sleep(Duration::from_secs(2));
    zombie.signal(libc::SIGCONT);
    rig.send(&events[2000..3000]);
    rig.await_no_lag();
    heir.terminate();
    rig.send(&events[3000..]);
    rig.await_no_lag();
    assert!(zombie.terminate().matches("restored").count() >= 2, "the woken worker did not rejoin");
    rig.assert_equals_replay();
}

#[test]
fn a_worker_that_stalls_at_any_step_decides_nothing_twice() {
    let after_the_restore =
        ["decisions-sent", "journal-sent", "state-sent", "records-acknowledged", "offsets-sent", "committed"];
    let during_the_restore = ["state-sent", "records-acknowledged", "offsets-sent"];
    thread::scope(|scope| {
        for (step, early) in after_the_restore
            .map(|step| (step, false))
            .into_iter()
            .chain(during_the_restore.map(|step| (step, true)))
        {
            thread::Builder::new()
                .name(format!("{step} {early}"))
                .spawn_scoped(scope, move || stall_and_wake(step, early))
                .unwrap();
        }
    });
}

#[test]
fn a_restore_that_another_owner_overtakes_finds_no_false_gap() {
    let (rig, events) = (Rig::new(1).with(SHORT_SESSION), events(3000));
    rig.send(&events[..1000]);
    rig.catch_up();
    let mut zombie = Instance::spawn(rig.command("run").env("SAST_FAILPOINT", "restoring:1:STOP"));
    zombie.await_log("failpoint");
    rig.send(&events[1000..2000]);
    rig.catch_up();
    // Retention takes what the heir has decided, and with it the zombie's position.
    rig.delete_records(&rig.input, 1500);
    zombie.signal(libc::SIGCONT);
    zombie.await_log("restored");
    rig.send(&events[2000..]);
    rig.await_no_lag();
    zombie.terminate();
    assert_eq!(rig.identities().len(), events.len());
}

#[test]
fn a_gap_is_believed_only_after_a_restore_that_nobody_overtook() {
    // A long session, so that the frozen worker keeps its partition.
    let (rig, events) = (Rig::new(1).with("kafka.properties.session.timeout.ms=60000"), events(2000));
    rig.send(&events[..1000]);
    rig.catch_up();
    rig.send(&events[1000..]);
    let mut worker = Instance::spawn(rig.command("run").env("SAST_FAILPOINT", "restoring:1:STOP"));
    worker.await_log("failpoint");
    rig.open_transaction_on(&rig.own("state"), 0..1).abort_transaction(PATIENCE).unwrap();
    rig.delete_records(&rig.input, 1500);
    worker.signal(libc::SIGCONT);
    let log = worker.ends_with(1);
    assert!(log.contains("another owner wrote the state"), "{log}");
    assert!(log.lines().last().unwrap().contains("offsets 1000 to 1499 were deleted"), "{log}");
}

#[test]
fn a_state_topic_with_gaps_tombstones_and_aborted_batches_restores_the_same() {
    let rig = Rig::new(1);
    let state = rig.own("state");
    rig.create_topic(&state, 1, &[]);
    rig.send_record(BaseRecord::to(&state).key(b"junk".as_slice()).payload(b"junk".as_slice()));
    rig.delete_records(&state, 1);
    let eager_cleaning =
        [("cleanup.policy", "compact"), ("segment.ms", "100"), ("min.cleanable.dirty.ratio", "0.001")];
    rig.configure_topic(&state, &eager_cleaning);

    let events = generate("--pattern constant --keys 200 --events 120000");
    for part in [&events[..100_000], &events[100_000..110_000]] {
        rig.send(part);
        rig.catch_up();
        rig.open_transaction_on(&rig.own("state"), 0..1).abort_transaction(PATIENCE).unwrap();
    }
    wait_until("the cleaner has removed the first chunk and left its tombstone", || {
        let first_chunk: Vec<_> =
            rig.read(&state).into_iter().filter(|record| record.key() == Some(b"journal/1")).collect();
        matches!(&first_chunk[..], [only] if only.payload().is_none())
    });
    rig.send(&events[110_000..]);
    rig.catch_up();
    rig.assert_equals_replay();
}

#[test]
fn the_groups_offsets_are_not_the_truth() {
    let (rig, events) = (Rig::new(1), events(4000));
    let meddlings: [&dyn Fn(); 4] =
        [&|| (), &|| rig.set_group_offset(900), &|| rig.set_group_offset(3000), &|| rig.delete_group()];
    for (part, meddle) in events.chunks(1000).zip(meddlings) {
        rig.send(part);
        meddle();
        rig.catch_up();
    }
    assert_eq!((rig.assert_equals_replay(), rig.progress()), (4000, 4000));
}

#[test]
fn an_expired_transactional_id_costs_no_decision() {
    let expiry = [
        "transactional.id.expiration.ms=1500",
        "transaction.remove.expired.transaction.cleanup.interval.ms=300",
    ];
    let mut node = Node::start(free_port(), free_port(), &expiry.map(String::from), "");
    node.await_listening();
    let (rig, events) = (Rig::on(&format!("127.0.0.1:{}", node.port), 1), events(101));
    let operator = rig.start("run");
    rig.send(&events[..100]);
    rig.await_no_lag();
    thread::sleep(Duration::from_secs(5));
    rig.send(&events[100..]);
    rig.await_no_lag();
    assert!(operator.terminate().contains("going back to the last commit"), "the id did not expire");
    assert_eq!(rig.assert_equals_replay(), 101);
}

#[test]
fn a_partition_untouched_at_a_stop_skips_nothing() {
    let (rig, events) = (Rig::new(3).with("input.start=latest"), events(200));
    rig.send(&events[..100]);
    rig.catch_up();
    assert_eq!(rig.decisions().len(), 0);
    rig.send(&events[100..]);
    rig.catch_up();
    assert_eq!(rig.decisions().len(), 100);
}

#[test]
fn a_new_deployment_can_begin_at_a_time() {
    // Recent, or retention could delete the records.
    let second = |number: i64| jiff::Timestamp::from_second(number).unwrap();
    let first = jiff::Timestamp::now().as_second() - 60;
    let rig = Rig::new(1).with(&format!("input.start={}", second(first + 2)));
    for time in (first..first + 5).map(second) {
        rig.send_record(
            BaseRecord::to(&rig.input).payload(br#"{"z":1}"#.as_slice()).timestamp(time.as_millisecond()),
        );
    }
    rig.catch_up();
    let times: Vec<_> =
        rig.decisions().iter().map(|one| one["timestamp"].as_i64().unwrap() / 1000 - first).collect();
    assert_eq!(times, [2, 3, 4]);
}

#[test]
fn an_idle_partition_is_revoked_in_the_middle_of_a_batch() {
    let rig = Rig::new(2).with(SHORT_SESSION).with("kafka.commit_interval=3s");
    let events = events(20_000);
    let producer = rig.producer(&[]);
    let mut parts = events.chunks(20);
    let mut feed_until = |what: &str, holds: &dyn Fn() -> bool| {
        wait_until(what, || {
            for event in parts.next().unwrap_or_default() {
                producer.send(BaseRecord::to(&rig.input).partition(1).key("busy").payload(event)).unwrap();
            }
            holds()
        });
    };
    let first = rig.start("run");
    feed_until("the first has committed", &|| rig.progress() > 0);
    let second = rig.start("run");
    feed_until("the second has a partition", &|| second.log().contains("restored"));
    assert!(second.log().contains("partition=0"), "the busy partition moved, not the idle one");
    drop(first);
    producer.flush(PATIENCE).unwrap();
    rig.await_no_lag();
    second.terminate();
    rig.assert_equals_replay();
}

#[test]
fn only_committed_input_is_decided() {
    let (rig, events) = (Rig::new(2), events(400));
    let producer = rig.transactional_producer();
    for (number, part) in events.chunks(100).enumerate() {
        producer.begin_transaction().unwrap();
        rig.send_with(&producer, part);
        producer.flush(PATIENCE).unwrap();
        if number % 2 == 0 {
            producer.commit_transaction(PATIENCE)
        } else {
            producer.abort_transaction(PATIENCE)
        }
        .unwrap();
    }
    let operator = rig.start("run");
    rig.await_no_lag();
    operator.terminate();
    assert_eq!(rig.assert_equals_replay(), 200);
}
