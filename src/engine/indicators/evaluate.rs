//! An expression's value for one group, from the series that its selectors give.

use std::collections::BTreeMap;

use super::estimate::{BoundedValue, Chance, share_interval};
use super::histogram::Histogram;
use crate::engine::{Series, Shape, spell_labels};
use crate::promql::{Aggregation, BinaryOperator, ExpressionNode, Grouping};

/// An instant vector. Its keys are the labels besides the group's, and for a bucket the bits of its bound.
pub type Vector = BTreeMap<(String, Option<u64>), BoundedValue>;

/// The running state of an aggregation.
#[derive(Clone, Copy, Default)]
pub struct Fold {
    count: f64,
    so_far: BoundedValue,
}

impl Fold {
    #[inline]
    pub fn add(&mut self, aggregation: Aggregation, one: BoundedValue) {
        let best = self.so_far.value;
        self.so_far = match aggregation {
            _ if self.count == 0.0 => one,
            Aggregation::Sum | Aggregation::Avg => self.so_far.apply(BinaryOperator::Add, one),
            Aggregation::Min if one.value < best || best.is_nan() => one,
            Aggregation::Max if one.value > best || best.is_nan() => one,
            _ => self.so_far,
        };
        self.count += 1.0;
    }

    pub fn finish(self, aggregation: Aggregation) -> Option<BoundedValue> {
        (self.count > 0.0).then(|| match aggregation {
            Aggregation::Count => BoundedValue::exact(self.count),
            Aggregation::Avg => self.so_far.apply(BinaryOperator::Divide, BoundedValue::exact(self.count)),
            _ => self.so_far,
        })
    }
}

/// Evaluates an expression. It moves out of `leaves` each vector that it uses.
pub fn evaluate(node: &ExpressionNode, leaves: &mut [Vector]) -> Vector {
    match node {
        ExpressionNode::Number(_) => Vector::new(),
        ExpressionNode::Leaf(place) => std::mem::take(&mut leaves[*place]),
        ExpressionNode::Aggregate(aggregation, grouping, inner) => {
            let mut folds = BTreeMap::<_, Fold>::new();
            for ((labels, bound), one) in evaluate(inner, leaves) {
                folds.entry((kept(&labels, grouping), bound)).or_default().add(*aggregation, one);
            }
            folds.into_iter().filter_map(|(name, fold)| Some((name, fold.finish(*aggregation)?))).collect()
        }
        ExpressionNode::Quantile(share, inner) => {
            let buckets = Vec::from_iter(evaluate(inner, leaves));
            let histograms = buckets.chunk_by(|(one, _), (next, _)| one.0 == next.0);
            histograms.filter_map(|all| Some(((all[0].0.0.clone(), None), quantile(*share, all)?))).collect()
        }
        ExpressionNode::Binary(operator, sides) => binary(*operator, sides, leaves),
    }
}

fn binary(operator: BinaryOperator, sides: &[ExpressionNode; 2], leaves: &mut [Vector]) -> Vector {
    let [left, right] = sides.each_ref().map(|side| evaluate(side, leaves));
    match *sides {
        [_, ExpressionNode::Number(number)] => left
            .into_iter()
            .map(|(name, one)| (name, one.apply(operator, BoundedValue::exact(number))))
            .collect(),
        [ExpressionNode::Number(number), _] => right
            .into_iter()
            .map(|(name, one)| (name, BoundedValue::exact(number).apply(operator, one)))
            .collect(),
        _ => {
            let pair = |(name, other): (_, BoundedValue)| {
                // A ratio's numerator that has no series is 0.
                let chance =
                    if matches!(other.chance, Chance::Count(_)) { other.chance } else { Chance::None };
                let zero = (operator == BinaryOperator::Divide)
                    .then_some(BoundedValue { chance, ..BoundedValue::default() });
                let one = left.get(&name).copied().or(zero)?;
                Some((name, one.apply(operator, other)))
            };
            right.into_iter().filter_map(pair).collect()
        }
    }
}

/// The labels that `grouping` keeps, spelt as in a key.
fn kept(labels: &str, grouping: &Grouping) -> String {
    let (shape, mut spelt) = (Shape::of_stored(labels, 0), String::new());
    let all: Vec<_> = Series::new(labels, &shape).labels().filter(|(name, _)| grouping.keeps(name)).collect();
    if !all.is_empty() {
        spell_labels(&mut Vec::from_iter(all.iter().map(|(name, value)| (*name, &**value))), &mut spelt);
    }
    spelt
}

/// `histogram_quantile` of one histogram. Its doubt spans the quantiles at both ends of the confidence interval of
/// `share`.
fn quantile(share: f64, buckets: &[((String, Option<u64>), BoundedValue)]) -> Option<BoundedValue> {
    let bounded = || buckets.iter().filter_map(|((_, bound), one)| Some((f64::from_bits((*bound)?), one)));
    let histogram = Histogram::of_cumulative(bounded().map(|(bound, one)| (bound, one.value)).collect())?;
    let value = histogram.quantile(share);
    let events = bounded().find(|&(bound, _)| bound == f64::INFINITY).and_then(|(_, all)| all.events());
    let chance = events.map_or(Chance::None, |events| {
        let [low, high] = share_interval(share, events);
        let lower = if low > 0.0 { value - histogram.quantile(low) } else { f64::INFINITY };
        let higher = if high < 1.0 { histogram.quantile(high) - value } else { f64::INFINITY };
        Chance::Spread { by: [lower, higher], events }
    });
    Some(BoundedValue { value, gap: [0.0; 2], chance })
}
