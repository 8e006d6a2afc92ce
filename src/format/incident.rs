//! The incident record, and its JSON.

use serde::ser::{Serialize, SerializeMap, Serializer};

use crate::engine::{Incident, Label};

/// The fields of `schemas/incident.schema.json`, in its order.
#[derive(serde::Serialize)]
pub struct IncidentRecord<'a> {
    pub key: &'a str,
    pub labels: Option<LabelMap<'a>>,
    pub ledger: u64,
    pub incident: u64,
    pub kind: &'static str,
    pub state: &'static str,
    pub outcome: Option<&'static str>,
    pub started: Option<i64>,
    pub ended: Option<i64>,
    pub direction: Option<&'static str>,
    pub value: Option<f64>,
    pub expected: Option<f64>,
    pub clfdr: Option<f64>,
    pub discoveries: u64,
}

/// Labels that serialize as a map, in their order.
pub struct LabelMap<'a>(pub Vec<Label<'a>>);

impl<'a> IncidentRecord<'a> {
    pub fn of(incident: &'a Incident) -> Self {
        Self {
            key: &incident.key,
            labels: incident.label_list().map(LabelMap),
            ledger: incident.ledger,
            incident: incident.number,
            kind: incident.kind(),
            state: incident.state(),
            outcome: incident.outcome(),
            started: incident.started,
            ended: incident.ended,
            direction: incident.direction(),
            value: incident.value(),
            expected: incident.expected(),
            clfdr: incident.clfdr(),
            discoveries: incident.discoveries,
        }
    }
}

/// Appends the record as one line of JSON, without the newline.
pub fn write_json(incident: &Incident, out: &mut Vec<u8>) {
    serde_json::to_writer(out, &IncidentRecord::of(incident)).expect("writing to memory cannot fail");
}

impl Serialize for LabelMap<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(self.0.len()))?;
        self.0.iter().try_for_each(|(name, value)| map.serialize_entry(name, value))?;
        map.end()
    }
}
