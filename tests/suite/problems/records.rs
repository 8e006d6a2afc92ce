//! The record's fields and words, and the settings.

use std::collections::BTreeSet;

use sast::Settings;
use serde_json::json;

use super::*;
use crate::support::assert_refused;

fn names(object: &Value) -> BTreeSet<&String> {
    object.as_object().unwrap().keys().collect()
}

#[test]
fn a_record_has_the_fields_of_its_schema_in_json_and_csv() {
    let input = lines(&["load;service==cmd"], 420, &[("load", 400..420, 3.0)]);
    let (record, text) =
        (&problems(BY_LOAD, &input)[0], include_str!("../../../schemas/problem.schema.json"));
    let schema: Value = serde_json::from_str(text).unwrap();
    let suspect = &schema["properties"]["suspects"]["items"]["properties"];
    assert_eq!(names(record), names(&schema["properties"]));
    assert_eq!(names(&record["suspects"][0]), names(suspect));
    assert_eq!(names(&record["suspects"][0]["series"][0]), names(&suspect["series"]["items"]["properties"]));

    let table = run(&format!("{GRAPHITE} {BY_LOAD} --format csv"), input).stdout;
    let mut reader = csv::Reader::from_reader(table.as_bytes());
    let header: Vec<_> = reader.headers().unwrap().iter().map(String::from).collect();
    let row = reader.records().next().unwrap().unwrap();
    assert_eq!((BTreeSet::from_iter(&header), &row[0]), (names(record), record["problem"].as_str().unwrap()));
    assert!(row[6].starts_with("'=cmd: load rose to "), "a spreadsheet would run {}", &row[6]);
}

#[test]
fn a_counter_is_told_as_a_rate_in_its_unit() {
    for (name, unit, wanted) in [
        ("net.io", "By", "net.io (device=eth0) rose to 3 MB a second, where 1 MB a second"),
        ("jobs", "{job}", "jobs (device=eth0) rose to 3000000 job a second, where 1000000 job a second"),
        ("sent_bytes_total", "", "sent_bytes_total (device=eth0) rose to 3 MB a second, where 1 MB a second"),
    ] {
        let request = |step: i64| {
            let total = 1e7 * (step + 2 * (step - 400).max(0)) as f64;
            let label = |key, value| json!({"key": key, "value": {"stringValue": value}});
            let nanos = format!("{}000000000", START + STEP * step);
            let point =
                json!({"timeUnixNano": nanos, "asDouble": total, "attributes": [label("device", "eth0")]});
            let sum = json!({"dataPoints": [point], "aggregationTemporality": 2, "isMonotonic": true});
            let scopes = json!([{"metrics": [{"name": name, "unit": unit, "sum": sum}]}]);
            json!({"resourceMetrics": [{"resource": {"attributes": [label("host.name", "web\n1")]}, "scopeMetrics": scopes}]})
        };
        let input: String = (0..410).map(|step| format!("{}\n", request(step))).collect();
        let record = &run("replay - --problems --set input.format=otlp --set problem.by=host.name", input)
            .decisions()[0];
        assert_eq!(
            record["summary"],
            format!("web 1: {wanted} was expected, since 2026-01-01 01:06:50 UTC.")
        );
        let series = &record["suspects"][0]["series"][0];
        assert_eq!(
            [&series["value"], &series["expected"]].map(|rate| rate.as_f64().unwrap().round()),
            [3e6, 1e6]
        );
    }
}

#[test]
fn z_values_make_problems_if_they_have_times() {
    let event = |time: &str| format!(r#"{{"key": "k", "z": 9, "labels": {{"team": "a"}}{time}}}"#);
    let replay = |time| run("replay - --problems --set problem.by=team", event(time));
    assert_eq!(suspects(&replay(r#", "timestamp": 1767225600"#).decisions()[0]), ["a"]);
    let untimed = replay("");
    assert!(untimed.code == 1 && untimed.stderr.contains("input.fields.timestamp"), "{}", untimed.stderr);
}

#[test]
fn settings_that_could_page_nobody_are_refused() {
    let off = run(GRAPHITE, "");
    assert!(off.code == 2 && off.stderr.contains("problem.by="), "{}", off.stderr);
    assert_refused(&[
        ("output.problems = 'problems'", "problems are off"),
        ("problem.within = ['cluster']", "problems are off"),
        ("problem = { by = ['host'], opened_by = [] }", "nothing could page"),
        ("problem = { by = ['host'], after = 'off' }", "problem.after: must be"),
        ("problem.by = ['host']\noutput.problems = 'decisions'", "must differ"),
        ("problem.by = ['host']\n[[override]]\nkeys = '*'\nproblem.by = ['a']", "cannot be set here"),
    ]);
    Settings::from_toml("indicators.presets = ['hosts']\nproblem.by = 'off'\noutput.problems = 'p'").unwrap();
}

#[test]
fn a_replay_warns_of_labels_and_patterns_that_match_nothing() {
    let warnings =
        |settings: &str| run(&format!("{GRAPHITE} {settings}"), lines(&["load;service=a"], 3, &[])).stderr;
    assert!(!warnings(BY_LOAD).contains("problem"));
    assert!(
        warnings("--set problem.by=service --set problem.opened_by=lode*").contains("nothing would page")
    );
    let unlabelled = warnings("--set problem.by=app --set problem.within=service,team");
    assert!(
        unlabelled.contains("problem.by")
            && unlabelled.contains("\"team\"")
            && !unlabelled.contains("\"service\"")
    );
}
