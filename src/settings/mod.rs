//! Settings: their names, defaults and limits, and the layers that they come from.

mod document;
mod effective;
mod format;
mod indicators;
mod layers;
mod oidc;
mod plans;
pub mod presets;
mod problems;
mod properties;
mod receive;
mod sections;
mod service;
mod size;
mod values;

use std::sync::Arc;

pub use document::SettingsError;
pub use format::InputFormat;
pub use indicators::{Indicator, Indicators, name_in};
pub use layers::Layers;
pub use oidc::OIDC_PROPERTIES;
pub use plans::Plans;
pub use problems::{Openers, PROBLEMS_OFF, ProblemGrouping};
pub use properties::canonical_property;
pub use receive::ReceiveSettings;
pub use sections::{HttpSettings, InputSettings, KafkaSettings, LogFormat, LogLevel, OutputFormat};
pub use service::{OAuthSettings, ServiceSettings, Url};
pub use values::Start;

use document::Document;
use sections::{LogSettings, OutputSettings, StateSettings};

/// A valid set of settings. `docs/settings.md` lists them.
#[derive(Clone, Debug)]
pub struct Settings {
    pub(crate) kafka: KafkaSettings,
    pub(crate) input: InputSettings,
    pub(crate) output: OutputSettings,
    pub(crate) state: StateSettings,
    pub(crate) registry: ServiceSettings,
    pub(crate) alertmanager: ServiceSettings,
    pub(crate) prometheus: ServiceSettings,
    pub(crate) receive: ReceiveSettings,
    pub(crate) http: HttpSettings,
    pub(crate) log: LogSettings,
    pub(crate) indicators: Arc<Indicators>,
    /// How incidents are grouped into problems. Absent if problems are off.
    pub(crate) problems: Option<Arc<ProblemGrouping>>,
    pub(crate) plans: Plans,
}

impl Settings {
    /// Reads settings in the form of a `--config` file. Those left out have their defaults.
    ///
    /// # Errors
    /// The text is not TOML, a key is unknown, or a value is out of range.
    pub fn from_toml(text: &str) -> Result<Self, SettingsError> {
        let mut layers = Layers::default();
        layers.add_toml(text)?;
        layers.build()
    }

    fn new(document: Document, indicators: Indicators, plans: Plans) -> Result<Self, SettingsError> {
        let Document {
            kafka,
            mut input,
            mut output,
            mut state,
            registry,
            alertmanager,
            prometheus,
            receive,
            http,
            log,
            problem,
            ..
        } = document;
        for (topic, suffix) in [(&mut output.dead_letters, "dead-letters"), (&mut state.topic, "state")] {
            if topic.is_empty() {
                *topic = kafka.own_topic(suffix);
            }
        }
        let indicators = Arc::new(indicators);
        input.indicators = Arc::clone(&indicators);
        let grouping = problem.grouping(input.feeds_indicators(), !output.problems.is_empty());
        let problems = grouping.map_err(SettingsError)?.map(Arc::new);
        let settings = Self {
            kafka,
            input,
            output,
            state,
            registry,
            alertmanager,
            prometheus,
            receive,
            http,
            log,
            indicators,
            problems,
            plans,
        };
        settings.validate().map_err(SettingsError)?;
        Ok(settings)
    }

    pub(crate) fn repartition_topic(&self) -> Option<String> {
        self.input.repartitions().then(|| self.kafka.own_topic("repartition"))
    }

    /// The topic of the evidence for problems, and that of the state which joins it.
    pub(crate) fn joiner_topics(&self) -> Option<[String; 2]> {
        self.problems
            .as_ref()
            .map(|_| [self.kafka.own_topic("evidence"), format!("{}-problems", self.state.topic)])
    }

    /// The topic for problem records, if there is one.
    pub(crate) fn problem_topic(&self) -> Option<&String> {
        Some(&self.output.problems).filter(|topic| self.problems.is_some() && !topic.is_empty())
    }

    fn validate(&self) -> Result<(), String> {
        self.kafka.validate()?;
        self.input.validate()?;
        self.state.validate()?;
        self.registry.validate("registry")?;
        self.alertmanager.validate("alertmanager")?;
        self.prometheus.validate("prometheus")?;
        self.receive.validate()?;
        if self.input.format == InputFormat::Protobuf && self.registry.url.0.is_empty() {
            return Err("input.format=protobuf needs registry.url, where the schemas are; OpenTelemetry's format is otlp".into());
        }
        self.http.address()?;
        self.http.advertised()?;
        if self.http.public_url.0.len() > 1 || self.http.public_url.0.iter().any(|url| url.login.is_some()) {
            return Err("http.public_url must be one address, with no login".into());
        }
        let (repartition, joiner) = (self.repartition_topic(), self.joiner_topics());
        let mut topics = vec![
            ("input.topic", &self.input.topic),
            ("output.topic", &self.output.topic),
            ("output.dead_letters", &self.output.dead_letters),
            ("state.topic", &self.state.topic),
        ];
        topics.extend(self.output.incidents().map(|topic| ("output.incidents", topic)));
        topics.extend(repartition.iter().map(|topic| ("the repartition topic", topic)));
        topics.extend(self.problem_topic().map(|topic| ("output.problems", topic)));
        topics.extend(
            ["the evidence topic", "the state topic of problems"].into_iter().zip(joiner.iter().flatten()),
        );
        for (position, (setting, topic)) in topics.iter().enumerate() {
            let legal = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
            if !(1..=249).contains(&topic.len()) || !topic.chars().all(legal) {
                return Err(format!(
                    "{setting} is {topic:?}, but a topic's name is 1 to 249 letters, digits, '.', '_' or '-'"
                ));
            }
            if let Some((other, _)) = topics[..position].iter().find(|(_, other)| other == topic) {
                return Err(format!("{other} and {setting} are both {topic:?}, but must differ"));
            }
        }
        Ok(())
    }
}

impl Default for Settings {
    fn default() -> Self {
        Layers::default().build().expect("the defaults are valid")
    }
}
