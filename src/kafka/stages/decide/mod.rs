//! The stage that turns a partition's records into decisions, incident records and dead letters.
//!
//! Each event is decided or refused, once. The position moves only past records that are done with.

mod evidence;
mod indicators;
mod stray_keys;

use std::sync::Arc;

use super::outlet::RefusedInput;
use super::pack::Unpacked;
use super::routed::Routed;
use super::{Stage, StageContext, Task, pack};
use crate::engine::problems::Witness;
use crate::engine::{Cause, Decision, Event, Incident, Refusal};
use crate::format::{
    Annotated, Cardinality, Encoder, Incoming, Item, Items, Source, Unavailable, Undecoded, indexed,
};
use crate::kafka::fault::Fault;
use crate::kafka::log::{Fetched, Outgoing, Transaction, headers_size};
use crate::settings::Settings;
use evidence::Correspondent;
use indicators::{Fed, Warnings};
pub use stray_keys::StrayKeys;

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
const GROUP: usize = 64;

/// How many contributions ahead a member's memory is prefetched.
const FED_AHEAD: usize = 6;

/// The most key buffers kept for reuse. It is more than a pack has events.
const MAX_SPARE_KEYS: usize = 2048;

/// Records that have been decoded, and their items in order.
#[derive(Default)]
struct DecodedRecords<'a> {
    records: Vec<(Incoming<'a>, Cardinality)>,
    /// Each with its record's position in `records`.
    items: Vec<(usize, Source<'a>, Item<'a>)>,
    /// The indicators' samples and reports, each with the number of items before it and its input partition.
    fed: Vec<(usize, Fed<'a>, i32)>,
    /// For each item, its key's likely slot.
    guesses: Vec<Option<u32>>,
    scratch: Items<'a>,
}

pub struct Decider {
    settings: Arc<Settings>,
    encoder: Encoder,
    stray_keys: Arc<StrayKeys>,
    /// Keys that are done with, whose memory the next pack uses.
    spare_keys: Vec<String>,
    warnings: Warnings,
    /// What writes clues to the evidence topic. Absent if problems are off.
    correspondent: Option<Correspondent>,
}

impl Stage for Decider {
    fn close(&mut self, partition: i32) {
        self.correspondent.iter_mut().for_each(|one| one.close(partition));
    }

    fn begin(&mut self, task: &mut Task, context: &mut StageContext<'_>) -> Result<(), Fault> {
        self.correspondent.iter_mut().try_for_each(|one| one.introduce(task, context))?;
        for incident in std::mem::take(&mut task.state.retired) {
            context.outlet.observer.incident_changed(task.id.partition, &incident, task.state.engine.now());
            send_incident(&self.settings, &self.encoder, context.outlet.transaction, &incident)?;
        }
        Ok(())
    }

    fn take(
        &mut self,
        task: &mut Task,
        run: Vec<Fetched<'_>>,
        context: &mut StageContext<'_>,
    ) -> Result<Option<Unavailable>, Fault> {
        task.state.engine.set_wall_clock(context.wall_clock);
        self.correspondent.iter_mut().try_for_each(|one| one.introduce(task, context))?;
        let (layout, partition) = (context.layout, task.id.partition);
        let (mut group, mut position, mut must_wait) = (DecodedRecords::default(), task.state.position, None);
        for fetched in run {
            let after = fetched.after(position);
            if let Some(mut record) = fetched.record {
                let mut source =
                    Source { topic: &layout.input.topic, partition, offset: fetched.offset, index: 0 };
                match if layout.repartition.is_some() {
                    Routed::of(&mut record, &mut source)
                } else {
                    Routed::Copy
                } {
                    Routed::Copy => must_wait = group.decode(record, source, context).err(),
                    Routed::Pack(version, bytes) => {
                        group.unpack(version, bytes, source, &mut self.spare_keys)
                    }
                    Routed::Drained(router) => {
                        self.decide_group(task, &mut group, context)?;
                        task.state.engine.listen_to(router.into(), feeds(context));
                        task.state.engine.drain_feed();
                        self.send_incidents(task, None, context)?;
                        self.decide_computed(task, context)?;
                    }
                    Routed::Unknown(header) => {
                        return Err(Fault::Stop(format!(
                            "{}[{partition}] has a record of kind {header:?} at offset {}, which a later release \
                             wrote. Nothing is lost. Run that release",
                            layout.shared_topic().topic,
                            fetched.offset
                        )));
                    }
                }
            } else if let Some(correspondent) = &mut self.correspondent {
                correspondent.note_end(partition, after.next_offset);
            }
            if must_wait.is_some() {
                break;
            }
            position = after;
            if group.items.len() + group.fed.len() >= GROUP {
                self.decide_group(task, &mut group, context)?;
            }
        }
        self.decide_group(task, &mut group, context)?;
        task.state.position = position;
        self.correspondent.iter_mut().try_for_each(|one| one.report(task, context))?;
        Ok(must_wait)
    }

    fn flush(&mut self, tasks: &mut [&mut Task], context: &mut StageContext<'_>) -> Result<(), Fault> {
        let Some(correspondent) = &mut self.correspondent else { return Ok(()) };
        tasks.iter_mut().try_for_each(|task| correspondent.report(task, context))
    }
}

/// The number of time-ordered feeds that a partition's events come in. Each router is one, since it keeps time order
/// only among its own records.
fn feeds(context: &StageContext<'_>) -> usize {
    context.layout.routers_if_any().map_or(1, |routers| routers.min(context.layout.input.partitions)) as usize
}

impl<'a> DecodedRecords<'a> {
    /// Adds the record, or says why it must wait.
    #[inline]
    fn decode(
        &mut self,
        record: Incoming<'a>,
        source: Source<'a>,
        context: &mut StageContext<'_>,
    ) -> Result<(), Unavailable> {
        let at = self.records.len();
        let held = match context.decoder.decode(&record, &mut self.scratch) {
            Ok(held) => held,
            Err(Undecoded::Unavailable(why)) => return Err(why),
            Err(Undecoded::Refused(refusal)) => {
                self.items.push((at, source, Err(refusal)));
                Cardinality::Alone
            }
        };
        self.items.extend(
            indexed(self.scratch.drain()).map(|(index, item)| (at, Source { index, ..source }, item)),
        );
        self.records.push((record, held));
        Ok(())
    }

    /// Adds the entries of a pack. A damaged one gives a refusal.
    #[inline]
    fn unpack(
        &mut self,
        version: pack::Version,
        bytes: &'a [u8],
        source: Source<'a>,
        spare_keys: &mut Vec<String>,
    ) {
        let at = self.records.len();
        let add = |entry| match entry {
            Unpacked::Event(event, origin) => self.items.push((at, origin, Ok(Some(event)))),
            Unpacked::Contribution(one, partition) => {
                self.fed.push((self.items.len(), Fed::Contribution(one), partition))
            }
            Unpacked::Report(report, partition) => {
                self.fed.push((self.items.len(), Fed::Report(report), partition))
            }
        };
        if let Err(refusal) = pack::unpack(version, bytes, source.topic, spare_keys, add) {
            self.items.push((at, source, Err(refusal)));
        }
        // What a dead letter would copy is in the input, which its headers point to.
        self.records.push((Incoming::default(), Cardinality::Together));
    }
}

impl Decider {
    pub fn new(settings: Arc<Settings>, encoder: Encoder, stray_keys: Arc<StrayKeys>) -> Self {
        let correspondent = Witness::new(&settings).map(Correspondent::new);
        Self {
            settings,
            encoder,
            stray_keys,
            spare_keys: Vec::new(),
            warnings: Warnings::default(),
            correspondent,
        }
    }

    /// Decides the decoded items in order, sends their dead letters, and leaves `group` empty.
    fn decide_group(
        &mut self,
        task: &mut Task,
        group: &mut DecodedRecords<'_>,
        context: &mut StageContext<'_>,
    ) -> Result<(), Fault> {
        let keys = group.items.iter().map(|(.., item)| Some(&*item.as_ref().ok()?.as_ref()?.key));
        task.state.engine.guess_all(keys, &mut group.guesses);
        let (mut refused, mut partition) = (Vec::new(), None);
        let mut fed = group.fed.iter().peekable();
        for (place, &(at, source, ref item)) in group.items.iter().enumerate() {
            while let Some((_, one, from)) = fed.next_if(|&&(before, ..)| before == place) {
                self.feed(task, (one, *partition.insert(*from)), context)?;
            }
            task.state.engine.expect(&group.guesses[place..]);
            if partition.replace(source.partition) != Some(source.partition) {
                task.state.engine.listen_to(source.partition as usize, feeds(context));
            }
            let (record, held) = &group.records[at];
            let refusal = match item {
                Ok(Some(event)) => {
                    self.decide(task, record, source, (event, group.guesses[place]), context)?
                }
                Ok(None) => {
                    context.outlet.observer.filtered();
                    None
                }
                Err(refusal) => {
                    if let Some(sign) = &refusal.sign_of_life {
                        self.decide(task, record, source, (sign, None), context)?;
                    }
                    Some(refusal.clone())
                }
            };
            if let Some(refusal) = refusal {
                let event = item.iter().flatten().last().filter(|_| record.value.is_none());
                refused.push(RefusedInput {
                    source,
                    held: *held,
                    refusal,
                    key: event.map(|event| event.key.as_bytes()),
                });
            }
            // A pack may hold the events of several records.
            let goes_on = |&(next_at, next, _): &(_, Source<'_>, _)| {
                (next_at, next.partition, next.offset) == (at, source.partition, source.offset)
            };
            if !refused.is_empty() && !group.items.get(place + 1).is_some_and(goes_on) {
                context.outlet.refuse(record, &std::mem::take(&mut refused))?;
            }
        }
        let mut ahead = fed.clone().skip(FED_AHEAD);
        for (_, one, from) in fed {
            if let Some((_, Fed::Contribution(soon), _)) = ahead.next() {
                task.state.engine.expect_contribution(soon);
            }
            self.feed(task, (one, *from), context)?;
        }
        self.decide_computed(task, context)?;
        group.fed.clear();
        let room = MAX_SPARE_KEYS.saturating_sub(self.spare_keys.len());
        let events = group.items.iter_mut().filter_map(|(.., item)| item.as_mut().ok()?.as_mut());
        self.spare_keys.extend(events.filter_map(Event::take_key_memory).take(room));
        group.items.clear();
        group.records.clear();
        Ok(())
    }

    /// Sends the incidents that the last event, which had this `time`, opened or closed.
    #[inline(always)]
    fn send_incidents(
        &mut self,
        task: &Task,
        time: Option<i64>,
        context: &mut StageContext<'_>,
    ) -> Result<(), Fault> {
        self.correspondent.iter_mut().for_each(|one| one.witness.incidents_changed(&task.state.engine));
        for incident in task.state.engine.incident_changes() {
            // The watermark trails the newest events by about a step.
            let now = task.state.engine.now().max(time.filter(|&time| time <= context.wall_clock));
            context.outlet.observer.incident_changed(task.id.partition, incident, now);
            send_incident(&self.settings, &self.encoder, context.outlet.transaction, incident)?;
        }
        Ok(())
    }

    /// A refusal, if the event's decision or key could be too large for its topic. It is checked before deciding, since
    /// what could not be written must leave no mark on the state.
    #[inline(always)]
    fn oversize(
        &self,
        event: &Event<'_>,
        source: &str,
        header_bytes: usize,
        context: &StageContext<'_>,
    ) -> Option<Refusal> {
        let limits = &context.layout.limits;
        let (what, topic) = if !self.encoder.fits(event, source, limits.output.saturating_sub(header_bytes)) {
            ("decision", &self.settings.output.topic)
        } else if event.point.is_some() && event.key.len() > limits.state / 2 {
            ("key", &self.settings.state.topic)
        } else {
            return None;
        };
        Some(Cause::TooLarge.because(format!("the {what} could exceed max.message.bytes of topic {topic}")))
    }

    /// Tells the observer what the engine has made of an event, and sends the incidents that it changed.
    #[inline(always)]
    fn announce(
        &mut self,
        task: &Task,
        event: &Event<'_>,
        decision: Option<&Decision>,
        context: &mut StageContext<'_>,
    ) -> Result<(), Fault> {
        if let Some(decision) = decision {
            if decision.seq() == 1 {
                context.outlet.observer.named(task.id.partition, task.state.engine.key_of(decision));
            }
            context.outlet.observer.decided(task.id.partition, event, decision);
            self.correspondent
                .iter_mut()
                .for_each(|one| one.witness.decided(&task.state.engine, event, decision));
        }
        self.send_incidents(task, event.timestamp, context)
    }

    /// Decides one event, and sends its decision. Returns why the event was refused, if it was.
    #[inline(always)]
    fn decide(
        &mut self,
        task: &mut Task,
        record: &Incoming<'_>,
        source: Source<'_>,
        (event, guess): (&Event<'_>, Option<u32>),
        context: &mut StageContext<'_>,
    ) -> Result<Option<Refusal>, Fault> {
        if task.state.has_imported(&event.key, event.timestamp) {
            event.has_value().then(|| context.outlet.observer.filtered());
            return Ok(None);
        }
        let layout = context.layout;
        let mut headers = Vec::new();
        record
            .headers
            .iter()
            .filter(|(name, _)| carries_trace(name))
            .for_each(|&header| headers.push(header));
        if let Some(refusal) = self.oversize(event, source.topic, headers_size(&headers), context) {
            return Ok(event.has_value().then_some(refusal));
        }
        let taken = task.state.engine.take(event, guess);
        self.announce(task, event, taken.as_ref().ok().and_then(Option::as_ref), context)?;
        let Ok(Some(decision)) = &taken else { return Ok(taken.err()) };
        if layout.repartition.is_none()
            && layout.input.partitions > 1
            && StrayKeys::is_due(decision.seq())
            && let Some(warning) = self.stray_keys.notice(&event.key, record.key, source.partition)
        {
            tracing::warn!("{warning}");
        }
        if !self.settings.output.emit.includes(&decision.verdict) {
            return Ok(None);
        }
        let (annotated, key) = (Annotated { event, decision, source: Some(source) }, event.key.as_bytes());
        if headers.is_empty() {
            context.outlet.transaction.stage(key, &mut |out| self.encoder.encode(&annotated, out));
            return Ok(None);
        }
        let mut value = Vec::with_capacity(512);
        self.encoder.encode(&annotated, &mut value);
        let topic = &self.settings.output.topic;
        let outgoing =
            Outgoing { topic, partition: None, key: Some(key), value: Some(&value), headers: &headers };
        context.outlet.transaction.send(outgoing).map(|()| None)
    }
}

/// Adds an incident's record to the open transaction, if there is a topic for it.
pub fn send_incident(
    settings: &Settings,
    encoder: &Encoder,
    transaction: &mut dyn Transaction,
    incident: &Incident,
) -> Result<(), Fault> {
    let Some(topic) = settings.output.incidents() else { return Ok(()) };
    let (key, value) = (incident.key.as_bytes(), encoder.encode_incident(incident));
    transaction.send(Outgoing { topic, key: Some(key), value: Some(&value), ..Outgoing::default() })
}

fn carries_trace(name: &str) -> bool {
    TRACE_HEADERS.iter().any(|known| known.eq_ignore_ascii_case(name))
        || TRACE_PREFIXES
            .iter()
            .any(|prefix| name.get(..prefix.len()).is_some_and(|start| start.eq_ignore_ascii_case(prefix)))
}
