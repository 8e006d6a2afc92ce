//! A value in an expression, with how far it may be from the truth, and the arithmetic of both.
//!
//! The doubt has two sources. Its *gap* is for time that no samples cover. Its *chance* is for the few events that
//! it may rest on. Counts are taken as Poisson, and a count that is part of another as binomial. Their intervals come
//! from the square root and the arcsine, which make the variance constant (Anscombe, 1948).

use std::f64::consts::FRAC_PI_2;

use crate::promql::BinaryOperator;

/// The half-width of an interval, in standard deviations. With it, three events cannot be told from none, and four can.
const Z: f64 = 3.5;

/// A value with its doubt. Each pair is how much lower and how much higher the truth may be.
#[derive(Clone, Copy, Debug, Default)]
pub struct BoundedValue {
    pub value: f64,
    pub gap: [f64; 2],
    pub chance: Chance,
}

/// A value's sampling error.
#[derive(Clone, Copy, Debug, Default)]
pub enum Chance {
    #[default]
    None,
    /// The value is a number of events, times this.
    Count(f64),
    /// The value may be off `by` this much, and rests on so many events.
    Spread { by: [f64; 2], events: f64 },
}

/// The confidence interval of a proportion, `share`, of so many events.
pub fn share_interval(share: f64, events: f64) -> [f64; 2] {
    let (angle, reach) = (libm::asin(share.clamp(0.0, 1.0).sqrt()), Z / (2.0 * events.sqrt()));
    [angle - reach, angle + reach].map(|angle| libm::sin(angle.clamp(0.0, FRAC_PI_2))).map(|sine| sine * sine)
}

impl BoundedValue {
    pub fn exact(value: f64) -> Self {
        Self { value, ..Self::default() }
    }

    /// How much lower and higher the value may be by chance.
    pub fn spread(&self) -> [f64; 2] {
        match self.chance {
            Chance::None => [0.0; 2],
            Chance::Spread { by, .. } => by,
            Chance::Count(unit) => {
                let root = (self.value / unit).sqrt();
                let [low, high] = [(root - Z / 2.0).max(0.0), root + Z / 2.0].map(|root| root * root * unit);
                [self.value - low, high - self.value]
            }
        }
    }

    pub fn events(&self) -> Option<f64> {
        match self.chance {
            Chance::None => None,
            Chance::Count(unit) => Some(self.value / unit),
            Chance::Spread { events, .. } => Some(events),
        }
    }

    /// Applies a binary operator to two values, and propagates their doubt.
    #[inline]
    pub fn apply(self, operator: BinaryOperator, other: Self) -> Self {
        let value = operator.apply(self.value, other.value);
        let gap = self.reach(operator, other, [self.gap, other.gap]);
        let chance = match (operator, self.chance, other.chance) {
            (_, Chance::None, Chance::None) => Chance::None,
            (BinaryOperator::Add | BinaryOperator::Subtract, Chance::Count(one), Chance::Count(two))
                if value >= 0.0 =>
            {
                Chance::Count(one.max(two))
            }
            (BinaryOperator::Multiply, Chance::None, Chance::Count(unit)) if self.value > 0.0 => {
                Chance::Count(unit * self.value)
            }
            (BinaryOperator::Multiply | BinaryOperator::Divide, Chance::Count(unit), Chance::None)
                if other.value > 0.0 =>
            {
                Chance::Count(operator.apply(unit, other.value))
            }
            (BinaryOperator::Divide, Chance::Count(part), Chance::Count(whole))
                if value <= part / whole * (1.0 + 1e-9) =>
            {
                let (scale, events) = (part / whole, other.value / whole);
                let [low, high] = share_interval(value / scale, events).map(|share| share * scale);
                // What the gaps leave out is missing from both the part and the whole.
                return Self {
                    value,
                    gap: [0.0; 2],
                    chance: Chance::Spread { by: [value - low, high - value], events },
                };
            }
            _ => {
                let alone = [[self.spread(), [0.0; 2]], [[0.0; 2], other.spread()]];
                let [one, two] = alone.map(|doubts| self.reach(operator, other, doubts));
                let events = self.events().unwrap_or(0.0) + other.events().unwrap_or(0.0);
                Chance::Spread { by: [0, 1].map(|side| libm::hypot(one[side], two[side])), events }
            }
        };
        Self { value, gap, chance }
    }

    /// How much lower and higher the result can be, if each side may be off by its doubt.
    #[inline]
    fn reach(self, operator: BinaryOperator, other: Self, [own, others]: [[f64; 2]; 2]) -> [f64; 2] {
        match operator {
            BinaryOperator::Add => [own[0] + others[0], own[1] + others[1]],
            BinaryOperator::Subtract => [own[0] + others[1], own[1] + others[0]],
            BinaryOperator::Multiply | BinaryOperator::Divide => {
                let (value, mut reach) = (operator.apply(self.value, other.value), [0.0_f64; 2]);
                let mut rights = [other.value - others[0], other.value + others[1]];
                if operator == BinaryOperator::Divide {
                    // A divisor keeps its sign.
                    rights = rights.map(|right| {
                        if right * other.value > 0.0 { right } else { 0_f64.copysign(other.value) }
                    });
                }
                for left in [self.value - own[0], self.value + own[1]] {
                    for corner in rights.map(|right| operator.apply(left, right)) {
                        reach = [reach[0].max(value - corner), reach[1].max(corner - value)];
                    }
                }
                reach
            }
        }
    }
}
