//! Splits JSON into members and items, checking its syntax on the way and copying nothing.
//!
//! `serde_json` refuses the `NaN` and `Infinity` that Python writes. That is the reason for this file, and speed is
//! not. To build a `Value` it takes 1.3 times as long as we take to make the whole event, and only to visit the raw
//! members 0.6 times (`cargo bench --bench parts -- 'beside crates'`).

use crate::format::MAX_NESTING;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum JsonFlaw {
    Syntax,
    TooDeep,
}

/// One well-formed value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum JsonToken<'a> {
    Null,
    /// The content of a string that has no escapes, or a number or boolean as it is spelt.
    Plain(&'a str),
    /// A string with escapes, in its quotes.
    Escaped(&'a str),
    Object(&'a str),
    Array(&'a str),
}

type ScanResult<T = ()> = Result<T, JsonFlaw>;

/// The one value that `text` holds.
pub fn token(text: &str) -> ScanResult<JsonToken<'_>> {
    whole(text, Scanner::value)
}

/// Calls `each` with the name and value of every member of the object that `text` holds.
#[inline]
pub fn members<'a>(
    text: &'a str,
    each: impl FnMut(JsonToken<'a>, JsonToken<'a>) -> ScanResult,
) -> ScanResult {
    whole(text, |scanner| scanner.object(each))
}

pub fn items<'a>(text: &'a str, each: impl FnMut(JsonToken<'a>) -> ScanResult) -> ScanResult {
    whole(text, |scanner| scanner.array(each))
}

#[inline]
fn whole<'a, T>(text: &'a str, read: impl FnOnce(&mut Scanner<'a>) -> ScanResult<T>) -> ScanResult<T> {
    let mut scanner = Scanner { text, at: 0, depth: 0 };
    let read = read(&mut scanner)?;
    scanner.next_mark().map_or(Ok(read), |_| Err(JsonFlaw::Syntax))
}

/// A position in JSON text. It is passed by value to calls that are not inlined, so that it can stay in registers.
#[derive(Clone, Copy)]
struct Scanner<'a> {
    text: &'a str,
    at: usize,
    depth: usize,
}

impl<'a> Scanner<'a> {
    #[inline(always)]
    fn value(&mut self) -> ScanResult<JsonToken<'a>> {
        match self.next_mark() {
            Some(b'"') => self.string(),
            Some(b'-' | b'0'..=b'9') if !self.rest().starts_with(b"-I") => self.number(),
            _ => {
                let token;
                (token, self.at) = self.rarer_value()?;
                Ok(token)
            }
        }
    }

    /// Scans a value that is neither a string nor an ordinary number. Returns it, and where it ends.
    fn rarer_value(mut self) -> ScanResult<(JsonToken<'a>, usize)> {
        let start = self.at;
        let kind = match self.peek() {
            Some(b'{') => self.object(|_, _| Ok(())).map(|()| JsonToken::Object as fn(_) -> _),
            Some(b'[') => self.array(|_| Ok(())).map(|()| JsonToken::Array as _),
            _ if self.rest().starts_with(b"null") => return Ok((JsonToken::Null, start + 4)),
            _ => {
                // Python's `json` writes the last three, which JSON lacks.
                let words = ["true", "false", "NaN", "Infinity", "-Infinity"];
                let word = words.into_iter().find(|word| self.rest().starts_with(word.as_bytes()));
                self.at += word.ok_or(JsonFlaw::Syntax)?.len();
                Ok(JsonToken::Plain as _)
            }
        }?;
        Ok((kind(&self.text[start..self.at]), self.at))
    }

    #[inline(always)]
    fn object(&mut self, mut each: impl FnMut(JsonToken<'a>, JsonToken<'a>) -> ScanResult) -> ScanResult {
        self.list(
            *b"{}",
            #[inline(always)]
            |scanner| {
                let name = if scanner.next_mark() == Some(b'"') {
                    scanner.string()?
                } else {
                    Err(JsonFlaw::Syntax)?
                };
                scanner.expect(b':')?;
                each(name, scanner.value()?)
            },
        )
    }

    fn array(&mut self, mut each: impl FnMut(JsonToken<'a>) -> ScanResult) -> ScanResult {
        self.list(*b"[]", |scanner| each(scanner.value()?))
    }

    #[inline(always)]
    fn list(
        &mut self,
        [open, close]: [u8; 2],
        mut element: impl FnMut(&mut Self) -> ScanResult,
    ) -> ScanResult {
        self.expect(open)?;
        self.depth += 1;
        if self.depth > MAX_NESTING {
            return Err(JsonFlaw::TooDeep);
        }
        let mut goes_on = self.next_mark() != Some(close);
        while goes_on {
            element(self)?;
            goes_on = self.expect(b',').is_ok();
        }
        self.depth -= 1;
        self.expect(close)
    }

    /// Scans a string, from its opening quote.
    #[inline(always)]
    fn string(&mut self) -> ScanResult<JsonToken<'a>> {
        let (start, mut is_plain) = (self.at, true);
        self.at += 1;
        loop {
            self.skip_until(|word| below(word, b' ') | equal(word, b'"') | equal(word, b'\\'));
            if self.take(b'"') {
                return Ok(if is_plain {
                    JsonToken::Plain(&self.text[start + 1..self.at - 1])
                } else {
                    JsonToken::Escaped(&self.text[start..self.at])
                });
            }
            is_plain = false;
            self.at += escape_length(self.rest())?;
        }
    }

    #[inline(always)]
    fn number(&mut self) -> ScanResult<JsonToken<'a>> {
        let start = self.at;
        self.take(b'-');
        let digits_from = self.at;
        self.digits()?;
        if self.text.as_bytes()[digits_from] == b'0' && self.at > digits_from + 1 {
            return Err(JsonFlaw::Syntax);
        }
        if self.take(b'.') {
            self.digits()?;
        }
        if self.take(b'e') || self.take(b'E') {
            self.at += usize::from(matches!(self.peek(), Some(b'+' | b'-')));
            self.digits()?;
        }
        Ok(JsonToken::Plain(&self.text[start..self.at]))
    }

    #[inline(always)]
    fn digits(&mut self) -> ScanResult {
        let start = self.at;
        self.skip_until(|word| !below(word ^ spread(b'0'), 10) & spread(0x80));
        if self.at > start { Ok(()) } else { Err(JsonFlaw::Syntax) }
    }

    #[inline(always)]
    fn expect(&mut self, mark: u8) -> ScanResult {
        self.next_mark();
        if self.take(mark) { Ok(()) } else { Err(JsonFlaw::Syntax) }
    }

    /// Goes to the next byte that is not white space, and gives it.
    #[inline(always)]
    fn next_mark(&mut self) -> Option<u8> {
        loop {
            match self.peek() {
                Some(b' ' | b'\t' | b'\n' | b'\r') => self.at += 1,
                other => return other,
            }
        }
    }

    #[inline(always)]
    fn take(&mut self, byte: u8) -> bool {
        let is_next = self.peek() == Some(byte);
        self.at += usize::from(is_next);
        is_next
    }

    /// Moves to the first byte that `stops` marks, looking at eight at a time. It must mark a zero byte, which pads
    /// the end of the text.
    #[inline(always)]
    fn skip_until(&mut self, stops: impl Fn(u64) -> u64) {
        loop {
            let rest = self.rest();
            let padded = || rest.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte));
            let marks = stops(rest.first_chunk().map_or_else(padded, |&bytes| u64::from_le_bytes(bytes)));
            self.at += marks.trailing_zeros() as usize / 8;
            if marks != 0 {
                return;
            }
        }
    }

    #[inline(always)]
    fn rest(&self) -> &'a [u8] {
        &self.text.as_bytes()[self.at..]
    }

    #[inline(always)]
    fn peek(&self) -> Option<u8> {
        self.text.as_bytes().get(self.at).copied()
    }
}

#[cold]
fn escape_length(rest: &[u8]) -> ScanResult<usize> {
    match *rest {
        [b'\\', b'"' | b'\\' | b'/' | b'b' | b'f' | b'n' | b'r' | b't', ..] => Ok(2),
        [b'\\', b'u', a, b, c, d, ..] if [a, b, c, d].iter().all(u8::is_ascii_hexdigit) => Ok(6),
        _ => Err(JsonFlaw::Syntax),
    }
}

const fn spread(byte: u8) -> u64 {
    u64::from_le_bytes([byte; 8])
}

/// Marks, by their top bits, the bytes of `word` that are under `limit`, which is at most 128.
#[inline(always)]
fn below(word: u64, limit: u8) -> u64 {
    !(((word | spread(0x80)) - spread(limit)) | word) & spread(0x80)
}

#[inline(always)]
fn equal(word: u64, byte: u8) -> u64 {
    below(word ^ spread(byte), 1)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde::de::IgnoredAny;

    use super::*;

    const SOUND: &str = r#" {"a\n":[1,-0.5e+3,{},[]], "é" : {"b":null,"":true},"\u00e9":"x\"y","n":-0E0} "#;
    const PIECES: &str = "{}[]:,\"\\ \n\t\u{1}-+.0019eEu/étrn";

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(20_000))]

        #[test]
        fn it_accepts_what_serde_json_does(
            edits in prop::collection::vec((any::<prop::sample::Index>(), 0..3_usize, any::<prop::sample::Index>()), 0..4),
        ) {
            let (mut text, pieces): (Vec<_>, Vec<_>) = (SOUND.chars().collect(), PIECES.chars().collect());
            for (place, removed, piece) in edits {
                let at = place.index(text.len() - 2);
                text.splice(at..at + removed, (removed < 2).then(|| *piece.get(&pieces)));
            }
            let text = String::from_iter(text);
            prop_assert_eq!(token(&text).is_ok(), serde_json::from_str::<IgnoredAny>(&text).is_ok(), "{}", text);
        }
    }

    #[test]
    fn members_come_as_they_are_spelt() {
        let mut seen = Vec::new();
        let text = r#"{"a": "x", "b\t": -1.50, "c": [1, {}], "d": {"e": null}, "f": null, "g": -Infinity}"#;
        let keep = |name, value| {
            seen.extend([name, value]);
            Ok(())
        };
        members(text, keep).unwrap();
        use JsonToken::*;
        let values: Vec<_> = seen.iter().skip(1).step_by(2).copied().collect();
        let (array, object) = (Array("[1, {}]"), Object(r#"{"e": null}"#));
        assert_eq!(values, [Plain("x"), Plain("-1.50"), array, object, Null, Plain("-Infinity")]);
        assert_eq!([seen[0], seen[2]], [Plain("a"), Escaped(r#""b\t""#)]);
    }

    #[test]
    fn nesting_is_bounded() {
        let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
        assert!(token(&nested(MAX_NESTING)).is_ok());
        assert_eq!(token(&nested(MAX_NESTING + 1)), Err(JsonFlaw::TooDeep));
    }
}
