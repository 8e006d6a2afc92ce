//! `sast import`: warms a new or stopped deployment from a file or from Prometheus.

use std::io::{self, Write};
use std::ops::Range;

use super::failure::{Failure, note};
use super::progress::Passage;
use super::settings::{DeploymentFlags, SettingsFlags};
use super::source::{HistoryFlags, Opened};
use crate::history::Stretch;
use crate::kafka::Cluster;
use crate::kafka::import::{self, ImportOutcome, ImportTally};
use crate::settings::Layers;
use crate::time::MINUTE;
use crate::wording::{clock_time, length};

/// The longest gap between the history and the live stream that brings no warning.
const GAP: i64 = 10 * MINUTE;

/// Warm a new or stopped deployment from a file or from Prometheus. It pages nobody
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sast import --prometheus http://localhost:9090 --since 14d --config sast.toml
  sast import history.csv --config sast.toml

Give it the settings that the operator has. Let the live stream reach the topic first: the import then ends
just where that begins. After a failure, run it again.")]
pub struct Args {
    #[command(flatten)]
    source: HistoryFlags,
    #[command(flatten)]
    deployment: DeploymentFlags,
}

impl import::ImportProgress for Option<Passage> {
    fn begin(&mut self, span: Range<i64>) {
        *self = Some(Passage::new(span));
    }

    fn taught(&mut self, stretch: &Stretch) {
        self.iter_mut().for_each(|passage| passage.reach(stretch.reached, stretch.len()));
    }
}

pub fn run(args: &Args, sources: &SettingsFlags) -> Result<(), Failure> {
    let mut layers = sources.layers(Layers::default(), &args.deployment)?;
    args.source.apply_to(&mut layers)?;
    let mut settings = SettingsFlags::start(&layers)?;
    // A transaction holds all the keys of a partition.
    let timeout = settings.kafka.transaction_timeout().as_millis().max(60_000).to_string();
    settings.kafka.properties.insert("transaction.timeout.ms".into(), toml::Value::from(timeout).into());
    let cluster = Cluster::connect(&settings.kafka)?;
    import::await_stop(&cluster, &settings.kafka.group)?;
    let Opened { history, name, tally } = args.source.open(&settings)?;
    let (begins, mut passage) = (history.span().start, None);
    let outcome = import::run(&cluster, &settings, history, &mut passage)?;
    drop(passage);
    if outcome.last.is_none() && outcome.resumed.is_none() {
        let Some(seam) = outcome.seam.filter(|&seam| seam <= begins) else {
            return tally.fail_if_malformed().and(Err(args.source.is_empty(&name)));
        };
        writeln!(
            io::stdout(),
            "Nothing needs importing: the topic holds all since {}, for `sast run` to decide.",
            clock_time(seam)
        )?;
        return tally.fail_if_malformed();
    }
    warn(&outcome);
    tell(&outcome, &mut io::stdout())?;
    match &outcome.record.first_refusal {
        Some(first) => Err(Failure::Failed(format!(
            "{} sample(s) were refused; the first because {first}",
            outcome.record.refused
        ))),
        None => tally.fail_if_malformed(),
    }
}

fn warn(outcome: &ImportOutcome) {
    for ((indicator, miss), count) in &outcome.record.misses {
        note(format_args!("warning: {} ({count} samples)", miss.explain(indicator)));
    }
    if let Some((live, past)) = &outcome.misfit {
        let past = past.as_ref().map_or("none of that name".into(), |key| format!("{key:?}"));
        note(format_args!(
            "warning: most live series are not in the history, so they are not warmed. The topic has {live:?}, and the history \
             {past}. If labels differ, leave them out with input.drop_labels"
        ));
    }
    if let Some(gap) = outcome.seam.zip(outcome.last).map(|(seam, last)| seam - last).filter(|&gap| gap > GAP)
    {
        note(format_args!("warning: the history ends {} before the live stream begins", length(gap)));
    }
}

fn tell(outcome: &ImportOutcome, out: &mut impl Write) -> io::Result<()> {
    let ImportOutcome {
        record: ImportTally { learned, known, .. }, keys, warming_keys, relearned_keys, ..
    } = outcome;
    if let Some(time) = outcome.resumed {
        writeln!(out, "An earlier import had read up to {}.", clock_time(time))?;
    }
    writeln!(out, "Learned {learned} samples; {known} more were known already.")?;
    if *relearned_keys > 0 {
        writeln!(out, "{relearned_keys} keys were much younger than the history, and began again from it.")?;
    }
    writeln!(out, "The deployment has {keys} keys, of which {warming_keys} are still warming up.")?;
    match outcome.seam {
        Some(seam) => writeln!(out, "The live stream takes over at {}. Start `sast run`.", clock_time(seam)),
        None => writeln!(
            out,
            "No live event waits in the topic. If the stream begins later than the history ends, import again before `sast run`."
        ),
    }
}
