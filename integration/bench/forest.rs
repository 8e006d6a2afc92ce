//! The peer for raw series: Random Cut Forest, in `peer/Forests.java`.

use std::io::Write;
use std::process::{Command, Stdio};

use prost::Message as _;

use crate::fleet::{BATCH, Fleet};
use crate::otlp::Request;

/// Its forests are full after 256 points, and it is timed on the second half of these.
const SCRAPES: usize = 600;

/// Its CPU µs a point and bytes a series. It is given the fleet's values on a pipe, and a counter's as rates.
pub fn measure(series: usize) -> (f64, f64) {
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
    for _ in 0..SCRAPES {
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
