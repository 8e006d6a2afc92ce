//! Whether a key is still wrong, once its forecast has got used to the fault.
//!
//! The baseline follows a lasting shift after an hour or two, so that a second fault can be seen on top of it.
//! The displacement is how far it has followed since an incident opened. It changes nothing in the forecast.

use super::bounds::rounding;
use super::residuals::Residual;
use super::settings::ForecastModel;
use super::tracker::{Comparison, Moves, Tracker};
use crate::span::DAY;
use crate::stored::current::incident as stored;
use crate::stored::stored_as;

/// A key has recovered once it is within this many scales of where it was: 2.4 standard deviations of normal noise.
const BACK_SCALES: f64 = 3.0;
/// A key has also recovered once it is within this share of its shift.
const BACK_SHARE: f64 = 0.25;
/// A key is stuck while it repeats itself for this many times as long as it ever had.
const STUCK_RUNS: f32 = 3.0;

/// What one event tells of where its key is.
#[derive(Clone, Copy)]
pub struct Motion {
    pub(super) moves: Moves,
    baseline: f64,
    /// The event's own deviation, and the mean of the last few.
    deviations: [f64; 2],
    /// The drift from level and seasons, if that stands out more than the deviation does.
    leak: f64,
    /// The usual size of the deviation, and of the key's wander around level and seasons.
    noise: f64,
    wander: f64,
    /// Whether the key is in an excursion, or stuck at one value.
    is_away: bool,
    /// The key's usual milliseconds between events.
    step: f64,
}

/// How far the baseline has moved during an incident, from which the key's level before the fault is known.
#[derive(Clone, Copy, Debug, Default)]
pub struct Displacement {
    /// How far the baseline has followed the fault.
    by: f64,
    /// The furthest that a level shift has taken it, with its sign; or how far a leak had gone when it was found.
    /// It is 0 while the baseline has not followed.
    size: f64,
    is_leak: bool,
    /// Milliseconds since it began to follow.
    age: f64,
    /// Whether the key has been away at every event since a discovery.
    is_unbroken: bool,
}

stored_as!(Displacement => stored::Displacement { by, size, is_leak, age, is_unbroken });

impl Motion {
    /// The motion of a series that has always been at `level`.
    pub(super) fn at_rest(level: f64, step: f64) -> Self {
        let (moves, noise) = (Moves::default(), rounding(level));
        Self {
            moves,
            baseline: level,
            deviations: [0.0; 2],
            leak: 0.0,
            noise,
            wander: noise,
            is_away: false,
            step,
        }
    }

    /// The motion of one event. It must be taken before the tracker learns from the event.
    #[inline]
    pub(super) fn of(key: &Tracker, seen: &Comparison) -> Self {
        let Comparison { residuals, scales, .. } = seen;
        let (noise, wander) = (scales[Residual::Deviation], scales[Residual::Remainder]);
        let (remainder, drift) = (residuals[Residual::Remainder], residuals[Residual::Drift]);
        let is_leak = remainder.abs() * noise > residuals[Residual::Deviation].abs() * wander
            && drift * remainder.signum() > BACK_SCALES * noise;
        Self {
            moves: seen.moves,
            baseline: seen.point.value - residuals[Residual::Deviation],
            deviations: [
                residuals[Residual::Deviation],
                key.baseline.recent_with(residuals[Residual::Deviation]),
            ],
            leak: if is_leak { drift } else { 0.0 },
            noise,
            wander,
            is_away: (key.excursion().is_some() && !seen.is_job)
                || key.shape.repeats.over_longest() > STUCK_RUNS,
            step: seen.pace.step,
        }
    }
}

impl Displacement {
    /// Takes in an event of the incident, and says whether the key is still wrong.
    pub fn follow(&mut self, model: &ForecastModel, motion: &Motion, is_discovery: bool) -> bool {
        let Moves { ignored_season, undone_shift, drift, shift } = motion.moves;
        // After a day the seasons hold the fault itself, and making up for that is no move.
        let counts_slow_moves = self.size != 0.0 && self.age < 0.9 * DAY as f64;
        if self.size != 0.0 {
            self.age += motion.step;
            self.by += if counts_slow_moves { ignored_season } else { 0.0 };
            self.jump(undone_shift);
        } else if is_discovery && motion.leak != 0.0 {
            (self.by, self.size, self.is_leak) = (motion.leak, motion.leak, true);
        }
        self.is_unbroken = is_discovery || (self.is_unbroken && motion.is_away);
        let is_wrong =
            is_discovery || if self.size == 0.0 { self.is_unbroken } else { self.is_far(model, motion) };
        self.by += if counts_slow_moves { drift } else { 0.0 };
        if shift != 0.0 && (self.is_unbroken || self.size != 0.0) {
            self.jump(shift);
            if self.by.abs() > self.size.abs() {
                (self.size, self.is_leak) = (self.by, false);
            }
        }
        is_wrong
    }

    /// Adds a jump of the baseline to the displacement. A jump of over half the way back is a return, however the key
    /// has wandered meanwhile. If it was only an outlier, the baseline follows the fault again.
    fn jump(&mut self, distance: f64) {
        let is_return = (-2.0..-0.5).contains(&(distance / self.by));
        self.by = if is_return { 0.0 } else { self.by + distance };
    }

    /// Whether the key is still far from where it was before the fault.
    fn is_far(&self, model: &ForecastModel, motion: &Motion) -> bool {
        let margin = if self.is_leak { BACK_SCALES * motion.wander } else { BACK_SHARE * self.size.abs() };
        let [now, lately] = motion.deviations.map(|deviation| (self.by + deviation) * self.size.signum());
        // To the forecast, the way back is an excursion too. It is wrong only if it overshoots.
        let distance = if self.is_unbroken { now.abs() } else { now.min(lately) };
        distance > margin.max(BACK_SCALES * motion.noise)
            && model.min_change.is_reached(distance, motion.baseline - self.by)
    }
}
