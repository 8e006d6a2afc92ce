//! What one more key adds to an instance's resident memory after nine days, for each way that a key can move.
//! And how near an instance comes to `state.max_memory`, when it is sent far more keys than that holds.

use std::thread::sleep;
use std::time::Duration;

use crate::fleet::Fleet;
use crate::host::Host;
use crate::subject::Subject;
use crate::support::sast;
use crate::usage;

/// Long enough for the buffers of a backlog to be given back.
const REST: Duration = Duration::from_secs(5);
/// Three backlogs of these are enough for every key to get its forecast.
const FLOOD_SCRAPES: u64 = 5;
/// These make mimalloc and glibc give freed memory back at once. What stays resident is then what is in use.
const KEEP_NOTHING: [(&str, &str); 3] = [
    ("MIMALLOC_PURGE_DELAY", "0"),
    ("MALLOC_TRIM_THRESHOLD_", "131072"),
    ("MALLOC_MMAP_THRESHOLD_", "131072"),
];

#[derive(clap::Args)]
pub struct Args {
    /// The keys that fill the page's stores and the clients' buffers first. A multiple of 1,000
    #[arg(long, default_value_t = 100_000)]
    first: usize,
    /// The keys that come after them, and are measured
    #[arg(long, default_value_t = 500_000)]
    more: usize,
    /// The bound, in MB. It is sent a series for each 500 bytes of that
    #[arg(long, default_value_t = 800)]
    max_memory: usize,
}

pub fn run(args: &Args) {
    flood(args.max_memory);
    println!("\n| Keys | Resident MB before | After | Bytes a key |\n|{}", " --- |".repeat(4));
    let cases = [
        ("never move", Host::plain(10, 0), &[][..]),
        ("never move, with no freed memory kept", Host::plain(10, 0), &KEEP_NOTHING),
        ("move", Host::plain(0, 5), &[]),
    ];
    for (name, host, variables) in cases {
        let mut binary = sast();
        binary.envs(variables.iter().copied());
        let mut subject = Subject::start(Fleet::of(host, args.first), binary, &[]);
        let before = resident_once_aged(&mut subject);
        subject.fleet.replace_all(args.more);
        let after = resident_once_aged(&mut subject);
        assert_eq!(subject.count("keys"), (args.first + args.more) as u64);
        println!("| {name} | {before:.0} | {after:.0} | {:.0} |", (after - before) * 1e6 / args.more as f64);
        subject.stop();
    }
}

fn flood(megabytes: usize) {
    let (series, setting) = (2000 * megabytes, format!("state.max_memory={megabytes}MB"));
    let mut subject = Subject::start(Fleet::of(Host::plain(0, 5), series), sast(), &[&setting]);
    (0..3).for_each(|_| _ = subject.work(FLOOD_SCRAPES));
    println!(
        "Under {setting}, {} of {series} series got keys, {} points were refused, and the peak was {:.0} MB.",
        subject.count("keys"),
        subject.refused_keys(),
        usage::peak_megabytes(&subject.operator)
    );
    subject.stop();
}

fn resident_once_aged(subject: &mut Subject) -> f64 {
    subject.age();
    // At a deployment's own pace, and no longer a backlog's.
    for _ in 0..REST.as_secs() {
        subject.work(1);
        sleep(Duration::from_secs(1));
    }
    usage::resident_megabytes(&subject.operator)
}
