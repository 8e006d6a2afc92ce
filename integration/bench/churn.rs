//! Memory while half of a fleet's series end and are evicted.

use std::thread::sleep;
use std::time::Duration;

use crate::fleet::Fleet;
use crate::subject::Subject;
use crate::support::sast;
use crate::usage;

/// Five minutes.
const SCRAPES_A_TTL: u64 = 20;

#[derive(clap::Args)]
pub struct Args {
    /// A multiple of 2,000
    #[arg(long, default_value_t = 1_000_000)]
    series: usize,
}

pub fn run(args: &Args) {
    let mut subject = Subject::start(Fleet::new(args.series), sast(), &["state.key_ttl=5m"]);
    let [before, after] = [args.series, args.series / 2].map(|series| {
        subject.fleet.shrink_to(series);
        (0..4).for_each(|_| _ = subject.work(SCRAPES_A_TTL / 2));
        sleep(Duration::from_secs(1));
        assert_eq!(subject.count("keys"), series as u64);
        usage::peak_megabytes(&subject.operator)
    });
    println!(
        "Peak memory was {before:.0} MB with {} series, and {after:.0} MB once half were evicted: {:.3} times as much.",
        args.series,
        after / before
    );
    subject.stop();
}
