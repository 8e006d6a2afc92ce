//! The fault run: seeded faults under steady input, and then the check against a replay.
//!
//! `SAST_FAULTS`, `SAST_FAULT_EVENTS` and `SAST_FAULT_SEED` set its length and seed, and
//! `SAST_FAULT_KINDS=Kill,Freeze` narrows it. A seed fixes the events and the order of faults.
//! Their timing against a real cluster still varies.

mod batches;
mod nemesis;

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use rdkafka::producer::Producer;

use crate::support::{Cluster, PATIENCE, Rig, sast};
use nemesis::{FAULTS, Nemesis};

const PARTITIONS: i32 = 4;
const EVENTS_EACH_TENTH_OF_A_SECOND: usize = 400;
/// The cleaner works all the time, and drops tombstones at once.
const STATE_CONFIG: [(&str, &str); 4] = [
    ("cleanup.policy", "compact"),
    ("segment.ms", "500"),
    ("min.cleanable.dirty.ratio", "0.001"),
    ("delete.retention.ms", "100"),
];

fn number(variable: &str, default: u64) -> u64 {
    std::env::var(variable)
        .map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{variable} must be a number")))
}

#[test]
fn no_fault_loses_doubles_or_changes_a_decision() {
    let least_events = number("SAST_FAULT_EVENTS", 0);
    run(&[], |rig, seed, over| feed(rig, seed, least_events, over), |rig, ()| rig.assert_equals_replay());
}

#[test]
fn no_fault_loses_doubles_or_changes_a_point_of_a_batch() {
    run(&batches::SETTINGS, batches::feed, |rig, sent| batches::assert_equals_replay(rig, &sent));
}

/// `feed` sends events until it is told that the faults are over. `check` counts their decisions.
fn run<Sent: Send>(
    settings: &[&str],
    feed: impl FnOnce(&Rig, u64, &AtomicBool) -> Sent + Send,
    check: impl FnOnce(&Rig, Sent) -> usize,
) {
    // Three brokers need the machine to themselves.
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _turn = ONE_AT_A_TIME.lock();
    let (seed, faults) = (number("SAST_FAULT_SEED", 1), number("SAST_FAULTS", FAULTS.len() as u64));
    println!("fault run: SAST_FAULT_SEED={seed} SAST_FAULTS={faults} {settings:?}");
    let (started, cluster) = (Instant::now(), Cluster::start());
    let rig = Rig::on(&cluster.direct_addresses(), PARTITIONS)
        .with("kafka.properties.session.timeout.ms=3000")
        .with("kafka.properties.transaction.timeout.ms=5000")
        .with_own_client_id()
        .with_incidents();
    let rig = settings.iter().fold(rig, |rig, setting| rig.with(setting));
    // A repartition's routers keep their positions in as many partitions again.
    let state_partitions = if settings.is_empty() { PARTITIONS } else { 2 * PARTITIONS };
    rig.create_topic(&rig.own("state"), state_partitions, &STATE_CONFIG);
    rig.create_topic(&rig.own("state-problems"), 1, &STATE_CONFIG);
    let rig = if settings.is_empty() { rig } else { rig.with_problems() };

    let (mut nemesis, faults_over) = (Nemesis::new(&rig, cluster, seed), AtomicBool::new(false));
    let sent = thread::scope(|scope| {
        let feeding = scope.spawn(|| feed(&rig, seed, &faults_over));
        let also_on_a_panic = SetOnDrop(&faults_over);
        (0..faults).for_each(|_| nemesis.strike());
        drop(also_on_a_panic);
        feeding.join().unwrap()
    });
    rig.await_no_lag();
    nemesis.stop_operators();
    // What has been routed may not yet be decided.
    rig.catch_up();
    let decisions = check(&rig, sent);
    println!(
        "{decisions} decisions equal the replay after {faults} faults, in {} s: {:?}",
        started.elapsed().as_secs(),
        nemesis.tally
    );
}

/// Sends events steadily until the faults are over, and then whatever is left of `at_least`.
fn feed(rig: &Rig, seed: u64, at_least: u64, faults_over: &AtomicBool) {
    let recipe = format!("generate --pattern block --keys 100 --events {} --seed {seed}", u32::MAX);
    let mut generator = sast().args(recipe.split(' ')).stdout(Stdio::piped()).spawn().unwrap();
    let mut events = BufReader::new(generator.stdout.take().unwrap()).lines().map(Result::unwrap);
    let (producer, mut sent) = (rig.producer(&[]), 0);
    while !faults_over.load(Relaxed) || sent < at_least {
        let part: Vec<_> = events.by_ref().take(EVENTS_EACH_TENTH_OF_A_SECOND).collect();
        rig.send_with(&producer, &part);
        producer.poll(Duration::ZERO);
        sent += part.len() as u64;
        thread::sleep(Duration::from_millis(if faults_over.load(Relaxed) { 10 } else { 100 }));
    }
    producer.flush(PATIENCE).unwrap();
    drop(events);
    assert!(generator.wait().unwrap().success());
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}
