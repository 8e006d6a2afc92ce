//! A metric's series: a name and labels. Their text is held once, in the key `name{label="value",...}`.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

/// The longest key of a series. An OpenTelemetry resource alone may exceed the bound on other keys.
pub const MAX_SERIES_KEY_BYTES: usize = 4096;

pub type Label<'a> = (Cow<'a, str>, Cow<'a, str>);
pub type Labels<'a> = Vec<Label<'a>>;
/// The bytes of a label's name, and of its value between the quotes.
pub type LabelSize = (u16, u16);
pub type LabelSizes = SmallVec<[LabelSize; 12]>;

/// A view of a key as a metric name and labels.
#[derive(Clone, Copy, Debug)]
pub struct Series<'a, 's> {
    key: &'a str,
    shape: &'s Shape,
}

/// Where a series' name and labels lie in its key. It is recorded as the key is built.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Shape {
    pub name_bytes: u16,
    pub labels: LabelSizes,
}

impl<'a, 's> Series<'a, 's> {
    pub fn new(key: &'a str, shape: &'s Shape) -> Self {
        Self { key, shape }
    }

    pub fn name(self) -> &'a str {
        self.key.get(..self.shape.name_bytes.into()).unwrap_or_default()
    }

    /// The labels, in the order of their names.
    #[inline]
    pub fn labels(self) -> impl Iterator<Item = (&'a str, Cow<'a, str>)> {
        let mut end = usize::from(self.shape.name_bytes);
        self.shape.labels.iter().map_while(move |&(name_bytes, value_bytes)| {
            // A brace or a comma, the name, an equals sign, and the value in quotes.
            let (start, equals) = (end + 1, end + 1 + usize::from(name_bytes));
            end = equals + usize::from(value_bytes) + 3;
            let value = match self.key.get(equals + 2..end - 1)? {
                plain if !plain.as_bytes().contains(&b'\\') => plain.into(),
                _ => Cow::Owned(serde_json::from_str(self.key.get(equals + 1..end)?).ok()?),
            };
            Some((self.key.get(start..equals)?, value))
        })
    }

    pub fn label_list(self) -> Labels<'a> {
        self.labels().map(|(name, value)| (name.into(), value)).collect()
    }

    /// The key and the shape of the series that has one more label.
    pub fn with_label(self, name: &str, value: &str) -> (String, Shape) {
        let own: Vec<_> = self.labels().collect();
        let mut labels: Vec<_> =
            own.iter().map(|(name, value)| (*name, &**value)).chain([(name, value)]).collect();
        let mut key = self.name().to_owned();
        let shape = spell_labels(&mut labels, &mut key);
        (key, shape)
    }
}

impl Shape {
    /// Parses the shape of a key of which only the name's length is known, as in stored state.
    pub fn of_stored(key: &str, name_bytes: u16) -> Self {
        let (mut rest, mut labels) = (key.get(name_bytes.into()..).unwrap_or_default(), SmallVec::new());
        while let Some(equals) = rest.find("=\"").filter(|&equals| equals > 0) {
            let quoted = &rest[equals + 1..];
            let mut strings = serde_json::Deserializer::from_str(quoted).into_iter::<serde::de::IgnoredAny>();
            let Some(Ok(_)) = strings.next() else { break };
            labels.push((size(equals - 1), size(strings.byte_offset() - 2)));
            rest = &quoted[strings.byte_offset()..];
        }
        Self { name_bytes, labels }
    }
}

/// Appends `{a="x",b="y"}` to a name, sorted. Of two labels with one name, the later wins.
pub fn spell_labels(labels: &mut [(&str, &str)], key: &mut String) -> Shape {
    let mut shape = Shape { name_bytes: size(key.len()), labels: SmallVec::new() };
    labels.sort_by_key(|&(name, _)| name);
    key.push('{');
    for (place, same) in labels.chunk_by(|one, next| one.0 == next.0).enumerate() {
        let (name, value) = same[same.len() - 1];
        key.push_str(if place == 0 { "" } else { "," });
        shape.labels.push(spell_label(name, value, key));
    }
    key.push('}');
    shape
}

/// Appends `a="x"`.
#[inline]
pub fn spell_label(name: &str, value: &str, key: &mut String) -> LabelSize {
    key.push_str(name);
    let equals = key.len();
    if value.bytes().all(|byte| byte >= b' ' && byte != b'"' && byte != b'\\') {
        key.push_str("=\"");
        key.push_str(value);
        key.push('"');
    } else {
        key.push('=');
        key.push_str(&serde_json::to_string(value).expect("text is JSON"));
    }
    (size(name.len()), size(key.len() - equals - 3))
}

/// A length as a `u16`. A key so long that this saturates is refused.
fn size(bytes: usize) -> u16 {
    bytes.try_into().unwrap_or(u16::MAX)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_series_has_the_name_and_labels_that_it_was_spelt_with(
            labels in prop::collection::vec(("[a-c={},\\\\é]{0,3}", "[a\"=,{}\\\\\n\u{1}é]{0,5}"), 1..6),
        ) {
            let mut key = String::from("name{x=\"");
            let shape = spell_labels(&mut labels.iter().map(|(name, value)| (&**name, &**value)).collect::<Vec<_>>(), &mut key);
            prop_assert_eq!(&Shape::of_stored(&key, shape.name_bytes), &shape);
            prop_assert_eq!(Series::new(&key, &shape).name(), "name{x=\"");
            let read = Series::new(&key, &shape).labels().map(|(name, value)| (name.to_owned(), value.into_owned()));
            prop_assert!(read.eq(BTreeMap::from_iter(labels)), "{key}");
        }
    }
}
