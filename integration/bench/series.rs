//! The headline benchmark: raw series in OTLP on an unkeyed topic, beside a bare decoder and Random Cut Forest.

use std::io::Write;
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use prost::Message as _;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};

use crate::fleet::{BATCH, Fleet};
use crate::otlp::Request;
use crate::support::{ANY_PORT, Instance, PATIENCE, Port, Rig, sast, wait_until};
use crate::usage;

const PARTITIONS: i32 = 6;
/// A key is tested from its 150th point.
const WARM_UP_SCRAPES: u64 = 170;
/// The peer's forests are full after 256 points, and it is timed on the second half of these.
const PEER_SCRAPES: usize = 600;

#[derive(clap::Args)]
pub struct Args {
    /// Each a multiple of 1,000
    #[arg(long, value_delimiter = ',', default_value = "100000,1000000")]
    series: Vec<usize>,
    /// The points of one run
    #[arg(long, default_value_t = 5_000_000)]
    points: u64,
    #[arg(long, default_value_t = 3)]
    runs: usize,
    /// The series that Random Cut Forest is given, up to 1,000. With 0 it is left out
    #[arg(long, default_value_t = 400)]
    peer_series: usize,
    /// Another build of `sast`, which takes each run in turn with this one
    #[arg(long)]
    against: Option<std::path::PathBuf>,
}

#[derive(clap::Args)]
pub struct FloorArgs {
    brokers: String,
    topic: String,
    /// Where to start in each partition
    #[arg(value_delimiter = ',')]
    offsets: Vec<i64>,
    #[arg(long)]
    points: u64,
}

pub fn run(args: &Args) {
    let peer = (args.peer_series > 0).then(|| peer(args.peer_series));
    println!(
        "| Series | CPU µs a point | The floor's | Times the floor | Peak MB | Bytes a series | Largest snapshot | State bytes a point | Restore s | Its peak MB |"
    );
    println!("|{}", " --- |".repeat(10));
    let compare = |&series: &usize| {
        let binaries = args.against.iter().map(Command::new).chain([sast()]);
        let mut subjects: Vec<_> = binaries.map(|binary| Subject::warm(Fleet::new(series), binary)).collect();
        // In turn, so that the machine's drift falls on both alike.
        for _ in 0..args.runs {
            subjects.iter_mut().for_each(|subject| subject.run(args.points.div_ceil(series as u64)));
        }
        let ratio = subjects.get(1).map(|ours| {
            let pairs = subjects[0].rounds.iter().zip(&ours.rounds);
            usage::quantile(pairs.map(|(theirs, ours)| ours.0 / theirs.0), 0.5)
        });
        let mut rows: Vec<_> = subjects.into_iter().map(Subject::finish).collect();
        ratio.inspect(|ratio| println!("The second row takes {ratio:.2} times the CPU of the first."));
        (series, rows.pop().unwrap())
    };
    let results: Vec<_> = args.series.iter().map(compare).collect();
    let Some((peer_micros, peer_bytes)) = peer else { return };
    println!(
        "\nRandom Cut Forest, on {} series: {peer_micros:.0} CPU µs a point, and {peer_bytes:.0} bytes a series.",
        args.peer_series
    );
    for (series, (micros, bytes)) in results {
        println!(
            "That is {:.0} times the operator's CPU and {:.0} times its memory, at {series} series.",
            peer_micros / micros,
            peer_bytes / bytes
        );
    }
}

/// One build of the operator, with topics and a fleet of its own.
pub struct Subject {
    rig: Rig,
    producer: BaseProducer,
    command: Command,
    pub operator: Instance,
    others: Vec<Instance>,
    pub port: Port,
    pub fleet: Fleet,
    series: u64,
    sent: u64,
    /// The points sent and the state written when the warm-up ended.
    at_warm: (u64, u64),
    /// For each run, its CPU µs a point and the floor's.
    rounds: Vec<(f64, f64)>,
}

impl Subject {
    pub fn start(fleet: Fleet, binary: Command, settings: &[&str]) -> Self {
        let series = fleet.len();
        assert!(series.is_multiple_of(BATCH), "--series must be a multiple of {BATCH}");
        let rig = Rig::new(PARTITIONS).with("input.format=otlp").with("output.emit=incidents");
        let rig = settings.iter().fold(rig.with_incidents().with(ANY_PORT), |rig, setting| rig.with(setting));
        let producer =
            rig.producer(&[("transactional.id", &rig.own("fleet")), ("transaction.timeout.ms", "600000")]);
        producer.init_transactions(PATIENCE).unwrap();
        let mut command = rig.command_of(binary, &rig.brokers, "run");
        let mut operator = Instance::spawn(&mut command);
        let (port, series) = (Port::of(&mut operator), series as u64);
        Self {
            rig,
            producer,
            command,
            operator,
            others: Vec::new(),
            port,
            fleet,
            series,
            sent: 0,
            at_warm: (0, 0),
            rounds: Vec::new(),
        }
    }

    pub fn warm(fleet: Fleet, binary: Command) -> Self {
        Self::warm_with(fleet, binary, &[])
    }

    pub fn warm_with(fleet: Fleet, binary: Command, settings: &[&str]) -> Self {
        let mut subject = Self::start(fleet, binary, settings);
        let series = subject.series;
        (0..5).for_each(|_| _ = subject.work(WARM_UP_SCRAPES / 5));
        assert_eq!(subject.count("warming_keys"), 0, "keys are still warming up");
        eprintln!("{series} series are warm; the operator's process is {}", subject.operator.id());
        Self { at_warm: (subject.sent, subject.count("state_bytes")), ..subject }
    }

    pub fn count(&self, name: &str) -> u64 {
        self.port.json("api/status")[name].as_u64().unwrap()
    }

    /// Returns the CPU µs a point. The operator sees none of it until the commit, so it meets a backlog, and no
    /// producer competes with it.
    pub fn work(&mut self, scrapes: u64) -> f64 {
        self.prepare(scrapes);
        let before = usage::cpu_seconds(&self.operator);
        self.release(Duration::from_millis(250));
        (usage::cpu_seconds(&self.operator) - before) * 1e6 / (scrapes * self.series) as f64
    }

    /// Sends scrapes that the operator cannot see yet.
    pub fn prepare(&mut self, scrapes: u64) {
        send(&self.rig, &self.producer, &mut self.fleet, scrapes);
        self.sent += scrapes * self.series;
    }

    /// Commits them, and looks after each `pause` whether they are decided.
    pub fn release(&self, pause: Duration) {
        self.producer.commit_transaction(PATIENCE).unwrap();
        while self.count("events") + self.count("filtered") < self.sent || self.lag_of_points() > 0 {
            sleep(pause);
        }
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

    /// The other series end.
    pub fn shrink_to(&mut self, series: usize) {
        self.fleet.shrink_to(series);
        self.series = series as u64;
    }

    fn run(&mut self, scrapes: u64) {
        let end = |partition| self.rig.watermarks(&self.rig.input, partition).1.to_string();
        let offsets: Vec<_> = (0..PARTITIONS).map(end).collect();
        let micros = self.work(scrapes);
        let mut floor = Command::new(std::env::current_exe().unwrap());
        floor.args(["decode", &self.rig.brokers, &self.rig.input, &offsets.join(",")]);
        floor.arg(format!("--points={}", scrapes * self.series));
        self.rounds.push((micros, Instance::spawn(&mut floor).ends_with(0).trim().parse().unwrap()));
    }

    /// Prints a row, and returns the CPU µs a point and the bytes a series.
    fn finish(self) -> (f64, f64) {
        let state_bytes =
            (self.count("state_bytes") - self.at_warm.1) as f64 / (self.sent - self.at_warm.0) as f64;
        assert_eq!((self.count("keys"), self.count("aborts")), (self.series, 0), "{}", self.operator.log());
        eprintln!("{} incidents were opened", self.count("incidents"));
        let Self { rig, mut command, operator, series, rounds, .. } = self;
        let median = |of: fn(&(f64, f64)) -> f64| usage::quantile(rounds.iter().map(of), 0.5);
        let (peak, micros) = (usage::peak_megabytes(&operator), median(|round| round.0));
        operator.terminate();

        let (started, restarted) = (Instant::now(), Instance::spawn(&mut command));
        while restarted.log().matches("restored").count() < 2 * PARTITIONS as usize {
            assert!(started.elapsed() < PATIENCE, "{}", restarted.log());
            sleep(Duration::from_millis(50));
        }
        let (restore, restore_peak) = (started.elapsed().as_secs_f64(), usage::peak_megabytes(&restarted));
        drop(restarted);
        let mut largest = 0;
        rig.for_each(&rig.own("state"), |record| {
            largest = largest.max(if record.key().unwrap().starts_with(b"key/") {
                record.payload_len()
            } else {
                0
            });
        });
        let bytes = peak * 1e6 / series as f64;
        println!(
            "| {series} | {micros:.2} | {:.2} | {:.1} | {peak:.0} | {bytes:.0} | {largest} | {state_bytes:.0} | {restore:.1} | {restore_peak:.0} |",
            median(|round| round.1),
            median(|round| round.0 / round.1),
        );
        delete_topics(&rig);
        (micros, bytes)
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

/// Leaves the transaction open.
fn send(rig: &Rig, producer: &BaseProducer, fleet: &mut Fleet, scrapes: u64) {
    producer.begin_transaction().unwrap();
    let mut partitions = (0..PARTITIONS).cycle();
    for _ in 0..scrapes {
        fleet.scrape(|request| {
            let record =
                BaseRecord::<(), _>::to(&rig.input).partition(partitions.next().unwrap()).payload(request);
            producer.send(record).map_err(|(error, _)| error).unwrap();
            while producer.in_flight_count() > 500 {
                producer.poll(Duration::from_millis(5));
            }
        });
    }
    producer.flush(PATIENCE).unwrap();
}

/// The floor: reads the topic, tuned as the operator's reader is, and decodes it. Prints its CPU µs a point.
pub fn decode(args: &FloorArgs) {
    let mut config = ClientConfig::new();
    config
        .set("bootstrap.servers", &args.brokers)
        .set("group.id", "floor")
        .set("enable.auto.commit", "false");
    config
        .set("fetch.queue.backoff.ms", "5")
        .set("fetch.wait.max.ms", "100")
        .set("queued.max.messages.kbytes", "16384");
    let consumer: BaseConsumer =
        config.set("fetch.max.bytes", "524288").set("message.max.bytes", "100000").create().unwrap();
    let mut partitions = TopicPartitionList::new();
    for (partition, &offset) in (0..).zip(&args.offsets) {
        partitions.add_partition_offset(&args.topic, partition, Offset::Offset(offset)).unwrap();
    }
    consumer.assign(&partitions).unwrap();
    let mut points = 0;
    while points < args.points {
        let request = Request::decode(consumer.poll(PATIENCE).unwrap().unwrap().payload().unwrap()).unwrap();
        let metrics =
            request.resource_metrics.iter().flat_map(|one| &one.scope_metrics).flat_map(|one| &one.metrics);
        points += metrics
            .flat_map(|one| one.gauge.iter().chain(&one.sum))
            .map(|data| data.data_points.len() as u64)
            .sum::<u64>();
    }
    println!("{}", usage::own_cpu_seconds() * 1e6 / points as f64);
}

/// The peer's CPU µs a point and bytes a series. It is given the fleet's values on a pipe, and a counter's as rates.
fn peer(series: usize) -> (f64, f64) {
    let variable = |name| std::env::var(name).expect("run this with integration/benchmark");
    let mut java = Command::new("java");
    java.args([
        "-XX:+UseSerialGC",
        "-cp",
        &format!("{}/*:{}", variable("SAST_BENCH_PEER_LIBS"), variable("SAST_BENCH_CLASSES")),
    ]);
    let mut forests = java.arg("Forests").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let (mut fleet, mut input, mut totals) =
        (Fleet::new(BATCH), forests.stdin.take().unwrap(), vec![0.0; BATCH]);
    for _ in 0..PEER_SCRAPES {
        fleet.scrape(|request| {
            let request = Request::decode(request).unwrap();
            let metrics = request.resource_metrics.iter().flat_map(|one| &one.scope_metrics[0].metrics);
            let data = metrics.flat_map(|one| one.gauge.iter().chain(&one.sum));
            let points = data.flat_map(|data| {
                data.data_points.iter().map(|point| (data.is_monotonic, point.as_double.unwrap()))
            });
            let values = points.zip(&mut totals).take(series).map(|((is_total, value), total)| {
                (value - if is_total { std::mem::replace(total, value) } else { 0.0 }).to_string()
            });
            writeln!(input, "{}", values.collect::<Vec<_>>().join(" ")).unwrap();
        });
    }
    drop(input);
    let output = String::from_utf8(forests.wait_with_output().unwrap().stdout).unwrap();
    let (micros, bytes) = output.trim().split_once(' ').expect("the peer failed");
    (micros.parse().unwrap(), bytes.parse().unwrap())
}
