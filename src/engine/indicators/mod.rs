//! Indicators: series that are computed from others, step by step in event time. `README.md` in this folder has the
//! rules.
//!
//! The `selector` turns a point into a `contribution` for each indicator that it matches. That goes to the partition
//! of the resulting series, whose `aggregator` has a `group` for each such series. A group keeps each `member`'s
//! recent `samples`, and its `tally` says when a step is complete. Then `evaluate` gives the step's value. That is a
//! function of the samples up to the step, and not of the order in which they came.

mod aggregator;
mod cells;
mod contribution;
mod estimate;
mod evaluate;
mod group;
mod histogram;
mod increase;
mod leaf;
mod log;
mod member;
mod redo;
mod samples;
mod selector;
mod survey;
mod tally;
mod targets;

pub use aggregator::{Aggregator, IndicatorPoint, Miss};
pub use contribution::{Contribution, ContributionReader, ContributionWriter};
pub use selector::{Reports, Selector, selects_name};
pub use survey::Survey;

use super::state::JournalEntry;
use super::{Decision, Engine, Refusal};
use crate::settings::name_in;
use crate::stats::Stream;
use crate::stored::Stored;
pub use crate::stored::current::indicators::Report;
use crate::time::Sender;

impl Engine {
    /// Takes a member's sample. Like an event, this may change incidents, and may leave points for `next_computed`.
    #[inline]
    pub(crate) fn contribute(&mut self, contribution: &Contribution<'_>) -> Result<(), Miss> {
        self.incident_changes.clear();
        let is_news = self.indicators.take(contribution, self.clock.outlook(), &mut self.memory);
        // A group that waits for one member is alive.
        if is_news == Ok(true)
            && let Some(number) = self.keys.find(contribution.group.key)
            && self.keys[number].stream.is_some()
        {
            let last_seen = self.clock.seen_at(self.feed, None, self.keys[number].last_seen);
            self.record(number, &JournalEntry::Heard { last_seen });
        }
        self.hear_of(contribution.report);
        is_news.map(drop)
    }

    /// Prefetches for a contribution that comes soon. It changes only the speed.
    #[inline]
    pub(crate) fn expect_contribution(&self, contribution: &Contribution<'_>) {
        self.indicators.expect(contribution);
    }

    /// Takes word that a target is reporting. Like `contribute`, this may change incidents and leave points.
    pub(crate) fn take_report(&mut self, report: Report) {
        self.incident_changes.clear();
        self.indicators.take_report(report);
        self.hear_of(report);
    }

    /// The next of the points that indicators have computed. All must be given to `take_computed` before a checkpoint.
    #[inline]
    pub(crate) fn next_computed(&mut self) -> Option<IndicatorPoint> {
        self.indicators.next_computed()
    }

    /// As `take`, for an indicator's point. Its time trails that of the senders, so it does not move the watermark.
    pub(crate) fn take_computed(&mut self, computed: &IndicatorPoint) -> Result<Option<Decision>, Refusal> {
        let event = &computed.event;
        self.is_computing = true;
        let taken = if event.has_value() {
            self.admit(event, None).map(|number| {
                Some(self.decide_in(
                    number,
                    event,
                    (event.evidence, Some(&computed.doubt)),
                    self.timing(number, event),
                ))
            })
        } else {
            self.take(event, None)
        };
        self.is_computing = false;
        taken
    }

    /// Frees the state of each indicator that has been changed or removed. Its open incidents close.
    pub(crate) fn adopt_indicators(&mut self) {
        let names = self.indicators.adopt_settings();
        let is_stale =
            |name: &str, stream: &Option<Stream>| stream.is_some() && names.contains(name_in(name));
        let stale = self.keys.iter().filter(|(_, slot)| is_stale(&slot.name, &slot.stream));
        stale
            .map(|(number, _)| number)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|number| self.drop_key(number));
    }

    /// Drops the indicators' samples, for when the input is to be read from elsewhere. Their keys keep what they have
    /// learned.
    pub(crate) fn forget_samples(&mut self) {
        self.indicators.forget_samples();
    }

    /// The numbers of groups and of members.
    pub(crate) fn indicator_size(&self) -> (usize, usize) {
        let groups = &self.indicators.groups;
        (groups.len(), groups.values().map(|group| group.members.len()).sum())
    }

    #[inline]
    fn hear_of(&mut self, report: Report) {
        self.tell_clock(Sender::load(u32::from_le_bytes(report.sender)), Some(report.time));
    }
}
