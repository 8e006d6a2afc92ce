//! The decision record, and its JSON.
//!
//! The JSON is written here because there is one record for each event. `serde_json` takes 3 times as
//! long on a derived struct (`cargo bench --bench parts -- 'beside crates'`).

use crate::engine::{Decision, Event};

/// The most that a decision takes in any format, besides the text that it echoes and its topic's name.
pub const MAX_FIXED_BYTES: usize = 1000;
/// Kafka's limit on a topic's name.
const MAX_TOPIC_BYTES: usize = 249;

/// Where an event was read.
#[derive(Clone, Copy, Debug)]
pub struct Source<'a> {
    pub topic: &'a str,
    pub partition: i32,
    pub offset: i64,
    /// The event's place in its record.
    pub index: u32,
}

/// A decision with its event and its source: all that its record is written from.
#[derive(Clone, Copy, Debug)]
pub struct Annotated<'a> {
    pub event: &'a Event<'a>,
    pub decision: &'a Decision,
    pub source: Option<Source<'a>>,
}

/// Appends the record as one line of JSON, without the newline.
pub fn write_json(annotated: &Annotated<'_>, out: &mut Vec<u8>) {
    let Annotated { event, decision, source } = annotated;
    let verdict = &decision.verdict;
    let mut json = JsonWriter(&mut *out);
    json.raw("{\"key\":").text(&event.key);
    json.raw(",\"id\":").or_null(event.id.as_deref(), JsonWriter::text);
    json.raw(",\"labels\":").labels(event);

    let mut bytes = [0; MAX_FIXED_BYTES + MAX_TOPIC_BYTES];
    let mut json = JsonWriter(Bounded { bytes: &mut bytes, len: 0 });
    json.raw(",\"timestamp\":").or_null(event.timestamp, JsonWriter::whole);
    json.raw(",\"seq\":").whole(verdict.seq);
    json.raw(",\"ledger\":").whole(decision.ledger);
    json.raw(",\"discovery\":").flag(verdict.discovery());
    json.raw(",\"reason\":\"").raw(verdict.reason.name());
    json.raw("\",\"procedure\":\"").raw(verdict.procedure);
    json.raw("\",\"z\":").number(verdict.z);
    json.raw(",\"p\":").number(verdict.p);
    json.raw(",\"value\":").number(verdict.value);
    json.raw(",\"expected\":").number(verdict.expected);
    json.raw(",\"clfdr\":").number(verdict.clfdr);
    json.raw(",\"signal_rate\":").number(verdict.signal_rate);
    json.raw(",\"barrier\":").number(verdict.barrier);
    json.raw(",\"capacity\":").number(verdict.capacity);
    json.raw(",\"discoveries\":").or_null(verdict.discoveries, JsonWriter::whole);
    json.raw(",\"estimated_fdr\":").number(verdict.estimated_fdr);
    json.raw(",\"level\":").number(verdict.level);
    json.raw(",\"incident\":").or_null(verdict.incident, JsonWriter::whole);
    json.raw(",\"incident_start\":").flag(verdict.incident_start());
    json.raw(",\"e\":").number(verdict.e);
    if verdict.value.is_some() {
        json.raw(",\"lower\":").number(decision.lower());
        json.raw(",\"upper\":").number(decision.upper());
        json.raw(",\"rate\":").number(verdict.rate.map(|rate| rate.per_second));
        json.raw(",\"interval\":").number(verdict.rate.map(|rate| rate.interval));
    } else {
        json.raw(",\"lower\":null,\"upper\":null,\"rate\":null,\"interval\":null");
    }
    json.raw(",\"source\":").or_null(
        *source,
        #[inline(always)]
        |json, source| {
            // Kafka allows nothing in a topic's name that JSON would escape.
            json.raw("{\"topic\":\"").raw(source.topic);
            json.raw("\",\"partition\":").whole(source.partition);
            json.raw(",\"offset\":").whole(source.offset);
            json.raw(",\"index\":").whole(source.index);
            json.raw("}");
        },
    );
    json.raw("}");
    let len = json.0.len;
    out.extend_from_slice(&bytes[..len]);
}

pub fn write_labels_json(event: &Event<'_>, out: &mut Vec<u8>) {
    JsonWriter(out).labels(event);
}

/// The size in JSON of the event's key, id and labels.
pub fn echoed_json_bytes(event: &Event<'_>) -> usize {
    let mut bytes = Vec::new();
    let mut json = JsonWriter(&mut bytes);
    json.text(&event.key);
    json.or_null(event.id.as_deref(), JsonWriter::text);
    json.labels(event);
    bytes.len()
}

struct JsonWriter<Out>(Out);

trait Append {
    fn append(&mut self, bytes: &[u8]);
}

impl Append for &mut Vec<u8> {
    #[inline(always)]
    fn append(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}

/// A fixed buffer, for the fields of bounded size. It never grows, so its length can stay in a register.
struct Bounded<'a> {
    bytes: &'a mut [u8],
    len: usize,
}

impl Append for Bounded<'_> {
    #[inline(always)]
    fn append(&mut self, bytes: &[u8]) {
        self.bytes[self.len..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }
}

impl<Out: Append> JsonWriter<Out> {
    #[inline(always)]
    fn raw(&mut self, json: &str) -> &mut Self {
        self.0.append(json.as_bytes());
        self
    }

    #[inline(always)]
    fn whole(&mut self, number: impl itoa::Integer) {
        self.raw(itoa::Buffer::new().format(number));
    }

    /// Writes a boolean. Each branch has its own call, since copying a known length needs no `memcpy`.
    #[inline(always)]
    fn flag(&mut self, flag: bool) {
        if flag {
            self.raw("true")
        } else {
            self.raw("false")
        };
    }

    #[inline(always)]
    fn number(&mut self, number: Option<f64>) {
        match number.filter(|number| number.is_finite()) {
            None => self.raw("null"),
            Some(number) if number.to_bits() == 0 => self.raw("0.0"),
            Some(1.0) => self.raw("1.0"),
            Some(number) => self.raw(zmij::Buffer::new().format_finite(number)),
        };
    }

    #[inline(always)]
    fn or_null<T>(&mut self, value: Option<T>, write: impl FnOnce(&mut Self, T)) {
        match value {
            Some(value) => write(self, value),
            None => drop(self.raw("null")),
        }
    }
}

impl JsonWriter<&mut Vec<u8>> {
    #[inline]
    fn text(&mut self, text: &str) {
        if text.bytes().all(|byte| byte >= b' ' && byte != b'"' && byte != b'\\') {
            self.raw("\"").raw(text).raw("\"");
        } else {
            serde_json::to_writer(&mut *self.0, text).expect("writing to memory cannot fail");
        }
    }

    fn labels(&mut self, event: &Event<'_>) {
        match (event.series(), &event.labels) {
            (Some(series), _) => self.object(series.labels()),
            (None, Some(labels)) => self.object(labels.iter().map(|(name, value)| (&**name, value))),
            (None, None) => drop(self.raw("null")),
        }
    }

    #[inline]
    fn object<'a>(&mut self, members: impl Iterator<Item = (&'a str, impl AsRef<str>)>) {
        self.raw("{");
        for (position, (name, value)) in members.enumerate() {
            self.raw(if position == 0 { "" } else { "," }).text(name);
            self.raw(":").text(value.as_ref());
        }
        self.raw("}");
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Evidence;
    use crate::stats::{Band, Rate, Verdict};

    #[test]
    fn the_longest_decision_is_within_the_bound() {
        let (long, most) = (Some(-f64::MIN_POSITIVE), u64::MAX);
        #[rustfmt::skip]
        let verdict = Verdict {
            band: long.map(|long| Band { lower: long, upper: long }),
            rate: long.map(|long| Rate { per_second: long, interval: long }),
            seq: most, reason: Default::default(), procedure: "addis-spending", z: long, p: long, e: long,
            value: long,
            expected: long, clfdr: long, signal_rate: long, barrier: long, capacity: long, level: long,
            discoveries: Some(most), estimated_fdr: long, incident: Some(most - 1), null_misfits: false,
            ..Verdict::default()
        };
        let (event, topic) = (Event::new("", Evidence::Z(0.0)).at(i64::MIN), "t".repeat(MAX_TOPIC_BYTES));
        let source = Some(Source { topic: &topic, partition: i32::MIN, offset: i64::MIN, index: u32::MAX });
        let (decision, mut json) = (Decision { verdict, ledger: most, slot: 0, seen_before: 0 }, Vec::new());
        write_json(&Annotated { event: &event, decision: &decision, source }, &mut json);
        let with_the_longest_reason = json.len() - "warmup".len() + "over_capacity".len();
        assert!(with_the_longest_reason <= MAX_FIXED_BYTES + topic.len(), "{with_the_longest_reason}");
        assert_eq!(serde_json::from_slice::<serde_json::Value>(&json).unwrap()["level"].as_f64(), long);
    }
}
