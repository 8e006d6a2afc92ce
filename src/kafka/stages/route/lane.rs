//! A lane: the queue of one partition's records in the merge. It keeps their order, in bounded memory.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use crate::engine::state::Position;
use crate::time::Sender;

/// A lane this full stops being read, until it is down to a quarter.
pub const LANE_BYTES: usize = 8 << 20;
/// How long a partition that is silent or blocked, and not known to be at its end, can hold the others back.
pub const PATIENCE: Duration = Duration::from_secs(5);
/// How many of the runs behind a record count towards its `due` time.
const RUNS_AHEAD: usize = 6;
/// Clocks that are set right differ by less than this many milliseconds.
const CLOCKS_AGREE: i64 = 1000;

/// The sender and the time of a record's first event.
#[derive(Clone, Copy)]
pub struct Stamp {
    pub sender: Sender,
    pub time: i64,
}

pub struct Lane<T> {
    waiting: VecDeque<QueuedRecord<T>>,
    bytes: usize,
    /// How many records have left the lane. A record's number is this plus its index in `waiting`.
    left: usize,
    /// For each sender, the numbers of its first and its last waiting record.
    senders: HashMap<Sender, (usize, usize), foldhash::fast::RandomState>,
    /// For each run of one sender's records, the first stamp and how many are left.
    runs: VecDeque<(Stamp, usize)>,
    /// The cached result of `due`, cleared when a record comes or goes.
    due: Option<i64>,
    /// The position to read on from. The task's own offset moves only as records leave the lane.
    pub read_to: Position,
    pub at_end: bool,
    /// The high watermark that the last fetch brought.
    pub end: Option<i64>,
    pub last_heard: Instant,
    /// The time of the last record that had one.
    reached: Option<i64>,
    /// Since when the partition's next record has been waiting for a schema.
    pub blocked_since: Option<Instant>,
}

pub struct QueuedRecord<T> {
    pub record: T,
    /// The partition's position once this record has left the lane.
    pub after: Position,
    /// The record's sender and time. The time is capped at that of the sender's next record, so that one wild time
    /// holds nothing back.
    stamp: Option<Stamp>,
    /// The number of the same sender's next record.
    next: Option<usize>,
    arrived: Instant,
    bytes: usize,
}

impl<T> Lane<T> {
    pub fn new(read_to: Position, now: Instant) -> Self {
        Self {
            waiting: VecDeque::new(),
            bytes: 0,
            left: 0,
            senders: HashMap::default(),
            runs: VecDeque::new(),
            due: None,
            read_to,
            at_end: false,
            end: None,
            last_heard: now,
            reached: None,
            blocked_since: None,
        }
    }

    /// The offset from which to read the partition again, if the lane has room.
    pub fn resume_at(&mut self, now: Instant) -> Option<i64> {
        (self.bytes < LANE_BYTES / 4).then(|| {
            (self.at_end, self.last_heard) = (false, now);
            self.read_to.next_offset
        })
    }

    /// Queues the record that `read_to` has just passed. `bytes` is the memory that it holds.
    pub fn push(&mut self, record: T, stamp: Option<Stamp>, bytes: usize) {
        let (bytes, number) = (size_of::<QueuedRecord<T>>() + bytes, self.left + self.waiting.len());
        (self.bytes, self.blocked_since) = (self.bytes + bytes, None);
        self.waiting.push_back(QueuedRecord {
            record,
            after: self.read_to,
            stamp,
            next: None,
            arrived: self.last_heard,
            bytes,
        });
        if let Some(stamp) = stamp {
            self.reached = Some(stamp.time);
            let (_, last) = self.senders.entry(stamp.sender).or_insert((number, number));
            if *last < number {
                let before = &mut self.waiting[std::mem::replace(last, number) - self.left];
                before.next = Some(number);
                before.stamp.iter_mut().for_each(|before| before.time = before.time.min(stamp.time));
            }
            match self.runs.back_mut().filter(|(first, _)| first.sender == stamp.sender) {
                Some((_, length)) => *length += 1,
                None => self.runs.push_back((stamp, 1)),
            }
        }
        self.due = None;
    }

    pub fn pop(&mut self) -> Option<QueuedRecord<T>> {
        let waiting = self.waiting.pop_front()?;
        (self.bytes, self.left, self.due) = (self.bytes - waiting.bytes, self.left + 1, None);
        if let Some(Entry::Occupied(mut sender)) = waiting.stamp.map(|stamp| self.senders.entry(stamp.sender))
        {
            match waiting.next {
                Some(next) => sender.get_mut().0 = next,
                None => drop(sender.remove()),
            }
            self.runs[0].1 -= 1;
            self.runs.pop_front_if(|(_, length)| *length == 0);
        }
        Some(waiting)
    }

    pub fn is_full(&self) -> bool {
        self.bytes > LANE_BYTES
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn is_drained(&self) -> bool {
        self.is_empty() && self.at_end
    }

    /// Whether the merge must wait for this lane: it is empty, and more records are expected.
    pub fn holds_back(&self, now: Instant) -> bool {
        self.is_empty() && self.expects_more(now)
    }

    /// Whether the next fetch may bring a record from before `time`. That is so if the lane holds only a few senders'
    /// records from well after it, since their clocks may be ahead.
    pub fn may_hide_one_before(&self, time: i64, now: Instant) -> bool {
        let is_ahead = self.due.is_some_and(|due| due > time.saturating_add(CLOCKS_AGREE));
        is_ahead && self.runs.len() <= RUNS_AHEAD / 2 && self.bytes < LANE_BYTES / 4 && self.expects_more(now)
    }

    /// Whether the lane is empty, and has had no timed record or its last was from well before `time`.
    pub fn is_left_behind_by(&self, time: i64) -> bool {
        self.is_empty() && self.reached < Some(time.saturating_sub(CLOCKS_AGREE))
    }

    pub fn has_room_to_wait(&self) -> bool {
        self.bytes < LANE_BYTES / 4
    }

    pub fn first_arrived(&self) -> Option<Instant> {
        Some(self.waiting.front()?.arrived)
    }

    fn expects_more(&self, now: Instant) -> bool {
        !self.at_end && now < self.blocked_since.unwrap_or(self.last_heard) + PATIENCE
    }

    pub fn first_stamp(&self) -> Option<Stamp> {
        self.waiting.front()?.stamp
    }

    /// Whether this lane's first record from the stamp's sender is earlier than the stamp.
    pub fn has_one_before(&self, stamp: Stamp) -> bool {
        let first =
            self.senders.get(&stamp.sender).and_then(|&(first, _)| self.waiting[first - self.left].stamp);
        first.is_some_and(|first| first.time < stamp.time)
    }

    /// The time by which the merge orders this lane's first record. A record with no time is due at once. Otherwise it
    /// is the record's own time, or the median time of the other senders behind it if that is earlier. So neither a
    /// clock that is ahead nor one sender's backlog keeps those waiting.
    pub fn due(&mut self) -> Option<i64> {
        if self.due.is_none() {
            let Some(own) = self.waiting.front()?.stamp else { return Some(i64::MIN) };
            let others =
                self.runs.iter().take(1 + RUNS_AHEAD).filter(|(first, _)| first.sender != own.sender);
            let mut times: SmallVec<[_; RUNS_AHEAD]> = others.map(|(first, _)| first.time).collect();
            times.sort_unstable();
            self.due = Some(
                times.get(times.len().saturating_sub(1) / 2).map_or(own.time, |&time| own.time.min(time)),
            );
        }
        self.due
    }
}
