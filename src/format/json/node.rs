//! A JSON value whose syntax has been checked, and which is split only as far as it is asked.

use std::borrow::Cow;

use super::scan::{self, JsonToken};
use super::{as_text, content, refusal};
use crate::engine::{Cause, Labels, MAX_LABELS, Refusal};
use crate::format::item::{MAX_ITEMS, too_many};

/// One JSON value. An absent member reads as null, and so does any member of a value that is no object.
#[derive(Clone, Copy)]
pub struct JsonNode<'a> {
    token: JsonToken<'a>,
    is_string: bool,
}

/// The objects of a record: one, an array of them, or one on each line. A bad one is refused alone.
pub fn objects(record: &[u8]) -> Result<Vec<Result<JsonNode<'_>, Refusal>>, Refusal> {
    let not_an_object = || Cause::Unreadable.because("not a JSON object: it is another kind of value");
    let mut objects = Vec::new();
    let mut add =
        |parsed| {
            let nodes = match parsed {
                Ok(node) if JsonNode::is_array(node) => {
                    node.items().into_iter().take(MAX_ITEMS + 1).map(Ok).collect()
                }
                single => vec![single],
            };
            objects.extend(nodes.into_iter().map(|node| {
                node.and_then(|node| node.is_object().then_some(node).ok_or_else(not_an_object))
            }));
            if objects.len() > MAX_ITEMS { Err(too_many()) } else { Ok(()) }
        };
    let whole = JsonNode::parse(record);
    let lines = || record.split(|&byte| byte == b'\n').filter(|line| !line.trim_ascii().is_empty());
    // An indented object is part of one that is spread over lines.
    let is_row = |line: &[u8]| matches!(line, [b'{' | b'[', ..]) && JsonNode::parse(line).is_ok();
    if whole.is_err() && lines().take(100).any(is_row) {
        lines().try_for_each(|line| add(JsonNode::parse(line)))?;
    } else {
        add(Ok(whole?))?;
    }
    Ok(objects)
}

impl<'a> JsonNode<'a> {
    const NULL: Self = Self { token: JsonToken::Null, is_string: false };

    pub fn parse(bytes: &'a [u8]) -> Result<Self, Refusal> {
        let text = as_text(bytes)?;
        scan::token(text).map(|token| Self::within(text, token)).map_err(|flaw| refusal(text, flaw))
    }

    pub fn is_null(self) -> bool {
        self.token == JsonToken::Null
    }

    pub fn is_object(self) -> bool {
        matches!(self.token, JsonToken::Object(_))
    }

    pub fn is_array(self) -> bool {
        matches!(self.token, JsonToken::Array(_))
    }

    pub fn is_string(self) -> bool {
        self.is_string
    }

    /// A string's content, or any other value as it is spelt.
    pub fn text(self) -> Option<Cow<'a, str>> {
        content(self.token).ok().flatten()
    }

    /// Its value if it is a number, and not a string that spells one.
    pub fn bare_number(self) -> Option<f64> {
        match self.token {
            JsonToken::Plain(text) if !self.is_string => text.parse().ok(),
            _ => None,
        }
    }

    pub fn get(self, name: &str) -> Self {
        let [member] = self.pick([name]);
        member
    }

    pub fn pick<const N: usize>(self, names: [&str; N]) -> [Self; N] {
        let mut picked = [Self::NULL; N];
        self.each_member(|name, value| {
            if let Some(at) = names.iter().position(|wanted| *wanted == name) {
                picked[at] = value;
            }
        });
        picked
    }

    pub fn members(self) -> Vec<(Cow<'a, str>, Self)> {
        let mut members = Vec::new();
        self.each_member(|name, value| members.push((name, value)));
        members
    }

    /// The members that are not null, as labels. It stops just past the limit, which is enough to have them refused.
    pub fn labels(self) -> Labels<'a> {
        self.members()
            .into_iter()
            .filter_map(|(name, value)| Some((name, value.text()?)))
            .take(MAX_LABELS + 2)
            .collect()
    }

    pub fn items(self) -> Vec<Self> {
        let mut items = Vec::new();
        if let JsonToken::Array(array) = self.token {
            _ = scan::items(array, |item| {
                items.push(Self::within(array, item));
                Ok(())
            });
        }
        items
    }

    /// What lies at a dotted path. A name may itself have dots.
    pub fn at(self, path: &str) -> Self {
        let mut inside =
            self.children().into_iter().filter_map(|(name, child)| match path.strip_prefix(&*name)? {
                "" => Some(child),
                rest => Some(child.at(rest.strip_prefix('.')?)),
            });
        inside.find(|found| !found.is_null()).unwrap_or(Self::NULL)
    }

    /// Visits each value that holds no others, with its path after that in `path`. It stops at an error.
    pub fn each_leaf<E>(
        self,
        path: &mut String,
        visit: &mut impl FnMut(&str, Self) -> Result<(), E>,
    ) -> Result<(), E> {
        if !self.is_object() && !self.is_array() {
            return visit(path, self);
        }
        let length = path.len();
        self.children().into_iter().try_for_each(|(name, child)| {
            path.extend([if length == 0 { "" } else { "." }, &name]);
            let visited = child.each_leaf(path, visit);
            path.truncate(length);
            visited
        })
    }

    pub(super) fn token(self) -> JsonToken<'a> {
        self.token
    }

    /// An object's members, or an array's items with their indexes for names.
    fn children(self) -> Vec<(Cow<'a, str>, Self)> {
        let mut children = self.members();
        children.extend(
            self.items().into_iter().enumerate().map(|(index, item)| (index.to_string().into(), item)),
        );
        children
    }

    fn each_member(self, mut visit: impl FnMut(Cow<'a, str>, Self)) {
        if let JsonToken::Object(object) = self.token {
            _ = scan::members(object, |name, value| {
                visit(content(name).ok().flatten().unwrap_or_default(), Self::within(object, value));
                Ok(())
            });
        }
    }

    /// The node of a token that was cut from `text`. A plain token is a string if a quote comes just before it.
    fn within(text: &'a str, token: JsonToken<'a>) -> Self {
        let is_string = match token {
            JsonToken::Plain(plain) => {
                text.as_bytes()[..plain.as_ptr().addr() - text.as_ptr().addr()].ends_with(b"\"")
            }
            other => matches!(other, JsonToken::Escaped(_)),
        };
        Self { token, is_string }
    }
}
