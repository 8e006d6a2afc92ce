//! An incident as an alert of Alertmanager's API v2, with a summary in plain words.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::engine::{Incident, IncidentKind, Outcome};
use crate::http_client::percent_encode;
use crate::stats::IncidentPeak;
use crate::wording::{apart, clock_time, rounded};

/// An alert's labels, by which Alertmanager identifies it.
pub type AlertLabels = BTreeMap<String, String>;

#[derive(Debug, Serialize)]
pub struct Alert {
    pub labels: AlertLabels,
    pub(super) annotations: BTreeMap<&'static str, String>,
    #[serde(rename = "generatorURL", skip_serializing_if = "Option::is_none")]
    pub(super) link: Option<String>,
}

/// What all of a deployment's alerts have in common.
pub struct Letterhead {
    pub group: String,
    /// The address of the page, with no final slash.
    pub page: Option<String>,
}

impl Letterhead {
    pub fn alert(&self, incident: &Incident) -> Alert {
        let (summary, description) = words(incident);
        let mut annotations = BTreeMap::from([("summary", summary), ("description", description)]);
        annotations.extend(incident.outcome.map(|outcome| ("outcome", outcome.name().to_owned())));
        let which = if incident.kind == IncidentKind::Anomaly {
            format!("&incident={}", incident.number)
        } else {
            String::new()
        };
        let link = self.link_to("key", &incident.key).map(|link| link + &which);
        Alert { labels: self.labels(incident), annotations, link }
    }

    pub(super) fn link_to(&self, view: &str, name: &str) -> Option<String> {
        self.page.as_ref().map(|page| format!("{page}/#{view}={}", percent_encode(name)))
    }

    fn labels(&self, incident: &Incident) -> AlertLabels {
        let ours = [
            ("alertname", Some("SastIncident")),
            ("key", Some(&incident.key)),
            ("kind", Some(incident.kind.name())),
            ("group", Some(&self.group)),
            ("metric", incident.metric()),
        ];
        let theirs = incident.label_list().unwrap_or_default();
        let ours = ours.into_iter().filter_map(|(name, value)| Some((name, value?)));
        labels_of(ours, theirs.iter().map(|(name, value)| (&**name, &**value)))
    }
}

/// An alert's labels: ours, and then the user's, which get legal names and never replace ours.
pub(super) fn labels_of<'a>(
    ours: impl IntoIterator<Item = (&'a str, &'a str)>,
    theirs: impl Iterator<Item = (&'a str, &'a str)>,
) -> AlertLabels {
    let mut labels: AlertLabels = ours.into_iter().map(|(name, value)| (name.into(), value.into())).collect();
    for (name, value) in theirs {
        let is_legal = |at: usize, c: char| c.is_ascii_alphabetic() || (at > 0 && c.is_ascii_digit());
        let mut name: String =
            name.char_indices().map(|(at, c)| if is_legal(at, c) { c } else { '_' }).collect();
        // A clash gets the prefix that Prometheus would give it.
        while name.is_empty() || labels.contains_key(&name) {
            name.insert_str(0, "exported_");
        }
        labels.insert(name, value.into());
    }
    // To Alertmanager an empty label is no label.
    labels.retain(|_, value| !value.is_empty());
    labels
}

pub fn summary(incident: &Incident) -> String {
    words(incident).0
}

/// An incident's one-line summary, and its longer description.
fn words(incident: &Incident) -> (String, String) {
    let key = &incident.key;
    let at = |time: Option<i64>| time.map_or(String::new(), |time| format!(" at {}", clock_time(time)));
    let (summary, began) = match &incident.peak {
        Some(peak) => (format!("{key} {}", finding(peak)), "It began"),
        None if incident.kind == IncidentKind::Silence => {
            (format!("{key} has stopped reporting"), "Its last event was")
        }
        None => (format!("{key} is not as expected"), "It began"),
    };
    let ending = match incident.outcome {
        None => String::new(),
        Some(Outcome::Recovered) => format!(" It came back{}.", at(incident.ended)),
        Some(Outcome::Shifted) if incident.kind == IncidentKind::Silence => {
            " It did not come back, and counts as gone.".into()
        }
        Some(Outcome::Shifted) => " It did not come back, and its new level now counts as normal.".into(),
        Some(Outcome::Silent) => format!(" It then stopped reporting{}.", at(incident.ended)),
        Some(Outcome::Forgotten) => " It is no longer watched.".into(),
    };
    let began =
        if incident.started.is_some() { format!(" {began}{}.", at(incident.started)) } else { String::new() };
    let description = format!("{summary}.{began}{ending}");
    (summary, description)
}

fn finding(peak: &IncidentPeak) -> String {
    let moved = if peak.is_up == Some(false) { "fell" } else { "rose" };
    if let Some((seen, expected)) = peak.rates.or(peak.value.zip(peak.expected)) {
        let ([seen, expected], unit) =
            (apart(seen, expected, 4), if peak.rates.is_some() { " a second" } else { "" });
        return format!("{moved} to {seen}{unit}, where {expected}{unit} was expected");
    }
    match (peak.z.filter(|_| peak.is_up.is_some()), peak.p, peak.clfdr) {
        (Some(z), ..) => format!("{moved} to a z-value of {}, where about 0 was expected", rounded(z, 3)),
        (_, Some(p), _) => format!("had a p-value of {}, far smaller than chance would give", rounded(p, 2)),
        (.., clfdr) => format!("had a chance of only {} of being normal", rounded(clfdr.unwrap_or(0.0), 2)),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::engine::{Engine, Event, Point, Shape};
    use crate::stats::{Evidence, ValueKind};

    fn alert_after(events: impl Iterator<Item = Event<'static>>) -> serde_json::Value {
        let mut engine = Engine::new(&crate::Settings::default());
        events.for_each(|event| _ = engine.decide(&event).unwrap());
        let letterhead = Letterhead { group: "g".into(), page: Some("http://ops".into()) };
        json!(letterhead.alert(&engine.open_incidents().next().unwrap()))
    }

    #[test]
    fn labels_become_legal_and_never_replace_ours() {
        let labels =
            [("host.name", "a"), ("host_name", "b"), ("kind", "c"), ("5xx", "d"), ("", "e"), ("é", "")];
        let labels = Some(labels.map(|(name, value)| (name.into(), value.into())).into());
        let alert = alert_after([Event { labels, ..Event::new("a&b #", Evidence::P(1e-12)) }].into_iter());
        let wanted = json!({
            "alertname": "SastIncident", "key": "a&b #", "kind": "anomaly", "group": "g",
            "host_name": "a", "exported_host_name": "b", "exported_kind": "c", "_xx": "d", "exported_": "e",
        });
        assert_eq!(
            (&alert["labels"], &alert["generatorURL"]),
            (&wanted, &json!("http://ops/#key=a%26b%20%23&incident=1"))
        );
        assert_eq!(
            alert["annotations"]["summary"],
            "a&b # had a p-value of 1e-12, far smaller than chance would give"
        );
    }

    #[test]
    fn a_counter_is_told_by_its_rate() {
        let shape = Shape::of_stored(r#"bytes{host="a"}"#, 5);
        let point = Point { shape, kind: ValueKind::Counter, ..Point::default() };
        let event = |row: i32| Event {
            point: Some(point.clone()),
            ..Event::new(r#"bytes{host="a"}"#, Evidence::Value(600.0 * f64::from(row.min(400))))
                .at(60_000 * i64::from(row))
        };
        let alert = alert_after((0..402).map(event));
        assert_eq!((&alert["labels"]["metric"], &alert["labels"]["host"]), (&json!("bytes"), &json!("a")));
        assert_eq!(
            alert["annotations"]["description"],
            r#"bytes{host="a"} fell to 0 a second, where 10 a second was expected. It began at 1970-01-01 06:41:00 UTC."#
        );
    }
}
