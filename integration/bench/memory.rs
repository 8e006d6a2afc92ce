//! What one more key adds to an instance's resident memory after nine days, for each way that a key can move.

use std::thread::sleep;
use std::time::Duration;

use crate::fleet::Fleet;
use crate::host::Host;
use crate::subject::Subject;
use crate::support::sast;
use crate::usage;

/// Long enough for the buffers of a backlog to be given back.
const REST: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Args {
    /// The keys that fill the page's stores and the clients' buffers first. A multiple of 1,000
    #[arg(long, default_value_t = 50_000)]
    first: usize,
    /// The keys that come after them, and are measured
    #[arg(long, default_value_t = 300_000)]
    more: usize,
}

pub fn run(args: &Args) {
    println!("| Keys | Resident MB before | After | Bytes a key |\n|{}", " --- |".repeat(4));
    for (name, host) in [("never move", Host::plain(10, 0)), ("move", Host::plain(0, 5))] {
        let mut subject = Subject::start(Fleet::of(host, args.first), sast(), &[]);
        let before = resident_once_aged(&mut subject);
        subject.fleet.replace_all(args.more);
        let after = resident_once_aged(&mut subject);
        assert_eq!(subject.count("keys"), (args.first + args.more) as u64);
        println!("| {name} | {before:.0} | {after:.0} | {:.0} |", (after - before) * 1e6 / args.more as f64);
        subject.stop();
    }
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
