//! What becomes of an event once there are indicators: whether it is decided, and which of them it feeds.

use foldhash::HashSet;

use super::selection::Selection;
use crate::engine::Event;
use crate::engine::indicators::{Contribution, Report, Selector};
use crate::settings::{Settings, name_in};

/// Sorts events into those that are decided and those that feed indicators. An event may be both.
pub struct Feeder {
    selector: Selector,
    selection: Selection,
    /// The indicators' names. An input series of such a name is not decided, since it would share the indicator's key.
    taken_names: HashSet<String>,
}

impl Feeder {
    /// `None` if there are no indicators. Readers then give only the events that are decided.
    pub fn new(settings: &Settings) -> Option<Self> {
        let taken_names: HashSet<_> = settings.indicators.list.iter().map(|one| one.name.clone()).collect();
        let (selector, selection) = (Selector::new(&settings.indicators), Selection::new(&settings.input));
        (!taken_names.is_empty()).then_some(Self { selector, selection, taken_names })
    }

    #[inline]
    pub fn is_decided(&self, event: &Event<'_>) -> bool {
        self.selection.decides(&event.key) && !self.taken_names.contains(name_in(&event.key))
    }

    /// Gives `each` the event's contributions, and returns its target's report.
    #[inline]
    pub fn feed(&mut self, event: &Event<'_>, each: impl FnMut(&Contribution<'_>)) -> Option<Report> {
        self.selector.select(event, each)
    }
}
