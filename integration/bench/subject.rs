//! One build of the operator at work on a fleet, with topics of its own.

use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rdkafka::Message;
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};

use crate::fleet::{Fleet, STEP_SECONDS};
use crate::support::{ANY_PORT, Instance, PATIENCE, Port, Rig, wait_until};
use crate::usage;

const PARTITIONS: i32 = 6;
/// A key is tested from its 150th point.
const WARM_UP_SCRAPES: u64 = 170;
/// Nine days at the fleet's own step would take a day to send, so keys age at a point every 90 minutes.
const AGEING_STEP_SECONDS: u64 = 5400;
const AGE_DAYS: usize = 9;
/// The time between looks at whether the operator has caught up.
const PAUSE: Duration = Duration::from_millis(250);
/// After that, the scrapes in which keys get used to the fleet's step.
const SETTLING_SCRAPES: u64 = 20;

pub struct Subject {
    rig: Rig,
    producer: BaseProducer,
    command: Command,
    pub operator: Instance,
    others: Vec<Instance>,
    pub port: Port,
    pub fleet: Fleet,
    /// The decisions that the scrapes in hand will bring the count to.
    awaited: u64,
}

/// What a start from the state topic took.
pub struct Restore {
    pub seconds: f64,
    pub peak_megabytes: f64,
    pub largest_snapshot: usize,
}

impl Subject {
    pub fn start(fleet: Fleet, binary: Command, settings: &[&str]) -> Self {
        let rig = Rig::new(PARTITIONS).with("input.format=otlp").with("output.emit=incidents");
        let rig = settings.iter().fold(rig.with_incidents().with(ANY_PORT), |rig, setting| rig.with(setting));
        let producer =
            rig.producer(&[("transactional.id", &rig.own("fleet")), ("transaction.timeout.ms", "600000")]);
        producer.init_transactions(PATIENCE).unwrap();
        let mut command = rig.command_of(binary, &rig.brokers, "run");
        let mut operator = Instance::spawn(&mut command);
        let port = Port::of(&mut operator);
        Self { rig, producer, command, operator, others: Vec::new(), port, fleet, awaited: 0 }
    }

    pub fn warm(fleet: Fleet, binary: Command) -> Self {
        Self::warm_with(fleet, binary, &[])
    }

    pub fn warm_with(fleet: Fleet, binary: Command, settings: &[&str]) -> Self {
        let mut subject = Self::start(fleet, binary, settings);
        (0..5).for_each(|_| _ = subject.work(WARM_UP_SCRAPES / 5));
        assert_eq!(subject.count("warming_keys"), 0, "keys are still warming up");
        subject
    }

    /// Makes the series that are reporting nine days older.
    pub fn age(&mut self) {
        self.fleet.scrape_every(AGEING_STEP_SECONDS);
        let mut awaited = self.decided();
        for _ in 0..AGE_DAYS {
            // A day is sent while the operator works on the one before.
            awaited += send(&self.rig, &self.producer, &mut self.fleet, 86_400 / AGEING_STEP_SECONDS);
            while self.decided() < self.awaited {
                sleep(PAUSE);
            }
            self.producer.commit_transaction(PATIENCE).unwrap();
            self.awaited = awaited;
        }
        self.await_decisions(PAUSE);
        self.fleet.scrape_every(STEP_SECONDS);
        self.work(SETTLING_SCRAPES);
        eprintln!("{} series have aged; the operator's process is {}", self.fleet.len(), self.operator.id());
    }

    pub fn count(&self, name: &str) -> u64 {
        self.port.json("api/status")[name].as_u64().unwrap()
    }

    /// Returns the CPU µs a point. The operator sees none of it until the commit, so it meets a backlog, and no
    /// producer competes with it.
    pub fn work(&mut self, scrapes: u64) -> f64 {
        self.prepare(scrapes);
        let before = usage::cpu_seconds(&self.operator);
        self.release(PAUSE);
        (usage::cpu_seconds(&self.operator) - before) * 1e6 / (scrapes * self.fleet.len() as u64) as f64
    }

    /// Sends scrapes that the operator cannot see yet.
    pub fn prepare(&mut self, scrapes: u64) {
        self.awaited = self.decided() + send(&self.rig, &self.producer, &mut self.fleet, scrapes);
    }

    /// Commits them, and looks after each `pause` whether they are decided.
    pub fn release(&self, pause: Duration) {
        self.producer.commit_transaction(PATIENCE).unwrap();
        self.await_decisions(pause);
    }

    fn await_decisions(&self, pause: Duration) {
        while self.decided() < self.awaited || self.lag_of_points() > 0 {
            sleep(pause);
        }
    }

    /// The points that were refused for want of room for their key.
    pub fn refused_keys(&self) -> u64 {
        self.port.json("api/status")["dead_letters"]["too_many_keys"].as_u64().unwrap()
    }

    fn decided(&self) -> u64 {
        self.count("events") + self.count("filtered") + self.refused_keys()
    }

    pub fn add_instances(&mut self, count: usize) {
        self.others.extend((0..count).map(|_| Instance::spawn(&mut self.command)));
        self.await_shares();
    }

    pub fn keep_one_instance(&mut self) {
        self.others.drain(..).for_each(|other| drop(other.terminate()));
        self.await_shares();
    }

    fn await_shares(&self) {
        wait_until("each instance has its share", || {
            let whole = self.port.json("api/status?scope=deployment");
            let busy = whole["instances"].as_array().unwrap().iter().filter(|one| one["keys"] != 0);
            let is_whole = ["unheld", "missing"].iter().all(|list| whole[list] == serde_json::json!([]));
            busy.count() == self.others.len() + 1 && whole["state"] == "ready" && is_whole
        });
    }

    /// The joiner's is left out, since heartbeats keep coming.
    fn lag_of_points(&self) -> u64 {
        let status = self.port.json("api/status");
        let tasks = status["partitions"].as_array().unwrap().iter().filter(|task| task["role"] != "join");
        tasks.filter_map(|task| task["lag"].as_u64()).sum()
    }

    /// Returns the CPU µs a point, and the floor's on the same records.
    pub fn work_beside_floor(&mut self, scrapes: u64) -> (f64, f64) {
        let end = |partition| self.rig.watermarks(&self.rig.input, partition).1.to_string();
        let offsets: Vec<_> = (0..PARTITIONS).map(end).collect();
        let micros = self.work(scrapes);
        let mut floor = Command::new(std::env::current_exe().unwrap());
        floor.args(["decode", &self.rig.brokers, &self.rig.input, &offsets.join(",")]);
        floor.arg(format!("--points={}", scrapes * self.fleet.len() as u64));
        (micros, Instance::spawn(&mut floor).ends_with(0).trim().parse().unwrap())
    }

    /// Stops the operator, and times a new one until it has restored every partition.
    pub fn restart(self) -> Restore {
        assert_eq!(self.count("aborts"), 0, "{}", self.operator.log());
        let tasks = self.port.json("api/status")["partitions"].as_array().unwrap().len();
        let Self { rig, mut command, operator, .. } = self;
        operator.terminate();
        let (started, restarted) = (Instant::now(), Instance::spawn(&mut command));
        while restarted.log().matches("restored").count() < tasks {
            assert!(started.elapsed() < PATIENCE, "{}", restarted.log());
            sleep(Duration::from_millis(50));
        }
        let (seconds, peak_megabytes) = (started.elapsed().as_secs_f64(), usage::peak_megabytes(&restarted));
        drop(restarted);
        let mut largest_snapshot = 0;
        rig.for_each(&rig.own("state"), |record| {
            if record.key().unwrap().starts_with(b"key/") {
                largest_snapshot = largest_snapshot.max(record.payload_len());
            }
        });
        delete_topics(&rig);
        Restore { seconds, peak_megabytes, largest_snapshot }
    }

    pub fn stop(self) {
        assert_eq!(self.count("aborts"), 0, "{}", self.operator.log());
        self.operator.terminate();
        delete_topics(&self.rig);
    }
}

fn delete_topics(rig: &Rig) {
    [rig.input.clone(), rig.own("state"), rig.own("repartition")]
        .iter()
        .for_each(|topic| rig.delete_topic(topic));
}

/// Leaves the transaction open. Returns the fewest decisions that the scrapes give.
fn send(rig: &Rig, producer: &BaseProducer, fleet: &mut Fleet, scrapes: u64) -> u64 {
    producer.begin_transaction().unwrap();
    let (mut partitions, mut decisions) = ((0..PARTITIONS).cycle(), 0);
    for _ in 0..scrapes {
        decisions += fleet.scrape(|request| {
            let record =
                BaseRecord::<(), _>::to(&rig.input).partition(partitions.next().unwrap()).payload(request);
            producer.send(record).map_err(|(error, _)| error).unwrap();
            while producer.in_flight_count() > 500 {
                producer.poll(Duration::from_millis(5));
            }
        });
    }
    producer.flush(PATIENCE).unwrap();
    decisions
}
