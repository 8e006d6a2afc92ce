//! The stage that reads the input, merges its partitions by event time, and writes to the repartition topic.
//!
//! A task's position moves only past records that have been sent, so those still waiting are read again after a fault.

mod lane;
mod merge;
mod parcel;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::{Stage, StageContext, Task, routed};
use crate::engine::indicators::Reports;
use crate::engine::state::Position;
use crate::format::{Source, Unavailable};
use crate::kafka::fault::Fault;
use crate::kafka::log::{Fetched, Outgoing};
use crate::settings::Settings;
use merge::PartitionMerge;
use parcel::{Packs, Parcel, Workspace};

/// How often a router that has nothing left says so, if there are several. The deciders then need not wait for it.
const BETWEEN_MARKERS: Duration = Duration::from_secs(2);

pub struct Router {
    merge: PartitionMerge<Parcel>,
    workspace: Workspace,
    reports: Reports,
    feeds_indicators: bool,
    /// When each router of this worker last sent a `DRAINED` marker.
    marked_at: BTreeMap<i32, Instant>,
}

impl Stage for Router {
    fn open(&mut self, task: &Task, now: Instant) {
        self.merge.open(task.id.partition, task.state.position, now);
    }

    fn close(&mut self, partition: i32) {
        self.merge.close(partition);
        // The reports that were sent may not have been committed.
        self.reports = Reports::default();
    }

    fn resume_at(&mut self, task: &Task, now: Instant) -> Option<i64> {
        self.merge.lane(task.id.partition)?.resume_at(now)
    }

    fn read_to<'a>(&'a mut self, task: &'a mut Task) -> &'a mut Position {
        self.merge.lane(task.id.partition).map_or(&mut task.state.position, |lane| &mut lane.read_to)
    }

    fn take(
        &mut self,
        task: &mut Task,
        run: Vec<Fetched<'_>>,
        context: &mut StageContext<'_>,
    ) -> Result<Option<Unavailable>, Fault> {
        let (topic, partition) = (context.layout.input.topic.as_str(), task.id.partition);
        let Some(lane) = self.merge.lane(partition) else { return Ok(None) };
        lane.last_heard = context.now;
        for fetched in &run {
            lane.at_end = fetched.record.is_none();
            let source = Source { topic, partition, offset: fetched.offset, index: 0 };
            let wrap =
                |record| Parcel::of(context.layout, context.decoder, &mut self.workspace, record, source);
            let parcel = match fetched.record.as_ref().map(wrap).transpose() {
                Ok(parcel) => parcel.unwrap_or_default(),
                Err(why) => {
                    lane.blocked_since.get_or_insert(context.now);
                    return Ok(Some(why));
                }
            };
            lane.read_to = fetched.after(lane.read_to);
            let (stamp, bytes) = (parcel.stamp, parcel.bytes());
            lane.push(parcel, stamp, bytes);
        }
        // The end-of-partition event comes only with the next fetch, which waits for more records.
        lane.at_end |= context.intake.known_end(topic, partition) == Some(lane.read_to.next_offset);
        if lane.is_full() {
            lane.at_end = false;
            task.stop_reading(context.intake)?;
        }
        Ok(None)
    }

    fn flush(&mut self, tasks: &mut [&mut Task], context: &mut StageContext<'_>) -> Result<(), Fault> {
        let (layout, now, mut packs) = (context.layout, context.now, Packs::default());
        let topic = layout.input.topic.as_str();
        let place =
            |tasks: &[&mut Task], partition| tasks.binary_search_by_key(&partition, |task| task.id.partition);
        self.merge.pass_time(context.is_behind, now);
        if self.feeds_indicators {
            self.merge.hold_history(context.wall_clock);
        }
        self.merge.note_ends(|partition| context.intake.known_end(topic, partition), now);
        while let Some((partition, waiting)) =
            self.merge.pop(|partition| place(tasks, partition).is_ok_and(|at| tasks[at].is_reading()), now)
            && let Ok(at) = place(tasks, partition)
        {
            let source = Source { topic, partition, offset: waiting.after.next_offset - 1, index: 0 };
            waiting.record.send(layout, source, (&mut packs, &mut self.reports), &mut context.outlet)?;
            tasks[at].state.position = waiting.after;
        }
        packs.send(layout, &mut context.outlet)?;
        if layout.routers > 1 { self.mark_drained(tasks, context) } else { Ok(()) }
    }
}

impl Router {
    pub fn new(settings: &Settings) -> Self {
        let (merge, workspace) = (PartitionMerge::default(), Workspace::new(settings));
        Self {
            merge,
            workspace,
            reports: Reports::default(),
            feeds_indicators: settings.input.feeds_indicators(),
            marked_at: BTreeMap::new(),
        }
    }

    /// Sends a `DRAINED` marker to every partition, for each router that has nothing left to route.
    fn mark_drained(&mut self, tasks: &mut [&mut Task], context: &mut StageContext<'_>) -> Result<(), Fault> {
        let (layout, now) = (context.layout, context.now);
        // Each router has the input partition of its own number.
        for task in tasks.iter_mut().filter(|task| task.id.partition < layout.routers) {
            let router = task.id.partition;
            let mut partitions = (router..layout.input.partitions).step_by(layout.routers as usize);
            // A marker must be committed before the next is sent. `PartitionClock::drain` relies on that.
            if task.has_written
                || self.marked_at.get(&router).is_some_and(|&at| now < at + BETWEEN_MARKERS)
                || !partitions
                    .all(|partition| self.merge.lane(partition).is_some_and(|lane| lane.is_drained()))
            {
                continue;
            }
            let (shared, value) =
                (layout.shared_topic(), postcard::to_stdvec(&(router as u16)).expect("a number"));
            for partition in 0..shared.partitions {
                let (topic, partition, headers) =
                    (&shared.topic, Some(partition), &[(routed::DRAINED, None)]);
                context.outlet.transaction.send(Outgoing {
                    topic,
                    partition,
                    key: None,
                    value: Some(&value),
                    headers,
                })?;
            }
            self.marked_at.insert(router, now);
            task.has_written = true;
        }
        Ok(())
    }
}
