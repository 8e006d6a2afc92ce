//! The records on their way to Kafka.
//!
//! A request that fails leaves its records in the producer, and its sender tries again with the same bytes. So their
//! receipts are kept, and the next try waits for those and writes nothing twice.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::oneshot::error::TryRecvError;
use xxhash_rust::xxh3::xxh3_128;

use super::answer::Rejection;
use crate::kafka::{AckedWriter, Cluster, Fault, Receipt};
use crate::settings::Settings;

/// How long a request waits for Kafka. OpenTelemetry's senders give up after 10 seconds.
pub const PATIENCE: Duration = Duration::from_secs(8);
/// While this much is unacknowledged, senders are told to come back.
const MAX_OWED_BYTES: usize = 64 << 20;
/// The most receipts that are kept for senders' retries. Past it, the older half are dropped.
const MAX_UNCLAIMED: usize = 100_000;
/// The partitions of the input topic, if it has to be created. They are also the most workers that can share its keys.
const PARTITIONS: i32 = 6;
const RETRY: Duration = Duration::from_secs(1);

/// The receiver's producer, and the receipts of records whose requests failed.
#[derive(Default)]
pub struct Outbox(Mutex<Inner>);

#[derive(Default)]
struct Inner {
    /// The producer. `None` until Kafka has answered.
    writer: Option<Arc<AckedWriter>>,
    /// Whether a record has failed, after which the topic may not be as it was.
    has_failed: bool,
    /// The receipts that wait for a sender's retry, by the hash of each record.
    unclaimed: HashMap<u128, (Instant, WriteStatus)>,
}

enum WriteStatus {
    Waiting(Receipt),
    Written,
}

/// A request's records. Unless it is emptied, it leaves their receipts for the sender's next try.
struct RequestRecords<'a>(&'a Outbox, Vec<(u128, WriteStatus)>);

impl Outbox {
    /// Opens the writer, and another whenever that has failed. It returns only if Kafka refuses us at the start.
    pub fn keep_open(&self, settings: &Settings) -> Fault {
        loop {
            let writer = self.inner().writer.clone();
            let has_failed = self.inner().has_failed;
            if writer
                .as_ref()
                .is_none_or(|writer| writer.is_broken() || (has_failed && writer.owed_bytes() == 0))
            {
                let open = |cluster| AckedWriter::open(&cluster, &settings.input.topic, PARTITIONS);
                match Cluster::connect(&settings.kafka).and_then(open) {
                    Ok(opened) => {
                        let mut inner = self.inner();
                        (inner.writer, inner.has_failed) = (Some(opened.into()), false);
                    }
                    Err(stop @ Fault::Stop(_)) if writer.is_none() => return stop,
                    Err(fault) => tracing::warn!("{fault}; trying again"),
                }
            }
            drop(writer);
            std::thread::sleep(RETRY);
        }
    }

    pub fn owed_bytes(&self) -> usize {
        self.inner().writer.as_ref().map_or(0, |writer| writer.owed_bytes())
    }

    /// The most that a record may hold, unless none can be taken now.
    pub fn record_bytes(&self) -> Result<usize, Rejection> {
        self.writer().map(|writer| writer.record_bytes)
    }

    /// Writes the records, and succeeds once Kafka has acknowledged all of them.
    pub async fn deliver(&self, key: &str, values: &[Vec<u8>]) -> Result<(), Rejection> {
        let (writer, mut batch) = (self.writer()?, RequestRecords(self, Vec::new()));
        for value in values {
            let hash = xxh3_128(value);
            let earlier = self.inner().unclaimed.remove(&hash).and_then(|(_, posted)| posted.unless_failed());
            batch.1.push((hash, earlier.unwrap_or_else(|| WriteStatus::Waiting(writer.send(key, value)))));
        }
        match tokio::time::timeout(PATIENCE, batch.settle()).await {
            Ok(Ok(())) => {
                batch.1.clear();
                Ok(())
            }
            Ok(Err(fault)) => {
                self.inner().has_failed = true;
                Err(Rejection::busy(fault.to_string()))
            }
            Err(_) => {
                let complaint = writer.take_complaint().map(|why| format!(" ({why})")).unwrap_or_default();
                Err(Rejection::busy(format!("Kafka has not yet acknowledged the request{complaint}")))
            }
        }
    }

    fn writer(&self) -> Result<Arc<AckedWriter>, Rejection> {
        let writer =
            self.inner().writer.clone().ok_or_else(|| Rejection::busy("Kafka has not been reached yet"))?;
        if writer.owed_bytes() > MAX_OWED_BYTES {
            return Err(Rejection::busy("Kafka is behind with what it has been sent"));
        }
        Ok(writer)
    }

    fn inner(&self) -> MutexGuard<'_, Inner> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl WriteStatus {
    fn unless_failed(self) -> Option<Self> {
        let Self::Waiting(mut receipt) = self else { return Some(self) };
        match receipt.try_recv() {
            Ok(outcome) => outcome.ok().map(|()| Self::Written),
            Err(TryRecvError::Empty) => Some(Self::Waiting(receipt)),
            Err(TryRecvError::Closed) => None,
        }
    }
}

impl RequestRecords<'_> {
    async fn settle(&mut self) -> Result<(), Fault> {
        for (_, posted) in &mut self.1 {
            if let WriteStatus::Waiting(receipt) = posted {
                receipt
                    .await
                    .unwrap_or_else(|_| Err(Fault::Transient("the producer was replaced".into())))?;
                *posted = WriteStatus::Written;
            }
        }
        Ok(())
    }
}

impl Drop for RequestRecords<'_> {
    fn drop(&mut self) {
        let (unclaimed, now) = (&mut self.0.inner().unclaimed, Instant::now());
        if unclaimed.len() > MAX_UNCLAIMED {
            let mut times: Vec<_> = unclaimed.values().map(|&(since, _)| since).collect();
            let middle = *times.select_nth_unstable(MAX_UNCLAIMED / 2).1;
            unclaimed.retain(|_, (since, _)| *since > middle);
        }
        unclaimed.extend(self.1.drain(..).map(|(hash, posted)| (hash, (now, posted))));
    }
}
