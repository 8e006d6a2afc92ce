//! The headline benchmark: a deployment's raw series in OTLP on an unkeyed topic, beside a bare decoder and Random
//! Cut Forest.

use std::path::PathBuf;
use std::process::Command;

use crate::fleet::Fleet;
use crate::host::Host;
use crate::subject::Subject;
use crate::support::sast;
use crate::{forest, usage};

const PRESETS: [&str; 1] = ["indicators.presets=services,hosts"];
/// The share of hosts that are replaced in an hour.
const CHURN: f64 = 0.1;

#[derive(clap::Args)]
pub struct Args {
    /// Each a multiple of 1,000
    #[arg(long, value_delimiter = ',', default_value = "100000,1000000")]
    series: Vec<usize>,
    /// The points of one run
    #[arg(long, default_value_t = 5_000_000)]
    points: u64,
    #[arg(long, default_value_t = 5)]
    runs: usize,
    /// The series that Random Cut Forest is given, up to 1,000. With 0 it is left out
    #[arg(long, default_value_t = 400)]
    peer_series: usize,
    /// Decide the series alone, with no presets and no problems
    #[arg(long)]
    no_presets: bool,
    /// Another build of `sast`, which takes each run in turn with this one. Its row comes first
    #[arg(long)]
    against: Option<PathBuf>,
}

/// One build, and what it has been measured to take.
struct Contender {
    subject: Subject,
    /// For each run, its CPU µs a point and the floor's.
    rounds: Vec<(f64, f64)>,
    /// The bytes of state that it had written before the runs.
    state_before: u64,
}

pub fn run(args: &Args) {
    let peer = (args.peer_series > 0).then(|| forest::measure(args.peer_series));
    println!(
        "| Series | CPU µs a point | The floor's | Times the floor | Peak MB | Bytes a key | Largest snapshot | State bytes a point | Restore s | Its peak MB |"
    );
    println!("|{}", " --- |".repeat(10));
    let compare = |&series: &usize| {
        let binaries = args.against.iter().map(Command::new).chain([sast()]);
        let mut all = Vec::from_iter(binaries.map(|binary| Contender::aged(args, series, binary)));
        let scrapes = args.points.div_ceil(series as u64);
        // In turn, so that the machine's drift falls on both alike.
        for _ in 0..args.runs {
            all.iter_mut().for_each(|one| one.rounds.push(one.subject.work_beside_floor(scrapes)));
        }
        let ratio = all.get(1).map(|ours| {
            let pairs = all[0].rounds.iter().zip(&ours.rounds);
            usage::quantile(pairs.map(|(theirs, ours)| ours.0 / theirs.0), 0.5)
        });
        let mut rows = Vec::from_iter(all.into_iter().map(|one| one.finish(scrapes)));
        ratio.inspect(|ratio| println!("The second row takes {ratio:.2} times the CPU of the first."));
        (series, rows.pop().unwrap())
    };
    let results: Vec<_> = args.series.iter().map(compare).collect();
    let Some((peer_micros, peer_bytes)) = peer else { return };
    println!(
        "\nRandom Cut Forest, on {} series: {peer_micros:.0} CPU µs a point, and {peer_bytes:.0} bytes a series.",
        args.peer_series
    );
    for (series, (micros, bytes)) in results {
        println!(
            "That is {:.0} times the operator's CPU and {:.0} times its memory, at {series} series.",
            peer_micros / micros,
            peer_bytes / bytes
        );
    }
}

impl Contender {
    fn aged(args: &Args, series: usize, binary: Command) -> Self {
        let settings = if args.no_presets { &[][..] } else { &PRESETS };
        let mut subject = Subject::start(Fleet::of(Host::deployed(), series), binary, settings);
        subject.age();
        subject.fleet.churn_hourly(CHURN);
        Self { state_before: subject.count("state_bytes"), subject, rounds: Vec::new() }
    }

    /// Prints a row, and returns the CPU µs a point and the bytes a key. Each run had so many `scrapes`.
    fn finish(self, scrapes: u64) -> (f64, f64) {
        let Self { subject, rounds, state_before } = self;
        let (series, keys) = (subject.fleet.len(), subject.count("keys"));
        // The means of the very newest histograms are no keys yet.
        assert!(100 * keys >= 99 * subject.fleet.series_so_far() as u64, "only {keys} keys");
        eprintln!("{keys} keys opened {} incidents", subject.count("incidents"));
        let points = (rounds.len() * series) as f64 * scrapes as f64;
        let state_bytes = (subject.count("state_bytes") - state_before) as f64 / points;
        let median = |of: fn(&(f64, f64)) -> f64| usage::quantile(rounds.iter().map(of), 0.5);
        let (peak, micros) = (usage::peak_megabytes(&subject.operator), median(|round| round.0));
        let (bytes, restore) = (peak * 1e6 / keys as f64, subject.restart());
        println!(
            "| {series} | {micros:.2} | {:.2} | {:.1} | {peak:.0} | {bytes:.0} | {} | {state_bytes:.0} | {:.1} | {:.0} |",
            median(|round| round.1),
            median(|round| round.0 / round.1),
            restore.largest_snapshot,
            restore.seconds,
            restore.peak_megabytes,
        );
        (micros, bytes)
    }
}
