//! What one host of a fleet reports: its metrics, and how each of their points moves.

use crate::otlp::{Data, DataPoint, Histogram, HistogramPoint, KeyValue, Metric, attribute};

/// The series of a host. A histogram's point is two: its count and its mean.
pub const SERIES: usize = 100;
/// The bounds, in seconds, that OpenTelemetry advises for the duration of HTTP requests.
pub const BOUNDS: [f64; 14] =
    [0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1.0, 2.5, 5.0, 7.5, 10.0];
const CUMULATIVE: i32 = 2;

#[derive(Clone, Copy, PartialEq)]
pub enum Motion {
    /// Noise around a daily wave.
    Gauge,
    /// A running total of such a gauge.
    Counter,
    /// Always this value. One that is 0 is a counter, as of errors that never happen.
    Still(f64),
}

#[derive(Default)]
pub struct Host {
    pub metrics: Vec<Metric>,
    /// One for each point of the metrics, in their order.
    pub motions: Vec<Motion>,
}

impl Host {
    /// Ten metrics of ten series, whose keys have 100 bytes. So many are `still` and so many are `gauges` that move.
    /// The rest are counters.
    pub fn plain(still: usize, gauges: usize) -> Self {
        let mut host = Self::default();
        host.add_readings([still, gauges, 10 - still - gauges]);
        host
    }

    /// Of its series, 30 never move, 10 come from histograms, and 30 feed the presets.
    pub fn deployed() -> Self {
        let mut host = Self::default();
        let states = |name: &'static str, values: [&'static str; 2], states: &'static [&'static str]| {
            let pairs =
                values.into_iter().flat_map(move |value| states.iter().map(move |state| (value, state)));
            pairs.map(move |(value, &state)| {
                vec![attribute(name, value.into()), attribute("state", state.into())]
            })
        };
        let cpu_states = &["idle", "user", "system", "wait", "softirq", "nice"];
        host.add("system.cpu.time", Motion::Counter, states("cpu", ["cpu0", "cpu1"], cpu_states));
        let memory =
            ["used", "free", "cached", "buffered"].map(|state| vec![attribute("state", state.into())]);
        host.add("system.memory.usage", Motion::Gauge, memory.into_iter());
        host.add(
            "system.filesystem.usage",
            Motion::Gauge,
            states("mountpoint", ["/", "/var"], &["used", "free"]),
        );
        let route = |number| HistogramPoint {
            attributes: vec![
                attribute("http.route", format!("/api/{number}")),
                attribute("http.response.status_code", "200".into()),
            ],
            bucket_counts: vec![0; BOUNDS.len() + 1],
            explicit_bounds: BOUNDS.into(),
            ..HistogramPoint::default()
        };
        let histogram =
            Histogram { data_points: (0..5).map(route).collect(), aggregation_temporality: CUMULATIVE };
        host.motions.extend(histogram.data_points.iter().map(|_| Motion::Counter));
        let name = "http.server.request.duration".into();
        host.metrics.push(Metric { name, histogram: Some(histogram), ..Metric::default() });
        host.add_readings([3, 2, 2]);
        assert_eq!(host.motions.len() + host.histograms(), SERIES);
        host
    }

    pub fn histograms(&self) -> usize {
        self.metrics.iter().flat_map(|metric| &metric.histogram).map(|data| data.data_points.len()).sum()
    }

    /// So many metrics that are still, that are gauges and that are counters. Every second still one is a counter.
    fn add_readings(&mut self, [still, gauges, counters]: [usize; 3]) {
        let still = [64.0, 0.0].map(Motion::Still).into_iter().cycle().take(still);
        let motions = still.chain(vec![Motion::Gauge; gauges]).chain(vec![Motion::Counter; counters]);
        let labels = |at: usize| {
            vec![
                attribute("device", format!("nvme{}n1", at / 2)),
                attribute("direction", ["in", "up"][at % 2].into()),
            ]
        };
        for (number, motion) in motions.enumerate() {
            self.add(&format!("system.disk.reading{number}"), motion, (0..10).map(labels));
        }
    }

    fn add(&mut self, name: &str, motion: Motion, labels: impl Iterator<Item = Vec<KeyValue>>) {
        let data_points =
            Vec::from_iter(labels.map(|attributes| DataPoint { attributes, ..DataPoint::default() }));
        self.motions.extend(data_points.iter().map(|_| motion));
        let mut metric = Metric { name: name.into(), ..Metric::default() };
        if motion == Motion::Counter || motion == Motion::Still(0.0) {
            metric.sum = Some(Data { data_points, aggregation_temporality: CUMULATIVE, is_monotonic: true });
        } else {
            metric.gauge = Some(Data { data_points, ..Data::default() });
        }
        self.metrics.push(metric);
    }
}
