//! One JSON object as several events: `input.fields.each`, and several paths in `input.fields.value`.

use std::borrow::Cow;

use wildmatch::WildMatch;

use super::item::Items;
use super::json::{self, JsonNode};
use super::mapping::{Field, MappedFields, Mapping, RecordEnvelope};
use crate::engine::{Cause, Refusal};
use crate::settings::InputSettings;

/// The longest path that a value may have. The path becomes part of a key, whose size is limited.
const MAX_PATH_BYTES: usize = 1024;

/// The settings that split one object into several events.
#[derive(Clone, Debug)]
pub struct FanOut {
    each: String,
    /// The paths of the values, each also as a pattern. Empty if there is one plain path, which the mapping reads.
    values: Vec<(String, WildMatch)>,
}

impl FanOut {
    pub fn new(input: &InputSettings) -> Self {
        let several = input.fields.value.several().iter();
        Self {
            each: input.fields.each.clone(),
            values: several.map(|path| (path.clone(), WildMatch::new(path))).collect(),
        }
    }

    /// Whether an object is one event.
    pub fn is_off(&self) -> bool {
        self.each.is_empty() && self.values.is_empty()
    }

    /// Appends an object's events to `items`. An error refuses the whole record.
    pub fn read<'a>(
        &self,
        mapping: &Mapping,
        object: JsonNode<'a>,
        envelope: RecordEnvelope<'_, 'a>,
        items: &mut Items<'a>,
    ) -> Result<(), Refusal> {
        let mut found = mapping.nothing_found();
        if let Err(refusal) = json::fill_from(mapping, object, "", &mut found) {
            return items.push(Err(refusal));
        }
        if self.each.is_empty() {
            return self.read_values(mapping, object, found, envelope, items);
        }
        let array = object.at(&self.each);
        if !array.is_array() {
            mapping.fill_headers(&mut found, envelope);
            let missing = Cause::MissingEvidence.because(format!("{} is not an array", self.each));
            return items.push(if mapping.passes_filter(&found) { Err(missing) } else { Ok(None) });
        }
        // The fields beside the array are copied for each element, so their size is bounded.
        if found.iter().map(Field::owned_bytes).sum::<usize>() > 1 << 16 {
            return items.push(Err(Cause::TooLarge.because("the fields beside the array take over 64 KiB")));
        }
        array.items().into_iter().try_for_each(|element| {
            let mut found = found.clone();
            // A path may start at the record or at the element, whose own fields win.
            let filled = json::fill_from(mapping, element, &self.each, &mut found)
                .and_then(|()| json::fill_from(mapping, element, "", &mut found));
            match filled {
                Ok(()) => self.read_values(mapping, element, found, envelope, items),
                Err(refusal) => items.push(Err(refusal)),
            }
        })
    }

    fn read_values<'a>(
        &self,
        mapping: &Mapping,
        object: JsonNode<'a>,
        mut found: MappedFields<'a>,
        envelope: RecordEnvelope<'_, 'a>,
        items: &mut Items<'a>,
    ) -> Result<(), Refusal> {
        mapping.fill_headers(&mut found, envelope);
        if self.values.is_empty() || !mapping.passes_filter(&found) {
            return items.push(mapping.event(&found, envelope));
        }
        let before = items.len();
        object.each_leaf(&mut String::new(), &mut |path, leaf| {
            let Some(path) = self.wanted(mapping, path, leaf) else { return Ok(()) };
            items.push(mapping.event_of_value(
                &mut found,
                envelope,
                &path,
                leaf.text().map_or(Field::Missing, Field::Text),
            ))
        })?;
        if items.len() > before {
            return Ok(());
        }
        let paths: Vec<_> = self.values.iter().map(|(path, _)| path.as_str()).collect();
        items.push(Err(Cause::MissingEvidence.because(format!("no number in {}", paths.join(" or ")))))
    }

    /// A leaf's path as the settings spell it, if they want its value. A pattern matches only numbers, and none that is
    /// mapped to another field.
    fn wanted<'p>(&self, mapping: &Mapping, path: &'p str, leaf: JsonNode<'_>) -> Option<Cow<'p, str>> {
        let is_wanted = |path: &str| {
            let is_free_number =
                || leaf.bare_number().is_some() && !mapping.paths().iter().any(|mapped| mapped == path);
            self.values
                .iter()
                .any(|(listed, pattern)| listed == path || (pattern.matches(path) && is_free_number()))
        };
        if leaf.is_null() || path.len() > MAX_PATH_BYTES {
            return None;
        }
        if is_wanted(path) {
            return Some(path.into());
        }
        (!self.each.is_empty())
            .then(|| format!("{}.{path}", self.each))
            .filter(|whole| is_wanted(whole))
            .map(Cow::Owned)
    }
}
