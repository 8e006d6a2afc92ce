//! `sast backtest` on files, and on a stand-in server that fails. `integration/clients` has a real Prometheus.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use serde_json::{Value, json};

use crate::support::run;

const START: i64 = 1_772_409_600;
const MINUTES: i64 = 1200;
const PRESET: &str = "--set indicators.presets=services --set indicators.step=1m";
/// The minutes in which each service fails a third of its requests.
const FAULTS: [(&str, std::ops::Range<i64>); 2] = [("shop", 500..520), ("mail", 900..915)];

/// Each with its minute. One series comes after another, as in an export.
fn lines() -> Vec<(i64, String)> {
    let (mut random, mut lines) = (Pcg64Mcg::seed_from_u64(1), Vec::new());
    for ((job, fault), code) in FAULTS.iter().flat_map(|service| [(service, 200), (service, 500)]) {
        let mut total = 0;
        for minute in 0..MINUTES {
            total += if code == 200 || fault.contains(&minute) { 6000 / (code / 200) } else { 0 }
                + random.random_range(0..9);
            let series = format!("__name__=\"http_requests_total\", code=\"{code}\", job=\"{job}\"");
            lines.push((minute, format!("{{{series}}} {total} {}000\n", START + 60 * minute)));
        }
    }
    lines
}

fn dump() -> String {
    lines().into_iter().map(|(_, line)| line).collect()
}

fn findings(flags: &str, input: &str) -> Value {
    let done = run(&format!("backtest {flags} --json"), input);
    assert_eq!(done.code, 0, "{}", done.stderr);
    serde_json::from_str(&done.stdout).unwrap()
}

#[test]
fn an_export_in_any_order_gives_the_problems_of_a_replay_at_each_alpha() {
    let mut sorted = lines();
    sorted.sort_by_key(|&(minute, _)| minute);
    let sorted: String = sorted.into_iter().map(|(_, line)| line).collect();
    let found = findings(&format!("- {PRESET} --alpha 0.1,0.02"), &dump());
    for (place, alpha) in [0.1, 0.02].into_iter().enumerate() {
        let mut closed =
            run(&format!("replay - --problems {PRESET} --set test.alpha={alpha}"), &sorted).decisions();
        closed.retain(|record| record["state"] == "closed");
        let pages = found["runs"][place]["pages"].as_array().unwrap();
        assert_eq!(Vec::from_iter(pages.iter().map(|page| page["record"].clone())), closed);
        assert_eq!(Vec::from_iter(pages.iter().map(|page| &page["entity"])), ["shop", "mail"]);
    }
    let minutes = (found["to"].as_f64().unwrap() - found["ready"].as_f64().unwrap()) / 60_000.0;
    assert!((1040.0..1050.0).contains(&minutes), "the warm-up is left out: {minutes}");
    assert!((found["runs"][0]["pages_a_week"].as_f64().unwrap() - 2.0 * 10_080.0 / minutes).abs() < 1e-9);
    let later = findings(&format!("- {PRESET} --since {}", START + 60 * 600), &dump());
    assert_eq!((&later["samples"], &later["runs"][0]["page_count"]), (&json!(2400), &json!(1)));
}

#[test]
fn pages_are_held_against_the_users_faults() {
    let folder = tempfile::TempDir::new().unwrap();
    let [faults, page] =
        ["faults.csv", "report.html"].map(|name| folder.path().join(name).display().to_string());
    let row = |name: &str, first: i64, last: i64| {
        format!("{name},{},{},shop\n", START + 60 * first, START + 60 * last)
    };
    let rows = [row("errors\x1b[2J", 500, 520), row("unseen", 700, 710), row("long ago", -900, -890)];
    std::fs::write(&faults, format!("name,start,end,cause\n{}", rows.concat())).unwrap();
    let done = run(&format!("backtest - {PRESET} --faults {faults} -o {page}"), dump());
    for part in [
        "2 pages at alpha 0.05",
        "errors [2J: found after",
        "with its cause",
        "unseen: missed",
        "1 more lie outside",
        "1 (50%)",
    ] {
        assert!(done.stdout.contains(part), "{part}: {}{}", done.stdout, done.stderr);
    }
    assert_eq!(done.stdout.matches("[matches no fault]").count(), 1);
    assert_eq!(done.stdout.matches(" 1 of 2 ").count(), 3, "a row for each alpha");
    assert!(std::fs::read_to_string(&page).unwrap().contains(r#""backtest":{"#));
    assert!(run(&format!("backtest - --faults {faults} -o {faults}"), "").stderr.contains("would overwrite"));
}

#[test]
fn with_problems_off_each_incident_is_a_page() {
    let found = findings("- --alpha 0.05", &dump());
    let pages = found["runs"][0]["pages"].as_array().unwrap();
    assert!(
        found["unit"] == "incident"
            && pages.iter().any(|page| page["entity"] == r#"http_requests_total{code="500",job="shop"}"#)
    );
}

#[test]
fn an_incident_is_matched_by_its_own_step() {
    let row =
        |at: i64| format!("a,{},{}\n", START + 900 * at, if at == 300 { 900 } else { 100 + at * at % 7 });
    let faults = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&faults, format!("start,end\n{},{}", START + 900 * 299 + 60, START + 900 * 299 + 120))
        .unwrap();
    let rows: String = (0..320).map(row).collect();
    let found =
        findings(&format!("- --faults {}", faults.path().display()), &format!("key,timestamp,value\n{rows}"));
    assert_eq!(found["runs"][0]["score"]["median_delay"], 840_000);
}

#[test]
fn what_cannot_be_tested_is_refused_with_its_cause() {
    for (flags, input, code, why) in [
        ("", "", 2, "give a FILE, or --prometheus"),
        ("http://localhost:9090", "", 2, "put --prometheus before"),
        ("- --since 30", "", 2, "such as 12h or 30d"),
        ("- --alpha 0.05,2", "", 2, "--alpha 2"),
        ("- --since 1d --until 2d", "", 2, "not before the end"),
        ("- -o /no/such/folder/report.html", "", 1, "cannot write"),
        ("-", "key,value\na,1\n", 1, "line 2 has no time"),
        ("- --since 1d", "key,timestamp,value\na,2020-01-01,1\n", 1, "no samples"),
        ("-", "key,timestamp,value\na,2020-01-01,1\na,2020-01-02,x\n", 1, "line 3"),
    ] {
        let done = run(&format!("backtest {flags}"), input);
        assert!(done.code == code && done.stderr.contains(why), "{flags}: {} {}", done.code, done.stderr);
    }
}

/// Gives each query the next of these answers, and the last from then on. Returns its address, and the requests.
fn server(answers: &[(u16, &str)]) -> (String, Arc<Mutex<Vec<String>>>) {
    let (listener, requests) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), Arc::<Mutex<Vec<String>>>::default());
    let (address, heard) = (format!("http://{}", listener.local_addr().unwrap()), Arc::clone(&requests));
    let answers = Vec::from_iter(answers.iter().map(|&(status, body)| (status, body.to_owned())));
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let mut reader = BufReader::new(&stream);
            let head = Vec::from_iter(
                (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty()),
            )
            .join("\n");
            let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
            let (mut body, mut heard) = (String::new(), heard.lock().unwrap());
            reader.take(length.unwrap_or(0)).read_to_string(&mut body).unwrap();
            let (status, answer) = if head.contains("status/config") {
                &(404, String::new())
            } else {
                &answers[heard.len().min(answers.len() - 1)]
            };
            write!(
                &stream,
                "HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{answer}",
                answer.len()
            )
            .unwrap();
            heard.extend((!head.contains("status/config")).then(|| format!("{head}\n{body}")));
        }
    });
    (address, requests)
}

#[test]
fn a_server_that_stumbles_is_asked_again_and_one_that_refuses_is_named() {
    let span = format!("--since {START} --until {}", START + 30);
    let series = json!({"metric": {"__name__": "up"}, "values": [[START as f64 - 0.001, "1"], [START, "1"], [START + 29, "NaN"]]});
    let sound = json!({"status": "success", "warnings": ["a store is down"], "data": {"result": [series]}})
        .to_string();
    let (address, requests) = server(&[(200, &sound), (429, "slow down"), (502, "<html>"), (200, &sound)]);
    let headers = "--set prometheus.token=abc --set prometheus.headers.X-Scope-OrgID=shop";
    let done = run(&format!("backtest --prometheus {address}/prefix/api/v1 --match up {span} {headers}"), "");
    assert!(
        done.stdout.contains(": 2 samples") && done.stderr.matches("a store is down").count() == 1,
        "{}{}",
        done.stdout,
        done.stderr
    );
    let last = requests.lock().unwrap().last().unwrap().to_lowercase();
    for part in ["post /prefix/api/v1/query ", "bearer abc", "x-scope-orgid: shop", "query=up%5b30000ms%5d"] {
        assert!(last.contains(part), "{last}");
    }
    for (status, answer, why) in [
        (401, "hunter2", "prometheus.token"),
        (200, "<html>", "unlike Prometheus's API"),
        (404, "", "unlike Prometheus's API"),
        (400, r#"{"status":"error","error":"1:3: parse error"}"#, "--match takes a series selector"),
        (422, r#"{"status":"error","error":"too many samples"}"#, "even for one second"),
    ] {
        let done =
            run(&format!("backtest --prometheus {} --match up {span}", server(&[(status, answer)]).0), "");
        assert!(
            done.code == 1 && done.stderr.contains(why) && !done.stderr.contains("hunter2"),
            "{status}: {}",
            done.stderr
        );
    }
}

#[test]
fn samples_stay_with_their_series_as_others_come_and_go() {
    // Five minutes apart, which is too slow for a missing sample to be looked into.
    let series = |name: &str, steps: std::ops::Range<i64>| {
        let values = Vec::from_iter(steps.map(|step| json!([START + 300 * step, "1"])));
        json!({"metric": {"__name__": name}, "values": values})
    };
    let all = [series("early", 0..2), series("steady", 0..96), series("late", 50..60)];
    let (address, _) = server(&[(200, &json!({"status": "success", "data": {"result": all}}).to_string())]);
    let page = tempfile::NamedTempFile::new().unwrap();
    let span = format!("--since {START} --until {}", START + 300 * 96);
    let done = run(&format!("backtest --prometheus {address} {span} -o {}", page.path().display()), "");
    assert_eq!(done.code, 0, "{}", done.stderr);
    let html = std::fs::read_to_string(page.path()).unwrap();
    let report = html.split(r#"id="report">"#).nth(1).unwrap().split("</script>").next().unwrap();
    let report: serde_json::Value = serde_json::from_str(report).unwrap();
    let counts = report["keys"].as_array().unwrap().iter().map(|key| json!([key["key"], key["events"]]));
    assert_eq!(json!(Vec::from_iter(counts)), json!([["early", 2], ["late", 10], ["steady", 96]]));
}
