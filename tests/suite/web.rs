//! `sast report` and `sast completions`. The page itself is tested in `integration/browser`.

use std::fmt::Write;

use serde_json::{Value, json};

use crate::support::{Finished, run};

fn content(finished: &Finished) -> Value {
    let data = finished.stdout.split(r#"id="report">"#).nth(1).expect(&finished.stderr);
    serde_json::from_str(data.split("</script>").next().unwrap()).unwrap()
}

fn rows(list: &Value) -> &[Value] {
    list.as_array().unwrap()
}

fn add_decision(lines: &mut String, key: &str, seq: u64, z: f64, discovery: bool) {
    writeln!(lines, r#"{{"key":"{key}","seq":{seq},"z":{z},"discovery":{discovery}}}"#).unwrap();
}

#[test]
fn json_and_csv_give_the_same_report_and_keys_stay_text() {
    let keys = ["</script><!--<script>alert(1)", "=1+1", "'quoted", "a,\"b\"\nc", "007"];
    let event = |(key, z): (&str, f64)| format!("{}\n", json!({"key": key, "z": z, "id": key}));
    let events: String =
        [0.1, 9.0, 0.2].into_iter().flat_map(|z| keys.map(|key| (key, z))).map(event).collect();
    let report = |format: &str| run("report -", run(&format!("replay - --format {format}"), &events).stdout);
    let (from_json, from_csv) = (report("json"), report("csv"));
    assert_eq!((from_json.code, from_csv.code), (0, 0), "{}", from_csv.stderr);
    assert!(!from_json.stdout.contains("<script>alert") && !from_json.stdout.contains("<!--"));
    let content = (content(&from_json), content(&from_csv));
    assert_eq!(content.0, content.1);
    for key in keys {
        assert!(
            rows(&content.0["incidents"]).iter().any(|row| row["key"] == key && row["id"] == key),
            "{key}"
        );
    }
}

#[test]
fn thinning_keeps_every_incident_and_the_extremes() {
    let mut lines = String::new();
    for seq in 1..=60_000 {
        // No discovery here is the highest or the lowest around it.
        let z = if seq == 33_333 { -50.0 } else { (seq % 7) as f64 };
        add_decision(&mut lines, "long", seq, z, seq % 70 == 3);
    }
    let content = content(&run("report -", lines));
    let points = rows(&content["keys"][0]["points"]);
    assert!(points.len() < 30_000, "{}", points.len());
    assert_eq!(rows(&content["incidents"]).len(), 858);
    assert_eq!(points.iter().filter(|point| point["reason"] == "discovery").count(), 858);
    assert!(points.iter().any(|point| point["z"] == -50.0));
}

#[test]
fn of_very_many_keys_only_quiet_ones_are_left_out() {
    let mut lines = String::new();
    (0..25_000).for_each(|key| add_decision(&mut lines, &format!("k{key}"), 1, 1.0, key % 1000 == 999));
    let all = content(&run("report -", &lines));
    assert_eq!((&all["status"]["keys"], &all["status"]["keys_left_out"]), (&json!(25_000), &json!(4975)));
    assert_eq!(rows(&all["keys"]).iter().filter(|row| row["discoveries"] == 1).count(), 25);
    assert_eq!(rows(&content(&run("report - --keys k999?", &lines))["keys"]).len(), 10);
}

#[test]
fn a_peak_is_the_furthest_point_and_for_a_counter_that_of_its_rate() {
    let (mut lines, mut total) = (String::new(), 0.0);
    for step in 0..440_i32 {
        // One scrape is missed, so the next total is furthest from its forecast.
        let rate = 100.0
            + f64::from(step * step).sin()
            + if step >= 400 { 60.0 - f64::from((step - 420).abs()) } else { 0.0 };
        total += 60.0 * rate;
        for (key, value) in [("gauge", rate), ("total", total)].into_iter().filter(|_| step != 429) {
            writeln!(
                lines,
                "{}",
                json!({"key": key, "value": value, "timestamp": 1_767_225_600 + 60 * step})
            )
            .unwrap();
        }
    }
    let settings = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&settings, "[[override]]\nkeys = 'total'\nmetric.kind = 'counter'").unwrap();
    let replay = format!("replay - --config {}", settings.path().display());
    let content = content(&run("report -", run(&replay, lines).stdout));
    assert_eq!(rows(&content["incidents"]).len(), 2);
    for (incident, field) in rows(&content["incidents"]).iter().zip(["value", "rate"]) {
        assert!(incident["peak"][field].as_f64() > Some(158.0), "{incident}");
    }
}

#[test]
fn problem_records_join_the_decisions_in_any_file_and_order() {
    let event = |at: i64| json!({"key": "=a", "z": if at == 3 { 9 } else { 0 }, "timestamp": 1_767_225_600 + 60 * at, "labels": {"host": "=h"}});
    let events = String::from_iter((0..200).map(|at| format!("{}\n", event(at))));
    let replay = |words: &str| run(&format!("replay - --set problem.by=host {words}"), &events).stdout;
    let (decisions, problems, csv) =
        (replay(""), replay("--problems"), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&csv, replay("--problems --format csv")).unwrap();
    let together = content(&run("report -", format!("{decisions}{problems}")))["problems"].take();
    assert_eq!((rows(&together).len(), &together[0]["state"]), (1, &json!("closed")));
    assert_eq!(together[0]["trigger"]["at"], 1_767_225_780_000_i64);
    let backwards = String::from_iter(problems.lines().rev().flat_map(|line| [line, "\n"]));
    assert_eq!(content(&run("report -", backwards))["problems"], together);
    assert_eq!(
        content(&run(&format!("report {} -", csv.path().display()), &decisions))["problems"],
        together
    );
    assert_eq!(content(&run("report - --keys other", problems))["problems"], json!([]));
}

#[test]
fn what_is_not_a_decision_is_named() {
    let events = run("report -", "{\"key\":\"a\",\"z\":1}\n");
    assert_eq!((events.code, events.stdout.as_str()), (1, ""));
    assert!(events.stderr.contains("missing field `seq`") && events.stderr.contains("holds no decisions"));

    let mut lines = String::from("\u{feff}");
    add_decision(&mut lines, "a", 1, 1.0, false);
    let cut_short = run("report -", lines + "\n{\"key\":");
    assert_eq!((cut_short.code, &content(&cut_short)["status"]["events"]), (1, &json!(1)));
    assert!(cut_short.stderr.contains("line 3: not a decision"), "{}", cut_short.stderr);
}

#[test]
fn a_report_does_not_overwrite_its_decisions() {
    let file = tempfile::NamedTempFile::new().unwrap();
    assert_eq!(run(&format!("report {0} -o {0}", file.path().display()), "").code, 2);
    assert_eq!(file.as_file().metadata().unwrap().len(), 0);
}

#[test]
fn completions_know_the_flags() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(run(&format!("completions {shell}"), "").stdout.contains("until-caught-up"), "{shell}");
    }
}
