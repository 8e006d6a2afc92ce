//! A fleet's raw metrics: hosts with 100 series each, as OTLP requests of 10 hosts.
//!
//! One in 50,000 points of a series that moves begins a fault of 40 steps.

use prost::Message;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_pcg::Pcg64Mcg;

use crate::host::{BOUNDS, Host, Motion, SERIES};
use crate::otlp::{Request, Resource, ResourceMetrics, ScopeMetrics, attribute};

/// The series of one request.
pub const BATCH: usize = 1000;
pub const STEP_SECONDS: u64 = 15;
const START_SECONDS: u64 = 1_767_225_600;
const NANOS: u64 = 1_000_000_000;
const FAULT_CHANCE: f64 = 2e-5;
const FAULT_STEPS: u8 = 40;
/// The hosts that run one service.
const REPLICAS: usize = 20;

pub struct Fleet {
    layout: Host,
    hosts: Vec<Running>,
    request: Request,
    random: Pcg64Mcg,
    now: u64,
    step: u64,
    /// The share of hosts that are replaced at each scrape, and the part of one that is still due.
    churn: f64,
    churn_due: f64,
    /// How many hosts there have been.
    started: usize,
}

struct Running {
    number: usize,
    since: u64,
    points: Vec<Source>,
}

/// What one point of a request is drawn from.
#[derive(Clone, Default)]
struct Source {
    noise: f64,
    total: f64,
    /// Of a histogram's observations.
    sum: f64,
    fault_left: u8,
    is_broken: bool,
}

impl Fleet {
    /// Half of its series are noisy gauges, a tenth never move, and the rest are counters.
    pub fn new(series: usize) -> Self {
        Self::of(Host::plain(1, 5), series)
    }

    pub fn of(layout: Host, series: usize) -> Self {
        assert!(series.is_multiple_of(BATCH), "the series must be a multiple of {BATCH}");
        let scope_metrics = vec![ScopeMetrics { metrics: layout.metrics.clone() }];
        let resource_metrics = vec![ResourceMetrics { resource: None, scope_metrics }; BATCH / SERIES];
        let mut fleet = Self {
            layout,
            hosts: Vec::new(),
            request: Request { resource_metrics },
            random: Pcg64Mcg::seed_from_u64(1),
            now: START_SECONDS,
            step: STEP_SECONDS,
            churn: 0.0,
            churn_due: 0.0,
            started: 0,
        };
        fleet.replace_all(series);
        fleet
    }

    /// The series that are reporting.
    pub fn len(&self) -> usize {
        self.hosts.len() * SERIES
    }

    /// The series that there have been, with those that have ended.
    pub fn series_so_far(&self) -> usize {
        self.started * SERIES
    }

    pub fn scrape_every(&mut self, seconds: u64) {
        self.step = seconds;
    }

    /// From now on, this share of the hosts end in an hour, and as many new ones begin.
    pub fn churn_hourly(&mut self, share: f64) {
        self.churn = share * self.step as f64 / 3600.0;
    }

    /// All series end, and so many new ones begin.
    pub fn replace_all(&mut self, series: usize) {
        self.hosts = (0..series / SERIES).map(|_| self.start_host()).collect();
    }

    /// The other series end.
    pub fn shrink_to(&mut self, series: usize) {
        self.hosts.truncate(series / SERIES);
    }

    /// Three series of every host go wrong, and stay so.
    pub fn begin_storm(&mut self) {
        let moving = self.layout.motions.iter().position(|&motion| motion == Motion::Gauge).unwrap();
        let broken = self.hosts.iter_mut().flat_map(|host| &mut host.points[moving..moving + 3]);
        broken.for_each(|source| source.is_broken = true);
    }

    /// Gives `each` the requests of the next scrape. Returns the fewest decisions that they give.
    pub fn scrape(&mut self, mut each: impl FnMut(&[u8])) -> u64 {
        self.churn_due += self.churn * self.hosts.len() as f64;
        while self.churn_due >= 1.0 {
            let ended = self.random.random_range(0..self.hosts.len());
            (self.hosts[ended], self.churn_due) = (self.start_host(), self.churn_due - 1.0);
        }
        // A histogram's first totals give no mean.
        let undecided =
            self.hosts.iter().filter(|host| host.since == self.now).count() * self.layout.histograms();
        self.now += self.step;
        let season = 100.0 + 30.0 * (self.now as f64 * std::f64::consts::TAU / 86_400.0).sin();
        let mut bytes = Vec::new();
        for batch in self.hosts.chunks_mut(BATCH / SERIES) {
            for (resource, host) in self.request.resource_metrics.iter_mut().zip(batch) {
                let attributes = vec![
                    attribute("service.name", format!("shop{:04}", host.number / REPLICAS % 10_000)),
                    attribute("host.name", format!("web-{:06}", host.number)),
                ];
                resource.resource = Some(Resource { attributes });
                let times = (host.since * NANOS, self.now * NANOS);
                let mut sources = host.points.iter_mut().zip(&self.layout.motions);
                let mut next = || {
                    let (source, &motion) = sources.next().unwrap();
                    (source.next(motion, season, self.step as f64, &mut self.random), source.sum)
                };
                for metric in &mut resource.scope_metrics[0].metrics {
                    for point in
                        metric.gauge.iter_mut().chain(&mut metric.sum).flat_map(|data| &mut data.data_points)
                    {
                        ((point.start_time_unix_nano, point.time_unix_nano), point.as_double) =
                            (times, Some(next().0));
                    }
                    for point in metric.histogram.iter_mut().flat_map(|data| &mut data.data_points) {
                        let (count, sum) = next();
                        (point.start_time_unix_nano, point.time_unix_nano) = times;
                        (point.count, point.sum) = (count as u64, Some(sum));
                        spread(point.count, &mut point.bucket_counts);
                    }
                }
            }
            bytes.clear();
            self.request.encode(&mut bytes).unwrap();
            each(&bytes);
        }
        (self.len() - undecided) as u64
    }

    fn start_host(&mut self) -> Running {
        self.started += 1;
        let points = vec![Source::default(); self.layout.motions.len()];
        Running { number: self.started - 1, since: self.now, points }
    }
}

/// Puts half of the observations in the first bucket, half of the rest in the next, and so on. No bucket ever falls.
fn spread(count: u64, buckets: &mut [u64]) {
    for (place, bucket) in buckets.iter_mut().enumerate() {
        *bucket = (count >> place) - if place < BOUNDS.len() { count >> (place + 1) } else { 0 };
    }
}

impl Source {
    /// A gauge's value, a counter's total, or a histogram's count.
    fn next(&mut self, motion: Motion, season: f64, seconds: f64, random: &mut Pcg64Mcg) -> f64 {
        if let Motion::Still(value) = motion {
            return value;
        }
        self.noise = 0.5 * self.noise + 2.0 * random.sample::<f64, _>(StandardNormal);
        self.fault_left =
            if random.random_bool(FAULT_CHANCE) { FAULT_STEPS } else { self.fault_left.saturating_sub(1) };
        let fault = if self.is_broken {
            200.0
        } else if self.fault_left > 0 {
            40.0
        } else {
            0.0
        };
        let level = season + self.noise + fault;
        let amount = (level * seconds).round();
        (self.total, self.sum) = (self.total + amount, self.sum + amount * level / 10_000.0);
        if motion == Motion::Gauge { level } else { self.total }
    }
}
