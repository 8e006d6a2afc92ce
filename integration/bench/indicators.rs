//! One indicator over a whole fleet of counters, beside the same fleet decided series by series.

use std::time::Instant;

use crate::fleet::Fleet;
use crate::host::Host;
use crate::subject::Subject;
use crate::support::sast;
use crate::usage;

const STEP_SECONDS: f64 = 15.0;
/// Long enough for every member to have a whole range, and for the state's log to have been rewritten.
const SETTLING_SCRAPES: u64 = 10;
const SETTINGS: [&str; 5] = [
    "problem.by=off",
    "input.include=none",
    "indicators.step=15s",
    "indicators.max_members=100000000",
    r#"indicator=[{ name = "all", expr = 'sum(rate({__name__=~"system.disk.*"}[2m]))' }]"#,
];

#[derive(clap::Args)]
pub struct Args {
    /// A multiple of 1,000
    #[arg(long, default_value_t = 100_000)]
    members: usize,
    /// A member's memory is found from the peak with this many
    #[arg(long, default_value_t = 1_000_000)]
    more_members: usize,
    /// The scrapes of one run
    #[arg(long, default_value_t = 50)]
    scrapes: u64,
    #[arg(long, default_value_t = 5)]
    runs: usize,
}

pub fn run(args: &Args) {
    assert!(args.more_members > args.members, "--more-members must be more than --members");
    let mut decided = Subject::warm(Fleet::of(Host::plain(0, 0), args.members), sast());
    let mut fed = settled(args.members);
    // In turn, so that the machine's drift falls on both alike.
    let rounds = Vec::from_iter((0..args.runs).map(|_| {
        let (whole, started) = (decided.work(args.scrapes), Instant::now());
        (whole, fed.work(args.scrapes), started.elapsed().as_secs_f64() / args.scrapes as f64)
    }));
    let median = |of: fn(&(f64, f64, f64)) -> f64| usage::quantile(rounds.iter().map(of), 0.5);
    println!(
        "A point takes {:.2} CPU µs if it is decided, and {:.2} if it only feeds the indicator: {:.2} times as much.",
        median(|round| round.0),
        median(|round| round.1),
        median(|round| round.1 / round.0)
    );
    println!(
        "A step of {} members is produced and computed in {:.2} s, so {:.0} times as fast as it comes.",
        args.members,
        median(|round| round.2),
        STEP_SECONDS / median(|round| round.2)
    );
    let steps = fed.count("events");
    assert!(
        steps + 3 >= 4 * SETTLING_SCRAPES + args.runs as u64 * args.scrapes,
        "only {steps} steps have closed"
    );
    let fewer = usage::peak_megabytes(&fed.operator);
    [decided, fed].into_iter().for_each(Subject::stop);

    let large = settled(args.more_members);
    let more = usage::peak_megabytes(&large.operator);
    println!(
        "Peak memory is {fewer:.0} MB, and {more:.0} MB with {} members: {:.0} bytes for each further one.",
        args.more_members,
        (more - fewer) * 1e6 / (args.more_members - args.members) as f64
    );
    large.stop();
}

fn settled(members: usize) -> Subject {
    let mut subject = Subject::start(Fleet::of(Host::plain(0, 0), members), sast(), &SETTINGS);
    (0..4).for_each(|_| _ = subject.work(SETTLING_SCRAPES));
    subject
}
