//! Online least squares for a few weights: how far to believe each of several predictors.

use crate::stored::current::forecast as stored;
use crate::stored::stored_as;

/// The weights follow about this many events.
const BLEND_MEMORY: f64 = 1000.0;
/// The first weights count for this many events.
const RIDGE: f64 = 2.0;

#[derive(Clone, Debug)]
pub struct Blend<const N: usize> {
    pub weights: [f64; N],
    products: [[f64; N]; N],
    targets: [f64; N],
}

stored_as!(Blend<4> => stored::Blend<4> { weights, products, targets });
stored_as!(Blend<5> => stored::Blend<5> { weights, products, targets });

impl<const N: usize> Blend<N> {
    pub fn new(weights: [f64; N]) -> Self {
        Self { weights, products: [[0.0; N]; N], targets: [0.0; N] }
    }

    pub fn predict(&self, predictors: &[f64; N]) -> f64 {
        dot(&self.weights, predictors)
    }

    /// Learns from one event, measured in `unit`. The weights stay from `lowest` to 1, and lean to `prior`.
    pub fn learn(&mut self, predictors: &[f64; N], target: f64, unit: f64, prior: &[f64; N], lowest: f64) {
        let row = predictors.map(|predictor| (predictor / unit).clamp(-1e3, 1e3));
        let target = (target / unit).clamp(-1e3, 1e3);
        let keep = 1.0 - 1.0 / BLEND_MEMORY;
        // One Gauss-Seidel sweep an event keeps up with sums that move this slowly.
        for i in 0..N {
            for (product, other) in self.products[i].iter_mut().zip(row) {
                *product = keep * *product + row[i] * other;
            }
            self.targets[i] = keep * self.targets[i] + row[i] * target;
            let slope = self.targets[i] - dot(&self.products[i], &self.weights)
                + RIDGE * (prior[i] - self.weights[i]);
            self.weights[i] = (self.weights[i] + slope / (self.products[i][i] + RIDGE)).clamp(lowest, 1.0);
        }
    }

    pub fn fits(&self) -> bool {
        let mut sums = self.products.iter().flatten().chain(&self.targets);
        sums.all(|sum| sum.abs() <= 1e12)
            && (0..N).all(|i| self.products[i][i] >= 0.0 && self.weights[i].abs() <= 1.0)
    }
}

fn dot<const N: usize>(left: &[f64; N], right: &[f64; N]) -> f64 {
    left.iter().zip(right).map(|(left, right)| left * right).sum()
}
