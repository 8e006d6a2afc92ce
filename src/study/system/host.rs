//! A simulated host and its one pod: what a node exporter and a Go service would report.

use std::fmt::Write;

use rand::RngExt;
use rand_distr::{Binomial, Poisson};
use rand_pcg::Pcg64Mcg;

use super::{log_uniform, normal};
use crate::span::DAY;

const CORES: f64 = 8.0;
const MEMORY_BYTES: f64 = 32e9;
const DISK_BYTES: f64 = 500e9;
const CRON_JOBS_A_DAY: f64 = 1.0;
const PAUSES_A_DAY: f64 = 5.0;
const FAILED_SCRAPES_A_DAY: f64 = 0.05;
/// A new pod is slow and busy for so many steps.
const COLD_STEPS: u32 = 2;

/// What is asked of a host in one step.
#[derive(Clone, Default)]
pub struct HostLoad {
    /// Requests a second, the seconds that each takes, and the share that fails.
    pub requests: f64,
    pub seconds: f64,
    pub error_share: f64,
    /// Its CPU's use, as a multiple of the usual.
    pub busy: f64,
    pub is_down: bool,
    pub is_hogged: bool,
    /// The share of its free space that a fault has taken.
    pub filled: f64,
}

#[derive(Default)]
pub struct Host {
    pub name: String,
    pub version: u32,
    /// The share of requests that its pod fails.
    pub bug: f64,
    usual_cpu: f64,
    cron_until: i64,
    /// Seconds so far: idle, and in use.
    cpu: [f64; 2],
    free_memory: f64,
    free_disk: f64,
    pod: Pod,
}

#[derive(Default)]
struct Pod {
    steps: u32,
    /// Requests that succeeded, and that failed.
    requests: [u64; 2],
    seconds: f64,
    heap: f64,
}

impl Host {
    pub fn new(number: usize, random: &mut Pcg64Mcg) -> Self {
        Self {
            name: format!("host-{number:03}"),
            version: 1,
            usual_cpu: random.random_range(0.1..0.35),
            free_memory: random.random_range(0.3..0.7),
            free_disk: random.random_range(0.3..0.8),
            ..Self::default()
        }
    }

    pub fn replace_pod(&mut self, version: u32, bug: f64) {
        (self.version, self.bug, self.pod) = (version, bug, Pod::default());
    }

    pub fn scrape(
        &mut self,
        service: &str,
        load: &HostLoad,
        (time, step): (i64, i64),
        random: &mut Pcg64Mcg,
        out: &mut String,
    ) {
        let chance = |times_a_day: f64| (times_a_day * step as f64 / DAY as f64).min(1.0);
        if random.random_bool(chance(CRON_JOBS_A_DAY)) {
            self.cron_until = time + random.random_range(2..10) * 60_000;
        }
        let has_paused = random.random_bool(chance(PAUSES_A_DAY));
        self.work(load, (time, step as f64 / 1000.0), has_paused, random);

        let is_up = !load.is_down && !random.random_bool(chance(FAILED_SCRAPES_A_DAY));
        let (node, mut line) =
            (format!("instance={};job=node", self.name), |name: &str, tags: &str, value: f64| {
                writeln!(out, "{name};{tags} {value} {}", time / 1000)
                    .expect("writing to memory cannot fail");
            });
        line("up", &node, is_up.into());
        if !is_up {
            return;
        }
        let free_memory = MEMORY_BYTES * self.free_memory * (1.0 + 0.01 * normal(random)) - self.pod.heap;
        let free_disk = DISK_BYTES * self.free_disk * (1.0 - load.filled).max(0.02);
        line("node_cpu_seconds_total;mode=idle", &node, (100.0 * self.cpu[0]).round() / 100.0);
        line("node_cpu_seconds_total;mode=user", &node, (100.0 * self.cpu[1]).round() / 100.0);
        line("node_memory_MemAvailable_bytes", &node, free_memory.round());
        line("node_memory_MemTotal_bytes", &node, MEMORY_BYTES);
        line("node_filesystem_avail_bytes;mountpoint=/data", &node, free_disk.round());
        line("node_filesystem_size_bytes;mountpoint=/data", &node, DISK_BYTES);
        let (Pod { requests, seconds, heap, .. }, Self { name, version, .. }) = (&self.pod, &*self);
        let pod = format!("instance={name};pod={service}-v{version}-{name};service={service}");
        line("http_requests_total;code=200", &pod, requests[0] as f64);
        line("http_requests_total;code=500", &pod, requests[1] as f64);
        line("http_request_duration_seconds_count", &pod, (requests[0] + requests[1]) as f64);
        line("http_request_duration_seconds_sum", &pod, (1000.0 * seconds).round() / 1000.0);
        // Three names for much the same number.
        line("go_memstats_alloc_bytes", &pod, heap.round());
        line("go_memstats_heap_alloc_bytes", &pod, heap.round());
        line("go_memstats_heap_inuse_bytes", &pod, (1.1 * heap).round());
    }

    fn work(
        &mut self,
        load: &HostLoad,
        (time, seconds): (i64, f64),
        has_paused: bool,
        random: &mut Pcg64Mcg,
    ) {
        let is_cold = self.pod.steps < COLD_STEPS;
        let extra = if time < self.cron_until { 0.25 } else { 0.0 } + if is_cold { 0.1 } else { 0.0 };
        let usual = self.usual_cpu * load.busy * (0.05 * normal(random)).exp() + extra;
        let busy = if load.is_hogged { random.random_range(0.95..1.0) } else { usual.min(0.9) };
        self.cpu = [self.cpu[0] + CORES * seconds * (1.0 - busy), self.cpu[1] + CORES * seconds * busy];
        self.free_disk *= 1.0 - 1e-8 * seconds * random.random::<f64>();

        let served = Poisson::new(load.requests * seconds).map_or(0, |count| random.sample(count) as u64);
        let failed =
            Binomial::new(served, load.error_share.clamp(0.0, 1.0)).map_or(0, |count| random.sample(count));
        let slowness = if has_paused {
            log_uniform(random, 1.5, 5.0)
        } else if is_cold {
            1.4
        } else {
            1.0
        };
        let pod = &mut self.pod;
        (pod.steps, pod.requests) =
            (pod.steps + 1, [pod.requests[0] + served - failed, pod.requests[1] + failed]);
        pod.seconds += served as f64 * load.seconds * slowness * (0.1 * normal(random)).exp();
        pod.heap = if has_paused || is_cold { 1e8 } else { 3e8 * (1.0 + 0.1 * normal(random)) };
    }
}
