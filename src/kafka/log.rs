//! Kafka, as a stage sees it. The clients implement these traits, and in a simulation plain vectors do.

use std::ptr;

use super::fault::Fault;
use crate::engine::state::{Mark, Position};
use crate::format::Incoming;

/// Reads committed records from chosen partitions.
pub trait Intake {
    fn read_from(&self, topic: &str, partition: i32, offset: i64) -> Result<(), Fault>;
    /// Stops reading a partition. No record that was fetched before this call is delivered after it.
    fn stop(&self, topic: &str, partition: i32) -> Result<(), Fault>;
    /// The high watermark that the last fetch brought. It costs no request.
    fn known_end(&self, topic: &str, partition: i32) -> Option<i64>;
}

/// The open transaction.
pub trait Transaction {
    fn send(&mut self, outgoing: Outgoing<'_>) -> Result<(), Fault>;
    /// Adds a record with no headers to the output topic, far more cheaply. `write_value` appends its value.
    fn stage(&mut self, key: &[u8], write_value: &mut dyn FnMut(&mut Vec<u8>));
}

/// A fetched record. With no record, it says that the partition has no more for now.
pub struct Fetched<'a> {
    pub record: Option<Incoming<'a>>,
    /// The record's offset. At a partition's end, it is past any markers and aborted records.
    pub offset: i64,
    /// The record's offset and leader epoch. Absent for a record in a format from before leader epochs.
    pub mark: Option<Mark>,
}

impl Fetched<'_> {
    /// The reader's position after this record.
    #[inline]
    pub fn after(&self, position: Position) -> Position {
        let next_offset = position.next_offset.max(self.offset + i64::from(self.record.is_some()));
        Position { next_offset, last: if self.record.is_some() { self.mark } else { position.last } }
    }
}

/// A record for any topic. Without a partition, its key chooses one as in Java's client.
#[derive(Clone, Copy, Default)]
pub struct Outgoing<'a> {
    pub topic: &'a str,
    pub partition: Option<i32>,
    pub key: Option<&'a [u8]>,
    pub value: Option<&'a [u8]>,
    pub headers: &'a [(&'a str, Option<&'a [u8]>)],
}

impl Outgoing<'_> {
    pub fn size(&self) -> usize {
        self.key.map_or(0, <[u8]>::len) + self.value.map_or(0, <[u8]>::len) + headers_size(self.headers)
    }
}

pub fn headers_size(headers: &[(&str, Option<&[u8]>)]) -> usize {
    const LENGTH_FIELDS: usize = 10;
    headers.iter().map(|(name, value)| name.len() + value.map_or(0, <[u8]>::len) + LENGTH_FIELDS).sum()
}

/// The partition in which Java's client would put a key. State is placed by this, so no setting may change it.
pub fn partition_of(key: &str, partitions: i32) -> i32 {
    assert!(partitions > 0, "a topic has partitions");
    let (topic, opaque) = (ptr::null(), ptr::null_mut());
    // SAFETY: this partitioner reads only the key.
    unsafe {
        rdkafka::bindings::rd_kafka_msg_partitioner_murmur2(
            topic,
            key.as_ptr().cast(),
            key.len(),
            partitions,
            opaque,
            opaque,
        )
    }
}
