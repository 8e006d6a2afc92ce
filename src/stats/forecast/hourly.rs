//! How noisy a key is in each hour of the day, so that what is usual at night is not usual at noon. This is the
//! periodic factor in volatility of Andersen and Bollerslev, "Intraday periodicity and volatility persistence" (1997).

use half::bf16;

use super::memory::HOUR;
use super::scale::CLIP;
use super::seasons::Moment;
use super::stillness::StillStretch;
use crate::stored::current::forecast as stored;
use crate::stored::stored_as;

const HOURS: usize = 24;
/// An hour's noise follows this many days, and enough events that chance moves it by under a tenth.
const DAYS: f32 = 3.0;
const FEWEST_EVENTS: f32 = 50.0;
/// The least that an hour multiplies the scales by, however quiet it is.
const LEAST_FACTOR: f64 = 0.3;

#[derive(Clone, Debug)]
pub struct Hourly {
    /// The innovation's size in each hour, as a multiple of its scale.
    noise: [bf16; HOURS],
    /// The hour in progress, which is entered when it ends: its events, and their mean size.
    hour: u8,
    events: u16,
    mean: f32,
}

stored_as!(Hourly => stored::Hourly { noise, hour, events, mean });

/// The hour of the day on the key's wall clock.
#[inline]
pub fn hour_of(moment: Moment) -> usize {
    moment.wall.div_euclid(HOUR as i64).rem_euclid(HOURS as i64) as usize
}

impl Default for Hourly {
    fn default() -> Self {
        Self { noise: [bf16::ONE; HOURS], hour: 0, events: 0, mean: 0.0 }
    }
}

impl Hourly {
    pub fn noise(&self, hour: Option<usize>) -> f64 {
        hour.map_or(1.0, |hour| self.noise[hour].to_f32().into())
    }

    /// What the scales are multiplied by in this hour.
    pub fn factor(&self, hour: Option<usize>) -> f64 {
        self.noise(hour).max(LEAST_FACTOR)
    }

    /// Takes in the size of an `innovation`, in scales, for this `hour` of the day.
    pub fn learn(&mut self, hour: usize, innovation: f64) {
        if hour != usize::from(self.hour) {
            self.enter(self.hour.into(), self.events.into(), self.mean);
            (self.hour, self.events, self.mean) = (hour as u8, 0, 0.0);
        }
        let size = innovation.abs().min(CLIP * self.factor(Some(hour))).min(HOURS as f64) as f32;
        self.events = self.events.saturating_add(1);
        self.mean += (size - self.mean) / f32::from(self.events);
    }

    /// Learns that there was no noise in the hours of the `stretch`.
    pub fn stand_still(&mut self, stretch: StillStretch) {
        let events = stretch.events_within(HOUR).max(1) as f32;
        // The last is still in progress.
        stretch.moments(HOUR).skip(1).for_each(|moment| self.enter(hour_of(moment), events, 0.0));
    }

    /// Takes in an hour that has ended, with the `mean` size of its `events`.
    fn enter(&mut self, hour: usize, events: f32, mean: f32) {
        let (noise, gain) = (self.noise[hour].to_f32(), (events / FEWEST_EVENTS).min(1.0 / DAYS));
        self.noise[hour] = bf16::from_f32(noise + gain * (mean - noise));
    }

    pub fn fits(&self) -> bool {
        let mut sizes = self.noise.iter().map(|noise| noise.to_f32()).chain([self.mean]);
        usize::from(self.hour) < HOURS && sizes.all(|size| (0.0..=2.0 * HOURS as f32).contains(&size))
    }
}
