//! What a point says beyond its value: its kind, its start time and its scope.

use serde_json::{Value, json};

use crate::support::run;

const START: i64 = 1_772_409_600;

/// The minute at which each incident record opened or closed, and how.
fn story(format: &str, records: impl Iterator<Item = String>) -> Vec<(i64, String)> {
    let input: String = records.map(|record| record + "\n").collect();
    let told = |record: &Value| {
        let time = record["ended"].as_i64().or(record["started"].as_i64()).unwrap();
        ((time / 1000 - START) / 60, record["outcome"].as_str().unwrap_or("open").to_owned())
    };
    let settings = format!("--set input.format={format} --set incident.silence=5m");
    run(&format!("replay - --incidents {settings}"), input).decisions().iter().map(told).collect()
}

/// Noise from -5 to 5.
fn jitter(row: i64) -> i64 {
    (row * row * 7919 % 104_729) % 11 - 5
}

fn request(host: &str, scopes: &[(&str, Value)]) -> String {
    let scopes: Vec<_> =
        scopes.iter().map(|(name, metric)| json!({"scope": {"name": name}, "metrics": [metric]})).collect();
    json!({"resourceMetrics": [{"resource": {"attributes": label(host)}, "scopeMetrics": scopes}]})
        .to_string()
}

fn label(host: &str) -> Value {
    json!([{"key": "host", "value": {"stringValue": host}}])
}

/// A metric `m` with one point, for the seconds from `START` given.
fn metric(data: &str, is_delta: bool, [start, time]: [i64; 2], mut point: Value) -> Value {
    point["startTimeUnixNano"] = format!("{}000000000", START + start).into();
    point["timeUnixNano"] = format!("{}000000000", START + time).into();
    json!({"name": "m", data: {"aggregationTemporality": 2 - u8::from(is_delta), "isMonotonic": true, "dataPoints": [point]}})
}

fn decided(field: &str, records: &[String]) -> Vec<Value> {
    let decisions = run("replay - --set input.format=otlp", records.join("\n")).decisions();
    decisions.into_iter().map(|mut one| one[field].take()).collect()
}

#[test]
fn a_queue_that_keeps_growing_stays_wrong() {
    let row = |minute: i64| {
        format!(
            "lag {} {}",
            (minute - 249).max(0) * 300 + 9 * i64::from(minute >= 250) * jitter(minute),
            START + 60 * minute
        )
    };
    assert!(matches!(&story("graphite", (0..600).map(row))[..], [(250..260, how)] if how == "open"));
}

#[test]
fn a_field_named_counter_is_a_total() {
    let row =
        |minute: i64| format!("restarts counter={} {}", 2 + i64::from(minute >= 250), START + 60 * minute);
    let told = story("influx", (0..900).map(row));
    assert!(told.len() != 1 && told.iter().all(|&(minute, _)| minute < 300), "{told:?}");
}

#[test]
fn an_early_point_from_the_future_does_not_blind_a_total() {
    for (wild, days) in [(0, 20), (1, 20), (2, 20), (2, 200), (5, 2)] {
        let row = |minute: i64| {
            let total = 900 * (minute - (minute - 700).clamp(0, 15))
                + 3 * jitter(minute) * i64::from(!(700..=715).contains(&minute));
            format!(
                "net bytes={} {}",
                total + 100,
                START + 60 * minute + if minute == wild { 86_400 * days } else { 0 }
            )
        };
        let told = story("influx", (0..800).map(row));
        assert!(matches!(&told[..], [(700..704, _), (715..720, _)]), "{wild}, {days}: {told:?}");
    }
}

#[test]
fn long_history_that_is_sent_again_opens_nothing() {
    let row = |minute: i64| {
        format!(
            "load {} {}",
            500 + jitter(minute) + 200 * i64::from((7000..7010).contains(&minute)),
            START + 60 * minute
        )
    };
    assert_eq!(story("graphite", (0..9000).chain(0..9000).map(row)).len(), 2);
}

#[test]
fn only_series_that_would_be_merged_get_longer_keys() {
    let gauge = |host: &str| metric("gauge", false, [0, 60], json!({"asInt": 1, "attributes": label(host)}));
    assert_eq!(decided("key", &[request("a", &[("x", gauge("a"))])]), [r#"m{host="a"}"#]);
    assert_eq!(decided("key", &[request("a", &[("x", gauge("db"))])]), [r#"m{host="db",resource.host="a"}"#]);
    assert_eq!(
        decided("key", &[request("a", &[("y", gauge("a")), ("z", gauge("b")), ("x", gauge("a"))])]),
        [
            r#"m{host="a",otel_scope_name="y"}"#,
            r#"m{host="b",resource.host="a"}"#,
            r#"m{host="a",otel_scope_name="x"}"#
        ]
    );
}

#[test]
fn an_amount_is_for_the_interval_that_it_states() {
    let record = |minute: i64| {
        let seconds = if minute == 250 { 10 } else { 60 };
        let point = json!({"asInt": 100 * seconds + 10 * jitter(minute)});
        request("a", &[("s", metric("sum", true, [60 * minute, 60 * minute + seconds], point))])
    };
    assert_eq!(story("otlp", (0..=250).map(record)), []);
}

#[test]
fn a_new_start_time_is_a_restart_however_high_the_total() {
    let points = [(0, 10, 40), (0, 20, 80), (130, 50, 5), (130, 60, 15)];
    let record = |(minute, (start, count, sum)): (i64, (i64, i64, i64))| {
        request(
            "a",
            &[("s", metric("histogram", false, [start, 60 * minute], json!({"count": count, "sum": sum})))],
        )
    };
    let records: Vec<_> = (1..).zip(points).map(record).collect();
    assert_eq!(decided("value", &records), [10.0, 20.0, 4.0, 50.0, 60.0, 1.0]);

    let record = |minute: i64| {
        // It began again just after the last point, and has since counted more than it had.
        let (start, total) = if minute < 250 { (0, 5) } else { (60 * 249 + 1, 9000) };
        request("a", &[("s", metric("sum", false, [start, 60 * minute], json!({"asInt": total})))])
    };
    assert_eq!(story("otlp", (1..300).map(record)), []);
}

#[test]
fn an_empty_histogram_is_alive() {
    for is_delta in [false, true] {
        let record = |minute: i64| {
            let count = if is_delta { 10 * i64::from(minute < 200) } else { 10 * minute.min(200) };
            let times = [if is_delta { 60 * minute - 60 } else { 0 }, 60 * minute];
            request(
                "a",
                &[("s", metric("histogram", is_delta, times, json!({"count": count, "sum": count})))],
            )
        };
        let input: Vec<_> = (1..230).map(record).collect();
        let records =
            run("replay - --incidents --set input.format=otlp --set incident.silence=5m", input.join("\n"));
        assert!(!records.stdout.contains("silence"), "{}", records.stdout);
    }
}
