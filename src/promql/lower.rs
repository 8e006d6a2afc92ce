//! From the parser's tree to ours. Whatever ours cannot say is refused here.

use promql_parser::label::METRIC_NAME;
use promql_parser::parser::{
    AggregateExpr, BinaryExpr, Call, Expr, LabelModifier, VectorMatchCardinality, VectorSelector,
};

use super::{Aggregation, BOUND_LABEL, BinaryOperator, ExpressionNode, Grouping, Leaf, RangeWindow};
use crate::span::DAY;

const MAX_LEAVES: usize = 32;
const QUANTILE: &str = "histogram_quantile";

/// A part of an expression that indicators do not support, and why.
pub struct Unsupported {
    pub what: String,
    /// The text by which to find its place.
    pub token: String,
    pub why: &'static str,
}

/// What the enclosing expressions ask of a node: the labels that they keep, and whether one is a quantile.
#[derive(Clone)]
struct Above {
    labels: Grouping,
    is_quantile: bool,
}

pub fn lower(tree: &Expr) -> Result<(ExpressionNode, Vec<Leaf>), Unsupported> {
    let mut leaves = Vec::new();
    let root = node(tree, &Above { labels: Grouping::ALL, is_quantile: false }, &mut leaves)?;
    if leaves.is_empty() {
        return Err(refusal("the expression", "", "selects no series"));
    }
    Ok((root, leaves))
}

fn refusal(what: impl Into<String>, token: &str, why: &'static str) -> Unsupported {
    Unsupported { what: what.into(), token: token.into(), why }
}

fn unsupported(kind: &str, token: &str) -> Unsupported {
    let why = "is not supported. An indicator has selectors, rate, increase, sum, avg, min, max, count, \
               histogram_quantile and + - * /";
    refusal(format!("the {kind} `{token}`"), token, why)
}

fn node(tree: &Expr, above: &Above, leaves: &mut Vec<Leaf>) -> Result<ExpressionNode, Unsupported> {
    match tree {
        Expr::NumberLiteral(number) => Ok(ExpressionNode::Number(number.val)),
        Expr::Paren(inner) => node(&inner.expr, above, leaves),
        Expr::Unary(inner) => Ok(arithmetic(
            BinaryOperator::Multiply,
            [ExpressionNode::Number(-1.0), node(&inner.expr, above, leaves)?],
        )),
        Expr::VectorSelector(selector) => leaf(selector, None, above, leaves),
        Expr::Aggregate(call) => aggregate(call, above, leaves),
        Expr::Binary(call) => binary(call, above, leaves),
        Expr::Call(call) if call.func.name == QUANTILE => quantile(call, above, leaves),
        Expr::Call(call) => rate(call, above, leaves),
        Expr::MatrixSelector(_) => Err(refusal("the range", "[", "needs rate or increase around it")),
        Expr::Subquery(_) => {
            Err(Unsupported { token: ":".into(), ..unsupported("subquery", "[range:step]") })
        }
        Expr::StringLiteral(_) | Expr::Extension(_) => Err(refusal("the expression", "", "is not a number")),
    }
}

fn leaf(
    selector: &VectorSelector,
    window: Option<RangeWindow>,
    above: &Above,
    leaves: &mut Vec<Leaf>,
) -> Result<ExpressionNode, Unsupported> {
    let extras = [
        (selector.offset.is_some(), "offset"),
        (selector.at.is_some(), "@"),
        (!selector.matchers.or_matchers.is_empty(), "or"),
    ];
    if let Some((_, token)) = extras.into_iter().find(|&(is_there, _)| is_there) {
        return Err(unsupported("modifier", token));
    }
    if leaves.len() == MAX_LEAVES {
        return Err(refusal("the expression", "", "has more than 32 selectors"));
    }
    let named = selector.name.iter().flat_map(|name| super::Matcher::new_metric_name_matcher(name.clone()));
    let (names, labels) =
        named.chain(selector.matchers.matchers.iter().cloned()).partition(|one| one.name == METRIC_NAME);
    leaves.push(Leaf {
        names,
        labels,
        window,
        aggregation: None,
        own_labels: Grouping::ALL,
        result_labels: above.labels.clone(),
        is_of_buckets: above.is_quantile,
    });
    Ok(ExpressionNode::Leaf(leaves.len() - 1))
}

fn rate(call: &Call, above: &Above, leaves: &mut Vec<Leaf>) -> Result<ExpressionNode, Unsupported> {
    let (name @ ("rate" | "increase"), [argument]) = (call.func.name, &call.args.args[..]) else {
        return Err(unsupported("function", call.func.name));
    };
    let mut argument = &**argument;
    while let Expr::Paren(inner) = argument {
        argument = &inner.expr;
    }
    let Expr::MatrixSelector(range) = argument else { return node(argument, above, leaves) };
    let millis = i64::try_from(range.range.as_millis()).ok().filter(|millis| (1..=DAY).contains(millis));
    let millis =
        millis.ok_or_else(|| refusal(format!("the range of `{name}`"), name, "must be at most 1d"))?;
    leaf(&range.vs, Some(RangeWindow { millis, is_per_second: name == "rate" }), above, leaves)
}

fn aggregate(
    call: &AggregateExpr,
    above: &Above,
    leaves: &mut Vec<Leaf>,
) -> Result<ExpressionNode, Unsupported> {
    let name = call.op.to_string();
    let aggregation = match name.as_str() {
        "sum" => Aggregation::Sum,
        "avg" => Aggregation::Avg,
        "min" => Aggregation::Min,
        "max" => Aggregation::Max,
        "count" => Aggregation::Count,
        other => return Err(unsupported("aggregation", other)),
    };
    let grouping = match &call.modifier {
        None => Grouping::By(Vec::new()),
        Some(LabelModifier::Include(kept)) if kept.labels.iter().any(|label| label == METRIC_NAME) => {
            return Err(unsupported("grouping by", METRIC_NAME));
        }
        Some(LabelModifier::Include(kept)) => Grouping::By(kept.labels.clone()),
        Some(LabelModifier::Exclude(dropped)) => Grouping::Without(dropped.labels.clone()),
    };
    if above.is_quantile && !grouping.keeps(BOUND_LABEL) {
        let why = "drops the label le, which histogram_quantile needs. Select the buckets, and keep le";
        return Err(refusal(format!("`{name}`"), &name, why));
    }
    match node(&call.expr, &Above { labels: above.labels.and(&grouping), ..*above }, leaves)? {
        // The aggregation is folded into its leaf, so that no member series has to keep the labels that it drops.
        ExpressionNode::Leaf(at)
            if leaves[at].aggregation.is_none()
                && (aggregation == Aggregation::Sum || !above.is_quantile) =>
        {
            (leaves[at].aggregation, leaves[at].own_labels) = (Some(aggregation), grouping);
            Ok(ExpressionNode::Leaf(at))
        }
        inner => Ok(ExpressionNode::Aggregate(aggregation, grouping, Box::new(inner))),
    }
}

fn quantile(call: &Call, above: &Above, leaves: &mut Vec<Leaf>) -> Result<ExpressionNode, Unsupported> {
    let wrong = |why| refusal(format!("`{QUANTILE}`"), QUANTILE, why);
    let [share, buckets] = &call.args.args[..] else { return Err(wrong("takes two arguments")) };
    if above.is_quantile {
        return Err(wrong("has another inside it"));
    }
    let ExpressionNode::Number(share @ 0.0..=1.0) = node(share, above, leaves)? else {
        return Err(wrong("needs a number from 0 to 1 first"));
    };
    let labels = above.labels.and(&Grouping::Without(vec![BOUND_LABEL.into()]));
    Ok(ExpressionNode::Quantile(
        share,
        Box::new(node(buckets, &Above { labels, is_quantile: true }, leaves)?),
    ))
}

fn binary(call: &BinaryExpr, above: &Above, leaves: &mut Vec<Leaf>) -> Result<ExpressionNode, Unsupported> {
    let operator = match call.op.to_string().as_str() {
        "+" => BinaryOperator::Add,
        "-" => BinaryOperator::Subtract,
        "*" => BinaryOperator::Multiply,
        "/" => BinaryOperator::Divide,
        other => return Err(unsupported("operator", other)),
    };
    if let Some(modifier) = &call.modifier {
        let token = match (&modifier.card, &modifier.matching) {
            (VectorMatchCardinality::ManyToOne(_), _) => "group_left",
            (VectorMatchCardinality::OneToMany(_), _) => "group_right",
            (_, Some(LabelModifier::Include(_))) => "on",
            (_, Some(LabelModifier::Exclude(_))) => "ignoring",
            _ => match (modifier.fill_values.lhs, modifier.fill_values.rhs) {
                (Some(_), None) => "fill_left",
                (None, Some(_)) => "fill_right",
                _ => "fill",
            },
        };
        return Err(unsupported("modifier", token));
    }
    Ok(arithmetic(operator, [node(&call.lhs, above, leaves)?, node(&call.rhs, above, leaves)?]))
}

fn arithmetic(operator: BinaryOperator, sides: [ExpressionNode; 2]) -> ExpressionNode {
    match sides {
        [ExpressionNode::Number(left), ExpressionNode::Number(right)] => {
            ExpressionNode::Number(operator.apply(left, right))
        }
        sides => ExpressionNode::Binary(operator, Box::new(sides)),
    }
}
