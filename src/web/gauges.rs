//! Indicators as Prometheus's gauges, with each group's labels under names that Prometheus takes.

use std::collections::HashSet;
use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType;

use super::live::Gauge;
use crate::engine::{Series, Shape};
use crate::settings::name_in;

/// The name and the help of each of a `Gauge`'s numbers.
const FAMILIES: [(&str, &str); 4] = [
    ("indicator_value", "An indicator's latest value."),
    ("indicator_expected", "Its forecast."),
    ("indicator_lower", "The lower edge of the band in which it is ordinary."),
    ("indicator_upper", "The upper edge."),
];
/// The names that a group's label may not have: our own, and those that Prometheus reserves for
/// histograms and summaries.
const RESERVED: [&str; 3] = ["indicator", "le", "quantile"];

type GaugeLabels = Vec<(String, String)>;

/// The labels and the numbers of each group of an indicator, for one scrape.
#[derive(Debug)]
pub struct IndicatorGauges(Vec<(GaugeLabels, [f64; 4])>);

impl IndicatorGauges {
    pub fn new(gauges: &[Gauge]) -> Self {
        let mut labelled: Vec<_> = gauges.iter().map(|gauge| (labels(&gauge.key), gauge.numbers)).collect();
        labelled.sort_by(|one, other| one.0.cmp(&other.0));
        // Two groups may have the same labels once their names are made legal, and a scrape may hold no series twice.
        labelled.dedup_by(|one, other| one.0 == other.0);
        Self(labelled)
    }
}

impl Collector for IndicatorGauges {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for (place, (name, help)) in FAMILIES.into_iter().enumerate() {
            let mut family = encoder.encode_descriptor(name, help, None, MetricType::Gauge)?;
            for (labels, numbers) in self.0.iter().filter(|(_, numbers)| numbers[place].is_finite()) {
                family.encode_family(labels)?.encode_gauge(&numbers[place])?;
            }
        }
        Ok(())
    }
}

fn labels(key: &str) -> GaugeLabels {
    let shape = Shape::of_stored(key, name_in(key).len() as u16);
    let mut labels = vec![("indicator".into(), name_in(key).into())];
    let mut taken = HashSet::from(RESERVED.map(String::from));
    for (name, value) in Series::new(key, &shape).labels() {
        let mut name = name.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        while name.starts_with("__")
            || !name.starts_with(|c: char| !c.is_ascii_digit())
            || !taken.insert(name.clone())
        {
            name.insert_str(0, "exported_");
        }
        labels.push((name, value.into()));
    }
    labels
}

#[cfg(test)]
mod tests {
    use prometheus_client::registry::Registry;

    use super::*;

    fn samples(keys: &[&str]) -> Vec<String> {
        let gauge =
            |&key: &&str| Gauge { key: key.into(), numbers: [0.25, f64::NAN, f64::NAN, f64::INFINITY] };
        let mut registry = Registry::with_prefix("sast");
        registry.register_collector(Box::new(IndicatorGauges::new(&Vec::from_iter(keys.iter().map(gauge)))));
        let text = crate::web::metrics::encode(&registry);
        text.lines().filter(|line| !line.starts_with('#')).map(String::from).collect()
    }

    #[test]
    fn any_labels_make_a_sound_series() {
        let key = r#"p99{9="a",__x="b",a.b="c\"\n\\",a_b="d",indicator="e"}"#;
        let labels = r#"indicator="p99",exported_9="a",exported___x="b",a_b="c\"\n\\",exported_a_b="d",exported_indicator="e""#;
        assert_eq!(samples(&[key]), [format!("sast_indicator_value{{{labels}}} 0.25")]);
    }

    #[test]
    fn a_series_is_given_once_and_only_with_a_number() {
        assert_eq!(
            samples(&[r#"x{a.b="1"}"#, r#"x{a_b="1"}"#]),
            [r#"sast_indicator_value{indicator="x",a_b="1"} 0.25"#]
        );
    }
}
