//! The output records as datums of `schemas/decision.avsc`, `incident.avsc` and `problem.avsc`.

use crate::engine::{Incident, Label};
use crate::format::Annotated;
use crate::format::incident::IncidentRecord;
use crate::format::problem::ProblemRecord;

pub fn write_decision(annotated: &Annotated<'_>, out: &mut Vec<u8>) {
    let Annotated { event, decision, source } = annotated;
    let verdict = &decision.verdict;
    let mut avro = Avro(out);
    avro.string(&event.key);
    avro.or_null(event.id.as_deref(), Avro::string);
    avro.or_null(event.labels().as_deref(), Avro::labels);
    avro.or_null(event.timestamp, Avro::long);
    avro.count(verdict.seq);
    avro.count(decision.ledger);
    avro.boolean(verdict.discovery());
    avro.string(verdict.reason.name());
    avro.string(verdict.procedure);
    avro.double(verdict.z);
    avro.double(verdict.p);
    avro.double(verdict.value);
    avro.double(verdict.expected);
    avro.double(verdict.clfdr);
    avro.double(verdict.signal_rate);
    avro.double(verdict.barrier);
    avro.double(verdict.capacity);
    avro.or_null(verdict.discoveries, Avro::count);
    avro.double(verdict.estimated_fdr);
    avro.double(verdict.level);
    avro.or_null(verdict.incident, Avro::count);
    avro.boolean(verdict.incident_start());
    avro.or_null(*source, |avro, source| {
        avro.string(source.topic);
        avro.long(source.partition.into());
        avro.long(source.offset);
        avro.long(source.index.into());
    });
    avro.double(verdict.e);
    avro.double(decision.lower());
    avro.double(decision.upper());
    avro.double(verdict.rate.map(|rate| rate.per_second));
    avro.double(verdict.rate.map(|rate| rate.interval));
}

pub fn write_incident(incident: &Incident, out: &mut Vec<u8>) {
    let (record, mut avro) = (IncidentRecord::of(incident), Avro(out));
    avro.string(record.key);
    avro.or_null(record.labels, |avro, labels| avro.labels(&labels.0));
    avro.count(record.ledger);
    avro.count(record.incident);
    avro.string(record.kind);
    avro.string(record.state);
    avro.or_null(record.outcome, Avro::string);
    avro.or_null(record.started, Avro::long);
    avro.or_null(record.ended, Avro::long);
    avro.or_null(record.direction, Avro::string);
    avro.double(record.value);
    avro.double(record.expected);
    avro.double(record.clfdr);
    avro.count(record.discoveries);
}

pub fn write_problem(record: &ProblemRecord<'_>, out: &mut Vec<u8>) {
    let mut avro = Avro(out);
    avro.string(record.problem);
    avro.string(record.state);
    avro.long(record.at);
    avro.long(record.started);
    avro.or_null(record.ended, Avro::long);
    avro.or_null(record.outcome, Avro::string);
    avro.string(&record.summary);
    avro.labels(&record.labels.0);
    avro.block(&record.suspects, |avro, suspect| {
        avro.string(suspect.entity);
        avro.block(&suspect.series, |avro, series| {
            avro.string(series.key);
            avro.string(series.kind);
            avro.or_null(series.direction, Avro::string);
            avro.long(series.started);
            avro.double(series.value);
            avro.double(series.expected);
        });
    });
    avro.count(record.entities);
    avro.count(record.incidents);
    avro.0.extend([record.clfdr, record.capacity, record.estimated_fdr].map(f64::to_le_bytes).as_flattened());
}

/// Appends values in Avro's binary encoding.
struct Avro<'a>(&'a mut Vec<u8>);

impl Avro<'_> {
    #[inline]
    fn long(&mut self, number: i64) {
        let mut zigzag = ((number << 1) ^ (number >> 63)).cast_unsigned();
        while zigzag >= 0x80 {
            self.0.push(zigzag as u8 | 0x80);
            zigzag >>= 7;
        }
        self.0.push(zigzag as u8);
    }

    #[inline]
    fn count(&mut self, count: u64) {
        self.long(count.cast_signed());
    }

    fn labels(&mut self, labels: &[Label<'_>]) {
        self.block(labels, |avro, (name, value)| {
            avro.string(name);
            avro.string(value);
        });
    }

    /// Writes an array or a map, as one block.
    fn block<T>(&mut self, items: &[T], write: impl Fn(&mut Self, &T)) {
        if !items.is_empty() {
            self.count(items.len() as u64);
        }
        items.iter().for_each(|item| write(self, item));
        self.count(0);
    }

    fn boolean(&mut self, flag: bool) {
        self.0.push(flag.into());
    }

    #[inline]
    fn string(&mut self, text: &str) {
        self.count(text.len() as u64);
        self.0.extend_from_slice(text.as_bytes());
    }

    #[inline]
    fn double(&mut self, number: Option<f64>) {
        self.or_null(number.filter(|number| number.is_finite()), |avro, number| {
            avro.0.extend_from_slice(&number.to_le_bytes());
        });
    }

    /// Writes a union of null and one type. In our schemas null is always the first branch.
    #[inline]
    fn or_null<T>(&mut self, value: Option<T>, write: impl FnOnce(&mut Self, T)) {
        self.long(value.is_some().into());
        if let Some(value) = value {
            write(self, value);
        }
    }
}
