//! One key's statistical state, and the path of an event through it.

use super::adaptive::Filter;
use super::forecast::{Forecast, Measurement};
use super::incident::Incidents;
use super::kernel::Kernel;
use super::levels::Levels;
use super::normal;
use super::null::{Null, RunningNull};
use super::null_fit::NullFit;
use super::plan::Plan;
use super::rule::Rule;
use super::test_settings::{Estimator, Procedure, Warmup};
use super::verdict::{Estimate, Evidence, Reason, Score, Verdict};
use crate::stored::{Stored, current as stored, stored_as};

/// An event, as the statistics see it.
#[derive(Clone, Copy, Debug)]
pub struct Observation<'a> {
    pub key: &'a str,
    pub evidence: Evidence,
    /// Epoch milliseconds.
    pub timestamp: Option<i64>,
}

/// What was published for an event. A restore enters this in the ledger, whatever it computes itself.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Recorded {
    /// Absent where there was none, or it was too large to bear on the rule.
    pub clfdr: Option<f64>,
    pub discovery: bool,
}

impl Recorded {
    #[inline]
    pub fn of(verdict: &Verdict, plan: &Plan) -> Self {
        Self {
            clfdr: verdict.clfdr.filter(|&clfdr| plan.rule.matters(clfdr)),
            discovery: verdict.discovery(),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Stream {
    seq: u64,
    /// Events that had evidence to test, which a measurement lacks while its forecast learns. It saturates.
    tested: u32,
    /// The SAST rule's ledger.
    rule: Rule,
    /// The ledger of a p-value procedure, or of LOND during SAST's warm-up.
    levels: Option<Box<Levels>>,
    incidents: Incidents,
    forecast: Option<Box<Forecast>>,
    null: Option<Box<RunningNull>>,
    null_fit: NullFit,
    learner: Learner,
}

stored_as!(Stream => stored::Stream { seq, tested, rule, levels, incidents, forecast, null, null_fit, learner });

#[derive(Clone, Debug)]
#[expect(clippy::large_enum_variant, reason = "the large one is the default, and a box costs a cache miss")]
enum Learner {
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

// Whatever touches a verdict is inlined, so that it is built once and not copied.
impl Stream {
    pub fn new(plan: &Plan) -> Self {
        Self {
            seq: 0,
            tested: 0,
            rule: Rule::new(&plan.rule),
            levels: None,
            incidents: Incidents::default(),
            forecast: None,
            null: None,
            null_fit: NullFit::default(),
            learner: Learner::new(plan),
        }
    }

    /// Why evidence that is in range still cannot be tested under `plan`, if it cannot.
    pub fn cannot_test(plan: &Plan, evidence: Evidence) -> Option<&'static str> {
        (matches!(evidence, Evidence::Clfdr(_)) && plan.profile.test.procedure != Procedure::Sast)
            .then_some("clfdr can be tested only with test.procedure=sast; the others need z, p or value")
    }

    #[inline(always)]
    pub fn decide(&mut self, plan: &Plan, observation: Observation<'_>) -> Verdict {
        self.step(plan, observation, None)
    }

    /// Brings the state to where it stood after an event that was decided earlier.
    pub fn redo(&mut self, plan: &Plan, observation: Observation<'_>, recorded: Recorded) {
        self.step(plan, observation, Some(recorded));
    }

    /// Starts the error budget afresh under `new`, and keeps what has been learned.
    pub fn open_ledger(&mut self, old: &Plan, new: &Plan) {
        self.rule.open_ledger(&old.rule, &new.rule);
        self.levels = None;
        if old.profile.test.null != new.profile.test.null {
            // What looked like signals may have been the old null's misfit.
            (self.learner, self.null_fit) = (Learner::new(new), NullFit::default());
            self.null.take_if(|_| !new.profile.test.null.estimate);
        }
    }

    /// Whether state read from storage has the shape that `plan` needs, so that using it cannot panic.
    pub fn fits(&self, plan: &Plan) -> bool {
        self.seq < u64::MAX / 2
            && self.rule.fits(&plan.rule)
            && self.levels.as_deref().is_none_or(Levels::is_sound)
            && self.null.as_deref().is_none_or(RunningNull::is_sound)
            && self.null_fit.is_sound()
            && self.learner.fits(plan)
            && self.forecast.as_ref().is_none_or(|forecast| forecast.fits(&plan.forecast))
    }

    /// Whether the key's z-values are clearly not those of its null, so that the FDR is not assured.
    pub fn null_misfits(&self) -> bool {
        self.null_fit.misfits()
    }

    /// The key's position and ledger, in the fields of a verdict.
    pub fn standing(&self, plan: &Plan) -> Verdict {
        let test = &plan.profile.test;
        let mut verdict = Verdict { seq: self.seq, procedure: test.procedure.name(), ..Verdict::default() };
        if test.procedure == Procedure::Sast {
            verdict.barrier = Some(self.rule.barrier(&plan.rule));
        } else {
            let unused = Levels::default();
            verdict.level = Some(self.levels.as_deref().unwrap_or(&unused).level(test.procedure, test.alpha));
        }
        self.show_ledger(plan, &mut verdict);
        verdict
    }

    #[inline(always)]
    fn step(&mut self, plan: &Plan, observation: Observation<'_>, recorded: Option<Recorded>) -> Verdict {
        self.seq += 1;
        let test = &plan.profile.test;
        let mut verdict = Verdict { seq: self.seq, procedure: test.procedure.name(), ..Verdict::default() };
        let mut is_new_normal = false;
        let evidence = match observation.evidence {
            Evidence::Value(value) => {
                let since_discovery = self.incidents.since_discovery(self.seq);
                let forecast = self.forecast.get_or_insert_with(|| Box::new(Forecast::new(&plan.forecast)));
                let reading = forecast.observe(
                    &plan.forecast,
                    Measurement { value, timestamp: observation.timestamp, since_discovery },
                );
                (verdict.value, verdict.expected) = (Some(value), reading.expected);
                is_new_normal = reading.is_new_normal;
                reading.z.map(Evidence::Z)
            }
            evidence => Some(evidence),
        };
        if let Some(evidence) = evidence {
            self.test(plan, observation.key, evidence, recorded, &mut verdict);
            self.tested = self.tested.saturating_add(1);
        }
        if let (true, Learner::Adaptive(filter)) = (is_new_normal, &mut self.learner) {
            // What it took for a burst of signals was one change of level, which foretells no others.
            *filter = Filter::new();
        }
        self.show_ledger(plan, &mut verdict);
        verdict.incident = verdict.discovery().then(|| self.incidents.join(self.seq));
        verdict
    }

    #[inline(always)]
    fn test(
        &mut self,
        plan: &Plan,
        key: &str,
        evidence: Evidence,
        recorded: Option<Recorded>,
        verdict: &mut Verdict,
    ) {
        let test = &plan.profile.test;
        let warming_up = self.tested < test.warmup_events();
        let (score, p) = match evidence {
            Evidence::Clfdr(clfdr) => {
                // A known Clfdr needs no warm-up, and has one only if that was asked for.
                verdict.clfdr = Some(clfdr);
                if !warming_up || test.warmup == Warmup::Auto {
                    self.apply_sast(plan, clfdr, recorded, verdict);
                }
                return;
            }
            Evidence::P(p) => (Score { z: normal::two_sided_z(p), alternative: None }, p),
            Evidence::Z(z) | Evidence::Value(z) => {
                let Some(z) = self.standardise(plan, z, warming_up) else { return };
                (Score { z, alternative: Some(test.alternative) }, test.alternative.p_value(z))
            }
        };
        (verdict.z, verdict.p) = (Some(score.z), Some(p));
        self.null_fit.observe(score);
        let estimate = self.learner.observe(plan, score, (key, self.seq), warming_up);
        if warming_up {
            if test.lond_decides_warmup() {
                self.apply_level(Procedure::Lond, test.alpha, p, recorded, verdict);
            }
        } else if let Some(Estimate { clfdr, signal_rate }) = estimate {
            verdict.signal_rate = Some(signal_rate);
            self.apply_sast(plan, clfdr, recorded, verdict);
        } else {
            self.apply_level(test.procedure, test.alpha, p, recorded, verdict);
        }
    }

    /// Gives nothing while the warm-up waits for a first estimate of the null.
    fn standardise(&mut self, plan: &Plan, z: f64, warming_up: bool) -> Option<f64> {
        let settings = &plan.profile.test.null;
        let given = Null { mean: settings.mean, sd: settings.sd };
        if !settings.estimate {
            return Some(given.standardise(z));
        }
        let running = self.null.get_or_insert_default();
        let null = running.estimate().or((!warming_up).then_some(given));
        running.learn(z);
        null.map(|null| null.standardise(z))
    }

    #[inline(always)]
    fn apply_sast(&mut self, plan: &Plan, clfdr: f64, recorded: Option<Recorded>, verdict: &mut Verdict) {
        let clfdr = recorded.map_or(clfdr, |recorded| recorded.clfdr.unwrap_or(1.0));
        verdict.reason = self.rule.decide(&plan.rule, clfdr, recorded.map(|recorded| recorded.discovery));
        (verdict.clfdr, verdict.barrier) = (Some(clfdr), Some(self.rule.barrier(&plan.rule)));
    }

    #[inline(always)]
    fn apply_level(
        &mut self,
        procedure: Procedure,
        alpha: f64,
        p: f64,
        recorded: Option<Recorded>,
        verdict: &mut Verdict,
    ) {
        let levels = self.levels.get_or_insert_default();
        let discovery = recorded.map_or_else(
            // The cap matters only to LOND after a great many discoveries, when p = 1 must still be none.
            || p <= *verdict.level.insert(levels.level(procedure, alpha).min(1_f64.next_down())),
            |recorded| recorded.discovery,
        );
        levels.record(procedure, p, discovery);
        verdict.procedure = procedure.name();
        verdict.reason = if discovery { Reason::Discovery } else { Reason::AboveLevel };
    }

    #[inline(always)]
    fn show_ledger(&self, plan: &Plan, verdict: &mut Verdict) {
        if plan.profile.test.procedure == Procedure::Sast {
            verdict.show(self.rule.balance(&plan.rule));
        } else {
            verdict.discoveries = Some(self.levels.as_deref().map_or(0, Levels::discoveries));
        }
        verdict.null_misfits = self.null_misfits();
    }
}

impl Learner {
    fn new(plan: &Plan) -> Self {
        match (plan.profile.test.procedure, plan.profile.test.estimator) {
            (Procedure::Sast, Estimator::Adaptive) => Self::Adaptive(Filter::new()),
            (Procedure::Sast, Estimator::Kernel) => Self::Kernel(Kernel::new()),
            _ => Self::None,
        }
    }

    fn fits(&self, plan: &Plan) -> bool {
        match (self, plan.profile.test.procedure, plan.profile.test.estimator) {
            (Self::Adaptive(filter), Procedure::Sast, Estimator::Adaptive) => filter.is_sound(),
            (Self::Kernel(kernel), Procedure::Sast, Estimator::Kernel) => kernel.fits(&plan.kernel),
            (learner, procedure, _) => matches!(learner, Self::None) && procedure != Procedure::Sast,
        }
    }

    /// Learns from the event of this key and `seq`. During a warm-up it need not estimate.
    fn observe(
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
fn coin((key, seq): (&str, u64)) -> bool {
    // The mixing steps of SplitMix64.
    let mixed = seq.wrapping_mul(0x9e37_79b9_7f4a_7c15).wrapping_add(crc32fast::hash(key.as_bytes()).into());
    let mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb) >> 63 == 1
}

#[cfg(test)]
mod tests;
