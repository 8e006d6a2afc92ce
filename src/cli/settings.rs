//! Gathers the settings from the file, the environment and the flags.

use std::path::PathBuf;

use super::failure::Failure;
use super::logging;
use crate::format::file::read_text;
use crate::kafka::check;
use crate::settings::{Layers, Settings};

#[derive(clap::Args)]
#[command(next_help_heading = "Settings")]
pub struct SettingsFlags {
    /// A TOML file of settings
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// One setting, as in test.alpha=0.01; repeatable. It wins over the file and SAST_TEST__ALPHA
    #[arg(long, global = true, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

/// The flags that name a deployment.
#[derive(clap::Args, Default)]
pub struct DeploymentFlags {
    /// Bootstrap brokers, with commas between them [default: localhost:9092]
    #[arg(long, value_name = "HOST:PORT")]
    pub brokers: Option<String>,
    /// The topic of events [default: hypotheses]
    #[arg(long, value_name = "TOPIC")]
    pub input: Option<String>,
    /// The topic of decisions [default: decisions]
    #[arg(long, value_name = "TOPIC")]
    pub output: Option<String>,
    /// The consumer group, which also names the state and dead-letter topics [default: sast]
    #[arg(long)]
    pub group: Option<String>,
}

impl SettingsFlags {
    /// Builds the settings, and starts logging as they say.
    pub fn load(&self, deployment: &DeploymentFlags) -> Result<Settings, Failure> {
        self.load_over(Layers::default(), deployment)
    }

    /// As `load`, for a command that has some defaults of its own.
    pub fn load_over(&self, defaults: Layers, deployment: &DeploymentFlags) -> Result<Settings, Failure> {
        Self::start(&self.layers(defaults, deployment)?)
    }

    /// The last step of `load`, for a command that has more to add to the layers.
    pub fn start(layers: &Layers) -> Result<Settings, Failure> {
        let settings = layers.build()?;
        if !settings.kafka.properties.is_empty() {
            check::properties(&settings.kafka).map_err(|fault| Failure::Usage(fault.to_string()))?;
        }
        logging::start(&settings);
        Ok(settings)
    }

    pub fn layers(&self, mut layers: Layers, deployment: &DeploymentFlags) -> Result<Layers, Failure> {
        if let Some(path) = &self.config {
            let in_file = |error: String| Failure::Usage(format!("{}: {error}", path.display()));
            let text = read_text(path).map_err(|error| in_file(error.to_string()))?;
            layers.add_toml(&text).map_err(|error| in_file(error.to_string()))?;
        }
        for (name, value) in std::env::vars_os() {
            layers.add_variable(&name.to_string_lossy(), &value.to_string_lossy())?;
        }
        for assignment in &self.set {
            let (key, value) = assignment
                .split_once('=')
                .ok_or_else(|| Failure::Usage("--set takes KEY=VALUE, as in test.alpha=0.01".into()))?;
            layers.set(key.trim(), value)?;
        }
        let DeploymentFlags { brokers, input, output, group } = deployment;
        for (key, flag) in [
            ("kafka.brokers", brokers),
            ("input.topic", input),
            ("output.topic", output),
            ("kafka.group", group),
        ] {
            flag.iter().try_for_each(|value| layers.set(key, value))?;
        }
        layers.resolve_references(resolve)?;
        Ok(layers)
    }
}

/// The value of `${file:PATH}` or `${env:NAME}`, or `None` for other text. These keep a secret out of the settings file
/// and the command line.
fn resolve(text: &str) -> Option<Result<String, String>> {
    match text.strip_prefix("${")?.strip_suffix('}')?.split_once(':')? {
        ("file", path) => {
            let content = read_text(path).map_err(|error| format!("cannot read {path}: {error}"));
            Some(content.map(|content| content.trim_end_matches(['\r', '\n']).to_owned()))
        }
        ("env", name) => Some(std::env::var(name).map_err(|_| format!("the environment has no {name}"))),
        _ => None,
    }
}
