use std::time::Duration;

use super::history::MAX_INCIDENTS;
use super::traces::{MAX_TRACES, TRACE_POINTS};
use super::*;
use crate::engine::{Cause, Engine, Event};
use crate::observer::{Progress, Role, TaskId};
use crate::stats::Evidence;

const TASK: TaskId = TaskId { role: Role::Decide, partition: 2 };
const QUIET: f64 = 0.99;
const LOUD: f64 = 0.01;

/// A board with one worker, which holds one partition.
struct Instance {
    board: Arc<Board>,
    observer: Box<dyn Observer>,
    engine: Engine,
    time: i64,
}

impl Instance {
    fn new(toml: &str) -> Self {
        let settings = Settings::from_toml(toml).unwrap();
        let (board, engine) = (Board::new(&settings), Engine::new(&settings));
        let mut observer = Box::new(board.observer());
        observer.restored(TASK, &engine);
        Self { board, observer, engine, time: 1_767_225_600_000 }
    }

    fn decide(&mut self, key: &str, clfdr: f64, times: usize) {
        for _ in 0..times {
            self.time += 1000;
            let event = Event::new(key, Evidence::Clfdr(clfdr)).at(self.time);
            let decision = self.engine.decide(&event).unwrap();
            if decision.seq() == 1 {
                self.observer.named(TASK.partition, self.engine.key_of(&decision));
            }
            self.observer.decided(TASK.partition, &event, &decision);
            self.engine
                .incident_changes()
                .iter()
                .for_each(|turn| self.observer.incident_changed(TASK.partition, turn, None));
        }
    }

    fn commit(&mut self) -> status::Status {
        self.observer.committed(Duration::from_millis(5), 0);
        self.observer.heartbeat(true, &[(TASK, Progress::Running { lag: 0, keys: self.engine.key_count() })]);
        self.board.status(Instant::now())
    }
}

#[test]
fn only_what_is_committed_shows() {
    let mut instance = Instance::new("");
    instance.decide("a", LOUD, 1);
    instance.observer.refused(Cause::OutOfRange);
    assert_eq!((instance.board.records(), instance.board.keys("", 9).matches), (0, 0));
    instance.observer.aborted();
    instance.engine = Engine::new(&Settings::from_toml("").unwrap());
    instance.observer.restored(TASK, &instance.engine);
    instance.decide("b", QUIET, 2);
    instance.observer.refused(Cause::TooLarge);
    let status = instance.commit();
    assert_eq!((status.fleet.events, status.fleet.incidents, status.aborts), (2, 0, 1));
    assert_eq!((status.dead_letters["out_of_range"], status.dead_letters["too_large"]), (0, 1));
    assert!(instance.board.key("a", None).is_none());
    assert_eq!(instance.board.key("b", None).unwrap().points.len(), 2);
}

#[test]
fn history_outlives_an_abort_but_not_the_loss_of_its_partition() {
    let mut instance = Instance::new("");
    instance.decide("a", LOUD, 3);
    instance.commit();
    instance.observer.aborted();
    instance.observer.restored(TASK, &instance.engine);
    instance.decide("a", LOUD, 1);
    let status = instance.commit();
    assert_eq!((status.fleet.keys, status.alarming_keys), (1, 1));
    assert!((status.fleet.estimated_fdr.unwrap() - LOUD).abs() < 1e-6);
    let detail = instance.board.key("a", None).unwrap();
    assert_eq!((detail.points.len(), detail.incidents[0].discoveries), (4, 4));

    instance.observer.aborted();
    instance.observer.heartbeat(true, &[]);
    assert!(instance.board.key("a", None).is_none());
}

#[test]
fn a_restored_key_is_listed_before_its_next_event() {
    let mut instance = Instance::new("");
    instance.decide("Ünï", LOUD, 2);
    instance.decide("other", QUIET, 1);
    let board = Board::new(&Settings::from_toml("").unwrap());
    board.observer().restored(TASK, &instance.engine);
    let found = board.keys("üN", 9);
    assert_eq!((found.matches, found.rows[0].seq, found.rows[0].discoveries), (1, 2, 2));
    assert_eq!(board.keys("THE", 9).rows[0].key, "other");
}

#[test]
fn an_incident_keeps_its_points_after_the_trace_has_moved_on() {
    let mut instance = Instance::new("");
    instance.decide("a", QUIET, 100);
    instance.decide("a", LOUD, 2);
    instance.decide("a", QUIET, 29);
    assert_eq!(instance.commit().alarming_keys, 1);
    instance.decide("a", QUIET, 1);
    assert_eq!(instance.commit().alarming_keys, 0);
    instance.decide("a", QUIET, 2000);
    instance.commit();
    let detail = instance.board.key("a", None).unwrap();
    assert_eq!(detail.complete_from, Some(2132 - TRACE_POINTS as u64 + 1));
    assert!((53..=212).eq(detail.points.iter().map(|point| point.seq).filter(|&seq| seq < 1000)));
    assert_eq!((detail.incidents[0].incident, detail.incidents[0].ongoing), (101, false));
}

#[test]
fn a_large_fleet_stays_bounded_and_traces_the_keys_that_are_wanted() {
    let mut instance = Instance::new("");
    let keys = 3 * MAX_TRACES;
    (0..keys).for_each(|key| instance.decide(&format!("k{key}"), if key % 2 == 0 { QUIET } else { LOUD }, 1));
    let status = instance.commit();
    assert_eq!((status.fleet.keys, status.alarming_keys), (keys as u64, keys as u64 / 2));
    assert_eq!(instance.board.incidents("", 1).matches, keys / 2);
    assert_eq!(instance.board.histories()[0].read().incidents.len(), MAX_INCIDENTS);
    let traced =
        instance.board.histories()[0].read().summaries.iter().filter(|key| key.trace.is_some()).count();
    assert_eq!(traced, MAX_TRACES);
    assert!(instance.board.keys("", 5).rows.iter().all(|row| row.alarming));

    assert!(instance.board.key("k6000", None).unwrap().points.is_empty());
    instance.decide("k6000", QUIET, 3);
    instance.commit();
    assert_eq!(instance.board.key("k6000", None).unwrap().points.len(), 3);
    assert!(size_of::<summary::Summary>() <= 40 && size_of::<crate::web::point::Point>() <= 64);
}

#[test]
fn evicted_keys_leave_and_their_slots_serve_others() {
    let mut instance = Instance::new("state.key_ttl = '1m'");
    (0..10).for_each(|key| instance.decide(&format!("old{key}"), LOUD, 1));
    instance.commit();
    instance.decide("busy", QUIET, 5000);
    let status = instance.commit();
    assert_eq!((status.fleet.keys, status.alarming_keys, status.fleet.estimated_fdr), (1, 0, None));
    instance.decide("new", QUIET, 1);
    instance.commit();
    let names: Vec<_> = instance.board.keys("", 9).rows.into_iter().map(|row| row.key).collect();
    assert_eq!(names, ["busy", "new"]);
    assert_eq!(instance.board.key("new", None).unwrap().points.len(), 1);
    assert_eq!(instance.board.key("old0", Some(0)).unwrap().incidents.len(), 1);
}

#[test]
fn a_restore_and_an_outage_are_not_ready_and_long_silence_is_stuck() {
    let board = Board::new(&Settings::from_toml("").unwrap());
    let after = |seconds| board.health(Instant::now() + Duration::from_secs(seconds));
    assert_eq!(after(3600), Health::Starting);
    let (mut first, mut second) = (board.observer(), board.observer());
    first.heartbeat(true, &[]);
    second.heartbeat(false, &[(TASK, Progress::Restoring { read: 1, total: 4 })]);
    assert_eq!((after(0), board.status(Instant::now()).restore_progress), (Health::Restoring, 0.25));
    second.heartbeat(true, &[]);
    assert_eq!([after(0), after(45), after(121)], [Health::Ready, Health::Waiting, Health::Stuck]);
}

#[test]
fn a_restore_shows_the_keys_that_are_broken_or_warming_up() {
    let mut instance = Instance::new("");
    for (row, key) in (0..1000).map(|row| (row, "broken")).chain([(1000, "young")]) {
        let value = if row < 400 { 100.0 } else { 200.0 } + libm::sin(f64::from(row * row));
        instance.engine.decide(&Event::new(key, Evidence::Value(value)).at(10_000 * i64::from(row))).unwrap();
    }
    instance.observer.restored(TASK, &instance.engine);
    let status = instance.commit();
    assert_eq!((status.alarming_keys, status.warming_keys, status.open_incidents["anomaly"]), (1, 1, 1));
    let row = &instance.board.incidents("", 9).rows[0];
    assert_eq!((&*row.key, row.ongoing, row.start), ("broken", true, Some(4_000_000)));
    assert!(row.peak.is_some_and(|peak| peak.value > 190.0 && peak.expected < 110.0));
}

#[test]
fn a_silence_shows_while_it_lasts_and_then_with_its_outcome() {
    let mut instance = Instance::new("incident.silence = '1m'");
    instance.decide("gone", QUIET, 1);
    instance.decide("busy", QUIET, 1500);
    assert_eq!((instance.commit().alarming_keys, instance.board.groups("", 9).rows[0].kind), (1, "silence"));
    instance.decide("gone", QUIET, 1);
    assert_eq!((instance.commit().alarming_keys, instance.board.groups("", 9).matches), (0, 0));
    assert_eq!(instance.board.key("gone", None).unwrap().incidents[0].outcome, Some("recovered"));
}
