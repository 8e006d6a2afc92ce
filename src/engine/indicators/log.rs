//! The aggregator's state as a log of entries, which is cut into chunks wherever one is full.
//!
//! Each change is an entry. Besides those, *passes* write every member whole, a few at each checkpoint, so that a
//! large group makes no large transaction. Once a pass is complete, the chunks before its start are not needed.

use std::ops::Range;

use super::aggregator::Aggregator;
use super::cells::Cells;
use super::contribution::{Contribution, ContributionWriter};
use super::member::Member;
use crate::stored::append;
use crate::stored::current::indicators::{Arrival, Entry, Header};

/// The bytes that must be logged before a new pass begins. A shorter log restores at once, so a pass would be wasted.
const SHORT_LOG_BYTES: usize = if cfg!(test) { 10_000 } else { 1 << 20 };
const MAX_CHUNK_BYTES: usize = 256 << 10;

#[derive(Debug, Default)]
pub struct AggregatorLog {
    /// The numbers of the stored chunks. Absent if the state is not stored.
    chunks: Option<Range<u64>>,
    unsaved: Vec<u8>,
    writer: ContributionWriter,
    /// The first chunk that has no tombstone.
    oldest: u64,
    pass: Option<Pass>,
    bytes_since_pass: usize,
    /// Whether the next checkpoint replaces all that has been written.
    is_afresh: bool,
}

/// The progress of a pass.
#[derive(Clone, Copy, Debug)]
struct Pass {
    first_chunk: u64,
    /// The groups before this index have been written.
    group: usize,
}

/// What a checkpoint must write.
pub struct LogChanges {
    pub chunks: Vec<(u64, Vec<u8>)>,
    pub obsolete: Range<u64>,
    /// The chunks that the state then consists of.
    pub all: Range<u64>,
}

impl AggregatorLog {
    /// Starts keeping entries, after the stored `chunks`, which hold so many `bytes`.
    pub fn go_on_from(&mut self, chunks: Range<u64>, bytes: usize) {
        (self.oldest, self.chunks, self.bytes_since_pass) = (chunks.start, Some(chunks), bytes);
    }

    #[inline]
    pub fn append(&mut self, entry: &Entry<'_>) {
        if self.chunks.is_some() {
            append(entry, &mut self.unsaved);
        }
    }

    #[inline]
    pub fn sample(&mut self, contribution: &Contribution<'_>, arrival: Arrival) {
        if self.chunks.is_some() {
            // The tag of `Entry::Sample`, which is the first variant.
            self.unsaved.push(0);
            self.writer.write(contribution, &mut self.unsaved);
            self.unsaved.push(arrival as u8);
        }
    }

    pub fn group(&mut self, key: &str, header: Header) {
        self.append(&Entry::Group(key, header));
    }

    pub fn member(&mut self, member: &Member, cells: &Cells) {
        let cell = self.writer.shorten_cell(cells[member.cell].store());
        self.append(&Entry::Member(member.store(cell)));
    }

    /// Logs that a group was removed. Another group has taken its index, `place`.
    pub fn freed(&mut self, key: &str, header: Header, place: usize) {
        self.group(key, header);
        self.append(&Entry::Freed);
        self.pass.iter_mut().for_each(|pass| pass.group = pass.group.min(place));
    }

    /// Makes the next checkpoint write the whole state, in place of all before it.
    pub fn start_afresh(&mut self) {
        self.is_afresh = true;
    }
}

impl Aggregator {
    /// Frees the entries that are not yet stored. The next checkpoint writes the whole state instead.
    pub fn discard_log(&mut self) {
        self.log.unsaved.clear();
        self.log.start_afresh();
    }

    /// About how many bytes a checkpoint would write now.
    pub fn unsaved_bytes(&self) -> usize {
        4 * self.log.unsaved.len() / 3
    }

    /// Everything that changed since the last call, in chunks of at most `record_bytes`.
    pub fn checkpoint(&mut self, record_bytes: usize) -> LogChanges {
        let Some(mut all) = self.log.chunks.clone() else {
            return LogChanges { chunks: Vec::new(), obsolete: 0..0, all: 0..0 };
        };
        let is_afresh = std::mem::take(&mut self.log.is_afresh);
        if is_afresh {
            self.log.unsaved.clear();
        }
        let (mut chunks, changed) = (Vec::new(), self.log.unsaved.len());
        let mut seal = |log: &mut AggregatorLog, all: &mut Range<u64>| {
            for bytes in log.unsaved.chunks(record_bytes.clamp(1, MAX_CHUNK_BYTES)) {
                chunks.push((all.end, bytes.to_vec()));
                all.end += 1;
            }
            log.unsaved.clear();
            log.unsaved.shrink_to(MAX_CHUNK_BYTES);
            log.writer.end_run();
        };
        self.log.bytes_since_pass += changed;
        if is_afresh || (self.log.pass.is_none() && self.log.bytes_since_pass > SHORT_LOG_BYTES) {
            seal(&mut self.log, &mut all);
            self.begin_pass(all.end);
        }
        if let Some(first_chunk) = self.continue_pass(if is_afresh { usize::MAX } else { changed / 3 + 1 }) {
            all.start = first_chunk;
        }
        seal(&mut self.log, &mut all);
        chunks.retain(|(number, _)| all.contains(number));
        let stored_end = self.log.chunks.replace(all.clone()).map_or(0, |stored| stored.end);
        let obsolete = std::mem::replace(&mut self.log.oldest, all.start)..all.start.min(stored_end);
        LogChanges { chunks, obsolete, all }
    }

    fn begin_pass(&mut self, first_chunk: u64) {
        (self.log.pass, self.log.bytes_since_pass) = (Some(Pass { first_chunk, group: 0 }), 0);
        if !self.roster.is_empty() {
            self.log
                .append(&Entry::Roster(self.roster.iter().map(|(name, &id)| (name.as_str(), id)).collect()));
            self.log.append(&Entry::Clock(self.clock));
        }
        let mut targets = Vec::from_iter(&self.targets.0);
        targets.sort_unstable();
        targets
            .into_iter()
            .for_each(|(&target, &(first, last))| self.log.append(&Entry::Target(target, first, last)));
        for group in self.groups.values_mut() {
            group.saved_to = 0;
            group.members.iter_mut().for_each(|member| member.is_saved = false);
        }
    }

    /// Writes members for about so many `bytes`. If that completes the pass, returns its first chunk.
    fn continue_pass(&mut self, bytes: usize) -> Option<u64> {
        let (mut pass, full) = (self.log.pass?, self.log.unsaved.len().saturating_add(bytes));
        while let Some((key, group)) = self.groups.get_index_mut(pass.group) {
            let mut is_named = false;
            while let Some(member) = group.members.get_mut(group.saved_to) {
                if self.log.unsaved.len() >= full {
                    self.log.pass = Some(pass);
                    return None;
                }
                if !std::mem::replace(&mut member.is_saved, true) {
                    if !std::mem::replace(&mut is_named, true) {
                        self.log.group(key, group.header);
                    }
                    self.log.member(member, &group.cells);
                }
                group.saved_to += 1;
            }
            if group.members.is_empty() {
                self.log.group(key, group.header);
            }
            pass.group += 1;
        }
        self.log.pass = None;
        Some(pass.first_chunk)
    }
}
