//! `sast replay`, `sast generate` and `sast demo`, as a user calls them.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use serde_json::{Value, json};

use crate::support::{run, sast};

#[test]
fn a_decision_has_exactly_the_fields_of_its_schema() {
    let event = r#"{"key":"a\"b","z":9,"id":7,"timestamp":"2026-03-01 12:00:00","labels":{"dc":"x","n":1},"other":[1]}"#;
    let decision = run("replay -", event).decisions().remove(0);
    let schema: Value = serde_json::from_str(include_str!("../../schemas/decision.schema.json")).unwrap();
    let names = |object: &Value| object.as_object().unwrap().keys().cloned().collect::<Vec<_>>();
    assert_eq!(names(&decision), names(&schema["properties"]));
    let wanted = json!({
        "key": "a\"b", "id": "7", "labels": {"dc": "x", "n": "1"}, "timestamp": 1_772_366_400_000_i64, "seq": 1, "ledger": 0,
        "discovery": true, "reason": "discovery", "z": 9.0, "incident": 1, "incident_start": true, "level": null, "source": null,
    });
    wanted.as_object().unwrap().iter().for_each(|(name, value)| assert_eq!(&decision[name], value, "{name}"));
}

#[test]
fn missing_evidence_is_skipped_and_malformed_rows_are_named() {
    let skipped = run("replay -", "{\"p\":0.001}\n{\"p\":NaN}\n{\"p\":null}\n{\"p\":\"NA\"}\n{\"p\":0.4}\n");
    assert_eq!((skipped.code, &skipped.stdout), (0, &run("replay -", "p\n0.001\n0.4\n").stdout));
    assert!(skipped.stderr.contains("skipped 3"), "{}", skipped.stderr);

    let malformed = run("replay -", "{\"z\":1}\n{\"z\":\"abc\"}\n{\"p\":1.2}\n{\"z\":\n{\"z\":2}\n");
    assert_eq!((malformed.code, &malformed.stdout), (1, &run("replay -", "z\n1\n2\n").stdout));
    for complaint in ["line 2: z is \"abc\"", "line 3: p is 1.2", "line 4: not a JSON object"] {
        assert!(malformed.stderr.contains(complaint), "{}", malformed.stderr);
    }
}

#[test]
fn fields_are_mapped_filtered_and_carried_into_labels() {
    let events = r#"{"type":"latency","m":{"host":"h","tags":["t0"],"score":"3.5"},"n.x":17,"p":0.5}
{"type":"log","m":"not an event"}"#;
    let mapping =
        "--set input.fields.key=m.host,n.x --set input.fields.z=m.score --set input.fields.labels=m.tags.0";
    let decisions = run(&format!("replay - {mapping} --set input.filter.type=latency"), events).decisions();
    let [decision] = &decisions[..] else { panic!("{decisions:?}") };
    assert_eq!(
        [&decision["key"], &decision["z"], &decision["labels"]],
        [&json!("h/17"), &json!(3.5), &json!({"m.tags.0": "t0"})]
    );
}

#[test]
fn emit_keeps_only_discoveries_or_incidents() {
    let events = format!("z\n9\n9\n{}9\n", "0\n".repeat(500));
    let seqs = |emit| {
        run(&format!("replay - --set output.emit={emit}"), &events)
            .decisions()
            .iter()
            .map(|one| one["seq"].clone())
            .collect::<Vec<_>>()
    };
    assert_eq!(seqs("discoveries"), [1, 2, 503]);
    assert_eq!(seqs("incidents"), [1, 503]);
}

#[test]
fn a_pipe_gets_each_decision_as_its_row_arrives_and_may_close() {
    let mut child = sast()
        .args(["replay", "-"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let (mut rows, mut decisions) =
        (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()).lines());
    for (seq, row) in [(1, "z\n0.5\n"), (2, "1.5\n")] {
        rows.write_all(row.as_bytes()).unwrap();
        assert!(decisions.next().unwrap().unwrap().contains(&format!("\"seq\":{seq},")));
    }
    drop(decisions);
    rows.write_all(b"2.5\n").unwrap();
    drop(rows);
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(0), Vec::new()));
}

#[test]
fn wrong_settings_are_status_2() {
    let finished = run("replay - --set test.alpa=0.1", "");
    assert_eq!(finished.code, 2);
    assert!(finished.stderr.contains("did you mean test.alpha?"));
}

#[test]
fn a_seed_fixes_the_generated_events() {
    let events = |seed| run(&format!("generate --pattern block --seed {seed}"), "").stdout;
    assert_eq!(events(1).lines().count(), 5000);
    assert_eq!(events(1), events(1));
    assert_ne!(events(1), events(2));
}

#[test]
fn the_demo_finds_most_planted_faults_with_few_false_pages() {
    let finished = run("demo --set http.listen=off", "");
    assert_eq!(finished.code, 0, "{}", finished.stderr);
    assert!(finished.stderr.contains("stand-in"));
    let numbers = |start: &str| -> Vec<u64> {
        let line = finished.stdout.lines().find(|line| line.contains(start)).unwrap();
        line.split([' ', ',', '.']).filter_map(|word| word.parse().ok()).collect()
    };
    let (planted, incidents) = (numbers("were planted")[0], numbers("each series")[0]);
    let [found, causes, false_pages, repeats] = numbers("sast found")[..] else {
        panic!("{}", finished.stdout)
    };
    assert!(2 * found > planted && 2 * causes > found, "{}", finished.stdout);
    assert!(5 * (false_pages + repeats) < found && incidents > 5 * found, "{}", finished.stdout);
}
