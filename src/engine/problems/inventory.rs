//! The numbered records that hold the pieces of the joiner's state.
//!
//! A record is emptied and used again, and never deleted. Kafka drops a tombstone after `delete.retention.ms`, so a
//! replica that was down for longer would bring a deleted record back. It cannot miss a key's last value.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Records' bodies, by number. A body is a piece's name and then its bytes, or is empty.
pub type JoinerRecords = BTreeMap<u32, Vec<u8>>;

/// Which record holds each piece.
#[derive(Default)]
pub struct Inventory {
    /// By a piece's name, the number of its record and the hash of that.
    pieces: HashMap<String, (u32, u64)>,
    /// The records that are empty. With those of `pieces` they are numbered from 0, with no gap.
    vacant: BTreeSet<u32>,
    /// The sum of the hashes. It is in the head, and shows a record that is missing or out of date.
    pub digest: u64,
}

impl Inventory {
    /// Adds the piece's record to `changes`, unless it is stored as it is.
    pub fn put(&mut self, name: &str, piece: &[u8], changes: &mut JoinerRecords) {
        let (old, next) = (self.pieces.get(name).copied(), (self.pieces.len() + self.vacant.len()) as u32);
        let number = old.map(|(number, _)| number).or_else(|| self.vacant.pop_first()).unwrap_or(next);
        let mut body = postcard::to_stdvec(name).expect("a name is plain data");
        body.extend_from_slice(piece);
        if old != Some(self.enter(name, number, &body)) {
            changes.insert(number, body);
        }
    }

    /// Adds an empty record for the piece to `changes`. False if there is no such piece.
    pub fn remove(&mut self, name: &str, changes: &mut JoinerRecords) -> bool {
        let Some((number, hash)) = self.pieces.remove(name) else { return false };
        self.digest = self.digest.wrapping_sub(hash);
        self.vacant.insert(number);
        changes.insert(number, Vec::new());
        true
    }

    /// Takes stock of stored records, and returns their pieces with their names. `None` if they are not all there.
    pub fn load<'a>(&mut self, records: &'a JoinerRecords) -> Option<Vec<(&'a str, &'a [u8])>> {
        let mut pieces = Vec::new();
        for (wanted, (&number, body)) in (0..).zip(records) {
            (number == wanted).then_some(())?;
            if body.is_empty() {
                self.vacant.insert(number);
            } else {
                let (name, piece) = postcard::take_from_bytes(body).ok()?;
                self.enter(name, number, body);
                pieces.push((name, piece));
            }
        }
        (pieces.len() == self.pieces.len()).then_some(pieces)
    }

    fn enter(&mut self, name: &str, number: u32, body: &[u8]) -> (u32, u64) {
        let hash = xxh3_64_with_seed(body, number.into());
        let (_, old) = self.pieces.insert(name.to_owned(), (number, hash)).unwrap_or_default();
        self.digest = self.digest.wrapping_add(hash).wrapping_sub(old);
        (number, hash)
    }
}
