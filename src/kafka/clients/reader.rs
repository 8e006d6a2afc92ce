//! Reads committed records from chosen partitions and offsets, in batches.
//!
//! It is never a member of the group, so no rebalance, pause or seek can move it behind our back. It
//! calls librdkafka directly, because the `rdkafka` crate has no batch call, and leaves the offset out
//! of an end-of-partition event.

use std::cell::Cell;
use std::ffi::{CStr, CString, c_void};
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ptr;
use std::time::Duration;

use rdkafka::Offset;
use rdkafka::bindings as sys;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::RDKafkaErrorCode as Code;

use super::client::{self, ClientHooks};
use super::cluster::{self, Committed, offset_list};
use super::oauth::SignedIn;
use crate::engine::state::Mark;
use crate::format::Incoming;
use crate::kafka::fault::{Doing, Fault};
use crate::kafka::log::{Fetched, Intake};
use crate::settings::KafkaSettings;

const BATCH_RECORDS: usize = 256;
/// The bytes that a batch aims to stay within. A record may be thousands of events, and a batch must be decided well
/// within a transaction's time.
const BATCH_BYTES: usize = 2 << 20;

pub struct Reader {
    consumer: ManuallyDrop<SignedIn<BaseConsumer<ClientHooks>>>,
    queue: *mut sys::rd_kafka_queue_t,
    /// How many records the next batch may have, going by the size of the last.
    room: Cell<usize>,
}

// SAFETY: librdkafka's queues may be used from any thread.
unsafe impl Send for Reader {}

pub struct MessageBatch<'r> {
    messages: Vec<*mut sys::rd_kafka_message_t>,
    /// Whether enough to fill it had arrived already.
    pub is_full: bool,
    reader: PhantomData<&'r Reader>,
}

/// A record, or word that a partition has no more for now.
#[derive(Clone, Copy)]
pub struct Message<'a>(&'a sys::rd_kafka_message_t);

impl Reader {
    pub fn new(kafka: &KafkaSettings) -> Result<Self, Fault> {
        Self::with(kafka, &[])
    }

    /// A reader with larger fetches, for a restore. That reads one partition to its end, and has no transaction to
    /// finish in time.
    pub fn for_state(kafka: &KafkaSettings) -> Result<Self, Fault> {
        Self::with(kafka, &[("fetch.max.bytes", "4194304"), ("max.partition.fetch.bytes", "4194304")])
    }

    /// A reader for a look at a few records, committed or not, so that no open transaction holds it up.
    pub fn uncommitted(kafka: &KafkaSettings) -> Result<Self, Fault> {
        Self::with(
            kafka,
            &[
                ("isolation.level", "read_uncommitted"),
                ("fetch.wait.max.ms", "10"),
                ("queued.min.messages", "1"),
            ],
        )
    }

    fn with(kafka: &KafkaSettings, own: &[(&str, &str)]) -> Result<Self, Fault> {
        let tuning = [
            // The default stalls for a second whenever the queue has been full.
            ("fetch.queue.backoff.ms", "5"),
            ("fetch.wait.max.ms", "100"),
            ("fetch.error.backoff.ms", "100"),
            // A whole fetch is decompressed at once, and may grow 250-fold.
            ("fetch.max.bytes", "524288"),
            ("queued.max.messages.kbytes", "16384"),
            ("queued.min.messages", "20000"),
        ];
        // In a consumer, the second only has to be under `fetch.max.bytes`. Larger records still come.
        let fixed = [("enable.partition.eof", "true"), ("message.max.bytes", "100000")];
        let mut config = client::consumer_config(kafka, &tuning, &[&fixed, own].concat());
        // The batch call would print logs straight to standard error. The other clients log the same.
        config.set_log_level(RDKafkaLogLevel::Emerg);
        let consumer = client::consumer::<ClientHooks>(kafka, &config)?;
        // SAFETY: the client is live and has a group id, so it has this queue. `drop` releases it.
        let queue = unsafe { sys::rd_kafka_queue_get_consumer(consumer.client().native_ptr()) };
        Ok(Self { consumer: ManuallyDrop::new(consumer), queue, room: Cell::new(1) })
    }

    pub fn start(&self, topic: &str, partition: i32, offset: Offset) -> Result<(), Fault> {
        let assigned = self.consumer.incremental_assign(&offset_list([(topic, partition, offset)]));
        assigned.doing(format_args!("start reading {topic}[{partition}]"))
    }

    /// Takes the messages that have arrived. If there are none, waits for one.
    pub fn poll(&self, wait: Duration) -> MessageBatch<'_> {
        let take = |millis, room| {
            let mut messages = Vec::with_capacity(room);
            // SAFETY: the vector has room for `room` pointers, and the call says how many it wrote.
            unsafe {
                let count =
                    sys::rd_kafka_consume_batch_queue(self.queue, millis, messages.as_mut_ptr(), room);
                messages.set_len(count.max(0) as usize);
            }
            messages
        };
        let mut messages = take(0, self.room.get());
        let is_full = messages.len() == self.room.get();
        if messages.is_empty() {
            // librdkafka waits until the batch is full, so only a batch of one may wait.
            messages = take(wait.as_micros().div_ceil(1000) as i32, 1);
        }
        let batch = MessageBatch { messages, is_full, reader: PhantomData };
        let largest = batch.iter().map(|message| message.0.len).max().unwrap_or(0);
        if let Some(room) = BATCH_BYTES.checked_div(largest) {
            self.room.set(room.clamp(1, BATCH_RECORDS).min(2 * self.room.get()));
        }
        batch
    }

    /// The partition's first offset and last stable offset.
    pub fn stable_range(&self, topic: &str, partition: i32) -> Result<(i64, i64), Fault> {
        cluster::watermarks(&self.consumer, topic, partition)
    }

    /// The group's offset. There is no answer while an open transaction holds a newer one.
    pub fn settled_offset(
        &self,
        topic: &str,
        partition: i32,
        timeout: Duration,
    ) -> Result<Option<Committed>, Fault> {
        Ok(cluster::committed(&self.consumer, topic, [partition], timeout)?.pop())
    }
}

impl Intake for Reader {
    fn read_from(&self, topic: &str, partition: i32, offset: i64) -> Result<(), Fault> {
        self.start(topic, partition, Offset::Offset(offset))
    }

    fn stop(&self, topic: &str, partition: i32) -> Result<(), Fault> {
        let unassigned =
            self.consumer.incremental_unassign(&offset_list([(topic, partition, Offset::Invalid)]));
        unassigned.doing(format_args!("stop reading {topic}[{partition}]"))
    }

    fn known_end(&self, topic: &str, partition: i32) -> Option<i64> {
        let (topic, mut low, mut high) = (CString::new(topic).ok()?, -1, -1);
        // SAFETY: the client is live, and the pointers outlive the call.
        unsafe {
            sys::rd_kafka_get_watermark_offsets(
                self.consumer.client().native_ptr(),
                topic.as_ptr(),
                partition,
                &mut low,
                &mut high,
            )
        };
        (high >= 0).then_some(high)
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        // SAFETY: the queue is ours, and is released before its client. Neither is used again.
        let consumer = unsafe {
            sys::rd_kafka_queue_destroy(self.queue);
            ManuallyDrop::take(&mut self.consumer)
        };
        // Closing a consumer can hang for ever, and must not take a worker with it.
        std::thread::spawn(move || drop(consumer));
    }
}

impl MessageBatch<'_> {
    pub fn iter(&self) -> impl Iterator<Item = Message<'_>> {
        // SAFETY: each pointer is a message that the batch owns until it is dropped.
        self.messages.iter().map(|&message| Message(unsafe { &*message }))
    }

    /// The messages, in runs that each come from one partition.
    pub fn runs(&self) -> Vec<Vec<Message<'_>>> {
        let messages: Vec<_> = self.iter().collect();
        messages
            .chunk_by(|a, b| (a.0.rkt, a.0.partition) == (b.0.rkt, b.0.partition))
            .map(<[_]>::to_vec)
            .collect()
    }
}

impl Drop for MessageBatch<'_> {
    fn drop(&mut self) {
        // SAFETY: the batch owns its messages, and nothing borrowed from them outlives it.
        self.messages.iter().for_each(|&message| unsafe { sys::rd_kafka_message_destroy(message) });
    }
}

impl<'a> Message<'a> {
    /// The topic's name. Empty for an error that concerns no one topic.
    pub fn topic(self) -> &'a str {
        if self.0.rkt.is_null() {
            return "";
        }
        // SAFETY: the message holds a reference to its topic, whose name is a C string.
        unsafe { CStr::from_ptr(sys::rd_kafka_topic_name(self.0.rkt)) }.to_str().unwrap_or_default()
    }

    pub fn partition(self) -> i32 {
        self.0.partition
    }

    pub fn offset(self) -> i64 {
        self.0.offset
    }

    /// Where reading goes on. At a partition's end this is past any markers and aborted records.
    pub fn next_offset(self) -> i64 {
        self.0.offset + i64::from(self.0.err == sys::rd_kafka_resp_err_t::RD_KAFKA_RESP_ERR_NO_ERROR)
    }

    /// The record's offset and leader epoch. `None` for what is no record, and for a format from before leader epochs.
    pub fn mark(self) -> Option<Mark> {
        if self.0.err != sys::rd_kafka_resp_err_t::RD_KAFKA_RESP_ERR_NO_ERROR {
            return None;
        }
        // SAFETY: the message is a live record of a consumer.
        let leader_epoch = unsafe { sys::rd_kafka_message_leader_epoch(self.0) };
        (leader_epoch >= 0).then_some(Mark { offset: self.0.offset, leader_epoch })
    }

    #[inline]
    pub fn fetched(self) -> Result<Fetched<'a>, Fault> {
        Ok(Fetched { record: self.record()?, offset: self.offset(), mark: self.mark() })
    }

    /// The record, or `None` at the end of the partition.
    pub fn record(self) -> Result<Option<Incoming<'a>>, Fault> {
        match Code::from(self.0.err) {
            Code::NoError => {}
            Code::PartitionEOF => return Ok(None),
            code => return Err(code).doing(format_args!("read {}[{}]", self.topic(), self.0.partition)),
        }
        // SAFETY: the key, the value and the headers lie in buffers that the message keeps alive.
        unsafe {
            let timestamp = sys::rd_kafka_message_timestamp(self.0, ptr::null_mut());
            let mut record = Incoming {
                key: bytes(self.0.key, self.0.key_len),
                value: bytes(self.0.payload, self.0.len),
                timestamp: (0..crate::engine::TIMESTAMPS.end).contains(&timestamp).then_some(timestamp),
                headers: Vec::new(),
            };
            let mut headers = ptr::null_mut();
            sys::rd_kafka_message_headers(self.0, &mut headers);
            for index in 0..if headers.is_null() { 0 } else { sys::rd_kafka_header_cnt(headers) } {
                let (mut name, mut value, mut size) = (ptr::null(), ptr::null(), 0);
                sys::rd_kafka_header_get_all(headers, index, &mut name, &mut value, &mut size);
                record
                    .headers
                    .extend(CStr::from_ptr(name).to_str().ok().map(|name| (name, bytes(value, size))));
            }
            Ok(Some(record))
        }
    }
}

/// Borrows a buffer of librdkafka's, unless it is null.
///
/// # Safety
/// `start` is null, or points to `len` bytes that live for `'a`.
unsafe fn bytes<'a>(start: *const c_void, len: usize) -> Option<&'a [u8]> {
    // SAFETY: the caller's promise.
    (!start.is_null()).then(|| unsafe { std::slice::from_raw_parts(start.cast(), len) })
}
