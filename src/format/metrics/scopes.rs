//! Tells apart the series that two instrumentation scopes of one resource both have.
//!
//! All of them get the label, since a request may list its scopes in any order. No other key has it.

use std::collections::HashMap;

use crate::engine::{Event, Refusal};
use crate::format::item::Items;

/// The label that holds a scope's name, as Prometheus names it.
pub const LABEL: &str = "otel_scope_name";

/// For each name or key: the first scope that had it, and whether another did.
#[derive(Default)]
struct Scopes<'a>(HashMap<&'a str, (Option<&'a str>, bool), foldhash::fast::RandomState>);

impl<'a> Scopes<'a> {
    fn note(&mut self, text: &'a str, scope: Option<&'a str>) {
        let (first, is_shared) = self.0.entry(text).or_insert((scope, false));
        *is_shared |= *first != scope;
    }

    fn is_shared(&self, text: &str) -> bool {
        self.0.get(text).is_some_and(|&(_, is_shared)| is_shared)
    }
}

/// Adds the label to each key that several scopes have. The items from `first` on are those of one resource.
pub fn tell_apart(items: &mut Items<'_>, first: usize) {
    let points = (first..).zip(&items[first..]).filter_map(|(place, item)| {
        let event = item.as_ref().ok()?.as_ref()?;
        Some((place, &*event.key, event.series()?.name(), event.point.as_ref()?.scope.as_deref()))
    });
    // Names first, since one is seldom in two scopes, and its points come together.
    let (mut names, mut keys, mut last) = (Scopes::default(), Scopes::default(), None);
    for (_, _, name, scope) in points.clone() {
        if last.replace((name, scope)) != Some((name, scope)) {
            names.note(name, scope);
        }
    }
    if names.0.values().all(|&(_, is_shared)| !is_shared) {
        return;
    }
    let suspects = points.filter(|&(_, _, name, _)| names.is_shared(name));
    suspects.clone().for_each(|(_, key, _, scope)| keys.note(key, scope));
    let shared: Vec<_> =
        suspects.filter(|&(_, key, ..)| keys.is_shared(key)).map(|(place, ..)| place).collect();
    shared.into_iter().for_each(|place| items.revise(place, add_scope));
}

fn add_scope(event: &mut Event<'_>) -> Result<(), Refusal> {
    let scope = event.point.as_ref().and_then(|point| point.scope.as_deref()).unwrap_or_default();
    if let Some(((key, shape), point)) =
        event.series().map(|series| series.with_label(LABEL, scope)).zip(event.point.as_mut())
    {
        (event.key, point.shape) = (key.into(), shape);
    }
    if event.has_value() { event.validate() } else { Ok(()) }
}
