//! `sast check`: says whether the operator would run, and how it would read the input. It changes nothing.

use std::io::{self, Write};

use super::failure::Failure;
use super::logging;
use super::settings::{DeploymentFlags, SettingsFlags};
use crate::format::{self, Decoder};
use crate::kafka::Cluster;
use crate::kafka::check::{self, Finding};
use crate::paging;
use crate::settings::{Layers, Settings};

/// Check the settings, the brokers, the topics, the registry and Alertmanager, and show the input as it would be read
#[derive(clap::Args)]
#[command(after_help = "Examples:
  sast check --offline --config sast.toml
  sast check --brokers kafka:9092 --input metrics --set input.fields.value=reading

Give it the arguments that `sast run` will get. It creates and changes nothing.")]
pub struct Args {
    #[command(flatten)]
    deployment: DeploymentFlags,
    /// Check only the settings, and connect to nothing
    #[arg(long)]
    offline: bool,
}

pub fn run(args: &Args, sources: &SettingsFlags) -> Result<(), Failure> {
    let layers = sources.layers(Layers::default(), &args.deployment)?;
    let settings = layers.build()?;
    logging::start(&settings);
    check::clients(&settings.kafka).map_err(|fault| Failure::Usage(printable(&fault.to_string())))?;
    Decoder::new(&settings).map_err(Failure::Usage)?;
    writeln!(io::stdout(), "{}", layers.effective_toml()?)?;
    let mut report = CheckReport::default();
    report.add([Finding::Fine("the settings are valid".into())])?;
    if !args.offline {
        check_services(&settings, &mut report)?;
    }
    if report.failures.is_empty() { Ok(()) } else { Err(Failure::Failed(report.failures.join("\nerror: "))) }
}

fn check_services(settings: &Settings, report: &mut CheckReport) -> io::Result<()> {
    let mut cluster = Cluster::connect(&settings.kafka);
    match &mut cluster {
        Ok(cluster) => {
            report.add([Finding::Fine(format!(
                "the brokers at {} answer, and accept us",
                settings.kafka.brokers
            ))])?;
            report.add(check::topics(cluster, settings))?;
        }
        Err(fault) => report.add([Finding::Failed(fault.to_string())])?,
    }
    report.add(
        format::check_registry(settings)
            .map_or_else(|why| Some(Finding::Failed(why)), |fine| fine.map(Finding::Fine)),
    )?;
    report.add(
        paging::check(settings).into_iter().map(|found| found.map_or_else(Finding::Failed, Finding::Fine)),
    )?;
    let Ok(cluster) = cluster else { return Ok(()) };
    report.add(
        check::sample(&cluster, settings).unwrap_or_else(|fault| vec![Finding::Failed(fault.to_string())]),
    )
}

/// Prints findings and collects the failures. Findings are TOML comments, so that the whole output is a settings file.
#[derive(Default)]
struct CheckReport {
    failures: Vec<String>,
}

impl CheckReport {
    fn add(&mut self, findings: impl IntoIterator<Item = Finding>) -> io::Result<()> {
        for finding in findings {
            match finding {
                Finding::Fine(text) => writeln!(io::stdout(), "# ok: {}", printable(&text))?,
                Finding::Doubtful(text) => writeln!(io::stdout(), "# warning: {}", printable(&text))?,
                Finding::Failed(text) if self.failures.contains(&printable(&text)) => {}
                Finding::Failed(text) => self.failures.push(printable(&text)),
            }
        }
        Ok(())
    }
}

/// Escapes what a terminal would obey: control characters, and those that turn the direction of text.
fn printable(text: &str) -> String {
    let is_obeyed =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars().map(|c| if is_obeyed(c) { c.escape_default().to_string() } else { c.to_string() }).collect()
}
