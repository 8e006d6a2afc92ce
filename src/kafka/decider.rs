//! Turns a partition's records into decisions and dead letters.

use std::sync::Arc;

use super::dead_letter::DeadLetters;
use super::fault::Fault;
use super::layout::Layout;
use super::reader::Message;
use super::router;
use super::stray_keys::StrayKeys;
use super::task::Task;
use super::writer::{Outgoing, Writer, headers_size};
use crate::engine::state::Position;
use crate::engine::{Cause, Event, Refusal};
use crate::format::{Annotated, Decoder, Encoder, Incoming, Source, Undecoded};
use crate::observer::Observer;
use crate::settings::Settings;

/// Headers that carry a trace go from an event to its decision: W3C, Zipkin, Jaeger, Datadog and others.
const TRACE_HEADERS: [&str; 9] = [
    "traceparent",
    "tracestate",
    "baggage",
    "b3",
    "uber-trace-id",
    "sentry-trace",
    "x-amzn-trace-id",
    "x-request-id",
    "x-correlation-id",
];
const TRACE_PREFIXES: [&str; 3] = ["x-b3-", "x-datadog-", "uberctx-"];

/// Events are decoded this many ahead, so that their keys' state is on its way from memory together.
const GROUP: usize = 16;

struct Decoded<'a> {
    record: Incoming<'a>,
    source: Source<'a>,
    /// `None` if `input.filter` leaves the record out.
    event: Result<Option<Event<'a>>, Refusal>,
}

/// Where the results of a worker's records go.
pub struct Outlet<'a> {
    pub writer: &'a mut Writer,
    pub dead_letters: &'a DeadLetters,
    pub observer: &'a mut dyn Observer,
}

impl Outlet<'_> {
    pub fn refuse(
        &mut self,
        record: &Incoming<'_>,
        source: Source<'_>,
        refusal: &Refusal,
    ) -> Result<(), Fault> {
        self.observer.refused(refusal.cause);
        self.dead_letters.send(self.writer, record, source, refusal)
    }
}

pub struct Decider {
    pub settings: Arc<Settings>,
    pub decoder: Decoder,
    pub encoder: Encoder,
    pub stray_keys: Arc<StrayKeys>,
}

impl Decider {
    /// Decides a run of one partition's messages. Returns early, with the reason, at one that must wait.
    pub fn decide_run(
        &mut self,
        layout: &Layout,
        task: &mut Task,
        run: &[Message<'_>],
        outlet: &mut Outlet<'_>,
    ) -> Result<Option<String>, Fault> {
        task.state.engine.distrust_times_after(jiff::Timestamp::now().as_millisecond());
        let mut group = Vec::with_capacity(run.len().min(GROUP));
        for messages in run.chunks(GROUP) {
            let mut position = task.state.position;
            let must_wait = self.decode_group(layout, messages, &mut position, &mut group)?;
            task.state
                .engine
                .expect(group.iter().filter_map(|one| Some(&*one.event.as_ref().ok()?.as_ref()?.key)));
            for Decoded { record, source, event } in &group {
                match event {
                    Ok(Some(event)) => self.decide(layout, task, record, *source, event, outlet)?,
                    Ok(None) => outlet.observer.filtered(),
                    Err(refusal) => outlet.refuse(record, *source, refusal)?,
                }
            }
            task.state.position = position;
            if must_wait.is_some() {
                return Ok(must_wait);
            }
        }
        Ok(None)
    }

    /// Fills `group`, and moves `position` past it. Returns why it ends early, if it does.
    fn decode_group<'a>(
        &mut self,
        layout: &'a Layout,
        messages: &[Message<'a>],
        position: &mut Position,
        group: &mut Vec<Decoded<'a>>,
    ) -> Result<Option<String>, Fault> {
        group.clear();
        for message in messages {
            if let Some(mut record) = message.record()? {
                let mut source = Source {
                    topic: &layout.input.topic,
                    partition: message.partition(),
                    offset: message.offset(),
                };
                if layout.repartition.is_some() {
                    router::restore_origin(&mut record, &mut source);
                }
                let event = match self.decoder.decode(&record) {
                    Ok(event) => Ok(event),
                    Err(Undecoded::Refused(refusal)) => Err(refusal),
                    Err(Undecoded::Unavailable(why)) => return Ok(Some(why)),
                };
                group.push(Decoded { record, source, event });
            }
            message.pass(position);
        }
        Ok(None)
    }

    fn decide(
        &self,
        layout: &Layout,
        task: &mut Task,
        record: &Incoming<'_>,
        source: Source<'_>,
        event: &Event<'_>,
        outlet: &mut Outlet<'_>,
    ) -> Result<(), Fault> {
        let headers: Vec<_> =
            record.headers.iter().copied().filter(|(name, _)| carries_trace(name)).collect();
        // Checked before deciding: a decision that could not be written must leave no mark on the state.
        let decided = if self.encoder.fits(
            event,
            source.topic,
            layout.limits.output.saturating_sub(headers_size(&headers)),
        ) {
            task.state.engine.decide(event)
        } else {
            Err(Cause::TooLarge.because(format!(
                "the decision could exceed max.message.bytes of topic {}",
                self.settings.output.topic
            )))
        };
        let decision = match &decided {
            Ok(decision) => decision,
            Err(refusal) => return outlet.refuse(record, source, refusal),
        };
        outlet.observer.decided(task.id.partition, event, decision);
        if layout.repartition.is_none()
            && layout.input.partitions > 1
            && StrayKeys::is_due(decision.seq())
            && let Some(warning) = self.stray_keys.notice(&event.key, record.key, source.partition)
        {
            tracing::warn!("{warning}");
        }
        if !self.settings.output.emit.includes(&decision.verdict) {
            return Ok(());
        }
        let (annotated, key) = (Annotated { event, decision, source: Some(source) }, event.key.as_bytes());
        if headers.is_empty() {
            outlet.writer.stage(key, |out| self.encoder.encode(&annotated, out));
            return Ok(());
        }
        let mut value = Vec::with_capacity(512);
        self.encoder.encode(&annotated, &mut value);
        let topic = &self.settings.output.topic;
        outlet.writer.send(Outgoing {
            topic,
            partition: None,
            key: Some(key),
            value: Some(&value),
            headers: &headers,
        })
    }
}

fn carries_trace(name: &str) -> bool {
    TRACE_HEADERS.iter().any(|known| known.eq_ignore_ascii_case(name))
        || TRACE_PREFIXES
            .iter()
            .any(|prefix| name.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix)))
}
