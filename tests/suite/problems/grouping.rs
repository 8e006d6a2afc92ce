//! What is one problem and what is two, and who is blamed.

use super::*;

fn services() -> Vec<String> {
    let names = ["db", "api", "web", "mail"];
    names
        .iter()
        .flat_map(|name| ["load", "heap", "gc", "threads"].map(|metric| format!("{metric};service={name}")))
        .collect()
}

#[test]
fn a_service_and_its_callers_are_one_problem_and_the_cause_is_first() {
    let faults = [
        ("load;service=web", 402..430, 1.5),
        ("load;service=api", 401..430, 2.0),
        ("load;service=db", 400..430, 9.0),
    ];
    let records = problems(BY_LOAD, &lines(&services(), 600, &faults));
    assert_eq!(in_state("open", &records), [(400, "db")]);
    let last = records.last().unwrap();
    assert_eq!(
        (suspects(last), &last["entities"], &last["state"]),
        (vec!["db", "api", "web"], &3.into(), &"closed".into())
    );
    assert!(last["summary"].as_str().unwrap().ends_with("; api and web are affected too."), "{last}");
}

#[test]
fn hosts_behind_one_switch_are_one_problem_whether_they_are_wrong_or_silent() {
    let hosts =
        Vec::from_iter((0..200).map(|host| format!("load;rack=r{};host=h{host}", usize::from(host < 45))));
    for factor in [5.0, f64::NAN] {
        let input = lines(&hosts, 520, &[("load;rack=r1", 400..440, factor)]);
        let records = problems(&format!("{BY_LOAD} --set incident.silence=2m"), &input);
        let is_of_rack =
            |one: &&Value| one["suspects"][0]["series"][0]["key"].as_str().unwrap().contains("r1");
        let ours: Vec<_> = records.iter().filter(is_of_rack).cloned().collect();
        assert_eq!([in_state("open", &ours).len(), in_state("closed", &ours).len()], [1, 1], "{factor}");
        let last = ours.last().unwrap();
        assert_eq!(
            (&last["entities"], &last["incidents"], suspects(last).len()),
            (&45.into(), &45.into(), 20)
        );
        assert_eq!(
            last["suspects"][0]["series"][0]["kind"],
            if factor.is_nan() { "silence" } else { "anomaly" }
        );
    }
}

#[test]
fn faults_at_other_times_or_within_other_labels_are_apart() {
    let series = ["load;cluster=eu;service=a", "load;cluster=us;service=a", "load;cluster=us;service=b"];
    let faults = [(series[0], 400..420, 5.0), (series[1], 400..420, 5.0), (series[2], 430..450, 5.0)];
    let records = problems(&format!("{BY_LOAD} --set problem.within=cluster"), &lines(&series, 500, &faults));
    let opened = records.iter().filter(|one| one["state"] == "open");
    let told = |one: &Value| {
        format!(
            "{} {} {}",
            one["labels"]["cluster"],
            step_of(&one["at"]),
            one["capacity"].as_f64() > Some(0.05)
        )
    };
    let mut opened: Vec<_> = opened.map(told).collect();
    opened.sort();
    assert_eq!(
        opened,
        [r#""eu" 400 false"#, r#""us" 400 false"#, r#""us" 430 true"#],
        "each has its own ledger"
    );
}

#[test]
fn other_series_explain_a_problem_and_open_none() {
    let faults = [
        ("heap;service=mail", 300..320, 9.0),
        ("load;service=api", 400..420, 3.0),
        ("heap;service=api", 399..420, 3.0),
        ("heap;service=db", 399..420, 9.0),
        ("gc;service=db", 399..420, 9.0),
        ("threads;service=db", 399..420, 9.0),
    ];
    let records = problems(BY_LOAD, &lines(&services(), 500, &faults));
    assert_eq!(in_state("open", &records), [(400, "api")]);
    assert_eq!(suspects(&records[0]), ["api", "db"]);
    let keys = records[0]["suspects"][0]["series"]
        .as_array()
        .unwrap()
        .iter()
        .map(|one| one["key"].as_str().unwrap());
    assert_eq!(Vec::from_iter(keys), [r#"load{service="api"}"#, r#"heap{service="api"}"#]);
}

#[test]
fn without_indicators_an_entitys_own_series_open_it() {
    let faults = [
        ("load;service=db", 400..420, 3.0),
        ("heap;service=db", 400..420, 2.0),
        ("gc;service=db", 401..420, 2.0),
    ];
    let records = problems("--set problem.by=service", &lines(&services(), 600, &faults));
    assert_eq!((in_state("open", &records), in_state("closed", &records).len()), (vec![(400, "db")], 1));
    assert_eq!(records.last().unwrap()["incidents"], 3);
}

#[test]
fn the_usual_names_put_a_service_before_its_host_and_an_exporter_under_its_host() {
    let series = ["up;instance=h1;job=node", "node_load1;instance=h1;job=node", "queue;instance=h1;job=shop"];
    let indicator = r#"--set indicators.step=10s --set indicator=[{name="shop",expr="sum(queue)by(job)"},{name="host",expr="up"}]"#;
    let last = problems(indicator, &lines(&series, 420, &[("", 400..420, 0.1)])).pop().unwrap();
    let keys = |at: usize| {
        Vec::from_iter(last["suspects"][at]["series"].as_array().unwrap().iter().map(|one| &one["key"]))
    };
    assert_eq!((suspects(&last), keys(0).len(), keys(1).len()), (vec!["h1", "shop"], 3, 2), "{last}");
}

#[test]
fn a_simulated_system_has_few_false_pages_and_most_faults_found() {
    let finished = run("study problems --services 20 --hosts 60 --days 3 --runs 2 --seed 100", "");
    let row = finished.stdout.lines().last().unwrap().split_whitespace();
    let [faults, found, causes, repeats, false_pages] =
        Vec::from_iter(row.take(5).map(|cell| cell.parse::<f64>().unwrap()))[..]
    else {
        panic!("{}", finished.stdout)
    };
    assert!(faults > 50.0 && found >= 0.8 * faults && causes >= 0.8 * found, "{}", finished.stdout);
    assert!(false_pages <= 0.05 * found && repeats <= 0.1 * found, "{}", finished.stdout);
}
