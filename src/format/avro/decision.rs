//! The decision record as a datum of `schemas/decision.avsc`.

use crate::format::Annotated;

pub fn write_decision(annotated: &Annotated<'_>, out: &mut Vec<u8>) {
    let Annotated { event, decision, source } = annotated;
    let verdict = &decision.verdict;
    let mut avro = Avro(out);
    avro.string(&event.key);
    avro.or_null(event.id.as_deref(), Avro::string);
    avro.or_null(event.labels().as_deref(), |avro, labels| {
        if !labels.is_empty() {
            avro.count(labels.len() as u64);
        }
        for (name, value) in labels {
            avro.string(name);
            avro.string(value);
        }
        avro.count(0);
    });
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
}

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

    /// Every union of the schema has null first.
    #[inline]
    fn or_null<T>(&mut self, value: Option<T>, write: impl FnOnce(&mut Self, T)) {
        self.long(value.is_some().into());
        if let Some(value) = value {
            write(self, value);
        }
    }
}
