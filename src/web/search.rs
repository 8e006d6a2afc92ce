//! The search box: words in any order and any case, and labels as people type them.
//!
//! A report searches in `assets/search.js`. Both are held to the cases in `tests/search.json`.

use std::cell::RefCell;

use memchr::memmem::Finder;

/// The most terms in a search. Any more are ignored, so that a request's work has a bound.
const MAX_TERMS: usize = 32;

pub struct Search {
    /// All that was typed, as one phrase. A text that contains it matches, whatever the terms say.
    whole: Finder<'static>,
    terms: Vec<Term>,
    lowered: RefCell<String>,
}

/// One word of a search: plain text, or a label. A word with a colon is tried as both, since names have colons too.
struct Term {
    text: Option<Finder<'static>>,
    label: Option<LabelTerm>,
}

/// A term such as `host=web-17`.
struct LabelTerm {
    name: String,
    value: Finder<'static>,
    /// Whether the value was quoted, and so must match whole. Otherwise it may match a value's first words.
    is_whole: bool,
    is_negated: bool,
}

impl Search {
    pub fn new(text: &str) -> Self {
        let text = text.to_lowercase();
        let terms = words(&text).iter().take(MAX_TERMS).map(|word| Term::new(word)).collect();
        Self { whole: finder(&text), terms, lowered: RefCell::default() }
    }

    /// Whether a name matches. `labels` are those that the name does not hold, spelt as in a series' key.
    #[inline]
    pub fn finds(&self, name: &str, labels: &str) -> bool {
        self.whole.needle().is_empty() || self.look_in(name, labels)
    }

    fn look_in(&self, name: &str, labels: &str) -> bool {
        let mut text = self.lowered.borrow_mut();
        text.clear();
        text.push_str(name);
        if !labels.is_empty() {
            text.extend(["\n", labels]);
        }
        if text.is_ascii() {
            text.make_ascii_lowercase();
        } else {
            *text = text.to_lowercase();
        }
        // People type quotes and backslashes without a key's escapes, so the unescaped text is searched too.
        if text.contains('\\') {
            let plain = text.replace("\\\"", "\"").replace("\\\\", "\\");
            text.extend(["\n", &plain]);
        }
        let is_whole_in = || self.whole.find(text.as_bytes()).is_some();
        match &self.terms[..] {
            [] => is_whole_in(),
            [Term { text: Some(only), label: None }] if only.needle() == self.whole.needle() => is_whole_in(),
            terms => terms.iter().all(|term| term.is_in(&text)) || is_whole_in(),
        }
    }
}

/// Splits at spaces, wildcards and a selector's punctuation, but not within quotes or beside an operator.
fn words(text: &str) -> Vec<String> {
    let (mut words, mut is_quoted, mut is_apart) = (Vec::<String>::new(), false, true);
    for c in text.replace(".*", "*").chars().map(|c| if "'‘’“”„".contains(c) { '"' } else { c }) {
        is_quoted ^= c == '"';
        if !is_quoted && (c.is_whitespace() || "{},;*".contains(c)) {
            is_apart = true;
            continue;
        }
        let is_joined = |last: &&mut String| !is_apart || "=!".contains(c) || last.ends_with(['=', '~', ':']);
        match words.last_mut().filter(is_joined) {
            Some(last) => last.push(c),
            None => words.push(c.into()),
        }
        is_apart = false;
    }
    words
}

impl Term {
    fn new(word: &str) -> Self {
        let label = word.split_once('=').or_else(|| word.split_once(':')).and_then(|(name, rest)| {
            let quoted = rest.trim_start_matches(['=', '~']);
            let value = quoted.trim_matches(['"', '*']);
            let bare = name.trim_matches(['"', '!']);
            (!bare.is_empty()).then(|| LabelTerm {
                name: spaced(bare),
                value: finder(value),
                is_whole: quoted.len() > 1
                    && quoted.starts_with('"')
                    && quoted.ends_with('"')
                    && !quoted.contains('*'),
                is_negated: name.ends_with('!'),
            })
        });
        let text = if word.starts_with('"') { word.trim_matches('"') } else { word };
        Self { text: (label.is_none() || !word.contains('=')).then(|| finder(text)), label }
    }

    fn is_in(&self, text: &str) -> bool {
        self.text.as_ref().is_some_and(|wanted| wanted.find(text.as_bytes()).is_some())
            || self.label.as_ref().is_some_and(|label| label.is_in(text) != label.is_negated)
    }
}

impl LabelTerm {
    fn is_in(&self, text: &str) -> bool {
        let value = self.value.needle();
        let is_at = |equals: usize| {
            let rest = &text[equals + 1..];
            let rest = rest.strip_prefix('"').unwrap_or(rest);
            if !rest.as_bytes().starts_with(value) {
                return false;
            }
            let ends = |next: char| match self.is_whole {
                true => "\",;}\n".contains(next),
                false => value.is_empty() || !next.is_alphanumeric(),
            };
            let name = text[..equals].rsplit(['{', ',', ';', '/', '\n']).next().unwrap_or_default();
            rest[value.len()..].chars().next().is_none_or(ends) && spaced(name).contains(&self.name)
        };
        self.value.find(text.as_bytes()).is_some() && memchr::memchr_iter(b'=', text.as_bytes()).any(is_at)
    }
}

/// A label's name as words with a space on each side, so that `host` finds `host.name`, and `host_name` does too.
fn spaced(name: &str) -> String {
    format!(" {} ", name.replace(|c: char| !c.is_alphanumeric(), " "))
}

fn finder(text: &str) -> Finder<'static> {
    Finder::new(text).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(serde::Deserialize)]
    struct Cases {
        keys: Vec<String>,
        /// Each search, and the positions of the keys that it finds.
        searches: Vec<(String, Vec<usize>)>,
    }

    #[test]
    fn ordinary_ways_to_type_a_key_find_it() {
        let Cases { keys, searches } = serde_json::from_str(include_str!("../../tests/search.json")).unwrap();
        for (text, wanted) in searches {
            let search = Search::new(&text);
            assert_eq!(
                Vec::from_iter((0..keys.len()).filter(|&at| search.finds(&keys[at], ""))),
                wanted,
                "{text}"
            );
        }
    }

    proptest::proptest! {
        #[test]
        fn any_part_of_a_key_finds_it(key in r#"[a-cÜß=!~:"'*., {}\\]{1,12}"#, from in 0..12_usize, length in 1..12_usize) {
            let part: String = key.chars().skip(from).take(length).collect();
            proptest::prop_assert!(Search::new(&part).finds(&key, ""));
        }
    }
}
