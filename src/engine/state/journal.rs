//! The journal being written, and which of its chunks are still needed.

use std::collections::VecDeque;

use super::entry::JournalEntry;
use super::record::{RecordName, StateRecord};
use crate::engine::keys::Slot;

/// The most bytes that an entry takes besides its text, which is a key's name or its labels.
const ENTRY_BYTES_BESIDE_TEXT: usize = 100;
const MAX_CHUNK_BYTES: usize = 256 * 1024;
/// What a record costs in the log besides its value, so that a trickle of tiny chunks counts too.
const RECORD_OVERHEAD: u64 = 100;

#[derive(Debug)]
pub struct Journal {
    /// The oldest chunk that has no tombstone.
    pub first_chunk: u64,
    /// For each chunk from `first_chunk`, the bytes written before it; last, the bytes written in all.
    written_before: VecDeque<u64>,
    /// Slots whose snapshot is behind, each with the first chunk that it needs, modulo 2^32. Oldest first.
    unsaved: VecDeque<(u32, u32)>,
    open_chunk: Vec<u8>,
    open_chunk_time: i64,
    chunk_bytes: usize,
    /// The most text that an entry may hold.
    pub text_bytes: usize,
    sealed: Vec<StateRecord>,
    entries: u64,
}

impl Journal {
    /// The first chunk's number. It is 1, so that 0 can mean "covers nothing".
    pub const FIRST_CHUNK: u64 = 1;

    pub fn new(first_chunk: u64) -> Self {
        Self {
            first_chunk,
            written_before: VecDeque::from([0]),
            unsaved: VecDeque::new(),
            open_chunk: Vec::new(),
            open_chunk_time: 0,
            chunk_bytes: MAX_CHUNK_BYTES,
            text_bytes: MAX_CHUNK_BYTES,
            sealed: Vec::new(),
            entries: 0,
        }
    }

    /// Sizes chunks to fit records of so many `bytes`. The caller must refuse keys of over half this size.
    pub fn limit_records_to(&mut self, bytes: usize) {
        self.text_bytes = MAX_CHUNK_BYTES.min(bytes / 2);
        self.chunk_bytes =
            bytes.saturating_sub(self.text_bytes + ENTRY_BYTES_BESIDE_TEXT).min(MAX_CHUNK_BYTES);
    }

    /// The number that the open chunk will have.
    pub fn next_chunk(&self) -> u64 {
        self.first_chunk + self.written_before.len() as u64 - 1
    }

    pub fn append(&mut self, number: u32, slot: &mut Slot, entry: &JournalEntry<'_>) {
        self.mark_unsaved(number, slot);
        entry.write(number, &mut self.open_chunk_time, &mut self.open_chunk);
        // Evictions come all at once, and their snapshots would too.
        self.entries += u64::from(*entry != JournalEntry::Forgot);
        if self.open_chunk.len() >= self.chunk_bytes {
            self.seal();
        }
    }

    /// Notes that the open chunk holds an entry for this slot.
    pub fn mark_unsaved(&mut self, number: u32, slot: &mut Slot) {
        if !slot.unsaved {
            slot.unsaved = true;
            self.unsaved.push_back((number, self.next_chunk() as u32));
        }
    }

    /// Moves on to the next chunk, after one of this size.
    pub fn count_chunk(&mut self, bytes: usize) {
        self.written_before.push_back(self.written() + bytes as u64 + RECORD_OVERHEAD);
    }

    /// Hands over the chunks written since the last call, and returns how many entries they hold.
    pub fn flush(&mut self, records: &mut Vec<StateRecord>) -> u64 {
        self.seal();
        records.append(&mut self.sealed);
        std::mem::take(&mut self.entries)
    }

    /// Drops the entries that have not been handed over. Every unsaved slot then needs a snapshot.
    pub fn discard(&mut self) {
        self.flush(&mut Vec::new());
    }

    /// The bytes that `flush` would hand over, with `extra` more for each entry.
    pub fn unflushed(&self, extra: usize) -> usize {
        self.sealed.len() * self.chunk_bytes + self.open_chunk.len() + self.entries as usize * extra
    }

    /// The slot that has been unsaved the longest, if it holds on to more than `bytes` of journal.
    pub fn overdue(&self, bytes: u64) -> Option<u32> {
        let (number, place) = self.oldest_unsaved()?;
        (self.written() - self.written_before[place as usize] > bytes).then_some(number)
    }

    /// The slot that `overdue` gave now has a snapshot.
    pub fn saved_oldest(&mut self) {
        self.unsaved.pop_front();
    }

    /// Adds tombstones for the chunks that no slot needs any more.
    pub fn trim(&mut self, records: &mut Vec<StateRecord>) {
        let needed =
            self.oldest_unsaved().map_or(self.next_chunk(), |(_, place)| self.first_chunk + u64::from(place));
        records.extend((self.first_chunk..needed).map(|chunk| RecordName::Chunk(chunk).tombstone()));
        self.written_before.drain(..(needed - self.first_chunk) as usize);
        self.first_chunk = needed;
    }

    /// The slot that has been unsaved the longest, and how far after `first_chunk` its first entry is.
    fn oldest_unsaved(&self) -> Option<(u32, u32)> {
        self.unsaved.front().map(|&(number, chunk)| (number, chunk.wrapping_sub(self.first_chunk as u32)))
    }

    fn written(&self) -> u64 {
        self.written_before.back().copied().unwrap_or(0)
    }

    /// Turns the open chunk into a record, if it has any entries.
    fn seal(&mut self) {
        if !self.open_chunk.is_empty() {
            self.sealed.push(RecordName::Chunk(self.next_chunk()).seal_bytes(&self.open_chunk));
            self.count_chunk(self.open_chunk.len());
            self.open_chunk.clear();
            self.open_chunk_time = 0;
        }
    }
}
