//! `sast generate`: seeded events with their truth. The same arguments give the same bytes.

use std::io::{self, BufWriter, IsTerminal, Write};
use std::time::{Duration, Instant};

use super::failure::{Failure, note};
use super::progress;
use super::settings::{DeploymentFlags, SettingsFlags};
use crate::kafka::{Cluster, PlainWriter};
use crate::study::generator::{EvidenceKind, Generator, Recipe, Workload};
use crate::study::metrics::series;
use crate::study::pattern::{PERIOD, Pattern};
use crate::study::system::{System, SystemShape};

/// A key and a value.
type GeneratedRecord = (String, Vec<u8>);

/// Make seeded events, with their truth in labels.truth
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sast generate --pattern sine --mu 2.5 > events.jsonl
  sast generate --pattern metrics --keys 30 | sast replay - --set output.emit=incidents
  sast generate --pattern fleet --keys 1000 --events 200000 --topic hypotheses --brokers kafka:9092")]
pub struct Args {
    /// How signals come and go
    #[arg(long, value_enum, default_value = "fleet")]
    pattern: PatternName,
    /// What each event carries [default: z]
    #[arg(long, value_enum)]
    evidence: Option<KindName>,
    /// The number of keys, or for services of hosts [default: 100 for a fleet, 32 for services, else 1]
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
    keys: Option<u64>,
    /// The number of events, over all keys. For services, each is one scrape of one host [default: 5000 for each key]
    #[arg(long)]
    events: Option<u64>,
    /// The mean z-value of a signal [default: 3]
    #[arg(long, allow_negative_numbers = true)]
    mu: Option<f64>,
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Events a second [default: as fast as can be]
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
    rate: Option<u64>,
    /// Write to this topic instead of standard output
    #[arg(long)]
    topic: Option<String>,
    /// The topic's partitions, if it has to be created
    #[arg(long, default_value_t = 6, requires = "topic", value_parser = clap::value_parser!(i32).range(1..))]
    partitions: i32,
    /// Bootstrap brokers, with commas between them [default: localhost:9092]
    #[arg(long, value_name = "HOST:PORT", requires = "topic")]
    brokers: Option<String>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum PatternName {
    /// Quiet keys, a few of which have a burst of signals now and then
    Fleet,
    /// A fleet of raw latencies, counts and loads, five minutes apart, with seasons and incidents
    Metrics,
    /// Services that call each other, on hosts, with deploys and faults. These are Graphite lines, with no truth
    Services,
    /// The paper's: 1% signals, with four blocks of 60% and 80%
    Block,
    /// The paper's: 5% signals
    Constant,
    /// The paper's: from none to 50%
    Linear,
    /// The paper's: a wave between none and 50%
    Sine,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum KindName {
    Z,
    P,
    Clfdr,
}

/// 2026-01-01T00:00:00Z. A fixed start makes the same seed give the same bytes.
pub const START: i64 = 1_767_225_600_000;

pub fn run(args: &Args, sources: &SettingsFlags) -> Result<(), Failure> {
    let settings =
        sources.load(&DeploymentFlags { brokers: args.brokers.clone(), ..DeploymentFlags::default() })?;
    let (count, events) = args.records()?;
    let events = events.take(count as usize);
    let Some(topic) = &args.topic else {
        let mut out = BufWriter::new(io::stdout().lock());
        let bar = if io::stdout().is_terminal() {
            indicatif::ProgressBar::hidden()
        } else {
            progress::bar(count, "generating")
        };
        emit(bar.wrap_iter(events), args.rate, |_, json| {
            out.write_all(json)?;
            out.write_all(b"\n")?;
            if args.rate.is_some() {
                out.flush()?;
            }
            Ok(())
        })?;
        return Ok(out.flush()?);
    };
    let writer =
        PlainWriter::open(&Cluster::connect(&settings.kafka)?, &settings.kafka, topic, args.partitions)?;
    emit(progress::bar(count, "generating").wrap_iter(events), args.rate, |key, json| {
        Ok(writer.send(key, json)?)
    })?;
    writer.flush()?;
    note(format_args!("wrote {count} events to {topic}"));
    Ok(())
}

/// Hands each event's key and value to `send`, at most `rate` a second.
fn emit(
    events: impl Iterator<Item = GeneratedRecord>,
    rate: Option<u64>,
    mut send: impl FnMut(&str, &[u8]) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let started = Instant::now();
    for (sent, (key, value)) in events.enumerate() {
        if let Some(rate) = rate {
            std::thread::sleep(
                Duration::from_secs_f64(sent as f64 / rate as f64).saturating_sub(started.elapsed()),
            );
        }
        send(&key, &value)?;
    }
    Ok(())
}

impl Args {
    /// The number of records that are wanted, and an endless run of them.
    fn records(&self) -> Result<(u64, Box<dyn Iterator<Item = GeneratedRecord>>), Failure> {
        let Some(recipe) = self.recipe()? else {
            let hosts = self.keys.unwrap_or(32).min(100_000);
            let (services, step) = (hosts.div_ceil(4) as usize, 30_000);
            let shape =
                SystemShape { services, hosts: hosts as usize, start: START, step, faults_a_day: 10.0 };
            let mut system = System::new(shape, self.seed);
            let scrapes = std::iter::repeat_with(move || {
                let mut records = Vec::new();
                system.scrape(|host, lines| records.push((host.into(), lines.trim_end().into())));
                records
            });
            return Ok((self.events.unwrap_or(hosts * PERIOD), Box::new(scrapes.flatten())));
        };
        let count = self.events.unwrap_or(recipe.keys.saturating_mul(PERIOD));
        let records = Generator::new(recipe).map(|event| {
            let mut json = Vec::new();
            event.write_json(&mut json);
            (event.key, json)
        });
        Ok((count, Box::new(records)))
    }

    /// What to generate. `None` for the pattern `services`, which has its own simulation.
    fn recipe(&self) -> Result<Option<Recipe>, Failure> {
        let mu = self.mu.unwrap_or(3.0);
        if !(-100.0..=100.0).contains(&mu) {
            return Err(Failure::Usage("--mu must be from -100 to 100".into()));
        }
        let scenario = match self.pattern {
            PatternName::Fleet => Workload::Fleet,
            PatternName::Metrics | PatternName::Services if self.mu.is_some() || self.evidence.is_some() => {
                return Err(Failure::Usage(
                    "--pattern metrics and services make raw values, so they take no --mu or --evidence"
                        .into(),
                ));
            }
            PatternName::Services => return Ok(None),
            PatternName::Metrics => Workload::Metrics,
            PatternName::Block => Workload::Paper(Pattern::Block),
            PatternName::Constant => Workload::Paper(Pattern::Constant),
            PatternName::Linear => Workload::Paper(Pattern::Linear),
            PatternName::Sine => Workload::Paper(Pattern::Sine),
        };
        let kind = match self.evidence.unwrap_or(KindName::Z) {
            KindName::Z => EvidenceKind::Z,
            KindName::P => EvidenceKind::P,
            KindName::Clfdr => EvidenceKind::Clfdr,
        };
        let keys = self.keys.unwrap_or(if matches!(scenario, Workload::Paper(_)) { 1 } else { 100 });
        let interval = if scenario == Workload::Metrics { series::INTERVAL } else { 60_000 };
        Ok(Some(Recipe { scenario, kind, keys, mu, seed: self.seed, start: START, interval }))
    }
}
