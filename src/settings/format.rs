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

/// The formats of metric agents, which need no `input.fields`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum MetricFormat {
    Otlp,
    Prometheus,
    Influx,
    Telegraf,
    Vector,
    Collectd,
    Graphite,
}

impl InputFormat {
    pub const METRICS: [Self; 7] = [
        Self::Otlp,
        Self::Prometheus,
        Self::Telegraf,
        Self::Vector,
        Self::Collectd,
        Self::Influx,
        Self::Graphite,
    ];

    pub fn metric(self) -> Option<MetricFormat> {
        Some(match self {
            Self::Auto | Self::Json | Self::Avro | Self::Protobuf => return None,
            Self::Otlp => MetricFormat::Otlp,
            Self::Prometheus => MetricFormat::Prometheus,
            Self::Influx => MetricFormat::Influx,
            Self::Telegraf => MetricFormat::Telegraf,
            Self::Vector => MetricFormat::Vector,
            Self::Collectd => MetricFormat::Collectd,
            Self::Graphite => MetricFormat::Graphite,
        })
    }

    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }
}
