//! The registry's schemas as one worker knows them: cached, and fetched without holding the worker for long.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::avro::DatumReader;
use super::mapping::Mapping;
use super::protobuf::ProtobufReader;
use super::registry::{Registry, RegistryError, SchemaId};
use super::undecoded::{Unavailable, Undecoded};
use crate::engine::{Cause, Refusal};

/// The longest that a worker waits for the registry in each `PERIOD`. It is short, since a transaction is open.
const PATIENCE: Duration = Duration::from_secs(1);
const PERIOD: Duration = Duration::from_secs(2);
const BACKOFF: std::ops::Range<Duration> = Duration::from_millis(250)..Duration::from_secs(8);
/// How long a refusal of an id is cached. An id that is unknown now may be registered later.
const REFUSAL_LIFE: Duration = Duration::from_secs(5);
const MAX_ENTRIES: usize = 1024;
const MAX_SCHEMA_BYTES: usize = 16 << 20;

/// How to read the payloads of one schema.
pub enum Payload {
    Avro(DatumReader),
    Protobuf(ProtobufReader),
    Json,
}

impl Payload {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Avro(_) => "Avro",
            Self::Protobuf(_) => "Protobuf",
            Self::Json => "a JSON Schema",
        }
    }
}

/// The part of a record that a schema is for. Each has its own subject.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum RecordPart {
    Key,
    Value,
}

/// The cache's key. Ids are unique only within a registry's context, and a key's subject and a value's may be
/// in different contexts.
type Lookup = (RecordPart, SchemaId);

/// What the registry said of an id, and the size of the schema's text.
type SchemaLookup = (Result<Payload, Refusal>, usize);

/// One worker's cache of the registry's schemas.
pub struct Catalog {
    registry: Registry,
    topic: String,
    mapping: Mapping,
    known: HashMap<Lookup, Payload>,
    known_bytes: usize,
    refused: HashMap<Lookup, (Refusal, Instant)>,
    /// The lookups that are under way or have failed. Each stalls a partition, so each has its own fetch and backoff.
    pending: HashMap<Lookup, PendingLookup>,
    period_start: Instant,
    waited: Duration,
}

enum PendingLookup {
    /// The fetch is under way. Its thread goes on when the worker stops waiting for it.
    Fetching {
        answer: Receiver<Result<SchemaLookup, Unavailable>>,
        backoff: Duration,
    },
    Failed {
        why: Unavailable,
        at: Instant,
        backoff: Duration,
    },
}

impl Catalog {
    pub fn new(registry: Registry, topic: &str, mapping: Mapping) -> Self {
        Self {
            registry,
            topic: topic.into(),
            mapping,
            known: HashMap::default(),
            known_bytes: 0,
            refused: HashMap::default(),
            pending: HashMap::default(),
            period_start: Instant::now(),
            waited: Duration::ZERO,
        }
    }

    pub fn get(&mut self, part: RecordPart, id: SchemaId) -> Result<&Payload, Undecoded> {
        let lookup = (part, id);
        while !self.known.contains_key(&lookup) {
            match self.refused.get(&lookup) {
                Some((refusal, since)) if since.elapsed() < REFUSAL_LIFE => {
                    return Err(refusal.clone().into());
                }
                _ => self.advance(lookup)?,
            }
        }
        Ok(&self.known[&lookup])
    }

    /// Starts the fetch for `lookup` if none is under way, and caches its answer if that comes in time.
    #[cold]
    fn advance(&mut self, lookup @ (_, id): Lookup) -> Result<(), Unavailable> {
        if self.period_start.elapsed() > PERIOD {
            (self.period_start, self.waited) = (Instant::now(), Duration::ZERO);
        }
        if let Some(PendingLookup::Failed { why, at, backoff }) = self.pending.get(&lookup)
            && at.elapsed() < *backoff
        {
            return Err(why.clone());
        }
        let patience = PATIENCE.saturating_sub(self.waited);
        let (answer, backoff, patience) = match self.pending.remove(&lookup) {
            // The worker has waited for this fetch once, and now only polls it, so that other
            // partitions keep their pace.
            Some(PendingLookup::Fetching { answer, backoff }) => (answer, backoff, Duration::ZERO),
            Some(PendingLookup::Failed { backoff, .. }) => {
                (self.start_fetch(lookup), BACKOFF.end.min(2 * backoff), patience)
            }
            None => (self.start_fetch(lookup), BACKOFF.start, patience),
        };
        let started = Instant::now();
        let received = answer.recv_timeout(patience);
        self.waited += started.elapsed();
        let (pending, why) = match received {
            Ok(Ok(answer)) => {
                self.remember(lookup, answer);
                return Ok(());
            }
            Err(RecvTimeoutError::Disconnected) => {
                self.remember(lookup, unusable(id, "cannot be parsed"));
                return Ok(());
            }
            Ok(Err(why)) => (PendingLookup::Failed { why: why.clone(), at: Instant::now(), backoff }, why),
            Err(RecvTimeoutError::Timeout) => (
                PendingLookup::Fetching { answer, backoff },
                Unavailable(format!("the schema registry has not yet answered for schema {id}")),
            ),
        };
        // Lookups for partitions that have moved to another worker are never repeated, and would pile up.
        if self.pending.len() == MAX_ENTRIES {
            self.pending.clear();
        }
        self.pending.insert(lookup, pending);
        Err(why)
    }

    fn start_fetch(&self, (part, id): Lookup) -> Receiver<Result<SchemaLookup, Unavailable>> {
        let (sender, receiver) = mpsc::channel();
        let (registry, mapping) = (self.registry.clone(), self.mapping.clone());
        let subject = format!("{}-{}", self.topic, if part == RecordPart::Key { "key" } else { "value" });
        std::thread::spawn(move || {
            let answer = fetch(&registry, &mapping, id, &subject).or_else(|error| match error {
                RegistryError::Down(why) | RegistryError::NoRoute(why) | RegistryError::Denied(why) => {
                    Err(Unavailable(why))
                }
                RegistryError::NotFound(why) | RegistryError::Rejected(why) => {
                    Ok(unusable(id, &format!("cannot be had: {why}")))
                }
            });
            drop(sender.send(answer));
        });
        receiver
    }

    fn remember(&mut self, lookup: Lookup, (outcome, bytes): SchemaLookup) {
        match outcome {
            Ok(payload) => {
                if self.known.len() == MAX_ENTRIES || self.known_bytes > MAX_SCHEMA_BYTES {
                    (self.known, self.known_bytes) = Default::default();
                }
                self.known.insert(lookup, payload);
                self.known_bytes += bytes;
            }
            // Refusals have their own cache, so that bad ids cannot evict the schemas that an outage would need.
            Err(refusal) => {
                if self.refused.len() == MAX_ENTRIES {
                    self.refused.clear();
                }
                self.refused.insert(lookup, (refusal, Instant::now()));
            }
        }
    }
}

fn fetch(
    registry: &Registry,
    mapping: &Mapping,
    id: SchemaId,
    subject: &str,
) -> Result<SchemaLookup, RegistryError> {
    let registered = registry.schema(id, subject)?;
    let kind = registered.kind.as_deref().unwrap_or("AVRO");
    let references = if kind == "JSON" { Vec::new() } else { registry.references(&registered)? };
    let bytes = registered.schema.len() + references.iter().map(|(_, text)| text.len()).sum::<usize>();
    let payload = match kind {
        "AVRO" => {
            let texts: Vec<_> = references.into_iter().map(|(_, text)| text).collect();
            DatumReader::new(&registered.schema, &texts, mapping)
                .map(Payload::Avro)
                .map_err(|why| format!("is not valid Avro: {why}"))
        }
        "PROTOBUF" => ProtobufReader::new(&registered.schema, references)
            .map(Payload::Protobuf)
            .map_err(|why| format!("is not valid Protobuf: {why}")),
        "JSON" => Ok(Payload::Json),
        other => Err(format!("is of type {other:.40}, and sast reads only Avro, Protobuf and JSON")),
    };
    Ok(payload.map_or_else(|why| unusable(id, &why), |payload| (Ok(payload), bytes)))
}

fn unusable(id: SchemaId, why: &str) -> SchemaLookup {
    (Err(Cause::Unreadable.because(format!("schema {id} {why}"))), 0)
}
