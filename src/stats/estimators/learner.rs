//! The estimator that gives a key's z-values their Clfdr.

use super::adaptive::Filter;
use super::kernel::Kernel;
use crate::stats::plan::Plan;
use crate::stats::test_settings::{Estimator, Procedure};
use crate::stats::verdict::{Estimate, Score};
use crate::stored::{Stored, current as stored};

#[derive(Clone, Debug)]
#[expect(clippy::large_enum_variant, reason = "the large one is the default, and a box costs a cache miss")]
pub enum Learner {
    Adaptive(Filter),
    Kernel(Kernel),
    /// A p-value procedure estimates nothing.
    None,
}

impl Stored for Learner {
    type Form = stored::Learner;

    fn store(&self) -> Self::Form {
        match self {
            Self::Adaptive(filter) => stored::Learner::Adaptive(filter.store()),
            Self::Kernel(kernel) => stored::Learner::Kernel(kernel.store()),
            Self::None => stored::Learner::None,
        }
    }

    fn load(form: Self::Form) -> Self {
        match form {
            stored::Learner::Adaptive(filter) => Self::Adaptive(Filter::load(filter)),
            stored::Learner::Kernel(kernel) => Self::Kernel(Kernel::load(kernel)),
            stored::Learner::None => Self::None,
        }
    }
}

impl Learner {
    pub fn new(plan: &Plan) -> Self {
        match (plan.profile.test.procedure, plan.profile.test.estimator) {
            (Procedure::Sast, Estimator::Adaptive) => Self::Adaptive(Filter::new()),
            (Procedure::Sast, Estimator::Kernel) => Self::Kernel(Kernel::new()),
            _ => Self::None,
        }
    }

    /// Whether restored state is valid, and of the estimator that the plan names.
    pub fn fits(&self, plan: &Plan) -> bool {
        match (self, plan.profile.test.procedure, plan.profile.test.estimator) {
            (Self::Adaptive(filter), Procedure::Sast, Estimator::Adaptive) => filter.is_sound(),
            (Self::Kernel(kernel), Procedure::Sast, Estimator::Kernel) => kernel.fits(&plan.kernel),
            (learner, procedure, _) => matches!(learner, Self::None) && procedure != Procedure::Sast,
        }
    }

    /// Estimates the Clfdr of the event of this key and `seq`, and learns from it. During a warm-up it may give no
    /// estimate.
    #[inline]
    pub fn observe(
        &mut self,
        plan: &Plan,
        score: Score,
        event: (&str, u64),
        warming_up: bool,
    ) -> Option<Estimate> {
        let (estimate, ruled_out) = match self {
            Self::Adaptive(filter) => (filter.observe(&plan.model, score), score.is_unremarkable()),
            Self::Kernel(kernel) => {
                let z = if score.alternative.is_none() && coin(event) { -score.z } else { score.z };
                let estimate = (!warming_up).then(|| kernel.estimate(&plan.kernel, z));
                kernel.learn(&plan.kernel, z);
                let guards = plan.profile.test.kernel.guards;
                (estimate?, if guards { score.is_unremarkable() } else { score.is_on_wrong_side() })
            }
            Self::None => return None,
        };
        // However dense the signals, an event that shows nothing itself is no discovery.
        Some(if ruled_out { Estimate { clfdr: 1.0, ..estimate } } else { estimate })
    }
}

/// A fair coin that depends on the key and `seq` alone: the paper's random sign for a p-value.
pub fn coin((key, seq): (&str, u64)) -> bool {
    // The mixing steps of SplitMix64.
    let mixed = seq.wrapping_mul(0x9e37_79b9_7f4a_7c15).wrapping_add(crc32fast::hash(key.as_bytes()).into());
    let mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb) >> 63 == 1
}
