//! Memory while half of a fleet's series end and are evicted.

use std::thread::sleep;
use std::time::Duration;

use rdkafka::producer::Producer;

use crate::fleet::Fleet;
use crate::series::{PARTITIONS, send};
use crate::support::{ANY_PORT, PATIENCE, Port, Rig};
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
    let rig = Rig::new(PARTITIONS).with("input.format=otlp").with("output.emit=incidents").with_incidents();
    let rig = rig.with("state.key_ttl=5m").with(ANY_PORT);
    let (producer, mut operator) = (rig.transactional_producer(), rig.start("run"));
    let port = Port::of(&mut operator);
    let count = |name: &str| port.json("api/status")[name].as_u64().unwrap();
    let (mut fleet, mut sent) = (Fleet::new(args.series), 0);
    let [before, after] = [args.series, args.series / 2].map(|series| {
        fleet.shrink_to(series);
        for _ in 0..4 {
            send(&rig, &producer, &mut fleet, SCRAPES_A_TTL / 2);
            producer.commit_transaction(PATIENCE).unwrap();
            sent += SCRAPES_A_TTL / 2 * series as u64;
            while count("events") < sent {
                sleep(Duration::from_millis(250));
            }
        }
        sleep(Duration::from_secs(1));
        assert_eq!(count("keys"), series as u64);
        usage::peak_megabytes(&operator)
    });
    println!(
        "Peak memory was {before:.0} MB with {} series, and {after:.0} MB once half were evicted: {:.3} times as much.",
        args.series,
        after / before
    );
    operator.terminate();
    [rig.input.clone(), rig.own("state"), rig.own("repartition")]
        .iter()
        .for_each(|topic| rig.delete_topic(topic));
}
