//! An expression's tokens, used to say where an error is. The errors and the tree of `promql-parser` have no positions.

const SIGNS_OF_TWO: [&str; 6] = ["==", "!=", "=~", "!~", "<=", ">="];
/// Endings to try after the start of an expression. If that start is valid so far, one of them completes it.
const ENDINGS: [&str; 9] = ["", " x", " 1", "(x)", "(x) (x)", "(x[1m])", "[1m]", "'x'", "='x'"];

pub struct ExpressionToken<'a> {
    pub text: &'a str,
    start: usize,
    is_in_braces: bool,
}

pub fn of(text: &str) -> Vec<ExpressionToken<'_>> {
    let (mut tokens, mut start, mut open) = (Vec::new(), 0, ' ');
    while let Some(first) = text[start..].chars().next() {
        let rest = &text[start..];
        let is_of_word = |c: char| c.is_alphanumeric() || c == '_' || c == '.' || (c == ':' && open != '[');
        let bytes = match first {
            '#' => rest.find(['\n', '\r']).unwrap_or(rest.len()),
            '"' | '\'' | '`' => string_bytes(rest, first),
            _ if is_of_word(first) => rest.find(|c| !is_of_word(c)).unwrap_or(rest.len()),
            _ if SIGNS_OF_TWO.iter().any(|sign| rest.starts_with(sign)) => 2,
            _ => first.len_utf8(),
        };
        if first != '#' && !first.is_whitespace() {
            tokens.push(ExpressionToken { text: &rest[..bytes], start, is_in_braces: open == '{' });
        }
        open = if "{}[]".contains(first) { first } else { open };
        start += bytes;
    }
    tokens
}

fn string_bytes(text: &str, quote: char) -> usize {
    let mut is_escaped = false;
    let end = text[1..].find(|c| {
        let ends = c == quote && !is_escaped;
        is_escaped = c == '\\' && quote != '`' && !is_escaped;
        ends
    });
    end.map_or(text.len(), |end| end + 2)
}

/// Where `wanted` first stands. A matcher's name or sign counts only if there is no other.
pub fn place_of(text: &str, tokens: &[ExpressionToken<'_>], wanted: &str) -> String {
    let same = tokens.iter().filter(|token| token.text.eq_ignore_ascii_case(wanted));
    place(text, same.min_by_key(|token| token.is_in_braces).map_or(0, |token| token.start))
}

/// Where a syntax error is: at the word that the parser quotes, or else at the first token that no ending can mend.
pub fn place_of_syntax_error(text: &str, tokens: &[ExpressionToken<'_>], message: &str) -> String {
    let quoted = message.split('\'').nth(1).filter(|word| word.len() > 1);
    if let Some(word) = quoted.filter(|word| tokens.iter().any(|token| token.text == *word)) {
        return place_of(text, tokens, word);
    }
    let could_go_on = |count: usize| {
        let mut closers = String::new();
        for token in &tokens[..count] {
            match "([{".find(token.text) {
                Some(kind) => closers.insert_str(0, &")]}"[kind..=kind]),
                None if ")]}".contains(token.text) && !closers.is_empty() => drop(closers.remove(0)),
                None => {}
            }
        }
        let beginning = &text[..tokens[count - 1].start + tokens[count - 1].text.len()];
        ENDINGS.iter().any(|ending| super::parser::parse(&[beginning, ending, &closers].concat()).is_ok())
    };
    // The longest start that is valid so far. Only 150 tokens are tried, to keep it quick.
    let sound = (1..=tokens.len().min(150)).rev().find(|&count| could_go_on(count)).unwrap_or(0);
    tokens.get(sound).map_or_else(|| "at the end".into(), |token| place(text, token.start))
}

fn place(text: &str, start: usize) -> String {
    let before = &text[..start];
    let column = before.rsplit('\n').next().unwrap_or_default().chars().count() + 1;
    if text.trim_end().contains('\n') {
        format!("at line {}, column {column}", before.matches('\n').count() + 1)
    } else {
        format!("at position {column}")
    }
}
