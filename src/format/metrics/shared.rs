//! Labels that many points share, such as an OpenTelemetry resource's. They are sorted and spelt once.

use super::points::Label;
use crate::engine::{LabelSize, Shape, spell_label, spell_labels};
use crate::format::selection::Selection;
use crate::time::RESOURCE_PREFIX;

#[derive(Default)]
pub struct SharedLabels<'a> {
    /// The labels sorted by name, each with its value and where it begins in `spelt`.
    names: Vec<(&'a str, &'a str, usize)>,
    sizes: Vec<LabelSize>,
    /// The labels as a key has them: `a="x",b="y",`
    spelt: String,
    /// The number of labels, before any were dropped.
    pub count: usize,
    pub bytes: usize,
    pub has_bad_name: bool,
}

/// What a label adds to a key, if it needs no escapes.
pub fn label_bytes((name, value): &(&str, &str)) -> usize {
    name.len() + value.len() + 4
}

/// Whether a label's name holds `="`, which would give the same key as some other labels.
pub fn is_bad_name((name, _): &(&str, &str)) -> bool {
    name.as_bytes().windows(2).any(|pair| pair == b"=\"")
}

/// Sorts them by name. Of two with one name, the later wins.
fn in_order<'l, 'a>(
    labels: &'l mut [(&'a str, &'a str)],
) -> impl Iterator<Item = (&'a str, &'a str)> + use<'l, 'a> {
    labels.sort_by(|one, other| one.0.bytes().cmp(other.0.bytes()));
    labels.chunk_by(|one, next| one.0 == next.0).map(|same| same[same.len() - 1])
}

impl<'a> SharedLabels<'a> {
    pub const NONE: Self = Self {
        names: Vec::new(),
        sizes: Vec::new(),
        spelt: String::new(),
        count: 0,
        bytes: 0,
        has_bad_name: false,
    };

    pub fn new(labels: &'a [Label<'a>], selection: &Selection) -> Self {
        let all = labels.iter().map(|(name, value)| (&**name, &**value));
        let mut kept: Vec<_> = all.filter(|(name, _)| selection.keeps_label(name)).collect();
        let (bytes, has_bad_name) = (kept.iter().map(label_bytes).sum(), kept.iter().any(is_bad_name));
        let mut shared = Self { count: labels.len(), bytes, has_bad_name, ..Self::default() };
        for (name, value) in in_order(&mut kept) {
            shared.names.push((name, value, shared.spelt.len()));
            shared.sizes.push(spell_label(name, value, &mut shared.spelt));
            shared.spelt.push(',');
        }
        shared
    }

    /// Appends these and a point's `own` to its name, as `spell_labels` would, or nothing if there are none.
    #[inline]
    pub fn spell_with<'o>(&self, own: &mut [(&'o str, &'o str)], key: &mut String) -> Shape {
        let mut shape = Shape { name_bytes: key.len() as u16, ..Shape::default() };
        if own.is_empty() && self.names.is_empty() {
            return shape;
        }
        let start_of = |place: usize| self.names.get(place).map_or(self.spelt.len(), |&(.., start)| start);
        let (mut next, mut clashes) = (0, false);
        key.push('{');
        for (name, value) in in_order(own) {
            let before =
                self.names[next..].iter().take_while(|(shared, ..)| shared.bytes().lt(name.bytes())).count();
            if before > 0 {
                key.push_str(&self.spelt[start_of(next)..start_of(next + before)]);
                shape.labels.extend_from_slice(&self.sizes[next..next + before]);
            }
            next += before;
            if let Some(&(_, shared, _)) = self.names.get(next).filter(|&&(shared, ..)| shared == name) {
                (next, clashes) = (next + 1, clashes || shared != value);
            }
            shape.labels.push(spell_label(name, value, key));
            key.push(',');
        }
        if clashes {
            key.truncate(shape.name_bytes.into());
            return self.spell_apart(own, key);
        }
        key.push_str(&self.spelt[start_of(next)..]);
        shape.labels.extend_from_slice(&self.sizes[next..]);
        key.pop();
        key.push('}');
        shape
    }

    /// Spells a key whose point gives a shared label another value. The key gets both, with the shared one renamed, or
    /// else two resources' series would become one.
    #[cold]
    fn spell_apart(&self, own: &[(&str, &str)], key: &mut String) -> Shape {
        let own_value = |name| own.iter().rfind(|own| own.0 == name).map(|own| own.1);
        let clashing =
            self.names.iter().filter(|&&(name, value, _)| own_value(name).is_some_and(|own| own != value));
        let renamed: Vec<_> =
            clashing.map(|&(name, value, _)| (format!("{RESOURCE_PREFIX}{name}"), value)).collect();
        let renamed = renamed.iter().map(|(name, value)| (name.as_str(), *value));
        let shared = self.names.iter().map(|&(name, value, _)| (name, value));
        spell_labels(&mut renamed.chain(shared).chain(own.iter().copied()).collect::<Vec<_>>(), key)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn sharing_labels_changes_a_key_only_where_values_clash(
            labels in prop::collection::vec(("[a-cé]{0,2}", "[a\",é]{0,3}"), 1..8),
            split in any::<prop::sample::Index>(),
        ) {
            let all: Vec<_> = labels.iter().map(|(name, value)| (&**name, &**value)).collect();
            let (shared, own) = all.split_at(split.index(all.len() + 1));
            let [of_resource, of_point] = [shared, own].map(|labels| BTreeMap::from_iter(labels.iter().copied()));
            let clashing = of_resource.iter().filter(|&(name, value)| of_point.get(name).is_some_and(|own| own != value));
            let renamed: Vec<_> = clashing.map(|(name, &value)| (format!("resource.{name}"), value)).collect();
            let mut wanted: Vec<_> = renamed.iter().map(|(name, value)| (&**name, *value)).chain(all.clone()).collect();
            let shared: Vec<Label<'_>> = shared.iter().map(|&(name, value)| (name.into(), value.into())).collect();
            let (mut merged, mut plain) = (String::new(), String::new());
            let shape = SharedLabels::new(&shared, &Selection::default()).spell_with(&mut own.to_vec(), &mut merged);
            prop_assert_eq!(shape, spell_labels(&mut wanted, &mut plain));
            prop_assert_eq!(merged, plain);
        }
    }
}
