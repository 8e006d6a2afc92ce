//! The floor for raw series: it reads the topic, tuned as the operator's reader is, and decodes it with prost.

use prost::Message as _;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::{ClientConfig, Message, Offset, TopicPartitionList};

use crate::otlp::Request;
use crate::support::PATIENCE;
use crate::usage;

#[derive(clap::Args)]
pub struct Args {
    brokers: String,
    topic: String,
    /// Where to start in each partition
    #[arg(value_delimiter = ',')]
    offsets: Vec<i64>,
    #[arg(long)]
    points: u64,
}

/// Prints its CPU µs a point.
pub fn run(args: &Args) {
    let mut config = ClientConfig::new();
    config
        .set("bootstrap.servers", &args.brokers)
        .set("group.id", "floor")
        .set("enable.auto.commit", "false");
    config
        .set("fetch.queue.backoff.ms", "5")
        .set("fetch.wait.max.ms", "100")
        .set("queued.max.messages.kbytes", "16384");
    let consumer: BaseConsumer =
        config.set("fetch.max.bytes", "524288").set("message.max.bytes", "100000").create().unwrap();
    let mut partitions = TopicPartitionList::new();
    for (partition, &offset) in (0..).zip(&args.offsets) {
        partitions.add_partition_offset(&args.topic, partition, Offset::Offset(offset)).unwrap();
    }
    consumer.assign(&partitions).unwrap();
    let mut points = 0;
    while points < args.points {
        let request = Request::decode(consumer.poll(PATIENCE).unwrap().unwrap().payload().unwrap()).unwrap();
        let metrics =
            request.resource_metrics.iter().flat_map(|one| &one.scope_metrics).flat_map(|one| &one.metrics);
        for metric in metrics {
            let numbers = metric.gauge.iter().chain(&metric.sum).map(|data| data.data_points.len());
            let histograms = metric.histogram.iter().map(|data| 2 * data.data_points.len());
            points += numbers.chain(histograms).sum::<usize>() as u64;
        }
    }
    println!("{}", usage::own_cpu_seconds() * 1e6 / points as f64);
}
