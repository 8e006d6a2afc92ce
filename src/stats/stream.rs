//! One key's statistical state, and the path of an event through it.

use super::classifier::Classifier;
use super::forecast::{Doubt, SeriesKind, Surprise, ValueKind, WantedScores};
use super::incident::{Course, DiscoveryContext, Phase, Sign};
use super::ledger::{Ledger, ScoredEvent};
use super::measured::Measured;
use super::plan::Plan;
use super::test_settings::{Alternative, Estimator, Procedure, Warmup};
use super::verdict::{Balance, Basis, Estimate, Evidence, Gap, Reason, Score, Verdict};
use crate::stats::diagnostics::null_fit::NullFit;
use crate::stats::diagnostics::pile::Piles;
use crate::stats::estimators::learner::Learner;
use crate::stats::estimators::null::{Null, RunningNull};
use crate::stats::numeric::e_value;
use crate::stats::numeric::normal;
use crate::stats::numeric::prefetch::prefetch;
use crate::stats::procedures::levels::Levels;
use crate::stats::procedures::rule::Rule;
use crate::stored::{current as stored, stored_as};
use crate::time::{SeriesClock, Timing};

/// An event, as the statistics see it.
#[derive(Clone, Copy, Debug)]
pub struct Observation<'a> {
    pub key: &'a str,
    pub evidence: Evidence,
    pub timing: Timing,
    /// The kind of a raw value.
    pub kind: ValueKind,
    /// The uncertainty of an indicator's value.
    pub doubt: Option<&'a Doubt>,
}

impl<'a> Observation<'a> {
    pub fn new(key: &'a str, evidence: Evidence, timestamp: Option<i64>) -> Self {
        Self { key, evidence, timing: Timing::at(timestamp), kind: ValueKind::Gauge, doubt: None }
    }
}

/// What was published for an event. A restore enters this in the ledger, whatever it computes itself.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Recorded {
    /// The Clfdr. Absent where there was none, or it was too large to bear on the rule.
    pub clfdr: Option<f64>,
    pub discovery: bool,
    pub is_by_incident: bool,
}

impl Recorded {
    #[inline]
    pub fn of(verdict: &Verdict, plan: &Plan) -> Self {
        Self {
            clfdr: verdict.clfdr.filter(|&clfdr| plan.rule.matters(clfdr)),
            discovery: verdict.discovery(),
            is_by_incident: verdict.is_by_incident,
        }
    }
}

/// Evidence on its way to an estimator or a p-value procedure.
#[derive(Clone, Copy)]
struct TestInput<'a> {
    key: &'a str,
    evidence: Evidence,
    /// Whether it is a raw value's z, and whether that value is too near its forecast to be a discovery.
    is_raw: bool,
    is_negligible: bool,
}

/// One key's statistics. A new key has the default.
#[derive(Clone, Debug, Default)]
pub struct Stream {
    seq: u64,
    /// Events that had evidence to test, which a measurement lacks while its forecast learns. It saturates.
    tested: u32,
    /// Whether the ledger is charged for incidents, as it is once the classifier judges the key's raw values.
    is_by_incident: bool,
    /// Absent while it is empty, as the ledger of most raw keys is.
    ledger: Option<Box<Ledger>>,
    /// The forecast, for a key of raw values.
    measured: Option<Box<Measured>>,
    /// The estimated null, under `test.null.estimate`.
    null: Option<Box<RunningNull>>,
    /// The estimator. It is absent until the first event that needs it, which the classifier's raw values never do.
    scores: Option<Box<Scores>>,
}

/// What a key has learned from its z-values.
#[derive(Clone, Debug)]
struct Scores {
    null_fit: NullFit,
    piles: Piles,
    learner: Learner,
}

stored_as!(Scores => stored::Scores { null_fit, piles, learner });

impl Scores {
    #[cold]
    fn new(plan: &Plan) -> Box<Self> {
        Box::new(Self { null_fit: NullFit::default(), piles: Piles::default(), learner: Learner::new(plan) })
    }
}

stored_as!(Stream => stored::Stream { seq, tested, is_by_incident, ledger, measured, null, scores });

// Whatever touches a verdict is inlined, so that it is built once and not copied.
impl Stream {
    /// Prefetches the memory that the next event needs. `depth` 1 follows the pointers that `depth` 0 fetched.
    #[inline]
    pub fn prefetch(&self, depth: u8) {
        if depth == 0 {
            self.ledger.as_deref().inspect(|ledger| prefetch(*ledger));
            self.scores.as_deref().inspect(|scores| prefetch(*scores));
            self.measured.as_deref().inspect(|measured| prefetch(*measured));
        } else if let Some(measured) = &self.measured {
            measured.prefetch_tracker();
        }
    }

    /// About how many bytes a new key's statistics will take, if its events are like this one.
    pub fn grown_bytes(plan: &Plan, evidence: Evidence) -> usize {
        let (is_raw, scores) =
            (matches!(evidence, Evidence::Value(_)), size_of::<Scores>() + kernel_bytes(plan));
        let raw = if is_raw { size_of::<Measured>() + plan.forecast.tracker_bytes() } else { 0 };
        size_of::<Ledger>() + raw + if is_raw && plan.classifies { 0 } else { scores }
    }

    /// About how many more bytes the key is likely to take. A series that was constant for its whole warm-up is taken
    /// to stay so.
    #[inline]
    pub fn expected_growth(&self, plan: &Plan) -> usize {
        let window = plan.profile.test.window;
        let kernel =
            kernel_bytes(plan) * window.saturating_sub(self.tested) as usize / window.max(1) as usize;
        let will_grow = |measured: &Measured| !measured.has_tracker() && self.settled_value().is_none();
        match self.measured.as_deref().is_some_and(will_grow) {
            true => Self::grown_bytes(plan, Evidence::Value(0.0)) - size_of::<Measured>(),
            false => kernel,
        }
    }

    /// The bytes that this value would add by being the first move of a series that was taken to stay still.
    pub fn growth_by(&self, plan: &Plan, value: f64) -> Option<usize> {
        self.settled_value().filter(|&settled| value != settled).map(|_| plan.forecast.tracker_bytes())
    }

    /// The value that it has had for its whole warm-up and since, if any other can be told for a move beforehand.
    fn settled_value(&self) -> Option<f64> {
        self.measured.as_ref().filter(|_| self.tested > 0)?.still_value()
    }

    /// Why evidence that is in range still cannot be tested under `plan`, if it cannot.
    pub fn cannot_test(plan: &Plan, evidence: Evidence) -> Option<&'static str> {
        (matches!(evidence, Evidence::Clfdr(_)) && plan.profile.test.procedure != Procedure::Sast)
            .then_some("clfdr can be tested only with test.procedure=sast; the others need z, p, e or value")
    }

    #[inline(always)]
    pub fn decide(&mut self, plan: &Plan, observation: Observation<'_>) -> Verdict {
        self.step(plan, observation, None)
    }

    /// Brings the state to where it stood after an event that was decided earlier.
    pub fn redo(&mut self, plan: &Plan, observation: Observation<'_>, recorded: Recorded) {
        self.step(plan, observation, Some(recorded));
    }

    /// Takes a histogram's totals, and gives the mean that is to be decided, if there is one.
    pub fn interval_mean(&mut self, sum: f64, count: f64, timing: Timing) -> Option<f64> {
        self.measured.get_or_insert_default().totals().advance(sum, count, timing)
    }

    /// The clock of the key's raw points.
    pub fn clock(&self) -> Option<&SeriesClock> {
        self.measured.as_ref()?.clock()
    }

    /// Whether its raw points are totals or amounts, whose rate a second is what is tested.
    pub fn tests_rate(&self) -> bool {
        self.measured
            .as_ref()
            .and_then(|measured| measured.kind())
            .is_some_and(|kind| kind != SeriesKind::Gauge)
    }

    /// Starts the error budget afresh under `new`, and keeps what has been learned.
    pub fn open_ledger(&mut self, old: &Plan, new: &Plan) {
        self.ledger.iter_mut().for_each(|ledger| ledger.reopen(old, new));
        self.is_by_incident = false;
        if old.profile.test.null != new.profile.test.null {
            // What looked like signals may have been the old null's misfit.
            self.scores = None;
            self.null.take_if(|_| !new.profile.test.null.estimate);
        }
    }

    /// Whether state read from storage has the shape that `plan` needs, so that using it cannot panic.
    pub fn fits(&self, plan: &Plan) -> bool {
        self.seq < u64::MAX / 2
            && self.ledger.as_ref().is_none_or(|ledger| ledger.fits(plan))
            && self.null.as_deref().is_none_or(RunningNull::is_sound)
            && self
                .scores
                .as_ref()
                .is_none_or(|scores| scores.null_fit.is_sound() && scores.learner.fits(plan))
            && self.measured.as_ref().is_none_or(|measured| measured.fits(plan))
    }

    /// Whether the key's z-values are clearly not those of its null, so that the FDR is not assured.
    pub fn null_misfits(&self) -> bool {
        self.scores.as_ref().is_some_and(|scores| scores.null_fit.misfits())
    }

    /// The incident that the key is in, or that its last event ended.
    #[inline]
    pub fn course(&self) -> Option<&Course> {
        self.ledger.as_ref()?.incidents.course()
    }

    /// For how many more events the latest discovery is recent.
    pub fn burst_left(&self) -> u8 {
        self.ledger.as_ref().map_or(0, |ledger| ledger.incidents.burst_left(self.seq))
    }

    /// Whether the key's next event could not be a discovery, whatever it were.
    pub fn is_warming_up(&self, plan: &Plan) -> bool {
        let test = &plan.profile.test;
        self.measured.as_deref().is_some_and(Measured::is_warming_up)
            || (self.tested < test.warmup_events() && !test.lond_decides_warmup())
    }

    pub fn seq(&self) -> u64 {
        self.seq
    }

    /// The key's position and ledger, in the fields of a verdict.
    pub fn standing(&self, plan: &Plan) -> Verdict {
        let test = &plan.profile.test;
        let mut verdict = Verdict { seq: self.seq, procedure: test.procedure.name(), ..Verdict::default() };
        if test.procedure == Procedure::Sast {
            let unused = Rule::new(&plan.rule);
            let rule = self.ledger.as_ref().map_or(&unused, |ledger| &ledger.rule);
            verdict.barrier =
                Some(rule.barrier(if self.is_by_incident { &plan.openings } else { &plan.rule }));
        } else {
            let unused = Levels::default();
            verdict.level = Some(self.levels().unwrap_or(&unused).level(test.procedure, test));
        }
        self.show_ledger(plan, &mut verdict);
        verdict
    }

    /// Takes one event through the estimator and the rule. With `recorded`, it redoes a published decision.
    #[inline(always)]
    fn step(&mut self, plan: &Plan, observation: Observation<'_>, recorded: Option<Recorded>) -> Verdict {
        self.seq += 1;
        let test = &plan.profile.test;
        let mut verdict = Verdict { seq: self.seq, procedure: test.procedure.name(), ..Verdict::default() };
        match observation.evidence {
            Evidence::Value(value) => {
                let surprise = self.measure(plan, observation, value, recorded, &mut verdict);
                self.show_ledger(plan, &mut verdict);
                self.tested = self.tested.saturating_add(surprise.is_some().into());
                if self.ledger.as_ref().is_some_and(|ledger| ledger.incidents.is_concerned(&verdict)) {
                    let is_rate =
                        self.measured.as_deref().and_then(Measured::kind) == Some(SeriesKind::Counter);
                    let sign = Sign::Measured { surprise: surprise.as_ref(), is_rate };
                    self.follow_incident(plan, observation, sign, &mut verdict);
                }
            }
            evidence => {
                let subject =
                    TestInput { key: observation.key, evidence, is_raw: false, is_negligible: false };
                self.test(plan, subject, recorded, &mut verdict);
                self.show_ledger(plan, &mut verdict);
                self.tested = self.tested.saturating_add(1);
                if self.ledger.as_ref().is_some_and(|ledger| ledger.incidents.is_concerned(&verdict)) {
                    let sign = if matches!(evidence, Evidence::Z(_)) { Sign::OfZ } else { Sign::None };
                    self.follow_incident(plan, observation, sign, &mut verdict);
                }
            }
        }
        verdict
    }

    #[inline(always)]
    fn follow_incident(
        &mut self,
        plan: &Plan,
        observation: Observation<'_>,
        sign: Sign<'_>,
        verdict: &mut Verdict,
    ) {
        if let Some(ledger) = &mut self.ledger
            && let Some((incident, is_worst)) =
                ledger.incidents.follow(plan, verdict, observation.timing.time, sign)
        {
            (verdict.incident, verdict.is_worst) = (Some(incident), is_worst);
        }
    }

    /// Forecasts and decides a raw value. Returns `None` while the forecast learns.
    #[inline(never)]
    fn measure(
        &mut self,
        plan: &Plan,
        observation: Observation<'_>,
        value: f64,
        recorded: Option<Recorded>,
        verdict: &mut Verdict,
    ) -> Option<Surprise> {
        let (test, mut features) = (&plan.profile.test, None);
        let is_in_incident = self.course().is_some_and(|course| course.phase == Phase::Open);
        let measured = self.measured.get_or_insert_default();
        // A restore has the Clfdr, and needs a z-value only for an estimator or for an incident's peak.
        let findings = match recorded {
            None => WantedScores::All(&mut features),
            Some(recorded) if recorded.is_by_incident && !recorded.discovery => WantedScores::None,
            Some(_) => WantedScores::Z,
        };
        let reading = measured.observe(
            plan,
            (value, observation.doubt),
            observation.kind,
            observation.timing,
            is_in_incident,
            findings,
        );
        (verdict.value, verdict.expected) = (Some(value), reading.expected);
        (verdict.band, verdict.rate) = (reading.band, reading.rate);
        verdict.is_counted = measured.kind() != Some(SeriesKind::Gauge);
        verdict.is_late = measured.is_behind(observation.timing.time);
        // An earlier release may have tested what this one would still be learning from.
        let was_tested = recorded.is_some_and(|recorded| recorded.discovery || recorded.clfdr.is_some());
        let surprise = reading.surprise.or(was_tested.then(Surprise::default))?;
        let Surprise { z, tested, change, scale, direction, unclassified, negligible, departure, .. } =
            surprise;
        verdict.gap = Some(Gap { tested, change, scale });
        let classifies = plan.classifies && self.tested >= test.warmup_events();
        if !recorded.map_or(classifies, |recorded| recorded.is_by_incident) {
            let has_no_rank = unclassified.filter(|basis| matches!(basis, Basis::NoEvidence | Basis::Job));
            verdict.basis = negligible.or(has_no_rank).unwrap_or(Basis::Rank);
            let is_negligible = negligible.is_some();
            let subject =
                TestInput { key: observation.key, evidence: Evidence::Z(z), is_raw: true, is_negligible };
            self.test(plan, subject, recorded, verdict);
            return Some(surprise);
        }
        let is_on_tested_side = test.alternative == Alternative::TwoSided
            || [change, direction].into_iter().all(|error| test.alternative.reach(error) > 0.0);
        let set_aside = unclassified.or((!is_on_tested_side).then_some(Basis::OtherSide)).or(negligible);
        verdict.basis = set_aside.unwrap_or(Basis::Classifier);
        let clfdr = match recorded {
            Some(recorded) => recorded.clfdr,
            None => features.as_ref().filter(|_| set_aside.is_none()).map(|features| {
                let clfdr = Classifier::in_use().clfdr(features);
                let by_size = departure.filter(|&by_size| by_size < clfdr);
                by_size.inspect(|_| verdict.basis = Basis::Size).unwrap_or(clfdr)
            }),
        };
        let candidate = ScoredEvent {
            clfdr: clfdr.unwrap_or(1.0),
            context: self.ledger.as_ref().map_or(DiscoveryContext::Calm, |ledger| {
                ledger.incidents.context(plan, self.seq, observation.timing.time)
            }),
            tested: self.tested,
            published: recorded.map(|recorded| recorded.discovery),
        };
        if !std::mem::replace(&mut self.is_by_incident, true) {
            // The classifier takes over from an estimator that has served a warm-up or an earlier release.
            self.scores = None;
            self.ledger.iter_mut().for_each(|ledger| ledger.count_by_incident());
        }
        Ledger::decide_raw(&mut self.ledger, plan, candidate, verdict);
        if recorded.is_none_or(|recorded| recorded.discovery) {
            (verdict.z, verdict.p) = (Some(z), Some(test.alternative.p_value(z)));
        }
        Some(surprise)
    }

    /// Decides a z, p, e or Clfdr, by an estimator and SAST's rule or by a p-value procedure.
    #[inline(always)]
    fn test(
        &mut self,
        plan: &Plan,
        subject: TestInput<'_>,
        recorded: Option<Recorded>,
        verdict: &mut Verdict,
    ) {
        let TestInput { key, evidence, is_raw, is_negligible } = subject;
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
            Evidence::E(e) => {
                let p = e_value::to_p(*verdict.e.insert(e));
                (Score { z: normal::two_sided_z(p), alternative: None }, p)
            }
            Evidence::Z(z) | Evidence::Value(z) => {
                let Some(z) = self.standardise(plan, z, warming_up) else { return };
                (Score { z, alternative: Some(test.alternative) }, test.alternative.p_value(z))
            }
        };
        (verdict.z, verdict.p) = (Some(score.z), Some(p));
        let scores = self.scores.get_or_insert_with(|| Scores::new(plan));
        // A raw value's z is normal by its ranks, apart from the copies and jobs that get 0.
        if !is_raw {
            scores.null_fit.observe(score, test.procedure != Procedure::ELond);
        }
        let is_piled = !is_raw && plan.guards_against_piles && scores.piles.observe(score.z);
        verdict.basis = if is_piled { Basis::Pile } else { verdict.basis };
        let score = if is_piled { Score { z: 0.0, ..score } } else { score };
        let p = match test.procedure {
            _ if is_negligible => 1.0,
            Procedure::ELond => e_value::to_p(*verdict.e.get_or_insert_with(|| e_value::from_p(p))),
            _ => p,
        };
        let estimate = scores.learner.observe(plan, score, (key, self.seq), warming_up);
        if warming_up {
            if test.lond_decides_warmup() {
                self.apply_level(Procedure::Lond, plan, p, recorded, verdict);
            }
        } else if let Some(Estimate { clfdr, signal_rate }) = estimate {
            verdict.signal_rate = Some(signal_rate);
            self.apply_sast(plan, if is_negligible { 1.0 } else { clfdr }, recorded, verdict);
        } else {
            self.apply_level(test.procedure, plan, p, recorded, verdict);
        }
    }

    /// Standardises `z` by the key's null. Returns `None` while the warm-up waits for a first estimate of that.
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
        let rule = &mut self.ledger.get_or_insert_with(|| Ledger::new(plan)).rule;
        verdict.reason = rule.decide(&plan.rule, clfdr, recorded.map(|recorded| recorded.discovery));
        (verdict.clfdr, verdict.barrier) = (Some(clfdr), Some(rule.barrier(&plan.rule)));
    }

    /// Decides `p` by the level of a p-value procedure.
    #[inline(always)]
    fn apply_level(
        &mut self,
        procedure: Procedure,
        plan: &Plan,
        p: f64,
        recorded: Option<Recorded>,
        verdict: &mut Verdict,
    ) {
        let test = &plan.profile.test;
        let levels = self.ledger.get_or_insert_with(|| Ledger::new(plan)).levels.get_or_insert_default();
        // A restore needs the level only for an incident's worst discovery.
        if recorded.is_none_or(|recorded| recorded.discovery) {
            // The cap matters only to LOND after a great many discoveries, when p = 1 must still be none.
            verdict.level = Some(levels.level(procedure, test).min(1_f64.next_down()));
        }
        let discovery = recorded.map_or(Some(p) <= verdict.level, |recorded| recorded.discovery);
        levels.record(procedure, test, p, discovery);
        verdict.procedure = procedure.name();
        verdict.reason = if discovery { Reason::Discovery } else { Reason::AboveLevel };
    }

    fn levels(&self) -> Option<&Levels> {
        self.ledger.as_ref()?.levels.as_deref()
    }

    #[inline(always)]
    fn show_ledger(&self, plan: &Plan, verdict: &mut Verdict) {
        if plan.profile.test.procedure == Procedure::Sast {
            let empty = Balance { capacity: 0.0, discoveries: 0, estimated_fdr: None };
            verdict.show(self.ledger.as_ref().map_or(empty, |ledger| ledger.balance(plan)));
        } else {
            verdict.discoveries = Some(self.levels().map_or(0, Levels::discoveries));
        }
        verdict.null_misfits = self.null_misfits();
    }
}

/// The bytes of the kernel estimator's full window, in a buffer that grows by doubling. 0 under other estimators.
fn kernel_bytes(plan: &Plan) -> usize {
    let test = &plan.profile.test;
    let is_used = test.procedure == Procedure::Sast && test.estimator == Estimator::Kernel;
    if is_used { size_of::<f64>() * (test.window as usize).next_power_of_two() } else { 0 }
}

#[cfg(test)]
mod tests;
