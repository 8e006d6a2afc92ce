//! `sast receive`: remote write or OTLP over HTTP, onto the input topic.

use super::failure::Failure;
use super::settings::{DeploymentFlags, SettingsFlags};
use super::signals;
use crate::receiver::{Receiver, Tls};

/// Take Prometheus's remote write, or OTLP over HTTP, and put it on the input topic
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sast receive --input metrics --set input.format=prometheus   at http://127.0.0.1:9201/api/v1/write
  sast receive --input metrics --set input.format=otlp         at http://127.0.0.1:9201/v1/metrics
  sast receive --config sast.toml --set receive.listen=0.0.0.0:9201 --set 'receive.token=${file:token}'

It answers with success only once Kafka has acknowledged. It creates the topic if that is missing.")]
pub struct Args {
    #[command(flatten)]
    deployment: DeploymentFlags,
}

pub fn run(args: &Args, sources: &SettingsFlags) -> Result<(), Failure> {
    let settings = sources.load(&args.deployment)?;
    let address = settings.receive.address().map_err(Failure::Usage)?;
    let tls = Tls::new(&settings.receive).map_err(Failure::Usage)?;
    let receiver = Receiver::new(settings, signals::stop_flag()?).map_err(Failure::Usage)?;
    Ok(receiver.run(address, tls)?)
}
