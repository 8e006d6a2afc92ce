//! A simulated system: services that call each other, on hosts in racks, as Prometheus would scrape them.
//!
//! Besides the planted `faults` there is much that should page nobody: a daily cycle, surges, deploys, pauses for
//! garbage collection, cron jobs and failed scrapes. The lines carry no truth. `score` holds pages against it.

mod faults;
mod host;
mod score;

use std::f64::consts::TAU;
use std::io::{self, Read};

use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_pcg::Pcg64Mcg;

use crate::span::DAY;
use faults::{FaultKind, PlantedFault};
use host::{Host, HostLoad};
pub use score::{PagedProblem, PagingScore};

/// The settings that read it, but for `indicators.step`.
pub const SETTINGS: &str = "input.format = 'graphite'\nindicators.presets = ['services', 'hosts']";
/// The number of first steps in which no fault is planted, and no page is scored.
pub const WARMUP_STEPS: i64 = 200;
const LARGEST_RACK: usize = 45;
/// How often each service is deployed, and has a surge of traffic if it is a frontend.
const DEPLOYS_A_DAY: f64 = 1.0;
const SURGES_A_DAY: f64 = 2.0;
/// A deploy replaces a service's pods in about this many steps.
const DEPLOY_STEPS: usize = 5;
const ROLES: [&str; 10] =
    ["web", "checkout", "search", "cart", "payments", "catalog", "stock", "auth", "ledger", "store"];

/// The size of a simulated system, its timing, and its rate of faults.
#[derive(Clone, Copy)]
pub struct SystemShape {
    pub services: usize,
    /// The number of hosts, which is at least that of services. Each runs one pod.
    pub hosts: usize,
    /// Milliseconds: the time of the first scrape, and between two.
    pub start: i64,
    pub step: i64,
    pub faults_a_day: f64,
}

struct Service {
    name: String,
    /// The services that it calls, each with the share of requests that do. All are later in the list.
    callees: Vec<(usize, f64)>,
    /// Requests a second from outside, at the middle of the daily cycle.
    visitors: f64,
    surge_until: i64,
    /// The seconds that it adds to a request, and the slow random drift of their logarithm.
    latency: f64,
    wander: f64,
    error_share: f64,
    version: u32,
    /// The share of requests that its newest pods fail.
    bug: f64,
}

pub struct System {
    shape: SystemShape,
    services: Vec<Service>,
    hosts: Vec<Host>,
    faults: Vec<PlantedFault>,
    time: i64,
    random: Pcg64Mcg,
}

fn normal(random: &mut Pcg64Mcg) -> f64 {
    random.sample(StandardNormal)
}

fn log_uniform(random: &mut Pcg64Mcg, low: f64, high: f64) -> f64 {
    random.random_range(low.ln()..high.ln()).exp()
}

impl System {
    pub fn new(shape: SystemShape, seed: u64) -> Self {
        let mut random = Pcg64Mcg::seed_from_u64(seed);
        let frontends = shape.services.div_ceil(10);
        let mut services = Vec::<Service>::new();
        for number in 0..shape.services {
            let role = if number < frontends {
                ROLES[0]
            } else {
                ROLES[1 + (number - frontends) % (ROLES.len() - 1)]
            };
            for _ in 0..if number < frontends { 0 } else { random.random_range(1..=2) } {
                services[random.random_range(0..number)]
                    .callees
                    .push((number, random.random_range(0.2..0.9)));
            }
            let pods = (shape.hosts / shape.services) as f64;
            services.push(Service {
                name: if shape.services <= ROLES.len() { role.into() } else { format!("{role}-{number}") },
                callees: Vec::new(),
                visitors: pods * if number < frontends { log_uniform(&mut random, 10.0, 50.0) } else { 1.0 },
                surge_until: 0,
                latency: log_uniform(&mut random, 0.004, 0.08),
                wander: 0.0,
                error_share: log_uniform(&mut random, 1e-5, 1e-3),
                version: 1,
                bug: 0.0,
            });
        }
        let hosts = (0..shape.hosts).map(|number| Host::new(number, &mut random)).collect();
        Self { shape, services, hosts, faults: Vec::new(), time: shape.start, random }
    }

    /// One step: gives `each` every host's name and its lines, in Graphite's format with tags.
    pub fn scrape(&mut self, mut each: impl FnMut(&str, &str)) {
        self.plant();
        self.change();
        let (loads, mut lines) = (self.loads(), String::new());
        for (number, load) in loads.into_iter().enumerate() {
            let (host, service) = (&mut self.hosts[number], &self.services[number % self.shape.services]);
            lines.clear();
            host.scrape(&service.name, &load, (self.time, self.shape.step), &mut self.random, &mut lines);
            each(&host.name, &lines);
        }
        self.time += self.shape.step;
    }

    /// The lines of the next `steps` scrapes, to be read like a file.
    pub fn lines(&mut self, steps: i64, after_step: impl Fn()) -> impl Read {
        ScrapeText { system: self, steps, after_step, text: io::Cursor::default() }
    }

    fn happens(&mut self, times_a_day: f64) -> bool {
        self.random.random_bool((times_a_day * self.shape.step as f64 / DAY as f64).min(1.0))
    }

    fn pods_of(&self, service: usize) -> impl Iterator<Item = usize> + Clone + use<> {
        (service..self.shape.hosts).step_by(self.shape.services)
    }

    fn rack_size(&self) -> usize {
        LARGEST_RACK.min(self.shape.hosts.div_ceil(4))
    }

    /// Makes one step's harmless changes: deploys, surges and drift.
    fn change(&mut self) {
        for number in 0..self.services.len() {
            let is_rolled_out =
                self.pods_of(number).all(|pod| self.hosts[pod].version == self.services[number].version);
            if is_rolled_out && self.services[number].bug == 0.0 && self.happens(DEPLOYS_A_DAY) {
                self.services[number].version += 1;
                self.services[number].latency *= (0.05 * normal(&mut self.random)).exp();
            }
            if self.happens(SURGES_A_DAY) {
                self.services[number].surge_until = self.time + self.random.random_range(5..30) * 60_000;
            }
            let (pods, service) = (self.pods_of(number), &mut self.services[number]);
            service.wander = 0.95 * service.wander + 0.02 * normal(&mut self.random);
            let old = pods.clone().filter(|&pod| self.hosts[pod].version != service.version);
            for pod in old.take(pods.count().div_ceil(DEPLOY_STEPS)).collect::<Vec<_>>() {
                self.hosts[pod].replace_pod(service.version, service.bug);
            }
        }
    }

    /// What each host has to do in this step. Traffic goes down the calls, and delays and errors come back up.
    fn loads(&mut self) -> Vec<HostLoad> {
        let cycle = 1.0 + 0.4 * (TAU * self.time.rem_euclid(DAY) as f64 / DAY as f64).sin();
        let visitors =
            |one: &Service| one.visitors * cycle * if self.time < one.surge_until { 1.3 } else { 1.0 };
        let mut traffic: Vec<_> = self.services.iter().map(visitors).collect();
        for (number, service) in self.services.iter().enumerate() {
            service.callees.iter().for_each(|&(callee, share)| traffic[callee] += share * traffic[number]);
        }
        let mut loads = vec![HostLoad::default(); self.hosts.len()];
        let mut own = vec![(1.0, 0.0); self.services.len()];
        for fault in self.faults.iter().filter(|fault| (fault.start..fault.end).contains(&self.time)) {
            match fault.kind {
                FaultKind::Slow(factor) => own[fault.target].0 *= factor,
                FaultKind::Errors(share) => own[fault.target].1 = share,
                FaultKind::BadDeploy(_) => {}
                FaultKind::HostDown | FaultKind::RackDown => {
                    self.hosts_of(fault).for_each(|host| loads[host].is_down = true)
                }
                FaultKind::CpuHog => loads[fault.target].is_hogged = true,
                FaultKind::DiskFills => loads[fault.target].filled = fault.progress(self.time),
            }
        }
        // What a caller sees of each service: the seconds, and the share that fails.
        let mut seen = vec![(0.0, 0.0); self.services.len()];
        for (number, service) in self.services.iter().enumerate().rev() {
            let mut seconds = service.latency * service.wander.exp();
            let mut sound = (1.0 - service.error_share) * (1.0 - own[number].1);
            for &(callee, share) in &service.callees {
                seconds += share * seen[callee].0;
                sound *= 1.0 - share * seen[callee].1;
            }
            let (pods, mut up) =
                (self.pods_of(number).count() as f64, self.pods_of(number).collect::<Vec<_>>());
            up.retain(|&pod| !loads[pod].is_down);
            for &pod in &up {
                let load = &mut loads[pod];
                load.requests = traffic[number] / up.len() as f64;
                load.seconds = seconds * own[number].0 * if load.is_hogged { 4.0 } else { 1.0 };
                load.error_share = 1.0 - sound * (1.0 - self.hosts[pod].bug);
                load.busy = cycle * pods / up.len() as f64;
                seen[number].0 += load.seconds / up.len() as f64;
                seen[number].1 += load.error_share / up.len() as f64;
            }
            // Some calls still go to pods that are gone.
            let lost = (1.0 - up.len() as f64 / pods).powi(2);
            seen[number].1 += lost * (1.0 - seen[number].1);
        }
        loads
    }
}

struct ScrapeText<'a, F> {
    system: &'a mut System,
    steps: i64,
    after_step: F,
    text: io::Cursor<Vec<u8>>,
}

impl<F: Fn()> Read for ScrapeText<'_, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.text.position() == self.text.get_ref().len() as u64 && self.steps > 0 {
            self.text.set_position(0);
            let text = self.text.get_mut();
            text.clear();
            self.system.scrape(|_, lines| text.extend_from_slice(lines.as_bytes()));
            self.steps -= 1;
            (self.after_step)();
        }
        self.text.read(buffer)
    }
}
