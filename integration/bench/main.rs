//! Benchmarks of the operator on real Apache Kafka. `integration/benchmark` starts the broker.

mod avro_event;
mod backtest;
mod churn;
mod cost;
mod decode;
mod faults;
mod fleet;
mod floor;
mod forest;
mod host;
mod indicators;
mod input;
mod latency;
mod memory;
mod otlp;
mod page;
mod problems;
mod series;
mod subject;
#[path = "../kafka/support/mod.rs"]
#[expect(dead_code, reason = "the tests use the rest")]
mod support;
mod usage;

use clap::{Parser, Subcommand};

#[derive(Parser)]
#[command(name = "integration/benchmark")]
struct Cli {
    #[command(subcommand)]
    benchmark: Benchmark,
    /// Cargo adds this
    #[arg(long, global = true, hide = true)]
    bench: bool,
}

#[derive(Subcommand)]
enum Benchmark {
    /// A deployment's raw series in OTLP: CPU, memory and restore, against a bare decoder and Random Cut Forest
    Series(series::Args),
    /// The memory of a key after nine days, if it moves and if it never does
    Memory(memory::Args),
    /// One large indicator: the CPU of a point that only feeds it, and the memory of a member
    Indicators(indicators::Args),
    /// The CPU that problems add, and the time from a point to its alert
    Problems(problems::Args),
    /// The time of the front page's requests in a storm, and the throughput that open pages take
    Page(page::Args),
    /// A backtest of a file and of a real Prometheus: time and memory, at ten times the series and the days
    Backtest(backtest::Args),
    /// Memory while half of the series are evicted
    Churn(churn::Args),
    /// z-values: CPU and memory, against a plain transactional copy and Kafka Streams
    Cost(cost::Args),
    /// From produce to committed decision at 10,000 events a second, and CPU when idle
    Latency,
    /// Takeover times, and memory with the output blocked or the input hostile
    Faults,
    #[command(hide = true)]
    Floor(floor::Args),
    #[command(hide = true)]
    Decode(decode::Args),
}

fn main() {
    match Cli::parse().benchmark {
        Benchmark::Series(args) => series::run(&args),
        Benchmark::Decode(args) => decode::run(&args),
        Benchmark::Memory(args) => memory::run(&args),
        Benchmark::Indicators(args) => indicators::run(&args),
        Benchmark::Problems(args) => problems::run(&args),
        Benchmark::Page(args) => page::run(&args),
        Benchmark::Backtest(args) => backtest::run(&args),
        Benchmark::Churn(args) => churn::run(&args),
        Benchmark::Cost(args) => cost::run(&args),
        Benchmark::Latency => latency::run(),
        Benchmark::Faults => faults::run(),
        Benchmark::Floor(args) => floor::run(&args),
    }
}
