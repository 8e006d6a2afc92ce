//! Notices a key that plainly holds several series: it has two values at one time, again and again.

use std::collections::BTreeMap;
use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::fast::FixedState;

use super::json::JsonNode;
use crate::engine::Event;
use crate::stats::Evidence;
use crate::wording::quoted_start;

/// How many raw values are looked at. After them the check costs nothing.
const WATCHED: u32 = 20_000;
/// How many pairs of values at one time bring the warning. One or two may be a retry with a new reading.
const ENOUGH: u32 = 5;
const MOST_FIELDS: usize = 32;
const NAMED_FIELDS: usize = 4;

/// Hashes of each text field's name and content.
type FieldHashes = Box<[(u32, u32)]>;

/// Looks for twins: two events with the same key and time, but different values.
#[derive(Default)]
pub struct Twins {
    watched: u32,
    seen: HashMap<(u64, i64), (f64, FieldHashes)>,
    /// For each field, in how many pairs of twins it differed.
    telling: BTreeMap<String, u32>,
    /// For each field's name and content, whether it has come at more than one time. An id never does.
    recurs: HashMap<(u32, u32), (i64, bool)>,
    pairs: u32,
}

impl Twins {
    #[inline]
    pub fn is_watching(&self, event: &Event<'_>) -> bool {
        self.watched < WATCHED && matches!(event.evidence, Evidence::Value(_)) && event.timestamp.is_some()
    }

    /// Looks at one event, and returns the warning, at most once. `fields` are the names and contents of its
    /// record's text fields.
    pub fn notice<'t>(
        &mut self,
        event: &Event<'_>,
        fields: impl Iterator<Item = (&'t str, &'t str)>,
    ) -> Option<String> {
        let hash = |text: &str| FixedState::default().hash_one(text);
        let (value, time) = (event.evidence.number(), event.timestamp?);
        let fields: Vec<_> = fields
            .take(MOST_FIELDS)
            .map(|(name, text)| (name, (hash(name) as u32, hash(text) as u32)))
            .collect();
        for (_, field) in &fields {
            let (first, recurs) = self.recurs.entry(*field).or_insert((time, false));
            *recurs |= *first != time;
        }
        let own = || (value, fields.iter().map(|&(_, field)| field).collect());
        let (twin_value, twin) = self.seen.entry((hash(&event.key), time)).or_insert_with(own);
        if *twin_value != value {
            let differing = fields.iter().filter(|(_, field)| !twin.contains(field) && self.recurs[field].1);
            let count =
                differing.map(|(name, _)| *self.telling.entry((*name).into()).or_default() += 1).count();
            self.pairs += u32::from(count > 0);
        }
        self.watched += 1;
        let warning = (self.pairs >= ENOUGH).then(|| self.warning(&event.key));
        if warning.is_some() || self.watched == WATCHED {
            *self = Self { watched: WATCHED, ..Self::default() };
        }
        warning
    }

    pub fn notice_json(&mut self, event: &Event<'_>, record: &[u8]) -> Option<String> {
        let mut texts = Vec::new();
        if let Ok(object) = JsonNode::parse(record) {
            _ = object.each_leaf(&mut String::new(), &mut |path, leaf| {
                texts.extend(leaf.text().filter(|_| leaf.is_string()).map(|text| (path.to_owned(), text)));
                if texts.len() < MOST_FIELDS { Ok(()) } else { Err(()) }
            });
        }
        let warning = self.notice(event, texts.iter().map(|(name, text)| (name.as_str(), &**text)))?;
        Some(match super::metrics::recognise(record) {
            Some(format) => format!(
                "{warning}. Or better, set input.format={}, which these records are in",
                format.name()
            ),
            None => warning,
        })
    }

    fn warning(&self, key: &str) -> String {
        let mut fields: Vec<_> = self.telling.iter().collect();
        fields.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
        let short = |text: &str| quoted_start(text, 80);
        let names: Vec<_> = fields.iter().take(NAMED_FIELDS).map(|(name, _)| short(name)).collect();
        format!(
            "the key {} holds several series, so its decisions mean little: it has different values at one time. \
             They are told apart by {}; add that to input.fields.key",
            short(key),
            names.join(" and ")
        )
    }
}
