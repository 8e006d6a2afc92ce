use std::time::Duration;

use super::excerpts::{self, MAX_EXCERPTS};
use super::history::MAX_INCIDENTS;
use super::traces::{MAX_TRACES, TRACE_POINTS};
use super::*;
use crate::engine::state::Charts;
use crate::engine::{Cause, Engine, Event};
use crate::observer::{PartitionProgress, Role, TaskId};
use crate::stats::Evidence;
use crate::web::point::ChartPoint;
use crate::web::views::key_hash;

const TASK: TaskId = TaskId { role: Role::Decide, partition: 2 };
const QUIET: f64 = 0.99;
const LOUD: f64 = 0.01;
const PROBLEMS: &str = "problem.by = ['host']";

/// A board with one worker, which holds one partition.
struct BoardFixture {
    board: Arc<Board>,
    observer: Box<dyn Observer>,
    engine: Engine,
    time: i64,
    /// What the state topic holds of the charts.
    stored: Charts,
}

impl BoardFixture {
    fn new(toml: &str) -> Self {
        Self::on(toml, Engine::new(&Settings::from_toml(toml).unwrap()), 1_767_225_600_000, Charts::new())
    }

    fn on(toml: &str, engine: Engine, time: i64, stored: Charts) -> Self {
        let board = Board::new(&Settings::from_toml(toml).unwrap());
        let mut observer = Box::new(board.observer());
        observer.restored(TASK, &engine);
        observer.charts_restored(TASK.partition, &mut stored.clone());
        Self { board, observer, engine, time, stored }
    }

    fn restarted(self) -> Self {
        Self::on(PROBLEMS, self.engine, self.time, self.stored)
    }

    fn points(&self, key: &str) -> Vec<ChartPoint> {
        self.board.key(key, None).unwrap().points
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
        let mut changes = Vec::new();
        self.observer.store_charts(TASK.partition, &mut changes);
        for (id, body) in changes {
            self.stored.remove(&id);
            self.stored.extend(body.map(|body| (id, body)));
        }
        self.observer
            .heartbeat(true, &[(TASK, PartitionProgress::Running { lag: 0, keys: self.engine.key_count() })]);
        self.board.status(Instant::now())
    }
}

#[test]
fn only_what_is_committed_shows() {
    let mut instance = BoardFixture::new("");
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
    let mut instance = BoardFixture::new("");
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
    let mut instance = BoardFixture::new("");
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
    let mut instance = BoardFixture::new("");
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
    let mut instance = BoardFixture::new("");
    let keys = 3 * MAX_TRACES;
    (0..keys).for_each(|key| instance.decide(&format!("k{key}"), if key % 2 == 0 { QUIET } else { LOUD }, 1));
    let status = instance.commit();
    assert_eq!((status.fleet.keys, status.alarming_keys), (keys as u64, keys as u64 / 2));
    assert_eq!(instance.board.incidents("", 1).matches, keys / 2);
    assert_eq!(instance.board.histories()[0].read().incidents.len(), MAX_INCIDENTS);
    let traced =
        instance.board.histories()[0].read().summaries.iter().filter(|key| key.trace.is_some()).count();
    let excerpts = instance.board.histories()[0].read().excerpts.iter().count();
    assert_eq!((traced, excerpts), (0, MAX_EXCERPTS[excerpts::ExcerptCause::Incident as usize]));
    assert!(instance.board.keys("", 5).rows.iter().all(|row| row.alarming));

    let briefness =
        |instance: &BoardFixture| Vec::from_iter(instance.points("k6000").iter().map(|point| point.is_brief));
    assert_eq!(briefness(&instance), [true]);
    instance.decide("k6000", QUIET, 3);
    instance.commit();
    assert_eq!(briefness(&instance), [true, false, false, false]);
    assert!(size_of::<summary::Summary>() <= 56 && size_of::<ChartPoint>() <= 88);
}

#[test]
fn in_a_large_fleet_a_key_that_goes_wrong_has_its_past_even_after_a_restart() {
    let (mut instance, keys) =
        (BoardFixture::new(PROBLEMS), Vec::from_iter((0..2 * MAX_TRACES).map(|key| format!("k{key}"))));
    for round in 0..60 {
        keys.iter()
            .for_each(|key| instance.decide(key, if round > 54 && key == "k4000" { LOUD } else { QUIET }, 1));
        instance.commit();
    }
    let told =
        |point: &ChartPoint| (point.seq, point.time.millis().unwrap(), point.clfdr, point.is_discovery());
    let before = Vec::from_iter(instance.points("k4000").iter().map(told));
    let wanted = |seq: u64| {
        let time = 1_767_225_600_000 + 1000 * (4001 + (seq as i64 - 1) * keys.len() as i64);
        (seq, time, if seq > 55 { LOUD } else { QUIET } as f32, seq > 55)
    };
    assert_eq!(before, Vec::from_iter((1..=60).map(wanted)));
    let instance = instance.restarted();
    assert_eq!(Vec::from_iter(instance.points("k4000").iter().map(told)), before[7..]);
    assert!(instance.points("k4001").is_empty());
}

#[test]
fn a_brief_point_has_its_forecast_however_far_it_is_from_that() {
    let mut recents = recents::Recents::default();
    recents.limit_to(9);
    for (value, expected) in [(1e19, 100.25), (1e6, 100.25), (0.0, 100.25), (4e9 + 0.1, 4e9 + 0.1)] {
        let key = summary::Summary::EMPTY;
        let recent = recents.push(&key, &ChartPoint { value, expected, ..ChartPoint::bare(1, None) });
        let kept = recents.of(&summary::Summary { recent, ..key }).next().unwrap();
        assert_eq!((kept.value, kept.expected), (value, expected));
    }
}

#[test]
fn an_open_incident_is_found_by_its_own_ledger_after_a_new_one_has_opened() {
    let mut instance = BoardFixture::new("");
    instance.decide("a", LOUD, 2);
    let engine =
        Engine::restore(&Settings::from_toml("test.alpha = 0.1").unwrap(), &instance.engine.save()).unwrap();
    let mut instance = BoardFixture::on("", engine, instance.time, Charts::new());
    instance.decide("a", LOUD, 1);
    instance.commit();
    let row = instance.board.incidents("", 1).rows.remove(0);
    let detail = instance.board.key("a", Some(row.ledger)).unwrap();
    assert_eq!((row.ledger, detail.summary.unwrap().ledger, detail.points.last().unwrap().seq), (0, 1, 3));
}

#[test]
fn a_long_fault_is_thinned_and_what_a_restart_has_lost_shows_as_missing() {
    let mut instance = BoardFixture::new(PROBLEMS);
    instance.decide("a", QUIET, 100);
    for round in 0..300 {
        instance.decide("a", if round == 123 { 0.0 } else { LOUD }, 10);
        instance.commit();
    }
    instance.decide("a", LOUD, 7);
    let mut instance = instance.restarted();
    instance.decide("a", LOUD, 1);
    instance.commit();
    let points = instance.points("a");
    let missing = points.windows(2).filter(|pair| pair[1].covers_from() > pair[0].seq + 1);
    assert_eq!(Vec::from_iter(missing.map(|pair| (pair[0].seq, pair[1].seq))), [(3100, 3108)]);
    assert!(points.len() < 230 && points.iter().all(|point| point.skipped < 300), "{}", points.len());
    assert_eq!((points[0].seq, points.iter().filter(|point| point.clfdr == 0.0).count() > 0), (53, true));
}

#[test]
fn a_suspect_keeps_its_chart_while_others_come_and_go_and_damage_loses_only_itself() {
    let mut instance = BoardFixture::new(PROBLEMS);
    for key in ["suspect", "other", "damaged"] {
        instance.decide(key, QUIET, 20);
        instance.decide(key, 0.4, 1);
    }
    instance.commit();
    instance.board.keep_charts_of(&["suspect", "damaged"].map(key_hash));
    instance.decide("suspect", QUIET, 100);
    (0..3000).for_each(|key| instance.decide(&format!("k{key}"), 0.4, 1));
    instance.commit();
    instance.stored.insert((2, 1), vec![1, 2, 3]);
    let mut instance = instance.restarted();
    assert_eq!(["suspect", "other", "damaged"].map(|key| instance.points(key).len()), [121, 0, 8]);
    instance.commit();
    assert!(!instance.stored.contains_key(&(2, 1)) && instance.stored.len() < 1100);
}

#[test]
fn an_idle_instance_that_kafka_does_not_answer_is_not_ready() {
    let (mut instance, start) = (BoardFixture::new(""), Instant::now());
    instance.commit();
    let after = |seconds, contact| {
        let now = start + Duration::from_secs(seconds);
        instance.board.note_contact(contact, now);
        let status = instance.board.status(now);
        (status.state, status.kafka_age_seconds)
    };
    assert_eq!(after(0, Contact::AllLeaders), (Health::Ready, Some(0.0)));
    assert_eq!(after(11, Contact::Nobody), (Health::Waiting, Some(11.0)));
    assert_eq!(after(12, Contact::SomeBroker), (Health::Ready, Some(12.0)));
}

#[test]
fn evicted_keys_leave_and_their_slots_serve_others() {
    let mut instance = BoardFixture::new("state.key_ttl = '1m'");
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
    second.heartbeat(false, &[(TASK, PartitionProgress::Restoring { read: 1, total: 4 })]);
    assert_eq!((after(0), board.status(Instant::now()).restore_progress), (Health::Restoring, 0.25));
    second.heartbeat(true, &[]);
    assert_eq!([after(0), after(45), after(121)], [Health::Ready, Health::Waiting, Health::Stuck]);
}

#[test]
fn a_restore_shows_the_keys_that_are_broken_or_warming_up() {
    let mut instance = BoardFixture::new("");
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
    let mut instance = BoardFixture::new("incident.silence = '1m'");
    instance.decide("gone", QUIET, 1);
    instance.decide("busy", QUIET, 1500);
    assert_eq!(
        (instance.commit().alarming_keys, &*instance.board.members("").rows[0].row.kind),
        (1, "silence")
    );
    instance.decide("gone", QUIET, 1);
    assert_eq!((instance.commit().alarming_keys, instance.board.members("").matches), (0, 0));
    assert_eq!(instance.board.key("gone", None).unwrap().incidents[0].outcome.as_deref(), Some("recovered"));
}

#[test]
fn gauges_are_bounded_fairly_and_go_when_their_points_stop() {
    let indicators =
        "indicator = [{ name = 'many', expr = 'sum by (k) (x)' }, { name = 'one', expr = 'sum(x)' }]";
    let mut instance = BoardFixture::new(&format!("indicators.max_gauges = 3\n{indicators}"));
    for key in ["raw", "one", r#"many{k="a"}"#, r#"many{k="b"}"#, r#"many{k="c"}"#] {
        instance.decide(key, QUIET, 1);
    }
    instance.decide(r#"many{k="d"}"#, LOUD, 1);
    assert_eq!(instance.board.indicator_gauges(Instant::now()).shown.len(), 0, "nothing is committed");
    instance.commit();
    let gauges = instance.board.indicator_gauges(Instant::now());
    assert_eq!(
        Vec::from_iter(gauges.shown.iter().map(|gauge| &gauge.key)),
        [r#"many{k="d"}"#, r#"many{k="a"}"#, "one"]
    );
    assert_eq!(gauges.left_out, 2);
    assert_eq!(instance.board.indicator_gauges(Instant::now() + Duration::from_secs(121)).shown.len(), 0);
}
