//! Looks at single records of a log, for `continuity`.

use std::time::{Duration, Instant};

use rdkafka::Offset;
use rdkafka::error::RDKafkaErrorCode as Code;

use super::continuity::{Continuity, PartitionLog};
use crate::engine::state::{Mark, Position};
use crate::kafka::clients::client::REQUEST_TIMEOUT;
use crate::kafka::clients::cluster::Cluster;
use crate::kafka::clients::reader::Reader;
use crate::kafka::fault::{Doing, Fault};
use crate::kafka::log::Intake;

/// Checks the continuity of real partitions. It connects only once it has a record to look at.
#[derive(Default)]
pub struct LogProbe {
    reader: Option<Reader>,
}

/// One partition on the cluster, as a `PartitionLog`.
struct Probed<'a> {
    reader: &'a mut Option<Reader>,
    cluster: &'a Cluster,
    topic: &'a str,
    partition: i32,
}

impl LogProbe {
    pub fn continuity(
        &mut self,
        cluster: &Cluster,
        (topic, partition): (&str, i32),
        position: Position,
    ) -> Result<Continuity, Fault> {
        Continuity::of(&mut Probed { reader: &mut self.reader, cluster, topic, partition }, position)
    }

    /// The position to read on from, or a `Fault::Stop` if the log no longer follows from `position`.
    pub fn resume(
        &mut self,
        cluster: &Cluster,
        log: (&str, i32),
        position: Position,
    ) -> Result<Position, Fault> {
        self.continuity(cluster, log, position)?.go_on(&format!("{}[{}]", log.0, log.1), position.next_offset)
    }
}

impl PartitionLog for Probed<'_> {
    fn range(&mut self) -> Result<(i64, i64), Fault> {
        self.cluster.watermarks(self.topic, self.partition)
    }

    fn first_from(&mut self, offset: i64) -> Result<Option<Mark>, Fault> {
        let reader = match &mut *self.reader {
            Some(reader) => reader,
            none => none.insert(Reader::uncommitted(&self.cluster.kafka)?),
        };
        reader.start(self.topic, self.partition, Offset::Offset(offset))?;
        let started = Instant::now();
        let found = loop {
            if let Some(message) = reader.poll(Duration::from_millis(100)).iter().next() {
                break message.record().map(|_| message.mark());
            }
            if started.elapsed() > REQUEST_TIMEOUT {
                break Err(Code::OperationTimedOut)
                    .doing(format_args!("read {}[{}]", self.topic, self.partition));
            }
        };
        reader.stop(self.topic, self.partition)?;
        found
    }
}
