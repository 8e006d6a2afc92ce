//! The adaptive estimator's priors, and its model of how a key changes from event to event.
//!
//! Stored posteriors are over these grids, so a change to a grid is a change to the state's format.
//!
//! The constants were tuned on random bursts, ramps and waves. The paper's four patterns served as a check, and the
//! weight of the rising pace was lowered until the sine pattern held its FDR. The margins were tuned on the patterns
//! of `src/study/README.md`. All tuning used other seeds than those reported.

use std::f64::consts::LOG2_E;

use crate::stats::numeric::lanes::each;

pub const RATE_COUNT: usize = 16;
pub const SHAPE_COUNT: usize = 24;

/// The grid of signal rates: the share of events that are signals. The first is that of a quiet key.
pub const RATES: [f32; RATE_COUNT] =
    [2e-5, 0.001, 0.004, 0.01, 0.02, 0.035, 0.055, 0.085, 0.13, 0.19, 0.27, 0.37, 0.49, 0.62, 0.77, 0.92];
/// The upper half of the rates are bursts.
const FIRST_BURST: usize = RATE_COUNT / 2;
/// The weight of each rate when one is drawn anew: at any time, as a burst starts, and as it ends.
const ANY_RATE: [f32; RATE_COUNT] = [2., 2., 2., 2., 2., 2., 2., 1.5, 1., 0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5];
const BURST_RATE: [f32; RATE_COUNT] =
    [0.2, 0.2, 0.2, 0.2, 0.2, 0.2, 0.3, 0.4, 0.8, 1.1, 1.6, 2.4, 2., 2., 2., 1.];
const CALM_RATE: [f32; RATE_COUNT] =
    [12., 2., 2., 3., 2., 1., 1., 0.7, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5];

/// A pace: one model of how a key's rate moves. All but `weight` and `margin` are chances for each event.
struct RateDynamics {
    weight: f32,
    /// The rate moves one place up, or one place down.
    up: f32,
    down: f32,
    burst_starts: f32,
    burst_ends: f32,
    /// Multiplies the odds of the null, most where the filter's lag overstates the rate.
    margin: f32,
}

/// The paces: steady, wandering, rising, falling, long bursts, fading bursts and short bursts.
///
/// They lean downward: a filter that lags a fall makes false discoveries, and one that lags a rise only misses.
const PACES: [RateDynamics; 7] = [
    RateDynamics { weight: 0.25, up: 1e-4, down: 1e-4, burst_starts: 1e-6, burst_ends: 1e-4, margin: 1.085 },
    RateDynamics { weight: 0.12, up: 2e-2, down: 2.4e-2, burst_starts: 1e-4, burst_ends: 1e-4, margin: 1.2 },
    RateDynamics { weight: 0.005, up: 4e-3, down: 1e-4, burst_starts: 1e-5, burst_ends: 1e-5, margin: 1.04 },
    RateDynamics {
        weight: 0.165,
        up: 1e-4,
        down: 4.5e-3,
        burst_starts: 1e-5,
        burst_ends: 1e-5,
        margin: 1.45,
    },
    RateDynamics { weight: 0.165, up: 2e-3, down: 2e-3, burst_starts: 2e-3, burst_ends: 6e-3, margin: 1.0 },
    RateDynamics {
        weight: 0.085,
        up: 1e-3,
        down: 3.8e-2,
        burst_starts: 1.5e-3,
        burst_ends: 2e-3,
        margin: 1.0,
    },
    RateDynamics { weight: 0.21, up: 2e-3, down: 2e-3, burst_starts: 3e-3, burst_ends: 9e-2, margin: 1.0 },
];
pub const PACE_COUNT: usize = PACES.len();
/// The chance for each event that the pace and the rate are both drawn anew.
const NEW_PACE: f32 = 8e-5;
/// The chance that a new key is not a quiet and steady one.
const STARTS_ACTIVE: f32 = 0.1;

/// The grid of signal shapes. An upward signal's z-value is normal, and each entry is a mean, an sd and a prior weight.
/// An sd of 1 is one fixed effect. The grid is fine because an effect between two points leaks FDR.
#[rustfmt::skip]
const SHAPES: [(f64, f64, f32); SHAPE_COUNT] = [
    (1.0, 1.0, 2.0), (1.3, 1.0, 2.0), (1.6, 1.0, 2.0), (1.85, 1.0, 1.5), (2.1, 1.0, 1.0), (2.35, 1.0, 1.0),
    (2.6, 1.0, 1.0), (2.85, 1.0, 1.0), (3.1, 1.0, 1.0), (3.4, 1.0, 1.0), (3.7, 1.0, 1.0), (4.0, 1.0, 1.0),
    (4.35, 1.0, 1.0), (4.8, 1.0, 0.5), (5.4, 1.0, 0.5), (6.3, 1.1, 0.5),
    (1.6, 1.4, 0.5), (2.4, 1.3, 0.7), (3.1, 1.25, 1.0), (3.9, 1.4, 1.0), (3.0, 1.8, 0.7), (5.2, 1.7, 0.5),
    (4.5, 2.8, 0.5), (8.0, 4.0, 0.5),
];
/// The share of any shape's signals that come from the last and widest, so that no outlier is impossible.
pub const STRAYS: f32 = 0.002;
/// For a lasting shape and a changing one: its weight, and the chance for each event of a new shape.
const SHAPE_PACES: [(f32, f32); 2] = [(0.8, 0.0), (0.2, 6e-3)];
/// The chance for each event that a shape or a lean is drawn anew, together with its pace.
const NEW_KIND: f32 = 5e-5;

/// The grid of leans. A lean is the share of signals that are upward. The first four last, and the others change.
pub const LEANS: [f32; 8] = [0.001, 0.35, 0.65, 0.999, 0.001, 0.35, 0.65, 0.999];
const LEAN_WEIGHTS: [f32; 8] = [0.3, 0.065, 0.065, 0.3, 0.11, 0.025, 0.025, 0.11];
const LEAN_CHANGES: f32 = 1e-2;

/// The shapes with a mean of up to 1.6. The few discoveries among such signals come when noise has made them look
/// stronger than they are, so the margin grows by `WEAK_MARGIN` times the square of their posterior weight.
pub const WEAK_SHAPES: [f32; 8] = [1., 1., 1., 0., 0., 0., 0., 0.];
pub const WEAK_MARGIN: f32 = 1.8;
/// Added to the margin of a p-value, from which the filter learns more slowly.
pub const UNSIGNED_MARGIN: f32 = 0.1;

/// The transition probabilities of the rates, at one pace.
#[derive(Debug)]
pub struct RateMoves {
    pub stay: [f32; RATE_COUNT],
    pub from_below: [f32; RATE_COUNT],
    pub from_above: [f32; RATE_COUNT],
    pub burst_starts: f32,
    pub burst_ends: f32,
    pub margin: f32,
    /// What each rate receives when the pace is drawn anew.
    pub inflow: [f32; RATE_COUNT],
}

/// The transition probabilities of the shapes, at one pace.
#[derive(Debug)]
pub struct ShapeMoves {
    pub stay: f32,
    pub redrawn: [f32; SHAPE_COUNT],
    pub inflow: [f32; SHAPE_COUNT],
}

/// The constants above, as the tables that the filter multiplies by.
#[derive(Debug)]
pub struct Model {
    pub rate_moves: [RateMoves; PACE_COUNT],
    pub burst_rate: [f32; RATE_COUNT],
    pub calm_rate: [f32; RATE_COUNT],
    pub shape_moves: [ShapeMoves; 2],
    /// A shape's likelihood ratio against the null is 2^(square z^2 + linear z + constant).
    pub square: [f32; SHAPE_COUNT],
    pub linear: [f32; SHAPE_COUNT],
    pub constant: [f32; SHAPE_COUNT],
    pub lean_stay: [f32; 8],
    pub lean_changes: [f32; 8],
    pub lean_redrawn: [f32; 8],
    pub lean_inflow: [f32; 8],
}

impl Model {
    pub fn new() -> Self {
        let coefficient =
            |of: fn(f64, f64) -> f64| SHAPES.map(|(mean, sd, _)| (LOG2_E * of(mean, sd)) as f32);
        let changing = |lean: usize| if lean < 4 { 0.0 } else { LEAN_CHANGES };
        Self {
            rate_moves: PACES.each_ref().map(RateMoves::new),
            burst_rate: shares(BURST_RATE),
            calm_rate: shares(CALM_RATE),
            shape_moves: SHAPE_PACES.map(|(weight, redraw)| ShapeMoves {
                stay: 1.0 - redraw - NEW_KIND,
                redrawn: shape_prior(redraw),
                inflow: shape_prior(weight * NEW_KIND),
            }),
            square: coefficient(|_, sd| 0.5 - 0.5 / (sd * sd)),
            linear: coefficient(|mean, sd| mean / (sd * sd)),
            constant: coefficient(|mean, sd| -0.5 * mean * mean / (sd * sd) - libm::log(sd)),
            lean_stay: each(|lean| 1.0 - changing(lean) - NEW_KIND),
            lean_changes: each(changing),
            lean_redrawn: shares(each(|lean| LEAN_WEIGHTS[lean] * changing(lean))),
            lean_inflow: LEAN_WEIGHTS.map(|weight| weight * NEW_KIND),
        }
    }
}

impl RateMoves {
    fn new(pace: &RateDynamics) -> Self {
        // A quiet key leaves its rate only by a jump.
        let up = |rate: usize| if (1..RATE_COUNT - 1).contains(&rate) { pace.up } else { 0.0 };
        let down = |rate: usize| if (1..RATE_COUNT).contains(&rate) { pace.down } else { 0.0 };
        let jump = |rate| if rate < FIRST_BURST { pace.burst_starts } else { pace.burst_ends };
        Self {
            stay: each(|rate| 1.0 - up(rate) - down(rate) - jump(rate) - NEW_PACE),
            from_below: each(|rate| up(rate.saturating_sub(1))),
            from_above: each(|rate| down(rate + 1)),
            burst_starts: pace.burst_starts,
            burst_ends: pace.burst_ends,
            margin: pace.margin,
            inflow: shares(ANY_RATE).map(|share| share * pace.weight * NEW_PACE),
        }
    }
}

pub fn first_rates() -> [[f32; RATE_COUNT]; PACE_COUNT] {
    let mut rates = PACES.map(|pace| shares(ANY_RATE).map(|share| share * pace.weight * STARTS_ACTIVE));
    rates[0][0] += 1.0 - STARTS_ACTIVE;
    rates
}

pub fn first_shapes() -> [[f32; SHAPE_COUNT]; 2] {
    SHAPE_PACES.map(|(weight, _)| shape_prior(weight))
}

pub fn first_leans() -> [f32; 8] {
    LEAN_WEIGHTS
}

fn shape_prior(total: f32) -> [f32; SHAPE_COUNT] {
    shares(SHAPES.map(|(_, _, weight)| weight)).map(|share| share * total)
}

fn shares<const N: usize>(weights: [f32; N]) -> [f32; N] {
    let total: f32 = weights.iter().sum();
    weights.map(|weight| weight / total)
}
