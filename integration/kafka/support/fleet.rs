//! A simulated fleet: each host has two gauges, a counter and a histogram, and restarts now and then.

use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_pcg::Pcg64Mcg;

use super::agents::{Point, Reading};

pub const START: u64 = 1_772_409_600;
pub const STEP: u64 = 60;

pub struct Fleet {
    random: Pcg64Mcg,
    /// Each host's bytes, requests and their seconds so far.
    totals: Vec<(f64, u64, f64)>,
    round: u64,
}

impl Fleet {
    pub fn new(hosts: usize, seed: u64) -> Self {
        Self { random: Pcg64Mcg::seed_from_u64(seed), totals: vec![(1e9, 5000, 1000.0); hosts], round: 0 }
    }

    /// The next reading of every series. `factor` gives what a fault multiplies a metric of a host by.
    pub fn round(&mut self, factor: impl Fn(u64, usize, &str) -> f64) -> Vec<Point> {
        let (round, mut points) = (self.round, Vec::new());
        self.round += 1;
        for (host, totals) in self.totals.iter_mut().enumerate() {
            let mut level = |name, usual: f64| {
                usual
                    * factor(round, host, name)
                    * (1.0 + 0.02 * self.random.sample::<f64, _>(StandardNormal))
            };
            if round % 331 == 7 * host as u64 + 30 {
                *totals = (0.0, 0, 0.0);
            }
            let requests = level("requests", 600.0) as u64;
            *totals = (
                totals.0 + level("bytes", 1e6).round(),
                totals.1 + requests,
                totals.2 + requests as f64 * level("latency", 0.2),
            );
            let readings = [
                ("cpu", Reading::Gauge(level("cpu", 30.0))),
                ("memory", Reading::Gauge(level("memory", 4e9))),
                ("bytes", Reading::Counter(totals.0)),
                ("latency", Reading::Histogram { count: totals.1, sum: totals.2 }),
            ];
            let seconds = START + round * STEP;
            points.extend(readings.map(|(name, reading)| Point {
                name,
                host: format!("web-{host}"),
                seconds,
                reading,
            }));
        }
        points
    }
}
