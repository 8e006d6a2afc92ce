//! Agents that buffer, clocks that are wrong, and keys that come and go, as `sast replay` sees them.

use std::collections::BTreeMap;
use std::io::Write;
use std::ops::Range;
use std::process::Stdio;
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::{run, sast};

const START: i64 = 1_772_409_600;

/// Line protocol of one host in these minutes, with a field for each of its series.
fn lines(host: i64, series: usize, minutes: Range<i64>, value: impl Fn(i64, usize) -> i64) -> String {
    let line = |minute| {
        let fields: Vec<_> = (0..series).map(|field| format!("f{field}={}", value(minute, field))).collect();
        format!("m,host=h{host} {} {}\n", fields.join(","), START + 60 * minute)
    };
    minutes.map(line).collect()
}

/// All hosts in step.
fn live(hosts: Range<i64>, series: usize, minutes: Range<i64>, value: impl Fn(i64, usize) -> i64) -> String {
    let slots = minutes.flat_map(|minute| hosts.clone().map(move |host| (host, minute)));
    slots.map(|(host, minute)| lines(host, series, minute..minute + 1, &value)).collect()
}

fn steady(_minute: i64, _field: usize) -> i64 {
    50
}

fn incidents(settings: &str, input: &str) -> Vec<Value> {
    run(&format!("replay - --incidents {settings}"), input).decisions()
}

/// How many records there are of each kind and outcome.
fn tally(records: &[Value]) -> String {
    let mut counts = BTreeMap::new();
    for record in records {
        let [kind, outcome] = ["kind", "outcome"].map(|field| record[field].as_str().unwrap_or("open"));
        *counts.entry(format!("{kind} {outcome}")).or_insert(0) += 1;
    }
    counts.iter().map(|(what, count)| format!("{count} {what}")).collect::<Vec<_>>().join(", ")
}

const WATCHED: &str = "--set input.format=influx --set incident.silence=5m";

#[test]
fn agents_that_flush_one_after_another_have_not_stopped() {
    let value = |minute, field| if minute >= 190 && field < 2 { 5 } else { 50 };
    for held in [8, 20, 90] {
        let flushes: String = (0..20).map(|host| lines(host, 40, 200..200 + held, value)).collect();
        // The last host does not come back.
        let input = [live(0..21, 40, 0..200, value), flushes, live(0..20, 40, 200 + held..215 + held, value)]
            .concat();
        let records = incidents(WATCHED, &input);
        assert_eq!(
            tally(&records),
            "42 anomaly open, 2 anomaly silent, 40 silence open",
            "after {held} minutes"
        );
        assert!(records[42..].iter().all(|record| record["labels"]["host"] == "h20"));
    }
}

#[test]
fn a_record_from_the_future_evicts_nothing_and_hides_no_death() {
    for dead in [0, 99] {
        let others = if dead == 0 { 1..100 } else { 0..99 };
        let input = [
            live(0..100, 10, 0..160, steady),
            lines(0, 10, 210..211, steady),
            live(others, 10, 160..175, steady),
        ];
        let settings = format!("{WATCHED} --set state.key_ttl=30m");
        let decisions = run(&format!("replay - {settings}"), input.concat()).decisions();
        assert!(decisions.iter().all(|one| one["ledger"] == 0), "a key was evicted");
        assert_eq!(tally(&incidents(&settings, &input.concat())), "10 silence open");
    }
}

#[test]
fn a_host_whose_clock_jumps_is_not_silent_however_few_are_left() {
    // Back by 50 minutes and by a year, and a century ahead.
    for ((hosts, left), jump) in
        [(2, 2), (10, 3)].into_iter().flat_map(|fleet| [-50, -525_600, 52_560_000].map(|jump| (fleet, jump)))
    {
        let after = (200..300).map(|minute| {
            lines(0, 2, minute + jump..minute + jump + 1, steady)
                + &live(1..left, 2, minute..minute + 1, steady)
        });
        let records = incidents(WATCHED, &(live(0..hosts, 2, 0..200, steady) + &String::from_iter(after)));
        assert!(
            records.iter().all(|record| record["labels"]["host"] != "h0"),
            "{hosts} hosts, {jump} minutes"
        );
        assert_eq!(records.len() as i64, 2 * (hosts - left));
    }
}

#[test]
fn time_goes_on_in_a_pipe_that_stays_open() {
    let mut command = sast();
    command.args("replay - --incidents --set incident.silence=1s".split(' '));
    let mut replay = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    std::thread::sleep(Duration::from_secs(5));
    // These times were over an hour ahead when it started, and no longer are.
    let start = jiff::Timestamp::now().as_millisecond() + 3_597_000;
    let slots =
        (0..30).flat_map(|step| (0..if step < 5 { 10 } else { 9 }).map(move |key| (key, start + 100 * step)));
    let rows: String =
        slots.map(|(key, time)| format!("{}\n", json!({"key": key, "z": 0, "timestamp": time}))).collect();
    replay.stdin.take().unwrap().write_all(rows.as_bytes()).unwrap();
    let record: Value = serde_json::from_slice(&replay.wait_with_output().unwrap().stdout).unwrap();
    assert_eq!((&record["key"], &record["kind"]), (&json!("9"), &json!("silence")));
}

#[test]
fn a_full_partition_whose_keys_have_ended_takes_new_ones() {
    for (newcomers, gap) in [(50, 0), (50, 600), (1, 0), (1, 600)] {
        let input =
            live(0..50, 2, 0..20, steady) + &live(100..100 + newcomers, 2, 20 + gap..120 + gap, steady);
        let finished =
            run("replay - --set input.format=influx --set state.max_keys=100 --set state.key_ttl=30m", input);
        let taken = finished.decisions().len() as i64 - 2000;
        assert!(taken >= 2 * newcomers * 50, "{newcomers} after {gap} minutes: {taken}");
    }
}

#[test]
fn a_series_that_never_warmed_up_is_not_silent_and_a_silence_is_accepted_in_time() {
    let input =
        [live(0..6, 1, 0..100, steady), live(0..5, 1, 100..200, steady), live(0..4, 1, 200..400, steady)];
    let records = incidents(&format!("{WATCHED} --set incident.accept_after=2h"), &input.concat());
    assert_eq!(tally(&records), "1 silence open, 1 silence shifted");
    assert_eq!(
        (&records[1]["labels"]["host"], &records[1]["ended"]),
        (&json!("h4"), &json!(1000 * (START + 60 * 319)))
    );
}

/// Ten gauges for 260 minutes. From minute 200 on, `odd` gives the first one's point, if it has one.
fn with_one_odd(format: &str, odd: impl Fn(i64) -> Option<Value>) -> String {
    let point = |(minute, host): (i64, i64)| {
        let value = if host == 0 && minute >= 200 { odd(minute)? } else { json!(1) };
        let time = START + 60 * minute;
        let flags = u8::from(value.is_null());
        let point = json!({"timeUnixNano": format!("{time}000000000"), "asDouble": value, "flags": flags});
        let metric = json!({"name": format!("g{host}"), "gauge": {"dataPoints": [point]}});
        Some(match format {
            "otlp" => json!({"resourceMetrics": [{"scopeMetrics": [{"metrics": [metric]}]}]}),
            _ => json!({"name": format!("g{host}"), "labels": {}, "value": value, "timestamp": time}),
        })
    };
    let slots = (0..260).flat_map(|minute| (0..10).map(move |host| (minute, host)));
    let input: String = slots.filter_map(point).map(|record| format!("{record}\n")).collect();
    tally(&incidents(&format!("--set input.format={format} --set incident.silence=5m"), &input))
}

#[test]
fn a_stale_marker_ends_a_series_and_nan_keeps_it_alive() {
    assert_eq!(with_one_odd("otlp", |minute| (minute == 200).then_some(Value::Null)), "");
    assert_eq!(with_one_odd("prometheus", |minute| (minute == 200).then(|| json!("NaN"))), "");
    for format in ["otlp", "prometheus"] {
        assert_eq!(with_one_odd(format, |_| Some(json!("NaN"))), "");
        assert_eq!(with_one_odd(format, |minute| (minute < 230).then(|| json!("NaN"))), "1 silence open");
        assert_eq!(with_one_odd(format, |_| None), "1 silence open");
    }
}

#[test]
fn a_plain_event_with_nan_is_skipped_and_keeps_its_key_alive() {
    let json = |key, time, value: &str| format!(r#"{{"key":"{key}","timestamp":{time},"value":{value}}}"#);
    let csv = |key, time, value: &str| format!("{key},{time},{value}");
    for (header, row) in [("", json as fn(i64, i64, &str) -> String), ("key,timestamp,value", csv)] {
        // From minute 200 on, the first key has only this.
        let silences = |odd: &str, until| {
            let slots = (0..260).flat_map(|minute| (0..10).map(move |key| (key, minute)));
            let rows = slots.filter(|&(key, minute)| key > 0 || minute < until).map(|(key, minute)| {
                row(key, START + 60 * minute, if key == 0 && minute >= 200 { odd } else { "1" }) + "\n"
            });
            let input = format!("{header}\n{}", String::from_iter(rows));
            let finished = run("replay - --incidents --set incident.silence=5m", input);
            assert!(
                finished.stderr.contains(&format!("skipped {} row(s)", until - 200)),
                "{}",
                finished.stderr
            );
            Vec::from_iter(finished.decisions().iter().map(|record| record["started"].as_i64().unwrap()))
        };
        let minute = |minute: i64| 1000 * (START + 60 * minute);
        assert_eq!(silences("NaN", 260), [0; 0]);
        assert_eq!(silences("\"NaN\"", 230), [minute(229)]);
        assert_eq!(silences("null", 260), [minute(199)]);
    }
}

#[test]
fn a_replay_says_that_it_pages_nobody() {
    let finished = run("replay - --set alertmanager.url=http://127.0.0.1:1", "{\"z\": 9}");
    assert!(
        finished.code == 0 && finished.stderr.contains("alertmanager.url is not used"),
        "{}",
        finished.stderr
    );
}
