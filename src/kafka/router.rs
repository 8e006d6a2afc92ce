//! `input.repartition`: copies each input record to a topic that is partitioned by our key.
//!
//! A backlog is fetched in long runs from one partition at a time, which would scramble a key whose
//! events lie in several. So records wait in a lane for each partition, and leave in event-time order.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::decider::Outlet;
use super::fault::Fault;
use super::layout::Layout;
use super::reader::{Message, Reader};
use super::task::Task;
use super::writer::{Outgoing, partition_of};
use crate::engine::Cause;
use crate::engine::state::{Binding, Position};
use crate::format::{Decoder, Incoming, Source, Undecoded};
use crate::observer::{Role, TaskId};

const ORIGIN_HEADER: &str = "sast.origin.v1";
/// A lane this full stops being read, until it is down to a quarter.
const LANE_BYTES: usize = 8 << 20;
/// How long a partition that is silent or blocked, and not known to be at its end, can hold the others back.
const PATIENCE: Duration = Duration::from_secs(5);

/// What routing would otherwise lose of a record.
#[derive(Serialize, Deserialize)]
struct Origin<'a> {
    partition: i32,
    offset: i64,
    timestamp: Option<i64>,
    #[serde(borrow)]
    key: Option<&'a [u8]>,
}

/// Makes a routed record and its source those of the input again.
pub fn restore_origin<'a>(record: &mut Incoming<'a>, source: &mut Source<'_>) {
    let header = record.headers.pop_if(|(name, _)| *name == ORIGIN_HEADER);
    if let Some(origin) = header.and_then(|(_, bytes)| postcard::from_bytes::<Origin<'a>>(bytes?).ok()) {
        (source.partition, source.offset) = (origin.partition, origin.offset);
        (record.key, record.timestamp) = (origin.key, origin.timestamp);
    }
}

#[derive(Default)]
pub struct Router {
    lanes: BTreeMap<i32, Lane>,
}

struct Lane {
    waiting: VecDeque<Waiting>,
    bytes: usize,
    /// Where reading goes on. The task's own offset moves only as records leave the lane.
    read_to: Position,
    at_end: bool,
    last_heard: Instant,
    /// Since when its next record has been waiting for a schema.
    blocked_since: Option<Instant>,
}

struct Waiting {
    /// Records that are not routed leave first.
    time: i64,
    after: Position,
    bytes: usize,
    action: Action,
}

enum Action {
    Route { key: String, record: Stored },
    Refuse { refusal: crate::engine::Refusal, record: Stored },
    Filter,
    Skip,
}

/// A copy of a record, so that a lane does not pin librdkafka's fetch buffers.
struct Stored {
    key: Option<Vec<u8>>,
    value: Option<Vec<u8>>,
    timestamp: Option<i64>,
    headers: Vec<(String, Option<Vec<u8>>)>,
}

impl Router {
    pub fn open_lane(&mut self, task: &Task) {
        let read_to = task.state.position;
        let lane = Lane {
            waiting: VecDeque::new(),
            bytes: 0,
            read_to,
            at_end: false,
            last_heard: Instant::now(),
            blocked_since: None,
        };
        self.lanes.insert(task.id.partition, lane);
    }

    pub fn close_lane(&mut self, partition: i32) {
        self.lanes.remove(&partition);
    }

    /// Where to start reading the task's partition again, if its lane has room.
    pub fn resume_at(&mut self, task: &Task) -> Option<i64> {
        let lane = self.lanes.get_mut(&task.id.partition).filter(|lane| lane.bytes < LANE_BYTES / 4)?;
        (lane.at_end, lane.last_heard) = (false, Instant::now());
        Some(lane.read_to.next_offset)
    }

    /// How far a partition has been read, which is further than it has been routed.
    pub fn read_to(&mut self, partition: i32) -> Option<&mut Position> {
        self.lanes.get_mut(&partition).map(|lane| &mut lane.read_to)
    }

    /// Queues a run of one partition's messages. Returns early, with the reason, at one that must wait.
    pub fn take_run(
        &mut self,
        decoder: &mut Decoder,
        reader: &Reader,
        task: &mut Task,
        run: &[Message<'_>],
    ) -> Result<Option<String>, Fault> {
        let Some(lane) = self.lanes.get_mut(&task.id.partition) else { return Ok(None) };
        lane.last_heard = Instant::now();
        for message in run {
            let record = message.record()?;
            lane.at_end = record.is_none();
            let (time, action) = match record.as_ref().map(|record| (record, decoder.decode(record))) {
                None => (None, Action::Skip),
                Some((_, Ok(None))) => (None, Action::Filter),
                Some((record, Ok(Some(event)))) => (
                    event.timestamp,
                    Action::Route { key: event.key.into_owned(), record: Stored::of(record) },
                ),
                Some((record, Err(Undecoded::Refused(refusal)))) => {
                    (None, Action::Refuse { refusal, record: Stored::of(record) })
                }
                Some((_, Err(Undecoded::Unavailable(why)))) => {
                    lane.blocked_since.get_or_insert_with(Instant::now);
                    return Ok(Some(why));
                }
            };
            lane.blocked_since = None;
            let size = |record: Incoming<'_>| {
                Outgoing {
                    key: record.key,
                    value: record.value,
                    headers: &record.headers,
                    ..Outgoing::default()
                }
                .size()
            };
            let bytes = size_of::<Waiting>() + record.map_or(0, size);
            message.pass(&mut lane.read_to);
            lane.bytes += bytes;
            lane.waiting.push_back(Waiting {
                time: time.unwrap_or(i64::MIN),
                after: lane.read_to,
                bytes,
                action,
            });
        }
        // Word of the end comes only with the next fetch, which waits for more.
        lane.at_end |=
            reader.known_end(&task.state.binding.topic, task.id.partition) == Some(lane.read_to.next_offset);
        if lane.bytes > LANE_BYTES {
            lane.at_end = false;
            task.stop_reading(reader)?;
        }
        Ok(None)
    }

    /// Sends on the earliest waiting records, for as long as no lane may yet get an earlier one.
    pub fn route(
        &mut self,
        layout: &Layout,
        tasks: &mut BTreeMap<TaskId, Task>,
        outlet: &mut Outlet<'_>,
    ) -> Result<(), Fault> {
        let now = Instant::now();
        let holds_back = |lane: &Lane| {
            lane.waiting.is_empty()
                && !lane.at_end
                && now < lane.blocked_since.unwrap_or(lane.last_heard) + PATIENCE
        };
        while !self.lanes.values().any(holds_back) {
            let fronts = self
                .lanes
                .iter_mut()
                .filter_map(|(&partition, lane)| Some((lane.waiting.front()?.time, partition, lane)));
            let Some((_, partition, lane)) = fronts.min_by_key(|(time, ..)| *time) else { break };
            let task = tasks.get_mut(&TaskId { role: Role::Route, partition });
            let (Some(waiting), Some(task)) = (lane.waiting.pop_front(), task) else { break };
            lane.bytes -= waiting.bytes;
            if !task.is_reading() {
                lane.last_heard = now;
            }
            let source =
                Source { topic: &layout.input.topic, partition, offset: waiting.after.next_offset - 1 };
            match &waiting.action {
                Action::Route { key, record } => forward(layout, key, &record.view(), source, outlet)?,
                Action::Refuse { refusal, record } => outlet.refuse(&record.view(), source, refusal)?,
                Action::Filter => outlet.observer.filtered(),
                Action::Skip => {}
            }
            task.state.position = waiting.after;
        }
        Ok(())
    }
}

fn forward(
    layout: &Layout,
    key: &str,
    record: &Incoming<'_>,
    source: Source<'_>,
    outlet: &mut Outlet<'_>,
) -> Result<(), Fault> {
    let origin = Origin {
        partition: source.partition,
        offset: source.offset,
        timestamp: record.timestamp,
        key: record.key,
    };
    let origin = postcard::to_stdvec(&origin).expect("an origin is plain data");
    let headers = [&record.headers[..], &[(ORIGIN_HEADER, Some(&origin[..]))]].concat();
    let Binding { topic, partitions, .. } = layout.source(Role::Decide);
    let outgoing = Outgoing {
        topic,
        partition: Some(partition_of(key, *partitions)),
        key: Some(key.as_bytes()),
        value: record.value,
        headers: &headers,
    };
    if outgoing.size() > layout.limits.repartition {
        return outlet.refuse(
            record,
            source,
            &Cause::TooLarge.because(format!("the record exceeds max.message.bytes of topic {topic}")),
        );
    }
    outlet.writer.send(outgoing)
}

impl Stored {
    fn of(record: &Incoming<'_>) -> Self {
        let copy = |bytes: Option<&[u8]>| bytes.map(<[u8]>::to_vec);
        let headers = record.headers.iter().map(|&(name, value)| (name.to_owned(), copy(value))).collect();
        Self { key: copy(record.key), value: copy(record.value), timestamp: record.timestamp, headers }
    }

    fn view(&self) -> Incoming<'_> {
        let headers = self.headers.iter().map(|(name, value)| (name.as_str(), value.as_deref())).collect();
        Incoming {
            key: self.key.as_deref(),
            value: self.value.as_deref(),
            timestamp: self.timestamp,
            headers,
        }
    }
}
