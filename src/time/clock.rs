//! A partition's event time, by which its keys are silent or idle.
//!
//! Each router writes in time order, but one may be hours ahead of another. So each is a feed with a watermark of
//! its own, and the partition's time is the lowest of them.

use super::MINUTE;
use super::lulls::Lulls;
use super::sender::Sender;
use super::watermark::{LIVE, Watermark};
use crate::stored::{Stored, current::time as stored, stored_as};

/// A time this far ahead of the wall clock is from a broken clock.
const HORIZON: i64 = 60 * MINUTE;
/// A drained feed that has had no event while the others went this far is no longer waited for.
const IDLE_FEED: i64 = 15 * MINUTE;
/// The most feeds that are stored with their rounds. Each commit stores the clock, and a feed takes up to 2 KB.
const FEEDS_STORED_WHOLE: usize = 4;
/// Idle keys are looked for this many times in each `state.key_ttl`.
const SWEEPS_PER_TTL: i64 = 16;

#[derive(Clone, Debug)]
pub struct PartitionClock {
    now: Option<i64>,
    /// When the clock started. No key counts as idle since before it.
    started: i64,
    swept: i64,
    feeds: Vec<Feed>,
    /// The watermark's leaps, for each limit that a silence is measured against.
    lulls: Vec<Lulls>,
    key_ttl: Option<i64>,
    wall: Option<i64>,
}

/// The event time of one router's records.
#[derive(Clone, Debug, Default)]
struct Feed {
    watermark: Watermark,
    /// The highest watermark of any feed, at this one's last event.
    lead_when_heard: Option<i64>,
    /// The highest watermark of any feed, when this one was last drained.
    lead_when_drained: Option<i64>,
    /// The time that the other feeds have moved this one to, while it was drained.
    carried: Option<i64>,
}

stored_as!(Feed => stored::Feed { watermark, lead_when_heard, lead_when_drained, carried });

/// A move of the partition's time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Advance {
    pub before: i64,
    pub now: i64,
}

/// A snapshot of a partition's clock, for code that keeps a time of its own.
#[derive(Clone, Copy, Debug, Default)]
pub struct Outlook {
    pub now: Option<i64>,
    /// If there are several feeds, the time that all have reached.
    pub slowest_feed: Option<i64>,
    wall: Option<i64>,
}

impl Outlook {
    pub fn is_future(self, time: i64) -> bool {
        self.wall.is_some_and(|wall| time > wall + HORIZON)
    }

    pub fn is_live(self, time: i64) -> bool {
        self.wall.is_some_and(|wall| time.abs_diff(wall) <= LIVE as u64)
    }
}

impl PartitionClock {
    pub fn new(limits: impl Iterator<Item = i64>, key_ttl: Option<i64>) -> Self {
        let (feeds, lulls) = (vec![Feed::default()], limits.map(Lulls::new).collect());
        Self { now: None, started: 0, swept: 0, feeds, lulls, key_ttl, wall: None }
    }

    pub fn now(&self) -> Option<i64> {
        self.now
    }

    #[inline]
    pub fn outlook(&self) -> Outlook {
        let slowest_feed = (self.feeds.len() > 1).then(|| self.now.unwrap_or(i64::MIN));
        Outlook { now: self.now, slowest_feed, wall: self.wall }
    }

    pub fn set_wall_clock(&mut self, now: i64) {
        self.wall = Some(now);
    }

    /// Sets the number of feeds. If that changes it, the feeds hold other senders than before, and so start again.
    pub fn set_feeds(&mut self, feeds: usize) {
        if feeds != self.feeds.len() {
            self.feeds = vec![Feed::default(); feeds];
        }
    }

    /// When a key counts as last seen, after an event at `time`: no earlier than the watermark, and not far ahead.
    #[inline]
    pub fn seen_at(&self, feed: usize, time: Option<i64>, seen_before: i64) -> i64 {
        let watermark = &self.feeds[feed].watermark;
        let frontier = watermark.frontier().unwrap_or(i64::MAX);
        let earlier = Some(seen_before).filter(|&seen| seen <= frontier);
        watermark.seen_at(self.credible(time)).max(earlier).max(self.now).unwrap_or(0)
    }

    /// Takes an event's time, and returns the move of the partition's time, if any.
    #[inline]
    pub fn hear(&mut self, feed: usize, sender: Sender, time: Option<i64>) -> Option<Advance> {
        let time = self.credible(time)?;
        let moved = self.feeds[feed].watermark.hear(sender, time, self.wall, self.key_ttl);
        if self.feeds.len() > 1 {
            self.feeds[feed].lead_when_heard = self.lead();
        }
        let moved = moved?;
        if !moved.was_walked {
            self.lulls.iter_mut().for_each(|lulls| lulls.pass(moved.from, moved.to));
        }
        self.advance()
    }

    /// Notes that the feed's router has sent all that there is. The feed then moves on by as much as the others have
    /// since its last event, as that time has passed for its senders too.
    ///
    /// The others may have written hours of a new backlog while the router's word was on its way. So it vouches only for
    /// the time that they had reached at its previous word, which was in the log before the router looked again.
    pub fn drain(&mut self, feed: usize) -> Option<Advance> {
        let lead_now = self.lead();
        let Feed { watermark, lead_when_heard, lead_when_drained, carried } = self.feeds.get_mut(feed)?;
        let lead = std::mem::replace(lead_when_drained, lead_now)?;
        let passed =
            lead_when_heard.map(|then| lead.saturating_sub(then)).filter(|&passed| passed < IDLE_FEED);
        let reached = watermark.now().zip(passed).map_or(lead, |(own, passed)| own.saturating_add(passed));
        *carried = Some(reached).max(*carried);
        self.advance()
    }

    /// When the wait against `limit` began, for a key that was last seen at `seen`.
    pub fn waited_since(&self, limit: i64, seen: i64) -> i64 {
        self.lulls.iter().find(|lulls| lulls.limit == limit).map_or(seen, |lulls| lulls.resumed.max(seen))
    }

    /// If a sweep is due, the time before which keys are idle. After a leap the keys get a moment to come back,
    /// unless their room is needed.
    pub fn idle_before(&self, Advance { before, now }: Advance, needs_room: bool) -> Option<i64> {
        let ttl = self.key_ttl.filter(|ttl| now.saturating_sub(self.swept) > ttl / SWEEPS_PER_TTL)?;
        Some(if needs_room { now } else { before }.saturating_sub(ttl))
    }

    pub fn has_run_since(&self, time: i64) -> bool {
        time > self.started
    }

    pub fn note_sweep(&mut self) {
        self.swept = self.now.unwrap_or(self.swept);
    }

    pub fn store(&self) -> stored::Clock {
        let is_brief = self.feeds.len() > FEEDS_STORED_WHOLE;
        let brief = |feed: &Feed| Feed { watermark: feed.watermark.without_rolls(), ..*feed }.store();
        let feeds = self.feeds.iter().map(|feed| if is_brief { brief(feed) } else { feed.store() }).collect();
        stored::Clock {
            now: self.now,
            started: self.started,
            swept: self.swept,
            feeds,
            lulls: self.lulls.store(),
        }
    }

    /// Restores the stored clock. It keeps the present limits, and takes the stored lulls of those that were in use
    /// then.
    pub fn restore(&mut self, stored: stored::Clock) {
        (self.now, self.started, self.swept) = (stored.now, stored.started, stored.swept);
        if !stored.feeds.is_empty() {
            self.feeds = Stored::load(stored.feeds);
        }
        let old: Vec<Lulls> = Stored::load(stored.lulls);
        for lulls in &mut self.lulls {
            *lulls = old.iter().copied().find(|one| one.limit == lulls.limit).unwrap_or(*lulls);
        }
    }

    #[inline]
    fn credible(&self, time: Option<i64>) -> Option<i64> {
        time.filter(|&time| !self.outlook().is_future(time))
    }

    /// The highest watermark of any feed.
    fn lead(&self) -> Option<i64> {
        self.feeds.iter().map(|feed| feed.watermark.now()).max()?
    }

    /// Moves the partition's time up to that of the slowest feed.
    fn advance(&mut self) -> Option<Advance> {
        let now = self.feeds.iter().map(|feed| feed.watermark.now().max(feed.carried)).min()??;
        let Some(before) = self.now else {
            (self.now, self.started, self.swept) = (Some(now), now, now);
            return None;
        };
        (now > before).then(|| {
            self.now = Some(now);
            Advance { before, now }
        })
    }
}
