//! What one record holds, and the bounds on it.

use std::borrow::Borrow;

use crate::engine::{Cause, Event, Refusal};

/// The most points in one record: ten times what the OpenTelemetry Collector sends by default.
pub const MAX_ITEMS: usize = 100_000;
/// The most text in one record's events. Shared labels are copied into each point's key, so a small record could
/// otherwise grow without end.
pub const MAX_TEXT_BYTES: usize = 64 << 20;

/// The most key buffers that are kept for reuse: the size of the OpenTelemetry Collector's default batch.
const MAX_SPARE_KEYS: usize = 8192;

/// An event, or `None` if `input.filter`, `input.include` or `input.exclude` leaves it out.
pub type Item<'a> = Result<Option<Event<'a>>, Refusal>;

/// A record's items in order.
#[derive(Default)]
pub struct Items<'a> {
    items: Vec<Item<'a>>,
    /// The points read so far. Those that give no item count too, since they take time.
    points: usize,
    text_bytes: usize,
    /// The buffers of keys that are no longer needed, for the next points to reuse.
    spare_keys: Vec<String>,
}

impl<'a> Items<'a> {
    /// Appends an item. An error refuses the whole record, and every later call repeats it.
    #[inline(always)]
    pub fn push(&mut self, item: Item<'a>) -> Result<(), Refusal> {
        let event = item.as_ref().map_or_else(|refusal| refusal.sign_of_life.as_deref(), Option::as_ref);
        self.text_bytes += event.map_or(0, Event::text_bytes);
        self.pass_over()?;
        self.items.push(item);
        Ok(())
    }

    #[inline]
    pub fn pass_over(&mut self) -> Result<(), Refusal> {
        self.points += 1;
        if self.points > MAX_ITEMS {
            return Err(too_many());
        }
        if self.text_bytes > MAX_TEXT_BYTES {
            return Err(Cause::TooLarge
                .because(format!("the record's keys and labels take over {MAX_TEXT_BYTES} bytes")));
        }
        Ok(())
    }

    /// Changes the event at `place`. If `change` fails, its refusal replaces the event.
    pub fn revise(&mut self, place: usize, change: impl FnOnce(&mut Event<'a>) -> Result<(), Refusal>) {
        if let Ok(Some(event)) = &mut self.items[place]
            && let Err(refusal) = change(event)
        {
            self.items[place] = Err(refusal);
        }
    }

    /// An empty string with room for this many bytes.
    #[inline]
    pub fn spare_key(&mut self, bytes: usize) -> String {
        let mut key = self.spare_keys.pop().unwrap_or_default();
        key.clear();
        key.reserve(bytes);
        key
    }

    /// Empties it for a record of another lifetime, and keeps its memory within reason.
    pub fn recycled<'b>(mut self) -> Items<'b> {
        let keys = self.items.iter_mut().flatten().flatten().filter_map(Event::take_key_memory);
        self.spare_keys.extend(keys.take(MAX_SPARE_KEYS.saturating_sub(self.spare_keys.len())));
        self.items.clear();
        self.items.shrink_to(MAX_SPARE_KEYS);
        // The vector is empty, and the standard library reuses its allocation.
        let items = self.items.into_iter().map_while(|_| None).collect();
        Items { items, spare_keys: self.spare_keys, ..Items::default() }
    }

    /// Fails if every item is unreadable, so that a record of another format is one dead letter and
    /// not one for each line.
    pub fn refuse_if_all_unreadable(&self) -> Result<(), Refusal> {
        let is_unreadable =
            |item: &Item<'_>| item.as_ref().is_err_and(|refusal| refusal.cause == Cause::Unreadable);
        match self.items.first() {
            Some(Err(first)) if self.items.iter().all(is_unreadable) => Err(first.clone()),
            _ => Ok(()),
        }
    }

    #[inline]
    pub fn drain(&mut self) -> impl ExactSizeIterator<Item = Item<'a>> {
        (self.points, self.text_bytes) = (0, 0);
        self.items.drain(..)
    }
}

impl<'a> std::ops::Deref for Items<'a> {
    type Target = [Item<'a>];

    fn deref(&self) -> &Self::Target {
        &self.items
    }
}

/// Gives each of a record's items its `source.index`. A point with no value has none, and gets that of the next.
#[inline]
pub fn indexed<'a, T: Borrow<Item<'a>>>(items: impl Iterator<Item = T>) -> impl Iterator<Item = (u32, T)> {
    let mut next = 0;
    items.map(move |item| {
        let index = next;
        next += u32::from(!matches!(item.borrow(), Ok(Some(event)) if !event.has_value()));
        (index, item)
    })
}

pub fn too_many() -> Refusal {
    Cause::TooLarge.because(format!("the record has over {MAX_ITEMS} points; send smaller batches"))
}
