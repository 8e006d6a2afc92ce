//! The Prometheus metrics. `docs/monitoring.md` lists them.

use std::time::Instant;

use prometheus_client::encoding::prometheus_text;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use super::gauges::IndicatorGauges;
use super::live::{Board, Health};
use crate::paging::Delivery;

pub use prometheus_text::CONTENT_TYPE;

pub fn render(board: &Board) -> String {
    let status = board.status(Instant::now());
    let (fleet, mut registry) = (&status.fleet, Registry::with_prefix("sast"));
    for (name, help, count) in [
        ("events", "Events decided and committed", fleet.events),
        ("discoveries", "Decisions that were discoveries", fleet.discoveries),
        ("incidents", "Incidents begun", fleet.incidents),
        ("problems", "Problems opened", status.problems),
        ("filtered_records", "Events that input.filter, include or exclude left out", status.filtered),
        ("aborts", "Times that a worker went back to its last commit", status.aborts),
        ("state_written_bytes", "Bytes committed to the state topic", status.state_bytes),
    ] {
        registry.register(name, help, ConstCounter::new(count));
    }
    let dead_letters = Family::<[(&str, String); 1], Counter>::default();
    for (cause, &count) in &status.dead_letters {
        dead_letters.get_or_create(&[("cause", cause.to_string())]).inc_by(count);
    }
    registry.register("dead_letters", "Records sent to the dead-letter topic", dead_letters);
    let missed = Family::<[(&str, String); 2], Counter>::default();
    for (indicator, misses) in &status.misses {
        for (miss, &count) in misses {
            missed
                .get_or_create(&[("indicator", indicator.clone()), ("cause", miss.name().into())])
                .inc_by(count);
        }
    }
    registry.register(
        "indicator_missed_samples",
        "Samples that came late for an indicator, or passed a bound",
        missed,
    );
    registry.register("commit_duration_seconds", "How long commits took", board.commit_seconds.clone());

    let lag = Family::<[(&str, String); 2], Gauge>::default();
    for task in &status.partitions {
        if let Some(records) = task.lag {
            let labels = [("role", task.role.to_string()), ("partition", task.partition.to_string())];
            lag.get_or_create(&labels).set(records as i64);
        }
    }
    registry.register("lag_records", "Records of a partition that are not yet read", lag);
    let open = Family::<[(&str, String); 1], Gauge>::default();
    for (kind, &count) in &status.open_incidents {
        open.get_or_create(&[("kind", kind.to_string())]).set(count as i64);
    }
    registry.register("open_incidents", "Incidents that are open", open);
    register_deliveries(&status.alertmanagers, &mut registry);
    for (name, help, number) in [
        ("ready", "1 when /readyz passes, else 0", f64::from(status.state == Health::Ready)),
        ("heartbeat_age_seconds", "The longest that a worker has been silent", status.heartbeat_age_seconds),
        ("restore_progress_ratio", "The share of state read; 1 with no restore", status.restore_progress),
        ("open_problems", "Problems that are open", status.open_problems as f64),
        (
            "problem_lag_seconds",
            "How long ago problems last had the evidence of every partition",
            status.problem_lag_seconds,
        ),
        ("keys", "Keys held", fleet.keys as f64),
        ("alarming_keys", "Keys with an open incident or a recent discovery", status.alarming_keys as f64),
        ("warming_keys", "Keys that are still warming up", status.warming_keys as f64),
        ("null_misfit_keys", "Keys whose null does not fit", status.null_misfit_keys as f64),
        (
            "estimated_fdr_ratio",
            "The mean estimated FDR of the ledgers held, weighted by their discoveries; 0 with none",
            fleet.estimated_fdr.unwrap_or(0.0),
        ),
    ] {
        registry.register(name, help, ConstGauge::new(number));
    }
    let gauges = board.indicator_gauges(Instant::now());
    let left_out = ConstGauge::new(gauges.left_out as i64);
    registry.register(
        "indicator_groups_left_out",
        "Groups that have no gauges, past indicators.max_gauges",
        left_out,
    );
    registry.register_collector(Box::new(IndicatorGauges::new(&gauges.shown)));
    encode(&registry)
}

fn register_deliveries(deliveries: &[Delivery], registry: &mut Registry) {
    type ByUrl<Metric> = Family<[(&'static str, String); 1], Metric>;
    let (up, sent, failures) =
        (ByUrl::<Gauge>::default(), ByUrl::<Counter>::default(), ByUrl::<Counter>::default());
    for delivery in deliveries {
        let labels = [("url", delivery.url.clone())];
        up.get_or_create(&labels).set(delivery.error.is_none().into());
        sent.get_or_create(&labels).inc_by(delivery.sent);
        failures.get_or_create(&labels).inc_by(delivery.failures);
    }
    registry.register("alertmanager_up", "0 if the last request to an Alertmanager failed, else 1", up);
    registry.register("alertmanager_alerts", "Alerts that an Alertmanager has taken, repeats included", sent);
    registry.register("alertmanager_failures", "Requests to an Alertmanager that failed", failures);
}

/// The registry in Prometheus's classic text format, which `promtool` and every scraper read.
pub fn encode(registry: &Registry) -> String {
    let mut text = String::new();
    prometheus_text::encode(&mut text, registry).expect("writing to memory cannot fail");
    text
}
