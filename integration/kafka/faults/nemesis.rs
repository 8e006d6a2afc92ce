//! The faults, and the operators that they strike.

use std::collections::BTreeMap;
use std::thread;
use std::time::{Duration, Instant};

use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use rdkafka::consumer::Consumer;

use crate::support::{Cluster, Instance, PATIENCE, Rig, sast, wait_until};

const STEPS: [&str; 8] = [
    "decisions-sent",
    "journal-sent",
    "snapshot-sent",
    "state-sent",
    "records-acknowledged",
    "offsets-sent",
    "committed",
    "restoring",
];
/// Longer than the session timeout, and on either side of the transaction timeout.
const FREEZE_MILLIS: std::ops::Range<u64> = 3500..6500;
const OVERDUE: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    Kill,
    KillAtStep,
    Freeze,
    FreezeAtStep,
    JoinAndLeave,
    /// Each broker coordinates some groups and transactions, and leads some partitions.
    KillBroker,
    CutConnections,
    StallConnections,
    /// The brokers take less than the operators have to write.
    Throttle,
    /// A second deployment starts with our group and another output, or another group and our state.
    Rival,
    /// While the operators are down, a tool moves the group's offset, or the offsets expire.
    MoveOffsets,
}

pub const FAULTS: [Fault; 11] = {
    use Fault::*;
    [
        Kill,
        KillAtStep,
        Freeze,
        FreezeAtStep,
        JoinAndLeave,
        KillBroker,
        CutConnections,
        StallConnections,
        Throttle,
        Rival,
        MoveOffsets,
    ]
};

pub struct Nemesis<'a> {
    rig: &'a Rig,
    operators: Vec<Instance>,
    cluster: Cluster,
    random: Pcg64Mcg,
    /// Faults and steps are dealt from shuffled decks, so that a short run has every kind.
    faults: Vec<Fault>,
    steps: [Vec<&'static str>; 2],
    started: Instant,
    pub tally: BTreeMap<Fault, u32>,
}

impl<'a> Nemesis<'a> {
    pub fn new(rig: &'a Rig, cluster: Cluster, seed: u64) -> Self {
        let random = Pcg64Mcg::seed_from_u64(seed);
        let mut nemesis = Self {
            rig,
            operators: Vec::new(),
            cluster,
            random,
            faults: Vec::new(),
            steps: Default::default(),
            started: Instant::now(),
            tally: BTreeMap::new(),
        };
        nemesis.operators = vec![nemesis.operator(""), nemesis.operator("")];
        nemesis
    }

    pub fn strike(&mut self) {
        use Fault::*;
        let chosen = |fault: &Fault| {
            std::env::var("SAST_FAULT_KINDS")
                .ok()
                .is_none_or(|kinds| kinds.split(',').any(|kind| kind == format!("{fault:?}")))
        };
        let fault =
            deal(&mut self.faults, &FAULTS.into_iter().filter(chosen).collect::<Vec<_>>(), &mut self.random);
        // Most faults strike a system at full work. The others strike it while it recovers.
        if self.tally.is_empty() || fault == Rival || self.random.random_bool(0.7) {
            self.await_work();
        }
        self.pause(0..500);
        let (victim, broker) = (self.random.random_range(0..2), self.random.random_range(0..3));
        println!(
            "{} at {} s: {fault:?}",
            self.tally.values().sum::<u32>() + 1,
            self.started.elapsed().as_secs()
        );
        match fault {
            Kill => self.operators[victim] = self.operator(""),
            KillAtStep => {
                self.run_into_failpoint(victim, "KILL");
                self.operators[victim] = self.operator("");
            }
            Freeze | FreezeAtStep => {
                if fault == Freeze {
                    self.operators[victim].signal(libc::SIGSTOP);
                } else {
                    self.run_into_failpoint(victim, "STOP");
                }
                self.pause(FREEZE_MILLIS);
                self.operators[victim].signal(libc::SIGCONT);
            }
            JoinAndLeave => {
                let newcomer = self.operator("");
                // It restores nothing if it gets no partition.
                says_in_time(&newcomer, "restored");
                std::mem::replace(&mut self.operators[victim], newcomer).terminate();
            }
            KillBroker => self.restart_broker(broker),
            CutConnections => (0..3).for_each(|_| {
                self.cluster.proxies.iter().for_each(|proxy| proxy.cut());
                self.pause(50..400);
            }),
            StallConnections => {
                self.cluster.proxies[broker].stall(true);
                self.pause(1000..7000);
                self.cluster.proxies[broker].stall(false);
            }
            Throttle => {
                self.rig.limit_producers(Some(self.random.random_range(5_000..50_000)));
                self.pause(2000..6000);
                self.rig.limit_producers(None);
            }
            Rival => self.start_rival(),
            MoveOffsets => self.move_offsets(),
        }
        *self.tally.entry(fault).or_default() += 1;
    }

    pub fn stop_operators(&mut self) {
        self.operators.drain(..).for_each(|operator| drop(operator.terminate()));
    }

    fn operator(&self, failpoint: &str) -> Instance {
        let mut command = self.rig.command_via(&self.cluster.proxied_addresses(), "run");
        Instance::spawn(command.env("SAST_FAILPOINT", failpoint))
    }

    fn run_into_failpoint(&mut self, victim: usize, signal: &str) {
        let step = deal(&mut self.steps[usize::from(signal == "KILL")], &STEPS, &mut self.random);
        let count = if step == "restoring" { 1 } else { self.random.random_range(2..8) };
        println!("   at {step}");
        let doomed = self.operator(&format!("{step}:{count}:{signal}"));
        std::mem::replace(&mut self.operators[victim], doomed).terminate();
        if !says_in_time(&self.operators[victim], "failpoint") {
            // A victim that only routes writes no snapshots, so it is left all the work.
            self.operators[1 - victim].signal(libc::SIGTERM);
            self.operators[victim].await_log("failpoint");
            self.operators[1 - victim] = self.operator("");
        }
    }

    /// It must stop by itself, before it has taken any event.
    fn start_rival(&mut self) {
        let Rig { brokers, input, group, .. } = self.rig;
        let group = if self.random.random() { group.clone() } else { self.rig.own("rival") };
        let mut command = sast();
        command.args(["run", "--brokers", brokers, "--input", input, "--group", &group]);
        command.args(["--output", &self.rig.own("rival-out"), "--set", "http.listen=off"]);
        let state = format!("state.topic={}", self.rig.own("state"));
        command.args(self.rig.settings.iter().chain([&state]).flat_map(|setting| ["--set", setting]));
        let log = Instance::spawn(&mut command).ends_with(1);
        assert!(log.contains("A second deployment needs"), "{log}");
    }

    fn move_offsets(&mut self) {
        self.stop_operators();
        match self.random.random_range(0..3) {
            0 => self.rig.set_group_offset(0),
            1 => self.rig.set_group_offset(self.rig.watermarks(&self.rig.input, 0).1),
            _ => self.rig.delete_group(),
        }
        self.operators = vec![self.operator(""), self.operator("")];
    }

    /// Acknowledged records survive only while one broker is down at a time, so it waits for the replicas.
    fn restart_broker(&mut self, broker: usize) {
        self.cluster.nodes[broker].kill();
        self.pause(0..6000);
        self.cluster.nodes[broker].restart();
        self.cluster.nodes[broker].await_listening();
        wait_until("all replicas are in sync", || {
            let metadata = self.rig.probe.fetch_metadata(None, Duration::from_secs(5));
            metadata.is_ok_and(|all| {
                all.topics().iter().flat_map(|topic| topic.partitions()).all(|one| one.isr().len() == 3)
            })
        });
    }

    /// Waits until every partition has had a commit. No fault may make an operator give up.
    fn await_work(&mut self) {
        let (mut before, mut reported) = (Vec::new(), Instant::now());
        wait_until("every partition is being decided", || {
            self.operators
                .iter_mut()
                .for_each(|operator| assert_eq!(operator.status(), None, "an operator gave up"));
            let now = self.rig.committed();
            if before.is_empty() {
                before.clone_from(&now);
            }
            if reported.elapsed() > PATIENCE / 4 {
                let ends: Vec<_> =
                    (0..).zip(&now).map(|(at, _)| self.rig.watermarks(&self.rig.input, at).1).collect();
                println!("   still waiting: offsets were {before:?} and are {now:?}, of {ends:?}");
                reported = Instant::now();
            }
            !now.is_empty() && now.iter().zip(&before).all(|(now, before)| now > before)
        });
    }

    fn pause(&mut self, millis: std::ops::Range<u64>) {
        thread::sleep(Duration::from_millis(self.random.random_range(millis)));
    }
}

fn says_in_time(operator: &Instance, text: &str) -> bool {
    let started = Instant::now();
    wait_until("it is said or overdue", || operator.log().contains(text) || started.elapsed() > OVERDUE);
    operator.log().contains(text)
}

fn deal<T: Copy>(deck: &mut Vec<T>, all: &[T], random: &mut Pcg64Mcg) -> T {
    if deck.is_empty() {
        deck.extend(all);
        deck.shuffle(random);
    }
    deck.pop().unwrap()
}
