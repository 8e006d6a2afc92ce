//! Writes a record that could not be decided to the dead-letter topic, with its source and the cause.
//!
//! A letter always fits its topic, since one that the broker refused would hold its partition up for ever.

use std::time::{Duration, Instant};

use crate::engine::Refusal;
use crate::format::{Cardinality, Incoming, Source};
use crate::kafka::fault::Fault;
use crate::kafka::log::{Outgoing, Transaction, headers_size};

const MAX_DETAIL_BYTES: usize = 500;
/// A record with many bad events is copied whole into their letters until the copies take this much. Later letters have
/// only its start.
const MAX_COPIED_BYTES: usize = 1 << 20;
const START_BYTES: usize = 200;
const BETWEEN_WARNINGS: Duration = Duration::from_secs(60);

/// Writes to the dead-letter topic.
pub struct DeadLetters {
    topic: String,
    limit: usize,
    warned_at: Option<Instant>,
}

/// The subject of a dead letter: a refused record, or a record with a refused event.
pub struct Letter<'a> {
    pub record: &'a Incoming<'a>,
    pub source: Source<'a>,
    pub held: Cardinality,
    /// How many letters the record has had before this one, and how many more of its refused events get none.
    pub earlier: usize,
    pub omitted: usize,
}

impl DeadLetters {
    pub fn new(topic: String, limit: usize) -> Self {
        Self { topic, limit, warned_at: None }
    }

    /// Adds the letter to the transaction, cut short if it would not fit.
    pub fn send(
        &mut self,
        transaction: &mut dyn Transaction,
        letter: Letter<'_>,
        refusal: &Refusal,
    ) -> Result<(), Fault> {
        let Letter { record, source, held, earlier, omitted } = letter;
        tracing::debug!(
            topic = source.topic,
            partition = source.partition,
            offset = source.offset,
            "dead letter: {refusal}"
        );
        let detail = refusal.to_string();
        let detail = &detail[..detail.floor_char_boundary(MAX_DETAIL_BYTES)];
        self.warn_now_and_then(source, detail);
        let (partition, offset, index) =
            (source.partition.to_string(), source.offset.to_string(), source.index.to_string());
        let ours = [
            ("sast.cause", refusal.cause()),
            ("sast.error", detail),
            ("sast.source.topic", source.topic),
            ("sast.source.partition", &partition),
            ("sast.source.offset", &offset),
            ("sast.source.index", &index),
        ]
        .map(|(name, text)| (name, Some(text.as_bytes())));
        let count = omitted.to_string();
        let mut ours = ours[..ours.len() - usize::from(held == Cardinality::Alone)].to_vec();
        ours.extend((omitted > 0).then_some(("sast.omitted", Some(count.as_bytes()))));
        let ours = &ours[..];
        let headers = [&record.headers[..], ours].concat();
        let whole = Outgoing {
            topic: &self.topic,
            partition: None,
            key: record.key,
            value: record.value,
            headers: &headers,
        };
        let is_affordable = earlier * whole.size() <= MAX_COPIED_BYTES;
        if whole.size() <= self.limit && is_affordable {
            return transaction.send(whole);
        }
        // The broker would refuse it for ever. Its start, and where to find the rest, is the most that can be kept.
        let size = record.value.map_or(0, <[u8]>::len).to_string();
        let headers = [ours, &[("sast.truncated", Some(size.as_bytes()))]].concat();
        let room = (self.limit - headers_size(&headers)).min(if is_affordable {
            usize::MAX
        } else {
            2 * START_BYTES
        });
        let key = record.key.map(|key| &key[..key.len().min(room / 2)]);
        let value = record.value.map(|value| &value[..value.len().min(room / 2)]);
        transaction.send(Outgoing { key, value, headers: &headers, ..whole })
    }

    /// Logs a warning, at most once a minute. A wrong `input.format` refuses every record, and a silent log would pass
    /// for success.
    fn warn_now_and_then(&mut self, source: Source<'_>, error: &str) {
        if self.warned_at.is_some_and(|at| at.elapsed() < BETWEEN_WARNINGS) {
            return;
        }
        self.warned_at = Some(Instant::now());
        tracing::warn!(
            topic = source.topic,
            partition = source.partition,
            offset = source.offset,
            error,
            "dead letters are going to topic {}; this is said once a minute at most. If all records go there, \
             `sast check` finds the right settings, and `sast reset --all --to earliest` reads them again",
            self.topic
        );
    }
}
