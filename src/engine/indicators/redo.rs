//! Rebuilds the aggregator from its log. It needs no settings, and closes no step that the log does not.
//!
//! The log begins with a pass, so a member's samples may come before the entry that has it whole. That entry
//! replaces whatever they made, and nothing that they change in a group outlasts its next header.

use std::ops::Range;

use super::aggregator::Aggregator;
use super::contribution::ContributionReader;
use super::group::Group;
use crate::engine::TIMESTAMPS;
use crate::span::DAY;
use crate::stored::current::indicators::{Entry, Header};

/// The valid range of stored durations, in milliseconds. Sums of a few of them cannot overflow.
const LENGTHS: Range<i64> = -1..1 << 56;

impl Aggregator {
    /// Replays the log's entries. `None` if the bytes of these `chunks` are not a valid log.
    pub fn redo(&mut self, chunks: Range<u64>, log: &[u8]) -> Option<()> {
        let (mut rest, mut reader, mut named) = (log, ContributionReader::default(), None);
        while !rest.is_empty() {
            let entry;
            (entry, rest) = postcard::take_from_bytes(rest).ok()?;
            match entry {
                Entry::Sample(short, arrival) => {
                    let contribution = reader.complete(short)?;
                    let at = self.groups.get_index_of(contribution.group.key).unwrap_or_else(|| {
                        self.groups
                            .insert_full(contribution.group.key.into(), Group::for_first(&contribution))
                            .0
                    });
                    let group = &mut self.groups[at];
                    group.add(group.find(contribution.series, &contribution.cell), &contribution, arrival);
                    group.header.heard = self.clock.elapsed;
                }
                Entry::Target(target, first, last) => drop(self.targets.0.insert(target, (first, last))),
                Entry::TargetsDropped(before) => self.targets.drop_idle(before),
                Entry::Group(key, header) => {
                    is_sound(&header).then_some(())?;
                    let group = self.groups.entry(key.into());
                    named = Some(group.index());
                    group.or_insert_with(|| Group::new(header)).header = header;
                }
                Entry::Member(member) => {
                    self.groups[named?].load(&member, &reader.complete_cell(member.cell)?)?
                }
                Entry::Closed(time, has_given_up) => {
                    self.groups[named?].settle(is_time(time).then_some(time)?, has_given_up)
                }
                Entry::Freed => drop(self.groups.swap_remove_index(named.take()?)),
                Entry::Clock(clock) => {
                    self.clock = [clock.elapsed, clock.swept]
                        .iter()
                        .all(|one| LENGTHS.contains(one))
                        .then_some(clock)?;
                }
                Entry::Roster(all) => {
                    self.roster = all.into_iter().map(|(name, id)| (name.into(), id)).collect()
                }
            }
        }
        self.log.go_on_from(chunks, log.len());
        self.count_groups();
        Some(())
    }
}

fn is_time(time: i64) -> bool {
    (TIMESTAMPS.start..TIMESTAMPS.end + 100 * DAY).contains(&time)
}

fn is_sound(header: &Header) -> bool {
    header.step > 0
        && is_time(header.next)
        && LENGTHS.contains(&header.heard)
        && LENGTHS.contains(&header.lag)
}
