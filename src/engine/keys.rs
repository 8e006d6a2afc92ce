//! The keys of one partition. Each has a numbered slot, by which the journal and snapshots name it.

use std::collections::BTreeSet;
use std::hash::BuildHasher;

use hashbrown::HashTable;
use smol_str::SmolStr;

use super::watch::Watch;
use crate::stats::{Stream, prefetch};
use crate::stored::{Stored, current as stored};
use crate::time::Sender;

/// Forgotten keys keep their slot and ledger number until there are more than this many.
const FORGOTTEN_KEPT: usize = if cfg!(test) { 3 } else { 10_000 };

/// The slots in a block. They fill 128 KiB, which is one of the allocator's size classes.
const BLOCK: usize = (128 << 10) / size_of::<Slot>();

/// One key's name, state and bookkeeping.
#[derive(Clone, Debug)]
#[repr(C)] // The name comes first, so that a look-up and the bookkeeping share a cache line.
pub struct Slot {
    /// The key. A long one's text is shared with the page.
    pub name: SmolStr,
    /// The key's ledger number; for a forgotten key, its last.
    pub ledger: u64,
    pub last_seen: i64,
    /// The profile that the state was built under.
    pub profile: u32,
    /// The profile that today's settings give the key. It takes over at the key's next event.
    pub wanted_profile: u32,
    /// The latest snapshot includes all journal chunks before this one; 0 if there is no snapshot.
    pub covers: u64,
    /// Who sends the key's events. It is known from the first one since the restore, unless that had labels of its own.
    pub sender: Option<Sender>,
    /// Whether the journal holds entries that the snapshot lacks.
    pub unsaved: bool,
    /// Its open incident and its labels. It is absent unless the key has an incident or is watched for silence.
    pub watch: Option<Box<Watch>>,
    /// Its statistics, which are absent once the key is forgotten.
    pub stream: Option<Stream>,
}

impl Stored for Slot {
    type Form = stored::Slot;

    fn store(&self) -> Self::Form {
        let Self { ref name, ledger, last_seen, profile, covers, wanted_profile: _, unsaved: _, .. } = *self;
        let (name, stream, watch) = (name.to_string(), self.stream.store(), self.watch.store());
        stored::Slot { name, ledger, last_seen, profile, covers, stream, watch }
    }

    fn load(stored::Slot { name, ledger, last_seen, profile, covers, stream, watch }: Self::Form) -> Self {
        let (name, stream, watch) = (name.into(), Stored::load(stream), Stored::load(watch));
        Self {
            name,
            ledger,
            last_seen,
            profile,
            wanted_profile: profile,
            covers,
            sender: None,
            unsaved: false,
            watch,
            stream,
        }
    }
}

#[derive(Debug, Default)]
pub struct Keys {
    /// The slots in order, in blocks of `BLOCK`. So they lie side by side, and growing never copies them all.
    blocks: Vec<Vec<Slot>>,
    /// Each slot with its name's hash, so that neither a guess nor a larger table has to read a name.
    by_name: HashTable<(u32, u32)>,
    hasher: foldhash::fast::RandomState,
    /// The slots that have no state.
    forgotten: BTreeSet<u32>,
}

impl Keys {
    pub fn find(&self, name: &str) -> Option<u32> {
        let hash = self.hash(name);
        let is_it = |&(slot, other): &(u32, u32)| other == hash && self[slot].name == name;
        self.by_name.find(widened(hash), is_it).map(|&(slot, _)| slot)
    }

    /// Fills `guesses` with each key's slot by its hash alone, which is nearly always right. Checking the name would
    /// cost a cache miss.
    #[inline]
    pub fn guess_all<'a>(
        &self,
        names: impl Iterator<Item = Option<&'a str>>,
        guesses: &mut Vec<Option<u32>>,
    ) {
        guesses.clear();
        guesses.extend(names.map(|name| Some(self.hash(name?))));
        // A loop of its own, so that the processor waits for many buckets at once.
        for guess in guesses {
            let find = |hash| self.by_name.find(widened(hash), |&(_, other)| other == hash);
            *guess = guess.and_then(find).map(|&(slot, _)| slot);
        }
    }

    /// The key's slot: the `guess` if that is right, and otherwise by a look-up.
    #[inline]
    pub fn confirm(&self, name: &str, guess: Option<u32>) -> Option<u32> {
        guess.filter(|&slot| self[slot].name == name).or_else(|| self.find(name))
    }

    /// Prefetches the state of the coming keys, so that no event waits for memory. Each pointer on the way to a key's
    /// state needs the one before, so each level is fetched for a key at a different distance.
    #[inline]
    pub fn prefetch(&self, slot_ahead: impl Fn(usize) -> Option<u32>) {
        let ahead = |distance| self.get(slot_ahead(distance)?);
        ahead(5).inspect(|slot| prefetch(*slot));
        if let Some(slot) = ahead(3) {
            prefetch(slot.name.as_str());
            slot.stream.iter().for_each(|stream| stream.prefetch(0));
        }
        ahead(1).and_then(|slot| slot.stream.as_ref()).inspect(|stream| stream.prefetch(1));
    }

    #[inline]
    fn get(&self, number: u32) -> Option<&Slot> {
        self.blocks.get(number as usize / BLOCK)?.get(number as usize % BLOCK)
    }

    fn hash(&self, name: &str) -> u32 {
        self.hasher.hash_one(name) as u32
    }

    pub fn slots(&self) -> u32 {
        self.blocks.last().map_or(0, |last| (self.blocks.len() - 1) * BLOCK + last.len()) as u32
    }

    /// The number of keys that have state.
    pub fn live(&self) -> usize {
        self.slots() as usize - self.forgotten.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = (u32, &Slot)> {
        (0..).zip(self.blocks.iter().flatten())
    }

    /// A forgotten key's slot for a new key to take over, once there are too many of them.
    pub fn reusable(&self) -> Option<u32> {
        self.forgotten.first().copied().filter(|_| self.forgotten.len() > FORGOTTEN_KEPT)
    }

    /// Puts `slot` at `number`, which is a slot in use or the next one.
    pub fn place(&mut self, number: u32, slot: Slot) {
        if slot.stream.is_some() {
            self.forgotten.remove(&number);
        } else {
            self.forgotten.insert(number);
        }
        let hash = self.hash(&slot.name);
        if number < self.slots() {
            let old_hash = widened(self.hash(&self[number].name));
            if let Ok(entry) = self.by_name.find_entry(old_hash, |&(other, _)| other == number) {
                entry.remove();
            }
            self[number] = slot;
        } else if let Some(last) = self.blocks.last_mut().filter(|last| last.len() < BLOCK) {
            last.push(slot);
        } else {
            // The first grows by itself, so that an engine of a few keys is small.
            let mut block = Vec::with_capacity(if self.blocks.is_empty() { 1 } else { BLOCK });
            block.push(slot);
            self.blocks.push(block);
        }
        self.by_name.insert_unique(widened(hash), (number, hash), |&(_, hash)| widened(hash));
    }

    pub fn forget(&mut self, number: u32) {
        (self[number].stream, self[number].watch) = (None, None);
        self.forgotten.insert(number);
    }
}

/// Repeats a 32-bit hash in both halves. The table takes its buckets from the lowest bits, and its tags from the
/// highest.
fn widened(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl std::ops::Index<u32> for Keys {
    type Output = Slot;

    fn index(&self, number: u32) -> &Slot {
        &self.blocks[number as usize / BLOCK][number as usize % BLOCK]
    }
}

impl std::ops::IndexMut<u32> for Keys {
    fn index_mut(&mut self, number: u32) -> &mut Slot {
        &mut self.blocks[number as usize / BLOCK][number as usize % BLOCK]
    }
}
