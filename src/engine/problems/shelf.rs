//! The joiner's state as records: one for each scope, entity, lead, problem and waiting batch.
//!
//! Each is stored whole, and none is computed again in a restore. So a problem has one `open` record and at most one
//! `closed`, even if settings or a later release would judge it otherwise.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::inventory::{Inventory, JoinerRecords};
use super::{Joiner, Problem};
use crate::stored::decode;

/// The id of a stored item: up to three hashes, as `Joiner` describes.
pub type Id = [u64; 3];

/// A problem that the joiner still has.
#[derive(Clone, Copy)]
pub struct Kept<'a> {
    pub problem: &'a Problem,
    pub is_open: bool,
}

/// A map that tracks which of its items have changed since the last checkpoint.
pub struct Shelf<T> {
    items: BTreeMap<Id, T>,
    changed: BTreeSet<Id>,
}

impl<T> Default for Shelf<T> {
    fn default() -> Self {
        Self { items: BTreeMap::new(), changed: BTreeSet::new() }
    }
}

impl<T> Shelf<T> {
    pub fn get(&self, id: Id) -> Option<&T> {
        self.items.get(&id)
    }

    pub fn get_mut(&mut self, id: Id) -> Option<&mut T> {
        self.changed.insert(id);
        self.items.get_mut(&id)
    }

    pub fn insert(&mut self, id: Id, item: T) {
        self.changed.insert(id);
        self.items.insert(id, item);
    }

    pub fn remove(&mut self, id: Id) -> Option<T> {
        self.changed.insert(id);
        self.items.remove(&id)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (Id, &T)> {
        self.items.iter().map(|(&id, item)| (id, item))
    }

    pub fn of_scope(&self, [scope, ..]: Id) -> impl Iterator<Item = (Id, &T)> {
        self.items.range([scope, 0, 0]..=[scope, u64::MAX, u64::MAX]).map(|(&id, item)| (id, item))
    }

    pub fn of_entity(&self, [scope, entity, _]: Id) -> impl Iterator<Item = (Id, &T)> {
        self.items.range([scope, entity, 0]..=[scope, entity, u64::MAX]).map(|(&id, item)| (id, item))
    }
}

/// A `Shelf` of any item type, for saving and loading.
trait AnyShelf {
    fn changed(&mut self) -> &mut BTreeSet<Id>;
    fn body(&self, id: Id) -> Option<Vec<u8>>;
    fn load(&mut self, id: Id, body: &[u8]) -> Option<()>;
}

impl<T: Serialize + DeserializeOwned> AnyShelf for Shelf<T> {
    fn changed(&mut self) -> &mut BTreeSet<Id> {
        &mut self.changed
    }

    fn body(&self, id: Id) -> Option<Vec<u8>> {
        self.get(id).map(|item| postcard::to_stdvec(item).expect("state has only plain data"))
    }

    fn load(&mut self, id: Id, body: &[u8]) -> Option<()> {
        self.items.insert(id, decode(body)?);
        Some(())
    }
}

impl Joiner {
    /// How many items a checkpoint would write now, at most.
    pub fn unsaved(&self) -> usize {
        let Self { scopes, entities, leads, merge, .. } = self;
        let changed = [&scopes.changed, &entities.changed, &leads.changed, &merge.batches.changed];
        changed.iter().map(|ids| ids.len()).sum::<usize>()
            + self.problems.changed.len()
            + self.closed.changed.len()
    }

    /// The open problems, and the latest that have closed.
    pub fn kept_problems(&self) -> impl Iterator<Item = (Id, Kept<'_>)> {
        self.problems.iter().chain(self.closed.iter()).filter_map(|(id, _)| Some((id, self.kept(id)?)))
    }

    /// The problems that may have changed since the last checkpoint. One that is no longer kept is `None`.
    pub fn unsaved_problems(&self) -> impl Iterator<Item = (Id, Option<Kept<'_>>)> {
        self.problems.changed.union(&self.closed.changed).map(|&id| (id, self.kept(id)))
    }

    fn kept(&self, id: Id) -> Option<Kept<'_>> {
        let open = self.problems.get(id).map(|problem| Kept { problem, is_open: true });
        open.or_else(|| Some(Kept { problem: self.closed.get(id)?, is_open: false }))
    }

    /// Clears the lists of changed items, for a joiner whose state is not stored.
    pub fn forget_changes(&mut self) {
        self.shelves().0.into_iter().for_each(|(_, shelf)| shelf.changed().clear());
    }

    /// What has changed since the last call, and the digest. An item of over `record_bytes` takes several records.
    pub fn checkpoint(&mut self, record_bytes: usize) -> (JoinerRecords, u64) {
        let ((shelves, inventory), mut changes) = (self.shelves(), JoinerRecords::new());
        for (kind, shelf) in shelves {
            for id @ [first, second, third] in std::mem::take(shelf.changed()) {
                let body = shelf.body(id).unwrap_or_default();
                let mut pieces = body.chunks(record_bytes.max(1));
                for part in 0.. {
                    let name = format!("{kind}/{first:x}.{second:x}.{third:x}/{part}");
                    if let Some(piece) = pieces.next() {
                        inventory.put(&name, piece, &mut changes);
                    } else if !inventory.remove(&name, &mut changes) {
                        break;
                    }
                }
            }
        }
        (changes, inventory.digest)
    }

    /// Restores the joiner from its records. `None` unless they all decode, and their hashes sum to `digest`.
    pub fn load(&mut self, records: &JoinerRecords, digest: u64) -> Option<()> {
        let (mut shelves, inventory) = self.shelves();
        let mut items = BTreeMap::<_, BTreeMap<u32, &[u8]>>::new();
        for (name, body) in inventory.load(records)? {
            let (item, part) = name.rsplit_once('/')?;
            items.entry(item.split_once('/')?).or_default().insert(part.parse().ok()?, body);
        }
        (inventory.digest == digest).then_some(())?;
        for ((kind, id), parts) in items {
            let id: Vec<_> =
                id.split('.').map(|hex| u64::from_str_radix(hex, 16).ok()).collect::<Option<_>>()?;
            let (_, shelf) = shelves.iter_mut().find(|(known, _)| *known == kind)?;
            shelf.load(id.try_into().ok()?, &parts.into_values().collect::<Vec<_>>().concat())?;
        }
        self.due = self.leads.iter().map(|(_, lead)| (lead.partition, i64::MIN)).collect();
        Some(())
    }

    fn shelves(&mut self) -> ([(&'static str, &mut dyn AnyShelf); 6], &mut Inventory) {
        let shelves: [(_, &mut dyn AnyShelf); 6] = [
            ("scope", &mut self.scopes),
            ("entity", &mut self.entities),
            ("lead", &mut self.leads),
            ("open", &mut self.problems),
            ("closed", &mut self.closed),
            ("batch", &mut self.merge.batches),
        ];
        (shelves, &mut self.inventory)
    }
}
