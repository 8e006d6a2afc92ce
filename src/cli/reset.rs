//! `sast reset`: shows a change to stored state, and makes it only with `--execute`.

use std::io::{self, Write};

use super::failure::{Failure, note};
use super::settings::{DeploymentFlags, SettingsFlags};
use crate::kafka::{Cluster, Reset};
use crate::settings::Start;

/// Forget one key or all state, or move the position, of a stopped deployment
#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("change").required(true).multiple(true))]
#[command(after_help = "Examples:
  sast reset --key web-17/latency            show what would be done
  sast reset --key web-17/latency --execute
  sast reset --all --to latest --execute
  sast reset --accept-gap --execute

Give it the settings that the operator has. It refuses while an instance is running.")]
pub struct Args {
    #[command(flatten)]
    deployment: DeploymentFlags,
    /// Forget this key; repeatable. It comes back with seq 1 and a new ledger
    #[arg(long, group = "change", conflicts_with = "all")]
    key: Vec<String>,
    /// Forget all keys and problems, even if the state is damaged or gone
    #[arg(long, group = "change")]
    all: bool,
    /// Close all problems and empty their ledgers, even if that state is damaged or gone. Keys keep theirs
    #[arg(long, group = "change")]
    problems: bool,
    /// Move the position in the input: earliest, latest or a time
    #[arg(long, group = "change", value_name = "POSITION", value_parser = |text: &str| Start::try_from(text.to_owned()))]
    to: Option<Start>,
    /// Go on although the input or the state topic has lost records
    #[arg(long, group = "change")]
    accept_gap: bool,
    /// Go on with the partitions that the input has now
    #[arg(long, group = "change")]
    accept_partitions: bool,
    /// Go on into the output topic given, which is not the one written so far
    #[arg(long, group = "change")]
    accept_output: bool,
    /// Give the state to the group given, which is not the one that wrote it
    #[arg(long, group = "change")]
    accept_group: bool,
    /// Do it, rather than only show the plan
    #[arg(long)]
    execute: bool,
}

pub fn run(args: &Args, sources: &SettingsFlags) -> Result<(), Failure> {
    let settings = sources.load(&args.deployment)?;
    if args.problems && settings.problems.is_none() {
        return Err(Failure::problems_are_off());
    }
    let cluster = Cluster::connect(&settings.kafka)?;
    let reset = Reset {
        forget_keys: args.key.clone(),
        forget_all: args.all,
        forget_problems: args.problems,
        move_to: args.to,
        accept_gap: args.accept_gap,
        accept_partitions: args.accept_partitions,
        accept_output: args.accept_output,
        accept_group: args.accept_group,
    };
    let steps = reset.plan(&cluster, &settings)?;
    if steps.is_empty() {
        note("Nothing needs to change.");
        return Ok(());
    }
    // Before printing, so that a closed pipe cannot end the command with the work undone.
    let steps = if args.execute { reset.execute(&cluster, &settings)? } else { steps };
    steps.iter().try_for_each(|step| writeln!(io::stdout(), "{step}"))?;
    note(if args.execute {
        "Done."
    } else {
        "This is the plan. Nothing has changed; add --execute to carry it out."
    });
    Ok(())
}
