//! What the page costs: how long the front page's requests take in a storm, and the throughput that open pages take.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use crate::fleet::Fleet;
use crate::subject::Subject;
use crate::support::{Port, sast};
use crate::usage;

/// Each host is a scope of its own, so each that goes wrong is a problem.
const SETTINGS: [&str; 2] = ["problem.by=host.name", "problem.within=host.name"];
/// As `assets/main.js` and `assets/fleet.js` ask.
const REFRESH: Duration = Duration::from_secs(3);
const FRONT_PAGE: [&str; 6] = [
    "status?",
    "problems?state=open&limit=12",
    "problems?state=closed&limit=5",
    "groups?limit=12",
    "incidents?limit=12",
    "keys?limit=12",
];
const PAGES: u32 = 10;
/// Longer than any answer is kept.
const FORGETTING: Duration = Duration::from_millis(2500);

#[derive(clap::Args)]
pub struct Args {
    /// A multiple of 1,000. Each 100 are a host
    #[arg(long, default_value_t = 100_000)]
    series: usize,
    /// The scrapes of one run
    #[arg(long, default_value_t = 60)]
    scrapes: u64,
    #[arg(long, default_value_t = 9)]
    runs: usize,
}

pub fn run(args: &Args) {
    let mut subject = Subject::warm_with(Fleet::new(args.series), sast(), &SETTINGS);
    subject.fleet.begin_storm();
    subject.work(20);
    let url = subject.port.0.clone();
    sleep(2 * REFRESH);
    println!("{} keys have {} open problems.", subject.count("keys"), subject.count("open_problems"));
    report_waits("Idle", &url, "");
    report_waits("Idle, with a search", &url, "host%3Dweb-000017%20reading3");
    subject.add_instances(2);
    report_waits("Idle, on three instances", &url, "");
    subject.keep_one_instance();

    // In turn, so that the machine's drift falls on all alike. The first round catches up with the rebalances.
    let (mut rounds, mut waits) = (Vec::new(), Vec::new());
    for _ in 0..=args.runs {
        rounds.push([0, PAGES].map(|pages| {
            let (before, (seconds, seen)) =
                (usage::cpu_seconds(&subject.operator), work_with(&mut subject, args.scrapes, 0..pages));
            waits.extend(seen);
            (seconds, usage::cpu_seconds(&subject.operator) - before)
        }));
    }
    let ratios = |of: fn((f64, f64)) -> f64| {
        Vec::from_iter(rounds[1..].iter().map(|&[alone, seen]| of(seen) / of(alone)))
    };
    let [time, cpu] = [ratios(|run| run.0), ratios(|run| run.1)]
        .map(|all| [0.5, 0.25, 0.75].map(|share| usage::quantile(all.clone(), share)));
    let [median, longest] = [0.5, 1.0].map(|share| 1e3 * usage::quantile(waits.clone(), share));
    println!("Under a backlog: {median:.0} ms at the median, and {longest:.0} ms at most.");
    println!(
        "With {PAGES} pages open a backlog takes {:.3} times as long (quartiles {:.3} and {:.3}),",
        time[0], time[1], time[2]
    );
    println!("and {:.3} times the CPU (quartiles {:.3} and {:.3}).", cpu[0], cpu[1], cpu[2]);

    let (began, before) = (Instant::now(), usage::cpu_seconds(&subject.operator));
    sleep(10 * REFRESH);
    let (idle, between) =
        ((usage::cpu_seconds(&subject.operator) - before) / began.elapsed().as_secs_f64(), Instant::now());
    let before = usage::cpu_seconds(&subject.operator);
    with_pages(&url, 0..PAGES, || sleep(10 * REFRESH));
    let share = (usage::cpu_seconds(&subject.operator) - before) / between.elapsed().as_secs_f64() - idle;
    println!("With no input they take {:.1}% of a core.", 100.0 * share);
    println!(
        "{} problems are still open. Peak memory is {:.0} MB.",
        subject.count("open_problems"),
        usage::peak_megabytes(&subject.operator)
    );
    subject.stop();
}

fn report_waits(when: &str, url: &str, search: &str) {
    let afresh = |_| {
        sleep(FORGETTING);
        load_front_page(url, search)
    };
    let waits = Vec::from_iter((0..7).map(afresh));
    let [median, longest] = [0.5, 1.0].map(|share| 1e3 * usage::quantile(waits.clone(), share));
    println!(
        "{when}: the front page's requests take {median:.0} ms at the median, and {longest:.0} ms at most."
    );
}

/// The seconds until all its requests, sent together, are answered.
fn load_front_page(url: &str, search: &str) -> f64 {
    let began = Instant::now();
    scope(|threads| {
        for route in FRONT_PAGE {
            threads.spawn(move || {
                let (status, body) =
                    Port(url.into()).get(&format!("api/{route}&scope=deployment&search={search}"));
                assert!(status == 200 && body.contains(r#""missing":[]"#), "{body}");
            });
        }
    });
    began.elapsed().as_secs_f64()
}

/// The seconds that a backlog takes, and how long each refresh meanwhile did.
fn work_with(subject: &mut Subject, scrapes: u64, pages: Range<u32>) -> (f64, Vec<f64>) {
    subject.prepare(scrapes);
    with_pages(&subject.port.0.clone(), pages, || {
        let began = Instant::now();
        subject.release(Duration::from_millis(50));
        began.elapsed().as_secs_f64()
    })
}

/// The pages refresh evenly apart, which is when they can share the least.
fn with_pages<T>(url: &str, pages: Range<u32>, work: impl FnOnce() -> T) -> (T, Vec<f64>) {
    let (began, is_done) = (Instant::now(), &AtomicBool::new(false));
    let refresh = |page: u32| {
        let mut waits = Vec::new();
        for due in (0..).map(|round| began + REFRESH * page / PAGES + REFRESH * round) {
            while Instant::now() < due && !is_done.load(Relaxed) {
                sleep(Duration::from_millis(20));
            }
            if is_done.load(Relaxed) {
                break;
            }
            waits.push(load_front_page(url, ""));
        }
        waits
    };
    scope(|threads| {
        let open = Vec::from_iter(pages.map(|page| threads.spawn(move || refresh(page))));
        let outcome = work();
        is_done.store(true, Relaxed);
        (outcome, open.into_iter().flat_map(|page| page.join().unwrap()).collect())
    })
}
