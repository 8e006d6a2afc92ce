//! The stages under a made-up log, group and clock. A seed fixes every step, so `SAST_SEED` replays a failure.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::*;
use crate::engine::Engine;
use crate::engine::indicators::IndicatorPoint;
use crate::engine::state::{Partition, Restore};
use crate::format::{Feeder, Incoming, Items};
use crate::kafka::log::{Outgoing, Transaction};
use crate::kafka::topics::layout::JoinerTopics;
use crate::kafka::topics::topic_config::Limits;

const INPUTS: i32 = 4;
const SHARED: i32 = 3;
const WORKERS: usize = 3;
const HOSTS: i64 = 24;
const MINUTES: i64 = 260;
const START: i64 = 1_767_225_600;
/// This host's clock is 50 minutes fast, and the next one dies at `DEATH`.
const FAST_HOST: i64 = 0;
const DEAD_HOST: i64 = 1;
const DEATH: i64 = 200;

/// Half of the seeds have these. The fast host is left out, since how its samples overtake the others' is not fixed.
const INDICATORS: &str = r#"indicators.step = '1m'
indicator = [
    { name = 'i:load', expr = 'sum({"m.load", host!="h0"}) / avg({"m.cpu", host!="h0"})', incident.silence = 'off' },
    { name = 'i:cpu', expr = 'increase({"m.cpu"}[3m])', incident.silence = 'off' },
]"#;

type TopicPartition = (String, i32);

#[derive(Clone, Debug, Default, PartialEq)]
struct SimulatedRecord {
    key: Option<Vec<u8>>,
    value: Option<Vec<u8>>,
    headers: Vec<(String, Option<Vec<u8>>)>,
}

/// Only what has been committed.
type CommittedLog = BTreeMap<TopicPartition, Vec<SimulatedRecord>>;

/// For each partition that is being read: the next offset, and the end that the last fetch brought.
#[derive(Default)]
struct Cursors(RefCell<BTreeMap<TopicPartition, (i64, Option<i64>)>>);

impl Intake for Cursors {
    fn read_from(&self, topic: &str, partition: i32, offset: i64) -> Result<(), Fault> {
        self.0.borrow_mut().insert((topic.into(), partition), (offset, None));
        Ok(())
    }

    fn stop(&self, topic: &str, partition: i32) -> Result<(), Fault> {
        self.0.borrow_mut().remove(&(topic.into(), partition));
        Ok(())
    }

    fn known_end(&self, topic: &str, partition: i32) -> Option<i64> {
        self.0.borrow().get(&(topic.into(), partition))?.1
    }
}

#[derive(Default)]
struct OpenTransaction(Vec<(TopicPartition, SimulatedRecord)>);

impl Transaction for OpenTransaction {
    fn send(
        &mut self,
        Outgoing { topic, partition, key, value, headers }: Outgoing<'_>,
    ) -> Result<(), Fault> {
        let copy = |bytes: Option<&[u8]>| bytes.map(<[u8]>::to_vec);
        let headers = headers.iter().map(|&(name, value)| (name.into(), copy(value))).collect();
        self.0.push((
            (topic.into(), partition.unwrap_or(0)),
            SimulatedRecord { key: copy(key), value: copy(value), headers },
        ));
        Ok(())
    }

    fn stage(&mut self, key: &[u8], write_value: &mut dyn FnMut(&mut Vec<u8>)) {
        let mut value = Vec::new();
        write_value(&mut value);
        self.send(Outgoing { topic: "out", key: Some(key), value: Some(&value), ..Outgoing::default() })
            .unwrap();
    }
}

struct SimulatedWorker {
    line: Pipeline,
    decoder: Decoder,
    cursors: Cursors,
    pending: OpenTransaction,
    /// The time that long batches have taken it, by which its clock is ahead.
    busy: Duration,
}

/// The fields of a decision that are checked. Reading all of them would take most of a seed's time.
#[derive(Debug, Deserialize)]
struct DecisionFields {
    key: String,
    seq: u64,
    timestamp: Option<i64>,
    value: Option<f64>,
    source: Option<SourceFields>,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, PartialOrd, Ord)]
struct SourceFields {
    partition: i32,
    offset: i64,
    index: u32,
}

struct Unobserved;

impl crate::observer::Observer for Unobserved {}

struct World {
    settings: Arc<Settings>,
    layout: TopicLayout,
    log: CommittedLog,
    /// The input, in the order in which it was produced.
    lines: Vec<Vec<u8>>,
    workers: Vec<SimulatedWorker>,
    /// The worker of each partition that the group shares out.
    owners: Vec<usize>,
    now: Instant,
    random: Pcg64Mcg,
}

impl World {
    fn new(seed: u64, routers: u64) -> Self {
        let text = format!(
            "input = {{ format = 'influx', routers = {routers} }}\nincident.silence = '10m'\n\
             output = {{ topic = 'out', incidents = 'incidents', problems = 'problems' }}\n\
             problem = {{ by = ['host'], opened_by = ['m.*'] }}\n{}",
            if seed.is_multiple_of(2) { INDICATORS } else { "" }
        );
        let settings = Arc::new(Settings::from_toml(&text).unwrap());
        let topic = |name: &str, partitions| Binding { topic: name.into(), topic_id: 1, partitions };
        let (input, state) = (topic("in", INPUTS), topic("state", INPUTS + SHARED));
        let worker = |_| SimulatedWorker {
            line: line(&settings, &Encoder::default(), &Arc::default()),
            decoder: Decoder::new(&settings).unwrap(),
            cursors: Cursors::default(),
            pending: OpenTransaction::default(),
            busy: Duration::ZERO,
        };
        Self {
            layout: TopicLayout {
                joiner: Some(JoinerTopics { evidence: topic("evidence", 1), state: topic("joined", 1) }),
                ..TopicLayout::new(&settings, input, Some(topic("routed", SHARED)), state, Limits::DEFAULT)
            },
            log: CommittedLog::new(),
            lines: Vec::new(),
            workers: (0..WORKERS).map(worker).collect(),
            owners: (0..SHARED as usize).map(|partition| partition % WORKERS).collect(),
            now: Instant::now(),
            random: Pcg64Mcg::seed_from_u64(seed),
            settings,
        }
    }

    /// A record for each host. With one router they go to any partition, and otherwise each to that of its host.
    fn produce(&mut self, minute: i64) {
        for host in (0..HOSTS).filter(|&host| host != DEAD_HOST || minute < DEATH) {
            let time = START + 60 * minute + if host == FAST_HOST { 3000 } else { 0 };
            let [cpu, load] = [(); 2].map(|()| self.random.random_range(40.0..60.0));
            let value = Some(format!("m,host=h{host} cpu={cpu},load={load},disk=7 {time}").into_bytes());
            self.lines.extend(value.clone());
            let partition = if self.layout.routers == 1 {
                self.random.random_range(0..INPUTS)
            } else {
                host as i32 % INPUTS
            };
            self.log
                .entry(("in".into(), partition))
                .or_default()
                .push(SimulatedRecord { value, ..SimulatedRecord::default() });
        }
    }

    /// Restores what the worker lacks, and gives it one fetch.
    fn work(&mut self, number: usize) -> Result<(), Fault> {
        let (layout, SimulatedWorker { line, decoder, cursors, pending, busy }) =
            (&self.layout, &mut self.workers[number]);
        let now = self.now + *busy;
        for id in layout.tasks() {
            if self.owners[layout.anchor(id) as usize] == number && !line.has(id) {
                let (mut restore, (topic, partition)) = (Restore::default(), layout.state_of(id));
                for record in self.log.get(&(topic.topic.clone(), partition)).into_iter().flatten() {
                    restore.read(record.key.as_ref().unwrap(), record.value.as_deref());
                }
                let new = || Partition::new(&self.settings, layout.source(id.role).clone(), 0);
                let mut state = restore.finish(&self.settings).unwrap().unwrap_or_else(new);
                state.adopt_settings().unwrap();
                line.open(id, state, now);
            }
        }
        line.start_reading(cursors, now)?;
        let (dead_letters, observer) = (&mut DeadLetters::new("dead".into(), 10_000), &mut Unobserved);
        let outlet = Outlet { transaction: pending, dead_letters, observer };
        let mut context = StageContext {
            layout,
            intake: cursors,
            outlet,
            decoder,
            is_behind: false,
            now,
            wall_clock: 2000 * START,
        };
        let places: Vec<_> = cursors.0.borrow().keys().cloned().collect();
        let records_of = |place| self.log.get(place).map_or(&[][..], Vec::as_slice);
        // A fetch brings the end of every partition, and perhaps the records of only one.
        cursors
            .0
            .borrow_mut()
            .iter_mut()
            .for_each(|(place, (_, end))| *end = Some(self.log.get(place).map_or(0, Vec::len) as i64));
        if !places.is_empty() {
            let place = &places[self.random.random_range(0..places.len())];
            let (records, from) = (records_of(place), cursors.0.borrow()[place].0);
            let to = (records.len() as i64).min(from + self.random.random_range(1..200));
            cursors.0.borrow_mut().get_mut(place).unwrap().0 = to;
            // A worker with a backlog may take long to come to its other partitions.
            context.is_behind = to < records.len() as i64;
            if context.is_behind && self.random.random_bool(0.1) {
                *busy += Duration::from_secs(10);
                context.now = self.now + *busy;
            }
            let mut run: Vec<_> =
                (from..to).map(|offset| fetched(&records[offset as usize], offset)).collect();
            run.extend((to == records.len() as i64).then_some(Fetched {
                record: None,
                offset: to,
                mark: None,
            }));
            line.take(TaskId { role: layout.role_of(&place.0), partition: place.1 }, run, &mut context, Ok)?;
        }
        line.flush(|_| false, &mut context)
    }

    fn commit(&mut self, number: usize) {
        let SimulatedWorker { line, pending, .. } = &mut self.workers[number];
        let is_fenced = !line.save(&self.layout, pending).unwrap().is_empty();
        assert!(
            is_fenced || pending.0.is_empty(),
            "records were sent, and there is no offset to commit them with"
        );
        pending.0.drain(..).for_each(|(place, record)| self.log.entry(place).or_default().push(record));
        line.note_commit();
    }

    fn crash(&mut self, number: usize) {
        let worker = &mut self.workers[number];
        worker.line.close_all_but(|_| false);
        (worker.cursors, worker.pending) = Default::default();
    }

    fn rebalance(&mut self) {
        let partition = self.random.random_range(0..SHARED);
        let old =
            std::mem::replace(&mut self.owners[partition as usize], self.random.random_range(0..WORKERS));
        self.commit(old);
        let SimulatedWorker { line, cursors, .. } = &mut self.workers[old];
        for mut task in line.close_all_but(|task| self.layout.anchor(task) != partition) {
            task.stop_reading(cursors).unwrap();
        }
    }

    /// Some workers may be far slower than others.
    fn run(&mut self, steps: usize, has_faults: bool) {
        let slow = self.random.random_range(0..2 * WORKERS);
        for _ in 0..steps {
            self.now += Duration::from_millis(5);
            let number = self.random.random_range(0..WORKERS);
            match self.random.random_range(0..100) {
                _ if has_faults && number == slow => {}
                0 if has_faults => self.crash(number),
                1 if has_faults => self.rebalance(),
                0..20 => self.commit(number),
                _ => self.work(number).unwrap(),
            }
        }
    }

    fn json<T: DeserializeOwned>(&self, topic: &str) -> Vec<T> {
        let records = self.log.get(&(topic.into(), 0)).into_iter().flatten();
        records.map(|record| serde_json::from_slice(record.value.as_ref().unwrap()).unwrap()).collect()
    }
}

fn fetched(record: &SimulatedRecord, offset: i64) -> Fetched<'_> {
    let headers = record.headers.iter().map(|(name, value)| (name.as_str(), value.as_deref())).collect();
    let record =
        Incoming { key: record.key.as_deref(), value: record.value.as_deref(), timestamp: None, headers };
    Fetched { record: Some(record), offset, mark: None }
}

/// Backlogs of up to two hours, between stretches of work.
fn simulate(seed: u64) -> World {
    let (mut world, mut minute) = (World::new(seed, 1 + seed % 3), 0);
    while minute < MINUTES {
        let longest = if world.random.random_ratio(1, 8) { 120 } else { 3 };
        let until = MINUTES.min(minute + world.random.random_range(1..=longest));
        (std::mem::replace(&mut minute, until)..until).for_each(|minute| world.produce(minute));
        world.run(60, true);
    }
    world.run(3500, false);
    (0..WORKERS).for_each(|number| world.commit(number));
    world
}

/// The replay has each minute's records together. Either may be a few steps further at the end.
fn assert_indicators_equal_replay(world: &World, computed: &[DecisionFields], seed: u64) {
    let (Some(mut feeder), mut engine) = (Feeder::new(&world.settings), Engine::new(&world.settings)) else {
        return assert!(computed.is_empty());
    };
    let (mut decoder, mut wanted) = (Decoder::new(&world.settings).unwrap(), BTreeMap::<_, Vec<_>>::new());
    for line in &world.lines {
        let mut items = Items::default();
        decoder.decode(&Incoming { value: Some(line), ..Incoming::default() }, &mut items).unwrap();
        items
            .drain()
            .flatten()
            .flatten()
            .for_each(|event| _ = feeder.feed(&event, |one| _ = engine.contribute(one)));
        while let Some(IndicatorPoint { event, .. }) = engine.next_computed() {
            let point = event.has_value().then(|| (event.timestamp, Some(event.evidence.number())));
            wanted.entry(event.key.into_owned()).or_default().extend(point);
        }
    }
    assert_eq!(wanted.len() as i64, HOSTS + 1);
    for (key, wanted) in wanted {
        let own = computed.iter().filter(|one| one.key == key);
        let got = Vec::from_iter(own.map(|one| (one.timestamp, one.value)));
        assert_eq!(got.iter().zip(&wanted).find(|(one, other)| one != other), None, "seed {seed}: {key}");
        let slack = if world.layout.routers == 1 {
            0
        } else if key.contains("h0") {
            55
        } else {
            5
        };
        assert!(
            got.len().abs_diff(wanted.len()) <= slack,
            "seed {seed}: {key} has {} of {}",
            got.len(),
            wanted.len()
        );
    }
}

fn assert_the_death_is_one_problem(world: &World, seed: u64) {
    let mut problems = BTreeMap::<_, Vec<_>>::new();
    world
        .json::<Value>("problems")
        .into_iter()
        .for_each(|one| problems.entry(one["problem"].to_string()).or_default().push(one));
    for records in problems.values() {
        let count = |state: &str| records.iter().filter(|one| one["state"] == state).count();
        assert!(
            records[0]["state"] == "open" && count("open") == 1 && count("closed") <= 1,
            "seed {seed}: {records:?}"
        );
    }
    let of_silence =
        problems.values().filter(|records| records.iter().any(|one| one.to_string().contains("silence")));
    let last: Vec<_> = of_silence.map(|records| &records[records.len() - 1]).collect();
    assert!(last.len() == 1 && last[0]["state"] != "closed", "seed {seed}: {last:?}");
    assert!(last[0]["summary"].as_str().unwrap().contains(&format!("h{DEAD_HOST}")), "seed {seed}: {last:?}");
}

#[test]
fn each_point_is_decided_once_and_only_the_dead_are_silent() {
    let [first, count] =
        ["SAST_SEED", "SAST_SEEDS"].map(|name| Some(std::env::var(name).ok()?.parse().unwrap()));
    let (first, count) = (first.unwrap_or(0), count.unwrap_or(if first.is_some() { 1 } else { 30 }));
    for seed in first..first + count {
        let world = simulate(seed);
        let (computed, decisions): (Vec<_>, Vec<_>) =
            world.json::<DecisionFields>("out").into_iter().partition(|one| one.source.is_none());
        assert_indicators_equal_replay(&world, &computed, seed);
        let (mut sources, mut last, mut late) = (BTreeSet::new(), HashMap::new(), 0);
        for one in &decisions {
            assert!(sources.insert(one.source), "seed {seed}: {one:?} is doubled");
            let (seq, latest) = last.entry(&one.key).or_insert((0, None));
            late += usize::from(one.timestamp < *latest);
            (*seq, *latest) = (*seq + 1, one.timestamp.max(*latest));
            assert_eq!(one.seq, *seq, "seed {seed}");
        }
        assert_eq!(decisions.len() as i64, 3 * ((HOSTS - 1) * MINUTES + DEATH), "seed {seed}");
        assert_eq!(late, 0, "seed {seed}: points are out of order");
        let silences =
            world.json::<Value>("incidents").into_iter().filter(|record| record["kind"] == "silence");
        let hosts: Vec<_> = silences.map(|record| record["labels"]["host"].clone()).collect();
        assert_eq!(hosts, [format!("h{DEAD_HOST}").as_str(); 3], "seed {seed}");
        assert_the_death_is_one_problem(&world, seed);
    }
}

#[test]
fn a_seed_gives_the_same_log_again() {
    assert!(simulate(4).log == simulate(4).log && simulate(4).log != simulate(7).log);
}

#[test]
fn a_record_of_a_later_release_stops_its_reader() {
    let mut world = World::new(0, 1);
    let record =
        SimulatedRecord { headers: vec![("sast.events.v3".into(), None)], value: Some(vec![1]), key: None };
    world.log.insert(("routed".into(), 1), vec![record]);
    let fault = (0..50).find_map(|_| world.work(1).err());
    assert!(matches!(fault, Some(Fault::Stop(why)) if why.contains("a later release")));
    assert!(world.workers[1].pending.0.iter().all(|((topic, _), _)| topic == "evidence"));
}
