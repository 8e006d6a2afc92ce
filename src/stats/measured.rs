//! What a key of raw measurements knows of its values: their kind, and their forecast.

use super::forecast::{Assessment, Behaviour, Doubt, Forecast, SeriesKind, ValueKind, WantedScores};
use super::plan::Plan;
use super::totals::Totals;
use crate::stored::{current as stored, stored_as};
use crate::time::{SeriesClock, Timing};

#[derive(Clone, Debug, Default)]
pub struct Measured {
    /// Absent until the first value. It starts again if the key turns out to be of another kind.
    forecast: Option<Forecast>,
    behaviour: Behaviour,
    /// The last running totals, if the key is a histogram's mean.
    totals: Option<Box<Totals>>,
}

stored_as!(Measured => stored::Measured { forecast, behaviour, totals });

impl Measured {
    /// Updates the key's kind, and has the forecast assess the value. `said` is the kind that the input gave.
    pub fn observe(
        &mut self,
        plan: &Plan,
        (value, doubt): (f64, Option<&Doubt>),
        said: ValueKind,
        timing: Timing,
        is_in_incident: bool,
        findings: WantedScores<'_>,
    ) -> Assessment {
        let so_far = self.forecast.as_ref().map(Forecast::kind);
        let is_new = timing.time.is_none()
            || timing.time > self.forecast.as_ref().and_then(|one| one.clock().latest());
        let reading = is_new.then_some((value, timing.time));
        let kind = self.behaviour.kind(plan.profile.metric.kind, said, so_far, reading, is_in_incident);
        if so_far != Some(kind) {
            self.forecast = self.forecast.take().map(|forecast| forecast.into_kind(kind));
        }
        self.forecast.get_or_insert_with(|| Forecast::new(kind)).observe_with(
            &plan.forecast,
            (value, doubt),
            timing,
            findings,
        )
    }

    #[inline]
    pub fn prefetch_tracker(&self) {
        self.forecast.iter().for_each(Forecast::prefetch_tracker);
    }

    pub fn kind(&self) -> Option<SeriesKind> {
        self.forecast.as_ref().map(Forecast::kind)
    }

    pub fn is_warming_up(&self) -> bool {
        !self.forecast.as_ref().is_some_and(Forecast::is_ready)
    }

    pub fn is_behind(&self, timestamp: Option<i64>) -> bool {
        self.forecast.as_ref().is_some_and(|forecast| forecast.is_behind(timestamp))
    }

    pub fn totals(&mut self) -> &mut Totals {
        self.totals.get_or_insert_default()
    }

    pub fn clock(&self) -> Option<&SeriesClock> {
        self.totals.as_deref().map(Totals::clock).or(self.forecast.as_ref().map(Forecast::clock))
    }

    pub fn has_tracker(&self) -> bool {
        self.forecast.as_ref().is_some_and(Forecast::has_tracker)
    }

    /// The one value that it has had, if any other would give it a tracker. A histogram's mean has none, since its
    /// points are totals.
    pub fn still_value(&self) -> Option<f64> {
        let forecast = self.forecast.as_ref().filter(|_| self.totals.is_none())?;
        forecast.moves_with_any_change().then(|| forecast.last_value())
    }

    pub fn fits(&self, plan: &Plan) -> bool {
        self.forecast.as_ref().is_none_or(|forecast| forecast.fits(&plan.forecast))
            && self.totals.as_deref().is_none_or(Totals::fits)
    }
}
