//! The part of PromQL that indicators are written in, as a tree whose leaves are its selectors.

mod lower;
mod parser;
#[cfg(test)]
mod tests;
mod tokens;

pub use promql_parser::label::Matcher;

/// The label that holds a bucket's upper bound.
pub const BOUND_LABEL: &str = "le";

const MAX_BYTES: usize = 16 << 10;
/// The most tokens in an expression. The parser recurses, so this bounds its stack.
const MAX_TOKENS: usize = 1000;

#[derive(Clone, Debug)]
pub struct Expression {
    pub root: ExpressionNode,
    pub leaves: Vec<Leaf>,
    /// Its tokens, with one space between them and no comments.
    pub canonical: String,
}

#[derive(Clone, Debug)]
pub enum ExpressionNode {
    Number(f64),
    /// A position in `Expression::leaves`.
    Leaf(usize),
    Aggregate(Aggregation, Grouping, Box<ExpressionNode>),
    Quantile(f64, Box<ExpressionNode>),
    Binary(BinaryOperator, Box<[ExpressionNode; 2]>),
}

/// A selector, with the `rate` or `increase` and the aggregation that are applied to it directly.
#[derive(Clone, Debug)]
pub struct Leaf {
    pub names: Vec<Matcher>,
    pub labels: Vec<Matcher>,
    /// The range of its `rate` or `increase`. `None` for a series' latest value.
    pub window: Option<RangeWindow>,
    pub aggregation: Option<Aggregation>,
    /// The labels that are left after `aggregation`.
    pub own_labels: Grouping,
    /// The labels that are left in the whole expression's result.
    pub result_labels: Grouping,
    /// Whether its series are the buckets of a `histogram_quantile`.
    pub is_of_buckets: bool,
}

/// The range of a `rate` or an `increase`.
#[derive(Clone, Copy, Debug)]
pub struct RangeWindow {
    pub millis: i64,
    /// True for `rate`, and false for `increase`.
    pub is_per_second: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Aggregation {
    Sum,
    Avg,
    Min,
    Max,
    Count,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BinaryOperator {
    Add,
    Subtract,
    Multiply,
    Divide,
}

/// The labels that an aggregation keeps.
#[derive(Clone, Debug)]
pub enum Grouping {
    By(Vec<String>),
    Without(Vec<String>),
}

impl Expression {
    /// Parses an indicator's expression. The error says what is wrong, and where.
    pub fn parse(text: &str) -> Result<Self, String> {
        if text.len() > MAX_BYTES {
            return Err(format!("it has {} bytes; the limit is {MAX_BYTES}", text.len()));
        }
        let tokens = tokens::of(text);
        if tokens.len() > MAX_TOKENS {
            return Err(format!("it has {} words and signs; the limit is {MAX_TOKENS}", tokens.len()));
        }
        let tree = parser::parse(text)
            .map_err(|why| format!("{why}, {}", tokens::place_of_syntax_error(text, &tokens, &why)))?;
        let (root, leaves) = lower::lower(&tree).map_err(|refusal| {
            format!("{}, {}, {}", refusal.what, tokens::place_of(text, &tokens, &refusal.token), refusal.why)
        })?;
        let canonical = tokens.iter().map(|token| token.text).collect::<Vec<_>>().join(" ");
        Ok(Self { root, leaves, canonical })
    }
}

impl BinaryOperator {
    pub fn apply(self, left: f64, right: f64) -> f64 {
        match self {
            Self::Add => left + right,
            Self::Subtract => left - right,
            Self::Multiply => left * right,
            Self::Divide => left / right,
        }
    }
}

impl Grouping {
    const ALL: Self = Self::Without(Vec::new());

    #[inline]
    pub fn keeps(&self, label: &str) -> bool {
        match self {
            Self::By(kept) => kept.iter().any(|one| one == label),
            Self::Without(dropped) => !dropped.iter().any(|one| one == label),
        }
    }

    /// The labels that both keep.
    fn and(&self, other: &Self) -> Self {
        match (self, other) {
            (Self::Without(one), Self::Without(other)) => Self::Without([&one[..], other].concat()),
            (Self::By(kept), other) | (other, Self::By(kept)) => {
                Self::By(kept.iter().filter(|label| other.keeps(label)).cloned().collect())
            }
        }
    }
}
