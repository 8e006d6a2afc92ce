//! `sast inspect`: prints stored state, unnoticed by a running operator.

use std::io::{self, BufWriter, Write};

use serde::Serialize;

use super::failure::{Failure, note};
use super::settings::{DeploymentFlags, SettingsFlags};
use crate::engine::KeyStanding;
use crate::engine::problems::Turn;
use crate::engine::state::Partition;
use crate::format::problem::ProblemRecord;
use crate::kafka::{self, Cluster};
use crate::observer::{Role, TaskId};

/// Show the stored state of all keys or one, as JSON Lines, without disturbing the operator
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sast inspect --group sast
  sast inspect web-17/latency
  sast inspect --problems")]
pub struct Args {
    /// Show only this key
    key: Option<String>,
    /// Show the open problems instead, as they stand now
    #[arg(long, conflicts_with = "key")]
    problems: bool,
    #[command(flatten)]
    deployment: DeploymentFlags,
}

#[derive(Serialize)]
struct KeyLine<'a> {
    key: &'a str,
    partition: i32,
    seq: u64,
    ledger: u64,
    last_seen: i64,
    procedure: &'a str,
    alpha: f64,
    barrier: Option<f64>,
    capacity: Option<f64>,
    discoveries: Option<u64>,
    estimated_fdr: Option<f64>,
    null_misfits: bool,
}

pub fn run(args: &Args, sources: &SettingsFlags) -> Result<(), Failure> {
    let settings = sources.load(&args.deployment)?;
    if args.problems && settings.problems.is_none() {
        return Err(Failure::problems_are_off());
    }
    let (mut out, mut found) = (BufWriter::new(io::stdout().lock()), false);
    let is_wanted = |role| if role == Role::Join { args.key.is_none() } else { !args.problems };
    kafka::inspect(
        &Cluster::connect(&settings.kafka)?,
        &settings,
        is_wanted,
        |TaskId { role, partition }, state| {
            if role == Role::Join {
                return show_problems(state, args.problems.then_some(&mut out));
            }
            for standing in
                state.engine.standings().filter(|one| args.key.as_ref().is_none_or(|key| one.key == key))
            {
                serde_json::to_writer(&mut out, &KeyLine::of(&standing, partition))
                    .map_err(io::Error::from)?;
                out.write_all(b"\n")?;
                found = true;
            }
            out.flush()?;
            if args.key.is_none() {
                let (topic, keys) = (&state.binding.topic, state.engine.key_count());
                let indicators = match state.engine.indicator_size() {
                    (0, _) => String::new(),
                    (groups, members) => format!(", {groups} groups of indicators with {members} members"),
                };
                note(format_args!(
                    "{topic}[{partition}]: {keys} keys, next offset {}{indicators}",
                    state.position.next_offset
                ));
            }
            Ok::<_, Failure>(())
        },
    )?;
    match &args.key {
        Some(key) if !found => Err(Failure::Failed(format!(
            "there is no state for key {key:?}; with no key, this command lists them all"
        ))),
        _ => Ok(()),
    }
}

fn show_problems(state: &Partition, out: Option<&mut impl Write>) -> Result<(), Failure> {
    if let Some(out) = out {
        for record in
            state.joiner.open_problems().filter_map(|problem| ProblemRecord::of(Turn::Open, problem))
        {
            serde_json::to_writer(&mut *out, &record).map_err(io::Error::from)?;
            out.write_all(b"\n")?;
        }
        out.flush()?;
    }
    let (open, (ledgers, entities, clues)) = (state.joiner.open_problems().len(), state.joiner.size());
    note(format_args!(
        "{}[0]: {open} open problems, {ledgers} ledgers, {entities} entities, {clues} clues waiting, next offset {}",
        state.binding.topic, state.position.next_offset
    ));
    Ok(())
}

impl<'a> KeyLine<'a> {
    fn of(standing: &KeyStanding<'a>, partition: i32) -> Self {
        let KeyStanding { key, ledger, last_seen, verdict, plan, .. } = *standing;
        Self {
            key,
            partition,
            seq: verdict.seq,
            ledger,
            last_seen,
            procedure: verdict.procedure,
            alpha: plan.profile.test.alpha,
            barrier: verdict.barrier,
            capacity: verdict.capacity,
            discoveries: verdict.discoveries,
            estimated_fdr: verdict.estimated_fdr,
            null_misfits: verdict.null_misfits,
        }
    }
}
