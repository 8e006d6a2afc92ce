//! `sast run`: the operator, with its page and its pager.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;

use super::failure::Failure;
use super::settings::{DeploymentFlags, SettingsFlags};
use super::signals;
use crate::kafka::{Cluster, Operator, Until};
use crate::observer::Both;
use crate::paging::Pager;
use crate::settings::{HttpSettings, Settings};
use crate::web;

/// Run the operator: events from one topic, decisions to another, exactly once
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sast run --brokers kafka:9092 --input hypotheses --output decisions --group sast
  sast run --input metrics --set input.fields.key=host,name --set input.fields.value=reading

Read the decisions with isolation.level=read_committed.")]
pub struct Args {
    #[command(flatten)]
    deployment: DeploymentFlags,
    /// Stop once all input present at the start is decided and committed
    #[arg(long)]
    until_caught_up: bool,
}

/// The metrics, the probes and the page, being served.
pub struct Served {
    pub deployment: Arc<web::Deployment>,
    pub address: SocketAddr,
}

pub fn run(args: &Args, sources: &SettingsFlags) -> Result<(), Failure> {
    let settings = sources.load(&args.deployment)?;
    let stopping = signals::stop_flag()?;
    // Before Kafka is asked anything, so that the probes answer while the instance connects.
    let served = serve(&settings)?;
    let pager =
        Pager::start(&settings, served.as_ref().map(|served| served.address)).map_err(Failure::Usage)?;
    served
        .iter()
        .zip(&pager)
        .for_each(|(served, pager)| served.deployment.board.show_pager(Arc::clone(pager)));
    let cluster = Cluster::connect(&settings.kafka)?;
    let until = if args.until_caught_up { Until::CaughtUp } else { Until::Stopped };
    let observer = || {
        Box::new(Both(
            served.as_ref().map(|served| served.deployment.board.observer()),
            pager.as_ref().map(Pager::observer),
        )) as _
    };
    let backlog = pager.clone().map(|pager| pager as _);
    let onlooker = served.as_ref().map(|served| Arc::clone(&served.deployment) as _);
    let outcome = Operator::prepare(settings, cluster, stopping, onlooker)?.run(until, backlog, observer);
    pager.inspect(|pager| pager.finish());
    Ok(outcome?)
}

/// Starts the HTTP server. `None` if `http.listen` is off, or is the default and taken, as by a second instance on the
/// host.
pub fn serve(settings: &Settings) -> Result<Option<Served>, Failure> {
    let Some(wanted) = settings.http.address().map_err(Failure::Usage)? else { return Ok(None) };
    match web::serve(wanted, settings) {
        Ok((deployment, address)) => {
            tracing::info!("the page, metrics and probes are at http://{address}/");
            Ok(Some(Served { deployment, address }))
        }
        Err(error)
            if error.kind() == ErrorKind::AddrInUse
                && settings.http.listen == HttpSettings::default().listen =>
        {
            tracing::warn!(
                "{wanted} is taken, so this instance has no page, metrics or probes; set http.listen"
            );
            Ok(None)
        }
        Err(error) => Err(Failure::Failed(format!("cannot listen on {wanted} (http.listen): {error}"))),
    }
}
