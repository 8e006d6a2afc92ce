//! The adaptive estimator: a Bayes filter over a key's signal rate, signal shape and direction.
//!
//! The three are kept as separate posteriors, each updated with the other two averaged out (assumed
//! density filtering). That takes 168 numbers where the joint posterior would take 43,008.

mod model;

use crate::stats::numeric::lanes::{Lanes, Vectorised, eight, set_eight};
use crate::stats::test_settings::Alternative;
use crate::stats::verdict::{Estimate, Score};
use crate::stored::{current as stored, stored_as};
pub use model::Model;
use model::{
    LEANS, PACE_COUNT, RATE_COUNT, RATES, RateMoves, SHAPE_COUNT, STRAYS, ShapeMoves, UNSIGNED_MARGIN,
    WEAK_MARGIN, WEAK_SHAPES,
};

/// The bound that |z| is clamped to. No null comes near it, and the likelihood ratios still fit an `f32`.
const LARGEST_Z: f64 = 10.0;
/// Under a one-sided alternative, the bound that z is clamped to on the untested side. A value beyond it is no more of
/// a signal.
const WRONG_SIDE: f64 = 1.5;
const SHAPE_PARTS: usize = SHAPE_COUNT / 8;

/// The posteriors that a key's past gives for its next event. Each field sums to 1, but for rounding.
#[derive(Clone, Debug, PartialEq)]
pub struct Filter {
    rates: [[f32; RATE_COUNT]; PACE_COUNT],
    shapes: [[f32; SHAPE_COUNT]; 2],
    leans: [f32; 8],
}

stored_as!(Filter => stored::Filter { rates, shapes, leans });

impl Filter {
    pub fn new() -> Self {
        Self { rates: model::first_rates(), shapes: model::first_shapes(), leans: model::first_leans() }
    }

    /// Estimates the event's Clfdr from the key's past, and then learns from the event.
    pub fn observe(&mut self, model: &Model, score: Score) -> Estimate {
        FilterStep::new(self, model, score).run_widest()
    }

    pub fn is_sound(&self) -> bool {
        [self.rates.as_flattened(), self.shapes.as_flattened(), &self.leans].iter().all(|chances| {
            chances.iter().all(|&chance| chance > 0.0) && (chances.iter().sum::<f32>() - 1.0).abs() < 0.01
        })
    }
}

/// One update of the filter by one event.
struct FilterStep<'a> {
    filter: &'a mut Filter,
    model: &'a Model,
    z: f32,
    /// The share of signals that are upward, if the alternative fixes it. Otherwise the filter learns it.
    given_lean: Option<f32>,
    added_margin: f32,
}

impl<'a> FilterStep<'a> {
    fn new(filter: &'a mut Filter, model: &'a Model, score: Score) -> Self {
        let (lowest, highest, given_lean) = match score.alternative {
            // A p-value has no sign, so this is the likelihood of |z|.
            None => (0.0, LARGEST_Z, Some(0.5)),
            Some(Alternative::TwoSided) => (-LARGEST_Z, LARGEST_Z, None),
            Some(Alternative::Greater) => (-WRONG_SIDE, LARGEST_Z, Some(1.0)),
            Some(Alternative::Less) => (-LARGEST_Z, WRONG_SIDE, Some(0.0)),
        };
        let added_margin = if score.alternative.is_none() { UNSIGNED_MARGIN } else { 0.0 };
        Self { filter, model, z: score.z.clamp(lowest, highest) as f32, given_lean, added_margin }
    }
}

// There are no closures below: one would be compiled without the vector instructions of its caller.
impl Vectorised for FilterStep<'_> {
    type Output = Estimate;

    #[inline(always)]
    fn run<L: Lanes>(self) -> Estimate {
        let Self { filter: Filter { rates, shapes, leans }, model, z, given_lean, added_margin } = self;
        let zero = L::splat(0.0);

        // Likelihood ratios of a signal against the null: for each shape, each direction, and in all.
        // Dividing by each posterior's own total keeps rounding errors from adding up.
        let (ups, downs) = (ratios::<L>(model, z), ratios::<L>(model, -z));
        let (mut all, mut up, mut down) = (zero, zero, zero);
        for part in 0..SHAPE_PARTS {
            let chances = eight::<L>(&shapes[0], part) + eight(&shapes[1], part);
            (all, up, down) = (all + chances, up + chances * ups[part], down + chances * downs[part]);
        }
        let per_shape = 1.0 / all.total();
        let (up, down) = (up.total() * per_shape, down.total() * per_shape);
        let per_lean = 1.0 / L::load(*leans).total();
        let lean = given_lean.unwrap_or((L::load(*leans) * L::load(LEANS)).total() * per_lean);
        let ratio = lean * up + (1.0 - lean) * down;

        let (mut low, mut high, mut margins) = (zero, zero, zero);
        for (rates, moves) in rates.iter().zip(&model.rate_moves) {
            (low, high) = (low + eight(rates, 0), high + eight(rates, 1));
            margins = margins + (eight::<L>(rates, 0) + eight(rates, 1)).times(moves.margin);
        }
        let per_rate = 1.0 / (low + high).total();
        let weak =
            ((eight::<L>(&shapes[0], 0) + eight(&shapes[1], 0)) * L::load(WEAK_SHAPES)).total() * per_shape;
        let margin = margins.total() * per_rate + WEAK_MARGIN * weak * weak + added_margin;
        let rate = (low * eight(&RATES, 0) + high * eight(&RATES, 1)).total() * per_rate;
        let (null, signal) = (1.0 - rate, rate * ratio);
        let per_total = 1.0 / (null + signal);

        // Bayes' rule for each posterior, and then the changes that may come before the next event.
        let mut gains = [zero; 2];
        for (part, gain) in gains.iter_mut().enumerate() {
            *gain = eight::<L>(&RATES, part).times(ratio - 1.0).plus(1.0).times(per_total * per_rate);
        }
        for (rates, moves) in rates.iter_mut().zip(&model.rate_moves) {
            advance_rates(model, moves, rates, gains);
        }
        let mut gains = [zero; SHAPE_PARTS];
        for (part, gain) in gains.iter_mut().enumerate() {
            let signal = ups[part].times(rate * lean) + downs[part].times(rate * (1.0 - lean));
            *gain = signal.plus(null).times(per_total * per_shape);
        }
        for (shapes, moves) in shapes.iter_mut().zip(&model.shape_moves) {
            advance_shapes(moves, shapes, gains);
        }
        if given_lean.is_none() {
            let signal =
                L::load(LEANS).times(rate * up) + (L::splat(1.0) - L::load(LEANS)).times(rate * down);
            let seen = L::load(*leans) * signal.plus(null).times(per_total * per_lean);
            let redrawn = L::load(model.lean_redrawn).times((seen * L::load(model.lean_changes)).total());
            *leans = (seen * L::load(model.lean_stay) + L::load(model.lean_inflow) + redrawn).store();
        }

        let null = f64::from(margin) * f64::from(null);
        Estimate { clfdr: null / (null + f64::from(signal)), signal_rate: rate.into() }
    }
}

/// For each shape, the likelihood ratio of an upward signal against the null at `z`.
#[inline(always)]
fn ratios<L: Lanes>(model: &Model, z: f32) -> [L; SHAPE_PARTS] {
    let mut ratios = [L::splat(0.0); SHAPE_PARTS];
    for (part, ratio) in ratios.iter_mut().enumerate() {
        let slope = eight::<L>(&model.square, part).times(z) + eight(&model.linear, part);
        *ratio = (slope.times(z) + eight(&model.constant, part)).exp2();
    }
    let stray = STRAYS * ratios[SHAPE_PARTS - 1].store()[7];
    for ratio in &mut ratios {
        *ratio = ratio.times(1.0 - STRAYS).plus(stray);
    }
    ratios
}

/// Applies Bayes' rule and one event's transitions to the rates of one pace. The inflow also holds every chance far
/// above the denormal range.
#[inline(always)]
fn advance_rates<L: Lanes>(model: &Model, moves: &RateMoves, rates: &mut [f32; RATE_COUNT], gains: [L; 2]) {
    let (zero, calm, burst) = (L::splat(0.0), gains[0] * eight(rates, 0), gains[1] * eight(rates, 1));
    let (starting, ending) = (moves.burst_starts * calm.total(), moves.burst_ends * burst.total());
    let parts = [
        (calm.shift_up(zero), calm, calm.shift_down(burst)),
        (burst.shift_up(calm), burst, burst.shift_down(zero)),
    ];
    for (part, &(below, seen, above)) in parts.iter().enumerate() {
        let stayed = seen * eight(&moves.stay, part) + eight(&moves.inflow, part);
        let slid = below * eight(&moves.from_below, part) + above * eight(&moves.from_above, part);
        let jumped = eight::<L>(&model.burst_rate, part).times(starting)
            + eight::<L>(&model.calm_rate, part).times(ending);
        set_eight(rates, part, stayed + slid + jumped);
    }
}

/// Applies Bayes' rule and one event's transitions to the shapes of one pace.
#[inline(always)]
fn advance_shapes<L: Lanes>(moves: &ShapeMoves, shapes: &mut [f32; SHAPE_COUNT], gains: [L; SHAPE_PARTS]) {
    let seen = [gains[0] * eight(shapes, 0), gains[1] * eight(shapes, 1), gains[2] * eight(shapes, 2)];
    let total = (seen[0] + seen[1] + seen[2]).total();
    for (part, seen) in seen.iter().enumerate() {
        let stayed = seen.times(moves.stay) + eight(&moves.inflow, part);
        set_eight(shapes, part, stayed + eight::<L>(&moves.redrawn, part).times(total));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::stats::numeric::lanes::Portable;

    proptest! {
        #[test]
        fn the_vector_path_gives_the_portable_bits_and_no_denormal(
            runs in prop::collection::vec((prop_oneof![-4.0..4.0, -12.0..12.0, Just(1e300)], 1..60, 0..4_usize), 1..30),
        ) {
            let alternatives = [None, Some(Alternative::TwoSided), Some(Alternative::Greater), Some(Alternative::Less)];
            let (model, mut wide, mut portable) = (Model::new(), Filter::new(), Filter::new());
            for (z, repeats, alternative) in runs {
                let score = Score { z, alternative: alternatives[alternative] };
                for _ in 0..repeats {
                    prop_assert_eq!(wide.observe(&model, score), FilterStep::new(&mut portable, &model, score).run::<Portable>());
                }
                prop_assert_eq!(&wide, &portable);
                prop_assert!(wide.is_sound());
                prop_assert!([wide.rates.as_flattened(), wide.shapes.as_flattened(), &wide.leans].concat().iter().all(|&chance| chance > 1e-10));
            }
        }
    }
}
