//! A fleet's raw metrics: hosts with 100 series each, scraped every 15 seconds, as OTLP requests of 1,000 points.
//!
//! Each series' key has 100 bytes. Half are noisy gauges with a daily season, a tenth never move, and the rest
//! are counters. One in 50,000 points begins a fault of ten minutes.

use prost::Message;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_pcg::Pcg64Mcg;

use crate::otlp::{Data, DataPoint, Metric, Request, Resource, ResourceMetrics, ScopeMetrics, attribute};

pub const BATCH: usize = 1000;
const METRICS: usize = 10;
const POINTS: usize = 10;
const STEP_SECONDS: u64 = 15;
const START_SECONDS: u64 = 1_767_225_600;
const FAULT_CHANCE: f64 = 2e-5;
const FAULT_STEPS: u8 = 40;

pub struct Fleet {
    series: Vec<Series>,
    request: Request,
    random: Pcg64Mcg,
    step: u64,
}

#[derive(Clone, Default)]
struct Series {
    noise: f64,
    total: f64,
    fault_left: u8,
    is_broken: bool,
}

impl Fleet {
    pub fn new(series: usize) -> Self {
        Self::with_gauges(series, 6)
    }

    /// So many of a host's ten metrics are gauges.
    pub fn with_gauges(series: usize, gauges: usize) -> Self {
        let point = |at: usize| DataPoint {
            start_time_unix_nano: START_SECONDS * 1_000_000_000,
            attributes: vec![
                attribute("device", format!("nvme{}n1", at / 2)),
                attribute("direction", ["in", "up"][at % 2].into()),
            ],
            ..DataPoint::default()
        };
        let metric = |number: usize| {
            let (data, name) = (
                Data { data_points: (0..POINTS).map(point).collect(), ..Data::default() },
                format!("system.disk.reading{number}"),
            );
            match number >= gauges {
                true => Metric {
                    name,
                    gauge: None,
                    sum: Some(Data { aggregation_temporality: 2, is_monotonic: true, ..data }),
                },
                false => Metric { name, gauge: Some(data), sum: None },
            }
        };
        let host = ResourceMetrics {
            resource: None,
            scope_metrics: vec![ScopeMetrics { metrics: (0..METRICS).map(metric).collect() }],
        };
        let request = Request { resource_metrics: vec![host; BATCH / METRICS / POINTS] };
        Self { series: vec![Series::default(); series], request, random: Pcg64Mcg::seed_from_u64(1), step: 0 }
    }

    pub fn len(&self) -> usize {
        self.series.len()
    }

    /// The other series end.
    pub fn shrink_to(&mut self, series: usize) {
        self.series.truncate(series);
    }

    /// Three gauges of every host go wrong, and stay so.
    pub fn begin_storm(&mut self) {
        let of_hosts = self.series.chunks_mut(METRICS * POINTS);
        of_hosts.flat_map(|host| &mut host[POINTS..POINTS + 3]).for_each(|series| series.is_broken = true);
    }

    /// Gives `each` the requests of the next scrape.
    pub fn scrape(&mut self, mut each: impl FnMut(&[u8])) {
        self.step += 1;
        let (seconds, mut bytes, mut hosts) = (START_SECONDS + self.step * STEP_SECONDS, Vec::new(), 0..);
        let season = 100.0 + 30.0 * (seconds as f64 * std::f64::consts::TAU / 86_400.0).sin();
        for batch in self.series.chunks_mut(BATCH) {
            for (resource, series) in
                self.request.resource_metrics.iter_mut().zip(batch.chunks_mut(METRICS * POINTS))
            {
                let name = attribute("host.name", format!("web-{:06}", hosts.next().unwrap()));
                resource.resource =
                    Some(Resource { attributes: vec![attribute("service.name", "checkout".into()), name] });
                let metrics = resource.scope_metrics[0].metrics.iter_mut().zip(series.chunks_mut(POINTS));
                for (number, (metric, series)) in metrics.enumerate() {
                    let is_counter = metric.sum.is_some();
                    let points = &mut metric.gauge.as_mut().or(metric.sum.as_mut()).unwrap().data_points;
                    for (point, series) in points.iter_mut().zip(series) {
                        point.time_unix_nano = seconds * 1_000_000_000;
                        point.as_double = Some(series.next(number, is_counter, season, &mut self.random));
                    }
                }
            }
            bytes.clear();
            self.request.encode(&mut bytes).unwrap();
            each(&bytes);
        }
    }
}

impl Series {
    fn next(&mut self, metric: usize, is_counter: bool, season: f64, random: &mut Pcg64Mcg) -> f64 {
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
        let level = if metric == 0 { 64.0 } else { season + self.noise } + fault;
        self.total += (level * STEP_SECONDS as f64).round();
        if is_counter { self.total } else { level }
    }
}
