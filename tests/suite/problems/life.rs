//! When a problem opens, pages again, and closes.

use super::*;

const SERIES: [&str; 3] = ["load;service=a", "load_b;service=a", "load;service=b"];

fn pages(settings: &str, steps: i64, faults: &[Fault<'_>]) -> Vec<Value> {
    problems(&format!("{BY_LOAD} {settings}"), &lines(&SERIES, steps, faults))
}

#[test]
fn a_later_fault_pages_however_long_the_first_stays_open() {
    let faults = [
        (SERIES[0], 400..2000, 2.0),
        (SERIES[2], 600..620, 5.0),
        (SERIES[1], 800..820, 5.0),
        (SERIES[0], 1000..1020, 9.0),
    ];
    let records = pages("", 1200, &faults);
    assert_eq!(in_state("open", &records), [(400, "a"), (600, "b"), (800, "a"), (1000, "a")]);
}

#[test]
fn a_second_outage_of_an_indicator_pages_again() {
    let indicator = r#"--set indicators.step=10s --set indicator=[{name="i",expr="load"}]"#;
    let records =
        problems(indicator, &lines(&SERIES, 700, &[(SERIES[0], 400..420, 9.0), (SERIES[0], 550..570, 6.0)]));
    let steps: Vec<_> = in_state("open", &records).into_iter().map(|(step, _)| step).collect();
    assert!(matches!(steps[..], [401, 551..560]), "{steps:?}");
}

#[test]
fn a_fault_that_flaps_does_not_page_at_each_turn() {
    // Silences, since a forecast would soon expect the turns of a value.
    let series = Vec::from_iter((0..9).map(|host| format!("load;host=h{host}")));
    for (period, wanted) in [(30, 1), (60, 2)] {
        let turns = Vec::from_iter(
            (0..8).map(|turn| 400 + turn * period).map(|at| ("load;host=h0", at..at + 15, f64::NAN)),
        );
        let records =
            problems(&format!("{BY_LOAD} --set incident.silence=1m"), &lines(&series, 1100, &turns));
        let counts = ["open", "closed"]
            .map(|state| in_state(state, &records).iter().filter(|one| one.1 == "h0").count());
        assert_eq!(counts, [wanted; 2], "every {period} steps");
    }
}

#[test]
fn a_lasting_fault_is_told_as_it_was_and_its_recovery_pages_nobody() {
    let records = pages("", 900, &[(SERIES[0], 400..700, 3.0), (SERIES[0], 410..412, 2.0)]);
    assert_eq!(
        records.iter().map(|one| one["state"].as_str().unwrap()).collect::<Vec<_>>(),
        ["open", "closed"]
    );
    let (closed, series) = (&records[1], &records[1]["suspects"][0]["series"][0]);
    assert_eq!(step_of(&closed["started"]), 400);
    assert!((700..760).contains(&step_of(&closed["ended"])) && closed["outcome"] == "recovered", "{closed}");
    let [value, expected] = ["value", "expected"].map(|field| series[field].as_f64().unwrap());
    assert!(series["direction"] == "up" && value > 580.0 && expected < 350.0, "{series}");
}

#[test]
fn a_shift_closes_its_problem_once_it_is_accepted() {
    let records = pages("--set incident.accept_after=30m", 900, &[(SERIES[0], 400..900, 3.0)]);
    assert_eq!(
        (in_state("open", &records), in_state("closed", &records)),
        (vec![(400, "a")], vec![(580, "a")])
    );
    assert_eq!(records[1]["outcome"], "shifted");
}

#[test]
fn a_fault_must_last_for_its_keys_problem_after() {
    let faults = [(SERIES[0], 400..410, 3.0), (SERIES[2], 500..700, 3.0), (SERIES[1], 800..803, 3.0)];
    let records = pages(
        r#"--set problem.after=15m --set override=[{keys="load_b*",problem.after="0s"}]"#,
        900,
        &faults,
    );
    assert_eq!(in_state("open", &records), [(590, "b"), (800, "a")]);
    assert_eq!(step_of(&records[0]["started"]), 500);

    let series = Vec::from_iter((0..9).map(|host| format!("load;host=h{host}")));
    let input =
        lines(&series, 700, &[("load;host=h0", 400..420, f64::NAN), ("load;host=h1", 500..600, f64::NAN)]);
    let records = problems(&format!("{BY_LOAD} --set incident.silence=1m --set problem.after=10m"), &input);
    assert_eq!(in_state("open", &records), [(559, "h1")]);
}

#[test]
fn one_failed_scrape_pages_nobody_and_two_do() {
    let series = Vec::from_iter((0..30).map(|host| format!("up;instance=h{host}")));
    let mut input = String::new();
    for (step, (host, name)) in (0..500).flat_map(|step| (0..).zip(&series).map(move |one| (step, one))) {
        // One for each place in the round, since the watermark moves during it.
        let is_down = if host == 7 { (460..462).contains(&step) } else { step == 200 + 8 * host };
        writeln!(input, "{name} {} {}", u8::from(!is_down), START + STEP * step).unwrap();
    }
    let records = problems("--set indicators.presets=hosts --set indicators.step=10s", &input);
    assert_eq!(in_state("open", &records), [(462, "h7")]);
}

#[test]
fn a_record_needs_no_point_after_its_time() {
    let indicator = r#"--set indicators.step=10s --set indicator=[{name="i",expr="load"}]"#;
    let faults = [(SERIES[0], 400..420, 9.0)];
    let whole = problems(indicator, &lines(&SERIES, 500, &faults));
    let at = step_of(&whole[0]["at"]);
    assert_eq!(problems(indicator, &lines(&SERIES, at + 1, &faults)), whole[..1]);
    assert_eq!(problems(indicator, &lines(&SERIES, at, &faults)).len(), 0);
}

/// Those of `load;host=h0`, among hosts that keep the watermark going.
fn of_one_host(settings: &str, steps: i64, faults: &[(Range<i64>, f64)]) -> Vec<Value> {
    let series = Vec::from_iter((0..9).map(|host| format!("load;host=h{host}")));
    let faults = Vec::from_iter(faults.iter().map(|(when, factor)| ("load;host=h0", when.clone(), *factor)));
    let mut records = problems(&format!("{BY_LOAD} {settings}"), &lines(&series, steps, &faults));
    records.retain(|one| one["suspects"][0]["entity"] == "h0");
    records
}

#[test]
fn a_series_that_goes_wrong_in_a_new_way_pages_again() {
    for (settings, faults, wanted) in [
        ("--set incident.silence=1m", [(400..420, f64::NAN), (440..900, 50.0)], "rose to 5"),
        ("--set incident.silence=1m", [(400..900, 3.0), (600..900, f64::NAN)], "stopped"),
        ("--set problem.after=30s", [(400..900, 1.3), (800..900, 40.0)], "rose to 5"),
        ("", [(400..403, 3.0), (425..900, 0.0)], "fell to 0"),
        ("", [(400..900, 1.5), (800..900, 0.0)], "fell to 0"),
    ] {
        let mut records = of_one_host(settings, 850, &faults);
        records.retain(|one| one["state"] == "open");
        let summaries = Vec::from_iter(records.iter().map(|one| one["summary"].as_str().unwrap()));
        assert!(summaries.len() == 2 && summaries[1].contains(wanted), "{faults:?}: {summaries:?}");
    }
}

#[test]
fn a_death_and_what_comes_just_before_and_after_it_are_one_problem() {
    let records = of_one_host(
        "--set incident.silence=1m",
        700,
        &[(400..403, 3.0), (403..500, f64::NAN), (500..503, 5.0)],
    );
    assert_eq!([in_state("open", &records).len(), in_state("closed", &records).len()], [1, 1]);
    assert!(records.last().unwrap()["summary"].as_str().unwrap().contains("has stopped reporting"));
}

#[test]
fn a_host_in_a_crash_loop_pages_once() {
    let turns = Vec::from_iter((0..7).map(|turn| (400 + 54 * turn..442 + 54 * turn, f64::NAN)));
    let indicator =
        r#"--set problem.opened_by=i* --set indicators.step=10s --set indicator=[{name="i",expr="load"}]"#;
    for settings in ["", indicator] {
        let records = of_one_host(&format!("--set incident.silence=5m {settings}"), 1000, &turns);
        assert_eq!(in_state("open", &records).len(), 1, "{settings}");
        assert!(step_of(&records.last().unwrap()["ended"]) >= 442 + 54 * 6, "{records:?}");
    }
}
