//! Calls `promql-parser`, after refusing the durations that it would panic on or misread.

use lrpar::{Lexeme, Lexer};
use promql_parser::parser::token::{T_ADD, T_COLON, T_DURATION, T_LEFT_BRACKET, T_NUMBER, T_OFFSET, T_SUB};
use promql_parser::parser::{self, Expr};
use promql_parser::util::parse_str_radix;

pub fn parse(text: &str) -> Result<Expr, String> {
    let mut wants_duration = false;
    for lexeme in parser::lexer(text)?.iter().flatten() {
        let word = text.get(lexeme.span().start()..lexeme.span().end()).unwrap_or_default();
        let is_in_range = match lexeme.tok_id() {
            // The crate reads a count of units that is past 32 bits as 0.
            T_DURATION => word
                .split(|c: char| !c.is_ascii_digit())
                .all(|count| count.is_empty() || count.parse::<u32>().is_ok()),
            T_NUMBER if wants_duration => parse_str_radix(word)? <= f64::from(u32::MAX),
            _ => true,
        };
        if !is_in_range {
            return Err(format!("the duration '{word}' is out of range"));
        }
        wants_duration = match lexeme.tok_id() {
            T_LEFT_BRACKET | T_COLON | T_OFFSET => true,
            T_ADD | T_SUB => wants_duration,
            _ => false,
        };
    }
    parser::parse(text)
}
