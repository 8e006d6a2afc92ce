//! The setting `input.format`.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum InputFormat {
    Auto,
    Json,
    Avro,
    Protobuf,
    Otlp,
    Prometheus,
    Influx,
    Telegraf,
    Vector,
    Collectd,
    Graphite,
}

impl InputFormat {
    /// The formats of metric agents, which need no `input.fields`, in the order that a record is tried against them.
    pub const METRICS: [Self; 7] = [
        Self::Otlp,
        Self::Prometheus,
        Self::Telegraf,
        Self::Vector,
        Self::Collectd,
        Self::Influx,
        Self::Graphite,
    ];

    pub fn is_metric(self) -> bool {
        Self::METRICS.contains(&self)
    }

    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}
