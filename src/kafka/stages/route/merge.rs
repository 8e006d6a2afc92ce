//! A k-way merge of partitions by event time. It has no client, and the time is given.
//!
//! A backlog is fetched in long runs from one partition at a time, which would scramble a key whose events lie in
//! several. So records wait in a lane for each partition, and none leaves while an empty lane may yet get an earlier
//! one. Clocks differ between senders but not within one, so a sender's own order comes before that of the lanes.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::lane::{Lane, QueuedRecord};
use crate::engine::state::Position;
use crate::time::MINUTE;

/// How long a record that is far from the wall clock waits for a partition that is at its end.
const HISTORY_PATIENCE: Duration = Duration::from_secs(2);

pub struct PartitionMerge<T> {
    lanes: BTreeMap<i32, Lane<T>>,
    /// Since when records have been waiting, with none released.
    held_since: Option<Instant>,
    /// When `pass_time` was last called.
    passed_at: Option<Instant>,
    /// The wall clock, in epoch milliseconds. Absent unless `hold_history` has been called.
    wall_clock: Option<i64>,
    /// Scratch space: the due time of each lane's first record, and its partition.
    fronts: Vec<(i64, i32)>,
}

impl<T> Default for PartitionMerge<T> {
    fn default() -> Self {
        Self {
            lanes: BTreeMap::new(),
            held_since: None,
            passed_at: None,
            wall_clock: None,
            fronts: Vec::new(),
        }
    }
}

impl<T> PartitionMerge<T> {
    pub fn open(&mut self, partition: i32, read_to: Position, now: Instant) {
        self.lanes.insert(partition, Lane::new(read_to, now));
        self.passed_at.get_or_insert(now);
    }

    pub fn close(&mut self, partition: i32) {
        self.lanes.remove(&partition);
    }

    pub fn lane(&mut self, partition: i32) -> Option<&mut Lane<T>> {
        self.lanes.get_mut(&partition)
    }

    /// Stops the lanes' timeouts for as long as the worker `is_behind` with its reading. Once librdkafka's queue is
    /// full, each fetch starts with the same partitions, and the others get nothing for as long as that lasts.
    pub fn pass_time(&mut self, is_behind: bool, now: Instant) {
        if let Some(before) = self.passed_at.replace(now).filter(|_| is_behind) {
            let waits = self.lanes.values_mut().map(|lane| &mut lane.last_heard).chain(&mut self.held_since);
            waits.for_each(|since| *since = now.min(*since + (now - before)));
        }
    }

    /// From now on, makes records that are far from the wall clock wait a little. A producer that writes history may
    /// for a moment be hours further in one partition than in the next, and an indicator's step would close without the
    /// latter.
    pub fn hold_history(&mut self, wall_clock: i64) {
        self.wall_clock = Some(wall_clock);
    }

    /// Updates each lane's high watermark. A fetch that is full of one partition's records still shows that the others
    /// have grown.
    pub fn note_ends(&mut self, high_watermark: impl Fn(i32) -> Option<i64>, now: Instant) {
        for (&partition, lane) in &mut self.lanes {
            let end = high_watermark(partition);
            let has_grown =
                std::mem::replace(&mut lane.end, end) < end && end > Some(lane.read_to.next_offset);
            if has_grown && (lane.at_end || self.held_since.is_none()) {
                // An open transaction makes a partition grow and gives no records, so growth does not renew a wait.
                (lane.at_end, lane.last_heard) = (false, self.held_since.unwrap_or(now));
            }
        }
    }

    /// The earliest waiting record with its partition, unless a lane may yet get an earlier one.
    pub fn pop(
        &mut self,
        is_being_read: impl Fn(i32) -> bool,
        now: Instant,
    ) -> Option<(i32, QueuedRecord<T>)> {
        let is_free = !self.lanes.values().any(|lane| lane.holds_back(now));
        let next = is_free.then(|| self.next_lane()).flatten();
        let is_safe = |&(due, partition): &(i64, i32)| {
            let may_be_hidden = || self.lanes.values().any(|lane| lane.may_hide_one_before(due, now));
            due == i64::MIN || !(may_be_hidden() || self.is_hasty_history(due, partition, now))
        };
        let Some((_, partition)) = next.filter(is_safe) else {
            let is_held_back = self.lanes.values().any(|lane| !lane.is_empty());
            self.held_since = self.held_since.or(Some(now)).filter(|_| is_held_back);
            return None;
        };
        self.held_since = None;
        let lane = self.lane(partition)?;
        // We have stopped reading this partition, so its silence does not count against it.
        if !is_being_read(partition) {
            lane.last_heard = now;
        }
        Some((partition, lane.pop()?))
    }

    /// Whether a record of history must wait for a lane that is still far behind it. See `hold_history`.
    fn is_hasty_history(&self, due: i64, partition: i32, now: Instant) -> bool {
        self.wall_clock.is_some_and(|wall| wall.abs_diff(due) > MINUTE as u64)
            && self.lanes[&partition].first_arrived().is_some_and(|arrived| now < arrived + HISTORY_PATIENCE)
            && self.lanes.values().any(|lane| lane.is_left_behind_by(due))
            && self.lanes.values().all(Lane::has_room_to_wait)
    }

    /// The lane that is due first, among those whose first record overtakes none of its sender's. If there is no such
    /// lane, the first of all.
    fn next_lane(&mut self) -> Option<(i64, i32)> {
        self.fronts.clear();
        self.fronts
            .extend(self.lanes.iter_mut().filter_map(|(&partition, lane)| Some((lane.due()?, partition))));
        let is_in_order = |&(_, partition): &(i64, i32)| {
            let mut others = self.lanes.iter().filter(|&(&other, _)| other != partition);
            self.lanes[&partition]
                .first_stamp()
                .is_none_or(|stamp| !others.any(|(_, lane)| lane.has_one_before(stamp)))
        };
        let first = *self.fronts.iter().min()?;
        if is_in_order(&first) {
            return Some(first);
        }
        self.fronts.sort_unstable();
        Some(self.fronts.iter().copied().find(is_in_order).unwrap_or(first))
    }
}

#[cfg(test)]
mod tests {
    use super::super::lane::{LANE_BYTES, PATIENCE, Stamp};
    use super::*;
    use crate::time::Sender;

    /// A lane for each list of times. A record is its own time.
    fn merge_of(lanes: &[&[i64]], now: Instant) -> PartitionMerge<i64> {
        let mut merge = PartitionMerge::default();
        for (partition, times) in (0..).zip(lanes) {
            merge.open(partition, Position::at(0), now);
            fetch(&mut merge, partition, times);
        }
        merge
    }

    fn fetch(merge: &mut PartitionMerge<i64>, partition: i32, times: &[i64]) {
        let lane = merge.lane(partition).unwrap();
        for &time in times {
            lane.read_to.next_offset += 1;
            lane.push(time, Some(Stamp { sender: Sender::named("a"), time }), 0);
        }
    }

    fn drain(merge: &mut PartitionMerge<i64>, now: Instant) -> Vec<i64> {
        std::iter::from_fn(|| merge.pop(|_| true, now)).map(|(_, waiting)| waiting.record).collect()
    }

    #[test]
    fn a_backlog_leaves_in_time_order_and_waits_for_a_lane_that_has_run_dry() {
        let now = Instant::now();
        let mut merge = merge_of(&[&[1, 4, 5, 8], &[2, 3]], now);
        assert_eq!(drain(&mut merge, now), [1, 2, 3]);
        fetch(&mut merge, 1, &[6]);
        assert_eq!(drain(&mut merge, now), [4, 5, 6]);
        merge.lane(1).unwrap().at_end = true;
        let (partition, last) = merge.pop(|_| true, now).unwrap();
        assert_eq!((partition, last.record, last.after), (0, 8, Position::at(4)));
    }

    #[test]
    fn a_silent_or_blocked_lane_is_waited_for_only_so_long() {
        let now = Instant::now();
        let mut merge = merge_of(&[&[1], &[]], now);
        assert_eq!(drain(&mut merge, now + PATIENCE / 2), [0; 0]);
        assert_eq!(drain(&mut merge, now + PATIENCE), [1]);

        let mut merge = merge_of(&[&[1], &[]], now + PATIENCE);
        merge.lane(1).unwrap().blocked_since = Some(now);
        assert_eq!(drain(&mut merge, now + PATIENCE), [1], "reading the blocked record again is no progress");
    }

    #[test]
    fn a_lane_is_not_given_up_while_the_worker_is_behind() {
        let start = Instant::now();
        let mut merge = merge_of(&[&[1], &[]], start);
        let mut after = |(seconds, is_behind): (u32, bool)| {
            let now = start + PATIENCE * seconds / 5;
            merge.pass_time(is_behind, now);
            drain(&mut merge, now).len()
        };
        let turns = [(0, false), (3, false), (300, true), (301, false), (302, false)];
        assert_eq!(turns.map(&mut after), [0, 0, 0, 0, 1]);
    }

    #[test]
    fn history_waits_a_little_for_a_partition_at_its_end_and_the_present_does_not() {
        let now = Instant::now();
        let ended = |wall_clock| {
            let mut merge = merge_of(&[&[100_000, 200_000], &[]], now);
            merge.lanes.values_mut().for_each(|lane| lane.at_end = true);
            merge.hold_history(wall_clock);
            merge
        };
        assert_eq!(drain(&mut ended(150_000), now), [100_000, 200_000]);
        let mut merge = ended(9_000_000);
        assert_eq!(drain(&mut merge, now), [0; 0]);
        fetch(&mut merge, 1, &[50_000, 100_000]);
        assert_eq!(drain(&mut merge, now), [50_000, 100_000, 100_000]);
        assert_eq!(drain(&mut merge, now + HISTORY_PATIENCE), [200_000]);
    }

    #[test]
    fn one_time_that_is_ahead_holds_nothing_back() {
        let now = Instant::now();
        let mut merge = merge_of(&[&[9000, 2, 3], &[1, 5, 6]], now);
        assert_eq!(drain(&mut merge, now), [1, 9000, 2, 3]);
    }

    #[test]
    fn records_that_a_fetch_has_announced_are_waited_for() {
        let now = Instant::now();
        let mut merge = merge_of(&[&[5], &[]], now);
        merge.lane(1).unwrap().at_end = true;
        merge.note_ends(|_| Some(1), now);
        assert_eq!(drain(&mut merge, now), [0; 0]);
        fetch(&mut merge, 1, &[4, 6]);
        assert_eq!(drain(&mut merge, now), [4, 5]);
    }

    #[test]
    fn a_partition_that_grows_and_gives_nothing_is_waited_for_only_so_long() {
        let start = Instant::now();
        let mut merge = merge_of(&[&[5], &[]], start);
        let mut after = |seconds: u32| {
            let now = start + PATIENCE * seconds / 5;
            merge.note_ends(|_| Some(1 + i64::from(seconds)), now);
            drain(&mut merge, now).len()
        };
        assert_eq!([0, 2, 4, 6].map(&mut after), [0, 0, 0, 1]);
    }

    #[test]
    fn a_full_lane_is_read_again_once_it_has_mostly_drained() {
        let now = Instant::now();
        let mut merge = merge_of(&[&[]], now);
        (0..5).for_each(|time| merge.lane(0).unwrap().push(time, None, LANE_BYTES / 5));
        assert!(merge.lane(0).unwrap().is_full());
        let mut resumes = || merge.pop(|_| false, now).and_then(|_| merge.lane(0)?.resume_at(now)).is_some();
        assert_eq!([resumes(), resumes(), resumes(), resumes()], [false, false, false, true]);
    }
}
