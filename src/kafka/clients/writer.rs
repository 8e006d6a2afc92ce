//! The transactional producer. A record that it cannot take fails the transaction, and is never dropped.
//!
//! This module sees to that, since librdkafka would commit a transaction without a record that it had refused.

use std::cell::Cell;
use std::ffi::CString;
use std::ops::Range;
use std::ptr;
use std::rc::Rc;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use rdkafka::bindings as sys;
use rdkafka::consumer::ConsumerGroupMetadata;
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::message::{Header, OwnedHeaders};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer, PurgeConfig};
use rdkafka::{Offset, TopicPartitionList};

use super::client::{self, ClientHooks, REQUEST_TIMEOUT};
use super::note::Note;
use super::oauth::SignedIn;
use super::pace::{self, CongestionWindow};
use crate::kafka::failpoint;
use crate::kafka::fault::{Doing, Fault};
use crate::kafka::log::{Outgoing, Transaction};
use crate::settings::Settings;

const MAX_BATCH_BYTES: usize = 1_000_000;
/// The most bytes that a transaction lends to librdkafka. Past this its records are copied, since lent memory comes
/// back only at a commit.
const MAX_LENT_BYTES: usize = 32 << 20;
/// How long to wait for delivery, or for room in the queue. It is longer than the transaction timeout, so that the
/// producer's own error comes first and says more.
const PATIENCE: Duration = Duration::from_secs(15);

pub struct Writer {
    producer: Arc<SignedIn<BaseProducer<ClientHooks>>>,
    output: *mut sys::rd_kafka_topic_t,
    /// Decisions not yet handed to librdkafka, which takes many in one call far more cheaply.
    staged: Vec<(Range<usize>, Range<usize>)>,
    staged_bytes: Vec<u8>,
    /// Buffers that the last transaction lent to librdkafka, and has got back.
    spare: Vec<Vec<u8>>,
    is_open: bool,
    /// The congestion window. It outlives the writer, since a transaction that failed teaches the most.
    pace: Rc<Cell<CongestionWindow>>,
    load: TransactionLoad,
}

/// What the open transaction has sent, and how long it has waited for the brokers.
#[derive(Default)]
struct TransactionLoad {
    records: usize,
    bytes: usize,
    lent_bytes: usize,
    waited: Duration,
}

/// An id that no other producer has. It begins with the group's name, so that one ACL covers them all.
pub fn new_transactional_id(settings: &Settings) -> String {
    format!("{}-{}", settings.kafka.group, uuid::Uuid::new_v4().simple())
}

impl Writer {
    /// Opens a producer. Returns once any transaction of an earlier writer with this id has ended, one way or the
    /// other.
    pub fn open(
        settings: &Settings,
        transactional_id: &str,
        smallest_topic_limit: usize,
        pace: Rc<Cell<CongestionWindow>>,
    ) -> Result<Self, Fault> {
        // A topic's size limit applies to the batch, so many small records can exceed it.
        let asked = settings.kafka.properties.get("batch.size").and_then(|bytes| bytes.expose().parse().ok());
        let batch_size = smallest_topic_limit.min(asked.unwrap_or(MAX_BATCH_BYTES)).to_string();
        let timeout = settings.kafka.transaction_timeout().as_millis().to_string();
        let tuning = [
            ("transaction.timeout.ms", timeout.as_str()),
            ("compression.codec", "lz4"),
            ("linger.ms", "20"),
            ("partitioner", "murmur2_random"),
            ("queue.buffering.max.kbytes", "32768"),
            // Bootstrapping anew can leave a dead coordinator in the cache. After a fault we make a new producer
            // anyway.
            ("metadata.recovery.strategy", "none"),
        ];
        let fixed = [
            ("transactional.id", transactional_id),
            ("delivery.report.only.error", "true"),
            ("batch.size", &batch_size),
            ("message.max.bytes", "16777216"),
        ];
        let config = client::config(&settings.kafka, &tuning, &fixed);
        let producer = client::producer(&settings.kafka, &config)?;
        producer.init_transactions(REQUEST_TIMEOUT).doing("start a transactional producer")?;
        let name = CString::new(settings.output.topic.as_str()).expect("topic names are checked when read");
        // SAFETY: the client is live and the name is a C string. `drop` releases the handle.
        let output = unsafe {
            sys::rd_kafka_topic_new(producer.client().native_ptr(), name.as_ptr(), ptr::null_mut())
        };
        if output.is_null() {
            return Err(Fault::Stop(format!(
                "cannot write to topic {}; check kafka.properties",
                settings.output.topic
            )));
        }
        Ok(Self {
            producer: Arc::new(producer),
            output,
            staged: Vec::new(),
            staged_bytes: Vec::new(),
            spare: Vec::new(),
            is_open: false,
            pace,
            load: TransactionLoad::default(),
        })
    }

    /// Hands the staged decisions to librdkafka in one batch.
    fn send_staged(&mut self) -> Result<(), Fault> {
        if self.staged.is_empty() {
            return Ok(());
        }
        self.begin()?;
        let message = |(key, value): &(Range<usize>, Range<usize>)| sys::rd_kafka_message_t {
            err: sys::rd_kafka_resp_err_t::RD_KAFKA_RESP_ERR_NO_ERROR,
            rkt: ptr::null_mut(),
            partition: 0,
            payload: self.staged_bytes[value.clone()].as_ptr().cast_mut().cast(),
            len: value.len(),
            key: self.staged_bytes[key.clone()].as_ptr().cast_mut().cast(),
            key_len: key.len(),
            offset: 0,
            _private: ptr::null_mut(),
        };
        let mut messages: Vec<_> = self.staged.iter().map(message).collect();
        self.load.records += self.staged.len();
        self.load.bytes += self.staged_bytes.len();
        let is_lent = self.load.lent_bytes < MAX_LENT_BYTES;
        if is_lent {
            self.load.lent_bytes += self.staged_bytes.capacity();
            let next = self.spare.pop().unwrap_or_default();
            self.producer.context().lent().push(std::mem::replace(&mut self.staged_bytes, next));
        }
        let (mut rest, mut full_since) = (messages.as_mut_slice(), None);
        loop {
            const BY_KEY: i32 = -1;
            // SAFETY: librdkafka copies the values during the call, or else their buffer is lent, and stays as it is
            // until all records are acknowledged or the client is gone. It always copies the keys.
            unsafe {
                sys::rd_kafka_produce_batch(
                    self.output,
                    BY_KEY,
                    if is_lent { 0 } else { sys::RD_KAFKA_MSG_F_COPY },
                    rest.as_mut_ptr(),
                    rest.len() as i32,
                )
            };
            let Some(refused) = rest.iter().position(|message| Code::from(message.err) != Code::NoError)
            else {
                break;
            };
            // Once the queue is full librdkafka takes none of the rest, so trying again keeps the order.
            rest = &mut rest[refused..];
            self.await_room(rest[0].err.into(), &mut full_since)?;
        }
        self.staged.clear();
        self.staged_bytes.clear();
        Ok(())
    }

    /// Waits until what is not yet acknowledged lies well within the window.
    pub fn keep_pace(&mut self) -> Result<(), Fault> {
        self.send_staged()?;
        let window = self.pace.get().window();
        if self.load.bytes > window && self.unacknowledged_bytes() > window {
            self.await_delivery(window / 2)?;
            self.pace.set(self.pace.get().filled(Instant::now()));
        }
        Ok(())
    }

    /// Whether to commit ahead of time: the brokers are slow, or this much state is all that may be owed.
    pub fn is_full(&self, unsaved_state_bytes: usize) -> bool {
        let state_fills_window = unsaved_state_bytes > self.pace.get().window();
        if state_fills_window {
            self.pace.set(self.pace.get().filled(Instant::now()));
        }
        state_fills_window || self.load.waited > pace::SLOW
    }

    /// Commits what was sent, with the input's offsets. `membership` is asked as late as can be.
    ///
    /// The order matters. A new owner waits for pending offsets and then takes the state topic's end.
    /// So every record must be in the log before the offsets go, and the offsets are never empty,
    /// because only they make the broker check that this worker still owns its partitions.
    pub fn commit(
        &mut self,
        offsets: &[(&str, i32, &Note)],
        membership: impl FnOnce() -> Result<ConsumerGroupMetadata, Fault>,
    ) -> Result<(), Fault> {
        assert!(!offsets.is_empty(), "a transaction without offsets is not fenced");
        let mut list = TopicPartitionList::new();
        for &(topic, partition, note) in offsets {
            let mut offset = list.add_partition(topic, partition);
            offset.set_metadata(note.to_string());
            offset.set_offset(Offset::Offset(note.next_offset)).doing("record an offset")?;
        }
        self.send_staged()?;
        self.begin()?;
        failpoint::reach("state-sent");
        self.drain()?;
        self.spare = std::mem::take(&mut self.producer.context().lent());
        self.spare.iter_mut().for_each(Vec::clear);
        let group = membership()?;
        failpoint::reach("records-acknowledged");
        self.send_offsets(list, group)?;
        failpoint::reach("offsets-sent");
        self.explain(persist(|| self.producer.commit_transaction(REQUEST_TIMEOUT)).doing("commit"))?;
        failpoint::reach("committed");
        (self.is_open, self.load) = (false, TransactionLoad::default());
        Ok(())
    }

    /// Serves the producer's logs and errors, which would otherwise pile up.
    pub fn serve_events(&self) {
        for _ in 0..self.producer.in_flight_count().clamp(1, 1000) {
            self.producer.poll(Duration::ZERO);
        }
    }

    fn begin(&mut self) -> Result<(), Fault> {
        if !self.is_open {
            self.producer.context().take_complaint();
            self.producer.begin_transaction().doing("begin a transaction")?;
            self.is_open = true;
        }
        Ok(())
    }

    /// Waits a little for the records in flight, and says whether none is left.
    /// Unlike the crate's `flush`, this cuts `linger.ms` short and returns as soon as they are acknowledged.
    fn flush_briefly(&self) -> bool {
        // SAFETY: the client is live.
        let outcome = unsafe { sys::rd_kafka_flush(self.producer.client().native_ptr(), 10) };
        self.serve_events();
        Code::from(outcome) == Code::NoError
    }

    /// The bytes that the brokers have not acknowledged. It is an estimate, since librdkafka counts only records.
    fn unacknowledged_bytes(&self) -> usize {
        let records = usize::try_from(self.producer.in_flight_count()).unwrap_or(0);
        records.min(self.load.records) * self.load.bytes / self.load.records.max(1)
    }

    /// Waits until fewer than `bytes` are left to be acknowledged, or none.
    fn await_delivery(&mut self, bytes: usize) -> Result<(), Fault> {
        let (started, owed) = (Instant::now(), self.unacknowledged_bytes());
        let outcome = loop {
            if self.flush_briefly() || self.unacknowledged_bytes() < bytes {
                break Ok(());
            }
            if started.elapsed() > PATIENCE {
                break self.explain(Err(Code::OperationTimedOut).doing("deliver records"));
            }
        };
        self.load.waited += started.elapsed();
        self.pace.set(self.pace.get().waited(owed, started.elapsed(), Instant::now()));
        outcome
    }

    /// Waits until every record is acknowledged, and fails if one was not delivered. librdkafka's commit would flush by
    /// itself, but in steps of 100 ms.
    fn drain(&mut self) -> Result<(), Fault> {
        self.await_delivery(0)?;
        let all_delivered = self.producer.context().undelivered().is_none();
        self.explain(
            all_delivered.then_some(()).ok_or_else(|| Fault::Transient("a record was not delivered".into())),
        )
    }

    /// Waits a little if librdkafka's queue is full. Any other `refusal`, or a queue that stays full, is a fault.
    fn await_room(&self, refusal: Code, full_since: &mut Option<Instant>) -> Result<(), Fault> {
        if refusal != Code::QueueFull || full_since.get_or_insert_with(Instant::now).elapsed() > PATIENCE {
            self.serve_events();
            return self.explain(Err(refusal).doing("write a record"));
        }
        self.flush_briefly();
        Ok(())
    }

    /// Sends the offsets to the transaction. librdkafka 2.16 can block in this call for ever, whatever its timeout,
    /// once it has lost the group's coordinator. So it runs on a thread that can be left behind. The next producer
    /// fences this one.
    fn send_offsets(&self, offsets: TopicPartitionList, group: ConsumerGroupMetadata) -> Result<(), Fault> {
        let (producer, (sender, outcome)) = (Arc::clone(&self.producer), mpsc::channel());
        std::thread::spawn(move || {
            let sent = persist(|| producer.send_offsets_to_transaction(&offsets, &group, REQUEST_TIMEOUT));
            drop(sender.send(sent.doing("send the offsets")));
        });
        let timed_out = |_| Err(Code::OperationTimedOut).doing("send the offsets");
        self.explain(outcome.recv_timeout(REQUEST_TIMEOUT).unwrap_or_else(timed_out))
    }

    /// Adds what the broker said of a record to the vaguer error that follows from it.
    fn explain(&self, outcome: Result<(), Fault>) -> Result<(), Fault> {
        let context = self.producer.context();
        outcome.map_err(|fault| match (fault, context.undelivered().or_else(|| context.take_complaint())) {
            (Fault::Transient(what), Some((code, why))) => Fault::of(code, format!("{what} ({why})")),
            (fault, _) => fault,
        })
    }
}

impl Transaction for Writer {
    fn send(&mut self, outgoing: Outgoing<'_>) -> Result<(), Fault> {
        self.send_staged()?;
        self.begin()?;
        self.load.records += 1;
        self.load.bytes += outgoing.size();
        let Outgoing { topic, partition, key, value, headers } = outgoing;
        let add = |all: OwnedHeaders, &(key, value)| all.insert(Header { key, value });
        let headers = (!headers.is_empty()).then(|| headers.iter().fold(OwnedHeaders::new(), add));
        let mut record = BaseRecord { partition, key, payload: value, headers, ..BaseRecord::to(topic) };
        let mut full_since = None;
        while let Err((error, returned)) = self.producer.send(record) {
            self.await_room(error.rdkafka_error_code().unwrap_or(Code::Unknown), &mut full_since)?;
            record = returned;
        }
        Ok(())
    }

    fn stage(&mut self, key: &[u8], write_value: &mut dyn FnMut(&mut Vec<u8>)) {
        let start = self.staged_bytes.len();
        self.staged_bytes.extend_from_slice(key);
        write_value(&mut self.staged_bytes);
        self.staged.push((start..start + key.len(), start + key.len()..self.staged_bytes.len()));
    }
}

/// Repeats a call for as long as its error is retriable, within reason.
fn persist(call: impl Fn() -> KafkaResult<()>) -> KafkaResult<()> {
    let started = Instant::now();
    loop {
        match call() {
            Err(KafkaError::Transaction(error))
                if error.is_retriable() && started.elapsed() < REQUEST_TIMEOUT =>
            {
                std::thread::sleep(Duration::from_millis(10));
            }
            outcome => return outcome,
        }
    }
}

impl Drop for Writer {
    /// Aborts an open transaction if that is quick, so that readers need not wait for its timeout.
    fn drop(&mut self) {
        if self.is_open {
            self.producer.purge(PurgeConfig::default().queue());
            // The abort would block on undelivered records, and on their unread reports.
            if (0..200).any(|_| self.flush_briefly()) {
                let outcome = self.producer.abort_transaction(Duration::from_secs(2));
                tracing::debug!(?outcome, "aborted a transaction");
            }
        }
        // SAFETY: the handle is ours, and is released before its client.
        unsafe { sys::rd_kafka_topic_destroy(self.output) };
    }
}
