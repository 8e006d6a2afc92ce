//! Which groups of indicators have gauges on `/metrics`: those with a recent point, up to a bound.

use std::time::{Duration, Instant};

use smol_str::SmolStr;

use super::Board;
use crate::settings::{Indicators, name_in};
use crate::web::point::ChartPoint;

/// How long a gauge outlives its last point, or four steps if that is more. A stale gauge would look like a flat line.
const SHORTEST_LIFE: Duration = Duration::from_secs(120);

/// How many gauges are shown, and how long each outlives its last point.
#[derive(Clone, Copy)]
pub struct Bounds {
    most: usize,
    life: Duration,
}

#[derive(Clone, Copy)]
pub struct GaugeReading {
    /// The value, the forecast, and the band's lower and upper edge. NaN where there is none.
    numbers: [f64; 4],
    entered: Instant,
}

pub struct Gauge {
    pub key: SmolStr,
    pub numbers: [f64; 4],
}

pub struct Gauges {
    pub shown: Vec<Gauge>,
    pub left_out: usize,
}

impl Bounds {
    pub fn of(indicators: &Indicators) -> Self {
        let steps = Duration::from_millis(4 * indicators.step.unsigned_abs());
        Self { most: indicators.max_gauges, life: SHORTEST_LIFE.max(steps) }
    }
}

impl GaugeReading {
    pub fn of(point: &ChartPoint, entered: Instant) -> Self {
        let &ChartPoint { value, expected, below, above, .. } = point;
        Self { numbers: [value, expected, expected - f64::from(below), expected + f64::from(above)], entered }
    }
}

impl Board {
    /// The gauges to show. Past the bound, groups that are alarming come first. The indicators then take turns, so that
    /// one with many groups crowds out no other, and the same groups are chosen at each scrape.
    pub fn indicator_gauges(&self, now: Instant) -> Gauges {
        let (Bounds { most, life }, mut all) = (self.gauge_bounds, Vec::new());
        for history in self.histories() {
            let history = history.read();
            for (&slot, &GaugeReading { numbers, entered }) in &history.readings {
                let (summary, key) = (&history.summaries[slot as usize], &history.names[slot as usize]);
                if summary.is_held && now.saturating_duration_since(entered) < life {
                    all.push((!summary.is_alarming(), 0, Gauge { key: key.clone(), numbers }));
                }
            }
        }
        all.sort_unstable_by(|(.., one), (.., other)| {
            (name_in(&one.key), &one.key).cmp(&(name_in(&other.key), &other.key))
        });
        for groups in all.chunk_by_mut(|(.., one), (.., next)| name_in(&one.key) == name_in(&next.key)) {
            groups.iter_mut().enumerate().for_each(|(place, (_, turn, _))| *turn = place);
        }
        all.sort_by_key(|&(is_quiet, turn, _)| (is_quiet, turn));
        let left_out = all.len().saturating_sub(most);
        Gauges { shown: all.into_iter().take(most).map(|(.., gauge)| gauge).collect(), left_out }
    }
}
