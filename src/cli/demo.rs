//! `sast demo`: a simulated system's metrics go through the real operator, and its pages are held against what was planted.

use std::io::{self, Write};
use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use super::failure::{Failure, note};
use super::generate::START;
use super::settings::{DeploymentFlags, SettingsFlags};
use super::{progress, run, signals};
use crate::kafka::{Cluster, Operator, PlainReader, PlainWriter, StandIn, Until};
use crate::settings::{Layers, PROBLEMS_OFF, Settings};
use crate::study::system::{self, PagedProblem, PagingScore, System, SystemShape};
use crate::time::MINUTE;
use crate::web::{self, Board};

/// The hours of data that are in the topic before the operator starts.
const HOURS: u64 = 36;
const SHAPE: SystemShape =
    SystemShape { services: 8, hosts: 32, start: START, step: MINUTE, faults_a_day: 10.0 };
/// The pause between rounds. In a round, each host reports once.
const ROUND_PAUSE: Duration = Duration::from_millis(100);
/// The input's partitions. The stand-in broker keeps 5 MiB of each, and with this many nothing is
/// dropped before it is read.
const PARTITIONS: i32 = 16;
const MAX_ROUNDS_AHEAD: u64 = 50;
const SHOWN_PAGES: usize = 3;
/// The settings that the user cannot change, since the demo writes the input and reads the output itself.
const TOPICS: &str = "input = { topic = 'metrics', format = 'graphite', start = 'earliest' }
output = { emit = 'incidents', problems = 'problems' }
problem.by = ['service']";

/// Run a simulated fleet's metrics through the real operator, with no set-up
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sast demo
  sast demo --serve
  sast demo --set test.alpha=0.01")]
pub struct Args {
    /// Keep going until Ctrl-C, with the live page up
    #[arg(long)]
    serve: bool,
    /// The same seed gives the same fleet
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

/// The simulated system, and the producer of its metrics.
struct DemoFleet {
    system: System,
    writer: PlainWriter,
    points: u64,
    /// The points of the last round.
    last_round: u64,
}

pub fn run(args: &Args, sources: &SettingsFlags) -> Result<(), Failure> {
    let mut base = Layers::default();
    base.add_toml(&format!("{}\nindicators.step = '1m'\nlog.level = 'warn'", system::SETTINGS))?;
    let mut settings = sources.load_over(base, &DeploymentFlags::default())?;
    if settings.problems.is_none() {
        return Err(Failure::Usage(format!("the demo shows problems, but {PROBLEMS_OFF}")));
    }
    let Settings { mut input, output, .. } = Settings::from_toml(TOPICS)?;
    input.indicators = Arc::clone(&settings.indicators);
    (settings.input, settings.output) = (input, output);
    let stopping = signals::stop_flag()?;
    let served = args.serve.then(|| serve(&mut settings)).transpose()?;
    let board = served.as_ref().map_or_else(|| Board::new(&settings), |served| Arc::clone(&served.board));
    let broker = StandIn::start(&mut settings, PARTITIONS)?;
    note("The broker here is a stand-in: librdkafka's in-process cluster. The operator is the real one.");
    let cluster = broker.connect(&settings)?;
    let writer = PlainWriter::open(&cluster, &settings.kafka, &settings.input.topic, PARTITIONS)?;
    let mut fleet = DemoFleet { system: System::new(SHAPE, args.seed), writer, points: 0, last_round: 0 };
    fleet.send(60 * HOURS)?;

    let onlooker = served.map(|served| served as _);
    let operator =
        Operator::prepare(settings.clone(), broker.connect(&settings)?, Arc::clone(&stopping), onlooker)?;
    let until = if args.serve { Until::Stopped } else { Until::CaughtUp };
    thread::scope(|scope| {
        let running = scope.spawn(|| operator.run(until, None, || Box::new(board.observer())));
        let fed = fleet.attend(&board, args.serve, || running.is_finished());
        stopping.store(true, Relaxed);
        running.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        fed
    })?;
    if args.serve {
        return Ok(());
    }
    fleet.report(board.status(Instant::now()).fleet.incidents, &read_pages(&cluster, &settings)?)?;
    note("\nTo watch it live: sast demo --serve");
    Ok(())
}

fn serve(settings: &mut Settings) -> Result<Arc<web::Deployment>, Failure> {
    let mut served = run::serve(settings)?;
    if served.is_none() && settings.http == Default::default() {
        settings.http.listen = "127.0.0.1:0".into();
        served = run::serve(settings)?;
    }
    let served =
        served.ok_or_else(|| Failure::Usage("--serve needs a port, but http.listen is off".into()))?;
    note(format_args!(
        "Open http://{}/ to watch. The fleet's clock runs fast. Ctrl-C stops it.",
        served.address
    ));
    Ok(served.deployment)
}

impl DemoFleet {
    fn send(&mut self, rounds: u64) -> Result<(), Failure> {
        for _ in 0..rounds {
            let (mut sent, mut points) = (Ok(()), 0);
            self.system.scrape(|host, lines| {
                points += lines.lines().count() as u64;
                sent = sent.clone().and_then(|()| self.writer.send(host, lines.as_bytes()));
            });
            sent?;
            (self.points, self.last_round) = (self.points + points, points);
        }
        Ok(self.writer.flush()?)
    }

    /// Shows how far the operator is through the first rounds, and if `endless` then keeps it fed.
    fn attend(&mut self, board: &Board, endless: bool, has_ended: impl Fn() -> bool) -> Result<(), Failure> {
        let (backlog, bar) = (self.points, progress::bar(self.points, "deciding"));
        while !has_ended() {
            thread::sleep(ROUND_PAUSE);
            // Indicators add points of their own, which makes this a little too high.
            let decided = board.records();
            if decided < backlog {
                bar.set_position(decided);
                continue;
            }
            bar.finish_and_clear();
            if endless && self.points < decided + MAX_ROUNDS_AHEAD * self.last_round {
                self.send(1)?;
            }
        }
        Ok(())
    }

    fn report(&self, incidents: u64, records: &[PagedProblem]) -> io::Result<()> {
        let (SystemShape { services, hosts, .. }, mut out) = (SHAPE, io::stdout());
        let (PagingScore { faults, found, repeats, false_pages, causes, .. }, pages) =
            self.system.score(records);
        writeln!(
            out,
            "{services} services on {hosts} hosts sent {} points in {HOURS} hours. The last pages:",
            self.points
        )?;
        for (page, is_true) in &pages[pages.len().saturating_sub(SHOWN_PAGES)..] {
            writeln!(out, "  {} ({})", page.summary, if *is_true { "planted" } else { "false" })?;
        }
        writeln!(out, "\n{faults} faults were planted.")?;
        writeln!(
            out,
            "sast found {found}, and named the cause of {causes}. Other pages: {false_pages} false, {repeats} repeated."
        )?;
        writeln!(out, "A page for each series that went wrong would have made {incidents}.")
    }
}

fn read_pages(cluster: &Cluster, settings: &Settings) -> Result<Vec<PagedProblem>, Failure> {
    let (mut pages, topic) = (Vec::new(), settings.problem_topic().expect("the demo's settings name one"));
    PlainReader::open(cluster, &settings.kafka, topic, None)?.for_each(|record, _| {
        pages.extend(serde_json::from_slice(record.value.unwrap_or_default()).ok());
        ControlFlow::Continue(())
    })?;
    Ok(pages)
}
