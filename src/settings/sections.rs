//! The sections of the settings that do not bear on statistics.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::format::InputFormat;
use super::indicators::Indicators;
use super::properties;
use super::service::Urls;
use super::size::MemorySize;
use super::values::{Paths, Secret, Start, Switch, Texts};
use crate::span::Span;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct KafkaSettings {
    pub brokers: String,
    pub group: String,
    /// The number of worker threads. 0 chooses by cores and partitions.
    pub workers: u16,
    pub commit_interval: Span,
    pub properties: BTreeMap<String, Secret>,
}

impl Default for KafkaSettings {
    fn default() -> Self {
        Self {
            brokers: "localhost:9092".into(),
            group: "sast".into(),
            workers: 0,
            commit_interval: Span::from_millis(100),
            properties: BTreeMap::new(),
        }
    }
}

impl KafkaSettings {
    /// The name of one of the operator's own topics: the group's, with a `suffix`.
    pub fn own_topic(&self, suffix: &str) -> String {
        format!("{}-{suffix}", self.group)
    }

    /// A property's value, under any of its names.
    pub fn property(&self, name: &str) -> Option<&str> {
        let known = properties::canonical_property(name);
        let found = self.properties.iter().rfind(|(name, _)| properties::canonical_property(name) == known);
        found.map(|(_, value)| value.expose())
    }

    /// `transaction.timeout.ms`. The default is short, since readers wait this long for the open transaction of an
    /// instance that died.
    pub fn transaction_timeout(&self) -> Duration {
        let asked =
            self.properties.get("transaction.timeout.ms").and_then(|millis| millis.expose().parse().ok());
        Duration::from_millis(asked.unwrap_or(10_000))
    }

    pub(super) fn validate(&self) -> Result<(), String> {
        if self.brokers.trim().is_empty() || self.group.is_empty() {
            return Err("kafka.brokers and kafka.group cannot be empty".into());
        }
        if self.commit_interval.millis().is_none_or(|millis| millis > 5000) {
            return Err("kafka.commit_interval must be at most 5s, half the transaction timeout".into());
        }
        if self.workers > 256 {
            return Err("kafka.workers must be at most 256".into());
        }
        self.properties.iter().try_for_each(|(name, value)| properties::check(name, value.expose()))?;
        self.check_oidc()
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct InputSettings {
    pub topic: String,
    pub start: Start,
    pub format: InputFormat,
    /// Avro schema files, for single-object encoding. The first is also that of bare datums.
    pub schema: Texts,
    pub repartition: Switch,
    pub routers: u16,
    pub fields: Fields,
    pub filter: BTreeMap<String, Texts>,
    pub include: Texts,
    pub exclude: Texts,
    pub drop_labels: Texts,
    /// The indicators that the input feeds. This is derived, and is not a setting.
    #[serde(skip)]
    pub indicators: Arc<Indicators>,
}

impl Default for InputSettings {
    fn default() -> Self {
        Self {
            topic: "hypotheses".into(),
            start: Start::default(),
            format: InputFormat::Auto,
            schema: Texts::default(),
            repartition: Switch::Auto,
            routers: 1,
            fields: Fields::default(),
            filter: BTreeMap::new(),
            include: Texts::default(),
            exclude: Texts::default(),
            drop_labels: Texts::default(),
            indicators: Arc::default(),
        }
    }
}

impl InputSettings {
    pub fn feeds_indicators(&self) -> bool {
        !self.indicators.list.is_empty()
    }

    /// Whether events go through the repartition topic. Under `auto` they do for metric formats, whose topics are
    /// seldom partitioned by series, and for indicators, whose members may lie anywhere.
    pub fn repartitions(&self) -> bool {
        let is_needed = self.format.is_metric() || self.feeds_indicators();
        self.repartition == Switch::On || (self.repartition == Switch::Auto && is_needed)
    }

    pub(super) fn validate(&self) -> Result<(), String> {
        if self.feeds_indicators() && self.repartition == Switch::Off {
            return Err("indicators need the repartition, so input.repartition cannot be false".into());
        }
        if self.routers == 0 {
            return Err("input.routers must be at least 1".into());
        }
        if !matches!(self.format, InputFormat::Auto | InputFormat::Avro) && !self.schema.0.is_empty() {
            return Err("input.schema names an Avro schema, so input.format must be avro or auto".into());
        }
        if self.format.is_metric() && (self.fields != Fields::default() || !self.filter.is_empty()) {
            return Err(format!(
                "input.format={} finds its own fields, so input.fields and input.filter cannot be set; choose \
                 series with input.include and input.exclude",
                self.format.name()
            ));
        }
        let statistics = [&self.fields.clfdr, &self.fields.z, &self.fields.p, &self.fields.e];
        if !self.fields.value.several().is_empty() && statistics.iter().any(|path| !path.is_empty()) {
            return Err(
                "several paths in input.fields.value cannot go with input.fields.clfdr, z, p or e".into()
            );
        }
        if self.fields.key.0.len() + self.fields.labels.0.len() + self.filter.len() > 48 {
            return Err("input.fields and input.filter name more than 48 fields".into());
        }
        Ok(())
    }
}

/// Where each event field is in the user's record. Empty means under the field's own name.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Fields {
    /// An array whose elements are the events.
    pub each: String,
    pub key: Texts,
    pub clfdr: String,
    pub z: String,
    pub p: String,
    pub value: Paths,
    pub e: String,
    pub id: String,
    pub timestamp: String,
    pub labels: Texts,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct OutputSettings {
    pub topic: String,
    pub format: OutputFormat,
    pub emit: Emit,
    pub dead_letters: String,
    incidents: String,
    pub problems: String,
}

impl OutputSettings {
    /// The topic for incident records, if there is one.
    pub fn incidents(&self) -> Option<&String> {
        Some(&self.incidents).filter(|topic| !topic.is_empty())
    }
}

impl Default for OutputSettings {
    fn default() -> Self {
        Self {
            topic: "decisions".into(),
            format: OutputFormat::Json,
            emit: Emit::All,
            dead_letters: String::new(),
            incidents: String::new(),
            problems: String::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OutputFormat {
    Json,
    Avro,
}

/// Which decisions are written to the output topic.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Emit {
    All,
    Discoveries,
    Incidents,
}

impl Emit {
    pub fn includes(self, verdict: &crate::stats::Verdict) -> bool {
        match self {
            Self::All => true,
            Self::Discoveries => verdict.discovery(),
            Self::Incidents => verdict.incident_start(),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct StateSettings {
    pub topic: String,
    pub key_ttl: Span,
    /// The most keys in one partition.
    pub max_keys: u32,
    /// The most memory that one instance may take.
    pub max_memory: MemorySize,
}

impl Default for StateSettings {
    fn default() -> Self {
        Self {
            topic: String::new(),
            key_ttl: Span::from_millis(90 * 86_400_000),
            max_keys: 2_000_000,
            max_memory: MemorySize::default(),
        }
    }
}

impl StateSettings {
    pub(super) fn validate(&self) -> Result<(), String> {
        if self.max_memory.bytes().is_some_and(|bytes| bytes < 256 << 20) {
            return Err("state.max_memory must be at least 256MiB, or off".into());
        }
        let in_range = (1..=1_000_000_000).contains(&self.max_keys);
        in_range.then_some(()).ok_or_else(|| "state.max_keys must be from 1 to 1000000000".into())
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct HttpSettings {
    pub listen: String,
    /// Where the other instances reach this one, if not at `listen`.
    pub advertise: String,
    /// The names under which a proxy passes requests on.
    pub allowed_hosts: Texts,
    /// Where people reach the page, for the links in alerts.
    pub public_url: Urls,
}

impl Default for HttpSettings {
    fn default() -> Self {
        Self {
            listen: "127.0.0.1:9464".into(),
            advertise: String::new(),
            allowed_hosts: Texts::default(),
            public_url: Urls::default(),
        }
    }
}

impl HttpSettings {
    /// The host of `advertise`, and its port if it has one.
    pub fn advertised(&self) -> Result<Option<(String, Option<u16>)>, String> {
        let text = &self.advertise;
        let named = || {
            let (host, port) =
                text.split_once(':').map_or((&**text, None), |(host, port)| (host, Some(port)));
            let is_name = (1..=253).contains(&host.len())
                && host.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
            Some((host.to_owned(), port.map(str::parse).transpose().ok()?)).filter(|_| is_name)
        };
        let socket =
            text.parse::<SocketAddr>().ok().map(|socket| (socket.ip().to_string(), Some(socket.port())));
        let ip =
            text.trim_matches(['[', ']']).parse::<std::net::IpAddr>().ok().map(|ip| (ip.to_string(), None));
        let wrong = || {
            format!("http.advertise is {text:?}, but must be a host or an address, such as sast-0.sast:9464")
        };
        (!text.is_empty()).then(|| socket.or(ip).or_else(named).ok_or_else(wrong)).transpose()
    }

    /// The address to listen on, or `None` when the server is off.
    pub fn address(&self) -> Result<Option<SocketAddr>, String> {
        let wrong = |_| {
            format!("http.listen is {:?}, but must be off or an address such as 127.0.0.1:9464", self.listen)
        };
        (self.listen != "off")
            .then(|| self.listen.replace("localhost", "127.0.0.1").parse().map_err(wrong))
            .transpose()
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LogSettings {
    pub format: LogFormat,
    pub level: LogLevel,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}
